"""How an impulse spreads through (I - rho W)^-1, for every draw of rho."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.polynomial import chebyshev
from scipy.special import expit, logit

from bayesjax.data.frames import match_labels, numbers
from bayesjax.errors import DataError, counted, listing, suggestion
from bayesjax.results.fit import draw_dataset
from bayesjax.spatial import determinants
from bayesjax.spatial.problem import Problem

# The response is analytic in logit(rho), so this many solves give all draws to about 1e-10.
NODES = 48


def responses(
    problem: Problem,
    regime: int,
    rho: np.ndarray,
    impulse: np.ndarray,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """(I - rho W)^-1 impulse for each rho: shaped (..., N), or (...) if summed with `weights`."""

    def solve(values: np.ndarray) -> np.ndarray:
        matrix = problem.sample.matrices[regime]
        solved = np.array(
            [determinants.factorise(matrix, value).solve(impulse) for value in values]
        )
        return solved if weights is None else solved @ weights

    distinct, places = np.unique(rho, return_inverse=True)
    if len(distinct) <= NODES:
        return solve(distinct)[places.reshape(rho.shape)]
    low, high = np.asarray(problem.determinants.ends)[regime]
    positions = logit((rho - low) / (high - low))
    middle, half = (positions.max() + positions.min()) / 2, np.ptp(positions) / 2
    nodes = chebyshev.chebpts1(NODES)
    coefficients = chebyshev.chebfit(
        nodes, solve(low + (high - low) * expit(middle + half * nodes)), NODES - 1
    )
    return chebyshev.chebvander((positions - middle) / half, NODES - 1) @ coefficients


def impact_multipliers(problem: Problem, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean diagonal and the mean row sum of (I - rho W)^-1, for rho shaped (..., R)."""
    ones = np.ones(len(problem.sample.units))
    slopes = [
        determinants.slopes(problem.determinants, row) for row in rho.reshape(-1, rho.shape[-1])
    ]
    totals = [
        responses(problem, r, rho[..., r], ones, ones / len(ones)) for r in range(rho.shape[-1])
    ]
    return 1 - rho * np.reshape(slopes, rho.shape) / len(ones), np.stack(totals, axis=-1)


def impacts(problem: Problem, posterior: xr.Dataset) -> xr.Dataset:
    """LeSage and Pace's impacts of each regressor, in each regime."""
    rho, beta = posterior["rho"], posterior["beta"]
    beta = beta if problem.sample.fixed_effects else beta.isel(coef=slice(1, None))
    direct, total = (
        rho.copy(data=values) * beta for values in impact_multipliers(problem, rho.to_numpy())
    )
    return xr.Dataset({"direct": direct, "indirect": total - direct, "total": total})


def network_effects(
    problem: Problem,
    posterior: xr.Dataset,
    regime: int,
    exposure: Any,
    shares: Any,
    plan: Any,
    orders: int,
) -> xr.Dataset:
    """The paper's average effects of a plan, in all and split by unit and by order of neighbour."""
    units, rho = problem.sample.units, posterior["rho"].to_numpy()[..., regime]
    exposure = _by_unit(1.0 if exposure is None else exposure, units, "exposure")
    shares = _by_unit(1 / len(units) if shares is None else shares, units, "shares")
    size = _plan_size(posterior["beta"], plan)[..., None]
    unit_direct, unit_total = size * exposure, size * responses(problem, regime, rho, exposure)
    total, direct = unit_total @ shares, unit_direct @ shares

    propagated, loadings = exposure, []
    for _ in range(orders + 1):
        loadings.append(shares @ propagated)
        propagated = problem.sample.matrices[regime] @ propagated
    by_order = size * rho[..., None] ** np.arange(orders + 1) * loadings
    variables = {
        "total": ((), total),
        "direct": ((), direct),
        "network": ((), total - direct),
        "unit_total": (("unit",), unit_total),
        "unit_direct": (("unit",), unit_direct),
        "unit_network": (("unit",), unit_total - unit_direct),
        "by_order": (("order",), by_order),
        "higher_orders": ((), total - by_order.sum(axis=-1)),
    }
    return draw_dataset(variables, {"unit": units.to_numpy(), "order": np.arange(orders + 1)})


def _by_unit(values: Any, units: pd.Index, name: str) -> np.ndarray:
    if isinstance(values, pd.Series | Mapping):
        series = pd.Series(values)
        series = series.iloc[
            match_labels(series.index, units, f"The labels of {name}", "Index it by unit.")
        ]
    elif np.shape(values) in ((), (len(units),)):
        series = pd.Series(np.broadcast_to(values, len(units)), units)
    else:
        raise DataError(
            f"{name} has shape {np.shape(values)}, but there are {counted(len(units), 'unit')}."
        )
    array = numbers(series.rename(name))
    if np.isnan(array).any():
        raise DataError(
            f"{name} is empty for {listing(units[np.isnan(array)])}. Give every unit a value."
        )
    return array


def _plan_size(beta: xr.DataArray, plan: Any) -> np.ndarray:
    """The plan's weighted sum of coefficients, (chain, draw). Several styles take turns."""
    coefs = beta["coef"].to_numpy().tolist()
    if isinstance(plan, str):
        plan = {plan: 1.0}
    if isinstance(plan, Mapping | pd.Series):
        plan = pd.DataFrame([dict(plan)])
    if not isinstance(plan, pd.DataFrame) or plan.empty:
        raise ValueError(
            "plan must name a coefficient, map coefficients to their weights, or be a data frame "
            f"with a row per style. The coefficients are {listing(map(repr, coefs), 12)}."
        )
    for name in plan.columns.difference(coefs):
        raise ValueError(
            f"plan names {name!r}, which is not a coefficient.{suggestion(name, coefs)}"
        )
    styles = np.column_stack([numbers(plan[name]) for name in plan])
    if np.isnan(styles).any():
        raise DataError("plan has empty cells. Use 0 for a component that a style lacks.")
    draws = beta.sel(coef=list(plan)).to_numpy()
    count = draws.shape[0] * draws.shape[1]
    # Every style gets its share of the draws, and a fixed shuffle keeps the chains alike.
    turns = np.random.default_rng(0).permutation(
        (2 * np.arange(count) + 1) * len(styles) // (2 * count)
    )
    return (draws * styles[turns].reshape(draws.shape)).sum(axis=-1)
