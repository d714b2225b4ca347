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
    y = None
    if given.transform in ("asinh", "logit"):
        y = in_data_units(data, given.but(transform=None)).values[0]
    return Layout.of(data, given, continuous(given, y))


def continuous(given: Specification, y: np.ndarray | None) -> Continuous:
    """With the scale that suits the (period, unit) outcomes, which only asinh and logit need."""
    shocks = given.shocks or "student"
    if y is not None:
        return Continuous(scales.best_scale(y, given), shocks)
    transform = None if given.transform == "logit" else given.transform
    return Continuous(Scale(transform, 1.0, given.lower, given.upper), shocks)


def in_data_units(data: Any, given: Specification) -> Grid:
    """The data, checked against the transform and the bounds but left in their own units."""
    layout = Layout.of(data, given, AS_GIVEN)
    grid = layout.read(data)
    if not (family := continuous(given, None)).is_linear:
        replace(layout, family=family).read(data)
    if np.isnan(grid.values[0]).all():
        raise DataError(f"{str(layout.y)!r} is constant or empty. There is nothing to forecast.")
    return grid
