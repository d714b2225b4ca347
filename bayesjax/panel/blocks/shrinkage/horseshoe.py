"""The regularised horseshoe of Piironen and Vehtari (2017), whose slab is the unshrunk prior."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp

from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.approximation import Context
from bayesjax.panel.blocks.arrays import State
from bayesjax.panel.blocks.block import Values
from bayesjax.panel.blocks.shrinkage import griddy_gibbs
from bayesjax.panel.blocks.shrinkage.shrunk import Shrunk, half_cauchy


@dataclass(frozen=True)
class Horseshoe(Shrunk):
    """The local scales are half-Cauchy."""

    # Their rule for the global scale, where one coefficient in five is expected to matter.
    relative_scale: ClassVar[float] = 0.25

    def local_log_prior(self, logs: Array) -> Array:
        return half_cauchy(logs)

    def limited(self, scales: Array, widest: Array) -> Array:
        return scales / jnp.sqrt(1 + (scales / widest) ** 2)

    def before_move(self, noise: Noise, state: State, context: Context) -> tuple[State, Values]:
        return griddy_gibbs.update(noise, self, state, context)
