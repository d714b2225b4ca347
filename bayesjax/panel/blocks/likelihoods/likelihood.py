"""The interface of an outcome's law. A family is a block too, whose parameters shape that law."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Equations, Responses
from bayesjax.panel.blocks.block import Block
from bayesjax.panel.mixtures.report import Draw

Index = int | slice


class Histories(NamedTuple):
    """The units' equations, given all that they share."""

    residuals: Array  # (T, N)
    precisions: Array  # (T, N), times the unit's variance; zero where there is no equation
    slopes: Array  # (d - 1, T, N), the regressors of the unit's effects after its intercept
    responses: Responses | None = None

    def shocks(self, effects: Array, rows: Index = slice(None)) -> jax.Array:
        """(T, Q, N) at (d, Q, N) effects, or (Q, N) in one row."""
        shocks = jnp.subtract(self.residuals[rows][..., None, :], effects[0])
        for slope, effect in zip(self.slopes, effects[1:], strict=True):
            shocks -= slope[rows][..., None, :] * effect
        return shocks

    def squares(self, effects: Array, precision: Array, rows: Index = slice(None)) -> jax.Array:
        """The squares of those shocks, over their variances."""
        return self.precisions[rows][..., None, :] * precision * self.shocks(effects, rows) ** 2


@dataclass(frozen=True)
class Likelihood(Block):
    """What the Hamiltonian move needs. `ScaleMixture` and `DiscreteLikelihood` have the rest."""

    has_variances: ClassVar[bool]  # whether the noise has a scale, which each unit may have its own
    is_normal_given_weights: ClassVar[bool] = False  # whether conjugate steps can be used

    @abstractmethod
    def slopes(
        self, draw: Draw, equations: Equations, shocks: Array, precisions: Array
    ) -> tuple[Array, Array]:
        """(T, N): each equation's score for its mean, and about its information."""

    @abstractmethod
    def log_cells(
        self, draw: Draw, equations: Equations, shocks: Array, precisions: Array
    ) -> Array:
        """(T, N): each equation's log density, up to what does not depend on its shock."""

    @abstractmethod
    def log_constant(self, draw: Draw) -> Array | float:
        """What each equation's log density has besides `log_kernel`."""

    @abstractmethod
    def log_kernel(
        self, draw: Draw, histories: Histories, effects: Array, precision: Array
    ) -> Array:
        """(Q, N): summed over the periods, at Q values of each unit's effects and 1 / sigma2."""
