"""Standardised draws under the user's labels and in the user's units."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesjax.data.frames import label_order
from bayesjax.data.labels import as_text, short, storable
from bayesjax.errors import counted
from bayesjax.mcmc.draws import Draws
from bayesjax.panel.prepare.problem import Problem
from bayesjax.results.fit import Variables, draw_dataset, outcome_name

# Per-unit draws are converted this many at a time, since they can fill the memory budget.
BLOCK = 32
AUXILIARY = ("effects_alpha", "effects_clusters", "variances_alpha", "variances_clusters")
# A printed fit with more rows leaves out these, and most of many shrunk coefficients.
MOST_PRINTED_ROWS, LARGEST_PRINTED = 20, 10
NUISANCE = (
    "period_effects",
    "history",
    "initial_conditions",
    "volatility",
    "period_volatility",
    *AUXILIARY,
)


def title(problem: Problem) -> str:
    """The data and the switches, in two lines."""
    layout, switches, sample = problem.layout, problem.switches, problem.sample
    first, last = (short(layout.label(period)) for period in sample.periods[[0, -1]])
    periods = "averaged" if switches.averages_trends else "with" if switches.time_effects else "no"
    noise = (
        f"{switches.variances} variances, {'Student-t' if switches.student else 'normal'} shocks"
    )
    past = "outcome" if switches.response else "change"
    observations = np.sum(~np.isnan(problem.design.rows.y))
    return (
        f"Panel model of {layout.scale.label(layout.y)}: "
        f"{counted(len(sample.grid.units), 'unit')}, "
        f"{counted(observations, 'observation')}, {first} to {last}\n"
        f"{switches.effects} effects, {switches.response or noise}, {periods} period effects"
        + (f", a history of {counted(switches.history, past)}" if switches.history else "")
        + "".join(f", exposure {name}" for name in layout.exposure)
        + (", volatility" if switches.volatility else "")
        + ("" if layout.scale.lower is None else f", a lower bound of {layout.scale.lower:g}")
        + ("" if layout.scale.upper is None else f", an upper bound of {layout.scale.upper:g}")
        + (f", groups by {layout.groups.column}" if layout.groups else "")
        + (f", a {switches.shrinkage} prior" if switches.shrinkage else "")
        + (", one component" if switches.components == 1 else "")
        + (", the paper's priors" if switches.paper else "")
        + (f", Pitman-Yor discount {switches.discount:g}" if switches.discount else "")
        + (", skew-normal components" if switches.skew else "")
    )


def period_labels(problem: Problem, periods: np.ndarray) -> list[Any]:
    """The user's labels, as coordinates."""
    return [storable(problem.layout.label(period)) for period in periods]


def common_parameters(problem: Problem, trace: dict[str, np.ndarray]) -> xr.Dataset:
    """Everything that all units share."""
    scaling, switches = problem.scaling, problem.switches
    units, scale = scaling.effect_units, scaling.scales[0]
    beta = trace["beta"][..., problem.coefficients["beta"]]
    offsets = scaling.effect_offsets(beta, switches.time_effects)
    variables: Variables = {
        "beta": (("coef",), beta * scaling.beta_units),
        "effects_mean": (("effect",), trace["effects_mean"] @ units.T + offsets),
    }
    if not switches.pooled_effects:
        variances = np.einsum("ia,...ab,ib->...i", units, trace["effects_cov"], units)
        variables["effects_sd"] = (("effect",), np.sqrt(np.maximum(variances, 0)))
    if "effects_residual_sd" in trace and not switches.pooled_effects:
        variables["effects_residual_sd"] = ((), trace["effects_residual_sd"])
    if switches.response is None:
        name = "sigma2" if switches.variance_prior.is_common else "sigma2_mean"
        variables[name] = ((), trace["sigma2"] * scale**2)
    if switches.student:
        variables["nu"] = ((), trace["nu"])
    if switches.time_effects:
        variables["period_effects"] = (("period",), scaling.index(trace["period_effects"]))
        variables["period_drift"] = ((), trace["period_drift"] * scale)
        variables["period_sd"] = ((), trace["period_sd"] * scale)
    if problem.layout.groups is not None:
        variables |= {name: ((), trace[name] * scale) for name in ("group_sd", "group_shock_sd")}
        variables["variance_shares"] = (("source",), _variance_shares(problem, trace))
    variables |= {name: ((), trace[name]) for name in AUXILIARY if name in trace}
    coords = {
        "source": ["group", "group shock", "unit", "shock"],
        "coef": problem.layout.common_names,
        "effect": problem.layout.varying_names,
        "period": period_labels(problem, problem.sample.periods),
    }
    added, labels = _added_coefficients(problem, trace)
    return draw_dataset(variables | added, coords | labels)


