"""Regressions of a discrete outcome's own family, as yardsticks for a backtest.

Each is a logit, an ordered logit or a negative binomial regression of the outcome that is `horizon`
periods later, by maximum likelihood with a light ridge.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from bayesjax.errors import DataError, counted
from bayesjax.panel.blocks.likelihoods.discrete import Recent
from bayesjax.panel.families.categories import Categories
from bayesjax.panel.families.counts import Counts
from bayesjax.panel.forecasts.baselines import FEWEST_PAIRS
from bayesjax.panel.forecasts.laws.categories import CategoryLaw
from bayesjax.panel.forecasts.laws.counts import CountLaw
from bayesjax.panel.forecasts.laws.law import Law
from bayesjax.panel.prepare.discrete.outcome import DiscreteOutcome

MOST_PAIRS, MOST_DUMMIES = 20_000, 10
SLOPE_SD, OTHER_SD = 1.0, 10.0


class Past(NamedTuple):
    """Of each unit up to and including each period, on the model's scale."""

    last: np.ndarray
    first: np.ndarray
    mean: np.ndarray
    seen: np.ndarray


def pooled_terms(past: Past, count: int) -> list[np.ndarray]:
    """The last outcome. `count` is the number of categories, or zero."""
    singled_out = range(1, count - 1 if count <= MOST_DUMMIES else 0) if count else [0]
    return [past.last, *(abs(past.last - value) < 1e-9 for value in singled_out)]


def history_terms(past: Past, count: int) -> list[np.ndarray]:
    """Also the first outcome, and the mean, which counts for less where it is of few."""
    mean = past.mean if count else np.log(past.mean + 0.5 / past.seen)
    return [*pooled_terms(past, count), past.first, mean, (mean - np.nanmean(mean)) / past.seen]


DISCRETE_BASELINES: dict[str, Callable[[Past, int], list[np.ndarray]]] = {
    "pooled glm": pooled_terms,
    "history glm": history_terms,
}


def regression(
    name: str,
    outcome: DiscreteOutcome,
    periods: np.ndarray,
    levels: np.ndarray,
    offsets: np.ndarray,
    horizon: int,
) -> Law:
    """The forecast of the units that are seen in the last period.

    `levels` are (period, unit), and `offsets` have one more row, for the period that is forecast.
    """
    count, is_seen = len(outcome.labels), ~np.isnan(levels)
    seen = np.maximum(is_seen.cumsum(axis=0), 1)
    first = np.take_along_axis(levels, is_seen.argmax(axis=0)[None], axis=0) + 0 * levels
    mean = np.nancumsum(levels if count else np.expm1(levels), axis=0) / seen + 0 * levels
    terms = np.array(DISCRETE_BASELINES[name](Past(levels, first, mean, seen), count), float)
    starts, ends = np.isin(periods + horizon, periods), np.isin(periods - horizon, periods)
    if (usable := is_seen[starts] & is_seen[ends]).sum() < FEWEST_PAIRS:
        raise DataError(
            f"A regression needs {FEWEST_PAIRS} pairs of outcomes that are "
            f"{counted(horizon, 'period')} apart, and there are {usable.sum()}."
        )
    y, own = outcome.whole(levels, offsets[:-1])[ends][usable], offsets[:-1][ends][usable]
    rows = np.vstack([y, own, terms[:, starts][:, usable]])
    rows, weights = np.unique(rows, axis=1, return_counts=True)
    kept = slice(None, None, 1 + len(weights) // MOST_PAIRS)
    (y, own), x, weights = rows[:2, kept], rows[2:, kept], weights[kept]
    centres = np.average(x, 1, weights)[:, None]
    scales = np.sqrt(np.average((x - centres) ** 2, 1, weights))[:, None]
    family = Categories(False, "logit", count) if count else Counts(False, True, False)

    def law(parameters: np.ndarray, x: np.ndarray, offsets: np.ndarray) -> Law:
        slopes, (intercept, *others) = np.split(parameters, [len(x)])
        index = (
            intercept + slopes @ ((x - centres) / np.where(scales > 1e-9, scales, np.inf)) + offsets
        )
        ahead = family.ahead(np.array([others]), index[None], Recent(np.zeros(1), np.zeros(1)))
        return CategoryLaw(ahead[:, 0], outcome) if count else CountLaw(ahead)

    start = np.zeros(len(x) + (count - 1 if count else 2))
    start[len(x)] = 0 if count else np.log(np.average(y / np.exp(own), weights=weights) + 0.01)
    sds, values = np.where(np.arange(len(start)) < len(x), SLOPE_SD, OTHER_SD), outcome.valued(y)

    def loss(parameters: np.ndarray) -> float:
        penalty = np.sum(((parameters - start) / sds) ** 2) / 2
        return (penalty - weights @ law(parameters, x, own).logpdf(values)) / weights.sum()

    best = minimize(loss, start, method="BFGS").x
    return law(best, terms[:, -1, is_seen[-1]], offsets[-1, is_seen[-1]])
