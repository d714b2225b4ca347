"""The closed forms against the appendix's longer route, quadrature, NUTS and simulation."""

from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, stats

import bayesjax as bj
from bayesjax.trends import AR1, Custom, Gaussian, RandomWalk, exact_posterior
from bayesjax.trends.exact import posterior as closed_form
from tests.monte_carlo_error import Z, assert_mean, assert_same_distribution
from tests.quick_jit import quick_jit
from tests.trends.helpers import COV, ESTIMATES, TIMES, S

EFFECTS_PRIOR = Gaussian([0.5, 1, 1], 0.3 + 0.2 * np.eye(3))
FLAT = np.zeros(3), 1e4 * np.eye(3)
WALK = np.array([[min(abs(a), abs(b)) * (a * b > 0) for a in S] for b in S], dtype=float)


def model(prior, **options):
    return bj.ParallelTrendsModel(ESTIMATES, COV, -1, prior, **options)


def stationary(rho, sd):
    changes = np.hstack([-np.ones((6, 1)), np.eye(6)])
    times = np.append(0, S)
    return changes @ (sd**2 * rho ** abs(times[:, None] - times)) @ changes.T


def by_precisions(mean, cov, effects_mean, effects_cov):
    """Bayes's rule on [delta, tau], as a linear regression; and the log evidence."""
    design = np.hstack([np.eye(6), np.eye(6)[:, 3:]])
    prior = np.block([[cov, np.zeros((6, 3))], [np.zeros((3, 6)), effects_cov]])
    centre = np.append(mean, effects_mean)
    posterior = np.linalg.inv(np.linalg.inv(prior) + design.T @ np.linalg.solve(COV, design))
    means = posterior @ (
        np.linalg.solve(prior, centre) + design.T @ np.linalg.solve(COV, ESTIMATES)
    )
    evidence = stats.multivariate_normal(
        design @ centre, COV + design @ prior @ design.T, allow_singular=True
    )
    return means, posterior, evidence.logpdf(ESTIMATES)


@pytest.mark.parametrize("effects", [None, EFFECTS_PRIOR])
@pytest.mark.parametrize(
    ("prior", "mean", "cov"),
    [
        (AR1(-0.4, 0.3), 0 * S, stationary(-0.4, 0.3)),
        (RandomWalk(0.2, 0.3), 0.2 * S, 0.09 * WALK),
        (Gaussian(pd.Series(S / 5, TIMES)[::-1], COV[::-1] * 3), S / 5, COV * 3),
    ],
)
def test_the_exact_posterior(prior, mean, cov, effects):
    given = (np.zeros(3), 1e9 * np.eye(3)) if effects is None else (effects.mean, effects.cov)
    means, posterior, _ = by_precisions(mean, cov, *given)
    fit = model(prior, effects_prior=effects).fit()
    np.testing.assert_allclose(fit.covariance(), posterior[6:, 6:], atol=1e-7)
    tables = pd.concat([fit.violation(), fit.effects()])
    np.testing.assert_allclose(
        tables[["mean", "sd"]].T, [means, np.diag(posterior) ** 0.5], atol=1e-7
    )
    law = stats.norm(means[6] - means[8], np.sqrt([1, 0, -1] @ posterior[6:, 6:] @ [1, 0, -1]))
    expected = [law.mean(), law.std(), *law.interval(0.8), law.sf(0)]
    np.testing.assert_allclose(fit.average({0: 1, 2: -1}, level=0.8), expected, atol=1e-6)
    np.testing.assert_allclose(fit.probability("-"), stats.norm.cdf(0, *tables.values[6:, :2].T))


@pytest.mark.parametrize("effects", [None, EFFECTS_PRIOR])
def test_the_hierarchical_posterior_against_quadrature(effects):
    built = model(RandomWalk(), effects_prior=effects)
    given = (np.zeros(3), 1e5 * np.eye(3)) if effects is None else (effects.mean, effects.cov)
    step = built._problem.yardstick.step
    scales = step * np.exp(np.linspace(-9, 5, 300))
    nodes = [by_precisions(0 * S, x**2 * WALK + 1e4 * np.outer(S, S), *given) for x in scales[100:]]
    # Inverting the prior fails at small scales, where the posterior no longer changes.
    nodes = nodes[:1] * 100 + nodes
    weights = np.exp([node[2] for node in nodes]) * stats.t.pdf(scales / step, 3) * scales
    weights /= weights.sum()
    means, sds = np.array([[node[0][6:], np.diag(node[1])[6:] ** 0.5] for node in nodes]).swapaxes(
        0, 1
    )
    fit = built.fit(method="hierarchical")
    table = fit.effects()
    np.testing.assert_allclose(table["mean"], weights @ means, atol=1e-3)
    np.testing.assert_allclose(
        table["sd"] ** 2 + table["mean"] ** 2, weights @ (sds**2 + means**2), rtol=1e-3
    )
    np.testing.assert_allclose(
        weights @ stats.norm.cdf(table["lower"], means, sds), 0.025, atol=1e-4
    )
    assert fit.hyperparameters["scale"] == pytest.approx(weights @ scales, rel=1e-3)
    assert_mean(fit.posterior["effects"][..., 2] < table["upper"][2], 0.975)


