"""Joins new rows to the fitted ones, which they may repeat but not contradict."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesjax.data.grid import Grid
from bayesjax.errors import DataError, counted, listing
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.scaling import Scaling, rounded
from bayesjax.panel.updating.checks import check_rows


def as_read(scaling: Scaling, grid: Grid) -> Grid:
    """A fitted grid before it was standardised, without the rounding error of that."""
    layout = scaling.layout
    values = grid.values * scaling.scales[:, None, None] + scaling.centres[:, None, None]
    for row in range(1, layout.covariate_rows.stop):
        values[row] = rounded(values[row])
    values[0] = layout.family.as_read(values[0], layout.log_exposures(grid, grid.periods))
    return replace(grid, values=values)


def joined(layout: Layout, known: Grid, rows: Any) -> Grid:
    """That grid with the rows, checked."""
    grid = _merged(layout, known, layout.read(rows, known))
    check_rows(layout, grid, known.periods, rows)
    return layout.with_whole_groups(grid)


def check_adds(known: list[Grid], merged: list[Grid]) -> None:
    """Refuse rows that bring no value to any of the outcomes' grids."""
    before, after = (
        sum(np.isfinite(grid.values).sum() for grid in grids) for grids in (known, merged)
    )
    if after == before:
        raise DataError("The rows have nothing that the fit lacks. For more draws, use fit.extend.")


def _merged(layout: Layout, old: Grid, new: Grid) -> Grid:
    if (
        not new.units.isin(old.units).any()
        and new.units.astype(str).isin(old.units.astype(str)).any()
    ):
        raise DataError(
            f"{layout.unit!r} is text in one of the fit and the rows, and numbers in the other."
        )
    before, after = old.beside(new)
    units, periods, fitted, added = before.units, before.periods, before.values, after.values
    sizes = np.nanmax(abs(old.values), axis=(1, 2), keepdims=True)
    if (differs := abs(fitted - added) > 1e-7 * (abs(fitted) + 1e-3 * sizes)).any():
        others = (
            ([layout.groups.column] if layout.groups else []) + layout.recorded + layout.exposure
        )
        names = [*layout.variable_names, *map(str, others)]
        columns = dict.fromkeys(names[row] for row in np.flatnonzero(differs.any(axis=(1, 2))))
        pairs = [
            f"({units[unit]}, {layout.label(periods[row])})"
            for unit, row in np.argwhere(differs.any(axis=0).T)
        ]
        raise DataError(
            f"The rows contradict the fitted data in {listing(map(repr, columns))}, for "
            f"{counted(len(pairs), 'pair')} of {layout.unit} and {layout.time}: {listing(pairs)}. "
            "Leave those out, or fit a new model to the revised data."
        )
    return old.overlaid(new)
