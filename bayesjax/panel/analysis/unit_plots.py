"""Pictures of the units' effects and variances."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtr, owens_t

from bayesjax.compiling.target import on_host
from bayesjax.errors import check_choice, check_level
from bayesjax.panel.analysis.in_sample import outcome_variances
from bayesjax.panel.families.continuous import AS_GIVEN
from bayesjax.panel.families.family import Family
from bayesjax.panel.mixtures.arrays import Conditions
from bayesjax.panel.mixtures.kind import MixtureKind
from bayesjax.panel.mixtures.report import Components
from bayesjax.panel.posterior import (
    effect_offsets,
    in_data_units,
    intercept_terms,
    intercept_weights,
)
from bayesjax.panel.prepare.sample import first_values
from bayesjax.panel.problem import Problem
from bayesjax.panel.terms.initial import InitialConditions
from bayesjax.results.axes import axes_or_new, plain
from bayesjax.results.bands import band, evenly_spaced, shade

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Selected = dict[str, np.ndarray]

GRID_POINTS = 150
# The distribution over all units is an average over this many of their conditions.
REPRESENTATIVES = 60
VARIANCE = "sigma2"


def effect_distribution(
    problem: Problem,
    draws: Selected,
    effect: str,
    given: float | Sequence[float] | None,
    level: float,
    ax: "Axes | None",
) -> "Axes":
    """The population distribution of one coefficient, as in the paper's Figure 5.2."""
    kind = problem.switches.effect_mixture
    if kind is None:
        raise ValueError("Flat effects have no distribution to plot. Use plot_effects_by_initial.")
    check_level(level)
    loading, offsets = _to_user_units(problem, draws, effect)
    curves = _conditions(problem, given)
    values = _unit_effects(problem, draws, effect)
    low, high = np.quantile(values, [0.002, 0.998])
    grid = np.linspace(low - 0.15 * (high - low), high + 0.15 * (high - low), GRID_POINTS)

    ax = axes_or_new(ax)
    for label, (conditions, terms) in curves.items():
        shifts = loading[0] * intercept_weights(draws) @ terms
        grids = grid - offsets[:, None]
        heights = population_curves(kind, draws, conditions, loading, grids, shifts)
        (line,) = ax.plot(grid, heights.mean(axis=0), label=label)
        name = f"{level:.0%} band" if given is None else None
        shade(ax, grid, band(heights, level), line.get_color(), 0.25, name)
    ax.set(xlabel=_axis_label(effect), ylabel="density" if kind.spread else "share of units below")
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False)
    return ax


def population_curves(
    kind: MixtureKind,
    draws: Selected,
    conditions: Conditions,
    loading: np.ndarray,
    grids: np.ndarray,
    shifts: np.ndarray | None = None,
) -> np.ndarray:
    """For each draw, the density (or for atoms the CDF) of loading'lambda on that draw's grid.

    `shifts` are added to it, by draw and condition.
    """
    mixture = {name: draws[name] for name in draws if name.startswith("effects_")}
    with on_host():
        log_weights, means, factors, skews = jax.device_get(_components(kind, mixture, conditions))
    curves = []
    for draw, grid in enumerate(grids):
        weights = np.exp(log_weights[draw])[..., None]
        distance = grid - np.tensordot(loading, means[draw], 1)[..., None]
        if shifts is not None:
            distance = distance - shifts[draw, :, None]
        if factors is None:
            heights = (distance >= 0).astype(float)
        else:
            # Averaged over each cell, so that a component narrower than the grid keeps its mass.
            sd = np.linalg.norm(np.tensordot(loading, factors[draw], 1), axis=0)[:, None, None]
            cell = grid[1] - grid[0]
            skew = None if skews is None else (loading @ skews[draw])[:, None, None]
            above, below = (_cdf(distance + side * cell / 2, sd, skew) for side in (1, -1))
            heights = (above - below) / cell
        curves.append((weights * heights).sum(axis=0).mean(axis=0))
    return np.array(curves)


