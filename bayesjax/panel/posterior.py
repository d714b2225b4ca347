"""Standardised draws under the user's labels and in the user's units."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtri, ndtri

from bayesjax.data.frames import label_order
from bayesjax.data.labels import storable
from bayesjax.errors import check_choice
from bayesjax.mcmc.draws import Draws
from bayesjax.panel.blocks import feedback
from bayesjax.panel.problem import Problem
from bayesjax.panel.terms import groups
from bayesjax.panel.terms.term import Reported
from bayesjax.results.fit import Variables, draw_dataset, outcome_name

Trace = dict[str, np.ndarray]

# Per-unit draws are converted this many at a time, since they can fill the memory budget.
BLOCK = 32
# A few effects understate their kurtosis, and say too little of it for a variance to be finite.
LEAST_KURTOSIS, FEWEST_DF = 3.0, 3.0
AUXILIARY = ("effects_alpha", "effects_clusters", "variances_alpha", "variances_clusters")


def common_parameters(problem: Problem, trace: Trace) -> xr.Dataset:
    """Everything that all units share."""
    scaling, layout, design = problem.scaling, problem.layout, problem.design
    units, names = scaling.effect_units, layout.varying_names
    beta = trace["beta"][..., : len(layout.common_names)]
    means = trace["effects_mean"] @ units.T + effect_offsets(problem, trace["beta"])
    found = {
        "beta": Reported(beta * scaling.beta_units, "coef", layout.common_names),
        "population_mean": Reported(means, "effect", names),
        "effects_mean": Reported(means, "effect", names),
    }
    if not problem.switches.pooled_effects:
        variances = np.einsum("ia,...ab,ib->...i", units, trace["effects_cov"], units)
        sds = np.sqrt(np.maximum(variances, 0))
        errors, ratios = _sampling_errors(trace, len(problem.sample.grid.units))
        found["population_mean"] = Reported(means + errors @ units.T, "effect", names)
        found["population_sd"] = Reported(sds * ratios, "effect", names)
        found["effects_sd"] = Reported(sds, "effect", names)
        if "effects_residual_sd" in trace:
            found["effects_residual_sd"] = Reported(trace["effects_residual_sd"])
    found |= problem.family.reported(design, trace)
    found |= _of_terms(problem, trace, is_detail=False)
    found |= {name: Reported(trace[name]) for name in AUXILIARY if name in trace}
    found |= _of_terms(problem, trace, is_detail=True)
    variables: Variables = {
        name: ((axis,) if axis else (), values) for name, (values, axis, _) in found.items()
    }
    return draw_dataset(variables, {axis: labels for _, axis, labels in found.values() if axis})


def _sampling_errors(trace: Trace, units: int) -> tuple[np.ndarray, np.ndarray]:
    """How far the population's mean is from that of the units' effects, and the ratio of the sds.

    Given N effects with the covariance S and the kurtosis k, the population's variance is
    S N / (N - 1) times f / chi^2_f, with f = 2 (N - 1) / (k - 1). Its mean is normal with that
    variance over N. This is exact for normal effects under a flat prior, and nearly the Bayesian
    bootstrap for any. A draw's variates depend on its chain and its number alone.
    """
    covariances = trace["effects_cov"]
    *shape, size, _ = covariances.shape
    uniform = np.reshape(
        [
            np.random.default_rng(chain).uniform(size=(shape[-1], size + 1))
            for chain in range(int(np.prod(shape[:-1])))
        ],
        (*shape, size + 1),
    )
    variances = np.maximum(np.einsum("...aa->...a", covariances), 1e-100)
    kurtosis = np.clip(trace["effects_fourth_moment"] / variances**2, LEAST_KURTOSIS, None)
    df = np.maximum(2 * (units - 1) / (kurtosis - 1), FEWEST_DF)
    ratios = np.sqrt(units / max(units - 1, 1) * df / chdtri(df, uniform[..., -1:]))
    values, vectors = np.linalg.eigh(covariances)
    root = (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.swapaxes(-1, -2)
    errors = np.einsum("...ab,...b->...a", root, ndtri(uniform[..., :-1]))
    return errors * ratios / np.sqrt(units), ratios


def _of_terms(problem: Problem, trace: Trace, is_detail: bool) -> dict[str, Reported]:
    found: dict[str, Reported] = {}
    for term in problem.terms:
        if term.is_detail == is_detail:
            coefficients = trace["beta"][..., problem.terms.place(term.name, problem.design)]
            found |= term.reported(problem.design, trace, coefficients)
    return found


def effect_offsets(problem: Problem, beta: np.ndarray) -> np.ndarray:
    """(..., d): what centring took out of the units' effects, for the kernels' (..., p) beta."""
    common = beta[..., : len(problem.layout.common_names)]
    return problem.scaling.effect_offsets(common, problem.switches.time_effects)


def group_parameters(problem: Problem, draws: Draws) -> xr.Dataset:
    """Each group's effect and shocks."""
    labels, effects, shocks = groups.by_group(problem.design, draws.detail)
    variables: Variables = {
        "effects": (("group",), effects),
        "shocks": (("group", "period"), shocks.values),
    }
    return draw_dataset(variables, {"group": labels, "period": shocks.labels}, draws.stride)


