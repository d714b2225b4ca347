"""Time labels as whole numbers of steps."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.frames import factorize_labels
from bayesjax.errors import DataError, counted, listing

_QUARTER = re.compile(r"(\d{4})[-: ]?q([1-4])", re.IGNORECASE)
_MONTH = re.compile(r"(\d{4})[-m/](0?[1-9]|1[0-2])", re.IGNORECASE)
_DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?([ T]\d\d:\d\d.*)?")
_WHOLE = re.compile(r"[+-]?\d+(\.0*)?")
_SECONDS_PER_DAY = 86_400
_SHORTEST_MONTH_DAYS = 25  # Last trading days can be closer than the 28 of February.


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

    @classmethod
    def of(cls, column: pd.Series) -> "Calendar":
        """Infer the grid from a time column."""
        times = _parse(column)[1].unique().sort_values()
        kind = _kind(times)
        if kind == "number":
            _refuse_codes(column.name, times)
        ticks = _ticks(times, kind)
        step = int(np.gcd.reduce(np.diff(ticks))) or 1
        month_ends = kind == "month" and bool(times.is_month_end.all())
        return cls(kind, int(ticks[0]), step, times[0], month_ends)

    def locate(self, column: pd.Series) -> np.ndarray:
        """Each row's period."""
        codes, times = _parse(column)
        dates = {"month", "weekday", "second"}
        if _kind(times) != self.kind and not {_kind(times), self.kind} <= dates:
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
    parsed = [as_time(label) for label in column.dropna().unique()]
    return bool(parsed) and all(isinstance(time, pd.Period | pd.Timestamp) for time in parsed)


def _parse(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """The distinct times as integers, Periods or Timestamps, and each row's position in them."""
    codes, labels = factorize_labels(column)
    parsed = [as_time(label) for label in labels]
    unread = [label for label, time in zip(labels, parsed, strict=True) if time is None]
    times = pd.Index(parsed)
    if unread or times.dtype == object:
        found = listing(map(repr, unread or [labels[0], labels[-1]]))
        raise DataError(
            f"Column {column.name!r} has times that cannot be put on one grid: {found}. Use "
            "whole numbers, dates, Periods, or text such as 2001, 2001Q3, 2001-03 or 2001-03-31, "
            "the same in every row."
        )
    return codes, times


def as_time(label: Any) -> Any:
    """An integer, a Period or a Timestamp; or None for a label that is none of these."""
    if isinstance(label, pd.Period):
        return label
    if isinstance(label, datetime.date):
        return pd.Timestamp(label).tz_localize(None)
    text = str(label).strip()
    if _WHOLE.fullmatch(text):
        return int(text.split(".")[0])
    if match := _QUARTER.fullmatch(text):
        return pd.Period(year=int(match[1]), quarter=int(match[2]), freq="Q")
    if match := _MONTH.fullmatch(text):
        return pd.Period(year=int(match[1]), month=int(match[2]), freq="M")
    if _DATE.fullmatch(text):
        date = pd.to_datetime(text, errors="coerce", yearfirst=True)
        return None if pd.isna(date) else date.tz_localize(None)
    return None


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


def _refuse_codes(name: Any, times: pd.Index) -> None:
    """200112, 200201 as plain numbers would put a gap at every new year."""
    for base, parts, example in ((100, 12, "2001-03"), (10, 4, "2001Q3")):
        years, part = np.divmod(np.asarray(times), base)
        coded = ((years >= 1500) & (years < 2200) & (part >= 1) & (part <= parts)).all()
        if coded and np.ptp(years) > 0 and np.ptp(part) > 0:
            raise DataError(
                f"Column {name!r} looks like years with a month or quarter attached: "
                f"{listing(times)}. Write them like {example}, or number the periods 1, 2, 3."
            )


def _ticks(times: pd.Index, kind: str) -> np.ndarray:
    if kind == "month":
        return np.asarray(times.year * 12 + times.month, dtype=np.int64)
    if kind == "weekday":
        return np.busday_count("1970-01-01", times.to_numpy().astype("datetime64[D]"))
    if kind == "second":
        return times.as_unit("s").asi8
    return np.asarray(times, dtype=np.int64) if kind == "number" else times.asi8
