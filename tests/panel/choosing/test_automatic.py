"""The rules of `PanelModel.auto`, the quick regressions behind them, and the scale's warnings."""

import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import bayesjax as bj
from bayesjax.panel.prepare.regressions import random_effects, student_regression
from tests.panel import helpers


def walks(seed=0, periods=7, units=300):
    rng = np.random.default_rng(seed)
    return rng.normal(8, 3, units) + rng.normal(0, 0.1, (periods, units)).cumsum(axis=0)


SALES = helpers.long(np.exp(walks()))
COUNTS = helpers.long(np.random.default_rng(0).poisson(np.exp(walks() / 3 - 4)) * 1.0)


def auto(data, **switches):
    return bj.PanelModel.auto(data, "y", "id", "year", **switches)


def picked(model):
    return dict(
        line.removeprefix("auto picked ").split(":")[0].split("=", 1)
        for line in model._problem.specification.picked.values()
    )


@pytest.mark.parametrize("design", ["degenerate", "skewed", "fat-tail", "bimodal"])
def test_it_finds_no_structure_in_the_papers_designs(design):
    plain = {
        "lower": "None",
        "transform": "None",
        "time_effects": "False",
        "history": "0",
        "volatility": "False",
    }
    plain["priors"] = "Priors(components=1)" if design == "degenerate" else "None"
    panels = (bj.panel.simulate(design, seed=seed).data for seed in range(6))
    # Two tests at 1% each: three false alarms in six panels have a probability below 2e-4.
    assert sum(picked(bj.PanelModel.auto(own, "y", "unit", "time")) != plain for own in panels) < 3


def test_a_wild_end_is_no_reason_for_a_transform():
    shocks = np.random.default_rng(0).normal(size=(7, 500)) * np.c_[[1, 1, 1, 1, 1, 3, 3]]
    assert picked(auto(helpers.long(shocks.cumsum(axis=0))))["transform"] == "None"


def test_it_finds_what_is_there():
    rng = np.random.default_rng(0)
    shocked = helpers.long(walks() + rng.normal(0, 0.1, (7, 1)))
    assert picked(auto(shocked))["time_effects"] == "'averaged'"
    noisy = helpers.long(walks() + rng.normal(0, 0.1, (7, 300)) * np.exp(walks() / 4 - 2))
    assert (
        picked(auto(noisy, transform=None)).items()
        >= {"history": "3", "volatility": "True"}.items()
    )
    assert picked(auto(SALES))["transform"] == "'log'" and "model of log(y)" in repr(auto(SALES))
    assert picked(auto(COUNTS, family=None))["lower"] == "0.0"
    signed = SALES.assign(y=SALES["y"] * (-1) ** SALES["id"])
    assert picked(auto(signed)).items() >= {"transform": "'asinh'", "lower": "None"}.items()


def test_short_panels_and_shared_covariates():
    assert (
        picked(auto(helpers.long(walks(periods=3)))).items()
        >= {"history": "0", "time_effects": "'averaged'"}.items()
    )
    assert picked(auto(helpers.long(walks(periods=2))))["effects"] == "'pooled'"
    assert picked(auto(helpers.long(walks(periods=2)), effects="pooled"))["variances"] == "'common'"
    data = helpers.panel().assign(rate=lambda d: np.sin(d["year"]), age=lambda d: d["year"] - 1980)
    for role in ("common", "varying"):
        assert "averaged period effects" in repr(auto(data, **{role: "rate"}))
        assert "would absorb a covariate" in repr(auto(data, **{role: "age"}))


@pytest.mark.parametrize(("periods", "priors"), [(3, "Priors(components=1)"), (9, "None")])
def test_mixtures_need_enough_periods_to_show_the_effects_shape(periods, priors):
    rng = np.random.default_rng(0)
    y = 1.3**0.5 * rng.normal(size=3000) + rng.normal(size=(periods, 3000))
    model = auto(helpers.long(y), lags=0)
    assert picked(model)["priors"] == priors
    assert ("so few periods" in model._problem.specification.picked["priors"]) == (periods == 3)


