"""A fitted problem with more rows: what a new model of all the data would be."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from bayesjax.data.grid import Grid
from bayesjax.errors import DataError, DataWarning, warn
from bayesjax.mcmc.batch import by_path
from bayesjax.mcmc.draws import Store
from bayesjax.panel.choosing import reading, scales
from bayesjax.panel.families.continuous import AS_GIVEN
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.unordered import numbered
from bayesjax.panel.problem import Problem
from bayesjax.panel.specification import Specification
from bayesjax.panel.updating import levels, merging

SCALE = {"transform", "lower", "upper"}


def extended(old: Problem, rows: Any) -> Problem:
    """With the same specification, whose priors' scales follow the data."""
    given, formula = old.specification, old.formula and old.formula.with_levels_of(rows)
    rows = rows if formula is None else formula.with_terms(rows, "rows")
    if old.layout.is_unordered:
        grid = old.sample.grid
        counts = pd.Series(grid.has_row.sum(axis=0), grid.units)
        rows = numbered(rows, old.layout.unit, old.layout.time, counts)
    old.layout.check_phase(rows, "The rows end", "Fit a new model to all the data.")
    if old.switches.flat_effects and any("flat" in reason for reason in old.sample.left_out):
        warn(
            "The fit has no rows of the units that it left out. Include theirs in rows.",
            DataWarning,
        )
    known, added = (
        merging.as_read(old.scaling, old.sample.grid),
        levels.added_columns(old.formula, formula),
    )
    layout, known = levels.with_levels(old.layout.with_groups_of(rows), known, rows, added)
    outcomes = layout.outcomes(rows, known, "rows")
    family, renumbered = layout.family.including(outcomes[layout.y])
    layout, known = (
        layout.of_family(family),
        _with_outcomes(layout, known, renumbered(known.values[0])),
    )
    if unpicked := _if_outgrown(old, outcomes):
        known = _with_outcomes(layout, known, family.observed(known.values[0]))
        layout = layout.of_family(AS_GIVEN)
    grid = merging.joined(layout, known, rows)
    merging.check_adds([known], [grid])
    if unpicked:
        given = unpicked.picking(
            scales.choose(grid.values[0], unpicked, SCALE - given.picked.keys())
        )
        layout = layout.of_family(reading.continuous(given, grid.values[0]))
        grid = _with_outcomes(layout, grid, layout.family.forward(grid.values[0]))
    levels.check_estimable(old.layout, layout, grid)
    problem = replace(Problem.of(grid, layout, given), formula=formula, is_sliced=old.is_sliced)
    if formula is None or old.inputs is None:
        return problem
    return problem.with_formula(formula, rows, old.inputs)


def _if_outgrown(old: Problem, frame: pd.DataFrame) -> Specification | None:
    """The specification without its picked transform and bounds, if the rows break those."""
    given = old.specification
    if not (picked := SCALE & given.picked.keys()):
        return None
    kept = tuple(choice for choice in given.choices if choice[0] not in picked)
    unpicked = given.but(**dict.fromkeys(picked), choices=kept)
    reading.continuous(unpicked, None).read(frame, given.y)  # What the caller gave must hold.
    try:
        old.family.read(frame, given.y)
    except DataError:
        return unpicked
    return None


def _with_outcomes(layout: Layout, grid: Grid, y: np.ndarray) -> Grid:
    """With these (period, unit) levels, also where the model conditions on them."""
    values = grid.values.copy()
    values[np.flatnonzero(np.array(layout.variable_names) == str(layout.y))] = y
    return replace(grid, values=values)


def is_same_model(old: Problem, new: Problem) -> bool:
    """Whether the parameters of the one mean the same in the other."""
    before, after = (replace(problem.layout, groups=None) for problem in (old, new))
    return old.switches == new.switches and before == after


def carried_over(old: Problem, states: list[Store], new: Problem, warmup: int) -> list[Store]:
    """The parts of the Gibbs chains' last states from which the new problem's chains can start."""
    (_, before), (kernel, after) = old.transition("gibbs", warmup), new.transition("gibbs", warmup)
    fresh = kernel.start(np.random.default_rng(0), after)
    (fresh,) = by_path(jax.tree.map(lambda leaf: np.asarray(leaf)[None], fresh))
    sources, targets = (
        np.arange(len(own.sample.grid.units)) if data.tiles is None else data.tiles.places
        for own, data in ((old, before), (new, after))
    )
    places = old.sample.grid.units.get_indexer(new.sample.grid.units)
    # A new unit starts as some old one.
    columns = np.resize(sources, fresh[".effects"].shape[-1])
    columns[targets[places >= 0]] = sources[places[places >= 0]]

    def moved(state: Store) -> Store:
        found, sizes = {}, (state[".effects"].shape[-1:], columns.shape)
        for name, values in state.items():
            is_by_period = name.startswith(".outcomes") or "period_effects" in name
            if name not in fresh or name.startswith(".tuning") or is_by_period:
                continue
            if (np.shape(values)[-1:], fresh[name].shape[-1:]) == sizes:
                values = values[..., columns]
            if np.shape(values) == fresh[name].shape:
                found[name] = values
        return found

    return [moved(state) for state in states]
