"""Simulation-based calibration (Talts et al. 2018) and PIT tests, from frame to result.

If the truth comes from the prior, its rank among the posterior draws is uniform, and so is each
outcome's probability under its forecast. Worlds are independent, so each gives one observation of
every statistic, whose expectation is zero.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from bayesjax.errors import silenced
from bayesjax.mcmc.draws import Settings
from bayesjax.panel import Binary, Count, Ordinal, PanelFit, Priors
from bayesjax.panel.forecasts import groups
from bayesjax.panel.kernels import samplers
from bayesjax.panel.prepare.scaling import large_change_and_span
from bayesjax.panel.problem import Problem
from bayesjax.panel.terms.history import History
from bayesjax.panel.terms.lags import Lags
from bayesjax.panel.terms.term import Terms
from bayesjax.panel.terms.volatility import Volatility
from tests.monte_carlo_error import Z, worst
from tests.panel.calibration.discrete_worlds import DiscreteWorlds
from tests.panel.calibration.worlds import AHEAD, FITTED, PERIODS, UNITS, Worlds

pytestmark = pytest.mark.calibration

AUTO = {"history": 3, "volatility": True, "common": "x"}
CASES = {
    "the defaults": {"lags": 2, "common": "x", "varying": "h"},
    "auto, in logs": AUTO | {"transform": "log", "priors": Priors(components=1)},
    "auto, censored": AUTO | {"lower": 0, "time_effects": False},
    "auto, two bounds": AUTO | {"lower": 0, "upper": 2.5, "time_effects": False},
}
SIMPLE = {"common": "x", "history": 2, "priors": Priors(components=1)}
DISCRETE = {
    "discrete: probit, the defaults": DiscreteWorlds(
        {"common": "x", "family": Binary("probit")}, 2
    ),
    "discrete: auto, ordinal": DiscreteWorlds(SIMPLE | {"family": Ordinal()}, 4),
    "discrete: auto, counts": DiscreteWorlds(SIMPLE | {"family": Count("h", zeros=True)}),
}
WORLDS = 200


def true_and_drawn(truth, fit):
    """Pairs of a true value and its (chain, draw) draws, in the data's units."""
    posterior, units, scales = fit.posterior, fit.unit_posterior, fit._problem.scaling.scales
    layout, scale = fit._problem.layout, scales[0]
    beta = truth.beta * np.append(np.ones(layout.lags), scale / scales[1])
    effects = units["effects"].isel(effect=-1)
    effect_scale = scale / (scales[2] if layout.varying else 1)
    pairs = {f"beta {k}": (own, posterior["beta"][..., k]) for k, own in enumerate(beta)}
    pairs |= {
        "effects_sd": (
            effect_scale * truth.effects[-1, :FITTED].std(),
            posterior["effects_sd"][..., -1],
        ),
        "two units' effects": (
            effect_scale * (truth.effects[-1, 1] - truth.effects[-1, FITTED - 1]),
            effects.sel(unit=1) - effects.sel(unit=FITTED - 1),
        ),
        "initial outcome": (truth.initial_conditions[0], posterior["initial_conditions"][..., 0]),
    }
    if not layout.family.is_discrete:
        pairs["nu"] = (truth.nu, posterior["nu"])
        pairs["sigma2_mean"] = (scale**2 * truth.sigma2[:FITTED].mean(), posterior["sigma2_mean"])
        pairs["sigma2, with a gap"] = (scale**2 * truth.sigma2[1], units["sigma2"].sel(unit=1))
    else:
        for k, own in enumerate(truth.family):
            pairs[f"family {k}"] = (own, fit._draws.trace["family"][..., k])
    if "variances_alpha" in posterior:
        pairs["alpha"] = (truth.variance_mixture.weights.alpha, posterior["variances_alpha"])
    if "period_sd" in posterior:
        pairs["period_sd"] = (scale * truth.period_sd, posterior["period_sd"])
        pairs["period_drift"] = (scale * truth.period_drift, posterior["period_drift"])
        step = posterior["period_effects"].diff("period")[..., -1]
        pairs["last period"] = (scale * np.diff(truth.levels)[PERIODS - 2], step)
    if "at_bound" in posterior:
        for k, own in enumerate(truth.at_bound):
            pairs[f"at_bound {k}"] = (scale * own, posterior["at_bound"][..., k])
    if "history" in posterior:
        for k, own in enumerate(truth.history):
            pairs[f"history {k}"] = (own, posterior["history"][..., k])
    if "volatility" in posterior:
        for name, own in truth.volatility.items():
            pairs[name] = (own, posterior["volatility"].sel(volatility_term=name))
    return pairs


def rank_statistics(truth, fit):
    """The product of two chains' ranks is free of the noise that a short chain adds to a square."""
    found = {}
    for name, (true, draws) in true_and_drawn(truth, fit).items():
        first, second = (np.asarray(draws) < true).mean(axis=1) - 0.5
        found |= {
            f"{name}: centre": (first + second) / 2,
            f"{name}: spread": first * second - 1 / 12,
        }
    return found


