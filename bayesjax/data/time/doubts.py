"""Warnings and errors about a column of times."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.labels import short
from bayesjax.data.time import dates
from bayesjax.errors import DataError, DataWarning, counted, listing, warn

# A few times are far from the rest beyond this many usual steps, and this many spans of the rest.
FAR_STEPS, FAR_SPANS, FEW_ROWS = 10, 2, 0.05


def warn_of_far_times(column: pd.Series, periods: np.ndarray, units: pd.Series | None) -> None:
    """Such as 20007 for 2007. `periods` has each row's."""
    distinct, counts = np.unique(periods, return_counts=True)
    if len(distinct) < 4:
        return
    few, gaps = max(1, FEW_ROWS * len(periods)), np.diff(distinct)
    # The bulk is what is left without that many rows at either end.
    low, high = np.searchsorted(counts.cumsum(), [few + 0.5, len(periods) - few - 0.5])
    is_wide = gaps > max(FAR_STEPS * np.median(gaps), FAR_SPANS * (distinct[high] - distinct[low]))
    before, after = distinct[1 : low + 1][is_wide[:low]], distinct[high:-1][is_wide[high:]]
    is_far = (periods < before.max(initial=distinct[0])) | (
        periods > after.min(initial=distinct[-1])
    )
    if is_far.any():
        owners = "" if units is None else f", for {units.name} {listing(units[is_far].unique())}"
        warn(
            f"Column {column.name!r} has {listing(map(short, column[is_far].unique()))} in "
            f"{counted(is_far.sum(), 'row')}{owners}, far from all its other times. If that is a "
            "slip, correct it: forecasts start from the last time in the data.",
            DataWarning,
        )


def repeated_hour_hint(repeated: Iterable[Any]) -> str:
    """A sentence for duplicate times that all lie where clocks are put back, or nothing."""
    times = [dates.as_time(label) for label in repeated]
    if not all(
        isinstance(t, pd.Timestamp) and t.day_of_week == 6 and 0 < t.hour < 4 for t in times
    ):
        return ""
    return (
        " If the clocks were put back then, write the times with their offsets, as in "
        "2021-10-31 02:00+02:00, or give them a zone with tz_localize(zone, ambiguous='infer')."
    )


def unreadable(name: Hashable, labels: pd.Index, parsed: list[Any]) -> DataError:
    """The error for labels whose `parsed` times are None, or of several kinds."""
    unread = [label for label, time in zip(labels, parsed, strict=True) if time is None]
    return DataError(
        f"Column {name!r} has times that cannot be put on one grid: "
        f"{listing(map(repr, unread or [labels[0], labels[-1]]))}. Use whole numbers, dates, "
        "Periods, or text such as 2001, 2001Q3, 2001-03 or 2001-03-31, the same in every row."
    )


def check_spelling(
    name: Any, labels: pd.Index, spelling: str, times: pd.Index, readings: dict[str, pd.Index]
) -> None:
    """Say so where the labels were not simply taken at their word."""
    codes = {"years with months": ("month", 4), "years with quarters": ("quarter", 2)}
    if spelling in codes and getattr(times, codes[spelling][0]).max() <= codes[spelling][1]:
        raise DataError(
            f"Column {name!r} looks like years with a month, a quarter or a half attached: "
            f"{listing(labels)}. Write them like 2001-03 or 2001Q3, or number the periods 1, 2, 3."
        )
    was_number = spelling != dates.PLAIN and all(
        isinstance(dates.as_time(own), int) for own in labels
    )
    if was_number or not all(map(times.equals, readings.values())):
        last = short(times[-1])
        warn(
            f"Column {name!r} was read as {spelling}, so that {labels[-1]} is {last}. If that is "
            "wrong, write the times like 2001-03-31, or number the periods 1, 2, 3.",
            DataWarning,
        )
