"""The units in which times are counted: numbers, months, working days, seconds and the like."""

import numpy as np
import pandas as pd

SECONDS_PER_DAY = 86_400
# Stata starts week 1 on 1 January, and lengthens week 52 to the year's end.
STATA_WEEK, WEEKS_PER_YEAR = "week of 52", 52
# Another working week follows as a mask from Monday on: "weekday 1111001".
WEEKDAY = "weekday"
# The two days of the month follow, with 31 for its end: "half-month 15 31".
HALF_MONTH = "half-month"
_SHORTEST_MONTH_DAYS = 25  # Last trading days can be closer than the 28 of February.
_FEWEST_DAYS_FOR_A_MASK = 15


def kind_of(times: pd.Index) -> str:
    """number, month, half-month, weekday, second, `STATA_WEEK`, or a pandas period frequency."""
    if isinstance(times, pd.PeriodIndex):
        return times.freqstr
    if not isinstance(times, pd.DatetimeIndex):
        return "number"
    times = times.unique().sort_values()
    days = np.diff(count(times, "second")) / SECONDS_PER_DAY
    one_per_month = np.diff(count(times, "month")).all() and (days >= _SHORTEST_MONTH_DAYS).all()
    by_the_month = times.day.nunique() == 1 or times.is_month_end.all()
    every_so_many_days = len(days) > 1 and (days % days.min() == 0).all()
    if one_per_month and (by_the_month or not every_so_many_days):
        return "month"
    if (days % 1).any():
        return "second"
    two_days = np.unique(_days_of_month(times))
    if (
        len(two_days) == 2
        and 12 <= np.ptp(two_days) <= 19
        and len(days) > 2
        and not every_so_many_days
    ):
        return f"{HALF_MONTH} {two_days[0]} {two_days[1]}"
    if (days % 7).any() and not is_off_grid(times, STATA_WEEK).any():
        return STATA_WEEK
    if len(days) < 2 or not days.min() == 1 < days.max():
        return "second"
    if (times.day_of_week < 5).all():
        return WEEKDAY
    is_open = np.isin(range(7), times.day_of_week)
    if len(times) >= _FEWEST_DAYS_FOR_A_MASK and not is_open.all():
        return f"{WEEKDAY} {''.join(map(str, is_open.astype(int)))}"
    return "second"


def counts_dates(kind: str) -> bool:
    """Whether the kind's labels are Timestamps."""
    return kind in ("month", "second", STATA_WEEK) or kind.startswith((WEEKDAY, HALF_MONTH))


def week_mask(kind: str) -> str:
    """The working days of a weekday kind, as NumPy takes them."""
    return kind.removeprefix(WEEKDAY).strip() or "1111100"


def count(times: pd.Index, kind: str) -> np.ndarray:
    """The times as whole numbers of the kind's unit."""
    if kind == "month":
        return np.asarray(times.year * 12 + times.month, dtype=np.int64)
    if kind == STATA_WEEK:
        return np.asarray(times.year * WEEKS_PER_YEAR + (times.day_of_year - 1) // 7, np.int64)
    if kind.startswith(WEEKDAY):
        return np.busday_count("1970-01-01", _days(times), week_mask(kind))
    if kind.startswith(HALF_MONTH):
        return 2 * count(times, "month") + (_days_of_month(times) > _two_days(kind)[0])
    if kind == "second":
        return times.as_unit("s").asi8
    return np.asarray(times, dtype=np.int64) if kind == "number" else times.asi8


def is_off_grid(times: pd.Index, kind: str) -> np.ndarray:
    """Which times the kind has no unit for, such as a Sunday among weekdays."""
    if kind == STATA_WEEK:
        return np.asarray((times.day_of_year % 7 != 1) | (times.day_of_year > 7 * WEEKS_PER_YEAR))
    if kind.startswith(WEEKDAY):
        return ~np.is_busday(_days(times), week_mask(kind))
    if kind.startswith(HALF_MONTH):
        return np.array([half_month(own, kind) for own in count(times, kind)]) != times.normalize()
    return np.zeros(len(times), dtype=bool)


def stata_week(year: int, week: int) -> pd.Timestamp:
    """Its first day, with weeks counted from one."""
    return pd.Timestamp(year, 1, 1) + pd.Timedelta(weeks=week - 1)


def half_month(number: int, kind: str) -> pd.Timestamp:
    """The date that has this `count`."""
    year, month = divmod(int(number) // 2 - 1, 12)
    first = pd.Timestamp(year, month + 1, 1)
    return first.replace(day=min(_two_days(kind)[number % 2], first.days_in_month))


def _two_days(kind: str) -> list[int]:
    return [int(day) for day in kind.split()[1:]]


def _days_of_month(times: pd.Index) -> np.ndarray:
    return np.where(times.is_month_end, 31, times.day)


def _days(times: pd.Index) -> np.ndarray:
    return times.to_numpy().astype("datetime64[D]")
