"""Skew-normal components against quadrature, and in use."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayesjax as bj
from bayesjax.panel import Priors
from bayesjax.panel.kernels import population
from bayesjax.panel.mixtures.report import Components
from tests.panel import helpers
from tests.quick_jit import quick_jit


def test_the_likelihood_is_the_integral_over_the_half_normal():
    rng = np.random.default_rng(0)
    root, factor = np.triu(rng.normal(size=(2, 2))), np.tril(rng.normal(size=(2, 2)))
    mean, delta, h = rng.normal(size=(3, 2))
    noise = stats.multivariate_normal(cov=0.3 * np.eye(2) + root @ factor @ factor.T @ root.T)
    exact = integrate.quad(
        lambda s: stats.halfnorm.pdf(s) * noise.pdf(h - root @ (mean + delta * s)), 0, 12
    )
    components = Components(None, mean[:, None, None], factor[..., None], delta[:, None])
    with jax.enable_x64(True):
        log_likelihoods = quick_jit(population.log_likelihoods)
        found = log_likelihoods(components, root[..., None], h[:, None], np.array([0.3]))
    assert found.item() - np.log(2 * np.pi) == pytest.approx(np.log(exact[0]), abs=1e-7)


@pytest.mark.calibration
def test_a_skewed_distribution_is_recovered_for_old_units_and_new(tmp_path):
    rng, truth = np.random.default_rng(0), stats.skewnorm(6, 1, 2)
    y = truth.rvs((1500, 1), random_state=rng) + 0.5 * rng.normal(size=(1500, 4))
    data = pd.DataFrame(y).stack().rename_axis(["id", "year"]).rename("y").reset_index()
    model = helpers.model(data, lags=0, priors=Priors(skew=True))
    model.fit(500, 500, 2, progress=False, log_likelihood=True).save(tmp_path / "fit.nc")
    fit = bj.load(tmp_path / "fit.nc")
    assert "skew-normal" in repr(fit) and np.isfinite(fit.idata["log_likelihood"]["y"]).all()
    grid, density = fit.plot_effects().lines[0].get_data()
    plt.close("all")
    # The closest normal distribution is 0.15 away in total variation.
    assert np.trapezoid(np.abs(density - truth.pdf(grid)), grid) / 2 < 0.05
    # A normal population would put this unit's effect near 0.
    low = pd.DataFrame({"id": ["new"], "year": [3], "y": [-0.3]})
    posterior = truth.pdf(grid) * stats.norm.pdf(-0.3, grid, 0.5)
    assert fit.forecast(data=low).mean.item() == pytest.approx(
        np.average(grid, weights=posterior), abs=0.15
    )


def test_skewness_that_cannot_apply_is_refused():
    for predictor in ("Homog", "Flat", "NP-disc"):
        with pytest.raises(ValueError, match=r"has none\. Use 'normal'"):
            helpers.model(helpers.panel(), predictor, priors=Priors(skew=True))
    with pytest.raises(ValueError, match="cannot combine with paper=True"):
        helpers.model(helpers.panel(), priors=Priors(skew=True, paper=True))
