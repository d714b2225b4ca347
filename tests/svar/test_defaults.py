"""The default priors leave the answer to the data, whatever their origins and units."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import bayesjax as bj
from bayesjax.svar import LongRun, Minnesota, bias
from bayesjax.svar.reduced_form import Regression
from bayesjax.svar.series import Series
from bayesjax.svar.structural.conjugate import draw_d_and_b
from tests.monte_carlo_error import Z, assert_mean
from tests.svar.helpers import SIGNS, TRUE_A, market, supply_and_demand
from tests.svar.test_volatility import wild_market

RNG = np.random.default_rng(0)
SHIFTS = {"price": 460, "quantity": -3e8, "oil": 1e4, "m": 50}
UNITS = {"price": 100, "quantity": 100, "oil": 1e-3, "m": 7}


def autoregressions(coefficients, periods, rng=RNG):
    shocks = rng.normal(size=(periods + 200, 2))
    y = signal.lfilter([1], [1, *-np.array(coefficients)], shocks, axis=0)[200:]
    return pd.DataFrame(y, columns=["price", "quantity"])


def with_others(data):
    noise = np.random.default_rng(1).normal(size=(2, len(data)))
    return data.assign(oil=noise[0], m=data["quantity"] + noise[1])


def moved(data):
    return data.assign(**{name: UNITS[name] * (data[name] + SHIFTS[name]) for name in data})


def own_lags(fit):
    reduced = np.linalg.solve(fit.posterior["A"], fit.posterior["B"])
    return reduced[..., 0, 0:4:2]


@pytest.mark.parametrize("build", [supply_and_demand, lambda d: bj.SignRestrictedVAR(d, 2, SIGNS)])
@pytest.mark.parametrize("coefficients", [(0.5, 0), (0, 0), (1.3, -0.5)])
def test_the_data_decide_the_lags_of_a_series_near_460(build, coefficients):
    data = autoregressions(coefficients, 120, np.random.default_rng(0))
    series = Series.of(data, 2, None, (), None)
    least_squares = np.linalg.lstsq(series.x, series.y)[0][0:4:2, 0]
    drawn = own_lags(build(data + 460).fit(progress=False))
    assert (abs(drawn.mean(axis=(0, 1)) - least_squares) < 0.4 * drawn.std(axis=(0, 1))).all()
    assert (abs(drawn.mean(axis=(0, 1)) - coefficients) < Z * drawn.std(axis=(0, 1))).all()


@pytest.mark.parametrize("prior", [None, Minnesota(), Minnesota(lambda0="auto", persistence=0)])
@pytest.mark.parametrize("data", [market(), wild_market(0)], ids=["plain", "wild"])
def test_a_structural_posterior_ignores_origins_and_units(prior, data):
    data, earlier = with_others(data), with_others(market(40, 1).shift(-200, "Q"))
    options = {
        "exogenous": "oil",
        "instruments": {"supply": "m"},
        "long_run": LongRun("supply", "price"),
        "minnesota": prior,
    }
    first = supply_and_demand(data, earlier=earlier, **options)
    second = supply_and_demand(moved(data), earlier=moved(earlier), **options)
    assert repr(first) == repr(second)
    before, after = first._problem.posterior, second._problem.posterior
    np.testing.assert_allclose(after.mean[:, :4], before.mean[:, :4], atol=1e-6)
    np.testing.assert_allclose(after.mean[:, 5] / 1e5, before.mean[:, 5], atol=1e-6)
    np.testing.assert_allclose(
        100**2 * (after.root @ after.root.mT)[:, :4, :4],
        (before.root @ before.root.mT)[:, :4, :4],
        atol=1e-7,
    )
    with jax.enable_x64(True):
        points = map(first.initial_params, range(3))
        gaps = [first.log_density(point) - second.log_density(point) for point in points]
    assert np.ptp(np.array(gaps)) < 1e-3


@pytest.mark.parametrize("prior", [None, Minnesota(), Minnesota(lambda0="auto")])
@pytest.mark.parametrize("data", [market(), wild_market(0)], ids=["plain", "wild"])
def test_a_reduced_form_ignores_them_too(prior, data):
    data = with_others(data).drop(columns="m")
    first, second = (
        bj.SignRestrictedVAR(frame, 2, SIGNS, exogenous="oil", minnesota=prior)
        for frame in (data, moved(data).eval("price = price / 5000"))
    )
    assert repr(first) == repr(second)
    before, after = first._problem.data, second._problem.data
    slopes = [0, 1, 2, 3, 5]
    for part in (
        lambda given: given.coefficients[:, slopes],
        lambda given: (given.regressor_root @ given.regressor_root.T)[np.ix_(slopes, slopes)],
        lambda given: given.squares / given.df,
    ):
        np.testing.assert_allclose(part(after), part(before), atol=1e-6)


def test_the_flat_posterior_is_that_of_least_squares_however_strong_a_regressor():
    """With A known, an equation's d is SSR / chi-square(T - k)."""
    data = with_others(market()).drop(columns="m").eval("quantity = quantity + 1000 * oil")
    problem = supply_and_demand(data, exogenous="oil")._problem
    d, _ = draw_d_and_b(problem.posterior, np.broadcast_to(TRUE_A, (4, 1000, 2, 2)), 0, 0)
    squares = np.linalg.lstsq(problem.series.x, problem.series.y @ TRUE_A[0])[1]
    assert_mean(stats.chi2.cdf(squares / d[..., 0], 118 - 6), 0.5)


def test_the_bias_is_kendalls_for_an_ar1():
    series = Series.of(autoregressions([0.6], 5000)[["price"]], 1, None, (), None)
    series = bias.with_bias(Regression(series)).series
    assert 5000 * series.bias[0, 0] == pytest.approx(-(1 + 3 * 0.6), rel=0.1)


@pytest.mark.parametrize("has_trend", [False, True])
def test_most_of_the_simulated_bias_is_offset(has_trend):
    rng, plain, offset = np.random.default_rng(0), [], []
    frame = market(60).assign(trend=np.arange(60.0))
    layout = Series.of(frame, 1, ["price", "quantity"], ["trend"] * has_trend, None)
    for _ in range(500):
        series = replace(layout, values=autoregressions([0.7], 60, rng).to_numpy())
        series = bias.with_bias(Regression(series)).series
        plain.append(np.linalg.lstsq(series.x, series.y)[0].diagonal().mean() - 0.7)
        offset.append(np.linalg.lstsq(series.x, series.rows[:, -2:])[0].diagonal().mean() - 0.7)
    assert abs(np.mean(offset)) < -np.mean(plain) / 4 + Z * stats.sem(offset)
    assert np.mean(plain) < -0.05


def test_the_prior_of_a_default_model_has_draws():
    fit = supply_and_demand(market() + 460).fit(progress=False)
    impacts = fit.irf(1, prior=True).sel(shock="demand")
    assert np.isfinite(impacts).all() and impacts.sel(horizon=0).min() > 0
    assert fit.prior["B"].std("draw").min() > fit.posterior["B"].std("draw").min()
