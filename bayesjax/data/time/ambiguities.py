"""Errors and warnings for labels of times that fit no spelling, or more than one."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.labels import short
from bayesjax.data.time import dates
from bayesjax.errors import DataError, DataWarning, listing, warn


def unreadable(name: Hashable, labels: pd.Index, parsed: list[Any]) -> DataError:
    """The error for labels whose `parsed` times are None, or of several kinds."""
    unread = [label for label, time in zip(labels, parsed, strict=True) if time is None]
    return DataError(
        f"Column {name!r} has times that cannot be put on one grid: "
        f"{listing(map(repr, unread or [labels[0], labels[-1]]))}. Use whole numbers, dates, "
        "Periods, or text such as 2001, 2001Q3, 2001-03-31 or 2001-2005, the same in every row."
    )


def ambiguous(name: Hashable, labels: pd.Index, readings: dict[str, pd.Index]) -> DataError:
    """The error for labels that give other dates in each of two readings."""
    (first, ours), (second, theirs) = readings.items()
    place = int(np.argmax(ours != theirs))
    converting = "dayfirst=True or False" if "first" in first else "unit=..., origin=..."
    return DataError(
        f"Column {name!r} can be read {first} or {second}, so that {labels[place]} is "
        f"{short(ours[place])} or {short(theirs[place])}. Write the dates like 2001-03-31, or "
        f"convert them with pandas.to_datetime(data[{name!r}], {converting})."
    )


def check_spelling(name: Any, labels: pd.Index, spelling: str, times: pd.Index) -> None:
    """Refuse labels whose periods are unclear, and say where numbers were taken for dates."""
    codes = {"years with months": ("month", 4), "years with quarters": ("quarter", 2)}
    if spelling in codes and getattr(times, codes[spelling][0]).max() <= codes[spelling][1]:
        raise DataError(
            f"Column {name!r} looks like years with a month, a quarter or a half attached: "
            f"{listing(labels)}. Write them like 2001-03 or 2001Q3, or number the periods 1, 2, 3."
        )
    if spelling == dates.RANGES:
        _check_ranges(name, labels)
    if spelling != dates.PLAIN and all(isinstance(dates.as_time(label), int) for label in labels):
        warn(
            f"Column {name!r} was read as {spelling}, so that {labels[-1]} is {short(times[-1])}.",
            DataWarning,
        )


def _check_ranges(name: Hashable, labels: pd.Index) -> None:
    """All must be equally long, except that the last may end early."""
    ranges = sorted(filter(None, map(dates.range_of_years, labels)))
    lengths = {last - first for first, last in ranges[:-1]}
    starts = [first for first, _ in ranges]
    if len(lengths) > 1 or len(set(starts)) < len(set(ranges)):
        raise DataError(
            f"Column {name!r} has periods of different lengths: {listing(labels)}. Keep those of "
            "one length, or number the periods 1, 2, 3."
        )
