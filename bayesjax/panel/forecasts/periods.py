"""The period effects that a forecast needs: as fitted where they were, and otherwise simulated."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayesjax.panel.forecasts.laws.predictive import CommonShock
from bayesjax.panel.forecasts.trend_laws import next_steps
from bayesjax.panel.prepare.problem import Problem

Draws = dict[str, np.ndarray]

# Only so many of the last periods speak of the trend's law.
WINDOW = 40


class PeriodEffect(NamedTuple):
    """One period, in standard units. Arrays are (draw, 1)."""

    level: np.ndarray  # g
    trend: np.ndarray  # what a unit's history is measured against
    shock: CommonShock | None = None  # the part of g that was simulated last


def period_effects(
    problem: Problem, draws: Draws, periods: range, origin: int, rng: np.random.Generator
) -> dict[int, PeriodEffect]:
    """By period. Those up to the `origin` that the fit lacks are interpolated."""
    fitted, yardsticks = problem.sample.periods, problem.terms.yardsticks
    zeros = np.zeros((len(draws["beta"]), 1))
    trend = np.zeros(len(fitted)) if yardsticks is None else yardsticks.trend
    if not problem.switches.time_effects:
        return dict.fromkeys(periods, PeriodEffect(zeros, zeros + trend[0]))
    levels, last, effects = draws["period_effects"], int(fitted[-1]), dict[int, PeriodEffect]()
    strata = ndtri((np.arange(len(zeros)) + 0.5) / len(zeros))  # See OVERSAMPLING.
    is_averaged = problem.switches.averages_trends and periods[-1] > last
    for period in range(periods[0], last + 1 if is_averaged else periods[-1] + 1):
        own_trend = zeros + np.interp(period, fitted, trend)
        if period in fitted or period <= origin:
            place = np.interp(period, fitted, np.arange(len(fitted)))
            ends, share = levels[:, [int(place), int(np.ceil(place))]], place % 1
            effects[period] = PeriodEffect(ends @ [[1 - share], [share]], own_trend)
            continue
        sd = draws["period_sd"][:, None]
        shock = CommonShock(sd * rng.permutation(strata)[:, None], sd)
        level = effects[period - 1].level + (draws["period_drift"][:, None] + shock.value)
        effects[period] = PeriodEffect(level, own_trend, shock)
    if periods[-1] <= last or yardsticks is None:
        return effects

    window = fitted[fitted >= last - WINDOW]
    own = _average_unit(problem, draws, window, periods[-1])
    common = levels[:, -len(window) :] + own[:, window - window[0]]
    if is_averaged:
        unit, horizon = yardsticks.change, periods[-1] - last
        steps = next_steps(window, common.mean(axis=0) / unit, horizon, len(zeros), rng)
        path = common[:, -1:] + unit * steps.values.cumsum(axis=1) - own[:, -horizon:]
        for step, period in enumerate(range(last + 1, periods[-1] + 1)):
            shock = CommonShock(unit * steps.shocks[:, [step]], unit * steps.sds[:, [step]])
            effects[period] = PeriodEffect(path[:, [step]], zeros, shock)
    for period in range(last + 1, periods[-1] + 1):
        moved = effects[period].level + own[:, [period - window[0]]] - common[:, -1:]
        effects[period] = effects[period]._replace(trend=trend[-1] + moved)
    return effects


def _average_unit(problem: Problem, draws: Draws, window: np.ndarray, end: int) -> np.ndarray:
    """(draw, period) from the window's start to `end`: the part of the common trend that is in z.

    The likelihood cannot tell a path of g from a constant in every unit's equation, which builds
    up through the lags. This is the path of the constant that brings g closest to the data's own
    period levels, so that the two together are the common trend.
    """
    lags = problem.layout.lags
    path = np.zeros((len(draws["beta"]), end - window[0] + 1))
    for place in range(max(lags, 1), path.shape[1]):
        earlier = path[:, place - lags : place][:, ::-1]
        path[:, place] = 1 + np.sum(draws["beta"][:, :lags] * earlier, axis=1)
    seen = path[:, window - window[0]]
    seen -= seen.mean(axis=1, keepdims=True)
    gaps = (np.asarray(problem.hyper.period_anchors) - draws["period_effects"])[:, -len(window) :]
    constant = np.sum(seen * gaps, axis=1) / np.maximum(np.sum(seen**2, axis=1), 1e-300)
    return constant[:, None] * path
