"""The user's settings of the panel model's priors."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from bayesjax.errors import check_choice, check_count, check_finite, check_flag, check_positive
from bayesjax.panel.blocks.shrinkage import SHRINKAGE


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Settings of the panel model's priors. The manual's methods page has a table of them.

    Under `discount` d, the k-th stick-breaking share is Beta(1 - d, alpha + k d), and the slice
    sampler is not available. Under `skew`, component k adds delta_k times a centred half-normal
    variate to the effects, and delta_k has the prior of a component's mean, centred on zero.

    Some default priors widen where the data would otherwise be overruled:

    - The intercept's slope on the first outcome has an sd of at least one per unit of that outcome.
    - A covariate's coefficient has at least the usual sd times 0.5 / s, where s is its standardised
      sd given the other covariates and the periods.
    - The period effects' drift has at least the mean step of the periods' levels, less its error.
    - A discrete outcome's effects have at least the usual sd times half the sd of the units'
      indexes.

    For a discrete outcome, a dummy's whole change has a prior sd of at most 5. The lag's is
    narrower in proportion for more than three categories, and by a third for counts and successes.
    The period effects of counts have steps of about 0.1, or 0.04 with lags or history. The log of a
    gap between cut points is normal with an sd of 1, the log size is N(1.5, 2^2), and the log of a
    beta-binomial's kappa is N(4, 2.5^2).

    Args:
        components: Where mixtures are truncated. The default is 20 for dpm, 50 for dp and 12
            for mglrx, or 50 for all under the paper's priors.
        concentration: The shape and rate of the gamma prior on a Dirichlet process's alpha.
        beta: Normal priors on common coefficients, as {name: (mean, sd)} in the data's units.
        effect_scale: Multiplies the prior spread of the unit effects; below one pools more.
        variance_floor: The least variance of a unit, as a share of a typical shock's
            variance. It sets the density forecast of a unit whose outcome never changes.
        knots: The rank of the Gaussian processes in mglrx. The default is 20 for one
            conditioning variable, 40 for two and 48 for more.
        paper: Use the priors of Liu (2018, Appendix C.1) instead of ours.
        discount: From 0 to below 1. Above 0, every dp or dpm prior is a Pitman-Yor process, which
            expects more small clusters. It then has 50 components by default.
        skew: Give the effects skew-normal components instead of normal ones.
        shrinkage: "lasso" or "horseshoe" pulls the common covariates' coefficients toward zero, so
            that they may even outnumber the rows. One that has a prior in `beta` is left alone.
    """

    components: int | None = None
    concentration: tuple[float, float] = (2.0, 2.0)
    beta: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    effect_scale: float = 1.0
    variance_floor: float = 1e-3
    knots: int | None = None
    paper: bool = False
    discount: float = 0.0
    skew: bool = False
    shrinkage: Literal["lasso", "horseshoe"] | None = None

    def __post_init__(self) -> None:
        for name in ("components", "knots"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 1)
        check_positive("effect_scale", self.effect_scale)
        check_positive("variance_floor", self.variance_floor)
        if self.variance_floor >= 1:
            raise ValueError(f"variance_floor must be below 1, not {self.variance_floor}.")
        if self.shrinkage is not None:
            check_choice("shrinkage", self.shrinkage, SHRINKAGE)
        check_flag("skew", self.skew)
        check_finite("discount", self.discount)
        if not 0 <= self.discount < 1:
            raise ValueError(f"discount must be at least 0 and below 1, not {self.discount}.")
        if np.shape(self.concentration) != (2,):
            raise ValueError(f"concentration must be (shape, rate), not {self.concentration!r}.")
        for value in self.concentration:
            check_positive("concentration", value)
        for name, prior in self.beta.items():
            if np.shape(prior) != (2,) or not np.isfinite(prior[0]):
                raise ValueError(f"beta[{name!r}] must be (mean, sd), not {prior!r}.")
            check_positive(f"The sd in beta[{name!r}]", prior[1])
        object.__setattr__(self, "beta", dict(self.beta.items()))  # A file holds no other mapping.

    def _phrases(self) -> list[str]:
        """Its part of a printed model's title."""
        phrases = {
            "one component in place of a mixture": self.components == 1,
            "the paper's priors": self.paper,
            f"Pitman-Yor discount {self.discount:g}": self.discount,
            "skew-normal components": self.skew,
        }
        return [phrase for phrase, holds in phrases.items() if holds]

    def _shown(self) -> str:
        """With only the settings that are ever picked for a caller."""
        names = [name for name in ("components", "shrinkage") if getattr(self, name)]
        return f"Priors({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"


PriorChoice = Priors | Literal["paper"] | None
