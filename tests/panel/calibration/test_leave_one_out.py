"""`arviz.loo` against fits that really leave a unit out, with its likelihood by quadrature."""

import arviz
import numpy as np
import pytest
from scipy import special, stats

from bayesjax.mcmc.draws import Settings
from bayesjax.panel import PanelFit, Priors
from bayesjax.results.diagnostics import mcse_mean
from tests.monte_carlo_error import Z
from tests.panel import helpers

pytestmark = pytest.mark.calibration

DATA = helpers.panel(df=4)
DATA["y"] *= np.exp(np.random.default_rng(0).normal(0, 0.4, 40))[DATA["id"]]
MODEL = {"variances": "dpm", "shocks": "student", "priors": Priors(components=1)}


def likelihoods(fit, unit):
    """(chain, draw), with the unit's intercept and variance integrated out on a grid."""
    draws, scaling = fit._select(1000), fit._problem.scaling
    y = (helpers.wide(DATA)[unit] - scaling.centres[0]) / scaling.scales[0]
    (low, high), grid = fit._problem.hyper.bounds, np.linspace(-5, 5, 41)
    masses, values = special.softmax(-(grid**2) / 2), []
    for draw in range(len(draws["beta"])):
        own = {name: np.squeeze(all_draws[draw]) for name, all_draws in draws.items()}
        effects = own["effects_means"] + own["effects_factors"] * grid
        levels = own["variances_means"] + own["variances_factors"] * grid
        sigma = np.sqrt(low + (high - low) * special.expit(levels - np.log(high)))
        shocks = (y[1:] - own["beta"] * y[:-1])[:, None, None]
        densities = stats.t.pdf(shocks, own["nu"], effects[:, None], sigma) / scaling.scales[0]
        values.append(masses @ densities.prod(axis=0) @ masses)
    return np.reshape(values, (4, -1))


def relative_error(values):
    return mcse_mean(values) / values.mean()


@pytest.fixture(scope="module")
def fit():
    return helpers.model(DATA, **MODEL).fit(2000, progress=False, log_likelihood=True)


def test_loo_gives_what_refits_give(fit):
    found = fit.idata["log_likelihood"]["y"]
    result = arviz.loo(fit.idata, pointwise=True)
    pointwise = np.asarray(result.loo_i if hasattr(result, "loo_i") else result.elpd_i)
    for unit in np.argsort(pointwise)[[0, 3, 20, 39]]:
        problem = fit._problem.refitted_to(
            fit._problem.other_units(DATA[DATA["id"] != unit]).sample
        )
        refit = PanelFit._run(problem, Settings(2000, 1000, 4, 1), "gibbs", log_likelihood=False)
        exact, weights = likelihoods(refit, unit), np.exp(-found.sel(unit=unit).to_numpy())
        error = np.hypot(relative_error(exact), relative_error(weights))
        print(f"{unit}: loo {pointwise[unit]:.3f}, refit {np.log(exact.mean()):.3f} ({error:.3f})")
        assert abs(pointwise[unit] - np.log(exact.mean())) < Z * error


def test_p_loo_is_inflated_by_no_more_than_the_manual_says(fit):
    """p_loo is the log of the mean likelihood less loo's score, so a noisy likelihood raises it."""
    found = np.exp(fit.idata["log_likelihood"]["y"])
    exact = [likelihoods(fit, unit) for unit in range(40)]
    excess = np.log(found.mean(["chain", "draw"]).to_numpy() / np.mean(exact, axis=(1, 2))).sum()
    error = np.sqrt(sum(relative_error(own) ** 2 for own in exact))
    print(f"p_loo is too high by {excess:.2f} ({error:.2f})")
    assert -Z * error < excess < 0.01 * len(exact) + Z * error
