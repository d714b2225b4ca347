"""A fitted problem with more rows: what a new model of all the data would be."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from bayesjax.data.frames import label_order
from bayesjax.data.grid import Grid
from bayesjax.errors import DataError, DataWarning, counted, listing, silenced, warn
from bayesjax.mcmc.batch import by_path
from bayesjax.mcmc.draws import Store
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.outcome import Outcome
from bayesjax.panel.prepare.problem import Problem
from bayesjax.panel.prepare.updating import levels, rescaling
from bayesjax.panel.prepare.updating.checks import check_rows
from bayesjax.panel.priors import Priors

DIGITS = 12  # that survive standardising there and back


def extended(old: Problem, rows: Any) -> Problem:
    """With the same switches and the same settings of the priors, whose scales follow the data."""
    formula = old.formula and old.formula.with_levels_of(rows)
    rows = rows if formula is None else formula.with_terms(rows, "rows")
    layout = old.layout.with_groups_of(rows)
    if layout.direct > 1 and layout.last_outcome(rows) % layout.direct != layout.phase:
        raise DataError(
            f"With direct={layout.direct} the fit keeps only one period in {layout.direct}, and "
            "the rows end in none of those. Fit a new model to all the data."
        )
    if old.switches.flat_effects and any("flat" in reason for reason in old.sample.left_out):
        warn(
            "The fit has no rows of the units that it left out. Include theirs in rows.",
            DataWarning,
        )
    known = _as_read(old)
    with silenced():
        usual = Problem.of(known, layout, old.switches, _usual_priors(old), _may_correct(old))
    corrects = _may_correct(old) and (old.terms.initial is not None or usual.terms.initial is None)
    added = levels.added_columns(old.formula, formula)
    layout, known = levels.with_levels(layout, known, rows, added)
    switches, choices = old.switches, old.terms.choices
    if (response := switches.response) is not None and response.name == "ordinal":
        layout, known = levels.with_categories(layout, known, rows)
        assert layout.discrete is not None
        response = replace(response, categories=len(layout.discrete.labels))
        switches = replace(switches, response=response)
    if rescaling.is_outgrown(old, rows):
        known = rescaling.with_outcomes(layout, known, layout.scale.observed(known.values[0]))
        layout = layout.with_outcome(Outcome())
        layout, grid, choices = rescaling.picked_anew(old, layout, _joined(layout, known, rows))
    else:
        grid = _joined(layout, known, rows)
    levels.check_estimable(old.layout, layout, grid)
    new = Problem.of(grid, layout, switches, _priors(old, usual), corrects)
    return replace(new, formula=formula, terms=replace(new.terms, choices=choices))


def _joined(layout: Layout, known: Grid, rows: Any) -> Grid:
    grid = _merged(layout, known, layout.read(rows))
    check_rows(layout, grid, known.periods, rows)
    if layout.groups is None:
        return grid
    return layout.groups.completed(grid, layout.conditioning_rows.stop)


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
            if (
                name not in fresh
                or name.startswith((".tuning", ".outcomes"))
                or "period_effects" in name
            ):
                continue
            is_by_unit = (np.shape(values)[-1:], fresh[name].shape[-1:]) == sizes
            if (
                np.shape(values := values[..., columns] if is_by_unit else values)
                == fresh[name].shape
            ):
                found[name] = values
        return found

    return [moved(state) for state in states]


def _may_correct(problem: Problem) -> bool:
    conditioning = [own.column for own in problem.layout.conditioning]
    is_dynamic = problem.switches.conditional_effects and conditioning == [problem.layout.y]
    return is_dynamic or problem.terms.initial is not None


def _as_read(problem: Problem) -> Grid:
    """The fitted grid before it was standardised, without the rounding error of that."""
    grid, scaling, outcome = problem.sample.grid, problem.scaling, problem.layout.scale
    values = grid.values * scaling.scales[:, None, None] + scaling.centres[:, None, None]
    for row in range(1, problem.layout.covariate_rows.stop):
        values[row] = _rounded(values[row])
    if problem.layout.discrete is None:
        values[0] = outcome.forward(
            outcome.observed(values[0])
            if outcome.transform
            else np.clip(_rounded(values[0]), *outcome.bounds)
        )
    else:
        offsets, discrete = problem.layout.offsets(grid, grid.periods), problem.layout.discrete
        values[0] = discrete.level(discrete.whole(values[0], offsets), offsets)
    return replace(grid, values=values)


def _rounded(values: np.ndarray) -> np.ndarray:
    return values.round(DIGITS - int(np.ceil(np.log10(np.nanmax(abs(values))))))


def _merged(layout: Layout, old: Grid, new: Grid) -> Grid:
    if (
        not new.units.isin(old.units).any()
        and new.units.astype(str).isin(old.units.astype(str)).any()
    ):
        raise DataError(
            f"{layout.unit!r} is text in one of the fit and the rows, and numbers in the other."
        )
    units, periods = (
        old.units.append(new.units.difference(old.units, sort=False)),
        np.union1d(old.periods, new.periods),
    )
    units = pd.Index(units[label_order(units)], name=old.units.name)
    values, has_row = (
        np.full((2, len(old.values), len(periods), len(units)), np.nan),
        np.zeros((len(periods), len(units)), bool),
    )
    for own, grid in zip(values, (old, new), strict=True):
        cells = np.ix_(np.searchsorted(periods, grid.periods), units.get_indexer(grid.units))
        own[:, cells[0], cells[1]] = grid.values
        has_row[cells] |= grid.has_row
    sizes = np.nanmax(abs(old.values), axis=(1, 2), keepdims=True)
    if (differs := abs(values[0] - values[1]) > 1e-7 * (abs(values[0]) + 1e-3 * sizes)).any():
        names = [
            *layout.variable_names,
            *map(str, [layout.groups.column] if layout.groups else []),
            *map(str, layout.exposure),
        ]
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
    if not (np.isnan(values[0]) & ~np.isnan(values[1])).any():
        raise DataError("The rows have nothing that the fit lacks. For more draws, use fit.extend.")
    return Grid(units, periods, np.where(np.isnan(values[1]), values[0], values[1]), has_row)


def _usual_priors(problem: Problem) -> Priors:
    switches, (shape, rate) = problem.switches, problem.hyper.effects.concentration
    names, units = problem.layout.common_names, problem.scaling.beta_units
    sds = np.asarray(problem.data.hyper.beta_sd)
    beta = {
        names[k]: (problem.hyper.beta_mean[k] * units[k], sds[k] * units[k])
        for k in problem.terms.given_betas
    }
    return Priors(concentration=(float(shape), float(rate)), beta=beta, paper=switches.paper)


def _priors(problem: Problem, usual: Problem) -> Priors:
    """The user's settings, from how the fit's constants differ from the `usual` ones."""
    own, theirs, priors = problem.hyper, usual.hyper, _usual_priors(problem)
    knots = [
        len(each.conditioning.knots.points.T) if each.conditioning else None
        for each in (problem, usual)
    ]
    return replace(
        priors,
        effect_scale=float(own.effects.sd[0, 0] / theirs.effects.sd[0, 0]),
        variance_floor=priors.variance_floor * float(own.bounds[0] / theirs.bounds[0]),
        knots=None if knots[0] == knots[1] else knots[0],
    )