def effects_by_initial(problem: Problem, draws: Selected, effect: str, ax: "Axes | None") -> "Axes":
    """A point per unit."""
    means = _unit_effects(problem, draws, effect).mean(axis=0)
    name, centre, scale, family = _first_condition(problem)
    values = first_values(problem.sample.grid.values[:1])
    if problem.design.initial_values is not None:
        values = problem.design.initial_values
    ax = axes_or_new(ax)
    initial, axis = family.on_axis(centre + scale * values[0])
    initial, means = np.broadcast_arrays(initial, means)
    ax.scatter(initial, means, s=10, alpha=0.5, linewidths=0)
    ax.set(xlabel=plain(f"first {name}"), ylabel=f"{_axis_label(effect)}, posterior mean")
    ax.set_xscale(**axis)
    return ax


def effect_pairs(
    problem: Problem, draws: Selected, effect: str, other: str, ax: "Axes | None"
) -> "Axes":
    """A point per unit."""
    names, points, ax = [*problem.layout.varying_names, VARIANCE], [], axes_or_new(ax)
    for argument, name, axis in (("other", other, "x"), ("effect", effect, "y")):
        check_choice(argument, name, names)
        is_variance = name not in problem.layout.varying_names
        values = (
            _unit_variances(problem, draws) if is_variance else _unit_effects(problem, draws, name)
        )
        points.append(values.mean(axis=0))
        label = _variance_label(problem) if is_variance else _axis_label(name)
        ax.set(**{f"{axis}label": f"{label}, posterior mean"})
        ax.set(**{f"{axis}scale": "log" if is_variance else "linear"})
    across, up = np.broadcast_arrays(*points)
    ax.scatter(across, up, s=10, alpha=0.5, linewidths=0)
    return ax


