"""The model's law of motion, run over the fitted periods: means, residuals and replicas."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesjax.data.frames import label_order
from bayesjax.panel.forecasts.origin import paths_from
from bayesjax.panel.forecasts.paths import Common, Paths, Start
from bayesjax.panel.forecasts.periods import Draws
from bayesjax.panel.prepare.problem import Problem

GAP_COPIES = 200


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
        layout.group_codes(grid),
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


def fitted_means(problem: Problem, draws: Draws) -> np.ndarray:
    """(period, unit): the posterior mean of each outcome's mean given the past."""
    paths, total = over_the_data(problem, draws), np.zeros(explained(problem).shape)
    for (rows, units), (step, law, _) in paths.walk(Common(paths, np.random.default_rng(0)), False):
        total[step, units] += paths.expected(law, rows)[0].sum(axis=0)
    return np.where(explained(problem), total / len(draws["beta"]), np.nan)


def quantile_residuals(problem: Problem, draws: Draws, seed: int) -> np.ndarray:
    """(period, unit), under one of the draws. An outcome after a gap averages over its lags."""
    rng, copies = (
        np.random.default_rng(seed),
        GAP_COPIES if problem.design.rows.is_missing.any() else 1,
    )
    chosen = np.full(copies, rng.integers(len(draws["beta"])))
    paths = over_the_data(problem, {name: own[chosen] for name, own in draws.items()})
    y, total = paths.start.y[problem.layout.lags :], np.zeros((2, *explained(problem).shape))
    for (rows, units), (step, law, _) in paths.walk(Common(paths, rng), simulates_all=False):
        own = paths.probability_below(law, rows, y[step, units], paths.start.offsets[step, units])
        total[:, step, units] += own * (rows.stop - rows.start) / copies
    shares = total[0] + rng.uniform(size=y.shape) * (total[1] - total[0])
    return np.where(explained(problem), ndtri(np.clip(shares, 1e-15, 1 - 1e-15)), np.nan)


def replicas(
    problem: Problem, draws: Draws, seed: int, units: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """(draw, period, unit) panels in the data's units, with the data's first outcomes and gaps."""
    paths, sample = over_the_data(problem, draws, replicates=True), problem.sample
    paths = replace(paths, columns=paths.columns[units], start=paths.start.of_units(units))
    observed = problem.scaling.observed(sample.grid, sample.periods)[:, units]
    found = np.repeat(observed[None], len(draws["beta"]), axis=0)
    places, is_drawn = np.searchsorted(sample.periods, paths.periods), paths.start.is_drawn
    for (rows, part), (step, _, simulated) in paths.walk(
        Common(paths, np.random.default_rng(seed)), True
    ):
        assert simulated is not None
        np.copyto(
            found[rows, places[step], part], paths.outcomes(simulated), where=is_drawn[step, part]
        )
    return found


def by_row(problem: Problem, values: np.ndarray, name: str) -> pd.Series:
    """The `explained` cells of (period, unit) values, by unit and time."""
    layout, units = problem.layout, problem.sample.grid.units
    order, periods = label_order(units), problem.design.rows.periods[0] + np.arange(len(values))
    index = pd.MultiIndex.from_product(
        [units[order], layout.labels(periods)], names=[layout.unit, layout.time]
    )
    return pd.Series(values.T[order].ravel(), index, name=name)[explained(problem).T[order].ravel()]


def _by_period(problem: Problem, values: np.ndarray, fill: float | bool) -> np.ndarray:
    """(..., T, N) values with a row for every period between."""
    places = problem.design.rows.periods - problem.design.rows.periods[0]
    found = np.full((*values.shape[:-2], places[-1] + 1, values.shape[-1]), fill)
    found[..., places, :] = values
    return found
