"""Regressions that a forecaster might try instead, as yardsticks for a backtest.

Each is fitted by maximum likelihood to what came `horizon` periods later, and forecasts the units
that are seen in the last period. "t" is a Student-t regression of the changes in the data's units.
"glm" is a regression of a discrete outcome's own family, with a light ridge. "no change" is
centred on the last outcome, and "transitions" is the table of moves between categories.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from bayesjax.errors import DataError, counted
from bayesjax.panel.blocks.likelihoods.discrete import Given
from bayesjax.panel.families.discrete import Discrete
from bayesjax.panel.laws.atoms import with_atoms
from bayesjax.panel.laws.categories import CategoryLaw, Labels
from bayesjax.panel.laws.law import Law, is_at
from bayesjax.panel.laws.predictive import Predictive
from bayesjax.panel.prepare.regressions import StudentFit, student_regression
from bayesjax.panel.prepare.sample import first_values
from bayesjax.panel.specification import Specification

FEWEST_PAIRS, MOST_PAIRS, MOST_DUMMIES = 10, 20_000, 8
SLOPE_SD, OTHER_SD = 1.0, 10.0
GLMS = ("pooled glm", "history glm")
NO_CHANGE, SEASONAL_NAIVE, TRANSITIONS = "no change", "seasonal naive", "transitions"


class Summary(NamedTuple):
    """What is known of each unit in each period, up to and including it."""

    level: np.ndarray
    one_back: np.ndarray  # the level of the wave before, less today's
    two_back: np.ndarray
    mean: np.ndarray  # likewise
    movement: np.ndarray  # the sum of the absolute changes
    changes: np.ndarray  # their number


def examples(
    periods: np.ndarray, y: np.ndarray, horizon: int, kept: Any = True
) -> tuple[np.ndarray, Summary]:
    """The observed changes over the horizon, and the summary at the start of each.

    `y` is (period, unit). The summary goes on with the units that are seen in the last period.
    `kept` marks some of the (start, unit) changes.
    """
    is_seen, level = ~np.isnan(y), y.copy()
    for row in range(1, len(y)):
        level[row] = np.where(is_seen[row], y[row], level[row - 1])
    one, two = (np.pad(level, ((k, 0), (0, 0)), constant_values=np.nan)[: len(y)] for k in (1, 2))
    moves, counts = np.abs(y - one), np.maximum(is_seen.cumsum(axis=0), 1)
    summaries = np.array([
        level,
        np.nan_to_num(one - level),
        np.nan_to_num(two - level),
        np.nancumsum(y, axis=0) / counts - level,
        np.nancumsum(moves, axis=0),
        counts - 1,
    ])  # fmt: skip
    starts, ends, usable = _pairs(periods, is_seen, horizon)
    usable = usable & kept
    rows = np.hstack([summaries[:, starts][:, usable], summaries[:, -1, is_seen[-1]]])
    return (y[ends] - y[starts])[usable], Summary(*rows)


def _pairs(periods: np.ndarray, is_seen: np.ndarray, horizon: int) -> tuple[np.ndarray, ...]:
    """The periods at which a horizon starts and ends, and which units are seen at both."""
    starts, ends = np.isin(periods + horizon, periods), np.isin(periods - horizon, periods)
    if (usable := is_seen[starts] & is_seen[ends]).sum() < FEWEST_PAIRS:
        raise DataError(
            f"A regression needs {FEWEST_PAIRS} pairs of outcomes that are "
            f"{counted(horizon, 'period')} apart, and there are {usable.sum()}."
        )
    return starts, ends, usable


def continuous(name: str, periods: np.ndarray, y: np.ndarray, horizon: int, is_sticky: bool) -> Law:
    """For a sticky outcome, it is fitted to the changes, beside one probability of none."""
    if not is_sticky:
        return BASELINES[name](periods, y, horizon)
    starts, ends, usable = _pairs(periods, ~np.isnan(y), horizon)
    moves, last = ~is_at(y[ends], y[starts]), y[-1:, ~np.isnan(y[-1])]
    share = (np.sum(usable & ~moves) + 0.5) / (usable.sum() + 1)
    return with_atoms(BASELINES[name](periods, y, horizon, moves), last, share + 0 * last)


def no_change(periods: np.ndarray, y: np.ndarray, horizon: int, kept: Any = True) -> Predictive:
    """A random walk, with one Student-t law for all units' steps."""
    changes, summary = examples(periods, y, horizon, kept)
    none = np.zeros((0, len(changes) + len(summary.level)))
    fit = student_regression(np.append(changes, -changes), none, none)
    return _around(y[-1], fit._replace(location=0 * fit.location))