def pit_statistics(worlds, y, fit, rng):
    # The trend that a history is measured against has no prior, so later periods have no law.
    switches, seed = fit._problem.specification, int(rng.integers(2**31))
    horizon = 1 if switches.volatility and switches.time_effects else AHEAD
    steps = fit.forecast(horizon, worlds.future.query("id < @FITTED"), draws=400, seed=seed).steps
    others = worlds.frame(y, range(FITTED, UNITS))
    new = fit.forecast(1, worlds.future.query("id >= @FITTED"), others, draws=200, seed=seed)
    lower, found = worlds.switches.get("lower"), {}
    for name, forecast, is_mean in [
        ("one step", steps[0], False),
        ("new units", new, False),
        ("aggregate", steps[0], True),
        *[("three steps", steps[-1], False), ("aggregate, three steps", steps[-1], True)]
        * (horizon > 1),
    ]:
        actual = pd.Series(y[forecast.time])[forecast.units]
        if is_mean:
            by = pd.Series(actual.index >= 4, actual.index)
            forecast, actual = forecast.aggregate(by, seed=seed), actual.groupby(by).mean()
        pit = forecast.cdf(actual)
        if lower is not None:
            found[f"{name}: at the bound"] = np.mean((actual == lower) - forecast.cdf(lower))
        pit -= rng.uniform(size=len(pit)) * forecast._predictive.mass(actual.to_numpy())
        found[f"{name}: centre"] = np.mean(pit - 0.5)
        found[f"{name}: spread"] = np.mean((pit - 0.5) ** 2) - 1 / 12
        found[f"{name}: outside 90%"] = np.mean(np.abs(pit - 0.5) > 0.45) - 0.1
    return found


def with_limits_of(design, problem):
    """Those on simulated lags and changes are no part of the prior, and come from a fit's data."""
    terms = []
    for term in problem.terms:
        if isinstance(term, Lags):
            term = Lags.of(design, problem.terms)
        elif isinstance(term, History):
            large = large_change_and_span(design.outcomes - term.yardsticks.trend[:, None])[0]
            term = replace(term, size_limit=large / term.yardsticks.change)
        terms.append(term)
    return replace(problem, terms=Terms(tuple(terms)))


def z_scores(case, count, forecasts=True):
    worlds, rng, rows = DISCRETE.get(case) or Worlds(CASES[case]), np.random.default_rng(0), []
    with silenced():
        for seed in range(count):
            truth, y = worlds.draw(rng)
            design = worlds.problem.other_units(worlds.frame(y, range(FITTED)))
            problem = with_limits_of(design, worlds.problem).refitted_to(design.sample)
            settings = Settings(400, 400, 2, seed)
            fit = PanelFit._run(problem, settings, "gibbs", log_likelihood=False)
            pits = pit_statistics(worlds, y, fit, rng) if forecasts else {}
            rows.append(rank_statistics(truth, fit) | pits)
    table = pd.DataFrame(rows)
    assert table.notna().all(axis=None)
    print(
        pd.DataFrame({"mean": table.mean(), "z": table.mean() / table.sem()}).round(3).to_string()
    )
    return (table.mean() / table.sem()).to_dict()


@pytest.mark.parametrize("case", CASES | DISCRETE)
def test_posteriors_and_forecasts_are_calibrated(case):
    largest, name = worst(z_scores(case, WORLDS))
    assert largest < Z, name


def test_a_prior_that_is_not_the_stated_one_is_caught(monkeypatch):
    right = Problem.refitted_to

    def careless(self, data):
        problem = right(self, data)
        hyper = problem.data.hyper._replace(df=np.array([2.0, 0.3]))
        vars(problem)["data"] = problem.data._replace(hyper=hyper)
        return problem

    monkeypatch.setattr(Problem, "refitted_to", careless)
    assert abs(z_scores("auto, in logs", 40, forecasts=False)["nu: centre"]) > Z


def test_forecasts_that_are_too_narrow_are_caught(monkeypatch):
    """Every shock is a quarter too small, and those in a sum are halved again."""
    forward, sds = Volatility.forward, groups._normal_sds

    def careless(self, outlook, *given):
        right = forward(self, outlook, *given)
        return right._replace(log_factor=right.log_factor + 2 * np.log(0.75))

    monkeypatch.setattr(Volatility, "forward", careless)
    monkeypatch.setattr(groups, "_normal_sds", lambda *given: sds(*given) / 2)
    scores = z_scores("auto, censored", WORLDS)
    for name in ("one step", "three steps", "aggregate"):
        assert scores[f"{name}: outside 90%"] > Z, name


def test_new_units_with_half_their_noise_are_caught(monkeypatch):
    right = samplers.new_units

    def careless(*given):
        draws = right(*given)
        return draws | {"sigma2": draws["sigma2"] / 4}

    monkeypatch.setattr(samplers, "new_units", careless)
    # A world has few new units, and their common shock hides much of their own.
    assert z_scores("auto, in logs", 300)["new units: outside 90%"] > Z
