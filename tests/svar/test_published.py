"""The labour and oil models, against quadrature and the published results."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesjax as bj
from bayesjax.results.diagnostics import mcse_mean
from tests.designs import paper_models
from tests.monte_carlo_error import Z

LABOUR_SIGNS = pd.DataFrame(
    [["+", "-"], ["+", "+"]], ["wage_growth", "employment_growth"], ["demand", "supply"]
)


@pytest.fixture(scope="module")
def reference(data_file):
    return json.loads(data_file("svar/reference.json").read_text())


@pytest.fixture(scope="module")
def labour(data_file):
    return pd.read_csv(data_file("svar/bh2015_labor.csv"))


@pytest.fixture(
    scope="module", params=["metropolis", pytest.param("nuts", marks=pytest.mark.calibration)]
)
def fit(request, labour):
    return paper_models.labour(labour).fit(draws=5000, sampler=request.param, progress=False)


def assert_quantiles(draws, quantiles, levels, slack=0.0):
    """`slack` allows for the reference's own rounding and Monte Carlo error."""
    for quantile, level in zip(quantiles, levels, strict=True):
        below = np.asarray(draws <= quantile, dtype=float)
        assert abs(below.mean() - level) < Z * mcse_mean(below) + slack, (quantile, level)


def test_the_log_kernel(labour, reference):
    model = paper_models.labour(labour)
    np.testing.assert_allclose(
        model._problem.prior.s_root.T @ model._problem.prior.s_root, reference["S"], atol=1e-9
    )
    for point in reference["log_kernel_V0p1"]:
        params = {"beta": np.log(-point["beta"]), "alpha": np.log(point["alpha"])}
        with jax.enable_x64(True):
            density = float(model.log_density(params))
        assert density - sum(params.values()) == pytest.approx(point["value"], abs=1e-7)
        assert float(model.log_density(params)) == pytest.approx(density, abs=1e-3)


def test_the_elasticities_match_quadrature(fit, reference):
    for name in ("beta", "alpha"):
        exact = reference["posterior_by_quadrature"]["V=0.1"][name]["quantiles"]
        assert_quantiles(fit.posterior[name], exact, reference["quantile_levels"])


@pytest.mark.calibration
def test_the_elasticities_without_the_long_run_belief(labour, reference):
    fit = paper_models.labour(labour, long_run=False).fit(draws=5000, progress=False)
    for name in ("beta", "alpha"):
        exact = reference["posterior_by_quadrature"]["no_long_run_prior"][name]["quantiles"]
        assert_quantiles(fit.posterior[name], exact, reference["quantile_levels"])


def test_the_responses_and_the_variances(fit, reference):
    dynamics, levels = reference["dynamics_V0.1_monte_carlo"], reference["quantile_levels"]
    responses = fit.irf(20, cumulative=True)
    assert responses.dims == ("chain", "draw", "horizon", "variable", "shock")
    for pair, rows in dynamics["cumulative_unit_shock_irf_q025_q50_q975"].items():
        variable, shock = pair.split("<-")
        for horizon, row in zip(dynamics["horizons"], rows, strict=True):
            own = responses.sel(variable=f"{variable}_growth", shock=shock, horizon=horizon)
            assert_quantiles(own, row, [0.025, 0.5, 0.975], slack=0.001)
    for shock in ("demand", "supply"):
        own = fit.posterior["D"].sel(shock=shock)
        assert_quantiles(own, dynamics[f"d_{shock}_quantiles"], levels, slack=0.001)
    lags = [f"wage_growth.L{lag}" for lag in range(1, 9)]
    total = fit.posterior["B"].sel(shock="supply", regressor=lags).sum("regressor")
    expected = dynamics["alpha_plus_sum_wage_lags_quantiles"]
    assert_quantiles(fit.posterior["alpha"] + total, expected, levels, slack=0.001)


@pytest.mark.calibration
def test_the_oil_model(data_file):
    model = paper_models.oil(pd.read_csv(data_file("svar/bh2019_oil.csv")))
    assert model._problem.posterior.length == 0.5 * 192 + 503
    fit = model.fit(draws=500, warmup=300, progress=False)
    assert fit.converged
    # An independent Metropolis run gave these, good to two decimals.
    for name, median in {"a_qp": 0.145, "b_qp": -0.355}.items():
        low, high = (fit.posterior[name] <= median + shift for shift in (-0.005, 0.005))
        error = Z * mcse_mean(low.to_numpy().astype(float))
        assert low.mean() - error < 0.5 < high.mean() + error


@pytest.mark.calibration
def test_the_traditional_elasticities_are_truncated_cauchy(labour, reference):
    model = bj.SignRestrictedVAR(labour, 8, LABOUR_SIGNS, reduced_form="ols")
    fit = model.fit(draws=5000, progress=False)
    bounds = fit.identified_set("employment_growth", "wage_growth")
    expected = [reference["supply_elasticity_identified_set"], [-np.inf, 0]]
    np.testing.assert_allclose(bounds, expected, atol=1e-6)
    (wage, shared), (_, employment) = reference["omega_hat"]
    law = stats.cauchy(shared / wage, np.sqrt((employment - shared**2 / wage) / wage))
    for shock, (low, high) in zip(("demand", "supply"), expected, strict=True):
        draws = fit.elasticity("employment_growth", "wage_growth").sel(shock=shock).values.ravel()
        uniform = (law.cdf(draws) - law.cdf(low)) / (law.cdf(high) - law.cdf(low))
        assert stats.kstest(uniform, "uniform").pvalue > 1e-4
    assert fit.implicit_prior("employment_growth", "wage_growth").args == pytest.approx(law.args)