def test_empirical_bayes_for_an_ar1_against_a_general_optimiser():
    def loss(x):
        cov = (COV + stationary(x[0], x[1])).iloc[:3, :3]
        return -stats.multivariate_normal(cov=cov).logpdf(ESTIMATES[:3])

    best = optimize.minimize(loss, [0.5, 0.5], bounds=[(0, 0.999), (0, 20)], tol=1e-14)
    fit = model(AR1()).fit(method="empirical-bayes")
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-8)
    np.testing.assert_allclose(fit.hyperparameters, best.x, atol=1e-3)


@pytest.mark.parametrize("effects", [None, EFFECTS_PRIOR])
def test_the_density_that_nuts_samples_is_the_closed_forms(effects):
    """Given the scale, the other coordinates are standard normal around the exact mean."""
    problem = model(RandomWalk(), effects_prior=effects)._problem
    kernel, (data, _) = problem.transition("nuts", 10)
    rng, gaps = np.random.default_rng(0), []
    for log_ratio in (-2.0, 0.0, 1.0):
        prior = RandomWalk(scale=problem.yardstick.step * np.exp(log_ratio))
        expected = closed_form(problem.study, prior, effects)
        for size in (1, 0):
            z = size * rng.normal(size=7)
            params = {"scale": np.array(log_ratio), "drift": np.array(z[0]), "innovations": z[1:]}
            with jax.enable_x64(True):
                values, height = jax.device_get(values_and_height(kernel.target, params, data))
            of_scale = stats.t.logpdf(np.exp(log_ratio), 3) + log_ratio
            gaps.append(height + z @ z / 2 - expected.log_evidence - of_scale)
        means = data.given.base + data.given.slope @ values["violation"]
        found = [*means, *values["violation"], values["drift"]]
        np.testing.assert_allclose(found, expected.mean, atol=1e-9)
    assert np.ptp(gaps) < 1e-9


@partial(jax.jit, static_argnums=0)
def values_and_height(target, params, data):
    return target._values(params, data)[0], target.log_density(params, data)


def test_draws_of_rho_are_not_confined_to_the_grid():
    edges = np.linspace(0, 1, 201)
    rhos = (edges[1:] + edges[:-1]) / 2
    heights = np.exp([by_precisions(np.zeros(6), stationary(rho, 0.3), *FLAT)[2] for rho in rhos])
    drawn = model(AR1(sd=0.3)).fit(10_000, progress=False).posterior["rho"].to_numpy()
    for place in range(20, 190, 10):
        assert_mean(1.0 * (drawn < edges[place]), heights[:place].sum() / heights.sum())


@pytest.mark.calibration
@pytest.mark.parametrize(
    ("prior", "options", "method"),
    [
        (RandomWalk(), {}, "hierarchical"),
        (RandomWalk(), {"effects_prior": EFFECTS_PRIOR}, "empirical-bayes"),
        (AR1(), {}, "hierarchical"),
        (Gaussian(0, np.outer(S, S)), {}, None),
    ],
)
def test_nuts_agrees_with_the_closed_form(prior, options, method):
    exact, sampled = (
        model(prior, **options).fit(2500, method=method, sampler=sampler, progress=False)
        for sampler in ("exact", "nuts")
    )
    assert sampled.converged
    for name in exact.posterior:
        first, second = (
            fit.posterior[name].values.reshape(4, 2500, -1) for fit in (exact, sampled)
        )
        for column in range(first.shape[-1]):
            assert_same_distribution(first[..., column], second[..., column], name)
    for name in exact.hyperparameters.index.intersection(list(sampled.posterior)):
        assert_mean(sampled.posterior[name], exact.hyperparameters[name])
    assert_mean(sampled.posterior["effects"][..., 0] < exact.effects()["lower"][0], 0.025)
    # Averaging over the draws' conditional normals can only be closer than the draws are.
    errors = sampled.summary()["mcse"][:3].to_numpy()
    assert (abs(sampled.effects()["mean"] - exact.effects()["mean"]) < Z * errors).all()


@pytest.mark.calibration
def test_a_non_gaussian_prior_against_quadrature():
    """delta = slope * s with a Laplace slope: given the slope, all is normal."""
    prior = Custom(lambda p, s: p["slope"] * s, {"slope": dist.Laplace(0, 0.05)})
    fit = model(prior).fit(progress=False)
    slopes, cov, b = np.linspace(-1, 1, 4001), COV.to_numpy(), ESTIMATES.to_numpy()
    gaps = b - np.outer(slopes, S)
    weights = stats.multivariate_normal(cov=cov[:3, :3]).pdf(gaps[:, :3]) * np.exp(
        -abs(slopes) / 0.05
    )
    means = gaps[:, 3:] - gaps[:, :3] @ np.linalg.solve(cov[:3, :3], cov[:3, 3:])
    assert_mean(fit.posterior["slope"], weights @ slopes / weights.sum())
    assert_mean(fit.posterior["effects"][..., 2], weights @ means[:, 2] / weights.sum())


