"""How the units' intercepts depend on the paths of their covariates (Liu 2018, section 2.1).

A unit's first outcome holds its effect and its earlier covariates. Given that outcome, then, a
persistent covariate says something of the effect, even if the two are independent. The intercept's
mean gets a linear term in each covariate's first value and, unless it is predetermined, in its last
value and its mean, which between them sum up an autoregression.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import repeat
from typing import ClassVar, Self

import numpy as np

from bayesjax.panel.blocks.arrays import Data
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.regressions import independent
from bayesjax.panel.prepare.sample import summarised
from bayesjax.panel.terms.term import Columns, Draws, Known, Reported, Term, Terms

SUMMARIES = {"first": "first value", "last": "last value", "mean": "mean"}


@dataclass(frozen=True)
class InitialConditions(Term):
    """The summaries that the data can tell from the other regressors. Its memory is their values.

    They are numbered as in `_candidates`: the initial outcomes, and then three per covariate.
    """

    chosen: np.ndarray
    centres: np.ndarray
    widening: np.ndarray | None  # what multiplies each one's prior sd, if anything does

    name: ClassVar[str] = "initial_conditions"
    _stored_as: ClassVar[str] = "panel.initial-terms"
    nuisance: ClassVar[tuple[str, ...]] = ("initial_conditions",)

    @classmethod
    def of(cls, design: Design, earlier: Terms) -> Self | None:
        layout = design.layout
        if not design.specification.corrects_for_covariates:
            return None
        values, outcomes = _candidates(design), len(_first_outcomes(design))
        kept = _identified(design, values, outcomes)
        if not (len(kept) or (layout.conditioning and layout.family.has_first_outcome_term)):
            return None
        chosen = np.append(np.arange(outcomes if layout.conditioning else 0), kept)
        term = cls(chosen, np.nanmean(values[chosen], axis=1), None)
        if design.specification.priors.paper:
            return term
        factors = np.ones(layout.covariate_rows.stop)
        factors[layout.common_rows] = design.collinearity[layout.lags :]
        factors = factors[term.variables(layout)] * layout.family.between_units(design)
        return replace(term, widening=factors if (factors > 1).any() else None)

    def comparable(self) -> "InitialConditions":
        """In centred data the means can be rounding error."""
        return replace(self, centres=self.centres + 1)

    def size(self, design: Design) -> int:
        return len(self.chosen)

    def priors(self, design: Design) -> dict[str, float]:
        layout = design.layout
        labels = [f"{layout.y}.first", *(f"{layout.y}.change{k}" for k in range(1, layout.lags))]
        covariates = layout.variable_names[layout.covariate_rows]
        labels += [f"{name}.{summary}" for name in covariates for summary in SUMMARIES]
        of_outcome, of_covariate = layout.family.initial_sds
        sds = np.where(self.variables(layout) > 0, of_covariate, of_outcome)
        sds = sds if self.widening is None else sds * self.widening
        return {labels[place]: sd for place, sd in zip(self.chosen, sds.tolist(), strict=True)}

    def values(self, design: Design) -> np.ndarray:
        """(summary, unit), centred. A unit that lacks a covariate is taken to be average."""
        return np.nan_to_num(_candidates(design)[self.chosen] - self.centres[:, None])

    def pasts(self, design: Design, periods: np.ndarray) -> Iterator[np.ndarray]:
        return repeat(self.values(design), len(periods))

    def columns(self, known: Known) -> Columns:
        return known.past[self.name]

    def in_kernel(self, data: Data, design: Design, terms: Terms) -> Data:
        return terms.with_intercept_terms(data, design, self.name, self.values(design))

    def reported(
        self, design: Design, trace: Draws, coefficients: np.ndarray
    ) -> dict[str, Reported]:
        scales = design.scaling.scales
        units = scales[0] / scales[self.variables(design.layout)]
        return super().reported(design, trace, coefficients * units)

    def variables(self, layout: Layout) -> np.ndarray:
        """The grid's variable behind each summary."""
        return np.maximum((self.chosen - max(layout.lags, 1)) // len(SUMMARIES) + 1, 0)

    def summaries_of(self, layout: Layout, column: object) -> list[str]:
        """Those of a covariate's first value, last value and mean that were chosen."""
        kinds = (self.chosen - max(layout.lags, 1)) % len(SUMMARIES)
        columns = [layout.y, *layout.covariate_columns]
        found = kinds[[columns[row] == column for row in self.variables(layout)]]
        return [text for kind, text in enumerate(SUMMARIES.values()) if kind in found]


def _first_outcomes(design: Design) -> np.ndarray:
    """(lag, unit), or zeros for a model that does not condition on them."""
    values = design.initial_values
    return np.zeros((1, len(design.sample.grid.units))) if values is None else values


def _candidates(design: Design) -> np.ndarray:
    """A unit with no equation has as its path the values that its forecast starts from."""
    layout, sample, rows = design.layout, design.sample, design.rows
    ahead = layout.covariates(sample.grid, sample.periods[-1:] + 1)
    ahead = np.where(rows.has_equation.any(axis=0), np.nan, ahead)
    paths = np.concatenate([rows.covariates(layout.lags), ahead], axis=1)
    return np.vstack([_first_outcomes(design), *summarised(paths).swapaxes(0, 1)])


def _identified(design: Design, candidates: np.ndarray, outcomes: int) -> np.ndarray:
    """The covariates' candidates that are allowed, and are no combination of other regressors."""
    layout, sample = design.layout, design.sample
    is_allowed, lags = [], layout.covariate_lags
    names = layout.variable_names[layout.covariate_rows]
    for column, name, lag in zip(layout.covariate_columns, names, lags, strict=True):
        # Several lags share one path, which the longest begins and the shortest ends.
        all_lags = lags[layout.rows_of(name)]
        is_strict = lag == all_lags.min() and column not in layout.predetermined
        has_order = not layout.is_unordered
        is_allowed += [lag == all_lags.max() and has_order, is_strict and has_order, is_strict]
    # A shared covariate's path differs only with when a unit was seen, and says nothing of it.
    is_own = ~np.isin(np.arange(len(lags)), layout.shared).repeat(len(SUMMARIES))
    allowed = outcomes + np.flatnonzero(np.array(is_allowed, bool) & is_own)
    by_cell = np.nan_to_num(candidates[:, None]) + 0 * sample.y

    def new_among(places: np.ndarray, *regressors: np.ndarray) -> list[int]:
        others = np.concatenate([sample.w, *regressors, by_cell[:outcomes]])
        time_effects = design.switches.time_effects
        return [*places[independent(others, by_cell[places], sample.observed, time_effects)]]

    if not design.switches.shrinkage:
        return np.array(new_among(allowed, sample.x), int)
    # Together they may outnumber the units, so each covariate's are judged alone.
    owners, kept = (allowed - outcomes) // len(SUMMARIES), []
    covariates = np.concatenate([sample.x[layout.lags :], sample.w[1:]])
    for row in np.unique(owners):
        kept += new_among(allowed[owners == row], sample.x[: layout.lags], covariates[[row]])
    return np.array(kept, int)
