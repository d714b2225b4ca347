"""The equations of the predetermined covariates, which `blocks/feedback.py` describes.

Their regressors r are the outcome with its lags, all covariates, the next values of those that are
strictly exogenous, and the initial conditions. Every column is net of its period's mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import ClassVar, Self

import numpy as np

from bayesjax.panel.blocks import feedback
from bayesjax.panel.blocks.arrays import CovariatePaths, Data
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.prepare.regressions import independent, means_in, random_effects
from bayesjax.panel.terms.initial import InitialConditions
from bayesjax.panel.terms.term import Draws, Moment, Outlook, Reported, Term, Terms

SLOPE_SD, LOG_OMEGA_PRIOR, TAU_SD = 2.0, (-1.0, 2.0), 1.0
FEWEST_ROWS_EACH, FEWEST_LENGTHS = 3, 4
# How much a unit's mean residual is trusted is settled beforehand, within these variance ratios.
RATIOS = (0.1, 10.0)


@dataclass(frozen=True)
class Feedback(Term):
    """Its memory is each unit's means of the columns, shrunk by how few rows it has."""

    initial: InitialConditions | None
    outcomes: np.ndarray  # the covariates that have an equation, among the `covariate_rows`
    kept: np.ndarray  # the regressors that the data can tell apart
    periods: np.ndarray
    centres: np.ndarray  # (column, period)
    ratio: float  # about tau^2 / omega^2
    guess: np.ndarray
    prior_sd: np.ndarray

    name: ClassVar[str] = "feedback"
    _stored_as: ClassVar[str] = "panel.feedback"
    nuisance: ClassVar[tuple[str, ...]] = ("feedback",)

    @classmethod
    def of(cls, design: Design, earlier: Terms) -> Self | None:
        """A covariate that its regressors give exactly, such as an age, has no equation."""
        layout, by_period = design.layout, design.switches.time_effects
        if not layout.predetermined or design.switches.pooled_effects:
            return None
        initial, lags = earlier.find(InitialConditions), layout.covariate_lags
        names = layout.variable_names[layout.covariate_rows]
        is_newest = lags == [lags[layout.rows_of(name)].min() for name in names]
        outcomes = np.flatnonzero(is_newest & _is_predetermined(design))
        x, r, _ = _columns(design, initial, outcomes)
        used = ~np.isnan(x.sum(axis=0) + r.sum(axis=0))
        if used.sum() < FEWEST_ROWS_EACH * len(r) or used.sum(axis=0).max() < 2:
            return None
        kept = np.array(independent(r[:0], r, used, by_period), int)
        has_shocks = independent(r[kept], x, used, by_period)
        if not has_shocks:
            return None
        x, r = x[has_shocks], r[kept]
        fits = [random_effects(values, r, used, by_period) for values in x]
        guess, prior_sd = [], []
        for fit in fits:
            omega, lengths = fit.shocks[used].std(), np.maximum(used.sum(axis=0), 1)
            tau = omega * np.sqrt(max(fit.variance_ratio, RATIOS[0]))
            spread = np.std(fit.residuals.sum(axis=0) / lengths) + 0.1 * omega
            delta_sd = layout.family.initial_sds[1] * layout.family.between_units(design) / spread
            guess.append([*fit.coefficients, 0, np.log(omega), tau])
            prior_sd.append([*[SLOPE_SD] * len(r), delta_sd, LOG_OMEGA_PRIOR[1], TAU_SD])
        ratio = float(np.clip(np.mean([fit.variance_ratio for fit in fits]), *RATIOS))
        means = means_in(np.concatenate([x, r]), used, by_period)[..., 0] + 0 * design.rows.periods
        periods, is_known = design.rows.periods, used.any(axis=1)
        arrays = periods[is_known], means[:, is_known], ratio, np.array(guess), np.array(prior_sd)
        return cls(initial, outcomes[has_shocks], kept, *arrays)

    def pasts(self, design: Design, periods: np.ndarray) -> Iterator[np.ndarray]:
        return repeat(self._shrunk(*self._means(*self._centred(design))), len(periods))

    def in_kernel(self, data: Data, design: Design, terms: Terms) -> Data:
        columns, used = self._centred(design)
        means, rows = self._means(columns, used)
        deviations = (columns - means[:, None])[:, used]
        lengths, counts = np.unique(rows[rows > 0], return_counts=True)
        between = [means[:, rows == n] @ means[:, rows == n].T for n in lengths]
        # Lengths that no unit has let like panels share a compiled sampler.
        spare = FEWEST_LENGTHS * (len(lengths) // FEWEST_LENGTHS + 1) - len(lengths)
        prior_mean = np.zeros(self.guess.shape)
        prior_mean[:, -2] = LOG_OMEGA_PRIOR[0]
        paths = CovariatePaths(
            deviations @ deviations.T,
            np.array(between + [np.zeros((len(means),) * 2)] * spare),
            np.append(lengths, np.ones(spare)),
            np.append(counts, np.zeros(spare)),
            prior_mean,
            self.prior_sd,
            self.guess,
        )
        equations = data.equations._replace(path_means=self._shrunk(means, rows))
        return data._replace(equations=equations, paths=paths)

    def forward(self, outlook: Outlook, now: Moment) -> Outlook:
        intercepts = feedback.weights(now.draws[self.name]) @ now.known.past[self.name]
        return outlook._replace(mean=outlook.mean + intercepts)

    def reported(
        self, design: Design, trace: Draws, coefficients: np.ndarray
    ) -> dict[str, Reported]:
        """Each covariate's slopes on the outcome and on itself, and delta."""
        names, scales = design.layout.variable_names, design.scaling.scales
        sources = _columns(design, self.initial, self.outcomes)[2][self.kept]
        labels, values = [], []
        for row, own in zip(self.outcomes + 1, np.moveaxis(trace[self.name], -2, 0), strict=True):
            for source in (0, row):
                for place in np.flatnonzero(sources == source):
                    labels.append(f"next {names[row]} on {names[source]}")
                    values.append(own[..., place] * scales[row] / scales[source])
            labels.append(f"intercept on the effect of {names[row]}")
            values.append(own[..., -3] * scales[0] / scales[row])
        return {self.name: Reported(np.stack(values, axis=-1), "feedback_term", labels)}

    def _centred(self, design: Design) -> tuple[np.ndarray, np.ndarray]:
        """The (column, T, N) values, with zeros in the rows that lack any; and the other rows."""
        x, r, _ = _columns(design, self.initial, self.outcomes)
        columns = np.concatenate([x, r[self.kept]])
        centres = [np.interp(design.rows.periods, self.periods, own) for own in self.centres]
        used = ~np.isnan(columns.sum(axis=0))
        return np.where(used, columns - np.array(centres)[..., None], 0), used

    def _means(self, columns: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = used.sum(axis=0)
        return columns.sum(axis=1) / np.maximum(rows, 1), rows

    def _shrunk(self, means: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return means * rows * self.ratio / (1 + rows * self.ratio)


def _is_predetermined(design: Design) -> np.ndarray:
    layout = design.layout
    return np.array([column in layout.predetermined for column in layout.covariate_columns])


def _columns(
    design: Design, initial: InitialConditions | None, outcomes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Those covariates' next values; r; and the grid's variable that each of r is now, or -1."""
    layout, grid, periods = design.layout, design.sample.grid, design.rows.periods
    now, following = (layout.covariates(grid, periods + lead) for lead in (0, 1))
    is_shrunk = np.pad(design.is_shrunk[layout.lags :], (0, len(design.sample.w) - 1))
    is_strict = ~_is_predetermined(design)
    current = np.flatnonzero(~(is_shrunk & is_strict))
    by_unit = design.initial_values if initial is None else initial.values(design)
    if by_unit is None:
        by_unit = np.zeros((0, len(grid.units)))
    others = [
        layout.lagged_outcomes(grid, periods),
        following[is_strict & ~is_shrunk],
        by_unit[:, None] + np.zeros((len(periods), 1)),
    ]
    r = np.concatenate([design.rows.y[None], now[current], *others])
    sources = np.concatenate([[0], 1 + current, np.full(len(r) - 1 - len(current), -1)])
    return following[outcomes], r, sources
