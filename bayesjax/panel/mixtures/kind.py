"""The structure of a mixture, which is all that its compiled code depends on."""

from dataclasses import dataclass
from typing import Any

from bayesjax.panel.mixtures.weights import Weights


@dataclass(frozen=True)
class MixtureKind:
    """A prior sum_k p_k(c) N(M_k [1, c], Omega_k) on effects or variances."""

    weights: Weights[Any]
    spread: bool  # False for atoms, where Omega_k = 0
    conditional: bool  # whether the weights and the means depend on c
    learns_scale: bool  # whether the scale of the Omega_k has a prior of its own
    conjugate: bool  # M_k ~ N(0, Omega_k), instead of a prior that is independent of Omega_k
    learns_inflation: bool  # whether the prior variances of the M_k have a prior of their own
    skew: bool  # whether the components are skew-normal
    learns_shapes: bool = True  # False where Omega_k is fixed

    @property
    def components(self) -> int:
        """K."""
        return self.weights.components

    @property
    def has_latents(self) -> bool:
        """Whether a unit has a membership or a half-normal to draw."""
        return self.components > 1 or self.skew
