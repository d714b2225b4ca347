"""Student-t shocks: normal ones whose precision has a weight tau ~ Gamma(nu / 2, nu / 2).

nu is kept above two, so that forecasts have a variance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add, mul
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.numerics import elementary, linalg, variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.approximation import Quadratic
from bayesjax.panel.blocks.arrays import Data
from bayesjax.panel.blocks.block import Flow, Params, Values
from bayesjax.panel.blocks.likelihoods.likelihood import Index
from bayesjax.panel.blocks.likelihoods.scale_mixture import MOST_UNROLLED, ScaleMixture
from bayesjax.panel.mixtures.report import Draw

LEAST_DF = 2.0
# One log serves this many periods. Their product is finite in float32 unless each of them is
# some 50,000 standard deviations out.
FACTORS_AT_ONCE = 4
# The log density at zero, less the normal's, in odd powers of 1 / nu. It is taken at a larger nu,
# from which a recurrence comes back in steps of two.
SERIES, SERIES_STEPS = (-1 / 4, 1 / 24, -1 / 20, 17 / 112, -31 / 36), 6
# Over the root of the number of equations, about the posterior sd of 1 / nu.
KNEE, FEWEST_CELLS = 1.5, 100


@dataclass(frozen=True)
class Student(ScaleMixture):
    """nu - 2 has a gamma prior."""

    has_weights: ClassVar[bool] = True
    reported: ClassVar[tuple[str, ...]] = ("nu",)
    logs: ClassVar[tuple[str, ...]] = ("log_excess_df",)
    unconstrained: ClassVar[tuple[str, ...]] = ("log_excess_df",)
    acceptances: ClassVar[tuple[str, ...]] = ("nu_acceptance",)

    def start(self, rng: np.random.Generator, data: Data) -> Values:
        log_excess = np.array(rng.uniform(0, 3))
        return {"log_excess_df": log_excess, "nu": LEAST_DF + np.exp(log_excess)}

    def log_prior(self, draw: Draw, data: Data) -> Array:
        (shape, rate), log_excess = data.hyper.df, draw["log_excess_df"]
        return shape * log_excess - rate * jnp.exp(log_excess)

    def constrain(self, params: Params, data: Data) -> tuple[Values, Array | float]:
        return _at(params["log_excess_df"]), 0.0

    def size(self, data: Data) -> int:
        return 1

    def flow(self, draw: Draw, data: Data) -> Flow:
        """The coordinate is 1 / nu, in which the variances' mean and spread are nearly linear.

        Within a knee of either end of its range it turns into the log of the distance to that end.
        """
        knee, end = KNEE / jnp.sqrt(FEWEST_CELLS + jnp.sum(data.equations.observed)), 1 / LEAST_DF

        def distances(draw: Draw) -> jax.Array:
            """To the two ends, in knees."""
            return jnp.stack([1, end * jnp.exp(draw["log_excess_df"])]) / draw["nu"] / knee

        def at(shift: Array, _: Draw) -> Values:
            position = (start + shift[0] / knee) * np.array([1, -1]) + np.array([0, end]) / knee
            logs = jnp.log(jax.nn.softplus(position) - jax.nn.softplus(position - end / knee))
            return _at(jnp.log(LEAST_DF) + logs[1] - logs[0])

        def log_prior(draw: Draw, _: Quadratic) -> Array:
            slopes = -jnp.expm1(-distances(draw)) / distances(draw)
            return self.log_prior(draw, data) + jnp.sum(jnp.log(slopes))

        softened = jnp.log(-jnp.expm1(-distances(draw)))
        start = distances(draw)[0] + softened[0] - softened[1]
        return Flow(at, log_prior)

    def log_constant(self, draw: Draw) -> Array | float:
        """By a series, since a difference of log gammas would lose its digits in float32."""
        df = draw["nu"]
        far, between = df + 2 * SERIES_STEPS, df + np.arange(1, 2 * SERIES_STEPS, 2)
        series = reduce(lambda later, weight: later / far**2 + weight, SERIES[::-1], 0 * far) / far
        return series + jnp.sum(jnp.log1p(-(between**-2))) / 2 - math.log(2 * math.pi) / 2

    def steepness_and_width(self, draw: Draw) -> tuple[Array, Array]:
        return (draw["nu"] + 1) / 2, draw["nu"]

    def penalties(self, squares: Callable[[Index], Array], periods: int) -> jax.Array:
        def log_product(rows: list[Index]) -> jax.Array:
            return elementary.log(reduce(mul, (1 + squares(row) for row in rows)))

        # A long history is cut into four runs, which are multiplied together, and what is left.
        run = 0 if periods <= MOST_UNROLLED else periods // FACTORS_AT_ONCE
        left: list[Index] = list(range(FACTORS_AT_ONCE * run, periods))
        logs = [
            log_product(left[k : k + FACTORS_AT_ONCE]) for k in range(0, len(left), FACTORS_AT_ONCE)
        ]
        if run:
            runs: list[Index] = [slice(k * run, (k + 1) * run) for k in range(FACTORS_AT_ONCE)]
            logs.append(linalg.total(log_product(runs), axis=0))
        return reduce(add, logs)

    def penalty_slope(self, square: Array) -> Array:
        return 1 / (1 + square)

    def information(self, draw: Draw) -> tuple[Array, Array]:
        df = draw["nu"]
        return (df + 1) / (df + 3), df / (df + 3) / 2

    def draw_weights(self, noise: Noise, draw: Draw, squares: Array | None, like: Array) -> Array:
        df = draw["nu"]
        shape, rate = (df, df) if squares is None else (df + 1, df + squares)
        return 2 * variates.many_gammas(noise, shape / 2, like.shape) / rate


def _at(log_excess: Array) -> Values:
    return {"log_excess_df": log_excess, "nu": LEAST_DF + jnp.exp(log_excess)}
