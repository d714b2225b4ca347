"""Fills in the rows that a table of counts lacks, because nothing was counted."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesjax.data.grid import GRID_COPIES, Grid
from bayesjax.data.memory import check_memory
from bayesjax.errors import DataError

if TYPE_CHECKING:
    from bayesjax.panel.prepare.layout import Layout


def as_zeros(layout: "Layout", grid: Grid, earlier: Grid | None) -> Grid:
    """With a row for every unit and period, also for the units and after the end of `earlier`.

    The other variables must follow from the unit alone, or from the period alone.
    """
    grid = grid if earlier is None else earlier.overlaid(grid)
    periods, units = np.arange(grid.periods[0], grid.periods[-1] + 1), grid.units
    needed = GRID_COPIES * 8.0 * len(grid.values) * len(periods) * len(units)
    check_memory(needed, "A row for every unit and period", "Leave absent_rows out.")
    values, has_row = grid.at(periods), np.zeros((len(periods), len(units)), bool)
    has_row[grid.periods - periods[0]] = grid.has_row
    if has_row.all():
        return Grid(units, periods, values, has_row)

    zero = pd.DataFrame({name: [1] for name in layout.exposure} | {layout.y: [0]})
    level = layout.family.read(zero, layout.y)
    groups = [layout.groups.column] if layout.groups else []
    names = [*layout.variable_names, *groups, *layout.recorded, *layout.exposure]
    for row, name in enumerate(names):
        if name == layout.y and row >= layout.conditioning_rows.stop:
            values[row, ~has_row] = 0
        elif str(name) == str(layout.y):
            values[row, ~has_row] = level
        else:
            values[row] = np.where(has_row, values[row], _implied(values[row], name))
    return Grid(units, periods, values, has_row | True)


def _implied(values: np.ndarray, name: object) -> np.ndarray:
    for axis in (0, 1):
        low, high = (pick.reduce(values, axis, keepdims=True) for pick in (np.fmin, np.fmax))
        if np.allclose(low, high, 1e-9, 0, equal_nan=True):
            return low
    raise DataError(
        f"absent_rows='zero' adds rows, in which {name!r} is not known, since it differs by both "
        f"unit and period. Add those rows to the data, with {name!r} filled in."
    )
