"""Finds the times of a VAR's rows, in its data and in the rows that follow them."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from bayesjax.data.frames import as_frame
from bayesjax.data.keys import TIME_JOINT
from bayesjax.data.time import dates
from bayesjax.data.time.calendar import reads_as_time
from bayesjax.errors import DataError, DataWarning, listing, warn

_TIME = re.compile(r"t|time|period|year|date|month|quarter|week|day|y+m+(dd)?", re.IGNORECASE)
_PARTS = ("year|yr", "month|mon|quarter|qtr|q|week", "day")


def is_named_as_time(column: Hashable) -> bool:
    """Such as date or Year."""
    return bool(_TIME.fullmatch(str(column)))


def find_times(
    data: pd.DataFrame, time: Hashable, taken: tuple[Hashable, ...], takes_rest: bool = False
) -> pd.Series:
    """The named column, else the columns that hold times, else the index.

    Row numbers have no name. `takes_rest` says that all other columns will be variables.
    """
    if time is not None:
        return as_frame(data, [time])[time]
    index, unused = data.index, data.drop(columns=list(taken), errors="ignore")
    numbered = index.name is None and index.dtype.kind in "iu"
    if numbered and (found := _time_column(unused, takes_rest)) is not None:
        return as_frame(data, [found])[found]
    if isinstance(index, pd.MultiIndex):
        raise DataError("The index has several levels. Pass the one with the periods as time.")
    if numbered and not (index.is_monotonic_increasing and index.is_unique):
        raise DataError(
            "The rows are not in the order of their numbers, so their order in time is unclear. "
            "Pass the column of periods as time, or reset_index(drop=True) if they are in order."
        )
    for name, column in unused.select_dtypes("integer").items() if numbered and taken else ():
        steps = np.diff(column.to_numpy(float))
        is_time = is_named_as_time(name) or (column.between(1500, 2200).all() and steps.all())
        if is_time and len(steps) and (np.ptp(steps) > 0 or steps[0] < 0):
            warn(
                f"The rows are taken in order, but {name!r} does not rise in even steps. If it "
                f"holds the periods, pass time={name!r}.",
                DataWarning,
            )
    return pd.Series(index, name=None if numbered else index.name or "index")


def _time_column(unused: pd.DataFrame, takes_rest: bool) -> Hashable:
    names = list(unused.columns.unique())
    dated = [name for name in names if reads_as_time(unused[name])]
    dated = dated or [name for name in names if _has_date_codes(unused[name], name)]
    if len(dated) > 1:
        raise DataError(f"Columns {listing(map(repr, dated))} all hold times. Pass one as time.")
    year, part, day = (
        [name for name in names if re.fullmatch(own, str(name), re.IGNORECASE)][:1]
        for own in _PARTS
    )
    if dated or (year and part and unused[year[0]].duplicated().any()):
        return dated[0] if dated else TIME_JOINT.join(map(str, year + part + day))
    counters = [name for name in names if is_named_as_time(name) and _counts(unused[name])]
    return counters[0] if takes_rest and len(counters) == 1 else None


def _counts(column: pd.Series) -> bool:
    is_numeric = isinstance(column, pd.Series) and column.dtype.kind in "iuf"
    return (
        is_numeric
        and column.is_unique
        and bool((column.to_numpy(float, na_value=np.nan) % 1 == 0).all())
    )


def _has_date_codes(column: pd.Series, name: Hashable) -> bool:
    """Such as 199012, 199101. An amount can look like one code, but not like a run of them."""
    if not _counts(column) or len(column) < 2:
        return False
    labels = sorted(column.astype(np.int64))
    in_order = column.is_monotonic_increasing or column.is_monotonic_decreasing
    is_coded = set(dates.readings(labels)) != {dates.PLAIN}
    return is_coded and (is_named_as_time(name) or (in_order and len(column) > 8))


def unlabelled_rows(future: pd.DataFrame, past: pd.DataFrame, horizon: int) -> np.ndarray:
    """How many periods after `past` each row of `future` lies, from zero, when it has no times.

    Both hold the exogenous regressors. If the data's rows are numbered, `past` has their numbers.
    """
    in_order, numbers = np.arange(len(future)), future.index
    if numbers.dtype.kind in "iu" and past.index.dtype.kind in "iu":
        step = past.index[-1] - past.index[-2]
        rows, between = np.divmod(numbers.to_numpy() - past.index[-1] - step, step)
        shared = numbers.intersection(past.index)
        agrees = np.allclose(future.loc[shared], past.loc[shared]) and not between.any()
        # A new frame is numbered from zero, and may agree with the first rows by chance.
        if agrees and (0 in rows or (len(shared) and numbers[0] > 1)):
            return rows
        if numbers[0] > 1:
            warn(
                f"The rows of future are taken in order, although their numbers begin at "
                f"{numbers[0]} and those of the data end at {past.index[-1]}.",
                DataWarning,
            )
    if len(future) > horizon and (count := _repeated_rows(future.to_numpy(), past.to_numpy())):
        raise DataError(
            f"future has no times, and its first {count} rows end with the last values of the "
            "data. Keep only the rows after the data, or give both a column of times."
        )
    return in_order


def _repeated_rows(future: np.ndarray, past: np.ndarray, longest: int = 4) -> int:
    """How many rows lead up to the end of the past. Seasons and dummies repeat, and prove none."""
    for stop in range(1, len(future)):
        block = future[max(0, stop - longest) : stop]
        if len(block) <= len(past) and np.array_equal(block, past[-len(block) :]):
            windows = np.lib.stride_tricks.sliding_window_view(past, block.shape)
            is_unique = (windows == block).all(axis=(1, 2, 3)).sum() == 1
            if is_unique and len(np.unique(past)) > 2:
                return stop
    return 0
