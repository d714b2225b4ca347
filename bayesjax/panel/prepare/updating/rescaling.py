"""Picks a transform and bounds anew, where new rows lie outside those that were picked."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from bayesjax.data.frames import as_frame, numbers
from bayesjax.data.grid import Grid
from bayesjax.errors import DataError
from bayesjax.panel.prepare.choosing import automatic, scale_choice
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.outcome import Outcome
from bayesjax.panel.prepare.problem import Problem

_PICKED = re.compile(r"(auto|The default) picked (transform|lower|upper)=")


def is_outgrown(old: Problem, rows: Any) -> bool:
    """Whether the rows break the fit's scale. They may not break what the caller gave of it."""
    layout = old.layout
    if layout.discrete is not None:
        return False
    column = as_frame(rows, [layout.y], "rows")[layout.y]
    Outcome(**_given(old)).check(column, y := numbers(column))
    try:
        layout.scale.check(column, y)
    except DataError:
        return True
    return False


def picked_anew(old: Problem, layout: Layout, grid: Grid) -> tuple[Layout, Grid, tuple[str, ...]]:
    """From all the rows, with y in the data's units. Also the printed choices."""
    given = _given(old)
    choices = automatic.scale(grid, given | {"effects": old.switches.effects})
    chosen = Outcome(**given, **{choice.name: choice.value for choice in choices})
    outcome = scale_choice.best_outcome(grid, chosen.transform, (chosen.lower, chosen.upper))
    chooser = next(match[1] for match in map(_PICKED.match, old.terms.choices) if match)
    others = [text for text in old.terms.choices if not _PICKED.match(text)]
    texts = (*(choice.told_by(chooser) for choice in choices), *others)
    grid = with_outcomes(layout, grid, outcome.forward(grid.values[0]))
    return layout.with_outcome(outcome), grid, texts


def with_outcomes(layout: Layout, grid: Grid, y: np.ndarray) -> Grid:
    """With these (period, unit) outcomes, also where the model conditions on them."""
    values = grid.values.copy()
    values[np.flatnonzero(np.array(layout.variable_names) == str(layout.y))] = y
    return replace(grid, values=values)


def _given(problem: Problem) -> dict[str, Any]:
    """The parts of the scale that were not picked."""
    picked = {match[2] for match in map(_PICKED.match, problem.terms.choices) if match}
    names = {"transform", "lower", "upper"} - picked
    return {name: getattr(problem.layout.scale, name) for name in names}
