"""Time labels as whole numbers of steps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data import dates
from bayesjax.data.frames import factorize_labels
from bayesjax.data.labels import short
from bayesjax.errors import DataError, DataWarning, counted, listing, warn

_SECONDS_PER_DAY = 86_400
_SHORTEST_MONTH_DAYS = 25  # Last trading days can be closer than the 28 of February.
# Of two ways to read dates, one must need this many times fewer periods to be taken.
_MUCH_DENSER = 3


@dataclass(frozen=True)
class Calendar:
    """An evenly spaced grid of periods. Period 0 is the first in the data.

    The step is the largest that fits every label, so a wave that no unit has is still a gap.
    """

    kind: str  # number | month | weekday | second | a pandas period frequency
    origin: int
    step: int
    first: Any
    month_ends: bool
    spelling: str

    @classmethod
    def of(cls, column: pd.Series) -> "Calendar":
        """Infer the grid from a time column."""
        labels = factorize_labels(column)[1]
        readings = {
            spelling: times
            for spelling, parsed in dates.readings(list(labels)).items()
            if (times := pd.Index(parsed)).dtype != object
        }
        if not readings:
            raise _unreadable(column.name, labels, dates.read(list(labels), dates.PLAIN))
        options = [cls._through(times, spelling) for spelling, times in readings.items()]
        places = [option.locate(pd.Series(labels, name=column.name)) for option in options]
        best = int(np.argmin([periods.max() for periods in places]))
        chosen, times = options[best], readings[options[best].spelling]
        for option, periods in zip(options, places, strict=True):
            is_close = periods.max() < _MUCH_DENSER * places[best].max()
            if is_close and not np.array_equal(periods, places[best]):
                raise DataError(
                    f"Column {column.name!r} has dates such as {listing(labels, 3)}, which can be "
                    f"read {chosen.spelling} or {option.spelling}. Write them like 2001-03-31."
                )
        _check_spelling(column.name, labels, chosen.spelling, times, readings)
        return chosen

    @classmethod
    def _through(cls, times: pd.Index, spelling: str) -> "Calendar":
        times = times.unique().sort_values()
        kind = _kind(times)
        ticks = _ticks(times, kind)
        step = int(np.gcd.reduce(np.diff(ticks))) or 1
        month_ends = kind == "month" and bool(times.is_month_end.all())
        return cls(kind, int(ticks[0]), step, times[0], month_ends, spelling)

    def locate(self, column: pd.Series) -> np.ndarray:
        """Each row's period."""
        codes, labels = factorize_labels(column)
        parsed = dates.read(list(labels), self.spelling)
        if any(time is None for time in parsed):
            parsed = dates.read(list(labels), dates.PLAIN)
        if any(time is None for time in parsed) or (times := pd.Index(parsed)).dtype == object:
            raise _unreadable(column.name, labels, parsed)
        by_date = {"month", "weekday", "second"}
        if _kind(times) != self.kind and not {_kind(times), self.kind} <= by_date:
            raise DataError(
                f"Column {column.name!r} has times such as {times[0]}, but the model's look "
                f"like {self.first}. Write them in the same way."
            )
        periods, remainder = np.divmod(_ticks(times, self.kind) - self.origin, self.step)
        if self.kind == "weekday":
            remainder += times.day_of_week >= 5
        if remainder.any():
            raise DataError(
                f"Column {column.name!r} has times between the model's periods, which start at "
                f"{self.first} with a step of {self.step_text}: {listing(times[remainder != 0])}."
            )
        return periods[codes]

    def label(self, period: int) -> Any:
        """The time of any period, including those after the data."""
        ticks = int(period) * self.step
        if self.kind == "month":
            date = self.first + pd.DateOffset(months=ticks)
            return date + pd.offsets.MonthEnd(0) if self.month_ends else date
        if self.kind == "weekday":
            return self.first + pd.offsets.BDay(ticks)
        if isinstance(self.first, pd.Period):
            return pd.Period(ordinal=self.origin + ticks, freq=self.kind)
        return self.first + (pd.Timedelta(seconds=ticks) if self.kind == "second" else ticks)

    @property
    def step_text(self) -> str:
        """The step in words."""
        if self.kind == "number":
            return str(self.step)
        if self.kind == "second" and self.step % _SECONDS_PER_DAY == 0:
            return counted(self.step // _SECONDS_PER_DAY, "day")
        words = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day"}
        return counted(self.step, words.get(self.kind.lstrip("0123456789")[0], self.kind))


def reads_as_time(column: Any) -> bool:
    """Whether a column holds dates or periods. Plain numbers might be anything, and do not."""
    if not isinstance(column, pd.Series) or column.dtype.kind in "biuf":
        return False
    labels = list(column.dropna().unique())
    readings = dates.readings(labels) if labels else {}
    return bool(readings) and not isinstance(dates.as_time(labels[0]), int)


def _unreadable(name: Any, labels: pd.Index, parsed: list[Any]) -> DataError:
    unread = [label for label, time in zip(labels, parsed, strict=True) if time is None]
    return DataError(
        f"Column {name!r} has times that cannot be put on one grid: "
        f"{listing(map(repr, unread or [labels[0], labels[-1]]))}. Use whole numbers, dates, "
        "Periods, or text such as 2001, 2001Q3, 2001-03 or 2001-03-31, the same in every row."
    )


def _check_spelling(
    name: Any, labels: pd.Index, spelling: str, times: pd.Index, readings: dict[str, pd.Index]
) -> None:
    """Say so where the labels were not simply taken at their word."""
    codes = {"years with months": ("month", 4), "years with quarters": ("quarter", 2)}
    if spelling in codes and getattr(times, codes[spelling][0]).max() <= codes[spelling][1]:
        raise DataError(
            f"Column {name!r} looks like years with a month, a quarter or a half attached: "
            f"{listing(labels)}. Write them like 2001-03 or 2001Q3, or number the periods 1, 2, 3."
        )
    was_number = spelling != dates.PLAIN and isinstance(dates.as_time(labels[0]), int)
    if was_number or not all(map(times.equals, readings.values())):
        last = short(times[-1])
        warn(
            f"Column {name!r} was read as {spelling}, so that {labels[-1]} is {last}. If that is "
            "wrong, write the times like 2001-03-31, or number the periods 1, 2, 3.",
            DataWarning,
        )


def _kind(times: pd.Index) -> str:
    if isinstance(times, pd.PeriodIndex):
        return times.freqstr
    if not isinstance(times, pd.DatetimeIndex):
        return "number"
    times = times.unique().sort_values()
    days = np.diff(_ticks(times, "second")) / _SECONDS_PER_DAY
    one_per_month = np.diff(_ticks(times, "month")).all() and (days >= _SHORTEST_MONTH_DAYS).all()
    by_the_month = times.day.nunique() == 1 or times.is_month_end.all()
    every_so_many_days = len(days) > 1 and (days % days.min() == 0).all()
    if one_per_month and (by_the_month or not every_so_many_days):
        return "month"
    skips_weekends = (
        (times.day_of_week < 5).all() and len(days) > 1 and days.min() == 1 < days.max()
    )
    return "weekday" if skips_weekends and times.is_normalized else "second"


def _ticks(times: pd.Index, kind: str) -> np.ndarray:
    if kind == "month":
        return np.asarray(times.year * 12 + times.month, dtype=np.int64)
    if kind == "weekday":
        return np.busday_count("1970-01-01", times.to_numpy().astype("datetime64[D]"))
    if kind == "second":
        return times.as_unit("s").asi8
    return np.asarray(times, dtype=np.int64) if kind == "number" else times.asi8
