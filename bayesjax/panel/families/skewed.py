"""Skewed shocks: the two-piece t of Fernandez and Steel (1998), moved to a mean of zero.

u + m is a Student t with the scale 1 - e below zero and 1 + e above, so that (1 + e) / 2 of it lies
above its mode. Its mean is m = 2 e E|t|. Up to its scale, this is also Hansen's (1994) skewed t.
"""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import linalg
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data
from bayesjax.panel.blocks.block import Flow, Params, Values
from bayesjax.panel.blocks.likelihoods.likelihood import Histories, Index
from bayesjax.panel.blocks.likelihoods.scale_mixture import Pieces, over_periods
from bayesjax.panel.families.student import Student
from bayesjax.panel.mixtures.report import Draw

# At the limit one side is nearly six times as wide as the other. Beyond it the narrow side is a
# wall, which the sampler's Gaussian approximations cannot follow.
LARGEST_SKEW, SCORE_SD = 0.7, 0.7


@dataclass(frozen=True)
class SkewedStudent(Student):
    """e = LARGEST_SKEW tanh(score), where the score has a normal prior."""

    is_normal_given_weights: ClassVar[bool] = False
    reported: ClassVar[tuple[str, ...]] = ("nu", "shock_skew")
    unconstrained: ClassVar[tuple[str, ...]] = ("log_excess_df", "skew_score")

    def start(self, rng: np.random.Generator, data: Data) -> Values:
        score = np.array(rng.normal(0, 0.1))
        skew = {"skew_score": score, "shock_skew": LARGEST_SKEW * np.tanh(score)}
        return super().start(rng, data) | skew

    def log_prior(self, draw: Draw, data: Data) -> Array:
        return super().log_prior(draw, data) - (draw["skew_score"] / SCORE_SD) ** 2 / 2

    def constrain(self, params: Params, data: Data) -> tuple[Values, Array | float]:
        return super().constrain(params, data)[0] | _at(params["skew_score"]), 0.0

    def size(self, data: Data) -> int:
        return 2

    def flow(self, draw: Draw, data: Data) -> Flow:
        of_df = super().flow(draw, data)

        def at(shift: Array, moved: Draw) -> Values:
            return of_df.at(shift, moved) | _at(draw["skew_score"] + shift[1])

        return of_df._replace(at=at)

    def pieces(self, draw: Draw) -> Pieces:
        df, skew = draw["nu"], draw["shock_skew"]
        mean_size = 2 * df / (df - 1) * jnp.exp(self.log_constant(draw))
        return Pieces(2 * skew * mean_size, 1 - skew, 1 + skew)

    def log_kernel(
        self, draw: Draw, histories: Histories, effects: Array, precision: Array
    ) -> Array:
        steepness, df = self.steepness_and_width(draw)
        offset, below, above = self.pieces(draw)
        constants = steepness, offset, 1 / (below**2 * df), 1 / (above**2 * df)
        steepness, *shape = (
            linalg.spread(
                jnp.broadcast_to(value, precision.shape[-1:]).astype(effects.dtype), len(precision)
            )
            for value in constants
        )
        has_equation = histories.precisions > 0
        roots = has_equation * jnp.sqrt(jnp.where(has_equation, histories.precisions, 1))
        histories = histories._replace(precisions=materialised(roots))
        root = materialised(jnp.sqrt(precision))
        return -steepness * _penalties(histories, effects, root, *shape)


def _at(score: Array) -> Values:
    return {"skew_score": score, "shock_skew": LARGEST_SKEW * jnp.tanh(score)}


def _from_mode(
    histories: Histories, effects: Array, root: Array, offset: Array, rows: Index = slice(None)
) -> jax.Array:
    """u / sigma + m, and zero where there is no equation. `histories` has roots of precisions."""
    roots = histories.precisions[rows][..., None, :]
    return jnp.where(roots > 0, roots * root * histories.shocks(effects, rows) + offset, 0)


@jax.custom_vjp
def _penalties(
    histories: Histories, effects: Array, root: Array, offset: Array, below: Array, above: Array
) -> jax.Array:
    """(Q, N): sum_t log(1 + c v_t^2), where v is from the mode and c is `below` or `above`."""

    def squares(rows: Index) -> Array:
        v = _from_mode(histories, effects, root, offset, rows)
        return jnp.where(v > 0, above, below) * v**2

    return materialised(Student().penalties(squares, len(histories.residuals)))


def _penalties_backward(arguments: tuple[Any, ...], weights: Array) -> tuple:
    """By hand, as for the symmetric law."""
    histories, effects, root, offset, below, above = arguments
    roots, periods = histories.precisions, len(histories.residuals)
    v = materialised(_from_mode(histories, effects, root, offset))
    factors = jnp.where(v > 0, above, below)
    scores = materialised(materialised(2 * weights) * factors * v / (1 + factors * v**2))

    def by_unit(values: Any) -> jax.Array:
        return materialised(over_periods(values, periods))

    by_effects = [
        by_unit(lambda t, cells=roots * w: cells[t][..., None, :] * scores[t])
        for w in (1, *histories.slopes)
    ]
    by_offset = by_unit(lambda t: scores[t])
    by_below = by_unit(lambda t: scores[t] * jnp.minimum(v[t], 0))
    by_above = by_unit(lambda t: scores[t] * jnp.maximum(v[t], 0))
    points = range(len(root))
    by_shocks = reduce(add, (scores[:, k] * root[k] for k in points))
    by_log_roots = reduce(add, (scores[:, k] * (v[:, k] - offset[k]) for k in points))
    by_histories = Histories(
        materialised(roots * by_shocks),
        materialised(by_log_roots / jnp.where(roots > 0, roots, 1)),
        jnp.zeros_like(histories.slopes),
    )
    by_root = (by_below + by_above - offset * by_offset) / root
    of_shape = by_offset, by_below / (2 * below), by_above / (2 * above)
    return by_histories, -root * jnp.stack(by_effects), by_root, *of_shape


_penalties.defvjp(lambda *arguments: (_penalties(*arguments), arguments), _penalties_backward)