@pytest.mark.slow
def test_the_log_density_of_hyperpriors():
    with jax.enable_x64(True):
        own = model(RandomWalk(0.1, dist.LogNormal(-1, 0.5)))
        points = [own.initial_params(seed) for seed in range(2)]

        def expected(params):
            scale = np.exp(
                own._problem.custom.centre["scale"]
                + own._problem.custom.spread["scale"] * params["scale"]
            )
            delta = 0.1 * S + scale * np.linalg.cholesky(WALK) @ params["innovations"]
            fit = stats.multivariate_normal(delta[:3], COV.iloc[:3, :3]).logpdf(ESTIMATES[:3])
            return fit + stats.norm.logpdf([*params["innovations"], 2 * (np.log(scale) + 1)]).sum()

        assert np.diff([own.log_density(p) for p in points]) == pytest.approx(
            np.diff(list(map(expected, points)))
        )
    with pytest.raises(ValueError, match="no closed form"):
        own.fit(sampler="exact")


@pytest.mark.calibration
def test_the_mode_under_a_plain_distribution():
    mode = model(dist.Normal(0, 0.3)).mode().estimates
    np.testing.assert_allclose(
        mode[:3], model(Gaussian(0, 0.09)).fit().effects()["mean"], atol=1e-5
    )


@pytest.mark.slow
def test_intervals_cover_when_the_truth_is_drawn_from_the_prior():
    rng, count = np.random.default_rng(0), 40_000
    sds = rng.uniform(0, 0.5, count)
    delta = sds[:, None] * rng.multivariate_normal(np.zeros(6), stationary(0.7, 1), count)
    tau = rng.multivariate_normal(EFFECTS_PRIOR.mean, EFFECTS_PRIOR.cov, count)
    b = delta + np.pad(tau, [(0, 0), (3, 0)]) + rng.multivariate_normal(np.zeros(6), COV, count)
    for effects in (None, Gaussian(np.array(EFFECTS_PRIOR.mean), EFFECTS_PRIOR.cov)):
        batched = jax.vmap(lambda b, prior, e=effects: exact_posterior(b, COV.values, S, prior, e))
        mean, cov = jax.device_get(quick_jit(batched)(b, AR1(np.full(count, 0.7), sds)))
        covered = abs(tau - mean) < 1.959964 * np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
        assert (abs(covered.mean(axis=0) - 0.95) < Z * np.sqrt(0.95 * 0.05 / count)).all()


@pytest.mark.slow
def test_the_pure_function_has_a_gradient_at_zero_and_checks_shapes():
    def first_effect(rho):
        return exact_posterior(ESTIMATES.values, COV.values, S, AR1(rho, 0.3))[0][0]

    with jax.enable_x64(True):
        both = quick_jit(jax.value_and_grad(first_effect))
        slope = (float(both(1e-5)[0]) - float(both(-1e-5)[0])) / 2e-5
        np.testing.assert_allclose(both(0.0)[1], slope, rtol=1e-6)
    with pytest.raises(ValueError, match=r"cov \(6, 6\), not \(6,\) and \(6,\)"):
        exact_posterior(ESTIMATES.values, np.diag(COV), S, AR1(0.5, 0.3))


def test_the_sensitivity_curve_and_its_breakdown():
    for prior, at in [
        (AR1(0.7, 0.1), lambda x: AR1(0.7, x)),
        (RandomWalk(), lambda x: RandomWalk(scale=x)),
        (Gaussian(0, WALK / 100), lambda x: Gaussian(0, x**2 * WALK / 100)),
    ]:
        for method in ("empirical-bayes", "hierarchical"):
            curve = model(prior).fit(10, method=method).sensitivity([0, 0, 1], level=0.9)
            there = model(at(curve.breakdown)).fit(10, method=method).effects(0.9)
            assert there["lower"][2] == pytest.approx(0, abs=1e-8)
            assert (curve.table["lower"][: 0.999 * curve.breakdown] > 0).all()
    assert "includes zero from multiple" in repr(curve) and curve.plot().has_data()
    assert model(RandomWalk()).fit().sensitivity([1, -1, 0.1]).breakdown == 0
    firm = model(RandomWalk(), effects_prior=Gaussian(1, 0.01)).fit()
    assert firm.sensitivity(scales=[0, 1]).breakdown == np.inf


def test_the_plot_shows_both_intervals_and_the_trend():
    ax = model(RandomWalk()).fit().plot()
    assert set(ax.get_legend_handles_labels()[1]) == {
        "inferred trend",
        "estimate",
        "posterior effect",
    }
    assert [tick.get_text() for tick in ax.get_xticklabels()] == list(map(str, range(-4, 3)))
