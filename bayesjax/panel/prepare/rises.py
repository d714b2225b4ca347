"""A running total's rises. One that is negative is a revision, and says nothing of the others."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.grid import Grid
from bayesjax.errors import counted, listing
from bayesjax.panel.laws.law import is_at


def since(
    totals: np.ndarray, units: pd.Series, before: np.ndarray, known: list[Grid]
) -> np.ndarray:
    """By row, from the first of the grids that has the unit's total in the period `before`."""
    earlier = np.full(len(totals), np.nan)
    for grid in known:
        rows, columns = pd.Index(grid.periods).get_indexer(before), grid.units.get_indexer(units)
        is_found = (rows >= 0) & (columns >= 0) & np.isnan(earlier)
        earlier[is_found] = grid.values[0, rows[is_found], columns[is_found]]
    rises = np.where(is_at(totals, earlier, 0.0), 0, totals - earlier)
    return np.where(rises < 0, np.nan, rises)


def changes(values: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Of (period, unit) values since the period before, and NaN where that has none."""
    steps = np.where(is_at(values[1:], values[:-1], 0.0), 0, np.diff(values, axis=0))
    steps[np.diff(periods) > 1] = np.nan
    return np.pad(steps, ((1, 0), (0, 0)), constant_values=np.nan)


def account(totals: np.ndarray, grid: Grid, label: Callable[[int], Any]) -> list[str]:
    """The rises that are left out, apart from each unit's first."""
    steps, is_seen = changes(totals, grid.periods), ~np.isnan(totals)
    falls = [f"{grid.units[i]} in {label(grid.periods[t])}" for t, i in np.argwhere(steps < 0)]
    after_gaps = np.sum(np.isnan(steps) & is_seen & (is_seen.cumsum(axis=0) > 1))
    revised = f"{counted(len(falls), 'fall')} of the total, taken as revised ({listing(falls)})"
    unknown = f"{counted(after_gaps, 'rise')} of the total over a gap"
    return [revised] * bool(falls) + [unknown] * bool(after_gaps)
