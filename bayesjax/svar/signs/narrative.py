"""What a user knows of the shocks on certain dates (Antolin-Diaz and Rubio-Ramirez 2018)."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal

from bayesjax.data.labels import short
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
    start, labels = series.first + series.lags, series.labels()
    try:
        first, last, _ = series.calendar.periods_of(date, "date")
    except DataError:
        first, last = -1, -1
    if first != last or not 0 <= first - start < len(labels):
        raise DataError(
            f"The narrative's date {date!r} is not in one of the periods of the estimation sample, "
            f"which run from {short(labels[0])} to {short(labels[-1])}."
        )
    return first - start