def variance_distribution(
    problem: Problem, draws: Selected, level: float, ax: "Axes | None"
) -> "Axes":
    """The distribution of the units' log variances in each draw, smoothed by a normal kernel."""
    if problem.switches.variance_prior.is_common and problem.switches.likelihood.has_variances:
        raise ValueError("A common variance has no distribution across units to plot.")
    check_level(level)
    logs = np.log10(_unit_variances(problem, draws))
    logs = logs[:, ~np.isnan(logs[0])]
    (low, high), units = np.quantile(logs, [0.001, 0.999]), logs.shape[1]
    # Silverman's rule, but no narrower than the grid.
    width = max(0.9 * logs.std(axis=1).mean() * units**-0.2, (high - low) / GRID_POINTS, 1e-3)
    edges = np.linspace(low - 3 * width, high + 3 * width, 2 * GRID_POINTS + 1)
    grid = (edges[1:] + edges[:-1]) / 2
    shares = np.array([np.histogram(own, edges)[0] for own in logs]) / units
    heights = (
        shares @ np.exp(-(((grid - grid[:, None]) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
    )
    ax = axes_or_new(ax)
    (line,) = ax.plot(10**grid, heights.mean(axis=0), label="posterior mean")
    shade(ax, 10**grid, band(heights, level), line.get_color(), 0.25, f"{level:.0%} band")
    ax.set(xscale="log", xlabel=_variance_label(problem), ylabel="density, per factor of ten")
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False)
    return ax


def ranked(draws: pd.DataFrame, label: str, level: float, ax: "Axes | None") -> "Axes":
    """A row for each column of draws, with its mean and an interval."""
    check_level(level)
    ax, rows = axes_or_new(ax), np.arange(draws.shape[1])
    ax.axvline(0, color="black", linewidth=0.8)
    ax.hlines(rows, *band(draws.to_numpy(), level), label=f"{level:.0%} interval")
    ax.plot(draws.mean(), rows, "o", markersize=4, label="posterior mean")
    ax.set_yticks(rows, [plain(name) for name in draws], fontsize=min(10, 250 / len(rows)))
    ax.set(xlabel=label, ylim=(len(rows) - 0.5, -0.5))
    ax.legend(frameon=False, loc="lower right")
    return ax


def _unit_effects(problem: Problem, draws: Selected, effect: str) -> np.ndarray:
    return in_data_units(problem, draws, draws["effects"], effect)


def _unit_variances(problem: Problem, draws: Selected) -> np.ndarray:
    if not problem.switches.likelihood.has_variances:
        return np.maximum(outcome_variances(problem, draws), 1e-12)
    return draws["sigma2"] * problem.scaling.scales[0] ** 2


def _variance_label(problem: Problem) -> str:
    name = "sigma2" if problem.switches.likelihood.has_variances else "variance"
    return plain(f"unit {name} of {problem.layout.outcome_label}")


def _cdf(distance: np.ndarray, sd: np.ndarray, skew: np.ndarray | None) -> np.ndarray:
    """Of sd times a standard normal, plus skew times a half-normal."""
    if skew is None:
        return ndtr(distance / sd)
    z = distance / np.hypot(sd, skew)
    return ndtr(z) - 2 * owens_t(z, skew / sd)


@partial(jax.jit, static_argnums=0)
def _components(kind: MixtureKind, draws: Selected, conditions: Conditions) -> Components:
    return jax.vmap(lambda draw: Components.recorded(kind, draw, "effects", conditions))(draws)


def _to_user_units(problem: Problem, draws: Selected, effect: str) -> tuple[np.ndarray, np.ndarray]:
    """The coefficient is loading'lambda plus an offset per draw."""
    check_choice("effect", effect, problem.layout.varying_names)
    place = problem.layout.varying_names.index(effect)
    return problem.scaling.effect_units[place], effect_offsets(problem, draws["beta"])[:, place]


def _first_condition(problem: Problem) -> tuple[str, float, float, Family]:
    """Its name, and what gives it the data's units in the first period."""
    layout, scaling = problem.layout, problem.scaling
    name = (layout.variable_names[layout.conditioning_rows] or [str(layout.y)])[0]
    if name != str(layout.y):
        return name, 0.0, 1.0, AS_GIVEN
    level = problem.hyper.period_anchors[0] if layout.conditioning else 0.0
    return name, scaling.centres[0] + scaling.scales[0] * level, scaling.scales[0], layout.family


def _conditions(
    problem: Problem, given: float | Sequence[float] | None
) -> dict[str, tuple[Conditions, np.ndarray]]:
    """By each curve's label, the conditions to average over and their terms in the intercept."""
    conditioning, values = problem.conditioning, problem.design.initial_values
    terms = intercept_terms(problem)
    if conditioning is None or values is None or not problem.switches.conditional_effects:
        if given is not None:
            raise ValueError(
                "given needs effects='mglrx'; other priors ignore the initial condition."
            )
        units = evenly_spaced(terms.shape[1], REPRESENTATIVES if terms.any() else 1)
        return {"posterior mean": (Conditions(np.ones((1, len(units))), None), terms[:, units])}
    if given is None:
        ranks = ((np.arange(REPRESENTATIVES) + 0.5) / REPRESENTATIVES * values.shape[1]).astype(int)
        units = np.argsort(values[0])[ranks]
        return {"posterior mean": (conditioning.at(values[:, units]), terms[:, units])}
    (name, centre, scale, family), curves = _first_condition(problem), {}
    for value in np.atleast_1d(given):
        first, own = (family.forward(value) - centre) / scale, np.zeros((len(terms), 1))
        if not np.isfinite(first):
            raise ValueError(f"given must hold values that {name!r} can take, not {value:g}.")
        if problem.terms.find(InitialConditions):
            own[problem.terms.place(InitialConditions.name, problem.design).start] = (
                first - values[0].mean()
            )
        conditions = conditioning.at(np.vstack([[first], conditioning.centres[1:]]))
        curves[plain(f"first {name} = {value:g}")] = conditions, own
    return curves


def _axis_label(effect: str) -> str:
    return "unit intercept" if effect == "intercept" else plain(f"unit coefficient on {effect}")
