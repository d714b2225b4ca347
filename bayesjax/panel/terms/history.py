"""What a unit's past changes say of its next continuous outcome.

Every regressor is a function of outcomes that were observed earlier, so the model stays a
regression.

A unit's level is its outcome less the common trend, and a change is a step in that level. The large
part of the last change d is d - 2 tanh(d / 2), with d in units of the mean absolute change. Two
more terms give a unit's first equations their own slopes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from bayesjax.errors import counted
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.prepare.scaling import large_change_and_span, winsorised
from bayesjax.panel.terms.periods import PeriodEffects, Yardsticks
from bayesjax.panel.terms.seasons import Seasons
from bayesjax.panel.terms.term import Columns, Known, Moment, Term, Terms, is_observed, replayed

SOFT_LIMIT = 2.0  # in mean absolute changes: where a change begins to count as large
DISCOUNT = 0.6
WIDE_SD, NARROW_SD = 0.3, 0.15
FEWEST_RUNS = 30


class Past(NamedTuple):
    """Each unit's history as of its last observed outcome. Arrays broadcast, with units last."""

    period: np.ndarray  # of that outcome, or NaN
    level_score: np.ndarray  # its distance from the common trend, in sds
    changes: tuple[np.ndarray, ...]  # per period, newest first, over the mean absolute change
    seen: np.ndarray  # the number of changes
    size: np.ndarray  # of the last change
    recent_sizes: np.ndarray  # a discounted sum
    recent_count: np.ndarray

    @property
    def usual_size(self) -> np.ndarray:
        """The discounted mean size of the changes."""
        return self.recent_sizes / np.maximum(self.recent_count, 1)


@dataclass(frozen=True)
class History(Term):
    """The last `changes`, around the common trend. With none, it remembers for the volatility."""

    changes: int
    yardsticks: Yardsticks
    # In a forecast a change counts as at most this many mean absolute ones, as the data's largest
    # are. Otherwise a large shock would raise the next one's variance, and so on.
    size_limit: float

    name: ClassVar[str] = "history"
    _stored_as: ClassVar[str] = "panel.history"
    nuisance: ClassVar[tuple[str, ...]] = ("history",)

    @classmethod
    def of(cls, design: Design, earlier: Terms) -> Self | None:
        given = design.specification
        changes = 0 if earlier.find(Seasons) else given.history
        if not (changes or given.volatility):
            return None
        yardsticks = Yardsticks.of(design)
        large = large_change_and_span(design.outcomes - yardsticks.trend[:, None])[0]
        return cls(changes, yardsticks, large / yardsticks.change)

    def comparable(self) -> "History":
        """The limit leaves the posterior alone."""
        return replace(self, size_limit=0.0)

    def priors(self, design: Design) -> dict[str, float]:
        if not self.changes:
            return {}
        each = {f"change.L{k + 1}": NARROW_SD if k else WIDE_SD for k in range(self.changes)}
        return each | {
            "large part of change.L1": WIDE_SD,
            "change.L1 if the only one": NARROW_SD,
            "level if no change yet": WIDE_SD,
        }

    def columns(self, known: Known) -> Columns:
        """A change that is not known counts as zero."""
        if not self.changes:
            return []
        past: Past = known.past[self.name]
        changes = _delayed(past.changes, known.period - 1 - past.period)
        large = changes[0] - SOFT_LIMIT * np.tanh(changes[0] / SOFT_LIMIT)
        columns = [*changes, large, (past.seen == 1) * changes[0]]
        level = self.yardsticks.level_sd * past.level_score
        return [self.yardsticks.change * column for column in columns] + [(past.seen == 0) * level]

    def pasts(self, design: Design, periods: np.ndarray) -> Iterator[Past]:
        zeros = np.zeros(len(design.sample.grid.units))
        empty = Past(zeros + np.nan, zeros, (zeros,) * max(self.changes, 1), *[zeros] * 4)
        return replayed(design, periods, empty, self._after)

    def after(self, now: Moment, observed: np.ndarray, filled: np.ndarray) -> Past:
        effects = now.common.get(PeriodEffects.name)
        if effects and (rise := effects(now.known.period).rise) is not None:
            observed = observed - rise[now.rows]
        return self._after(now.known.past[self.name], now.known.period, observed)

    def autoregression(self, coefficients: np.ndarray) -> np.ndarray:
        """A large change has its own coefficient on top of the first."""
        if not self.changes:
            return coefficients
        of_changes = coefficients[:, : self.changes].copy()
        of_changes[:, 0] += coefficients[:, self.changes]
        return np.diff(np.pad(of_changes, ((0, 0), (1, 1))))

    def unexplained_variance(self, design: Design) -> float:
        """That of a change given the last ones, by least squares; infinite if few rows tell it."""
        changes = np.diff(design.outcomes - self.yardsticks.trend[:, None], axis=0)
        if not 0 < self.changes < len(changes):
            return np.inf
        runs = np.lib.stride_tricks.sliding_window_view(changes, self.changes + 1, axis=0)
        runs = runs[~np.isnan(runs).any(axis=-1)]
        if len(runs) < FEWEST_RUNS:
            return np.inf
        earlier, last = runs[:, :-1], runs[:, -1]
        residuals = last - earlier @ np.linalg.lstsq(earlier, last)[0]
        variance = float(np.mean(winsorised(residuals) ** 2))
        return variance if variance > 1e-16 else np.inf

    def phrase(self, design: Design) -> str:
        return f"a history of {counted(self.changes, 'change')}" if self.changes else ""

    def notes(self, design: Design, terms: Terms) -> list[str]:
        note = (
            f"The last change includes the lag, so {design.layout.y}.L1 is not the whole "
            "persistence. For that, use history=0."
        )
        return [note] if self.changes and design.layout.lags else []

    def _after(self, past: Past, period: int, outcomes: np.ndarray) -> Past:
        """A change across a gap is shared equally among the periods that it spans."""
        yardsticks = self.yardsticks
        score = (outcomes - yardsticks.trend_in(period)) / yardsticks.level_sd
        is_seen = is_observed(score)
        is_change = is_seen & ~np.isnan(past.period)
        span = np.where(is_change, period - past.period, 0)
        change = np.where(is_change, score - past.level_score, 0)
        change *= yardsticks.level_sd / yardsticks.change
        average = change / np.maximum(span, 1)
        size = np.abs(change) / np.sqrt(np.maximum(span, 1))
        if period > yardsticks.periods[-1]:
            limit = self.size_limit
            size, average = np.minimum(size, limit), np.clip(average, -limit, limit)
        older = _delayed(past.changes, span)
        return Past(
            np.where(is_seen, period, past.period),
            np.where(is_seen, score, past.level_score),
            tuple(np.where(k < span, average, old) for k, old in enumerate(older)),
            past.seen + is_change,
            np.where(is_change, size, past.size),
            np.where(is_change, DISCOUNT * past.recent_sizes + size, past.recent_sizes),
            np.where(is_change, DISCOUNT * past.recent_count + 1, past.recent_count),
        )


def _delayed(changes: tuple[np.ndarray, ...], periods: np.ndarray) -> list[np.ndarray]:
    """The changes as they stand some periods later, with zeros in the newer places."""
    if not periods.any():
        return list(changes)
    return [
        sum(((periods == k - old) * changes[old] for old in range(k + 1)), np.zeros(1))
        for k in range(len(changes))
    ]
