"""The switches that pick a panel model, which its compiled code is keyed by.

The switches' strings are read here and nowhere else: the rest of the code asks the priors that
`Switches` makes of them.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from bayesjax.panel.blocks.likelihoods.likelihood import Likelihood
from bayesjax.panel.blocks.variances.common import Common
from bayesjax.panel.blocks.variances.flat import Flat
from bayesjax.panel.blocks.variances.inverse_gamma import InverseGamma
from bayesjax.panel.blocks.variances.known import Known
from bayesjax.panel.blocks.variances.mixed import Mixed
from bayesjax.panel.blocks.variances.prior import VariancePrior
from bayesjax.panel.mixtures.dirichlet import Dirichlet
from bayesjax.panel.mixtures.kind import MixtureKind
from bayesjax.panel.mixtures.pitman_yor import PitmanYor
from bayesjax.panel.mixtures.probits import ProbitSticks
from bayesjax.panel.mixtures.slices import Sliced
from bayesjax.panel.mixtures.weights import Single, Weights


class _Family(NamedTuple):
    """What a mixture's name stands for."""

    components: int  # by default
    spread: bool
    conditional: bool = False


# Atoms need many components to mimic a density; probit sticks are costly and decay fast.
_MIXTURES = {
    "pooled": _Family(1, spread=False),
    "normal": _Family(1, spread=True),
    "dp": _Family(50, spread=False),
    "dpm": _Family(20, spread=True),
    "mglrx": _Family(12, spread=True, conditional=True),
}
# The paper's number, which the slowly falling weights of a Pitman-Yor process need too.
MANY_COMPONENTS = 50


@dataclass(frozen=True)
class Switches:
    """Everything but array shapes that the compiled code depends on."""

    effects: str
    variances: str
    likelihood: Likelihood
    time_effects: bool = False
    paper: bool = False
    components: int | None = None
    sliced: bool = False
    discount: float = 0.0
    skew: bool = False
    shrinkage: str | None = None
    sticky: bool = False

    def __post_init__(self) -> None:
        if self.discount and not self.has_dirichlet_process:
            raise ValueError(
                "Priors(discount=) turns a Dirichlet process into a Pitman-Yor process, so it "
                "needs effects or variances to be 'dp' or 'dpm'."
            )
        if self.skew and self.effects not in ("normal", "dpm", "mglrx"):
            raise ValueError(
                f"Priors(skew=True) skews the normal components of the effects, and "
                f"effects={self.effects!r} has none. Use 'normal', 'dpm' or 'mglrx'."
            )
        if self.skew and self.paper:
            raise ValueError(
                "Priors(skew=True) cannot combine with paper=True, since the paper states no "
                "prior for the skewness. Leave one of them out."
            )
        if self.shrinkage and self.paper:
            raise ValueError(
                "Priors(shrinkage=) cannot combine with paper=True, since the paper states no such "
                "prior. Leave one of them out."
            )
        if self.discount and self.sliced:
            raise ValueError(
                "sampler='slice' cannot combine with Priors(discount=): Pitman-Yor weights fall "
                "so slowly that slices would need too many components. Use sampler='gibbs'."
            )

    @property
    def effect_mixture(self) -> MixtureKind | None:
        """None for flat effects. A discrete outcome's are wide instead, since some never vary."""
        if self.effects == "flat" and not self.likelihood.has_variances:
            wide = self._mixture("normal", of_effects=True)
            return wide and replace(wide, learns_scale=False, learns_shapes=False)
        return self._mixture(self.effects, of_effects=True)

    @property
    def variance_mixture(self) -> MixtureKind | None:
        """None unless the variances are dp, dpm or mglrx."""
        return self._mixture(self.variances, of_effects=False)

    @property
    def variance_prior(self) -> VariancePrior:
        """The prior on the shocks' variances."""
        if not self.likelihood.has_variances:
            return Known()
        if (kind := self.variance_mixture) is not None:
            return Mixed(kind)
        if self.variances == "common":
            return Common(scales_beta=self.paper, overrelaxed=not self.pooled_effects)
        return Flat() if self.variances == "flat" else InverseGamma()

    @property
    def pooled_effects(self) -> bool:
        """Whether all units have the same lambda."""
        return self.effects == "pooled"

    @property
    def flat_effects(self) -> bool:
        """Whether each unit's lambda is its own, with no pooling."""
        return self.effects == "flat" and self.likelihood.has_variances

    @property
    def conditional_effects(self) -> bool:
        """Whether the effects' prior depends on the units' initial conditions."""
        return self.effects == "mglrx"

    @property
    def conditional_variances(self) -> bool:
        """Whether the variances' prior does."""
        return self.variances == "mglrx"

    @property
    def has_dirichlet_process(self) -> bool:
        """Whether the effects or the variances are dp or dpm."""
        return bool({"dp", "dpm"} & {self.effects, self.variances})

    @property
    def compiles_slowly(self) -> bool:
        """Whether the programs are those of applied work, which are large and run only briefly."""
        return self.time_effects or not self.likelihood.is_conjugate

    @property
    def beta_scales_with_sigma2(self) -> bool:
        """Whether beta and sigma2 have the paper's normal-inverse-gamma prior."""
        return self.paper and self.variance_prior.is_common

    def _mixture(self, name: str, of_effects: bool) -> MixtureKind | None:
        if name not in _MIXTURES:
            return None
        family = _MIXTURES[name]
        weights = self._weights(family)
        return MixtureKind(
            weights,
            family.spread,
            family.conditional,
            learns_scale=family.spread and not self.paper,
            conjugate=of_effects and self.paper and family.spread and not family.conditional,
            learns_inflation=of_effects and not self.paper and weights.components > 1,
            skew=of_effects and self.skew,
        )

    def _weights(self, family: _Family) -> Weights[Any]:
        if family.components == 1:
            return Single()
        needs_many = self.paper or (self.discount and not family.conditional)
        components = self.components or (MANY_COMPONENTS if needs_many else family.components)
        if self.sliced and not family.conditional:
            # Slices go about twice as far down the stick as the occupied components do.
            return Sliced(2 * max(components, 2))
        if components == 1:
            return Single()
        if family.conditional:
            return ProbitSticks(components, self.paper)
        return PitmanYor(components, self.discount) if self.discount else Dirichlet(components)
