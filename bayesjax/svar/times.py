"""Finds the times of a VAR's rows, in its data and in the rows that follow them.

Without `time`, it looks for a column of dates or of codes such as 199001, then for columns such as
year and month, and then at the index. If the rows are only numbered, any column of years, or with a
name such as `t`, must agree with their order. Such a column is never fitted unless `variables`
lists it.
"""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from bayesjax.data.frames import as_frame
from bayesjax.data.keys import TIME_JOINT
from bayesjax.data.time import dates
from bayesjax.data.time.calendar import reads_as_time
from bayesjax.errors import DataError, listing

_TIME = re.compile(r"t|time|period|year|yr|date|month|quarter|qtr|week|day|y+m+(dd)?", re.I)
_PARTS = ("year|yr", "month|mon|quarter|qtr|q|week", "day")
_CYCLES = re.compile("month|quarter|qtr|week|day", re.I)
YEARS = (1500, 2200)
# Unlike amounts, times mostly rise by one step. Rounding moves a month's 0.083 by 12%.
EVEN_SHARE, STEP_TOLERANCE, FEWEST_TIMES = 0.75, 0.15, 4


def find_times(data: pd.DataFrame, time: Hashable, variables: tuple, others: tuple) -> pd.Series:
    """The named column, else the columns that hold times, else the index.

    Row numbers have no name. `others` are the exogenous columns and the instruments. With no
    `variables`, all the remaining columns will be variables.
    """
    if time is not None:
        return as_frame(data, [time])[time]
    index, unused = data.index, data.drop(columns=[*variables, *others], errors="ignore")
    numbered = index.name is None and index.dtype.kind in "iu"
    if numbered and (found := _time_column(unused, takes_rest=not variables)) is not None:
        return as_frame(data, [found])[found]
    if isinstance(index, pd.MultiIndex):
        raise DataError("The index has several levels. Pass the one with the periods as time.")
    if numbered and not (index.is_monotonic_increasing and index.is_unique):
        raise DataError(
            "The rows are not in the order of their numbers, so their order in time is unclear. "
            "Pass the column of periods as time, or reset_index(drop=True) if they are in order."
        )
    for name, column in data.items() if numbered else ():
        if name not in variables and _seems_to_be_time(column) and (fault := _disorder(column)):
            raise DataError(
                f"The rows would be taken in order, but {name!r} {fault}. If it holds the periods, "
                f"pass time={name!r}, or a list of the columns that do so together. If the rows "
                "are consecutive periods, number them in a column and pass that as time."
            )
    return pd.Series(index, name=None if numbered else index.name or "index")


def refuse_times_as_variables(columns: pd.DataFrame) -> None:
    """For the columns that would be variables only because the caller named none."""
    for name, column in columns.items():
        is_counter = _counts(column) and len(column) > 2 * FEWEST_TIMES and _step(column) == 1
        if is_counter or _seems_to_be_time(column):
            raise DataError(
                f"{name!r} would be fitted as a variable, but it seems to count the periods "
                f"({listing(column, 3)}). Pass it as time, or name the variables with variables=."
            )


def _is_named_as_time(column: Hashable) -> bool:
    return bool(_TIME.fullmatch(str(column)))


def _seems_to_be_time(column: pd.Series) -> bool:
    """By its values, and by its name unless it holds years. A column t may be a tax or a dummy."""
    if column.dtype.kind not in "iuf" or column.nunique() < FEWEST_TIMES:
        return False
    if str(column.name).lower() == "t":
        return _counts(column) and bool(_step(column))
    is_named = _is_named_as_time(column.name)
    return _has_years(column) or (is_named and (bool(_step(column)) or _is_ordered(column)))


def _step(column: pd.Series) -> float:
    """The distance between most of its neighbouring distinct values, or zero if there is none."""
    values = column.to_numpy(float, na_value=np.nan)
    steps = np.diff(np.unique(values[np.isfinite(values)]))
    if not len(steps):
        return 0.0
    usual = float(np.median(steps))
    return usual if np.isclose(steps, usual, STEP_TOLERANCE, 0).mean() >= EVEN_SHARE else 0.0


def _is_ordered(column: pd.Series) -> bool:
    return column.dropna().is_monotonic_increasing or column.dropna().is_monotonic_decreasing


def _has_years(column: pd.Series) -> bool:
    """Whole, or with their months as fractions. An amount near 2000 would repeat and turn."""
    if column.dtype.kind not in "iuf" or not column.dropna().between(*YEARS).all():
        return False
    months = 12 * column.dropna().to_numpy(float)
    is_on_grid = np.allclose(months, months.round(), 0, 0.1) and bool(_step(column))
    return is_on_grid and (column.is_unique or _is_ordered(column))


def _disorder(column: pd.Series) -> str:
    """How a column of times, or of a part such as the month, shows that rows do not follow on."""
    values = column.dropna().to_numpy(float)
    steps = np.diff(values)
    if np.sum(steps < 0) > np.sum(steps > 0):
        return "runs backwards"
    if not column.is_unique and re.fullmatch("day|week", str(column.name), re.I):
        return ""  # Weekends and holidays skip some.
    usual = np.median(np.diff(np.unique(values)))
    is_even = np.isclose(steps, usual, STEP_TOLERANCE, 0) | (steps == 0)
    if not column.is_unique or _CYCLES.fullmatch(str(column.name)):
        is_even |= steps == -np.ptp(values)  # A new cycle begins.
    if (uneven := np.flatnonzero(~is_even)).size:
        return f"goes from {values[uneven[0]]:.10g} to {values[uneven[0] + 1]:.10g}"
    return ""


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
    counters = [
        name
        for name in names
        if _is_named_as_time(name)
        and isinstance(column := unused[name], pd.Series)
        and (_counts(column) or (column.is_unique and _has_years(column)))
    ]
    if len(counters) != 1:
        return None
    # Rows that are in order keep their numbers, unless the counter would become a variable.
    column = unused[counters[0]]
    return counters[0] if takes_rest or (_step(column) and _disorder(column)) else None


def _counts(column: pd.Series) -> bool:
    if not isinstance(column, pd.Series) or column.dtype.kind not in "iuf":
        return False
    return column.is_unique and bool((column.to_numpy(float, na_value=np.nan) % 1 == 0).all())


def _has_date_codes(column: pd.Series, name: Hashable) -> bool:
    """Such as 199012, 199101. An amount can look like one code, but not like a run of them."""
    if not _counts(column) or len(column) < 2:
        return False
    labels = sorted(column.astype(np.int64))
    is_coded = set(dates.readings(labels)) != {dates.PLAIN}
    return is_coded and (_is_named_as_time(name) or (_is_ordered(column) and len(column) > 8))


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
            raise unmatched("future", numbers[0])
    if len(future) > horizon and (count := _repeated_rows(future.to_numpy(), past.to_numpy())):
        raise DataError(
            f"future has no times, and its first {count} rows end with the last values of the "
            "data. Keep only the rows after the data, or give both a column of times."
        )
    return in_order


def unmatched(name: str, first: int) -> DataError:
    """For rows ahead whose numbers neither start afresh nor go on from those of the data."""
    return DataError(
        f"The rows of {name} have no times, and their numbers begin at {first}, which does not "
        "follow on from the data. Index them by time, or number them from zero if they are the "
        "next periods in order."
    )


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