def _variance_shares(problem: Problem, trace: dict[str, np.ndarray]) -> np.ndarray:
    """Of what an equation leaves after its regressors and its period effect."""
    noise = trace["sigma2"] * (trace["nu"] / (trace["nu"] - 2) if "nu" in trace else 1)
    if problem.switches.response is not None:
        noise = problem.model.discrete.latent_variance(trace["family"])
    parts = [
        trace["group_sd"] ** 2,
        trace["group_shock_sd"] ** 2,
        trace["effects_cov"][..., 0, 0],
        noise,
    ]
    return np.stack(parts / np.sum(parts, axis=0), axis=-1)


def group_parameters(problem: Problem, draws: Draws) -> xr.Dataset:
    """Each group's effect and shocks."""
    if (groups := problem.layout.groups) is None:
        raise ValueError("The model has no groups. Fit it with groups=, the column that has them.")
    periods, scale = problem.design.rows.periods, problem.scaling.scales[0]
    variables: Variables = {
        "effects": (("group",), scale * draws.detail["group_effects"]),
        "shocks": (
            ("group", "period"),
            scale * draws.detail["group_shocks"][:, :, : len(periods)].swapaxes(2, 3),
        ),
    }
    coords = {
        "group": pd.Index(groups.labels, tupleize_cols=False).to_numpy(),
        "period": period_labels(problem, periods),
    }
    return draw_dataset(variables, coords, draws.stride)


def ranked_coefficients(problem: Problem, trace: dict[str, np.ndarray]) -> pd.DataFrame:
    """Draws of the common covariates' coefficients per sd of each, with the largest first."""
    lags, names = problem.layout.lags, problem.layout.common_names
    values = trace["beta"].reshape(np.prod(trace["beta"].shape[:2]), -1)[:, lags : len(names)]
    order = np.argsort(-abs(values.mean(axis=0)), kind="stable")
    return pd.DataFrame(values * problem.scaling.scales[0], columns=names[lags:]).iloc[:, order]


def folded(
    problem: Problem, trace: dict[str, np.ndarray], rows: pd.Index
) -> tuple[np.ndarray, list[str]]:
    """Which rows of a long summary to print, and a note on the others."""
    kinds = rows.str.partition("[").get_level_values(0)
    is_hidden = kinds.isin(NUISANCE) & (len(rows) > MOST_PRINTED_ROWS)
    names = np.array(problem.layout.common_names, object)
    shrunk = ranked_coefficients(problem, trace).columns.intersection(
        names[problem.shrunk[0, : len(names)]], sort=False
    )
    if len(shrunk) > MOST_PRINTED_ROWS:
        is_hidden |= rows.isin([f"beta[{name}]" for name in shrunk[LARGEST_PRINTED:]])
    counts = (
        kinds[is_hidden].value_counts(sort=False).rename({"beta": "smaller shrunk coefficients"})
    )
    named = ", ".join(f"{name} ({count})" for name, count in counts.items())
    return ~is_hidden, [f"summary() also has: {named}."] * bool(named)


def _added_coefficients(
    problem: Problem, trace: dict[str, np.ndarray]
) -> tuple[Variables, dict[str, Any]]:
    """Those of the terms that the model builds itself, with their labels."""
    layout, terms, scales = problem.layout, problem.terms, problem.scaling.scales
    units = {"history": 1.0, "at_bound": scales[0]}
    if terms.initial is not None:
        units["initial_conditions"] = scales[0] / scales[terms.initial.variables(layout)]
    variables: Variables = {}
    coords: dict[str, Any] = {}
    for name, priors in problem.design.priors().items():
        if priors:
            values = trace["beta"][..., problem.coefficients[name]] * units[name]
            variables[name], coords[f"{name}_term"] = ((f"{name}_term",), values), list(priors)
    if (outcome := layout.discrete) is not None:
        named = problem.model.discrete.named(trace["family"], list(map(as_text, outcome.labels)))
        for name, (values, labels) in named.items():
            variables[name], coords["cut"] = (
                (("cut",) * bool(labels), values),
                labels or coords.get("cut"),
            )
    if (noise := terms.noise) is not None:
        by_cell, by_period = np.split(trace["volatility"], [len(noise.names)], axis=-1)
        variables["volatility"] = (("volatility_term",), by_cell)
        coords["volatility_term"] = list(noise.names)
        if len(noise.periods):
            centred = by_period - by_period @ noise.shares[:, None]
            variables["period_volatility"] = (("volatility_period",), centred)
            coords["volatility_period"] = period_labels(problem, noise.periods)
    return variables, coords


