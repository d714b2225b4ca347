"""The effects of a plan on the aggregate (the paper's section 5), and tables of any effects."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesjax.data.frames import match_labels, numbers
from bayesjax.errors import DataError, check_choice, check_count, counted, listing, suggestion
from bayesjax.results.fit import draw_dataset
from bayesjax.spatial.impacts import beta_and_theta, responses, rhos
from bayesjax.spatial.prepare.problem import Problem


def regime_place(problem: Problem, regime: str | None) -> int:
    """The regime may go unnamed if it is the only one."""
    regimes = problem.sample.regimes
    if regime is None and len(regimes) == 1:
        return 0
    check_choice("regime", str(regime), regimes)
    return regimes.index(str(regime))


def network_effects(
    problem: Problem,
    posterior: xr.Dataset,
    regime: str | None,
    exposure: Any,
    shares: Any,
    plan: Any,
    orders: int,
) -> xr.Dataset:
    """The paper's average effects of a plan, in all and split by unit and by order of neighbour."""
    check_count("orders", orders, 0)
    sample = problem.sample
    place = regime_place(problem, regime)
    units = sample.units
    matrix = sample.matrices[place]
    rho = rhos(problem, posterior)[..., [place]]
    exposure = _by_unit(1.0 if exposure is None else exposure, units, "exposure")
    shares = _by_unit(1 / len(units) if shares is None else shares, units, "shares")
    weights = _plan_weights(sample.coefs[: len(sample.x)], plan, rho.shape[:2])
    beta, theta = np.sum(weights * beta_and_theta(problem, posterior), axis=-1, keepdims=True)
    # What reaches the first neighbours, through their outcomes and through any Durbin terms.
    passed_on = beta * rho + theta
    unit_direct = beta * exposure
    unit_network = passed_on * responses(problem, place, rho[..., 0], matrix @ exposure)
    direct, network = unit_direct @ shares, unit_network @ shares

    propagated, loadings = exposure, []
    for _ in range(orders):
        propagated = matrix @ propagated
        loadings.append(shares @ propagated)
    further = passed_on * rho ** np.arange(orders) * loadings
    variables = {
        "total": ((), direct + network),
        "direct": ((), direct),
        "network": ((), network),
        "unit_total": (("unit",), unit_direct + unit_network),
        "unit_direct": (("unit",), unit_direct),
        "unit_network": (("unit",), unit_network),
        "by_order": (("order",), np.concatenate([direct[..., None], further], axis=-1)),
        "higher_orders": ((), network - further.sum(axis=-1)),
    }
    return draw_dataset(variables, {"unit": units.to_numpy(), "order": np.arange(orders + 1)})


def effects_table(
    effects: xr.Dataset, quantiles: Sequence[float] = (0.05, 0.16, 0.5, 0.84, 0.95)
) -> pd.DataFrame:
    """A summary of simulated effects, like the paper's Table VIII.

    Args:
        effects: The result of a fit's `impacts` or `network_effects`, or of the same from `mle`.
        quantiles: The probabilities to report.

    Returns:
        A row for the total effect and for each of its two parts, by regime and coefficient for
        impacts. The columns are `mean`, `sd`, the quantiles, and `prob_negative`. If some draws
        are unstable, and so have no long run, `prob_unstable` is their share. The rest is then
        given stability, and `mean` and `sd` are empty, since the impacts have no bound.

    Raises:
        ValueError: If `effects` is not such a result, or a quantile is not strictly between 0 and
            1.
    """
    if not isinstance(effects, xr.Dataset) or "total" not in effects or "draw" not in effects.dims:
        raise ValueError("effects must be the result of fit.network_effects() or fit.impacts().")
    if not all(0 < level < 1 for level in quantiles):
        raise ValueError(f"quantiles must be strictly between 0 and 1, not {quantiles!r}.")
    kinds = [kind for kind in ("total", "direct", "indirect", "network") if kind in effects]
    draws = effects[kinds].to_dataarray("effect").transpose(..., "effect")
    keys = [dim for dim in draws.dims if dim not in ("chain", "draw")]
    rows = draws.to_series().groupby(keys, sort=False)
    columns = {"mean": rows.mean(), "sd": rows.std()}
    columns |= {f"{100 * level:g}%": rows.quantile(level) for level in quantiles}
    columns["prob_negative"] = rows.agg(lambda values: (values.dropna() < 0).mean())
    table, unstable = pd.DataFrame(columns), 1 - rows.count() / rows.size()
    if unstable.any():
        table.loc[unstable > 0, ["mean", "sd"]] = np.nan
        table["prob_unstable"] = unstable
    return table


def _by_unit(values: Any, units: pd.Index, name: str) -> np.ndarray:
    if isinstance(values, pd.Series | Mapping):
        series = pd.Series(values)
        places = match_labels(series.index, units, f"The labels of {name}", "Index it by unit.")
        series = series.iloc[places]
    elif np.shape(values) in ((), (len(units),)):
        are_numbered = units.dtype.kind in "iu" and np.ptp(units) == len(units) - 1
        if not are_numbered and len(np.unique(values)) > 1:
            raise DataError(
                f"{name} has no labels, so its values cannot be matched to the units "
                f"({listing(units, 3)}). Pass pandas.Series({name}, index=ids), where ids lists "
                "the units in its order."
            )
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


def _plan_weights(coefs: list[str], plan: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The weight of each regressor, (chain, draw, regressor). Several styles take turns."""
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
            f"plan names {name!r}, which is not a coefficient of x.{suggestion(name, coefs)}"
        )
    styles = np.column_stack([numbers(plan[name]) for name in plan])
    if np.isnan(styles).any():
        raise DataError("plan has empty cells. Use 0 for a component that a style lacks.")
    styles = styles @ np.eye(len(coefs))[list(map(coefs.index, plan))]
    count = shape[0] * shape[1]
    # Every style gets its share of the draws, and a fixed shuffle keeps the chains alike.
    turns = (2 * np.arange(count) + 1) * len(styles) // (2 * count)
    return styles[np.random.default_rng(0).permutation(turns)].reshape(*shape, -1)
