"""A variance per unit, log-uniform between the bounds, with no pooling."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.numerics import elementary
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Hyperparameters, Variances
from bayesjax.panel.blocks.block import Params
from bayesjax.panel.blocks.variances.prior import (
    LogDensity,
    Options,
    Shifted,
    UnitVariances,
    placeholders,
    variance_at,
)
from bayesjax.panel.mixtures.affine import Members
from bayesjax.panel.mixtures.report import Draw

# Sets the step of a unit with no equation.
ROUGH_PRECISION = 0.05


def flat_log_prior(level: Array, bounds: Array) -> jax.Array:
    """The density of l when log sigma2 is uniform between the bounds."""
    centred = level - jnp.log(bounds[1])
    distance = jnp.abs(centred)  # The slope of sigma2 in l is the logistic density.
    return -distance - elementary.log((1 + jnp.exp(-distance)) ** 2 * variance_at(level, bounds))


@dataclass(frozen=True)
class Flat(UnitVariances):
    """The bounds keep the posterior proper for a unit whose outcome never changes."""

    pools: ClassVar[bool] = False

    def level_prior(self, state: Variances, data: Data) -> tuple[LogDensity, Array | float]:
        return partial(flat_log_prior, bounds=data.hyper.bounds), ROUGH_PRECISION

    def flow(self, old: Variances, data: Data) -> Callable[[Array], Shifted]:
        members = Members.alike(*_moments(data.hyper.bounds), (1, len(old.level)))
        return lambda _: (old, members, jnp.zeros(()))

    def standard_log_prior(self, draw: Draw, hyper: Hyperparameters, deviations: Array) -> Array:
        bounds = hyper.bounds.astype(deviations.dtype)
        centre, sd = _moments(bounds)
        return flat_log_prior(centre + sd * deviations, bounds)

    def initial_params(self, rng: np.random.Generator, start: Variances) -> Params:
        return {"levels": start.level}

    def density(self, params: Params, data: Data) -> Options:
        level, bounds = params["levels"], data.hyper.bounds
        density = jnp.sum(flat_log_prior(level, bounds))
        return Options(placeholders(), variance_at(level, bounds)[None], jnp.zeros((1, 1)), density)

    def draw_levels(self, noise: Noise, draw: Draw, data: Data) -> jax.Array:
        low, high = data.hyper.bounds
        sigma2 = low * (high / low) ** noise.uniform(data.equations.y.shape[1:])
        return jnp.log(high * (sigma2 - low) / (high - sigma2))

    def population_log_density(self, draw: Draw, data: Data, level: Array) -> jax.Array:
        return flat_log_prior(level, data.hyper.bounds)


def _moments(bounds: Array) -> tuple[Array, Array]:
    """Roughly the mean and the sd of l."""
    low, high = jnp.log(bounds)
    return (low + high) / 2, (high - low) / 3
