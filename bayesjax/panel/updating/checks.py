"""Refuses the slips in new rows that show only beside the fitted ones."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.frames import as_frame
from bayesjax.data.grid import Grid
from bayesjax.data.lookalikes import check_split_units
from bayesjax.data.time.strays import check_stray_times
from bayesjax.errors import DataError
from bayesjax.panel.prepare.layout import Layout

# A wave is in other units if its size and its spread both change by this factor, and by this power
# of the largest factor so far.
LEAST_FACTOR, LEAST_POWER = 8.0, 2.0
FEWEST_UNITS = 5


def check_rows(layout: Layout, merged: Grid, fitted_periods: np.ndarray, rows: Any) -> None:
    """`merged` has the fitted rows and the new ones, with y on the model's scale."""
    check_split_units(merged.units, merged.has_row)
    if not getattr(as_frame(rows, [layout.time])[layout.time].dtype, "ordered", False):
        _check_times(layout, merged)
    log_exposures, rows = layout.log_exposures(merged, merged.periods), layout.covariate_rows
    variables = {str(layout.y): layout.family.observed(merged.values[0], log_exposures)}
    variables |= zip(layout.variable_names[rows], merged.values[rows], strict=True)
    variables |= {str(name): np.exp(log_exposures) for name in layout.exposure}
    for name, variable in variables.items():
        _check_units(layout, name, variable, merged.periods, fitted_periods)


def _check_times(layout: Layout, grid: Grid) -> None:
    calendar, (places, units) = layout.calendar, np.nonzero(grid.has_row)
    steps = (grid.periods * layout.direct + layout.phase) * calendar.step
    times = steps + calendar.origin * (calendar.kind == "number")
    labels = pd.Series(pd.Index(layout.labels(grid.periods))[places], name=layout.time)
    check_stray_times(labels, times[places], pd.Series(grid.units[units], name=layout.unit))


def _check_units(
    layout: Layout, name: str, values: np.ndarray, periods: np.ndarray, fitted_periods: np.ndarray
) -> None:
    """Of (period, unit) values, such as thousands in one wave and millions in the next."""
    jumps = np.array([_log_factor(*pair) for pair in pairwise(values)])
    is_fitted = np.isin(periods, fitted_periods)
    is_old = is_fitted[:-1] & is_fitted[1:]
    limit = max(np.log(LEAST_FACTOR), LEAST_POWER * abs(jumps[is_old]).max(initial=0))
    for place in np.flatnonzero(~is_old & (abs(jumps) > limit))[:1]:
        before, after = map(layout.label, periods[place : place + 2])
        raise DataError(
            f"{name!r} is about {np.exp(jumps[place]):.2g} times as large in {after} as in "
            f"{before}, for the same units, so the new rows seem to be in other units. Rescale "
            "them; or, if they are right, fit a new model to all the data."
        )


def _log_factor(before: np.ndarray, after: np.ndarray) -> float:
    """The lesser of the log changes in the median size and in the interquartile range.

    It is zero if they disagree, or if a wave has no size or no spread, as a dummy may not.
    """
    both = np.array([before, after])[:, ~np.isnan(before + after)]
    if both.shape[1] < FEWEST_UNITS:
        return 0.0
    low, high = np.quantile(both, [0.25, 0.75], axis=1)
    measures = np.array([np.median(abs(both), axis=1), high - low])
    if measures.min() <= 0:
        return 0.0
    changes = np.diff(np.log(measures)).ravel()
    return float(np.median([*changes, 0]))
