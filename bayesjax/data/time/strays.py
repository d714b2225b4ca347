"""Times that lie so far from all the others that they must be slips of the pen."""

import numpy as np
import pandas as pd

from bayesjax.data.labels import short
from bayesjax.data.time import dates
from bayesjax.data.time.spans import FIRST_YEAR
from bayesjax.errors import DataError, counted, listing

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
