"""Every figure of the reference results."""

import json

import numpy as np
import pandas as pd
import pytest

import bayesjax as bj
from bayesjax.trends import AR1, RandomWalk

PAPERS = "empirical-bayes"
STUDIES = {"lw_female_eb": "lw_female", "he_wang_eb": "he_wang", "ehec_2014_eb": "ehec_2014"}


@pytest.fixture(scope="module")
def reference(data_file):
    return json.loads(data_file("trends/reference.json").read_text())


@pytest.fixture
def model(data_file):
    def build(name, period, prior):
        tables = (
            bj.read_table(data_file(f"trends/{name}_{part}.csv")) for part in ("estimates", "cov")
        )
        return bj.ParallelTrendsModel(*tables, period, prior)

    return build


def assert_effects(fit, expected):
    table = fit.effects()
    assert list(table.index) == expected["time"]
    columns = [expected[name] for name in ("mean", "sd", "lower95", "upper95")]
    np.testing.assert_allclose(table.T, columns, atol=1e-6, rtol=0)
    for name, value in expected["average_of_all_post"].items():
        assert fit.average()[name] == pytest.approx(value, abs=1e-6)


def test_the_calibrated_ar1(model, reference):
    fit = model("bc_profits", 2008, AR1(rho=0.766, sd=0.063)).fit()
    assert_effects(fit, reference["bc_ar1"])
    np.testing.assert_allclose(fit.covariance(), reference["bc_ar1"]["cov"], atol=1e-10)


@pytest.mark.parametrize("key", STUDIES)
def test_empirical_bayes(model, reference, key):
    expected = reference[key]
    fit = model(STUDIES[key], expected["reference"], RandomWalk()).fit(method=PAPERS)
    assert_effects(fit, expected)
    assert fit.hyperparameters.to_list() == pytest.approx(
        [expected["mu"], expected["sigma"]], abs=1e-6
    )
    assert (fit.hyperparameters["scale"] == 0) == (expected["sigma"] == 0)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-6)
    linear = model(STUDIES[key], expected["reference"], RandomWalk(scale=0)).fit(method=PAPERS)
    assert linear.loglik == pytest.approx(expected["loglik_at_sigma0"], abs=1e-6)
    known = model(STUDIES[key], expected["reference"], RandomWalk(scale=expected["sigma"]))
    drift_sd = known._problem.exact[0].cov[-1, -1] ** 0.5
    assert drift_sd == pytest.approx(expected["se_mu_given_sigma"], abs=1e-6)


def test_the_published_hyperparameters_and_figure(model, reference):
    fit, figure = (
        model("lw_female", -2, RandomWalk()).fit(method=PAPERS),
        reference["lw_female_eb"]["figure_digitised"],
    )
    assert fit.hyperparameters.round(2).to_list() == [-0.24, 0.61]
    for name in ("mean", "sd"):
        np.testing.assert_allclose(
            fit.effects()[name][:10], figure[name], atol=figure["units_per_pixel"]
        )
    assert "hierarchical 97.5%" in repr(fit)


def test_integrating_over_the_drift(model, reference):
    women = reference["lw_female_eb"]
    fit = model("lw_female", -2, RandomWalk(scale=women["sigma"])).fit(method="hierarchical")
    np.testing.assert_allclose(
        fit.effects()["sd"], women["sd_with_flat_prior_on_mu_not_in_paper"], atol=1e-6, rtol=0
    )
    fit = model("ehec_2014", 2013, RandomWalk(scale=0)).fit(method="hierarchical")
    linear, interval = (
        reference["ehec_2014_linear_trend_flat_slope"],
        fit.effects().loc[2014, ["lower", "upper"]],
    )
    np.testing.assert_allclose(interval, linear["ci95_2014"], atol=1e-6)
    np.testing.assert_allclose(interval, linear["honestdid_readme_M0"], atol=1e-4)


def test_from_the_medicaid_panel_in_two_lines(data_file, reference):
    import pyfixest

    panel = pd.read_csv(data_file("trends/ehec_panel.csv")).query("year < 2016 and yexp2 != 2015")
    panel["D"] = (panel["yexp2"] == 2014).astype(int)
    regression = pyfixest.feols(
        "dins ~ i(year, D, ref=2013) | stfips + year", panel, vcov={"CRV1": "stfips"}
    )
    model = bj.ParallelTrendsModel.from_result(regression, reference=2013, prior=RandomWalk())
    assert_effects(model.fit(method=PAPERS), reference["ehec_2014_eb"])
