"""The regularised horseshoe of Piironen and Vehtari (2017), whose slab is the unshrunk prior."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp

from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.shrinkage.shrunk import Shrunk, half_cauchy


@dataclass(frozen=True)
class Horseshoe(Shrunk):
    """The local scales are half-Cauchy."""

    # Their rule for the global scale, where one coefficient in five is expected to matter.
    relative_scale: ClassVar[float] = 0.25
    has_spike: ClassVar[bool] = True

    def local_log_prior(self, logs: Array) -> Array:
        return half_cauchy(logs)

    def limited(self, scales: Array, widest: Array) -> Array:
        return scales / jnp.sqrt(1 + (scales / widest) ** 2)
