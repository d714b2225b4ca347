"""The one rule by which a time that is written otherwise than the data's finds its period.

A Period, or a whole year, lasts from its start to its end. A date that labels a period lasts until
the next one, unless the dates are the ends of months, which last from the one before.
"""

from bisect import bisect_right
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

FIRST_YEAR, LAST_YEAR = 1500, 2200


class Found(NamedTuple):
    """The periods that a time names."""

    first: int
    last: int
    is_between: bool  # whether it lies after the date or the number of `first`, and before the next


def is_year(time: Any) -> bool:
    """Whether a number can stand for one."""
    return pd.api.types.is_integer(time) and FIRST_YEAR <= time <= LAST_YEAR


def find(time: Any, label: Callable[[int], Any], are_month_ends: bool) -> Found | None:
    """`label` gives each period's time. None if a number that is no year meets a date."""
    example = label(0)
    is_number = [pd.api.types.is_integer(own) for own in (time, example)]
    if all(is_number):
        period = _last_up_to(time, label)
        return Found(period, period, label(period) != time)
    if any(
        own and not is_year(value) for own, value in zip(is_number, (time, example), strict=True)
    ):
        return None
    start, end = _span(time)
    first, last = (_last_up_to(own, lambda period: _span(label(period))[0]) for own in (start, end))
    if not isinstance(example, pd.Timestamp):
        return Found(first, last, start > _span(label(first))[1])
    is_on_a_date = _span(label(first))[0] == start
    if is_on_a_date or first < last:  # It has dates within it, and names those.
        return Found(first + (not is_on_a_date), last, False)
    return Found(first + are_month_ends, last + are_month_ends, start == end and not are_month_ends)


def _span(time: Any) -> tuple[pd.Timestamp, pd.Timestamp]:
    if isinstance(time, pd.Timestamp):
        return time.tz_localize(None), time.tz_localize(None)
    if isinstance(time, pd.Period):
        return time.start_time, time.end_time
    first = pd.Timestamp(int(time), 1, 1)
    return first, first.replace(month=12, day=31, hour=23, minute=59, second=59)


def _last_up_to(time: Any, start_of: Callable[[int], Any]) -> int:
    low, high = 0, 1
    while start_of(low) > time:
        low, high = low - (high - low) * 3 // 2 - 1, low
    while start_of(high) <= time:
        low, high = high, high + (high - low) * 3 // 2 + 1
    return low + bisect_right(range(low, high), time, key=start_of) - 1
