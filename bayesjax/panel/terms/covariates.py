"""The common covariates, and what the model assumes of them and of the varying ones."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from bayesjax.errors import counted, listing
from bayesjax.panel.blocks.arrays import Data
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.terms.feedback import Feedback
from bayesjax.panel.terms.initial import InitialConditions
from bayesjax.panel.terms.term import Columns, Known, Term, Terms


@dataclass(frozen=True)
class Covariates(Term):
    """The family sets their priors, unless the user does."""

    name: ClassVar[str] = "covariates"
    _stored_as: ClassVar[str] = "panel.covariates"

    @classmethod
    def of(cls, design: Design, earlier: Terms) -> Self:
        return cls()

    def size(self, design: Design) -> int:
        return design.layout.common_rows.stop - 1

    def columns(self, known: Known) -> Columns:
        return known.covariates[: known.scaling.layout.common_rows.stop - 1]

    def in_kernel(self, data: Data, design: Design, terms: Terms) -> Data:
        """The paper's priors scale with sigma, but those that the user gives do not."""
        hyper, given = data.hyper, design.specification.priors.beta
        if not (given and design.switches.beta_scales_with_sigma2):
            return data
        is_given = np.zeros(len(hyper.beta_sd), bool)
        is_given[: len(design.sample.x)] = [name in given for name in design.layout.common_names]
        sds = hyper.beta_sd * np.where(is_given, np.sqrt(hyper.sigma2[1]), 1)
        return data._replace(hyper=hyper._replace(beta_sd=sds, beta_is_tied=~is_given))

    def notes(self, design: Design, terms: Terms) -> list[str]:
        layout = design.layout
        sentences: dict[str, dict[Hashable, None]] = {}
        for place in (
            [] if layout.is_unordered else np.argsort(layout.covariate_lags, kind="stable")
        ):
            lag = layout.covariate_lags[place]
            timing = f"Lagged by {counted(lag, 'period')}" if lag else "In the outcome's own period"
            sentences.setdefault(timing, {})[layout.covariate_columns[place]] = None
        for column in layout.covariate_columns:
            assumption = _assumption(column, design, terms)
            sentences.setdefault(f"Taken as {assumption}", {})[column] = None
        return [f"{start}: {listing(columns, 12)}." for start, columns in sentences.items()]


def _assumption(column: Hashable, design: Design, terms: Terms) -> str:
    layout, switches = design.layout, design.switches
    if column in np.array(layout.covariate_columns, object)[design.macro_rows]:
        periods = counted(len(design.sample.outcome_periods), "period")
        return f"unrelated to the common shocks, with a mean slope that rests on {periods}"
    if switches.pooled_effects:
        return "uncorrelated with the period's shock"
    if switches.flat_effects:
        return "strictly exogenous, with any link to the unit effects"
    if (own := terms.find(Feedback)) and column in np.array(layout.covariate_columns, object)[
        own.outcomes
    ]:
        return "predetermined, with an equation of its own for its response to past outcomes"
    initial = terms.find(InitialConditions)
    if initial and (summaries := initial.summaries_of(layout, column)):
        kind = "predetermined" if column in layout.predetermined else "strictly exogenous"
        return f"{kind}, and linked to the unit effects by its {', '.join(summaries)}"
    given = f", given the first {listing(covariate.column for covariate in layout.conditioning)}"
    return "unrelated to the unit effects" + given * switches.conditional_effects
