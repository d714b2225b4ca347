"""The test for covariates that respond to past outcomes (Sims 1972; Chamberlain 1982)."""

from collections.abc import Callable, Hashable
from functools import partial

import numpy as np

from bayesjax.data.grid import Grid
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.regressions import REDUNDANT, independent, random_effects
from bayesjax.panel.prepare.sample import first_values, summarised
from bayesjax.panel.prepare.scaling import winsorised
from bayesjax.panel.specification import Choice

LEADS = (1, 2)
# Missed feedback biases the coefficients, and a false alarm costs only a little precision.
LEVEL, FEWEST_UNITS, UNITS_PER_COVARIATE = 0.1, 10, 5


def choose(design: Design) -> list[Choice]:
    """The covariates to take as predetermined, if the caller left that open.

    A model that names both its effects and its shocks, as the paper's predictors do, is left alone.
    """
    given = design.specification
    is_open = given.predetermined is None and given.corrects_for_covariates
    if not is_open or given.priors.paper or (given.effects and given.shocks):
        return []
    sample = design.sample
    p_values = p_values_of_leads(
        design.layout,
        sample.grid,
        sample.outcome_periods,
        sample.first_runs,
        design.switches.time_effects,
        partial(run_regressors, design),
    )
    if not (found := {name: p for name, p in p_values.items() if p < LEVEL / len(p_values)}):
        return []
    p_value = max(found.values())
    shown = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
    reason = f"later values go with the outcome's shocks, as they do under feedback ({shown})"
    return [Choice("predetermined", list(found), reason)]


def p_values_of_leads(
    layout: Layout,
    grid: Grid,
    periods: np.ndarray,
    used: np.ndarray,
    time_effects: bool,
    regressors: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> dict[Hashable, float]:
    """By covariate, for the claim that its future values do not explain today's shock.

    The test is a linear regression on the (period, unit) cells that are `used`, which are one
    unbroken run for each unit. `regressors` gives y and x, with some (term, unit) values among x.
    """
    columns = layout.covariate_columns
    tested, units = list(dict.fromkeys(columns)), np.sum(used.sum(axis=0) > 1)
    if not tested or units < max(FEWEST_UNITS, UNITS_PER_COVARIATE * len(columns)):
        return {}
    ahead = [
        np.where(used, layout.covariates(grid, periods + lead), np.nan) for lead in (0, *LEADS)
    ]
    # The path runs on to the last lead, or that alone would speak of the effect.
    is_last = used & ~np.pad(used[1:], ((0, 1), (0, 0)))
    beyond = [first_values(np.where(is_last, lead, np.nan))[:, None] for lead in ahead[1:]]
    first, last, mean = summarised(np.concatenate([ahead[0], *beyond], axis=1))
    leads = np.stack(ahead[1:], axis=1).reshape(-1, *used.shape)
    seen = np.maximum(np.sum(~np.isnan(leads), axis=2, keepdims=True), 1)
    leads = np.nan_to_num(leads - np.nansum(leads, axis=2, keepdims=True) / seen)
    leads[np.abs(leads) < REDUNDANT] = 0  # Such as those of a covariate that all units share.
    by_unit = np.concatenate([first, last, mean])
    y, x = regressors(by_unit)
    fit = random_effects(y, np.concatenate([leads, x]), used, time_effects)
    owners = np.repeat([tested.index(name) for name in columns], len(LEADS))
    is_own = np.isin(np.arange(len(leads)), independent(x, leads, used, time_effects))
    is_own &= ~np.isin(np.arange(len(columns)), layout.shared).repeat(len(LEADS))
    return {
        name: fit.p_value(own)
        for place, name in enumerate(tested)
        if (own := np.flatnonzero(is_own & (owners == place))).size
    }


def run_regressors(
    design: Design, by_unit: np.ndarray, is_kept: np.ndarray | slice = slice(None)
) -> tuple[np.ndarray, np.ndarray]:
    """y and the regressors of a quick fit: x, w, the initial outcomes and (term, unit) values."""
    layout, sample, levels = design.layout, design.sample, design.levels
    lags = np.where(sample.first_runs, sample.x[: layout.lags], np.nan)
    since = sample.outcome_periods - np.arange(1, layout.lags + 1)[:, None]
    initial = first_values(lags - np.interp(since, sample.periods, levels)[..., None])
    constant = np.concatenate([initial, by_unit])[:, None] + 0 * sample.y
    columns = np.concatenate([sample.y[None], sample.x[is_kept], sample.w[1:], constant])
    return winsorised_regression(columns)


def winsorised_regression(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first column as y and the others as x, with zeros for missing values."""
    columns = np.nan_to_num([winsorised(x) if np.isfinite(x).any() else x for x in columns])
    return columns[0], columns[1:]
