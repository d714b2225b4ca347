"""The model's law of motion, run over the fitted periods."""

import numpy as np

from bayesjax.panel.forecasts.origin import paths_from
from bayesjax.panel.forecasts.paths import Common, Paths, Start
from bayesjax.panel.forecasts.periods import Draws
from bayesjax.panel.prepare.problem import Problem


def explained(problem: Problem) -> np.ndarray:
    """(period, unit), from the first equation to the last: the outcomes that have one."""
    return _by_period(problem, ~np.isnan(problem.design.rows.y), False)


def over_the_data(problem: Problem, draws: Draws, replicates: bool = False) -> Paths:
    """From the observed lags; or, if it `replicates`, from each unit's first outcomes alone."""
    layout, design, grid = problem.layout, problem.design, problem.sample.grid
    rows, is_drawn = design.rows, explained(problem) & replicates
    periods = range(int(rows.periods[0]), int(rows.periods[-1]) + 1)
    y = grid.at(np.arange(periods[0] - layout.lags, periods.stop))[0]
    y[layout.lags :][is_drawn] = np.nan
    start = Start(
        periods,
        periods[0],
        int(problem.sample.periods[-1]),
        y,
        is_drawn,
        _by_period(problem, np.concatenate([rows.x[layout.lags :], rows.w[1:]]), np.nan),
        _by_period(problem, rows.is_filled, False),
        layout.offsets(grid, np.array(periods)),
        design.intercept_terms(),
        design.memory(periods[0]),
    )
    return paths_from(problem, draws, np.arange(len(grid.units)), start)


def outcome_variances(problem: Problem, draws: Draws) -> np.ndarray:
    """(draw, unit): a discrete outcome's variance given the past, averaged over a unit's rows."""
    paths, is_explained = over_the_data(problem, draws), explained(problem)
    totals, values = (
        np.zeros((len(draws["beta"]), is_explained.shape[1])),
        paths.problem.layout.discrete,
    )
    assert values is not None
    common = Common(paths, np.random.default_rng(0))
    for (rows, units), (step, law, _) in paths.walk(common, simulates_all=False):
        variance = problem.model.discrete.moments(law, values.values)[1]
        totals[rows, units] += variance * is_explained[step, units]
    return totals / np.where(is_explained.any(axis=0), is_explained.sum(axis=0), np.nan)


def _by_period(problem: Problem, values: np.ndarray, fill: float | bool) -> np.ndarray:
    """(..., T, N) values with a row for every period between."""
    places = problem.design.rows.periods - problem.design.rows.periods[0]
    found = np.full((*values.shape[:-2], places[-1] + 1, values.shape[-1]), fill)
    found[..., places, :] = values
    return found