def test_what_is_given_is_held():
    model = auto(SALES, transform=None, history=1, effects="dpm")
    assert picked(model).keys() == {"lower", "time_effects", "volatility", "shocks"}
    assert "of y:" in repr(model) and "effects (dpm)" in repr(model) and "1 change" in repr(model)
    with pytest.raises(TypeError, match=r"no switch 'histroy'\. Did you mean 'history'"):
        auto(SALES, histroy=2)


@pytest.mark.slow
def test_the_choices_do_not_depend_on_units_or_order():
    data = COUNTS.assign(y=COUNTS["y"] * SALES["y"])
    other = data.assign(y=1e-3 * data["y"], id=-data["id"]).sample(frac=1, random_state=0)
    first, second = auto(data), auto(other)
    assert picked(first) == picked(second) and picked(first)["transform"] == "'asinh'"
    assert second._problem.family.scale.width == pytest.approx(
        1e-3 * first._problem.family.scale.width
    )


def test_a_plain_model_takes_a_bound_and_refuses_the_wrong_scale():
    with pytest.raises(bj.DataError, match=r"move [0-9,]+ times as much.*transform='log'"):
        helpers.model(SALES, None)
    assert helpers.model(COUNTS, None, transform="asinh")._problem.family.scale.lower == 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        auto(SALES), auto(COUNTS), helpers.model(helpers.panel())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "log"}, r"zero or negative in \d[\d,]* rows.*transform='asinh'"),
        ({"lower": 1}, "below lower=1 in"),
        ({"transform": "log", "lower": 0}, "cannot reach lower=0"),
        ({"transform": "sqrt"}, "transform must be one of"),
        ({"lower": 0, "effects": "flat"}, "cannot combine with effects='flat'"),
        ({"history": True}, "history must be a whole number"),
        ({"time_effects": "average"}, "time_effects must be"),
    ],
)
@pytest.mark.parametrize("build", [helpers.model, auto])
def test_bad_switches_are_named(build, options, message):
    with pytest.raises(ValueError, match=message):
        build(COUNTS, **options)


@pytest.mark.slow
def test_random_effects_agree_with_statsmodels():
    from statsmodels.regression.mixed_linear_model import MixedLM

    rng = np.random.default_rng(0)
    x, used = rng.normal(size=(2, 5, 2000)), np.ones((5, 2000), bool)
    y = x[0] + rng.normal(size=2000) + rng.normal(size=(5, 2000))
    ours, design = (
        random_effects(y, x, used, False),
        np.column_stack([np.ones(y.size), *x.reshape(2, -1)]),
    )
    theirs = MixedLM(y.ravel(), design, np.tile(np.arange(2000), 5)).fit(reml=False)
    np.testing.assert_allclose(ours.coefficients, theirs.fe_params[1:], atol=1e-5)
    assert ours.variance_ratio == pytest.approx(theirs.cov_re_unscaled[0, 0], rel=1e-3)
    np.testing.assert_allclose(np.sqrt(ours.covariance.diagonal()), theirs.bse_fe[1:], rtol=0.07)


def test_the_student_regression_reaches_the_maximum():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1, 3001))
    y = (x[0] + np.exp(0.3 * x[0]) * rng.standard_t(4, 3001))[:-1]

    def loss(p):
        law = stats.t(p[4], p[0] + p[1] * x[0, :-1], np.exp(p[2] + p[3] * x[0, :-1]))
        return -law.logpdf(y).sum()

    best, fit = optimize.minimize(loss, [0, 1, 0, 0.3, 4]), student_regression(y, x, x)
    assert fit.location == pytest.approx(best.x[0] + best.x[1] * x[0, -1], abs=2e-3)
