"""The average effect of each lag and covariate on the outcome, over the fitted rows.

Each row keeps its own past and its unit's own effects. So for a discrete outcome this is the
average partial effect of Wooldridge (2005), with all the terms that the lag enters.
"""

from collections.abc import Iterator

import jax
import numpy as np

from bayesjax.panel.analysis import columns
from bayesjax.panel.analysis.columns import Change
from bayesjax.panel.analysis.in_sample import explained, over_the_data
from bayesjax.panel.analysis.scenarios import at_zero_and_one, raised
from bayesjax.panel.forecasts.paths import Paths
from bayesjax.panel.problem import Problem
from bayesjax.panel.terms.term import Draws
from bayesjax.results.bands import evenly_spaced

STEP = 1e-4  # of a derivative, in standard units
MOST_ROWS = 20_000


def average_effects(
    problem: Problem, draws: Draws, regressors: list[str], data_columns: list[str]
) -> Iterator[tuple[str, np.ndarray]]:
    """For the lags, these regressors and these columns behind a formula's terms.

    Each gives a name, and (k, draw) effects on what is `expected`.
    """
    layout, grid = problem.layout, problem.sample.grid
    paths, used = over_the_data(problem, draws), explained(problem)
    for lag in range(1, layout.lags + 1):
        used &= ~np.isnan(grid.at(np.array(paths.periods) - lag)[0])
    order = np.argsort(np.nanmean(grid.values[0], axis=0), kind="stable")
    chosen = order[evenly_spaced(len(order), -(-MOST_ROWS * len(order) // max(used.sum(), 1)))]
    paths, weights = paths.of_units(chosen), used[:, chosen] / max(used[:, chosen].sum(), 1)
    names = layout.common_names + layout.varying_names[1:]
    for lag, name in enumerate(names[: layout.lags], 1):
        yield name, _of_a_lag(paths, weights, lag)
    baseline = _total(paths, weights)
    for row, name in enumerate(names[layout.lags :]):
        regressor, lags = layout.variable_names[1 + row], layout.covariate_lags
        if regressor not in regressors:
            continue
        cells = np.outer(lags == lags[row], np.ones(len(used), bool))
        if pair := at_zero_and_one(paths, regressor, cells):
            yield name, _total(pair[1], weights) - _total(pair[0], weights)
        else:
            step = STEP * problem.scaling.scales[1 + row]
            yield name, (_total(raised(paths, regressor, cells, step), weights) - baseline) / step
    for column in data_columns:
        for label, change in columns.changes(problem, column).items():
            lags = np.unique(layout.covariate_lags[change.rows])
            for lag in lags:
                name = f"{label}.L{lag}" if len(lags) > 1 else label
                yield name, _of_a_column(paths, weights, change, lag)


def _of_a_column(paths: Paths, weights: np.ndarray, change: Change, lag: int) -> np.ndarray:
    """Through all the terms that have it at that lag."""
    layout, dates = paths.problem.layout, np.array(paths.periods) - lag
    before, after, (sizes,) = (grid.at(dates)[..., paths.columns] for grid in change[:3])
    is_known = ~np.isnan(before[change.rows] + sizes).any(axis=0) & (weights > 0)
    slopes = np.where(is_known, weights / sizes, 0) / weights[is_known].sum()
    cells = (change.rows & (layout.covariate_lags == lag))[:, None, None] & is_known
    low, high = (
        _total(paths.starting(covariates=np.where(cells, own, paths.start.covariates)), slopes)
        for own in (before, after)
    )
    return high - low


def _total(paths: Paths, weights: np.ndarray) -> np.ndarray:
    """(k, draw): of the means in the reported periods, with (period, unit) weights."""
    total = np.zeros(0)
    for rows, units, step, law, _ in paths.steps(np.random.default_rng(0)):
        means = np.nan_to_num(law.expected()) @ weights[step, units]
        total = total if total.size else np.zeros((len(means), len(paths.draws["beta"])))
        total[:, rows] += means
    return total


def _of_a_lag(paths: Paths, weights: np.ndarray, lag: int) -> np.ndarray:
    """Each period has a short pass of its own, from the outcome that is changed."""
    problem, start, total = paths.problem, paths.start, np.zeros(())
    design = problem.design
    periods = np.array(start.periods)[weights.any(axis=1)]
    for period, past in zip(periods, problem.terms.pasts(design, periods - lag), strict=True):
        place, span = period - start.first, np.arange(period - lag, period + 1)
        y = design.sample.grid.at(span)[0][:, paths.columns]
        log_exposures = design.log_exposures(span)[:, paths.columns]
        short = paths.starting(
            periods=range(span[0], period + 1),
            first=period,
            is_drawn=np.zeros(y.shape, bool),
            covariates=start.covariates[:, [place] * len(span)],
            is_filled=start.is_filled[[place] * len(span)],
            log_exposures=log_exposures,
            past=jax.tree.map(lambda values: values[..., paths.columns], past),
        )
        ends, width = problem.family.neighbours(design, y[0], log_exposures[0])
        slopes = np.where(weights[place] > 0, weights[place] / width, 0)[None]
        for sign, end in zip((-1, 1), ends, strict=True):
            pasts = {
                term.name: term.before_a_shift(short.start.past[term.name], y[0], end)
                for term in problem.terms
            }
            shifted = short.starting(y=np.vstack([end, y[1:]]), past=pasts)
            total = total + sign * _total(shifted, slopes)
    return total
