"""The Bayesian lasso of Park and Casella (2008): given the global scale, a Laplace prior."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp

from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.shrinkage.shrunk import Shrunk


@dataclass(frozen=True)
class Lasso(Shrunk):
    """The square of a local scale is exponential with mean two."""

    relative_scale: ClassVar[float] = 1.0

    def local_log_prior(self, logs: Array) -> Array:
        return 2 * logs - jnp.exp(2 * logs) / 2

    def limited(self, scales: Array, widest: Array) -> Array:
        return scales
