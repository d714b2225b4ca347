"""Warnings and errors about a column of times."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.labels import short
from bayesjax.data.time import dates
from bayesjax.data.time.spans import FIRST_YEAR
from bayesjax.errors import DataError, DataWarning, counted, listing, warn

# A few times are far from the rest beyond this many usual steps, and this many spans of the rest.
FAR_STEPS, FAR_SPANS, FEW_ROWS = 10, 2, 0.05


def check_stray_times(column: pd.Series, times: np.ndarray, units: pd.Series | None) -> None:
    """Refuse a slip such as 20007 for 2007. `times` has each row's number, or else its period.

    The times of an ordered category are declared, and so are meant.
    """
    if getattr(column.dtype, "ordered", False):
        return
    if (is_stray := _are_few_and_far(times) | _are_far_from_the_years(times)).any():
        owners = "" if units is None else f", for {units.name} {listing(units[is_stray].unique())}"
        raise DataError(
            f"Column {column.name!r} has {listing(map(short, column[is_stray].unique()))} in "
            f"{counted(is_stray.sum(), 'row')}{owners}, far from all its other times. Correct or "
            "drop those rows; or, if the times are right, declare them with "
            f"pandas.Categorical(data[{column.name!r}], ordered=True)."
        )


def _widest_usual_gap(distinct: np.ndarray, bulk: np.ndarray) -> float:
    step = np.quantile(np.diff(distinct), 0.5, method="lower") if len(distinct) > 2 else 1
    return max(FAR_STEPS * step, FAR_SPANS * np.ptp(bulk))


def _are_few_and_far(times: np.ndarray) -> np.ndarray:
    distinct, counts = np.unique(times, return_counts=True)
    if len(distinct) < 3:
        return np.zeros(len(times), bool)
    few = max(1, FEW_ROWS * len(times))
    # The bulk is what is left without that many rows at either end.
    low, high = np.searchsorted(counts.cumsum(), [few + 0.5, len(times) - few - 0.5])
    is_wide = np.diff(distinct) > _widest_usual_gap(distinct, distinct[[low, high]])
    first = distinct[1 : low + 1][is_wide[:low]].max(initial=distinct[0])
    last = distinct[high:-1][is_wide[high:]].min(initial=distinct[-1])
    return (times < first) | (times > last)


def _are_far_from_the_years(times: np.ndarray) -> np.ndarray:
    """A whole wave can be mistyped too, which shows if it is no year that has been observed."""
    is_year = (times >= FIRST_YEAR) & (times <= dates.LAST_OBSERVED_YEAR)
    if is_year.mean() < 0.5:
        return np.zeros(len(times), bool)
    others, years = np.unique(times[~is_year]), np.unique(times[is_year])
    reach = _widest_usual_gap(years, years)
    is_far = (others < years[0] - reach) | (others > years[-1] + reach)
    return np.isin(times, others if is_far.all() else [])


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
