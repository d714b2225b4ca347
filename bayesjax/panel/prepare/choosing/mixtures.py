"""Whether a panel can show the shape of its effects, and whether that shape helps forecasts."""

import numpy as np

from bayesjax.panel.prepare import initial
from bayesjax.panel.prepare.choosing.choice import Choice
from bayesjax.panel.prepare.choosing.regressions import random_effects
from bayesjax.panel.prepare.choosing.scale_choice import PILED_UP
from bayesjax.panel.prepare.many import only
from bayesjax.panel.prepare.problem import Problem
from bayesjax.panel.prepare.terms import at_bounds
from bayesjax.panel.priors import Priors

# Below this ratio of the effects' variance to the shocks', their shape hardly affects forecasts.
LEAST_RATIO = 1.0
# Below this ratio to the noise in a unit's mean, their shape is hard to tell from the persistence
# and the shocks' tails. With fewer equations per unit too, the posterior has ridges or modes.
LEAST_SIGNAL, FEWEST_EQUATIONS = 5.0, 4.0
# The sd of the units' log rates, and mean counts whose logs have sds of about 0.7 and 0.45.
WIDE_LOG_RATES, SMALL_COUNT, LARGE_COUNT = 1.0, 2.0, 5.0


def reason_against(problem: Problem) -> str | None:
    """Why these data cannot show a mixture, if they cannot."""
    if _reason_for(problem):
        return None
    equations = problem.sample.observed.sum(axis=0)
    is_long = equations[equations > 0].mean() >= FEWEST_EQUATIONS
    if problem.layout.discrete is not None:
        if is_long and _are_uneven_counts(problem):
            return None
        return "whole numbers say too little of the effects' shape for a mixture to help"
    if is_long:
        return None
    y, x = quick_regressors(problem)
    fit = random_effects(y, x, problem.sample.first_runs, problem.switches.time_effects)
    return _too_faint(problem, fit.variance_ratio)


def for_forecasts(problem: Problem, ratio: float) -> Choice:
    """The choice of `auto`, given the ratio of the effects' variance to the shocks'."""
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
    sample, design = problem.sample, problem.complete_design
    is_shrunk = problem.shrunk[0] | problem.shrunk[1]
    is_kept = ~is_shrunk[: len(sample.x)] | (problem.beta_guess != 0)
    by_unit = design.intercept_terms()[~is_shrunk[problem.coefficients["initial_conditions"]]]
    return initial.run_regressors(problem.layout, only(sample, is_kept), design.levels, by_unit)


def _reason_for(problem: Problem) -> str | None:
    sample = problem.sample
    if len(sample.w) > 1:
        return "mixtures learn the distribution of the varying coefficients"
    at_a_bound = np.sum(at_bounds([sample.y], problem.design.bounds))
    if at_a_bound >= PILED_UP * sample.observed.sum():
        return "mixtures can set apart the units that stay at the bound"
    return None


def _are_uneven_counts(problem: Problem) -> bool:
    """Whether the first count says much of some units' effects, and little of others'.

    One normal distribution given that count is then too wide for the large units, whose lag gets
    the bias of fixed effects.
    """
    outcome, sample = problem.layout.discrete, problem.sample
    if outcome is None or outcome.labels or not problem.layout.conditioning:
        return False
    offsets = problem.layout.offsets(sample.grid, sample.periods)
    levels = sample.grid.at(sample.periods)[0] + problem.scaling.centres[0]
    means = np.nanmean(outcome.whole(levels, offsets), axis=0)
    log_rates = np.log(np.nanmean(np.expm1(levels), axis=0) + 0.5 / len(levels))
    small, large = np.quantile(means, [0.1, 0.9])
    return bool(log_rates.std() > WIDE_LOG_RATES and small < SMALL_COUNT and large > LARGE_COUNT)


def _too_faint(problem: Problem, ratio: float) -> str | None:
    if stand_out(problem, ratio):
        return None
    return f"{_size(ratio)}, too little to show their shape in so few periods"


def _size(ratio: float) -> str:
    return f"the unit effects have {ratio:.2f} times the variance of the shocks"
