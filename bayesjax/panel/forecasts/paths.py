"""Carries posterior draws forward in time, to a predictive distribution per unit and period.

Shocks before the period of interest are simulated; the last one stays analytic.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesjax.data.frames import label_order
from bayesjax.data.grid import Grid
from bayesjax.errors import DataError, DataWarning, counted, listing, warn
from bayesjax.panel.forecasts.forecast import Forecast
from bayesjax.panel.forecasts.predictive import BLOCK, Predictive
from bayesjax.panel.prepare.problem import Problem
from bayesjax.panel.prepare.sample import Sample


def forecast_paths(
    problem: Problem,
    sample: Sample,
    draws: dict[str, np.ndarray],
    horizon: int,
    future: Any,
    seed: int,
) -> Forecast:
    """The forecast `horizon` periods after the sample's last, from standardised draws."""
    layout, scaling, grid, rng = (
        problem.layout,
        problem.scaling,
        sample.grid,
        np.random.default_rng(seed),
    )
    origin = int(sample.periods[-1])
    ahead = origin + 1 + np.arange(horizon)
    recent = layout.lagged_outcomes(grid, ahead[:1])[:, 0]
    covariates = _covariates(problem, grid, ahead - layout.covariate_lag, origin, future)
    columns = _forecastable(problem, grid, recent, covariates, ahead)
    columns = columns[label_order(grid.units[columns])]
    units = grid.units[columns]
    common, w = layout.split_covariates(covariates[..., columns])

    def own(values: np.ndarray) -> np.ndarray:
        return values.take(columns, axis=-1) if values.shape[-1] == len(grid.units) else values

    beta, sigma = draws["beta"], np.sqrt(own(draws["sigma2"]))
    df, scale = draws["nu"][:, None] if "nu" in draws else None, scaling.scales[0] * sigma
    levels = _period_effects(problem, draws, range(origin - layout.lags, ahead[-1] + 1), rng)
    history = pd.DataFrame(
        scaling.outcome(grid.at(sample.periods)[0][:, columns]),
        index=pd.Index(map(layout.calendar.label, sample.periods), name=layout.time),
        columns=units,
    )

    steps: list[Forecast] = []
    # Past values of z = y - g, newest first, each as two terms so that no large array is made.
    shape, height = (len(beta), len(columns)), max(1, BLOCK // len(columns))
    lagged = [
        (np.broadcast_to(recent[lag, columns], shape), levels[origin - lag])
        for lag in range(layout.lags)
    ]
    for step, period in enumerate(ahead.tolist()):
        location, level = np.empty(shape), levels[period]
        simulated = np.empty(shape if period < ahead[-1] else 0)
        for rows in (slice(start, start + height) for start in range(0, len(beta), height)):
            mean = beta[rows, layout.lags :] @ common[:, step] + level[rows]
            mean += np.einsum("san,an->sn", own(draws["effects"][rows]), w[:, step])
            for lag, (y, g) in enumerate(lagged):
                mean += beta[rows, lag, None] * (y[rows] - g[rows])
            location[rows] = scaling.outcome(mean)
            if len(simulated):
                shocks = (
                    rng.normal(size=mean.shape)
                    if df is None
                    else rng.standard_t(df[rows], mean.shape)
                )
                simulated[rows] = mean + sigma[rows] * shocks
        time, predictive = layout.calendar.label(period), Predictive(location, scale, df)
        steps.append(Forecast(predictive, units, time, str(layout.y), history, tuple(steps)))
        lagged = [(simulated, level), *lagged][: layout.lags]
    return steps[-1]


def _period_effects(
    problem: Problem, draws: dict[str, np.ndarray], periods: range, rng: np.random.Generator
) -> dict[int, np.ndarray]:
    """g by period, each (draw, 1): as fitted where it was, and otherwise one step of the walk."""
    size = len(draws["beta"])
    if not problem.switches.time_effects:
        return dict.fromkeys(periods, np.zeros((size, 1)))
    levels = dict(zip(problem.sample.periods, draws["period_effects"].T[..., None], strict=True))
    # One shock serves all units in a draw, so its noise would not average out over them.
    strata = ndtri((np.arange(size) + 0.5) / size)
    for period in periods:
        if period not in levels and period - 1 in levels:
            step = draws["period_drift"] + draws["period_sd"] * rng.permutation(strata)
            levels[period] = levels[period - 1] + step[:, None]
    return levels


def _covariates(
    problem: Problem, grid: Grid, periods: np.ndarray, origin: int, future: Any
) -> np.ndarray:
    """(covariate, period, unit), from the data and from `future`."""
    layout = problem.layout
    known = grid.at(periods)[layout.covariate_rows]
    if future is None or not len(known):
        return known
    supplied = problem.scaling.standardise(layout.read_future(future), layout.covariate_rows)
    places = supplied.units.get_indexer(grid.units)
    given = np.where(places >= 0, supplied.at(periods)[..., places], np.nan)
    differs = (np.abs(given - known) > 1e-6) & (periods <= origin)[:, None]
    if differs.any():
        raise DataError(
            f"future contradicts the data: {_describe(problem, differs, periods, grid.units)}. "
            f"Keep only rows after {layout.calendar.label(origin)} in future."
        )
    return np.where(np.isnan(given), known, given)


def _forecastable(
    problem: Problem, grid: Grid, recent: np.ndarray, covariates: np.ndarray, ahead: np.ndarray
) -> np.ndarray:
    """The positions of the units that have all that their forecast starts from."""
    layout, periods = problem.layout, ahead - problem.layout.covariate_lag
    last, is_past = layout.calendar.label(ahead[0] - 1), periods < ahead[0]
    no_lags = np.isnan(recent).any(axis=0)
    no_covariates = np.isnan(covariates[:, is_past]).any(axis=(0, 1)) & ~no_lags
    recently = (
        f"in {last}" if layout.lags == 1 else f"in one of the {layout.lags} periods up to {last}"
    )
    reasons = [
        f"{counted(mask.sum(), 'unit')} with {why} ({listing(grid.units[mask])})"
        for why, mask in {
            f"no value of {layout.y!r} {recently}": no_lags,
            "a lagged covariate missing": no_covariates,
        }.items()
        if mask.any()
    ]
    usable = ~(no_lags | no_covariates)
    if not usable.any():
        raise DataError(f"No unit can be forecast. There are {'; '.join(reasons)}.")
    missing = np.isnan(covariates) & usable
    if missing.any():
        raise DataError(
            f"The forecast needs covariates that are missing: "
            f"{_describe(problem, missing, periods, grid.units)}. Pass them as future=, a long "
            f"frame with the columns {layout.unit!r}, {layout.time!r} and the covariates."
        )
    if reasons:
        warn(f"There is no forecast for {'; '.join(reasons)}.", DataWarning)
    return np.flatnonzero(usable)


def _describe(problem: Problem, cells: np.ndarray, periods: np.ndarray, units: pd.Index) -> str:
    """Name the covariates, periods and units of the marked (covariate, period, unit) cells."""
    layout = problem.layout
    names = np.array(layout.variable_names[layout.covariate_rows])[cells.any(axis=(1, 2))]
    times = map(layout.calendar.label, periods[cells.any(axis=(0, 2))])
    affected = units[cells.any(axis=(0, 1))]
    return (
        f"{listing(map(repr, names.tolist()))} in {listing(times)}, for "
        f"{counted(len(affected), 'unit')} ({listing(affected[label_order(affected)])})"
    )
