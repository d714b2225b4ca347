"""Fits, forecasts and likelihoods against dense algebra and quadrature, in the data's units."""

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from bayesjax.panel import Priors
from tests.monte_carlo_error import Z, assert_mean, assert_moments
from tests.panel import helpers
from tests.panel.helpers import wide

DATA = helpers.panel()
Y, X, H = (wide(DATA, name) for name in "yxh")
LONG = pytest.mark.calibration
VAGUE = {"y.L1": (0, 1e4), "x": (0, 1e4)}


def least_squares_posterior(design, y, prior_scale):
    """Flat coefficients and sigma2 ~ inverse-gamma(2, prior_scale): t mean, scale matrix and df."""
    estimate, squares = np.linalg.lstsq(design, y)[:2]
    df = len(y) - design.shape[1] + 4
    variance = (squares[0] + 2 * prior_scale) / df
    return estimate, variance * np.linalg.inv(design.T @ design), variance, df


def residual_variance(*regressors):
    design = np.column_stack([np.ones(Y[:, 1:].size), *(r[:, :-1].ravel() for r in regressors)])
    return np.linalg.lstsq(design, Y[:, 1:].ravel())[1][0] / len(design)


@pytest.mark.parametrize("sampler", ["gibbs", pytest.param("nuts", marks=LONG)])
def test_flat_effects_give_the_dummy_variable_regression(sampler):
    model = helpers.model(DATA, "Flat", common="x", varying="h", priors=Priors(beta=VAGUE))
    fit = model.fit(2000, sampler=sampler, progress=False)
    dummies = np.repeat(np.eye(40), 5, axis=0)
    design = np.column_stack(
        [Y[:, :-1].ravel(), X[:, :-1].ravel(), dummies, dummies * H[:, :-1].reshape(-1, 1)]
    )
    mean, scale, variance, df = least_squares_posterior(
        design, Y[:, 1:].ravel(), residual_variance(Y, X, H)
    )
    effects = fit.unit_posterior["effects"].sel(unit=3)
    for place, draws in {
        0: fit.posterior["beta"].sel(coef="y.L1"),
        1: fit.posterior["beta"].sel(coef="x"),
        5: effects.sel(effect="intercept"),
        45: effects.sel(effect="h"),
    }.items():
        assert_moments(draws, mean[place], scale[place, place] * df / (df - 2))
    assert_mean(fit.posterior["sigma2"], variance * df / (df - 2))

    ahead = np.column_stack([Y[:, -1], X[:, -1], np.eye(40), np.diag(H[:, -1])])
    exact = stats.t(df, ahead @ mean, np.sqrt(variance + np.diag(ahead @ scale @ ahead.T)))
    probabilities = fit.forecast(draws=4000).cdf(pd.Series(exact.ppf(0.8)))
    # A draw's conditional probability has a standard deviation below 0.4; ESS is above 1,500.
    assert np.abs(probabilities - 0.8).max() < Z * 0.4 / 1500**0.5


@LONG
def test_flat_effects_with_flat_variances_match_quadrature():
    fit = helpers.model(DATA, "Heterosk-Flat", priors=Priors(beta={"y.L1": (0, 1e4)})).fit(
        4000, progress=False
    )
    grid, yardstick = np.linspace(-0.8, 1.2, 2001), residual_variance(Y)
    shocks = Y[:, 1:] - grid[:, None, None] * Y[:, :-1]
    half_squares = 5 * shocks.var(axis=2) / 2
    # Each unit has four degrees of freedom, and a log-uniform variance between the bounds.
    inside = special.gammainc(2, half_squares / (1e-3 * yardstick)) - special.gammainc(
        2, half_squares / (1e3 * yardstick)
    )
    weights = special.softmax((np.log(inside) - 2 * np.log(half_squares)).sum(axis=1))
    beta = fit.posterior["beta"][..., 0]
    assert_moments(beta, weights @ grid, np.cov(grid, aweights=weights, ddof=0))


