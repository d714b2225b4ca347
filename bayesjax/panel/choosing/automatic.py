"""The rules by which `PanelModel.auto` picks its switches. None of them samples a posterior."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayesjax.errors import DataError
from bayesjax.panel.choosing import mixtures
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.regressions import RandomEffectsFit, random_effects
from bayesjax.panel.priors import Priors
from bayesjax.panel.problem import Problem
from bayesjax.panel.specification import Choice, Specification
from bayesjax.panel.terms.history import History
from bayesjax.panel.terms.periods import absorbed_slopes
from bayesjax.panel.terms.volatility import OF_THE_PAST, Volatility

CHANGES, RECENT_SPAN = 3, 2
# With fewer equations per unit the last change cannot be told from the first outcome.
FEWEST_FOR_HISTORY = 3
# With fewer, a test that finds nothing says little, and the priors decide how much there is.
FEWEST_FOR_TESTS, SIGNIFICANCE = 5, 0.01
MANY_COVARIATES, FEWEST_ROWS_EACH = 20, 50


def choose(
    given: Specification, named: set[str], build: Callable[[Specification], Problem]
) -> list[Choice]:
    """The terms and priors that the caller has not `named`, once the kind of outcome is known."""
    if given.seasons and given.direct % given.seasons and given.lags:
        rules, richest = _for_seasons, given
    elif given.family is None:
        rules, richest = _for_continuous, given.but(history=CHANGES, volatility=True)
    else:
        rules, richest = _for_discrete, given
    problem, fallbacks = _identified(richest, named, build)
    fixed = named | {choice.name for choice in fallbacks}
    if fixed & {"effects", "variances"}:  # A mixture that was asked for keeps its components.
        fixed.add("priors")
    return fallbacks + [choice for choice in rules(problem) if choice.name not in fixed]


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


def _identified(
    given: Specification, named: set[str], build: Callable[[Specification], Problem]
) -> tuple[Problem, list[Choice]]:
    """The problem, less what the data cannot identify."""
    absorbed = Choice("time_effects", False, "period effects would absorb a covariate")
    pooled = [Choice("effects", "pooled", "no unit has two equations")]
    pooled += [Choice("variances", "common", pooled[0].reason)] * (given.family is None)
    errors = []
    for fallbacks in ([], [absorbed], pooled, [absorbed, *pooled]):
        picked = {choice.name: choice.value for choice in fallbacks}
        if any(getattr(given, name) != picked[name] for name in named & picked.keys()):
            continue
        try:
            problem = build(given.but(**picked))
        except DataError as error:
            errors.append(error)
            continue
        sample = problem.sample
        if "effects" in picked and sample.observed.sum(axis=0).max() > 1:
            continue
        # Period effects would also take the mean of a unit's own coefficient on such a covariate.
        if not absorbed_slopes(problem.design) or "time_effects" in named | picked.keys():
            return problem, [choice for choice in fallbacks if choice.name not in named]
    raise errors[0]


def _for_seasons(problem: Problem) -> Iterator[Choice]:
    yield Choice("history", 1, "each unit has a level and a slope, besides its profile")
    yield Choice("priors", Priors(components=1), "those levels leave little to the unit effects")


def _for_discrete(problem: Problem) -> Iterator[Choice]:
    if problem.layout.lags + problem.sample.observed.sum(axis=0).max() < 3:
        yield Choice("history", 0, "with so few periods a unit's past is just its lag")
    else:
        yield Choice("history", RECENT_SPAN, "a unit's recent mean says more than its last outcome")
    yield Choice(
        "time_effects", True, "their prior keeps them small unless the data show otherwise"
    )
    if reason := mixtures.reason_against(problem):
        yield Choice("priors", Priors(components=1), reason)


def _for_continuous(problem: Problem) -> Iterator[Choice]:
    """Period effects, history, volatility and the mixtures, by regressions with normal effects."""
    sample, has_periods = problem.sample, problem.switches.time_effects
    used, is_short = sample.first_runs, sample.observed.sum(axis=0).max() < FEWEST_FOR_HISTORY
    y, x = mixtures.quick_regressors(problem)
    history, volatility = problem.terms.find(History), problem.terms.find(Volatility)
    assert history is not None and volatility is not None
    design = problem.design.complete
    changes = problem.terms.in_rows(design, history.columns, history.size(design))
    noise = problem.terms.in_rows(design, volatility.columns, len(volatility.names))
    # A term that is not linear in the outcomes would also pick up effects that are not normal.
    changes, noise = np.delete(changes, CHANGES, axis=0), noise[: len(OF_THE_PAST)]
    plain = random_effects(y, x, used, has_periods)
    rich = random_effects(y, np.vstack([changes, x]), used, has_periods)
    has_past = has_shocks = True
    of_past = of_shocks = "there are too few periods to rule it out"
    is_testable = used.sum(axis=0).max() >= FEWEST_FOR_TESTS
    if is_testable:
        p_value = 2 * min(0.5, rich.p_value(slice(len(changes))), _noise_test(plain, noise, used))
        has_past = p_value < SIGNIFICANCE
        verb = "predicts" if has_past else "does not predict"
        of_past = f"a unit's past {verb} its shocks or their size ({_shown(p_value)})"
        p_value = _common_shock_test(random_effects(y, x, used, False))
        has_shocks = p_value < SIGNIFICANCE
        of_shocks = f"the units show {'' if has_shocks else 'no '}common shocks ({_shown(p_value)})"
        if len(problem.design.macro_rows):
            has_shocks, of_shocks = True, "a shared covariate's slope must allow for common shocks"
        elif has_past and not has_shocks:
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