def seasonal_naive(periods: np.ndarray, y: np.ndarray, horizon: int, cycle: int) -> Predictive:
    """The same season of the last cycle, or else the last value, with normal errors.

    Their variance is each unit's mean squared change over a cycle, for each cycle ahead.
    """
    cycles, table = -(-horizon // cycle), pd.DataFrame(y, periods)
    squares = (table - table.reindex(periods - cycle).to_numpy()) ** 2
    if not squares.count().any():
        raise DataError(f"No unit has two outcomes that are {cycle} periods apart.")
    variances = squares.mean().where(squares.mean() > 0).fillna(np.nanmean(squares))
    same = table.reindex([periods[-1] + horizon - cycles * cycle]).iloc[0].fillna(table.iloc[-1])
    is_seen = ~np.isnan(y[-1])
    return Predictive(
        same.to_numpy()[None, is_seen], np.sqrt(cycles * variances.to_numpy())[None, is_seen]
    )


def pooled_t(periods: np.ndarray, y: np.ndarray, horizon: int, kept: Any = True) -> Predictive:
    """One autoregression for all units."""
    changes, summary = examples(periods, y, horizon, kept)
    terms = summary.level[None]
    return _around(y[-1], student_regression(changes, terms, terms[:0]))


def history_t(periods: np.ndarray, y: np.ndarray, horizon: int, kept: Any = True) -> Predictive:
    """The mean and the scale depend on the unit's history, around a common random walk."""
    medians = np.ma.median(np.ma.masked_invalid(np.diff(y, axis=0)), axis=1).filled(0)
    changes, summary = examples(periods, y - np.append(0, medians.cumsum())[:, None], horizon, kept)
    typical, count = np.abs(changes).mean() or 1.0, summary.changes
    usual = np.log((summary.movement / typical + 0.3) / (count + 0.3)) * count / (count + 1)
    latest = np.log(0.2 + np.abs(summary.one_back) / typical) * (count > 0)
    fit = student_regression(
        changes, np.array(summary[:4]), np.array([summary.level, usual, latest])
    )
    spans = np.diff(periods)
    drift = medians.sum() / spans.sum()
    variance = np.sum((medians - drift * spans) ** 2 / spans) / max(len(spans) - 1, 1)
    common = variance * horizon * (1 + horizon / spans.sum())
    fit = fit._replace(
        location=fit.location + horizon * drift, scale=np.sqrt(fit.scale**2 + common)
    )
    return _around(y[-1], fit)


def _around(last: np.ndarray, fit: StudentFit) -> Predictive:
    location = last[~np.isnan(last)] + fit.location
    return Predictive(location[None], fit.scale[None], np.array([[fit.df]]))


BASELINES: dict[str, Callable[..., Predictive]] = {
    "pooled t": pooled_t,
    "history t": history_t,
    NO_CHANGE: no_change,
}


def moves_between_categories(
    name: str, labels: Labels, periods: np.ndarray, codes: np.ndarray, horizon: int
) -> Law:
    """With one more move in each row, spread evenly. "no change" counts only how far each goes."""
    starts, ends, usable = _pairs(periods, ~np.isnan(codes), horizon)
    before, after = (codes[rows][usable].astype(int) for rows in (starts, ends))
    size = len(labels.labels)
    table = np.full((size, size), 1 / size)
    if name == TRANSITIONS:
        np.add.at(table, (before, after), 1)
    else:
        distances = abs(np.arange(size)[:, None] - np.arange(size))
        counts = np.bincount(abs(after - before), minlength=size)[distances]
        table += counts / np.sum(distances[:, None] == distances[..., None], axis=2)
    table /= table.sum(axis=1, keepdims=True)
    return CategoryLaw(table[codes[-1, ~np.isnan(codes[-1])].astype(int)].T, labels)


def glm(
    name: str,
    family: Discrete,
    periods: np.ndarray,
    levels: np.ndarray,
    log_exposures: np.ndarray,
    horizon: int,
) -> Law:
    """From (period, unit) levels. The exposures have one more row, for the period to forecast."""
    family, is_seen = family.for_baselines, ~np.isnan(levels)
    likelihood = family.likelihood(Specification("y", "unit", "time"))
    regressors = _regressors(family, levels, has_history=name == "history glm")
    if name == NO_CHANGE:
        regressors = family.index_at(levels)[None]
    starts, ends, usable = _pairs(periods, is_seen, horizon)
    outcomes = np.array([family.whole(levels, log_exposures[:-1]), log_exposures[:-1]])
    rows = np.vstack([outcomes[:, ends][:, usable], regressors[:, starts][:, usable]])
    rows, weights = np.unique(rows, axis=1, return_counts=True)
    kept = slice(None, None, 1 + len(weights) // MOST_PAIRS)
    (y, sizes), x, weights = rows[:2, kept], rows[2:, kept], weights[kept]
    centres = np.average(x, 1, weights)[:, None]
    scales = np.sqrt(np.average((x - centres) ** 2, 1, weights))[:, None]

    def law(parameters: np.ndarray, x: np.ndarray, sizes: np.ndarray) -> Law:
        slopes, (intercept, *others) = np.split(parameters, [len(x)])
        standard = (x - centres) / np.where(scales > 1e-9, scales, np.inf)
        index = (x[0] if name == NO_CHANGE else intercept + slopes @ standard) + family.offset(
            sizes
        )
        given = Given(exposures=family.exposures(sizes))
        return family.law(likelihood.ahead(np.array([others]), index[None], given))

    start = np.zeros(len(x) + 1 + likelihood.prior(y).shape[1])
    if not family.is_bounded:
        start[len(x)] = np.log(np.average(y / np.exp(sizes), weights=weights) + 0.01)
    sds = np.where(np.arange(len(start)) < len(x), SLOPE_SD, OTHER_SD)

    def loss(parameters: np.ndarray) -> float:
        penalty = np.sum(((parameters - start) / sds) ** 2) / 2
        log_likelihood = weights @ law(parameters, x, sizes).logpdf(family.valued(y))
        return (penalty - log_likelihood) / weights.sum()

    best = minimize(loss, start, method="BFGS").x
    forecast = law(best, regressors[:, -1, is_seen[-1]], log_exposures[-1, is_seen[-1]])
    if name != NO_CHANGE or family.exposure is not None:
        return forecast
    # An atom has the repeats that chance does not explain.
    last, repeats = outcomes[0, -1:, is_seen[-1]].T, (levels[starts] == levels[ends])[usable].mean()
    by_chance = forecast.mass(last[0]).mean()
    return with_atoms(
        forecast, last, np.clip(1 - (1 - repeats) / (1 - by_chance), 0, 0.999) + 0 * last
    )


def _regressors(family: Discrete, levels: np.ndarray, has_history: bool) -> np.ndarray:
    """The last outcome; and the first and the mean, which counts for less where it is of few."""
    dummies = family.dummies(levels)
    columns = [levels, *(dummies if len(dummies) <= MOST_DUMMIES else [])]
    if has_history:
        seen = np.maximum(np.cumsum(~np.isnan(levels), axis=0), 1)
        mean = family.mean_level(np.nancumsum(family.summand(levels), axis=0), seen) + 0 * levels
        columns += [first_values(levels[None]) + 0 * levels, mean, (mean - np.nanmean(mean)) / seen]
    return np.array(columns)
