"""Simulated paths of a dynamic spatial panel."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesjax.data.formulas import Formula
from bayesjax.data.frames import as_frame, as_pandas, has_column, numbers
from bayesjax.data.grid import Grid
from bayesjax.data.labels import short, storable
from bayesjax.data.memory import check_memory
from bayesjax.errors import DataError, DataWarning, counted, listing, warn
from bayesjax.results.fit import outcome_name
from bayesjax.spatial.kernels import determinants
from bayesjax.spatial.prepare.reading import regime_periods
from bayesjax.spatial.prepare.sample import Sample
from bayesjax.spatial.unit_draws import UnitDraws


def simulate_paths(
    draws: UnitDraws, formula: Formula | None, horizon: int, future: Any, seed: int
) -> xr.DataArray:
    """One path for each draw, with dimensions (sample, time, unit)."""
    sample = draws.sample
    if sample.dynamics is None:
        raise ValueError("Only a model with dynamic=True has forecasts.")
    rng = np.random.default_rng(seed)
    size = len(draws.rho)
    check_memory(16 * horizon * draws.variances.size, "This forecast", "Lower draws or horizon.")
    ahead = len(sample.periods) + 1 + np.arange(horizon)
    labels = pd.Index(map(sample.dynamics.calendar.label, ahead))
    if future is not None and formula is not None:
        future = formula.with_terms(future, "future")
    x, active = _future(sample, future, ahead, labels)
    effects = draws.fixed_effects(rng)
    paths = rng.normal(size=(size, horizon, len(sample.units))) * np.sqrt(draws.variances[:, None])
    levels = effects.get("effect", np.zeros((size, 1)))[:, None]
    if "period_effect" in effects:
        levels = levels + _later_effects(effects["period_effect"], horizon, rng)[..., None]
    origin, durbin = sample.origins[0], list(sample.durbin)
    spread_x = x[durbin] - sample.origins[1:][durbin, None, None]
    for place, (path, coefs) in enumerate(zip(paths, draws.coefs, strict=True)):
        beta, theta, constants, (tau, eta) = np.split(coefs, [len(x), len(x) + len(durbin), -2])
        lagged_intercepts = dict(zip(sample.lagged_intercepts, constants, strict=True))
        if sample.error is not None:
            path[:] = determinants.solve(sample.error, draws.error_rho[place], path.T).T
        path += levels[place] + np.tensordot(beta, x, 1)
        spread = np.tensordot(theta, spread_x, 1)
        last = draws.values(place)[0, -1]
        for step in range(horizon):
            path[step] += tau * last
            for regime in np.flatnonzero(active[:, step]).tolist():
                matrix, rho = sample.matrices[regime], draws.rho[place, regime]
                passed_on = spread[step] + eta * (last - origin) + lagged_intercepts.get(regime, 0)
                path[step] += matrix @ (passed_on - rho * origin)
                path[step] = determinants.solve(matrix, rho, path[step])
            last = path[step]
    dims = ("sample", "time", "unit")
    coords = [np.arange(size), storable(labels).to_numpy(), sample.units.to_numpy()]
    return xr.DataArray(paths, coords, dims, name=outcome_name(sample.outcome, dims))


def _future(
    sample: Sample, future: Any, ahead: np.ndarray, labels: pd.Index
) -> tuple[np.ndarray, np.ndarray]:
    """The (k, horizon, N) regressors and the (R, horizon) regimes."""
    dynamics, unit = sample.dynamics, sample.units.name
    assert dynamics is not None
    needed = [*dynamics.switches, *(own.column for own in dynamics.covariates)]
    values = np.zeros((0, len(ahead), len(sample.units)))
    if future is not None and not needed:
        warn("future has no effect, since the model has no regressors.", DataWarning)
    if needed:
        wanted = f"{listing(map(repr, needed))} for each unit in {listing(map(short, labels))}"
        if future is None:
            raise DataError(f"This forecast needs {wanted}. Pass them as future, a long frame.")
        frame = as_frame(future, [unit, dynamics.time, *needed], "future")
        rows = [numbers(frame[name])[None] for name in dynamics.switches]
        rows += [covariate.encode(frame) for covariate in dynamics.covariates]
        grid = Grid.of(frame, unit, dynamics.time, dynamics.calendar, np.concatenate(rows))
        places = grid.units.get_indexer(sample.units)
        values = np.where(places >= 0, grid.at(ahead)[..., places], np.nan)
        if len(lacking := sample.units[np.isnan(values).any(axis=(0, 1))]):
            raise DataError(
                f"This forecast needs {wanted}, but future lacks some for "
                f"{counted(len(lacking), 'unit')} ({listing(lacking)})."
            )
        unknown = grid.units.difference(sample.units)
        unused = [f"the unknown {listing(unknown)}"] if len(unknown) else []
        if has_column(future := as_pandas(future), sample.outcome):
            is_later = dynamics.calendar.locate(frame[dynamics.time]) >= ahead[0]
            is_given = as_frame(future, [sample.outcome])[sample.outcome][is_later].notna().any()
            unused += [f"its values of {sample.outcome!r}"] * int(is_given)
        if unused:
            warn(f"Left out of future: {'; '.join(unused)}.", DataWarning)
    indicators, x = np.split(values, [len(dynamics.switches)])
    if sample.fixed_effects is None:
        x = np.concatenate([np.ones((1, *x.shape[1:])), x])
    return x, regime_periods(sample.regimes, indicators, labels)


def _later_effects(past: np.ndarray, horizon: int, rng: np.random.Generator) -> np.ndarray:
    """(draw, horizon): each draw's period effects go on as f_t = c + phi f_t-1 + shock.

    Least squares on n pairs has the mean phi - (1 + 3 phi) / n (Kendall 1954). Its draws are solved
    for phi, which is kept between zero and one. c is drawn given phi, so a trend goes on.
    """
    before, after, pairs = past[:, :-1], past[:, 1:], past.shape[1] - 1
    centred = before - before.mean(axis=1, keepdims=True)
    phi = np.ones(len(past))  # Three pairs cannot tell it, and this gives the widest paths.
    if pairs > 3:
        spread = np.sum(centred**2, axis=1)
        phi = np.sum(centred * after, axis=1) / spread
        variance = np.var(after - phi[:, None] * before, axis=1, ddof=2)
        phi += np.sqrt(variance / spread) * rng.standard_t(pairs - 2, len(past))
        phi = (pairs * phi + 1) / (pairs - 3)
    phi = np.clip(phi, 0, 1)
    steps = after - phi[:, None] * before
    drift = steps.mean(axis=1) * (pairs > 1)  # One step cannot tell a drift from a shock.
    squares = np.sum((steps - drift[:, None]) ** 2, axis=1)
    sd = np.sqrt(squares / rng.chisquare(max(pairs - 1, 1), len(past)))
    drift, paths = rng.normal(drift, sd / np.sqrt(pairs)), [past[:, -1]]
    for _ in range(horizon):
        paths.append(drift + phi * paths[-1] + rng.normal(0, sd))
    return np.transpose(paths[1:])
