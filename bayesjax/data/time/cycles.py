"""The cycles of seasons that a calendar suggests."""

import pandas as pd

from bayesjax.data.time import ticks
from bayesjax.data.time.calendar import Calendar

DAYS_PER_YEAR = 365.25
WEEKS_PER_YEAR = DAYS_PER_YEAR / 7
OF_WHOLE_NUMBERS, YEARS = (4, 5, 7, 12, 24, 52), range(1700, 2200)
PERIODS_MEASURED, LONGEST = 12, 96


def suggested(calendar: Calendar) -> tuple[int, ...]:
    """Their lengths in periods. Whole numbers may stand for anything, unless they are years."""
    if calendar.kind == "number":
        return () if calendar.origin in YEARS or calendar.step > 1 else OF_WHOLE_NUMBERS
    if calendar.kind.startswith(ticks.WEEKDAY):
        return (ticks.week_mask(calendar.kind).count("1"),)
    days = _days_per_period(calendar)
    length = (
        5 if calendar.kind == "B" else 7 if days == 1 else (1 if days < 1 else DAYS_PER_YEAR) / days
    )
    is_whole = abs(length / max(round(length), 1) - 1) < 0.02
    return (round(length),) if is_whole and 2 <= round(length) <= LONGEST else ()


def exact_length(calendar: Calendar, length: int) -> float:
    """Weeks do not divide a year."""
    is_weekly = (
        calendar.kind not in ("number", ticks.STATA_WEEK) and _days_per_period(calendar) == 7
    )
    return WEEKS_PER_YEAR if is_weekly and length == round(WEEKS_PER_YEAR) else float(length)


def _days_per_period(calendar: Calendar) -> float:
    first, last = (
        label.start_time if isinstance(label, pd.Period) else pd.Timestamp(label)
        for label in map(calendar.label, (0, PERIODS_MEASURED))
    )
    return (last - first) / pd.Timedelta(days=PERIODS_MEASURED)
