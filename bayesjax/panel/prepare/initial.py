"""How the units' intercepts depend on the paths of their covariates (Liu 2018, section 2.1).

A unit's first outcome holds its effect and its earlier covariates. Given that outcome, then, a
persistent covariate says something of the effect, even if the two are independent. The intercept's
mean gets a linear term in each covariate's first value and, unless it is predetermined, in its last
value and its mean, which between them sum up an autoregression.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesjax.errors import listing
from bayesjax.panel.prepare.choosing.regressions import random_effects
from bayesjax.panel.prepare.gaps import Rows
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.sample import Sample, first_values
from bayesjax.panel.prepare.scaling import winsorised
from bayesjax.panel.prepare.stored_switches import Switches

SUMMARIES = {"first": "first value", "last": "last value", "mean": "mean"}
PRIOR_SD = 1.0
# A term adds nothing if the others leave less than this share of its sum of squares.
REDUNDANT = 1e-9
LEADS = (1, 2)
FEEDBACK_LEVEL, FEWEST_UNITS = 0.001, 50


@dataclass(frozen=True)
class InitialTerms:
    """The terms that the data can tell from the other regressors, with their means.

    They are numbered as in `_candidates`: the initial outcomes, and then three per covariate.
    """

    chosen: np.ndarray
    centres: np.ndarray
    widening: np.ndarray | None = None  # what multiplies each term's prior sd, if anything does

    @classmethod
    def of(
        cls, layout: Layout, sample: Sample, rows: Rows, outcomes: np.ndarray, switches: Switches
    ) -> "InitialTerms | None":
        """`outcomes` are the (lag, unit) initial outcomes. None if no term is needed."""
        values = _candidates(layout, sample, rows, outcomes)
        is_allowed, names, lags = [], layout.variable_names[1:], layout.covariate_lags
        for column, name, lag in zip(layout.covariate_columns, names, lags, strict=False):
            # Several lags share one path, which the longest begins and the shortest ends.
            own = lags[layout.rows_of(name)]
            is_allowed += [lag == own.max()]
            is_allowed += [lag == own.min() and column not in layout.predetermined] * 2
        allowed = len(outcomes) + np.flatnonzero(np.array(is_allowed, bool))
        constant = np.nan_to_num(values[:, None]) + 0 * sample.y
        others = np.concatenate([sample.w, sample.x, constant[: len(outcomes)]])
        batches = [(others, allowed)]
        if switches.shrinkage:  # Together they may outnumber the units, so each is judged alone.
            owners, first = (allowed - len(outcomes)) // len(SUMMARIES), len(sample.w) + layout.lags
            covariates, fixed = (
                np.concatenate([sample.x[layout.lags :], sample.w[1:]]),
                np.delete(others, range(first, len(sample.w) + len(sample.x)), axis=0),
            )
            batches = [
                (np.concatenate([fixed, covariates[[row]]]), allowed[owners == row])
                for row in np.unique(owners)
            ]
        used, by_period = sample.observed, switches.time_effects
        kept = np.array(
            [
                term
                for own, terms in batches
                for term in terms[independent(own, constant[terms], used, by_period)]
            ],
            int,
        )
        if not (len(kept) or (layout.discrete and layout.conditioning)):
            return None
        chosen = np.append(np.arange(len(outcomes) if layout.conditioning else 0), kept)
        return cls(chosen, np.nanmean(values[chosen], axis=1))

    def widened(self, layout: Layout, by_variable: np.ndarray) -> "InitialTerms":
        """With each term's prior wider by the factor of the grid's variable behind it."""
        factors = by_variable[self.variables(layout)]
        return replace(self, widening=factors if (factors > 1).any() else None)

    def comparable(self) -> "InitialTerms":
        """In centred data the means can be rounding error."""
        return replace(self, centres=self.centres + 1)

    def values(
        self, layout: Layout, sample: Sample, rows: Rows, outcomes: np.ndarray
    ) -> np.ndarray:
        """(term, unit), centred. A unit that lacks a covariate is taken to be average."""
        values = _candidates(layout, sample, rows, outcomes)[self.chosen]
        return np.nan_to_num(values - self.centres[:, None])

    def names(self, layout: Layout) -> list[str]:
        """Such as 'hours.first'."""
        names = [f"{layout.y}.first"]
        names += [f"{layout.y}.change{k}" for k in range(1, layout.lags)]
        covariates = layout.variable_names[layout.covariate_rows]
        names += [f"{name}.{summary}" for name in covariates for summary in SUMMARIES]
        return [names[place] for place in self.chosen]

    def priors(self, layout: Layout, of_outcome: float, of_covariate: float) -> dict[str, float]:
        """The terms' names with their prior sds, given the usual ones."""
        sds = np.where(self.variables(layout) > 0, of_covariate, of_outcome)
        sds = sds if self.widening is None else sds * self.widening
        return dict(zip(self.names(layout), sds.tolist(), strict=True))

    def variables(self, layout: Layout) -> np.ndarray:
        """The grid's variable behind each term."""
        return np.maximum((self.chosen - max(layout.lags, 1)) // len(SUMMARIES) + 1, 0)

    def summaries_of(self, layout: Layout, column: object) -> list[str]:
        """Those of a covariate's first value, last value and mean that have a term."""
        places = (self.chosen - max(layout.lags, 1)) % len(SUMMARIES)
        columns = [layout.y, *layout.covariate_columns]
        own = {
            p
            for p, row in zip(places, self.variables(layout), strict=True)
            if columns[row] == column
        }
        return [text for place, text in enumerate(SUMMARIES.values()) if place in own]


def assumptions(layout: Layout, switches: Switches, terms: InitialTerms | None) -> list[str]:
    """What the model assumes of the covariates, with a sentence for each kind."""
    conditioning = [own.column for own in layout.conditioning]
    given = f", given the first {listing(conditioning)}" if switches.conditional_effects else ""
    kinds: dict[str, list[str]] = {}
    for column in dict.fromkeys(layout.covariate_columns):
        summaries = terms.summaries_of(layout, column) if terms else []
        if switches.pooled_effects:
            kind = "uncorrelated with the period's shock"
        elif switches.flat_effects:
            kind = "strictly exogenous, with any link to the unit effects"
        elif summaries:
            kind = "predetermined" if column in layout.predetermined else "strictly exogenous"
            kind += f", with the unit intercept depending on the {', '.join(summaries)}"
        else:
            kind = f"unrelated to the unit effects{given}"
        kinds.setdefault(kind, []).append(str(column))
    return [f"Taken as {kind}: {listing(names, 12)}." for kind, names in kinds.items()]


def feedback(
    layout: Layout, sample: Sample, levels: np.ndarray, time_effects: bool
) -> list[object]:
    """The covariates, taken as strictly exogenous, whose future values explain today's shock.

    This is the test of Sims (1972) and Chamberlain (1982), in each unit's first unbroken run.
    """
    used, periods = sample.first_runs, sample.outcome_periods
    columns = layout.covariate_columns
    tested = [name for name in dict.fromkeys(columns) if name not in layout.predetermined]
    if not tested or np.sum(used.sum(axis=0) > 1) < max(FEWEST_UNITS, 20 * len(columns)):
        return []
    is_strict = np.array([name in tested for name in columns])
    ahead = [
        np.where(used, layout.covariates(sample.grid, periods + lead), np.nan)
        for lead in (0, *LEADS)
    ]
    # The path runs on to the last lead, or that alone would speak of the effect.
    is_last = used & ~np.pad(used[1:], ((0, 1), (0, 0)))
    beyond = [first_values(np.where(is_last, lead, np.nan))[:, None] for lead in ahead[1:]]
    first, last, mean = summarised(np.concatenate([ahead[0], *beyond], axis=1))
    leads = np.stack(ahead[1:], axis=1)[is_strict].reshape(-1, *used.shape)
    seen = np.maximum(np.sum(~np.isnan(leads), axis=2, keepdims=True), 1)
    leads = np.nan_to_num(leads - np.nansum(leads, axis=2, keepdims=True) / seen)
    leads[np.abs(leads) < REDUNDANT] = 0  # Such as those of a covariate that all units share.
    by_unit = np.concatenate([first, last[is_strict], mean[is_strict]])
    y, x = run_regressors(layout, sample, levels, by_unit)
    fit = random_effects(y, np.concatenate([leads, x]), used, time_effects)
    owners = np.repeat([tested.index(name) for name in columns if name in tested], len(LEADS))
    is_own = np.isin(np.arange(len(leads)), independent(x, leads, used, time_effects))
    return [
        name
        for place, name in enumerate(tested)
        if (own := np.flatnonzero(is_own & (owners == place))).size
        and fit.p_value(own) < FEEDBACK_LEVEL / len(tested)
    ]


def run_regressors(
    layout: Layout, sample: Sample, levels: np.ndarray, by_unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """y and the regressors of a quick fit: x, w, the initial outcomes and (term, unit) values."""
    lags = np.where(sample.first_runs, sample.x[: layout.lags], np.nan)
    since = sample.outcome_periods - np.arange(1, layout.lags + 1)[:, None]
    initial = first_values(lags - np.interp(since, sample.periods, levels)[..., None])
    constant = np.concatenate([initial, by_unit])[:, None] + 0 * sample.y
    columns = np.concatenate([sample.y[None], sample.x, sample.w[1:], constant])
    columns = np.nan_to_num([winsorised(own) if np.isfinite(own).any() else own for own in columns])
    return columns[0], columns[1:]


def summarised(paths: np.ndarray) -> np.ndarray:
    """The first value, last value and mean of (covariate, period, unit) paths."""
    counts = np.sum(~np.isnan(paths), axis=1)
    mean = np.nansum(paths, axis=1) / np.where(counts > 0, counts, np.nan)
    return np.array([first_values(paths), first_values(paths[:, ::-1]), mean])


def _candidates(layout: Layout, sample: Sample, rows: Rows, outcomes: np.ndarray) -> np.ndarray:
    """A unit with no equation has as its path the values that its forecast starts from."""
    paths = np.concatenate([rows.x[layout.lags :], rows.w[1:]])
    ahead = layout.covariates(sample.grid, sample.periods[-1:] + 1)
    paths = np.concatenate([paths, np.where(rows.has_equation.any(axis=0), np.nan, ahead)], axis=1)
    return np.vstack([outcomes, *summarised(paths).swapaxes(0, 1)])


def independent(
    others: np.ndarray, candidates: np.ndarray, used: np.ndarray, by_period: bool
) -> list[int]:
    """The candidates that are no combination of the others, earlier ones and any period dummies."""
    columns = np.where(used, np.concatenate([others, candidates]), 0)
    sizes = np.sum(columns**2, axis=(1, 2))
    axes = (2,) if by_period else (1, 2)
    counts = np.maximum(used[None].sum(axis=axes, keepdims=True), 1)
    columns = (columns - columns.sum(axis=axes, keepdims=True) / counts)[:, used]
    gram, kept = columns @ columns.T, []
    for place in range(len(gram)):
        if gram[place, place] > REDUNDANT * sizes[place]:
            gram = gram - np.outer(gram[place], gram[place]) / gram[place, place]
            kept.append(place - len(others))
    return [place for place in kept if place >= 0]
