"""The rules by which `PanelModel.auto` picks its switches. None of them samples a posterior."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayesjax.data.grid import Grid
from bayesjax.errors import DataError
from bayesjax.panel.prepare import history
from bayesjax.panel.prepare.choosing import mixtures, scale_choice
from bayesjax.panel.prepare.choosing.choice import Choice, Options
from bayesjax.panel.prepare.choosing.regressions import RandomEffectsFit, random_effects
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.problem import Problem
from bayesjax.panel.priors import Priors

CHANGES = 3
# With fewer equations per unit the last change cannot be told from the first outcome.
FEWEST_FOR_HISTORY = 3
# With fewer, a test that finds nothing says little, and the priors decide how much there is.
FEWEST_FOR_TESTS, SIGNIFICANCE = 5, 0.01
MANY_COVARIATES, FEWEST_ROWS_EACH = 20, 50


def choose(grid: Grid, given: Options, build: Callable[[Options], Problem]) -> list[Choice]:
    """The switches that are not `given`.

    `grid` has y in the data's units, and `build` makes the problem for any switches.
    """
    choices = scale(grid, given)

    def options() -> Options:
        return {choice.name: choice.value for choice in choices} | given

    problem, fallbacks = richest(options(), build, {"history": CHANGES, "volatility": True})
    choices += fallbacks
    fixed = set(options())
    if fixed & {"effects", "variances"}:  # A mixture that was asked for keeps its components.
        fixed.add("priors")
    return choices + [choice for choice in _dynamics(problem) if choice.name not in fixed]


def scale(grid: Grid, given: Options) -> list[Choice]:
    """The bounds and the transform that are not `given`."""
    choices = [] if "lower" in given else [_lower(grid, given)]
    top, share = scale_choice.ceiling(grid.values[0])
    if "upper" not in given and given.get("effects") != "flat" and share >= scale_choice.PILED_UP:
        reason = f"{share:.0%} of the outcomes are at that largest value"
        choices.append(Choice("upper", top, reason))
    if "transform" not in given:
        bounds = {choice.name: choice.value for choice in choices} | given
        choices.append(_transform(grid, bounds["lower"], bounds.get("upper")))
    return choices


def shrinkage(layout: Layout, outcomes: pd.DataFrame) -> Choice | None:
    """For covariates that are many for the rows that have `outcomes`."""
    count = len(layout.common_names) - layout.lags
    rows = max(len(outcomes) - layout.lags * outcomes[layout.unit].nunique(), 0)
    if count < MANY_COVARIATES or rows >= FEWEST_ROWS_EACH * count:
        return None
    reason = f"{count} covariates are many for {rows:,} rows, so all their coefficients are shrunk"
    return Choice("priors", Priors(shrinkage="horseshoe"), f"{reason} (Priors(beta=) exempts one)")


def with_shrinkage(choices: list[Choice], shrinking: Choice) -> list[Choice]:
    """The choices, whose own of the priors is merged with this one."""
    own = next((choice for choice in choices if choice.name == "priors"), None)
    if own is not None:
        value = replace(own.value or Priors(), shrinkage=shrinking.value.shrinkage)
        shrinking = Choice("priors", value, f"{shrinking.reason}; {own.reason}")
    return [*(choice for choice in choices if choice is not own), shrinking]


def _lower(grid: Grid, given: Options) -> Choice:
    least, share = scale_choice.pile_up(grid.values[0])
    if given.get("effects") == "flat" or (given.get("transform") == "log" and least <= 0):
        return Choice("lower", None, "the switches that you gave allow no bound")
    if share >= scale_choice.PILED_UP:
        return Choice("lower", least, f"{share:.0%} of the outcomes are at that smallest value")
    if least == 0:
        return Choice("lower", 0.0, "the outcome is sometimes zero and never negative")
    return Choice("lower", None, "the outcomes do not pile up at their smallest value")


def _transform(grid: Grid, lower: float | None, upper: float | None) -> Choice:
    is_positive = np.nanmin(grid.values[0]) > 0 and (lower is None or lower > 0)
    name = "log" if is_positive else "asinh"
    plain, best = (
        max(scale_choice.scores(grid, own, (lower, upper)).values()) for own in (None, name)
    )
    if best - plain > scale_choice.least_gain(grid):
        gain = f"it raises a pooled regression's log score by {best - plain:.2f}"
        return Choice("transform", name, gain)
    return Choice("transform", None, f"a pooled regression predicts no better with {name}")


def richest(
    options: Options, build: Callable[[Options], Problem], terms: Options
) -> tuple[Problem, list[Choice]]:
    """A problem with these `terms`, less what the data cannot identify."""
    absorbed = Choice("time_effects", False, "period effects would absorb a covariate")
    pooled = [
        Choice(name, value, "no unit has two equations")
        for name, value in {"effects": "pooled", "variances": "common"}.items()
        if name == "effects" or not options.get("family")
    ]
    errors = []
    for fallbacks in ([], [absorbed], pooled, [absorbed, *pooled]):
        if any(options.get(choice.name, choice.value) != choice.value for choice in fallbacks):
            continue
        picked = {choice.name: choice.value for choice in fallbacks}
        try:
            problem = build(options | picked | terms)
        except DataError as error:
            errors.append(error)
            continue
        sample = problem.sample
        if "effects" in picked and sample.observed.sum(axis=0).max() > 1:
            continue
        # Period effects would also take the mean of a unit's own coefficient on such a covariate.
        spreads = np.nanmax(sample.w[1:], axis=2) - np.nanmin(sample.w[1:], axis=2)
        is_shared = len(sample.grid.units) > 1 and (spreads < 1e-9).all(axis=1).any()
        if not is_shared or "time_effects" in options | picked:
            return problem, [choice for choice in fallbacks if choice.name not in options]
    raise errors[0]


def _dynamics(problem: Problem) -> Iterator[Choice]:
    """Period effects, history, volatility and the mixtures, by regressions with normal effects."""
    sample, has_periods = problem.sample, problem.switches.time_effects
    used, is_short = sample.first_runs, sample.observed.sum(axis=0).max() < FEWEST_FOR_HISTORY
    design = problem.complete_design
    y, x = mixtures.quick_regressors(problem)
    # A term that is not linear in the outcomes would also pick up effects that are not normal.
    changes = np.delete(design.history_terms(), CHANGES, axis=0)
    plain, rich = (
        random_effects(y, own, used, has_periods) for own in (x, np.vstack([changes, x]))
    )
    has_past = has_shocks = True
    of_past = of_shocks = "there are too few periods to rule it out"
    terms = design.noise_terms()
    noise = np.array([terms[name] for name in history.NOISE_TERMS])
    is_testable = used.sum(axis=0).max() >= FEWEST_FOR_TESTS
    if is_testable:
        p_value = 2 * min(0.5, rich.p_value(slice(len(changes))), _noise_test(plain, noise, used))
        has_past = p_value < SIGNIFICANCE
        verb = "predicts" if has_past else "does not predict"
        of_past = f"a unit's past {verb} its shocks or their size ({_shown(p_value)})"
        p_value = _common_shock_test(random_effects(y, x, used, False))
        has_shocks = p_value < SIGNIFICANCE
        of_shocks = f"the units show {'' if has_shocks else 'no '}common shocks ({_shown(p_value)})"
        if has_past and not has_shocks:
            of_shocks = "no common shock stands out, but the test for one needs steady noise"
    yield Choice("time_effects", "averaged" if has_shocks or has_past else False, of_shocks)
    if not is_testable and mixtures.stand_out(problem, plain.variance_ratio):
        # A unit's last change then holds its effect, which gives the posterior a second mode.
        yield Choice("history", 0, "with so few periods it cannot be told from such large effects")
        p_value = _noise_test(plain, noise, used)
        verb = "predicts" if p_value < SIGNIFICANCE else "does not predict"
        reason = f"a unit's past {verb} the size of its shocks ({_shown(p_value)})"
        yield Choice("volatility", p_value < SIGNIFICANCE, reason)
        yield mixtures.for_forecasts(problem, plain.variance_ratio)
        return
    if is_short:
        yield Choice("history", 0, "with so few periods it cannot be told from the first outcome")
    else:
        yield Choice("history", CHANGES * has_past, of_past)
    yield Choice("volatility", has_past, of_past)
    ratio = (rich if has_past and not is_short else plain).variance_ratio
    yield mixtures.for_forecasts(problem, ratio)


def _common_shock_test(fit: RandomEffectsFit) -> float:
    """The p-value of each period's mean shock being zero."""
    squares = np.sum(fit.shocks**2, axis=1)
    if (is_used := squares > 0).sum() < 2:
        return 1.0
    statistic = np.sum(fit.shocks.sum(axis=1)[is_used] ** 2 / squares[is_used])
    return float(chdtrc(is_used.sum() - 1, statistic))


def _noise_test(fit: RandomEffectsFit, terms: np.ndarray, used: np.ndarray) -> float:
    """The p-value of the terms saying nothing of the shocks' size (Glejser 1969).

    Forward orthogonal deviations (Arellano and Bover 1995) remove the unit's effect without
    bringing in the earlier shocks that the terms are made of.
    """
    later = used[::-1].cumsum(axis=0)[::-1] - used
    sums = fit.residuals[::-1].cumsum(axis=0)[::-1] - fit.residuals
    cells = used & (later > 0)
    deviations = fit.residuals[cells] - sums[cells] / later[cells]
    sizes = np.abs(deviations) * np.sqrt(later[cells] / (later[cells] + 1))
    if len(sizes) <= len(terms) or sizes.std() == 0:
        return 1.0
    design = terms[:, cells].T - terms[:, cells].mean(axis=1)
    slopes, _, rank, _ = np.linalg.lstsq(design, sizes)
    return float(chdtrc(max(rank, 1), np.sum((design @ slopes) ** 2) / sizes.var()))


def _shown(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
