"""Every kind of term, in the order in which a model has them."""

from bayesjax.panel.prepare.design import Design
from bayesjax.panel.terms.bounds import AtBound
from bayesjax.panel.terms.covariates import Covariates
from bayesjax.panel.terms.feedback import Feedback
from bayesjax.panel.terms.groups import GroupEffects
from bayesjax.panel.terms.initial import InitialConditions
from bayesjax.panel.terms.lags import Lags
from bayesjax.panel.terms.periods import PeriodEffects
from bayesjax.panel.terms.repeats import Sticky
from bayesjax.panel.terms.seasonal_effects import SeasonalEffects
from bayesjax.panel.terms.seasons import Seasons
from bayesjax.panel.terms.shrinkage import Shrinkage
from bayesjax.panel.terms.sizes import Size
from bayesjax.panel.terms.term import Term, Terms
from bayesjax.panel.terms.volatility import Volatility


def terms_of(design: Design) -> Terms:
    """Those that the specification and the data call for.

    Stored draws of beta depend on the order. The kernels take the lags to be its first entries, and
    the indicators of the bounds its last.
    """
    kinds: list[type[Term]] = [
        Lags,
        Covariates,
        Seasons,
        design.layout.family.memory,
        Sticky,
        InitialConditions,
        Size,
        Feedback,
        AtBound,
        SeasonalEffects,
        PeriodEffects,
        Volatility,
        GroupEffects,
        Shrinkage,
    ]
    terms = Terms()
    for kind in kinds:
        if (term := kind.of(design, terms)) is not None:
            terms = Terms((*terms, term))
    return terms
