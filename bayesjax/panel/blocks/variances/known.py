"""No variance to learn, as for a discrete outcome, whose index has the link's own scale."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Variances
from bayesjax.panel.blocks.block import Params
from bayesjax.panel.blocks.variances.prior import (
    Options,
    Shifted,
    VariancePrior,
    placeholders,
)
from bayesjax.panel.mixtures.affine import Members


@dataclass(frozen=True)
class Known(VariancePrior):
    """sigma2 is one."""

    is_common: ClassVar[bool] = True

    def starting_levels(self, rng: np.random.Generator, data: Data, units: int) -> np.ndarray:
        return np.zeros(units)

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