def shared_intercepts(problem: Problem, beta: np.ndarray) -> np.ndarray:
    """(..., unit): the part of each standardised intercept that the initial conditions predict."""
    terms = problem.data.equations.intercept_terms
    return np.zeros((*beta.shape[:-1], 1)) if terms is None else beta @ np.asarray(terms)


def unit_parameters(problem: Problem, draws: Draws) -> xr.Dataset:
    """Each unit's coefficients and variance."""
    scaling, units = problem.scaling, problem.sample.grid.units
    beta = draws.trace["beta"][:, :: draws.stride]
    standard, order = draws.detail["effects"], label_order(units)
    offsets = scaling.effect_offsets(
        beta[..., problem.coefficients["beta"]], problem.switches.time_effects
    )
    effects = np.empty(standard.shape)
    is_ordered = standard.shape[-1] == 1 or (np.diff(order) > 0).all()
    for chain, block in itertools.product(range(len(beta)), range(0, beta.shape[1], BLOCK)):
        part = np.s_[chain, block : block + BLOCK]
        own = standard[part] if is_ordered else standard[part].take(order, axis=-1)
        np.einsum("ab,dbn->dan", scaling.effect_units, own, out=effects[part])
        effects[part] += offsets[part][..., None]
        if problem.terms.initial is not None:
            effects[part][:, 0] += (
                scaling.scales[0] * shared_intercepts(problem, beta[part])[:, order]
            )
    sigma2 = draws.detail["sigma2"]
    if problem.switches.response is not None:
        sigma2 = problem.model.discrete.latent_variance(draws.trace["family"][:, :: draws.stride])[
            ..., None
        ]
    sigma2 = sigma2.take(order, axis=-1) if sigma2.shape[-1] > 1 else sigma2.copy()
    sigma2 *= scaling.scales[0] ** 2
    variables: Variables = {
        "effects": (("unit", "effect"), effects.swapaxes(2, 3)),
        "sigma2": (("unit",), sigma2),
    }
    return by_unit(variables, units[order], draws.stride, effect=problem.layout.varying_names)


def by_unit(variables: Variables, units: pd.Index, stride: int, **coords: Any) -> xr.Dataset:
    """Label (chain, draw, unit, ...) arrays, with the units in ascending order."""
    order = label_order(units)

    def arranged(values: np.ndarray) -> np.ndarray:
        if values.shape[2] == len(units):
            return values if (np.diff(order) > 0).all() else values[:, :, order]
        return np.broadcast_to(values, (*values.shape[:2], len(units), *values.shape[3:]))

    variables = {name: (dims, arranged(values)) for name, (dims, values) in variables.items()}
    return draw_dataset(variables, {"unit": units[order].to_numpy(), **coords}, stride)


def observed_data(problem: Problem) -> xr.Dataset:
    """The outcome by unit and period."""
    grid, periods = problem.sample.grid, problem.sample.periods
    order = label_order(grid.units)
    values = problem.scaling.observed(grid, periods).T[order]
    coords = {"unit": grid.units[order].to_numpy(), "period": period_labels(problem, periods)}
    return xr.Dataset({outcome_name(problem.layout.y): (("unit", "period"), values)}, coords)


def point_estimates(problem: Problem, trace: dict[str, np.ndarray]) -> xr.Dataset:
    """The common parameters, less those that need a draw of the units' own."""
    drawn = [
        "effects_sd",
        "effects_residual_sd",
        "sigma2_mean",
        "effects_clusters",
        "variances_clusters",
        "variance_shares",
    ]
    drawn += ["effects_mean"] * (not problem.switches.pooled_effects)
    return common_parameters(problem, trace).drop_vars(drawn, errors="ignore")