@pytest.mark.slow
def test_the_mode_of_a_pooled_t_regression():
    data = helpers.panel(200, df=3)
    priors = Priors(beta=VAGUE, effect_scale=1e4)
    mode = helpers.model(data, "Homog", common="x", shocks="student", priors=priors).mode()
    y, x = wide(data), wide(data, "x")
    design = np.column_stack([y[:, :-1].ravel(), x[:, :-1].ravel(), np.ones(1000)])
    start, (squares,) = np.linalg.lstsq(design, y[:, 1:].ravel())[:2]

    def loss(p):
        fit = stats.t.logpdf(
            y[:, 1:].ravel(), 2 + np.exp(p[4]), design @ p[:3], np.exp(p[3] / 2)
        ).sum()
        return -(fit - 2 * p[3] - squares / 1000 * np.exp(-p[3]) + 2 * p[4] - 0.1 * np.exp(p[4]))

    best = optimize.minimize(loss, [*start, 0, 1], method="BFGS", jac="3-point").x
    expected = [*best[:3], np.exp(best[3]), 2 + np.exp(best[4])]
    np.testing.assert_allclose(mode.estimates, expected, rtol=1e-4)
    assert list(mode.estimates.index) == [
        "beta[y.L1]",
        "beta[x]",
        "effects_mean[intercept]",
        "sigma2",
        "nu",
    ]


@LONG
def test_several_steps_ahead_follow_the_recursion():
    fit = helpers.model(DATA, lags=2, common="x", time_effects=True).fit(progress=False)
    future = pd.DataFrame({"id": range(40), "x": 7.0}).merge(
        pd.DataFrame({"year": [1996, 1997]}), how="cross"
    )
    forecast = fit.forecast(3, future, draws=4000)
    draws = fit.posterior.stack(s=["chain", "draw"])
    (first, second, slope), g = draws["beta"].to_numpy(), draws["period_effects"].to_numpy()
    intercept = fit.unit_posterior["effects"].sel(unit=7).to_numpy().ravel()
    z = [Y[7, -2] - g[-2], Y[7, -1] - g[-1]]
    for x in (X[7, -1], 7, 7):
        z.append(first * z[-1] + second * z[-2] + slope * x + intercept)
    mean = z[-1] + g[-1] + 3 * draws["period_drift"].to_numpy()
    noise = (
        draws["sigma2"] * (1 + first**2 + (first**2 + second) ** 2) + 3 * draws["period_sd"] ** 2
    )
    sd = np.sqrt(mean.var() + noise.mean().item())
    assert [step.time for step in forecast.steps] == [1996, 1997, 1998]
    assert forecast.mean[7] == pytest.approx(mean.mean(), abs=Z * sd / 4000**0.5)
    assert forecast.sd[7] == pytest.approx(sd, rel=Z / 8000**0.5)


def population_draws(fit):
    """beta, the effects' mean and sd, sigma and nu of a normal-effects fit, in the data's units."""
    scaling, draws = fit._problem.scaling, fit._select()
    beta, scale = draws["beta"][:, 0], scaling.scales[0]
    mean = scale * draws["effects_means"].ravel() + scaling.centres[0] * (1 - beta)
    sigma = scale * np.sqrt(draws["sigma2"].ravel())
    return beta, mean, scale * np.abs(draws["effects_factors"].ravel()), sigma, draws.get("nu")


def test_the_unit_likelihood_is_the_multivariate_normal_one():
    fit = helpers.model(DATA).fit(200, 200, 2, progress=False, log_likelihood=True)
    beta, mean, sd, sigma, _ = (
        values if values is None else values[205] for values in population_draws(fit)
    )
    exact = stats.multivariate_normal(np.full(5, mean), sd**2 + sigma**2 * np.eye(5))
    found = fit.idata["log_likelihood"]["y"].sel(chain=1, draw=5)
    np.testing.assert_allclose(found, exact.logpdf(Y[:, 1:] - beta * Y[:, :-1]), rtol=1e-9)
    assert arviz.loo(fit.idata, pointwise=True).pareto_k.max() < 0.7


