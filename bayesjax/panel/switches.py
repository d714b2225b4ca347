"""The switches that pick a panel model, and the paper's names for their combinations."""

from dataclasses import dataclass
from typing import Any

EFFECTS = ("pooled", "flat", "normal", "dp", "dpm", "mglrx")
VARIANCES = ("common", "flat", "inverse-gamma", "dp", "dpm", "mglrx")
SHOCKS = ("normal", "student")

_PAPER_LABELS = {
    "Homog": ("pooled", "common"),
    "Flat": ("flat", "common"),
    "Param": ("normal", "common"),
    "NP-disc": ("dp", "common"),
    "NP-R": ("dpm", "common"),
    "Homosk-NP-C": ("mglrx", "common"),
    "Heterosk-Flat": ("flat", "flat"),
    "Heterosk-Param": ("normal", "inverse-gamma"),
    "Heterosk-NP-disc": ("dp", "dp"),
    "Heterosk-NP-R": ("dpm", "dpm"),
    "Heterosk-NP-C": ("mglrx", "mglrx"),
    "Heterosk-NP-C/R": ("mglrx", "dpm"),
}
PREDICTORS: dict[str, dict[str, Any]] = {
    label: {"effects": effects, "variances": variances, "shocks": "normal", "time_effects": False}
    for label, (effects, variances) in _PAPER_LABELS.items()
}

# How each mixture prior weighs its components, whether they have a spread, and how many there
# are by default. Atoms need many to mimic a density; probit sticks are costly and decay fast.
_MIXTURES = {
    "pooled": ("one", False, 1),
    "normal": ("one", True, 1),
    "dp": ("sticks", False, 50),
    "dpm": ("sticks", True, 20),
    "mglrx": ("probit", True, 12),
}
PAPER_COMPONENTS = 50


@dataclass(frozen=True)
class MixtureKind:
    """The structure of a prior sum_k p_k(c) N(M_k [1, c], Omega_k) on effects or variances."""

    weights: str  # one | sticks | slice | probit
    spread: bool  # False for atoms, where Omega_k = 0
    components: int
    paper: bool  # a fixed scale for Omega_k, and the paper's prior on the sticks' roughness
    conjugate: bool  # M_k ~ N(0, Omega_k), instead of a prior that is independent of Omega_k
    learns_reach: bool  # whether the prior variances of the M_k have a prior of their own

    @property
    def learns_scale(self) -> bool:
        """Whether the scale of the Omega_k has a prior of its own."""
        return self.spread and not self.paper


@dataclass(frozen=True)
class Switches:
    """Everything but array shapes that the compiled code depends on."""

    effects: str
    variances: str
    student: bool = False
    time_effects: bool = False
    paper: bool = False
    components: int | None = None
    sliced: bool = False

    @property
    def effect_mixture(self) -> MixtureKind | None:
        """None for flat effects."""
        return self._mixture(self.effects, of_effects=True)

    @property
    def variance_mixture(self) -> MixtureKind | None:
        """None unless the variances are dp, dpm or mglrx."""
        return self._mixture(self.variances, of_effects=False)

    @property
    def beta_scales_with_sigma2(self) -> bool:
        """Whether beta and sigma2 have the paper's normal-inverse-gamma prior."""
        return self.paper and self.variances == "common"

    def _mixture(self, name: str, of_effects: bool) -> MixtureKind | None:
        if name not in _MIXTURES:
            return None
        weights, spread, components = _MIXTURES[name]
        if weights != "one":
            components = self.components or (PAPER_COMPONENTS if self.paper else components)
        if weights == "sticks" and self.sliced:
            # Slices reach about twice as far down the stick as the occupied components do.
            weights, components = "slice", 2 * max(components, 2)
        if components == 1:
            weights = "one"
        conjugate = of_effects and self.paper and name in ("normal", "dpm")
        learns_reach = of_effects and not self.paper and components > 1
        return MixtureKind(weights, spread, components, self.paper, conjugate, learns_reach)
