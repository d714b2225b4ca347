"""Whether a panel can show the shape of its effects, and whether that shape helps forecasts."""

from typing import cast

import numpy as np

from bayesjax.panel.choosing.feedback import run_regressors
from bayesjax.panel.choosing.scales import PILED_UP
from bayesjax.panel.families.discrete import Discrete
from bayesjax.panel.prepare.regressions import random_effects
from bayesjax.panel.priors import Priors
from bayesjax.panel.problem import Problem
from bayesjax.panel.specification import Choice
from bayesjax.panel.terms.bounds import at_bounds
from bayesjax.panel.terms.initial import InitialConditions
from bayesjax.panel.terms.shrinkage import shrunk

# Below this ratio of the effects' variance to the shocks', their shape hardly affects forecasts.
LEAST_RATIO = 1.0
# Below this ratio to the noise in a unit's mean, their shape is hard to tell from the persistence
# and the shocks' tails. With fewer equations per unit too, the posterior has ridges or modes.
LEAST_SIGNAL, FEWEST_EQUATIONS = 5.0, 4.0


def reason_against(problem: Problem) -> str | None:
    """Why these data cannot show a mixture, if they cannot."""
    if _reason_for(problem):
        return None
    equations = problem.design.changes.observed.sum(axis=0)
    is_long = equations[equations > 0].mean() >= FEWEST_EQUATIONS
    if problem.family.is_discrete:
        if is_long and cast(Discrete, problem.family).shows_a_mixture(problem.design):
            return None
        return "whole numbers say too little of the effects' shape for a mixture to help"
    if is_long:
        return None
    y, x = quick_regressors(problem)
    fit = random_effects(y, x, problem.sample.first_runs, problem.switches.time_effects)
    return _too_faint(problem, fit.variance_ratio)


def for_forecasts(problem: Problem, ratio: float) -> Choice:
    """The choice of `auto`, given the ratio of the effects' variance to the shocks'."""
    if not problem.switches.likelihood.is_normal_given_weights:
        confounded = "a mixture of effects is hard to tell from skewed shocks"
        return Choice("priors", Priors(components=1), confounded)
    if reason := _reason_for(problem):
        return Choice("priors", None, reason)
    reason = reason_against(problem) or _too_faint(problem, ratio)
    if ratio < LEAST_RATIO:
        reason = f"{_size(ratio)}, too little for a mixture to help"
    if reason:
        return Choice("priors", Priors(components=1), reason)
    return Choice("priors", None, f"{_size(ratio)}, so mixtures learn their distribution")


def stand_out(problem: Problem, ratio: float) -> bool:
    """Whether effects with this ratio to the shocks' variance show plainly in a unit's mean."""
    used = problem.sample.first_runs
    return bool(ratio * used.sum() / used.any(axis=0).sum() >= LEAST_SIGNAL)


def quick_regressors(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """y and x of a regression with normal effects, without the terms that are shrunk away."""
    design, by_unit = problem.design, np.zeros((0, len(problem.sample.grid.units)))
    if initial := problem.terms.find(InitialConditions):
        is_shrunk = shrunk(design, problem.terms)[1, problem.terms.place(initial.name, design)]
        by_unit = initial.values(design.complete)[~is_shrunk]
    return run_regressors(design, by_unit, ~design.is_shrunk | (problem.beta_guess != 0))


def _reason_for(problem: Problem) -> str | None:
    sample = problem.sample
    if len(sample.w) > 1:
        return "mixtures learn the distribution of the varying coefficients"
    at_a_bound = np.sum(at_bounds(sample.y, problem.scaling.bounds))
    if at_a_bound >= PILED_UP * sample.observed.sum():
        return "mixtures can set apart the units that stay at the bound"
    return None


def _too_faint(problem: Problem, ratio: float) -> str | None:
    if stand_out(problem, ratio):
        return None
    return f"{_size(ratio)}, too little to show their shape in so few periods"


def _size(ratio: float) -> str:
    return f"the unit effects have {ratio:.2f} times the variance of the shocks"
