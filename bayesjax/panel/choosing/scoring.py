"""The one score that picks among kinds of outcome, and among scales.

Each candidate is a quick pooled regression on the lag, fitted to the earlier periods. Its score is
the log probability that it gives to the outcomes of the last periods. A continuous candidate gives
that of the interval that rounds to the outcome, so a mass is never set beside a density.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, gammaln, log_expit, logit

from bayesjax.panel.families.skewed import LARGEST_SKEW
from bayesjax.panel.laws.scale import Scale

MOST_ROWS, MOST_PERIODS, SCORED_SHARE, FEWEST_FITTED = 6000, 60, 1 / 3, 100
MOST_STEPS, MOST_HALVINGS, RIDGE, NUDGE = 30, 8, 0.05, 1e-5
MANY_REPEATS = 0.1
FINEST = 1e-9  # of the intervals, beside the outcome
WILD, FEWEST_UNITS = 0.005, 10
FAR, NARROW = 1e6, 0.02  # in scales of the shock
LOG_SCALES, LOG_SIZES, LOG_MEANS = (-7.0, 3.0), (-8.0, 12.0), (-20.0, 40.0)


@dataclass(frozen=True)
class Pairs:
    """Some units' outcomes, each with the last one that was observed before it."""

    panel: np.ndarray  # (period, unit)
    values: np.ndarray  # all the distinct ones, also of the other units
    widest: float  # what an interval may reach on either side
    holds_out: bool = True  # the last periods, for the score

    @classmethod
    def of(cls, y: np.ndarray, are_counts: bool = False) -> "Pairs":
        """From (period, unit) values. The units' order and labels have no effect."""
        values = np.unique(y[~np.isnan(y)])
        y = y[~np.isnan(y).all(axis=1)][-MOST_PERIODS:]
        chosen = np.lexsort(y)[:: 1 + np.sum(~np.isnan(y)) // MOST_ROWS]
        return cls(y[:, chosen], values, 0.5 if are_counts else np.inf)

    @cached_property
    def intervals(self) -> np.ndarray:
        """(2, row): what would be rounded to each outcome, halfway to the values next to it."""
        halves = np.pad(np.diff(self.values) / 2, 1, "edge")
        places = np.searchsorted(self.values, self.y)
        sides = np.clip(halves[[places, places + 1]], FINEST * abs(self.y), self.widest)
        return self.y + np.array([[-1], [1]]) * sides

    @cached_property
    def is_row(self) -> np.ndarray:
        """(period, unit): the outcomes that have one before them."""
        return ~np.isnan(self.panel + _before(self.panel))

    @cached_property
    def y(self) -> np.ndarray:
        """By row."""
        return self.panel[self.is_row]

    @cached_property
    def lag(self) -> np.ndarray:
        """By row."""
        return _before(self.panel)[self.is_row]

    @cached_property
    def split(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows to fit, and those to score. Where there are few, both are all."""
        periods = np.nonzero(self.is_row)[0]
        later, starts = np.unique(periods, return_index=True)
        is_late = periods >= later[np.argmin(abs(starts / len(periods) - (1 - SCORED_SHARE)))]
        is_split = self.holds_out and np.sum(~is_late) >= FEWEST_FITTED
        return (~is_late, is_late) if is_split else (is_late | True,) * 2

    def is_inside(self, scale: Scale) -> np.ndarray:
        """The rows whose lag is at no bound."""
        return (scale.bounds[0] < scale.forward(self.lag)) & (
            scale.forward(self.lag) < scale.bounds[1]
        )

    def repeats_often(self, scale: Scale | None = None) -> bool:
        """Whether the outcomes do, away from any bounds."""
        is_inside = True if scale is None else self.is_inside(scale)
        return bool(np.mean((self.y == self.lag) & is_inside) >= MANY_REPEATS)

    def period_means(self, values: np.ndarray) -> np.ndarray:
        """By row, with wild values pulled in. A period with few units takes the overall mean."""
        values = np.clip(values, *np.quantile(values, [WILD, 1 - WILD]))
        periods = np.nonzero(self.is_row)[0]
        sizes = np.bincount(periods)[periods]
        means = np.bincount(periods, values)[periods] / sizes
        return np.where(sizes >= FEWEST_UNITS, means, values.mean())

    def around(self, guess: np.ndarray, now: np.ndarray) -> np.ndarray:
        """A guess at each row's level, with its period's mean error added."""
        return guess + self.period_means(now - guess)

    def centred(self, *columns: np.ndarray) -> list[np.ndarray]:
        """Regressors, net of their periods' means."""
        return [column - self.period_means(1.0 * column) for column in columns]

    def means(self, values: np.ndarray) -> np.ndarray:
        """By row, the mean of the unit's earlier (period, unit) values."""
        return pd.DataFrame(values).expanding().mean().shift().to_numpy()[self.is_row]


class Candidate(NamedTuple):
    """A law whose few parameters are each linear in some regressors."""

    log_probability: Callable[..., np.ndarray]  # by row, of each parameter by row
    regressors: list[list[np.ndarray]]  # each parameter's, besides an intercept


def continuous(pairs: Pairs, scale: Scale) -> Candidate:
    """Student-t shocks with four degrees of freedom, on a scale and within its bounds.

    Its law also takes a third parameter, which skews it as in `families/skewed.py`.
    """
    levels, (least, most) = scale.forward(pairs.panel), scale.bounds
    now, lag = levels[pairs.is_row], _before(levels)[pairs.is_row]
    low, high = scale.forward(pairs.intervals)
    low, high = np.where(now <= least, -np.inf, low), np.where(now >= most, np.inf, high)
    centre = pairs.around(lag, now)
    unit = np.mean(abs(now - centre)) or 1.0

    def log_probability(shift: np.ndarray, log_scale: np.ndarray, skew: Any = None) -> np.ndarray:
        sd = np.exp(np.clip(log_scale, *LOG_SCALES))
        a, b = (np.clip(((end - centre) / unit - shift) / sd, -FAR, FAR) for end in (low, high))
        # The interval is mirrored into the lower tail, where the difference keeps its digits.
        ends = np.minimum(a, -b), np.minimum(b, -a)
        if skew is None:
            wide, middle = _t4_cdf(ends[1]) - _t4_cdf(ends[0]), (a + b) / 2
        else:
            skew = np.sign(a + b + 1e-300) * LARGEST_SKEW * np.tanh(skew)
            wide = _two_piece_cdf(ends[1], -skew) - _two_piece_cdf(ends[0], -skew)
            middle = (a + b) / 2 / (1 + skew)
        width = np.minimum((high - low) / unit / sd, FAR)
        narrow = width * 0.375 * (1 + middle**2 / 4) ** -2.5
        return np.log(np.maximum(np.where(width < NARROW, narrow, wide), 1e-300))

    return Candidate(log_probability, [pairs.centred(lag, lag <= least, lag >= most), []])


def shapes(pairs: Pairs, scale: Scale) -> tuple[Candidate, Candidate]:
    """Symmetric shocks, and skewed ones.

    Both know a unit's level and spread, or differences in those would pass for skewness.
    """
    symmetric, levels = continuous(pairs, scale), scale.forward(pairs.panel)
    lag, usual = _before(levels)[pairs.is_row], pairs.means(levels)
    sizes = pairs.means(abs(levels - _before(levels)))
    typical = np.nanmean(sizes) if np.nansum(sizes) > 0 else 1.0
    spread = np.log(np.nan_to_num(sizes / typical, nan=1.0) + 0.2)
    regressors = [[*symmetric.regressors[0], *pairs.centred(usual)], [spread, *pairs.centred(lag)]]
    law = symmetric.log_probability
    return Candidate(law, regressors), Candidate(law, [*regressors, []])


def counts(pairs: Pairs) -> Candidate:
    """Negative binomial, with a size that depends on the unit's mean."""
    y, lag, usual = pairs.y, np.log1p(pairs.lag), np.log1p(pairs.means(pairs.panel))
    offset, log_factorial = pairs.around(usual, np.log(y + 0.5)), gammaln(y + 1)

    def log_probability(index: np.ndarray, log_size: np.ndarray) -> np.ndarray:
        log_mean, log_size = np.clip(index + offset, *LOG_MEANS), np.clip(log_size + 2, *LOG_SIZES)
        size, log_odds = np.exp(log_size), log_mean - log_size
        ways = gammaln(y + size) - gammaln(size) - log_factorial
        return ways + size * log_expit(-log_odds) + y * log_expit(log_odds)

    return Candidate(log_probability, [pairs.centred(lag, usual, pairs.lag == 0), [usual]])


def categories(pairs: Pairs) -> Candidate:
    """An ordered logit, whose cut points are a multiple of those of the values' frequencies."""
    values, frequencies = np.unique(pairs.panel[~np.isnan(pairs.panel)], return_counts=True)
    edges = np.append(0, frequencies.cumsum()) / frequencies.sum()
    places = np.searchsorted(values, pairs.y)
    low, high = (np.clip(logit(edges[end]), -FAR, FAR) for end in (places, places + 1))
    levels = np.interp(pairs.panel, values, logit((edges[1:] + edges[:-1]) / 2))
    lag = _before(levels)[pairs.is_row]
    centre = pairs.around(lag, levels[pairs.is_row])

    def log_probability(index: np.ndarray, log_scale: np.ndarray) -> np.ndarray:
        a, b = (
            (end - centre - index) / np.exp(np.clip(log_scale, *LOG_SCALES)) for end in (low, high)
        )
        return log_expit(b) + log_expit(-a) + np.log(-np.expm1(a - b))

    return Candidate(log_probability, [pairs.centred(lag, pairs.means(levels), pairs.lag), []])


def sticky(pairs: Pairs, change: Candidate, can_repeat: np.ndarray | bool = True) -> Candidate:
    """The same with a probability of no change."""
    is_repeat = pairs.y == pairs.lag

    def log_probability(*parameters: np.ndarray) -> np.ndarray:
        stays = can_repeat * expit(np.clip(parameters[-1], -15, 15))
        changed = np.log1p(-stays) + change.log_probability(*parameters[:-1])
        return np.logaddexp(changed, np.log(np.maximum(stays * is_repeat, 1e-300)))

    return Candidate(log_probability, [*change.regressors, []])


def score(pairs: Pairs, candidate: Candidate) -> np.ndarray:
    """The log probabilities of the rows that are scored.

    The fit is by Berndt, Hall, Hall and Hausman's (1974) method, with a light ridge.
    """
    is_fitted, is_scored = pairs.split
    designs = [_standardised(columns, len(pairs.y)) for columns in candidate.regressors]
    cuts = np.cumsum([len(design) for design in designs])

    def by_row(coefficients: np.ndarray) -> list[np.ndarray]:
        parts = zip(np.split(coefficients, cuts[:-1]), designs, strict=True)
        return [slopes @ design for slopes, design in parts]

    def evaluated(coefficients: np.ndarray) -> tuple[np.ndarray, float]:
        logs = candidate.log_probability(*by_row(coefficients))
        return logs, logs[is_fitted].sum() - RIDGE * coefficients @ coefficients

    coefficients = np.zeros(cuts[-1])
    logs, objective = evaluated(coefficients)
    for _ in range(MOST_STEPS):
        parameters, parts = by_row(coefficients), []
        for place, design in enumerate(designs):
            nudged = [value + NUDGE * (k == place) for k, value in enumerate(parameters)]
            parts.append(design * (candidate.log_probability(*nudged) - logs) / NUDGE)
        scores = np.vstack(parts)[:, is_fitted]
        information = scores @ scores.T + 2 * RIDGE * np.eye(len(scores))
        step = np.linalg.solve(information, scores.sum(axis=1) - 2 * RIDGE * coefficients)
        for length in 0.5 ** np.arange(MOST_HALVINGS):
            if (reached := evaluated(coefficients + length * step))[1] > objective:
                break
        if not (gain := reached[1] - objective) > 0:
            break
        coefficients = coefficients + length * step
        logs, objective = reached
        if gain < 1e-5 * len(logs):
            break
    return logs[is_scored]


def _standardised(columns: list[np.ndarray], rows: int) -> np.ndarray:
    varying = [column for column in columns if np.std(column) > 1e-12 * np.mean(abs(column))]
    return np.array([np.ones(rows), *((x - np.mean(x)) / np.std(x) for x in varying)])


def _before(values: np.ndarray) -> np.ndarray:
    return pd.DataFrame(values).ffill().shift().to_numpy()


def _t4_cdf(z: np.ndarray) -> np.ndarray:
    """(1 + s)^2 (2 - s) / 4, with s = z / sqrt(z^2 + 4)."""
    root = np.sqrt(z**2 + 4)
    above = np.where(z < 0, 4 / (root * (root + abs(z))), 1 + z / root)
    return above**2 * (3 - above) / 4


def _two_piece_cdf(z: np.ndarray, skew: np.ndarray) -> np.ndarray:
    scale = 1 + np.sign(z) * skew
    tail = scale * _t4_cdf(-abs(z) / scale)
    return np.where(z < 0, tail, np.where(z > 0, 1 - tail, (1 - skew) / 2))
