"""Reads a data frame as a specification says."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesjax.data.grid import Grid
from bayesjax.errors import DataError
from bayesjax.panel.choosing import scales
from bayesjax.panel.families.continuous import AS_GIVEN, Continuous
from bayesjax.panel.laws.scale import Scale
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.problem import Problem
from bayesjax.panel.specification import Specification


def problem_of(data: Any, given: Specification) -> Problem:
    """With every switch as it stands."""
    layout = layout_of(data, given)
    return Problem.of(layout.read(data), layout, given)


def layout_of(data: Any, given: Specification) -> Layout:
    """With the family that these data give."""
    if given.family is not None:
        layout = Layout.of(data, given, AS_GIVEN)  # Its errors are the plainer ones.
        return layout.of_family(given.family._fitted_to(data, given.y))
    grid = in_data_units(data, given) if given.transform == "asinh" else None
    return Layout.of(data, given, continuous(given, grid))


def continuous(given: Specification, grid: Grid | None) -> Continuous:
    """With the width of an asinh that predicts best in the `grid`, which no other needs."""
    scale = Scale(given.transform, 1.0, given.lower, given.upper)
    if given.transform == "asinh" and grid is not None:
        scores = scales.scores(grid, scale)
        scale = max(scores, key=scores.__getitem__)
    return Continuous(scale, given.shocks != "normal")


def in_data_units(data: Any, given: Specification) -> Grid:
    """The data, checked against the transform and the bounds but left in their own units."""
    layout = Layout.of(data, given, AS_GIVEN)
    grid = layout.read(data)
    if not (family := continuous(given, None)).is_linear:
        replace(layout, family=family).read(data)
    if np.isnan(grid.values[0]).all():
        raise DataError(f"{str(layout.y)!r} is constant or empty. There is nothing to forecast.")
    return grid
