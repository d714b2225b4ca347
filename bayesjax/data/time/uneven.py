"""Finds the periods that uneven dates stand for: fiscal years, weeks, trading days, hours.

The usual distance between a unit's dates gives a period's length, and the boundaries are placed so
that no unit has two dates in one. Every working day after the data counts as a period. Without a
zone, the hour that is skipped in spring is no gap.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesjax.data.labels import short
from bayesjax.data.time import ticks
from bayesjax.errors import DataError, listing

_DAY, _HOUR = ticks.SECONDS_PER_DAY, 3600
# Each frequency's name, its length in days, and the seconds by which its start may be moved.
BINS = {
    "Y": ("year", 365.25, _DAY),
    "2Q": ("half-year", 182.6, _DAY),
    "4M": ("third of a year", 121.75, _DAY),
    "Q": ("quarter", 91.3, _DAY),
    "2M": ("pair of months", 60.9, _DAY),
    "M": ("month", 30.44, _DAY),
    "4W": ("span of four weeks", 28, _DAY),
    "2W": ("fortnight", 14, _DAY),
    "W": ("week", 7, _DAY),
    "D": ("day", 1, _HOUR),
    "h": ("hour", 1 / 24, 60),
}
# The usual gap between a unit's dates must be within this factor of a frequency's length.
NEAR = 1.2
# A pair of dates is stretched if its distance in periods is off by more than this.
STRETCHED = 0.75
# Markets close for at most this many working days in a row, and this share of all.
LONGEST_HOLIDAY, MOST_HOLIDAYS = 7, 0.15


class Pairs(NamedTuple):
    """Times that follow one another within a unit, as positions among the distinct times."""

    earlier: np.ndarray
    later: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, places: np.ndarray, units: pd.Series | None) -> "Pairs":
        """From each row's position among the sorted times."""
        size = int(places.max()) + 1
        owners = 0 if units is None else pd.factorize(units)[0].astype(np.int64)
        owner, place = np.divmod(np.unique(owners * size + places), size)
        follows = np.diff(owner) == 0
        pairs, counts = np.unique((place[:-1] * size + place[1:])[follows], return_counts=True)
        return cls(pairs // size, pairs % size, counts)

    def gaps(self, values: np.ndarray) -> np.ndarray:
        """The later value less the earlier."""
        return values[self.later] - values[self.earlier]

    def are_few(self, marked: np.ndarray) -> bool:
        """Whether the marked pairs are exceptions."""
        number, total = self.counts[marked].sum(), self.counts.sum()
        return bool(number <= max(2, total / 10) and 2 * number < total)

    def named(self, times: pd.Index, marked: np.ndarray) -> str:
        """The marked pairs, for a message."""
        ends = zip(times[self.earlier[marked]], times[self.later[marked]], strict=True)
        return listing((f"{short(a)} and {short(b)}" for a, b in ends), 3)


class Binning(NamedTuple):
    """A date belongs to the period of `frequency` in which it lay `shift` seconds earlier."""

    frequency: str
    shift: int

    def place(self, times: pd.Index) -> pd.Index:
        """Periods; or dates at midnight for days, which may yet skip weekends."""
        moved = _moments(times) - pd.Timedelta(seconds=self.shift)
        if self.frequency == "D":
            return moved.normalize()
        ordinals = self._numbers(times) * self._width
        return pd.PeriodIndex.from_ordinals(ordinals, freq=self.frequency)

    @property
    def _width(self) -> int:
        return int(self.frequency[:-1] or 1)

    def _numbers(self, times: pd.Index) -> np.ndarray:
        moved = _moments(times) - pd.Timedelta(seconds=self.shift)
        return moved.to_period(self.frequency[-1]).asi8 // self._width


def find_binning(name: Any, times: pd.Index, pairs: Pairs) -> Binning | None:
    """The periods of which each unit has one date, if there are such.

    Raises:
        DataError: If there would be, but for a few odd dates.
    """
    days = pairs.gaps(ticks.count(_moments(times), "second")) / _DAY
    usual = min(np.median(np.repeat(days, pairs.counts)), BINS["Y"][1])
    distances = {own: abs(np.log(usual / length)) for own, (_, length, _) in BINS.items()}
    near = sorted((own for own in BINS if distances[own] < np.log(NEAR)), key=distances.__getitem__)
    if not near:
        return None
    best = min((_best_shift(own, times, pairs) for own in near), key=lambda found: found[0])[1]
    is_shared = pairs.gaps(best._numbers(times)) == 0
    if is_shared.any() and pairs.are_few(is_shared):
        period = BINS[best.frequency][0]
        raise DataError(
            f"Column {name!r} has about one date per {period}, but these fall in the same "
            f"{period} of one unit or series: {pairs.named(times, is_shared)}. Drop or combine "
            "those rows, or give the periods in a column of their own."
        )
    return None if is_shared.any() else best


def _best_shift(frequency: str, times: pd.Index, pairs: Pairs) -> tuple[Any, Binning]:
    """It parts the most dates, then stretches the fewest pairs, then moves the fewest dates."""
    _, length, stride = BINS[frequency]
    reach, plain = int(length * _DAY / stride / 2), Binning(frequency, 0)._numbers(times)
    options = [Binning(frequency, turn * stride) for turn in range(reach, -reach - 1, -1)]
    if frequency == "D" and (_moments(times) == _moments(times).normalize()).any():
        options = [own for own in options if own.shift <= 0]  # A midnight is its own day's label.
    faults, distances = [], _distances(frequency, times, pairs)
    for option in options:
        gaps = pairs.gaps(numbers := option._numbers(times))
        shared, stretched = gaps == 0, np.abs(gaps - distances) > STRETCHED
        moved = np.abs(numbers - plain).sum(), (numbers > plain).any()
        faults.append((pairs.counts @ shared, pairs.counts @ stretched, *moved))
    # These all place the data alike. The middle one leaves later dates the most room to drift.
    alike = [option for option, own in zip(options, faults, strict=True) if own == min(faults)]
    return min(faults)[:2], alike[len(alike) // 2]


def _distances(frequency: str, times: pd.Index, pairs: Pairs) -> np.ndarray:
    return pairs.gaps(ticks.count(_moments(times), "second")) / (BINS[frequency][1] * _DAY)


def describe(binning: Binning, times: pd.Index, pairs: Pairs) -> str:
    """How the dates were placed, with the least obvious case."""
    numbers, seconds = binning._numbers(times), pd.Series(ticks.count(_moments(times), "second"))
    spans = seconds.groupby(numbers).transform(np.ptp)
    is_moved = numbers != binning._replace(shift=0)._numbers(times)
    own = times[numbers == numbers[np.argmax(is_moved if is_moved.any() else spans)]]
    example = " to ".join(dict.fromkeys(map(short, own[[0, -1]])))
    text = (
        f"each was placed in its {BINS[binning.frequency][0]}, so that {example} "
        f"{'counts' if len(own) == 1 else 'count'} as {short(binning.place(own)[0])}."
    )
    stretched = np.abs(pairs.gaps(numbers) - _distances(binning.frequency, times, pairs))
    if (is_odd := stretched > STRETCHED).any():
        text += f" That changes the spacing most for {pairs.named(times, is_odd)}."
    return text


def holidays(periods: np.ndarray) -> np.ndarray:
    """The working days that sorted daily data skip, if they are few enough to be holidays."""
    skipped = np.diff(periods) - 1
    closed = _after(periods[:-1], np.where(skipped <= LONGEST_HOLIDAY, skipped, 0))
    return closed if len(closed) <= max(1, MOST_HOLIDAYS * len(periods)) else closed[:0]


def lost_hours(times: pd.Index, periods: np.ndarray, step: int) -> np.ndarray:
    """The periods in an hour that clocks skip: early on a Sunday, in spring of either half."""
    skipped, start = np.diff(periods) - 1, times[:-1] + pd.Timedelta(seconds=step)
    is_spring = np.isin(start.month, (3, 4, 9, 10)) & (start.day_of_week == 6)
    is_change = is_spring & (start.hour <= 3) & (start.minute == 0) & (skipped * step == _HOUR)
    return _after(periods[:-1], np.where(is_change, skipped, 0))


def _after(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    runs = zip(starts[lengths > 0], lengths[lengths > 0], strict=True)
    return np.array([start + 1 + offset for start, length in runs for offset in range(length)], int)


def _moments(times: pd.Index) -> pd.DatetimeIndex:
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
