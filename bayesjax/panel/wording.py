"""A panel model and its parameters in an economist's words, for the printed model and fit."""

import numpy as np
import pandas as pd

from bayesjax.data.labels import short
from bayesjax.errors import counted
from bayesjax.panel.posterior import AUXILIARY, Trace, ranked_coefficients
from bayesjax.panel.problem import Problem
from bayesjax.results.printout import kinds_of

OF_THE_SAMPLE = ("effects_mean", "effects_sd")
# Of more shrunk coefficients than the first, only so many of the largest are printed.
MOST_SHRUNK, LARGEST_PRINTED = 20, 10
EFFECTS = {
    "pooled": "no unit effects",
    "flat": "fixed effects",
    "normal": "random effects",
    "dp": "random effects in clusters",
    "dpm": "random effects",
    "mglrx": "correlated random effects",
}
_SHARED_MEANINGS = {
    "beta": "the coefficients that all units share, where .L1 marks a lag of one period",
    "population_mean population_sd": "how the units' own coefficients are distributed",
    "effects_residual_sd": "the sd of the intercepts, given the units' initial conditions",
    "sigma2": "the shocks' squared scale, which for normal shocks is their variance",
    "sigma2_mean": "the shocks' squared scale, as a mean over the units",
    "nu": "the shocks' degrees of freedom, where under 10 means fat tails",
    "shock_skew": "from -0.7 to 0.7, where a positive value means a long right tail",
    "period_drift period_sd": "the mean and the sd of the step from one period effect to the next",
    "cutpoints": "the values of the index at which one category gives way to the next",
    "repeat_probability": "the chance that an outcome is drawn from the unit's own past ones",
    "size": "the counts' variance is mean + mean^2 / size",
    "zero_probability": "the chance of an extra zero",
    "size_slope": "the slope of the log size in log(1 + a unit's recent mean)",
    "zero_slope": "the slope of an extra zero's logit in log(1 + a unit's recent mean)",
    "trial_correlation": "the correlation of two trials in one row",
    "stay_probability": "the mean chance that an outcome is held at its last value",
    "at_bound": "the shift that follows an outcome at the bound",
    "group_sd group_shock_sd": "the sds of the groups' intercepts and of their shocks",
    "variance_shares": "each source's share of the variance that the regressors leave",
    "size_effect": "how a unit's intercept rises with the log of its size",
}
MEANINGS = {name: own for names, own in _SHARED_MEANINGS.items() for name in names.split()}


def title(problem: Problem) -> str:
    """The data and the switches, in two lines."""
    given, layout, sample = problem.specification, problem.layout, problem.sample
    first, last = (short(layout.label(period)) for period in sample.periods[[0, -1]])
    observations = np.sum(~np.isnan(problem.design.rows.y))
    law, *details = problem.family.phrases(given)
    trend = {True: "with", False: "no", "averaged": "averaged"}[given.time_effects]
    phrases = [f"{EFFECTS[given.effects_prior]} ({given.effects_prior})", law]
    phrases += [f"{trend} period effects", *(term.phrase(problem.design) for term in problem.terms)]
    span = "" if layout.is_unordered else f", {first} to {last}"
    return (
        f"Panel model of {layout.outcome_label}: {counted(len(sample.grid.units), 'unit')}, "
        f"{counted(observations, 'observation')}{span}\n"
        + ", ".join(filter(None, phrases + details + given.priors._phrases()))
    )


def folded(problem: Problem, trace: Trace, rows: pd.Index) -> tuple[np.ndarray, list[str]]:
    """Which rows of a summary to print, and a note on the others."""
    kinds = kinds_of(rows)
    nuisance = [name for term in problem.terms for name in term.nuisance]
    is_hidden = kinds.isin([*OF_THE_SAMPLE, *AUXILIARY, *nuisance])
    names = np.array(problem.layout.common_names, object)[problem.design.is_shrunk]
    shrunk = ranked_coefficients(problem, trace).columns.intersection(names, sort=False)
    if len(shrunk) > MOST_SHRUNK:
        is_hidden |= rows.isin([f"beta[{name}]" for name in shrunk[LARGEST_PRINTED:]])
    smaller = f"smaller shrunk coefficients ({np.sum(is_hidden & (kinds == 'beta'))})"
    named = ", ".join(smaller if kind == "beta" else kind for kind in kinds[is_hidden].unique())
    return ~is_hidden, [f"summary() also has: {named}."] * bool(named)