@LONG
def test_leave_one_out_under_t_shocks_matches_quadrature():
    data = helpers.panel(df=3)
    fit = helpers.model(data, shocks="student").fit(
        500, 300, 2, progress=False, log_likelihood=True
    )
    beta, mean, sd, sigma, nu = (values[:, None, None] for values in population_draws(fit))
    nodes, masses = special.roots_hermitenorm(60)
    for unit in range(0, 40, 5):
        y = wide(data)[unit]
        fits = stats.t.logpdf(y[1:] - beta * y[:-1], nu, mean + sd * nodes[:, None], sigma).sum(
            axis=2
        )
        exact = special.logsumexp(fits, b=masses / masses.sum(), axis=1).reshape(2, -1)
        assert_mean(np.exp(exact - fit.idata["log_likelihood"]["y"].sel(unit=unit)), 1)


def test_a_unit_seen_once_gets_the_populations_forecast():
    fit = helpers.model(DATA).fit(progress=False)
    forecast = fit.forecast(
        data=pd.DataFrame({"id": ["new"], "year": [1995], "y": [9.0]}), draws=4000
    )
    beta, mean, sd, sigma, _ = population_draws(fit)
    for value in (6.0, 10.0):
        exact = special.ndtr((value - 9 * beta - mean) / np.hypot(sd, sigma)).mean()
        assert forecast.cdf(value)["new"] == pytest.approx(exact, abs=Z * 0.5 / 4000**0.5)


@LONG
def test_with_gaps_the_unit_likelihood_is_that_of_the_observed_outcomes():
    data = DATA.query("year != 1992 and (id % 3 > 0 or year != 1993)")
    fit = helpers.model(data).fit(1500, 300, 2, progress=False, log_likelihood=True)
    beta, mean, sd, sigma, _ = (
        values if values is None else values[:, None, None] for values in population_draws(fit)
    )
    since = np.subtract.outer(np.arange(5), np.arange(5))
    response = (since >= 0) * beta ** np.abs(since)

    def log_likelihood(unit, response):
        seen = np.array([0, 2, 3, 4] if unit % 3 else [0, 3, 4])
        own, start = response[:, seen], beta[:, 0] * response[:, seen, 0] * Y[unit, 0]
        covariance = own @ (sd**2 + sigma**2 * np.eye(5)) @ own.swapaxes(1, 2)
        errors = (Y[unit, 1 + seen] - start - mean[:, 0] * own.sum(axis=2))[..., None]
        squares = (errors * np.linalg.solve(covariance, errors)).sum(axis=(1, 2))
        return -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2

    for unit in range(6):
        exact = log_likelihood(unit, response).reshape(2, -1)
        assert_mean(np.exp(exact - fit.idata["log_likelihood"]["y"].sel(unit=unit)), 1)


@LONG
def test_a_censored_regression_matches_quadrature():
    data = DATA.assign(y=DATA["y"].clip(lower=3))
    model = helpers.model(data, "Homog", lags=0, lower=3, priors=Priors(effect_scale=1e4))
    fit = model.fit(6000, 200, 2, progress=False, log_likelihood=True)
    y = wide(data)

    def log_likelihood(y, mean, sigma2):
        law = stats.norm(mean[..., None], np.sqrt(sigma2)[..., None])
        return np.where(y > 3, law.logpdf(y), law.logcdf(3)).sum(axis=-1)

    mean, sigma2 = np.meshgrid(np.linspace(2.5, 6, 70), np.linspace(3, 20, 90))
    prior = stats.invgamma.logpdf(
        sigma2, 2, scale=fit._problem.hyper.sigma2[1] * fit._problem.scaling.scales[0] ** 2
    )
    weights = special.softmax(log_likelihood(y.ravel(), mean, sigma2) + prior)
    draws = fit.posterior["effects_mean"][..., 0].to_numpy(), fit.posterior["sigma2"].to_numpy()
    for own, grid in zip(draws, (mean, sigma2), strict=True):
        centre = np.sum(weights * grid)
        assert_moments(own, centre, np.sum(weights * (grid - centre) ** 2))
    unit = (y == 3).sum(axis=1).argmax()
    np.testing.assert_allclose(
        fit.idata["log_likelihood"]["y"].sel(unit=unit), log_likelihood(y[unit], *draws)
    )
