"""A lasso or horseshoe prior on the common covariates, and on their initial conditions."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from bayesjax.panel.blocks.arrays import Data, Shrinking
from bayesjax.panel.blocks.shrinkage import SHRINKAGE
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.prepare.regressions import centred
from bayesjax.panel.terms.initial import InitialConditions
from bayesjax.panel.terms.term import Term, Terms

# About the variance of the unit effects over that of the shocks, which only the sampler's speed
# depends on.
VARIANCE_RATIO = 0.3


@dataclass(frozen=True)
class Shrinkage(Term):
    """It has no regressors of its own."""

    name: ClassVar[str] = "shrinkage"
    _stored_as: ClassVar[str] = "panel.shrinkage"

    @classmethod
    def of(cls, design: Design, earlier: Terms) -> Self | None:
        return cls() if design.switches.shrinkage else None

    def in_kernel(self, data: Data, design: Design, terms: Terms) -> Data:
        """The information on beta is that of a regression with normal unit effects."""
        used, variance = design.rows.has_equation, float(data.hyper.sigma2[1])
        x = centred(np.asarray(data.equations.x), used, design.switches.time_effects)
        sums, flat = x.sum(axis=1), x.reshape(len(x), used.size)
        between = (sums / (used.sum(axis=0) + 1 / VARIANCE_RATIO)) @ sums.T
        information = (flat @ flat.T - between) / variance
        information += np.eye(len(x)) * 1e-6 * information.diagonal().mean()
        error = np.sqrt(variance / max(used.sum(), 1))
        scales = np.full(2, SHRINKAGE[str(design.switches.shrinkage)].relative_scale * error)
        return data._replace(shrinking=Shrinking(shrunk(design, terms) * 1.0, scales, information))

    def phrase(self, design: Design) -> str:
        return f"a {design.switches.shrinkage} prior"


def shrunk(design: Design, terms: Terms) -> np.ndarray:
    """(2, p): which betas are shrunk, as covariates or as their initial conditions."""
    sets = np.zeros((2, terms.size(design)), bool)
    sets[0, : len(design.is_shrunk)] = design.is_shrunk
    if initial := terms.find(InitialConditions):
        # The terms of an unshrunk covariate keep its coefficient free of bias, so stay too.
        variables = np.flatnonzero(design.is_shrunk) - design.layout.lags + 1
        is_shrunk = np.isin(initial.variables(design.layout), variables)
        sets[1, terms.place(initial.name, design)] = is_shrunk
    return sets
