"""No variance to learn, as for a discrete outcome, whose index has the link's own scale."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Variances
from bayesjax.panel.blocks.variances.prior import (
    Options,
    Params,
    Shifted,
    Shocks,
    Updated,
    VariancePrior,
    placeholders,
)
from bayesjax.panel.mixtures.affine import Members
from bayesjax.panel.mixtures.report import Draw


@dataclass(frozen=True)
class Known(VariancePrior):
    """sigma2 is one."""

    is_common: ClassVar[bool] = True

    def starting_levels(self, rng: np.random.Generator, data: Data, units: int) -> np.ndarray:
        return np.zeros(units)

    def update(
        self, noise: Noise, old: Variances, beta: Array, data: Data, shocks: Shocks, gain: Array
    ) -> Updated:
        return old, None

    def flow(self, old: Variances, data: Data) -> Callable[[Array], Shifted]:
        return lambda _: (old, Members(jnp.zeros((1, len(old.level))), None), jnp.zeros(()))

    def variance_at(self, level: Array, bounds: Array) -> jax.Array:
        return jnp.ones_like(level)

    def initial_params(self, rng: np.random.Generator, start: Variances) -> Params:
        return {}

    def density(self, params: Params, data: Data) -> Options:
        return Options(
            placeholders(sigma2=jnp.ones(1)), jnp.ones((1, 1)), jnp.zeros((1, 1)), jnp.zeros(())
        )

    def draw_sigma2(self, noise: Noise, draw: Draw, data: Data) -> Array:
        return draw["sigma2"]

    def move_new_units(
        self, noise: Noise, level: Array, draw: Draw, data: Data, shocks: Shocks
    ) -> tuple[Array, Array]:
        return level, draw["sigma2"]
