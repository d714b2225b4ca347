"""What a user knows of the shocks on certain dates (Antolin-Diaz and Rubio-Ramirez 2018)."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from bayesjax.data.labels import short
from bayesjax.data.time.dates import as_time
from bayesjax.errors import DataError, check_choice, check_flag
from bayesjax.svar.series import Series


@dataclass(frozen=True)
class ShockSign:
    """A shock had this sign on a date.

    Args:
        shock: The shock's name.
        date: A period of the data, or a (first, last) pair for every period of a span.
        sign: "+" or "-".
    """

    shock: str
    date: Any
    sign: Literal["+", "-"]

    def __post_init__(self) -> None:
        if not isinstance(self.sign, str) and self.sign in (1, -1):
            object.__setattr__(self, "sign", "+" if self.sign == 1 else "-")
        check_choice("sign", self.sign, ("+", "-"))


@dataclass(frozen=True)
class Dominant:
    """A shock gave the largest part, in size, of a variable's unexpected move.

    Args:
        shock: The shock's name.
        date: A period of the data, or a (first, last) pair. Over a span, the move is the error
            of the forecast for its last period that was made before its first.
        variable: The variable's column.
        overwhelming: Whether the shock's part exceeds the sum of the other shocks' sizes, and not
            only each of them.
    """

    shock: str
    date: Any
    variable: Hashable
    overwhelming: bool = False

    def __post_init__(self) -> None:
        check_flag("overwhelming", self.overwhelming)


def rows_of(date: Any, series: Series) -> tuple[int, int]:
    """The first and last of the equations' rows that a date or a span names."""
    ends = tuple(date) if isinstance(date, tuple | list) else (date, date)
    if len(ends) != 2:
        raise DataError(f"A span must be a pair (first, last), not {date!r}.")
    first, last = (_row_of(end, series) for end in ends)
    if first > last:
        raise DataError(f"The span {date!r} ends before it begins.")
    return first, last


def _row_of(date: Any, series: Series) -> int:
    start, calendar, time = series.first + series.lags, series.calendar, as_time(date)
    labels = [calendar.label(start + row) for row in range(len(series.y))]
    try:
        rows = (calendar.locate(pd.Series([date], name="date")) - start).tolist()
    except DataError:  # Such as a month's name for data that are dated by the day.
        rows = [
            row for row, label in enumerate(labels) if _holds(label, time) or _holds(time, label)
        ]
    if len(rows) != 1 or not 0 <= rows[0] < len(labels):
        raise DataError(
            f"The narrative's date {date!r} is not one of the periods of the estimation sample, "
            f"which run from {short(labels[0])} to {short(labels[-1])}."
        )
    return int(rows[0])


def _holds(outer: Any, inner: Any) -> bool:
    if not isinstance(outer, pd.Period) or not isinstance(inner, pd.Period | pd.Timestamp):
        return False
    first, last = (
        (inner.start_time, inner.end_time) if isinstance(inner, pd.Period) else (inner, inner)
    )
    return bool(outer.start_time <= first and last <= outer.end_time)
