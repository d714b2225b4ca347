"""Covariates that all units share, such as a national unemployment rate.

Period dummies would absorb one. The period effects are a random walk instead, so its slope is that
of a regression with as many rows as there are periods.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayesjax.data.grid import Grid

if TYPE_CHECKING:
    from bayesjax.panel.prepare.layout import Layout

# Beside the range, what storing one number in several ways can leave.
ROUNDING = 1e-6
# The periods must also give the walk's start and its drift, and leave this many for its variance.
SPARE_PERIODS = 1


def found(layout: "Layout", grid: Grid) -> tuple[int, ...]:
    """Those of the `covariate_rows` that differ between periods alone."""
    values = grid.values[layout.covariate_rows]
    highs, lows = np.fmax.reduce(values, axis=2), np.fmin.reduce(values, axis=2)
    span = np.fmax.reduce(highs, axis=1) - np.fmin.reduce(lows, axis=1)
    differs = (highs - lows > ROUNDING * span[:, None]).any(axis=1)
    has_company = np.sum(np.sum(~np.isnan(values), axis=2) > 1, axis=1) > 1
    return tuple(np.flatnonzero(has_company & ~differs & (span > 0)).tolist())


def paths(layout: "Layout", grid: Grid, periods: np.ndarray) -> np.ndarray:
    """(shared covariate, period), as they enter the equations of these periods."""
    first = grid.select(np.zeros(1, int))
    return layout.covariates(first, periods)[list(layout.shared), :, 0]


def filled(layout: "Layout", grid: Grid, known: Grid | None = None) -> Grid:
    """With each in all units' empty cells, from the other units or else from a `known` grid."""
    if not layout.shared:
        return grid
    if known is not None:
        grid = grid.beside(known.select(np.zeros(0, int)))[0]
    rows, values = 1 + np.array(layout.shared), grid.values.copy()
    by_period = np.fmax.reduce(values[rows], axis=2)
    if known is not None:
        given = known.select(np.zeros(1, int)).at(grid.periods)[rows, :, 0]
        by_period = np.where(np.isnan(given), by_period, given)
    values[rows] = np.where(np.isnan(values[rows]), by_period[..., None], values[rows])
    return replace(grid, values=values)


def beside_period_effects(layout: "Layout", grid: Grid, periods: np.ndarray) -> np.ndarray:
    """The `covariate_rows` whose slopes the equations' periods can tell from a walk with drift.

    A linear trend is not among them, since it is the drift.
    """
    rows = np.array(layout.shared, int)
    changes = np.diff(paths(layout, grid, periods), axis=1) / np.diff(periods)
    if not changes.size:
        return rows[:0]
    has_news = changes.std(axis=1) > ROUNDING * abs(changes).max(axis=1)
    rows, changes = rows[has_news], changes[has_news]
    if not len(rows) or len(periods) < len(rows) + 2 + SPARE_PERIODS:
        return rows[:0]
    centred = changes - changes.mean(axis=1, keepdims=True)
    return rows if np.linalg.matrix_rank(centred, rtol=ROUNDING) == len(rows) else rows[:0]


def ranges(layout: "Layout", grid: Grid) -> dict[int, np.ndarray]:
    """By row, the least and greatest value of each, but for time itself, which has to go on."""
    found = {}
    for row in layout.shared:
        is_known = ~np.isnan(path := grid.values[1 + row, :, 0])
        path = path[is_known]
        if np.ptp(np.diff(path) / np.diff(grid.periods[is_known])) > ROUNDING * np.ptp(path):
            found[row] = np.array([path.min(), path.max()])
    return found
