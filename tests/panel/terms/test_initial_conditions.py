"""Covariates and gaps: what the model assumes, and that the coefficients come out right."""

import numpy as np
import pandas as pd
import pytest

import bayesjax as bj
from bayesjax.panel import Priors
from bayesjax.panel.prepare import gaps
from tests.designs.persistent_panels import DESIGNS, Design, simulate
from tests.panel import helpers

SIMPLE = {**bj.panel.PREDICTORS["Homosk-NP-C"], "priors": Priors(components=1)}


def model(data, **options):
    return bj.PanelModel(data, "y", "unit", "time", **SIMPLE | options)


def errors_in_sds(design, **options):
    fit = model(simulate(design, 3000, 0), **options).fit(400, 100, 2, progress=False)
    table = fit.summary().filter(like="beta[", axis=0)
    return np.abs(table["mean"] - [design.persistence, design.slope][: len(table)]) / table[
        "sd"
    ], fit


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if own.slope else pytest.mark.calibration)
        for name, own in DESIGNS.items()
    ],
)
def test_the_coefficients_are_right(name):
    design = DESIGNS[name]
    options = {"common": ["x"] * bool(design.slope), "predetermined": ["x"] * bool(design.feedback)}
    assert errors_in_sds(design, **options)[0].max() < 4


def test_an_explicit_condition_on_keeps_its_meaning_and_its_bias():
    errors, fit = errors_in_sds(Design(), common="x", condition_on="y")
    assert errors.max() > 4 and "initial_conditions" not in fit.posterior
    assert "Taken as unrelated to the unit effects, given the first y: x." in repr(fit)


def test_the_reported_effects_include_the_initial_conditions():
    _, fit = errors_in_sds(Design(link=1.0), common="x")
    terms = fit.posterior["initial_conditions_term"].to_numpy().tolist()
    assert terms == ["y.first", "x.first", "x.last", "x.mean"]
    truth = np.random.default_rng(0).normal(size=3000)
    effects = fit.unit_posterior["effects"].sel(effect="intercept")
    errors = (effects.mean(["chain", "draw"]) - truth) / effects.std(["chain", "draw"])
    assert 0.7 < errors.std() < 1.3
    np.testing.assert_allclose(effects.std("unit"), fit.posterior["effects_sd"][..., 0])
    np.testing.assert_allclose(
        effects.mean("unit"), fit.posterior["effects_mean"][..., 0], atol=1e-9
    )
    x, density = fit.plot_effects().lines[0].get_data()
    sd = np.sqrt(np.trapezoid(density * (x - np.trapezoid(density * x, x)) ** 2, x))
    assert sd == pytest.approx(effects.std("unit").mean().item(), rel=0.1)


def test_the_printed_model_states_what_it_assumes():
    data = helpers.panel().assign(
        black=lambda d: d["id"] % 2, age=lambda d: d["year"] - d["id"] ** 0.5
    )
    text = repr(
        helpers.model(data, None, common=["x", "black", "age"], varying="h", predetermined="h")
    )
    for sentence in (
        "strictly exogenous, and linked to the unit effects by its first value, last value, "
        "mean: x.",
        "predetermined, with an equation of its own for its response to past outcomes: h.",
        "unrelated to the unit effects, given the first y: black, age.",
    ):
        assert sentence in text
    with pytest.raises(ValueError, match=r"predetermined names 'xx'.*Did you mean 'x'"):
        helpers.model(data, None, common="x", predetermined="xx")
    with pytest.raises(ValueError, match="would ignore it"):
        helpers.model(data, common="x", predetermined="x")


def test_short_gaps_get_equations_and_long_ones_are_named():
    y = np.random.default_rng(0).normal(size=(20, 12))
    y[3:5, 0] = y[2:15, 1] = y[17:, 2] = y[:4, 3] = np.nan
    account = r"1 row after a gap, used only as lags\. The sampler draws 2 missing outcomes"
    with pytest.warns(bj.DataWarning, match=account):
        problem = helpers.model(helpers.long(y))._problem
    counts = pd.Series(problem.design.rows.has_equation.sum(axis=0), problem.sample.grid.units)
    assert counts[[0, 1, 2, 3, 4]].tolist() == [19, 5, 16, 15, 19]


@pytest.mark.parametrize("persistence", [0.0, 0.9])
def test_a_filled_covariate_is_uncorrelated_with_its_error(persistence):
    rng, x = np.random.default_rng(0), [np.zeros(4000)]
    for _ in range(40):
        x.append(persistence * x[-1] + rng.normal(size=4000))
    truth = np.array(x[-7:]) + rng.normal(size=4000)
    holed = truth.copy()
    holed[3] = np.nan
    guess = gaps.filled(holed, np.arange(7))[3]
    assert np.polyfit(guess, truth[3], 1)[0] == pytest.approx(1, abs=0.08)


def test_a_constant_or_a_trend_is_filled_exactly():
    for slope in (0, 1):
        truth = np.arange(50.0) + slope * np.arange(6)[:, None]
        holed = np.where(np.eye(6, 50, 1) * (np.arange(6) % 5 > 0)[:, None], np.nan, truth)
        np.testing.assert_allclose(gaps.filled(holed, np.arange(6)), truth, atol=1e-9)


@pytest.mark.slow
def test_each_covariate_may_have_its_own_lag():
    data = helpers.panel()
    shifted = data.assign(h=data.groupby("id")["h"].shift(-1))
    first, second = (
        helpers.model(own, "Homog", common=["x", "h"], covariate_lag=lag)
        for own, lag in ((data, {"h": 0}), (shifted, 1))
    )
    np.testing.assert_allclose(first.mode().estimates, second.mode().estimates, rtol=1e-3)
    with pytest.raises(bj.DataError, match="missing: 'h' in 1996"):
        first.fit(10, 10, 1, progress=False).forecast()
    with pytest.raises(ValueError, match="covariate_lag names 'z'"):
        helpers.model(data, common="x", covariate_lag={"z": 0})
