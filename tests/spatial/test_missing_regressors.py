"""The law of a missing regressor, and its draws."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from bayesjax.numerics.noise import as_key, seed_words, with_noise
from bayesjax.results import migrations
from bayesjax.results.encoding import Record
from bayesjax.spatial.kernels import missing
from tests.designs.spatial_panels import Design, coverage
from tests.monte_carlo_error import Z
from tests.quick_jit import quick_jit
from tests.spatial.dense import model
from tests.spatial.helpers import wide

SCATTERED = Design(10, 200, lost=0.2, lacks_x_only=True)


def conditional_law(problem):
    """The missing cells' means and covariance under their prior, by dense algebra."""
    arrays, (guesses, cells, sds, _) = problem.data.missing, problem.sample.imputation
    with jax.enable_x64(True):
        residuals = quick_jit(jax.vmap(lambda latent: missing.prior_residuals(arrays, latent)))
        at_zero, *others = np.asarray(residuals(np.eye(len(cells) + 1, len(cells), -1)))
    slopes = np.subtract(others, at_zero)
    cov = np.linalg.inv(slopes @ slopes.T)
    return guesses.ravel()[cells] - sds * (cov @ slopes @ at_zero), cov * np.outer(sds, sds)


@pytest.mark.parametrize(
    ("design", "gain"),
    [
        (SCATTERED, 0.98),
        (replace(SCATTERED, x_persistence=0.95), 1.5),
        (replace(SCATTERED, x_rho=0.8), 1.1),
        (replace(SCATTERED, x_trend_sd=1, lost=0, leaving=0.6), 2),
    ],
)
def test_the_law_predicts_the_missing_values_with_honest_errors(design, gain):
    problem = design.model(0)._problem
    guesses, cells, _, _ = problem.sample.imputation
    truth = wide(replace(design, lost=0, leaving=0).simulate(0)[0], "x").ravel()
    truth = truth[cells - guesses[0].size]
    means, cov = conditional_law(problem)
    errors = np.linalg.solve(np.linalg.cholesky(cov), truth - means)
    assert abs(np.mean(errors**2) - 1) < Z * np.sqrt(2 / len(cells))
    assert gain * np.std(truth - means) < np.std(truth - guesses.ravel()[cells])


def test_the_other_regressors_inform_a_missing_one_in_any_units():
    data, weights = replace(SCATTERED, lost=0).simulate(0)
    proxy = 5 + 100 * (data["x"] + np.random.default_rng(1).normal(0, 0.1, len(data)))
    holes = SCATTERED.simulate(0)[0].assign(proxy=proxy, trend=data["time"])
    problem = model(
        holes.eval("x = 1000 + x / 50"), ["x", "proxy", "trend"], weights=weights
    )._problem
    truth = wide(data, "x")[np.isnan(wide(holes, "x"))]
    assert np.std(50 * (conditional_law(problem)[0] - 1000) - truth) < 0.13


def test_the_draws_follow_the_log_density():
    """Given the parameters they are normal, with the density's curvature as their precision."""
    spatial = Design(6, 8, theta=0.5, lost=0.15, x_persistence=0.9).model(0)
    problem, params, count = spatial._problem, spatial.initial_params(0), 4000
    (low, high), latent = problem.support.T, params["missing"]
    rho = low + (high - low) / (1 + np.exp(-params["logit_rho"]))
    contrast = np.concatenate([-params["beta"], -rho, [1]])
    given = (latent, contrast, None, np.exp(params["log_variances"]))

    def sweep(noise, data):
        return missing.draw(noise, problem.switches, data, *given)

    def height(latent):
        return spatial.log_density(params | {"missing": latent})

    with jax.enable_x64(True):
        keys = jax.random.split(as_key(seed_words(0, 0)), count)
        draw = jax.vmap(lambda key, data: with_noise(sweep, key, data), (0, None))
        draws = np.asarray(quick_jit(draw)(keys, problem.data))
        slopes = quick_jit(jax.vmap(jax.grad(height)))(np.eye(len(latent) + 1, len(latent), -1))
    slope, *others = np.asarray(slopes)
    precision = slope - np.array(others)
    standard = (draws - np.linalg.solve(precision, slope)) @ np.linalg.cholesky(precision)
    assert np.abs(standard.mean(axis=0)).max() < Z / np.sqrt(count)
    assert np.abs(np.cov(standard.T) - np.eye(len(latent))).max() < Z * np.sqrt(2 / count)


@pytest.mark.calibration
def test_a_trending_regressor_that_is_missing_at_its_ends_is_not_biased():
    design = Design(10, 50, x_persistence=0.9, x_trend_sd=0.5, leaving=0.6, lacks_x_only=True)
    found = coverage(design, 200).loc["coverage"]
    assert (abs(found - 0.9) < Z * np.sqrt(0.09 / 200)).all(), found


@pytest.mark.parametrize("value", [1.0, np.nan])
def test_older_chains_go_on_unless_they_drew_regressors(value):
    sample = Record("spatial.sample", {"x": np.array([[[0, value]]]), "fixed_effects": "unit"})
    problem = Record("spatial.problem", {"sample": sample, "effects_prior": "correcting"})
    found = migrations.migrate("spatial", {"problem": problem, "draws": Record("draws", {})}, 3)
    assert bool(found["draws"].fields["correction"]) == np.isnan(value)
