"""Standardised draws under the user's labels and in the user's units."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesjax.data.frames import label_order
from bayesjax.data.labels import short, storable
from bayesjax.errors import counted
from bayesjax.mcmc.draws import Draws
from bayesjax.panel.prepare.problem import Problem
from bayesjax.results.fit import Variables, draw_dataset, outcome_name

# Per-unit draws are converted this many at a time, since they can fill the memory budget.
BLOCK = 32
AUXILIARY = ("effects_alpha", "effects_clusters", "variances_alpha", "variances_clusters")


def title(problem: Problem) -> str:
    """The data and the switches, in two lines."""
    layout, switches, sample = problem.layout, problem.switches, problem.sample
    first, last = (short(layout.calendar.label(period)) for period in sample.periods[[0, -1]])
    return (
        f"Panel model of {layout.y}: {counted(len(sample.grid.units), 'unit')}, "
        f"{counted(sample.observed.sum(), 'observation')}, {first} to {last}\n"
        f"{switches.effects} effects, {switches.variances} variances, "
        f"{'Student-t' if switches.student else 'normal'} shocks, "
        f"{'with' if switches.time_effects else 'no'} period effects"
        + (", the paper's priors" if switches.paper else "")
        + (f", Pitman-Yor discount {switches.discount:g}" if switches.discount else "")
        + (", skew-normal components" if switches.skew else "")
    )


def period_labels(problem: Problem, periods: np.ndarray) -> list[Any]:
    """The user's labels, as coordinates."""
    return [storable(problem.layout.calendar.label(period)) for period in periods]


def common_parameters(problem: Problem, trace: dict[str, np.ndarray]) -> xr.Dataset:
    """Everything that all units share."""
    scaling, switches = problem.scaling, problem.switches
    units, scale = scaling.effect_units, scaling.scales[0]
    offsets = scaling.effect_offsets(trace["beta"], switches.time_effects)
    variables: Variables = {
        "beta": (("coef",), trace["beta"] * scaling.beta_units),
        "effects_mean": (("effect",), trace["effects_mean"] @ units.T + offsets),
    }
    if not switches.pooled_effects:
        variances = np.einsum("ia,...ab,ib->...i", units, trace["effects_cov"], units)
        variables["effects_sd"] = (("effect",), np.sqrt(np.maximum(variances, 0)))
    name = "sigma2" if switches.variance_prior.is_common else "sigma2_mean"
    variables[name] = ((), trace["sigma2"] * scale**2)
    if switches.student:
        variables["nu"] = ((), trace["nu"])
    if switches.time_effects:
        variables["period_effects"] = (("period",), scaling.outcome(trace["period_effects"]))
        variables["period_drift"] = ((), trace["period_drift"] * scale)
        variables["period_sd"] = ((), trace["period_sd"] * scale)
    variables |= {name: ((), trace[name]) for name in AUXILIARY if name in trace}
    coords = {
        "coef": problem.layout.common_names,
        "effect": problem.layout.varying_names,
        "period": period_labels(problem, problem.sample.periods),
    }
    return draw_dataset(variables, coords)


def unit_parameters(problem: Problem, draws: Draws) -> xr.Dataset:
    """Each unit's coefficients and variance."""
    scaling, units = problem.scaling, problem.sample.grid.units
    beta = draws.trace["beta"][:, :: draws.stride]
    standard, order = draws.detail["effects"], label_order(units)
    offsets = scaling.effect_offsets(beta, problem.switches.time_effects)
    effects = np.empty(standard.shape)
    is_ordered = standard.shape[-1] == 1 or (np.diff(order) > 0).all()
    for chain, block in itertools.product(range(len(beta)), range(0, beta.shape[1], BLOCK)):
        part = np.s_[chain, block : block + BLOCK]
        own = standard[part] if is_ordered else standard[part].take(order, axis=-1)
        np.einsum("ab,dbn->dan", scaling.effect_units, own, out=effects[part])
        effects[part] += offsets[part][..., None]
    sigma2 = draws.detail["sigma2"]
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
    values = problem.scaling.outcome(grid.at(periods)[0]).T[order]
    coords = {"unit": grid.units[order].to_numpy(), "period": period_labels(problem, periods)}
    return xr.Dataset({outcome_name(problem.layout.y): (("unit", "period"), values)}, coords)


def point_estimates(problem: Problem, trace: dict[str, np.ndarray]) -> xr.Dataset:
    """The common parameters, less those that need a draw of the units' own."""
    drawn = ["effects_sd", "sigma2_mean", "effects_clusters", "variances_clusters"]
    drawn += ["effects_mean"] * (not problem.switches.pooled_effects)
    return common_parameters(problem, trace).drop_vars(drawn, errors="ignore")
