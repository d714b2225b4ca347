"""Normal shocks, as in the paper."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data
from bayesjax.panel.blocks.block import Values
from bayesjax.panel.blocks.likelihoods.likelihood import Index
from bayesjax.panel.blocks.likelihoods.scale_mixture import ScaleMixture, over_periods
from bayesjax.panel.mixtures.report import Draw


@dataclass(frozen=True)
class Normal(ScaleMixture):
    """It has no parameters, and every weight is one."""

    is_conjugate: ClassVar[bool] = True
    has_weights: ClassVar[bool] = False

    def start(self, rng: np.random.Generator, data: Data) -> Values:
        return {}

    def log_prior(self, draw: Draw, data: Data) -> Array:
        return jnp.zeros(())

    def size(self, data: Data) -> int:
        return 0

    def log_constant(self, draw: Draw) -> float:
        return -math.log(2 * math.pi) / 2

    def steepness_and_width(self, draw: Draw) -> tuple[Array, Array]:
        return jnp.array(0.5), jnp.array(1.0)

    def penalties(self, squares: Callable[[Index], Array], periods: int) -> jax.Array:
        return over_periods(squares, periods)

    def penalty_slope(self, square: Array) -> Array:
        return jnp.ones_like(square)

    def information(self, draw: Draw) -> tuple[float, float]:
        return 1.0, 0.5

    def draw_weights(self, noise: Noise, draw: Draw, squares: Array | None, like: Array) -> Array:
        return jnp.ones_like(like)