def ranked_coefficients(problem: Problem, trace: Trace) -> pd.DataFrame:
    """Draws of the common covariates' coefficients per sd of each, with the largest first."""
    lags, names = problem.layout.lags, problem.layout.common_names
    values = trace["beta"].reshape(np.prod(trace["beta"].shape[:2]), -1)[:, lags : len(names)]
    order = np.argsort(-abs(values.mean(axis=0)), kind="stable")
    return pd.DataFrame(values * problem.scaling.scales[0], columns=names[lags:]).iloc[:, order]


def intercept_terms(problem: Problem) -> np.ndarray:
    """(term, unit): all that the shared parameters multiply in a unit's intercept."""
    equations, units = problem.data.equations, len(problem.sample.grid.units)
    of_beta = equations.intercept_terms
    parts = [np.zeros((len(problem.data.beta_guess), units)) if of_beta is None else of_beta]
    return np.vstack(parts + ([] if equations.path_means is None else [equations.path_means]))


def intercept_weights(trace: Trace) -> np.ndarray:
    """(..., term): those parameters."""
    others = [feedback.weights(trace["feedback"])] if "feedback" in trace else []
    return np.concatenate([trace["beta"], *others], axis=-1)


def in_data_units(problem: Problem, draws: Trace, effects: np.ndarray, name: str) -> np.ndarray:
    """(draw, unit): one of the units' coefficients, from the kernels' (draw, d, unit) effects."""
    check_choice("effect", name, problem.layout.varying_names)
    place = problem.layout.varying_names.index(name)
    loading = problem.scaling.effect_units[place]
    shared = loading[0] * intercept_weights(draws) @ intercept_terms(problem)
    offsets = effect_offsets(problem, draws["beta"])[:, place, None]
    return np.einsum("a,san->sn", loading, effects) + shared + offsets


def unit_parameters(problem: Problem, draws: Draws) -> xr.Dataset:
    """Each unit's coefficients and variance."""
    scaling, units = problem.scaling, problem.sample.grid.units
    trace = {name: values[:, :: draws.stride] for name, values in draws.trace.items()}
    beta, order = trace["beta"], label_order(units)

    def ordered(values: np.ndarray) -> np.ndarray:
        return values if values.shape[-1] == 1 else values.take(order, axis=-1)

    effects, offsets = np.empty(draws.detail["effects"].shape), effect_offsets(problem, beta)
    weights, terms = intercept_weights(trace), ordered(intercept_terms(problem))
    terms = terms[:, : np.size(effects, -1)]  # Pooled effects are one column, with no terms.
    for chain, block in itertools.product(range(len(beta)), range(0, beta.shape[1], BLOCK)):
        part = np.s_[chain, block : block + BLOCK]
        standard = ordered(draws.detail["effects"][part])
        np.einsum("ab,dbn->dan", scaling.effect_units, standard, out=effects[part])
        effects[part] += offsets[part][..., None]
        effects[part][:, 0] += scaling.scales[0] * weights[part] @ terms
    if problem.switches.likelihood.has_variances:
        sigma2 = ordered(draws.detail["sigma2"])
    else:
        sigma2 = problem.family.noise_variance(problem.design, trace)[..., None]
    variables: Variables = {
        "effects": (("unit", "effect"), effects.swapaxes(2, 3)),
        "sigma2": (("unit",), sigma2 * scaling.scales[0] ** 2),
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
    labels = [storable(problem.layout.label(period)) for period in periods]
    coords = {"unit": grid.units[order].to_numpy(), "period": labels}
    return xr.Dataset({outcome_name(problem.layout.y): (("unit", "period"), values)}, coords)


def point_estimates(problem: Problem, trace: Trace) -> xr.Dataset:
    """The common parameters, less those that need a draw of the units' own."""
    drawn = ["effects_sd", "effects_residual_sd", "sigma2_mean", "variance_shares"]
    drawn += ["effects_clusters", "variances_clusters"]
    drawn += ["population_mean", "population_sd"]
    drawn += [] if problem.switches.pooled_effects else ["effects_mean"]
    return common_parameters(problem, trace).drop_vars(drawn, errors="ignore")
