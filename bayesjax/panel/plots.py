"""Pictures of the units' effects."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np
from scipy.special import ndtr, owens_t

from bayesjax.errors import check_choice, check_level
from bayesjax.panel.mixtures.arrays import Conditions
from bayesjax.panel.mixtures.kind import MixtureKind
from bayesjax.panel.mixtures.report import Components
from bayesjax.panel.prepare.problem import Problem
from bayesjax.panel.prepare.sample import first_values
from bayesjax.results.axes import axes_or_new, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Selected = dict[str, np.ndarray]

GRID_POINTS = 150
# The distribution over all units is an average over this many of their conditions.
REPRESENTATIVES = 60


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
    values = np.einsum("a,san->sn", loading, draws["effects"]) + offsets[:, None]
    low, high = np.quantile(values, [0.002, 0.998])
    grid = np.linspace(low - 0.15 * (high - low), high + 0.15 * (high - low), GRID_POINTS)

    ax = axes_or_new(ax)
    for label, conditions in curves.items():
        heights = population_curves(kind, draws, conditions, loading, grid - offsets[:, None])
        band = np.quantile(heights, [(1 - level) / 2, (1 + level) / 2], axis=0)
        (line,) = ax.plot(grid, heights.mean(axis=0), label=label)
        shade = f"{level:.0%} band" if given is None else None
        ax.fill_between(grid, *band, color=line.get_color(), alpha=0.25, linewidth=0, label=shade)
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
) -> np.ndarray:
    """For each draw, the density (or for atoms the CDF) of loading'lambda on that draw's grid."""
    mixture = {name: draws[name] for name in draws if name.startswith("effects_")}
    with jax.enable_x64(True):
        log_weights, means, factors, skews = jax.device_get(_components(kind, mixture, conditions))
    curves = []
    for draw, grid in enumerate(grids):
        weights = np.exp(log_weights[draw])[..., None]
        distance = grid - np.tensordot(loading, means[draw], 1)[..., None]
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
    loading, offsets = _to_user_units(problem, draws, effect)
    means = loading @ draws["effects"].mean(axis=0) + offsets.mean()
    name, centre, scale = _first_condition(problem)
    values = first_values(problem.sample.grid.values[:1])
    if problem.conditioning is not None:
        values = problem.initial_values(problem.sample)
    ax = axes_or_new(ax)
    initial, means = np.broadcast_arrays(centre + scale * values[0], means)
    ax.scatter(initial, means, s=10, alpha=0.5, linewidths=0)
    ax.set(xlabel=plain(f"first {name}"), ylabel=f"{_axis_label(effect)}, posterior mean")
    return ax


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
    place, scaling = problem.layout.varying_names.index(effect), problem.scaling
    offsets = scaling.effect_offsets(draws["beta"], problem.switches.time_effects)
    return scaling.effect_units[place], offsets[:, place]


def _first_condition(problem: Problem) -> tuple[str, float, float]:
    """Its name, and the centre and scale that give the data's units in the first period."""
    layout, scaling = problem.layout, problem.scaling
    name = (layout.variable_names[layout.conditioning_rows] or [str(layout.y)])[0]
    if name != str(layout.y):
        return name, 0.0, 1.0
    level = problem.hyper.period_anchors[0] if layout.conditioning else 0.0
    return name, scaling.centres[0] + scaling.scales[0] * level, scaling.scales[0]


def _conditions(problem: Problem, given: float | Sequence[float] | None) -> dict[str, Conditions]:
    """The conditions to average over for each curve, by its label."""
    conditioning = problem.conditioning
    if conditioning is None or not problem.switches.conditional_effects:
        if given is not None:
            raise ValueError(
                "given needs effects='mglrx'; other priors ignore the initial condition."
            )
        return {"posterior mean": Conditions(np.ones((1, 1)), None)}
    if given is None:
        values = problem.initial_values(problem.sample)
        ranks = ((np.arange(REPRESENTATIVES) + 0.5) / REPRESENTATIVES * values.shape[1]).astype(int)
        return {"posterior mean": conditioning.at(values[:, np.argsort(values[0])[ranks]])}
    name, centre, scale = _first_condition(problem)
    return {
        plain(f"first {name} = {value:g}"): conditioning.at(
            np.vstack([[(value - centre) / scale], conditioning.centres[1:]])
        )
        for value in np.atleast_1d(given)
    }


def _axis_label(effect: str) -> str:
    return "unit intercept" if effect == "intercept" else plain(f"unit coefficient on {effect}")
