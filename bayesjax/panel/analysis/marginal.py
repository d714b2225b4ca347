"""The average effect of each lag and covariate on the outcome, over the fitted rows.

Each row keeps its own past and its unit's own effects. So for a discrete outcome this is the
average partial effect of Wooldridge (2005), with all the terms that the lag enters.
"""

from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np

from bayesjax.panel.analysis.scenarios import at_zero_and_one, raised
from bayesjax.panel.analysis.walks import explained, over_the_data
from bayesjax.panel.forecasts.paths import Common, Paths
from bayesjax.panel.forecasts.periods import Draws
from bayesjax.panel.prepare.problem import Problem
from bayesjax.results.bands import evenly_spaced

STEP = 1e-4  # of a derivative, in standard units
MOST_ROWS = 20_000


def average_effects(
    problem: Problem, draws: Draws, regressors: list[str]
) -> Iterator[tuple[str, np.ndarray]]:
    """For the lags and these regressors: a name, and (k, draw) effects on `Paths.expected`."""
    layout, paths, used = problem.layout, over_the_data(problem, draws), explained(problem)
    for lag in range(1, layout.lags + 1):
        used &= ~np.isnan(paths.start.y[layout.lags - lag : -lag])
    order = np.argsort(np.nanmean(problem.sample.grid.values[0], axis=0), kind="stable")
    chosen = order[evenly_spaced(len(order), -(-MOST_ROWS * len(order) // max(used.sum(), 1)))]
    paths, used = (
        replace(paths, columns=chosen, start=paths.start.of_units(chosen)),
        used[:, chosen],
    )
    names = layout.common_names + layout.varying_names[1:]
    for lag, name in enumerate(names[: layout.lags], 1):
        yield name, _of_a_lag(paths, used, lag) / used.sum()
    baseline = _total(paths, used)
    for row, name in enumerate(names[layout.lags :]):
        regressor, lags = layout.variable_names[1 + row], layout.covariate_lags
        if regressor not in regressors:
            continue
        cells = np.outer(lags == lags[row], np.ones(len(used), bool))
        if pair := at_zero_and_one(paths, regressor, cells):
            yield name, (_total(pair[1], used) - _total(pair[0], used)) / used.sum()
        else:
            step = STEP * problem.scaling.scales[1 + row]
            yield (
                name,
                (_total(raised(paths, regressor, cells, step), used) - baseline)
                / step
                / used.sum(),
            )


def _total(paths: Paths, weights: np.ndarray) -> np.ndarray:
    """(k, draw): of the means in the reported periods, with (period, unit) weights."""
    total = None
    for (rows, units), (step, law, _) in paths.walk(Common(paths, np.random.default_rng(0)), False):
        own = np.nan_to_num(paths.expected(law, rows)) @ weights[step, units]
        total = np.zeros((len(own), len(paths.draws["beta"]))) if total is None else total
        total[:, rows] += own
    assert total is not None
    return total


def _of_a_lag(paths: Paths, used: np.ndarray, lag: int) -> np.ndarray:
    """Each period has a short walk of its own, from the outcome that is changed."""
    problem, start, total = paths.problem, paths.start, np.zeros(())
    layout, design, grid = problem.layout, problem.design, problem.sample.grid
    periods = np.array(start.periods)[used.any(axis=1)]
    memories = design.pasts(periods - lag) if start.memory is not None else [None] * len(periods)
    for period, memory in zip(periods, memories, strict=True):
        place, span = period - start.first, np.arange(period - lag, period + 1)
        y = grid.at(np.arange(span[0] - layout.lags, period + 1))[0][:, paths.columns]
        offsets = layout.offsets(grid, span)[:, paths.columns]
        short = start._replace(
            periods=range(span[0], period + 1),
            first=period,
            is_drawn=np.zeros(offsets.shape, bool),
            covariates=start.covariates[:, [place] * len(span)],
            is_filled=start.is_filled[[place] * len(span)],
            offsets=offsets,
            memory=jax.tree.map(lambda own: own[..., paths.columns], memory),
        )
        ends, width = _two_values(paths, y[layout.lags], offsets[0])
        weights = np.where(used[place], 1 / width, 0)[None]
        for sign, end in zip((-1, 1), ends, strict=True):
            y[layout.lags] = end
            total = total + sign * _total(replace(paths, start=short._replace(y=y.copy())), weights)
    return total


def _two_values(
    paths: Paths, y: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray | float]:
    """Two standardised outcomes near each of these, and what their effect is divided by."""
    problem = paths.problem
    if (outcome := problem.layout.discrete) is None:
        # The indicator of a bound would jump, so both lie inside.
        low = np.clip(y, *(problem.design.bounds + np.array([STEP, -2 * STEP])))
        return np.array([low, low + STEP]), paths.outcomes(low + STEP) - paths.outcomes(low)
    centre, highest = (
        problem.scaling.centres[0],
        len(outcome.labels) - 2 if outcome.labels else np.inf,
    )
    low = np.minimum(outcome.whole(y + centre, offsets), highest)
    return outcome.level(np.array([low, low + 1]), offsets) - centre, 1.0
