"""The model's law of motion, run over the fitted periods: means, residuals and replicas."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesjax.data.frames import label_order
from bayesjax.panel.forecasts.paths import Paths, start_of
from bayesjax.panel.problem import Problem
from bayesjax.panel.terms.term import Draws

GAP_COPIES = 200


def explained(problem: Problem) -> np.ndarray:
    """(period, unit), from the first equation to the last: the outcomes that have one."""
    return _by_period(problem, ~np.isnan(problem.design.rows.y), False)


def over_the_data(problem: Problem, draws: Draws, replicates: bool = False) -> Paths:
    """From the observed lags; or, if it `replicates`, from each unit's first outcomes alone."""
    rows, is_drawn = problem.design.rows, explained(problem) & replicates
    periods = range(int(rows.periods[0]), int(rows.periods[-1]) + 1)
    covariates = _by_period(problem, rows.covariates(problem.layout.lags), np.nan)
    start = start_of(problem, problem.design, periods, periods[0], covariates)
    start = start._replace(
        y=np.where(is_drawn, np.nan, start.y),
        is_drawn=is_drawn,
        is_filled=_by_period(problem, rows.is_filled, False),
    )
    return Paths(draws, np.arange(rows.y.shape[1]), start, problem)


def outcome_variances(problem: Problem, draws: Draws) -> np.ndarray:
    """(draw, unit): a discrete outcome's variance given the past, averaged over a unit's rows."""
    is_explained = explained(problem)
    totals = np.zeros((len(draws["beta"]), is_explained.shape[1]))
    for rows, units, step, law, _ in over_the_data(problem, draws).steps(np.random.default_rng(0)):
        totals[rows, units] += law.variance() * is_explained[step, units]
    return totals / np.where(is_explained.any(axis=0), is_explained.sum(axis=0), np.nan)


def fitted_means(problem: Problem, draws: Draws) -> np.ndarray:
    """(period, unit): the posterior mean of each outcome's mean given the past."""
    total = np.zeros(explained(problem).shape)
    for _, units, step, law, _ in over_the_data(problem, draws).steps(np.random.default_rng(0)):
        total[step, units] += law.expected()[0].sum(axis=0)
    return np.where(explained(problem), total / len(draws["beta"]), np.nan)


def quantile_residuals(problem: Problem, draws: Draws, seed: int) -> np.ndarray:
    """(period, unit), under one of the draws. An outcome after a gap averages over its lags."""
    rng = np.random.default_rng(seed)
    copies = GAP_COPIES if problem.design.rows.is_missing.any() else 1
    chosen = np.full(copies, rng.integers(len(draws["beta"])))
    paths = over_the_data(problem, {name: values[chosen] for name, values in draws.items()})
    y, below = paths.start.y, np.zeros((2, *paths.start.y.shape))
    for rows, units, step, law, _ in paths.steps(rng):
        below[:, step, units] += (
            law.probability_below(y[step, units]) * (rows.stop - rows.start) / copies
        )
    shares = below[0] + rng.uniform(size=y.shape) * (below[1] - below[0])
    return np.where(explained(problem), ndtri(np.clip(shares, 1e-15, 1 - 1e-15)), np.nan)


def replicas(
    problem: Problem, draws: Draws, seed: int, units: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """(draw, period, unit) panels in the data's units, with the data's first outcomes and gaps."""
    paths, sample = over_the_data(problem, draws, replicates=True).of_units(units), problem.sample
    observed = problem.scaling.observed(sample.grid, sample.periods)[:, units]
    found = np.repeat(observed[None], len(draws["beta"]), axis=0)
    places, is_drawn = np.searchsorted(sample.periods, paths.periods), paths.start.is_drawn
    for rows, part, step, law, simulated in paths.steps(np.random.default_rng(seed), True):
        np.copyto(
            found[rows, places[step], part], law.values(simulated), where=is_drawn[step, part]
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
