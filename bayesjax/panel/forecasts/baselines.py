"""Student-t regressions that a forecaster might try instead, as yardsticks for a backtest.

Each is fitted by maximum likelihood to the changes over the horizon, in the data's units.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesjax.errors import DataError, counted
from bayesjax.panel.forecasts.laws.predictive import Predictive
from bayesjax.panel.prepare.choosing.regressions import StudentFit, student_regression

FEWEST_PAIRS = 10


class Summary(NamedTuple):
    """What is known of each unit in each period, up to and including it."""

    level: np.ndarray
    one_back: np.ndarray  # the level of the wave before, less today's
    two_back: np.ndarray
    mean: np.ndarray  # likewise
    movement: np.ndarray  # the sum of the absolute changes
    changes: np.ndarray  # their number


def examples(periods: np.ndarray, y: np.ndarray, horizon: int) -> tuple[np.ndarray, Summary]:
    """The observed changes over the horizon, and the summary at the start of each.

    `y` is (period, unit). The summary goes on with the units that are seen in the last period.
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
    starts = np.isin(periods + horizon, periods)
    changes = y[np.isin(periods - horizon, periods)] - y[starts]
    if (usable := ~np.isnan(changes)).sum() < FEWEST_PAIRS:
        raise DataError(
            f"A regression needs {FEWEST_PAIRS} pairs of outcomes that are "
            f"{counted(horizon, 'period')} apart, and there are {usable.sum()}."
        )
    rows = np.hstack([summaries[:, starts][:, usable], summaries[:, -1, is_seen[-1]]])
    return changes[usable], Summary(*rows)


def pooled_t(periods: np.ndarray, y: np.ndarray, horizon: int) -> Predictive:
    """One autoregression for all units."""
    changes, summary = examples(periods, y, horizon)
    terms = summary.level[None]
    return _around(y[-1], student_regression(changes, terms, terms[:0]))


def history_t(periods: np.ndarray, y: np.ndarray, horizon: int) -> Predictive:
    """The mean and the scale depend on the unit's history, around a common random walk."""
    medians = np.ma.median(np.ma.masked_invalid(np.diff(y, axis=0)), axis=1).filled(0)
    changes, summary = examples(periods, y - np.append(0, medians.cumsum())[:, None], horizon)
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


# Each gives the forecast of the units that are seen in the last period.
BASELINES: dict[str, Callable[[np.ndarray, np.ndarray, int], Predictive]] = {
    "pooled t": pooled_t,
    "history t": history_t,
}
