"""What a unit's observed past says of its next outcome and of that outcome's noise.

Every term is a function of outcomes that were observed in earlier periods, so the model stays a
regression. The fit and the forecasts build their terms with this same code.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesjax.panel.prepare.scaling import winsorised

# In units of the mean absolute change: where changes begin to count as large, and a floor that
# keeps the log of no change finite.
SOFT_LIMIT, SIZE_FLOOR = 2.0, 0.2
DISCOUNT = 0.6
# Levels count for the noise up to this many standard deviations, so that paths cannot explode.
LEVEL_LIMIT = 3.0
WIDE_SD, NARROW_SD = 0.3, 0.15
NOISE_TERMS = (
    "level",
    "level squared",
    "size of last change",
    "size of recent changes",
    "direction of last change",
    "no change yet",
)


def mean_priors(changes: int) -> dict[str, float]:
    """The names of the terms in the mean, with the prior sd of their coefficients."""
    if not changes:
        return {}
    own = {f"change.L{k + 1}": NARROW_SD if k else WIDE_SD for k in range(changes)}
    others = {"large part of change.L1": WIDE_SD, "change.L1 if the only one": NARROW_SD}
    return own | others | {"level if no change yet": WIDE_SD}


@dataclass(frozen=True)
class Yardsticks:
    """The constants of the terms, in standard units."""

    trend: np.ndarray  # (G,): the running sum of the median changes, or a constant
    change: float  # the mean absolute change around that trend
    level_sd: float

    @classmethod
    def of(cls, y: np.ndarray, levels: np.ndarray | None) -> "Yardsticks":
        """From (G, N) outcomes, and first estimates of the period effects if there are any."""
        y, trend = winsorised(y), np.zeros(len(y))
        if levels is not None:
            steps = np.ma.median(np.ma.masked_invalid(np.diff(y, axis=0)), axis=1)
            trend[1:] = np.where(np.ma.getmaskarray(steps), np.diff(levels), steps.data).cumsum()
        relative = y - trend[:, None]
        sizes = np.abs(np.diff(relative, axis=0))
        change = np.nansum(sizes) / max(np.sum(~np.isnan(sizes)), 1)
        change, level_sd = (float(s) if s > 1e-9 else 1.0 for s in (change, np.nanstd(relative)))
        return cls(trend + np.nanmean(relative), change, level_sd)

    def comparable(self) -> "Yardsticks":
        """In centred data the trend can be rounding error, so it is judged beside the scale."""
        return Yardsticks(self.trend + self.level_sd, self.change, self.level_sd)


class Past(NamedTuple):
    """Each unit's history as of its last observed outcome. Arrays broadcast, with units last."""

    period: np.ndarray  # of that outcome, or NaN
    level: np.ndarray  # relative to the trend
    changes: tuple[np.ndarray, ...]  # per period, newest first, over the mean absolute change
    seen: np.ndarray  # the number of changes
    size: np.ndarray  # of the last change
    recent_sizes: np.ndarray  # a discounted sum
    recent_count: np.ndarray

    @classmethod
    def empty(cls, units: int, changes: int) -> "Past":
        """Before any outcome."""
        zeros = np.zeros(units)
        return cls(zeros + np.nan, zeros, (zeros,) * max(changes, 1), zeros, zeros, zeros, zeros)

    def after(self, period: int, level: np.ndarray, yardsticks: Yardsticks) -> "Past":
        """With one more period's levels, NaN where not observed.

        A change across a gap is shared equally among the periods that it spans.
        """
        is_seen = ~np.isnan(level).any(axis=tuple(range(level.ndim - 1)))
        is_change = is_seen & ~np.isnan(self.period)
        span = np.where(is_change, period - self.period, 0)
        change = np.where(is_change, level - self.level, 0) / yardsticks.change
        average, size = change / np.maximum(span, 1), np.abs(change) / np.sqrt(np.maximum(span, 1))
        older = _delayed(self.changes, span)
        return Past(
            np.where(is_seen, period, self.period),
            np.where(is_seen, level, self.level),
            tuple(np.where(k < span, average, old) for k, old in enumerate(older)),
            self.seen + is_change,
            np.where(is_change, size, self.size),
            np.where(is_change, DISCOUNT * self.recent_sizes + size, self.recent_sizes),
            np.where(is_change, DISCOUNT * self.recent_count + 1, self.recent_count),
        )

    def mean_terms(self, period: int, yardsticks: Yardsticks) -> list[np.ndarray]:
        """For the equation of `period`, in the order of `mean_priors`. Unknown changes are zero."""
        changes = _delayed(self.changes, period - 1 - self.period)
        large = changes[0] - SOFT_LIMIT * np.tanh(changes[0] / SOFT_LIMIT)
        terms = [*changes, large, (self.seen == 1) * changes[0]]
        return [yardsticks.change * term for term in terms] + [(self.seen == 0) * self.level]

    def noise_terms(self, period: int, yardsticks: Yardsticks) -> list[np.ndarray]:
        """For the equation of `period`, in the order of `NOISE_TERMS`."""
        level = np.clip(self.level / yardsticks.level_sd, -LEVEL_LIMIT, LEVEL_LIMIT)
        has_change, recent = self.seen > 0, self.recent_sizes / np.maximum(self.recent_count, 1)
        return [
            level,
            level**2 / 2,
            has_change * np.log(SIZE_FLOOR + self.size),
            has_change * np.log(SIZE_FLOOR + recent),
            (self.period == period - 1) * np.tanh(self.changes[0]),
            1.0 - has_change,
        ]


TermBuilder = Callable[[Past, int, Yardsticks], list[np.ndarray]]


def _delayed(changes: tuple[np.ndarray, ...], periods: np.ndarray) -> list[np.ndarray]:
    """The changes as they stand some periods later, with zeros in the newer places."""
    if not periods.any():
        return list(changes)
    return [
        sum(((periods == k - old) * changes[old] for old in range(k + 1)), np.zeros(1))
        for k in range(len(changes))
    ]
