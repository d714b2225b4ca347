"""Time labels as whole numbers of steps."""

import contextlib
from collections.abc import Hashable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.frames import factorize_labels
from bayesjax.data.labels import short
from bayesjax.data.stored import DERIVED
from bayesjax.data.time import ambiguities, dates, spans, strays, ticks, uneven, zones
from bayesjax.data.value_labels import stored_numbers
from bayesjax.errors import DataError, DataWarning, counted, listing, silenced, warn

# Of two ways to read dates, one is taken if it needs this many times fewer periods, and either is
# by the month or has dates in this share of its periods.
_MUCH_DENSER, _NEARLY_FULL = 3, 0.8
_SECONDS = {"day": ticks.SECONDS_PER_DAY, "hour": 3600, "minute": 60, "second": 1}
_IMPOSED: ContextVar[tuple[Hashable, "Calendar"] | None] = ContextVar("imposed", default=None)


@dataclass(frozen=True)
class Calendar:
    """An evenly spaced grid of periods. Period 0 is the first in the data.

    The step is the largest that fits every label, so a wave that no unit has is still a gap.
    """

    kind: str  # as `ticks.kind_of` gives it
    origin: int
    step: int
    first: Any
    month_ends: bool
    spelling: str
    binning: tuple[str, int] | None = None  # an `uneven.Binning`
    closed: tuple[int, ...] = ()  # steps from the origin that are no periods, such as holidays
    code: str | None = field(default=None, metadata=DERIVED)  # what numbers like 201912 stand for
    zone: str | None = field(default=None, metadata=DERIVED)  # as `zones.zone_of` gives it

    @classmethod
    def of(cls, column: pd.Series, units: pd.Series | None = None) -> "Calendar":
        """The periods that a time column stands for, with a warning if its dates are uneven.

        `units` has each row's unit. Without it the rows are one series.
        """
        if (imposed := _IMPOSED.get()) is not None and imposed[0] == column.name:
            return imposed[1]
        exact = cls.exact(column)
        codes, labels = factorize_labels(stored_numbers(column))
        places, times = pd.factorize(exact._read(column.name, labels), sort=True)
        if exact.kind == "number":
            strays.check_stray_times(column, np.asarray(times)[places[codes]], units)
            return replace(exact, code=dates.code_of(list(times)))
        strays.check_stray_times(column, exact.locate(column), units)
        calendar, remarks = exact._binned(column.name, times, uneven.Pairs.of(places[codes], units))
        calendar, skipped = calendar._closed_up(calendar._placed(times).unique())
        if exact.spelling == dates.UNIVERSAL:
            remarks.append("the clocks change, so times are counted and shown in UTC.")
        if remarks := remarks + skipped:
            warn(f"Column {column.name!r} has uneven dates: {' Also, '.join(remarks)}", DataWarning)
        if exact.spelling == dates.PLAIN:
            return replace(calendar, zone=zones.zone_of(list(labels)))
        return calendar

    @classmethod
    def exact(cls, column: pd.Series) -> "Calendar":
        """The coarsest grid on which every time lies as it is."""
        labels = factorize_labels(stored_numbers(column))[1]
        found = dates.readings(list(labels)) or dates.fitting(list(labels), dates.NUMBERED)
        readings = {
            spelling: times
            for spelling, parsed in found.items()
            if (times := pd.Index(parsed)).dtype != object
        }
        if not readings:
            raise ambiguities.unreadable(column.name, labels, dates.read(list(labels), dates.PLAIN))
        options = [cls._through(times, spelling) for spelling, times in readings.items()]
        column = pd.Series(labels, name=column.name)
        lengths = [option.locate(column).max() for option in options]
        chosen = options[int(np.argmin(lengths))]
        times = readings[chosen.spelling]
        is_regular = chosen.kind == "month" or times.nunique() > _NEARLY_FULL * min(lengths)
        for option, length in zip(options, lengths, strict=True):
            is_ruled_out = is_regular and length >= _MUCH_DENSER * max(min(lengths), 1)
            if not (is_ruled_out or times.equals(readings[option.spelling])):
                both = {
                    spelling: readings[spelling] for spelling in (chosen.spelling, option.spelling)
                }
                raise ambiguities.ambiguous(column.name, labels, both)
        ambiguities.check_spelling(column.name, labels, chosen.spelling, times)
        return chosen

    @classmethod
    def _through(cls, times: pd.Index, spelling: str) -> "Calendar":
        times = times.unique().sort_values()
        kind = ticks.STATA_WEEK if spelling in dates.WEEKS_OF_52 else ticks.kind_of(times)
        counts = ticks.count(times, kind)
        step = int(np.gcd.reduce(np.diff(counts))) or 1
        month_ends = kind == "month" and bool(times.is_month_end.all())
        return cls(kind, int(counts[0]), step, times[0], month_ends, spelling)

    def _binned(
        self, name: Hashable, times: pd.Index, pairs: uneven.Pairs
    ) -> tuple["Calendar", list[str]]:
        """A coarser calendar, if hardly any unit has neighbouring periods on this one."""
        periods, binning = self._steps(name, times), None
        if pairs.counts.sum() > 1 and pairs.are_few(pairs.gaps(periods) == 1):
            binning = uneven.find_binning(name, times, pairs)
        elif self.kind == "D" and ticks.kind_of(times.to_timestamp()).startswith(ticks.WEEKDAY):
            binning = uneven.Binning("D", 0)
        if binning is not None:
            coarse = self._through(binning.place(times), dates.PLAIN)
            coarse = replace(coarse, spelling=self.spelling, binning=(binning[0], binning[1]))
            if not np.array_equal(coarse._steps(name, coarse._placed(times)), periods):
                return coarse, [uneven.describe(binning, times, pairs)]
        is_guessed = self.kind == ticks.STATA_WEEK and self.spelling not in dates.WEEKS_OF_52
        return self, ["they are read as Stata's weeks, 52 to a year."] * is_guessed

    def _closed_up(self, times: pd.Index) -> tuple["Calendar", list[str]]:
        """Without the holidays of trading days, or the hour that clocks skip in spring."""
        periods, closed, what = self._steps(None, times), np.zeros(0, int), ""
        if self.kind.startswith(ticks.WEEKDAY):
            closed, what = uneven.holidays(periods), "consecutive trading days, with holidays on"
        elif self.kind == "second" and self.spelling != dates.UNIVERSAL:
            closed = uneven.lost_hours(times, periods, self.step)
            what = "consecutive, with a change of clocks that skips"
        named = listing(short(self.label(period)) for period in closed)
        remarks = [f"they are taken as {what} {named}."] * bool(len(closed))
        return replace(self, closed=tuple(closed.tolist())), remarks

    @contextlib.contextmanager
    def imposed_on(self, column: Hashable) -> Iterator[None]:
        """Have parts of the data use this calendar, where a part alone might be read otherwise."""
        is_plain = (self.spelling, self.binning, self.closed) == (dates.PLAIN, None, ())
        is_plain &= not self.kind.startswith((ticks.STATA_WEEK, ticks.HALF_MONTH))
        token = _IMPOSED.set(None if is_plain else (column, self))
        try:
            yield
        finally:
            _IMPOSED.reset(token)

    def comparable(self) -> "Calendar":
        """Without what older files lack, and what has no effect on the draws."""
        return replace(self, code=None, zone=None)

    def locate(self, column: pd.Series) -> np.ndarray:
        """Each row's period."""
        codes, labels = factorize_labels(stored_numbers(column))
        times = self._placed(self._read(column.name, labels))
        if not self._counts(times):
            return np.array([self._one_period(own, column.name) for own in labels])[codes]
        steps = self._steps(column.name, times)
        return (steps - np.searchsorted(self.closed, steps))[codes]

    def periods_of(self, label: Any, name: Hashable) -> spans.Found:
        """For one time that is written in any way, by the rule in `spans`."""
        (time,) = self._read(name, pd.Index([label]))
        if isinstance(time, pd.Timestamp) and self.binning is not None:
            (time,) = self._placed(pd.Index([time]))
        elif isinstance(time, pd.Timestamp) and self.kind != "second":
            time = time.normalize()
            if ticks.counts_dates(self.kind):  # Its time of day says nothing then.
                time += self.first - self.first.normalize()
        if (found := spans.find(time, self._even_label, self.month_ends)) is None:
            raise self._unlike(name, label)
        return found

    def _one_period(self, label: Any, name: Hashable) -> int:
        first, last, is_between = self.periods_of(label, name)
        if first != last or (is_between and not ticks.counts_dates(self.kind)):
            raise self._unlike(name, label)
        return first

    def _counts(self, times: pd.Index) -> bool:
        """Whether the times are of this calendar's own kind."""
        kind = ticks.kind_of(times)
        return kind == self.kind or (ticks.counts_dates(kind) and ticks.counts_dates(self.kind))

    def _unlike(self, name: Hashable, time: Any) -> DataError:
        return DataError(
            f"Column {name!r} has times such as {short(time)}, but the model's look like "
            f"{short(self.first)}, with a step of {self.step_text}. Write them in the same way."
        )

    @property
    def _counts_instants(self) -> bool:
        """Whether the steps are so short that they run on evenly when the clocks change."""
        is_short = self.kind == "second" and _SECONDS["hour"] % self.step == 0
        return self.zone is not None and is_short and not self.closed

    def _on_own_clock(self, time: Any) -> Any:
        assert self.zone is not None
        if self._counts_instants:
            return zones.on_even_clock(time, self.first, self.zone)
        is_daily = self.kind != "second" or self.step % ticks.SECONDS_PER_DAY == 0
        usual = self.first.time() if is_daily and isinstance(self.first, pd.Timestamp) else None
        return zones.on_clock_of(time, self.zone, usual)

    def _read(self, name: Hashable, labels: pd.Index) -> pd.Index:
        if self.zone is None:
            parsed = dates.read(list(labels), self.spelling)
        else:
            parsed = [self._on_own_clock(dates.with_zone(label)) for label in labels]
        if any(time is None for time in parsed):
            parsed = dates.read(list(labels), dates.PLAIN)
        if any(time is None for time in parsed) or (times := pd.Index(parsed)).dtype == object:
            raise ambiguities.unreadable(name, labels, parsed)
        return times

    def _placed(self, times: pd.Index) -> pd.Index:
        """Times as this calendar counts them. Its own labels stay as they are."""
        kind = ticks.kind_of(times)
        if self.code is not None and kind == "number":
            return pd.Index([dates.code_distance(self.first, t, self.code) for t in times])
        if self.binning is None or kind == "number":
            return times
        if kind == self.kind and not ticks.counts_dates(kind):
            return times
        binning = uneven.Binning(*self.binning)
        if binning.frequency == "D" and ticks.counts_dates(kind):
            return times.where(times == times.normalize(), binning.place(times))
        return binning.place(times)

    def _steps(self, name: Hashable, times: pd.Index) -> np.ndarray:
        """From the origin, with the closed ones counted."""
        steps, remainder = np.divmod(ticks.count(times, self.kind) - self.origin, self.step)
        is_off = (
            (remainder != 0) | ticks.is_off_grid(times, self.kind) | np.isin(steps, self.closed)
        )
        if is_off.any():
            raise DataError(
                f"Column {name!r} has times between the model's periods, which start at "
                f"{self.first} with a step of {self.step_text}: {listing(times[is_off])}."
            )
        return steps

    def label(self, period: int | np.integer) -> Any:
        """The time of any period, including those after the data."""
        if self.zone is not None and self._counts_instants:
            return zones.from_even_clock(self._even_label(period), self.first, self.zone)
        return self._even_label(period)

    def labels(self, periods: Iterable[int]) -> list[Any]:
        """Those of several periods. If the clocks change among them, all have their zone."""
        labels = [self.label(period) for period in periods]
        if any(getattr(own, "tz", None) for own in labels):
            return [zones.instant(own, str(self.zone)) for own in labels]
        return labels

    def _even_label(self, period: int | np.integer) -> Any:
        open_before = np.array(self.closed) - np.arange(len(self.closed))
        count = (int(period) + int(np.searchsorted(open_before, period, "right"))) * self.step
        if self.kind == "month":
            date = self.first + pd.DateOffset(months=count)
            return date + pd.offsets.MonthEnd(0) if self.month_ends else date
        if self.kind.startswith(ticks.HALF_MONTH):
            return ticks.half_month(self.origin + count, self.kind) + (
                self.first - self.first.normalize()
            )
        if self.kind == ticks.STATA_WEEK:
            year, week = divmod(self.origin + count, ticks.WEEKS_PER_YEAR)
            return ticks.stata_week(year, week + 1)
        if self.kind.startswith(ticks.WEEKDAY):
            day, mask = np.datetime64(self.first.date()), ticks.week_mask(self.kind)
            return self.first + (np.busday_offset(day, count, "raise", mask) - day)
        if isinstance(self.first, pd.Period):
            return pd.Period(ordinal=self.origin + count, freq=self.kind)
        if self.code is not None:
            return dates.code_after(self.first, count, self.code)
        return self.first + (pd.Timedelta(seconds=count) if self.kind == "second" else count)

    @property
    def step_text(self) -> str:
        """The step in words."""
        if self.kind == "number":
            return str(self.step)
        if self.kind == "second":
            unit = next(own for own in _SECONDS if self.step % _SECONDS[own] == 0)
            return counted(self.step // _SECONDS[unit], unit)
        if self.kind.startswith(ticks.HALF_MONTH):
            return counted(self.step, ticks.HALF_MONTH)
        words = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day", "h": "hour"}
        return counted(
            self.step, words.get(self.kind.lstrip("0123456789")[0], self.kind.split()[0])
        )


def check_labels_of_periods(column: pd.Series, units: pd.Series | None = None) -> None:
    """Refuse a stray time where periods need no calendar, and so may have any labels."""
    try:
        with silenced():
            calendar = Calendar.exact(column)
    except DataError:
        return
    times = calendar.locate(column) * calendar.step + calendar.origin * (calendar.kind == "number")
    strays.check_stray_times(column, times, units)


def reads_as_time(column: Any) -> bool:
    """Whether a column holds dates or periods. Plain numbers might be anything, and do not."""
    if not isinstance(column, pd.Series) or column.dtype.kind in "biuf":
        return False
    labels = list(column.dropna().unique())
    readings = dates.readings(labels) if labels else {}
    return bool(readings) and not isinstance(dates.as_time(labels[0]), int)
