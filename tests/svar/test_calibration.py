"""Simulation-based calibration (Talts et al. 2018), with the prior and the data written afresh."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bayesjax as bj
from bayesjax.svar import reduced_form
from bayesjax.svar.structural import conjugate, density
from tests.monte_carlo_error import LARGEST_Z
from tests.svar.helpers import market, supply_and_demand

KAPPA, LAMBDA0, LAMBDA3, PERSISTENCE, LONG_RUN, PERIODS = 2.0, 0.3, 3.0, 0.4, 0.2, 12
ROOT = np.array([[1.0, 0.3], [0, 0.6]])
PRIOR = bj.svar.Minnesota(lambda0=LAMBDA0, lambda3=LAMBDA3, persistence=PERSISTENCE)


def truncated_t(rng, loc):
    while (value := loc + 0.6 * rng.standard_t(3)) * loc < 0:
        pass
    return value


def draw_from_prior(rng):
    """Two lags. The long-run belief is centred where the Minnesota prior is not, so it tilts A."""
    s = ROOT.T @ ROOT
    m = np.append(LAMBDA0**2 / np.outer([1, 4], np.diag(s)), (LAMBDA0 * LAMBDA3) ** 2)
    while True:
        beta, alpha = truncated_t(rng, -0.6), truncated_t(rng, 0.6)
        a = np.array([[-beta, 1], [-alpha, 1]])
        d = 1 / rng.gamma(KAPPA, 1 / (KAPPA * np.diag(a @ s @ a.T)))
        b = np.pad(PERSISTENCE * a, [(0, 0), (0, 3)]) + rng.normal(size=(2, 5)) * np.sqrt(
            np.outer(d, m)
        )
        if rng.uniform() < np.exp(-((a[1, 0] - b[1, 0] - b[1, 2]) ** 2) / (2 * d[1] * LONG_RUN)):
            return beta, alpha, a, b, d


def statistics(beta, alpha, a, b, d, y, x):
    errors = a @ y.T - b @ x.T
    misfit = np.sum(errors**2 / d[..., None], axis=(-1, -2))
    flat = b.reshape(*b.shape[:-2], -1)
    return np.concatenate([np.stack([beta, alpha, misfit], axis=-1), d, flat], axis=-1)


def largest_z(replications, monkeypatch):
    # S must not depend on the simulated data.
    monkeypatch.setattr(reduced_form, "residual_root", lambda series: ROOT)
    beliefs = [bj.svar.LongRun("supply", "price", LONG_RUN)]
    model = supply_and_demand(market(PERIODS), minnesota=PRIOR, long_run=beliefs)
    rng, ranks, base = np.random.default_rng(0), [], model._problem
    modes = base.without_data.modes
    for seed in range(replications):
        truth = draw_from_prior(rng)
        a, b, d = truth[2:]
        y = np.zeros((PERIODS, 2))
        for t in range(2, PERIODS):
            shocks = np.sqrt(d) * rng.normal(size=2)
            y[t] = np.linalg.solve(a, b @ [*y[t - 1], *y[t - 2], 1] + shocks)
        series = replace(base.series, values=y)
        regression = reduced_form.Regression(series)
        _, given = conjugate.prior_and_posterior(regression, base.shocks, PRIOR, beliefs)
        own = copy.copy(model)
        own._problem = replace(base, series=series, posterior=given)
        if seed % 10:  # The modes only guide the proposals, so most fits skip the search.
            vars(own._problem)["modes"] = modes
        fit = own.fit(draws=39, warmup=60, chains=1, thin=2, seed=seed, progress=False)
        drawn = [fit.posterior[name].to_numpy()[0] for name in ("beta", "alpha", "A", "B", "D")]
        data = series.y, series.x
        ranks.append(np.sum(statistics(*drawn, *data) < statistics(*truth, *data), axis=0))
    return largest_z_of(ranks)


def largest_z_of(ranks):
    centred, uniform = np.array(ranks) - 19.5, np.arange(40) - 19.5
    scores = [
        (np.mean(centred**power, axis=0) - np.mean(uniform**power)) / np.std(uniform**power)
        for power in (1, 2)
    ]
    return np.abs(scores).max() * np.sqrt(len(ranks))


@pytest.mark.calibration
def test_the_truth_has_a_uniform_rank(monkeypatch):
    assert largest_z(3000, monkeypatch) < LARGEST_Z


@pytest.mark.calibration
def test_the_term_that_the_slides_omit_is_missed(monkeypatch):
    right = density.log_likelihood

    def as_on_the_slides(a, data):
        tau = ((data.s_root @ a.T) ** 2).sum(axis=0)
        return right(a, data) - data.kappa * density.jnp.log(tau).sum()

    class Planted(density.Density):
        """Another type, so that nothing compiled is shared."""

    monkeypatch.setattr(density, "log_likelihood", as_on_the_slides)
    monkeypatch.setattr("bayesjax.svar.structural.problem.Density", Planted)
    assert largest_z(300, monkeypatch) > LARGEST_Z


def test_draws_from_the_prior_follow_it(monkeypatch):
    monkeypatch.setattr(reduced_form, "residual_root", lambda series: ROOT)
    beliefs = [bj.svar.LongRun("supply", "price", LONG_RUN)]
    model = supply_and_demand(market(), minnesota=PRIOR, long_run=beliefs)
    prior = model.fit(draws=10, warmup=10, progress=False).prior.isel(draw=slice(None, None, 2))
    rng = np.random.default_rng(0)
    direct = map(np.array, zip(*(draw_from_prior(rng) for _ in range(3000)), strict=True))
    for name, theirs in zip(("beta", "alpha", "A", "B", "D"), direct, strict=True):
        ours = prior[name].to_numpy().reshape(2000, -1)
        assert stats.ks_2samp(ours, theirs.reshape(3000, -1)).pvalue.min() > 1e-5, name
