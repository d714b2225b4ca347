"""The samplers and the likelihood against dense algebra with explicit dummies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, special, stats

import bayesjax as bj
from bayesjax.mcmc.kernel import Clock
from bayesjax.numerics.noise import as_key, seed_words
from bayesjax.results.fit import named_scalars
from bayesjax.spatial.kernels import arrays, determinants, gibbs, terms
from bayesjax.spatial.mle.likelihood import Likelihood
from tests.monte_carlo_error import (
    LARGEST_Z,
    Z,
    assert_mean,
    assert_same_distribution,
    paired_z_scores,
    worst,
)
from tests.quick_jit import quick_jit
from tests.spatial.helpers import MATRICES, REGIMES, RESCALED, model, two_way_fit, wide

UNITS, PERIODS = 12, 15
SIMULATION, DATA = REGIMES, RESCALED
Y, ACTIVE = wide(DATA, "y"), np.array([wide(DATA, name)[:, 0] for name in "ab"])


def design(fixed_effects):
    """X with its dummies, by (period, unit)."""
    x = [wide(DATA, name).reshape(-1, 1) for name in ("x1", "x2")]
    if fixed_effects is None:
        return np.hstack([np.ones_like(x[0]), *x])
    periods = np.repeat(np.eye(PERIODS), UNITS, axis=0)[
        :, 1 : PERIODS if fixed_effects == "both" else 1
    ]
    return np.hstack([*x, np.tile(np.eye(UNITS), (PERIODS, 1)), periods])


def filters(rho):
    return jnp.eye(UNITS) - jnp.einsum("r,rt,rij->tij", rho, ACTIVE, MATRICES)


def log_likelihood(theta, y, x):
    rho, beta, variances = jnp.split(theta, [2, 2 + x.shape[1]])
    residuals = jnp.einsum("tij,tj->ti", filters(rho), y) - (x @ beta).reshape(y.shape)
    return (
        jnp.linalg.slogdet(filters(rho))[1].sum()
        + jax.scipy.stats.norm.logpdf(residuals, 0, variances**0.5).sum()
    )


@pytest.mark.parametrize(
    ("fixed_effects", "variances"),
    [("unit", "unit"), ("both", "unit"), ("both", "common"), (None, "common")],
)
@pytest.mark.slow
def test_the_maximum_and_its_fisher_information(fixed_effects, variances):
    data = DATA
    if (fixed_effects, variances) == ("both", "unit"):
        # Period effects can fit any one unit exactly, so only a local maximum exists.
        data = DATA.assign(y=np.random.default_rng(123).normal(3, 10, len(DATA)))
    options = {"fixed_effects": fixed_effects, "variances": variances, "lagged_intercept": False}
    ml = model(SIMULATION, data, **options).mle(corrected=False)
    x, y, size = design(fixed_effects), wide(data, "y"), len(ml.params)
    with jax.enable_x64(True):
        matrices, weights = (
            np.asarray(filters(ml.params.to_numpy()[:2])),
            np.tile(ml.variances**-0.5, PERIODS),
        )
        beta = np.linalg.lstsq(
            x * weights[:, None], np.einsum("tij,tj->ti", matrices, y).ravel() * weights
        )[0]
        omega = ml.variances.to_numpy()[: None if variances == "unit" else 1]
        theta = np.concatenate([ml.params[:2], beta, omega])
        value, gradient = quick_jit(jax.value_and_grad(log_likelihood))(theta, y, x)
        assert float(value) == pytest.approx(ml.loglik) and np.abs(gradient).max() < 1e-6
        np.testing.assert_allclose(ml.params, theta[:size])

        # The Hessian is quadratic in the shocks, so shocks with exact first and second moments
        # give its expectation with no Monte Carlo error.
        shocks = np.random.default_rng(1).normal(size=(200, y.size))
        shocks = np.linalg.qr(shocks - shocks.mean(axis=0))[0] * 200**0.5 / weights
        samples = np.linalg.solve(matrices, (x @ beta + shocks).reshape(-1, *y.shape, 1))[..., 0]
        hessian = quick_jit(
            jax.hessian(lambda t: jax.vmap(log_likelihood, (None, 0, None))(t, samples, x).mean())
        )(theta)
    np.testing.assert_allclose(
        ml.cov, np.linalg.inv(-np.asarray(hessian))[:size, :size], rtol=1e-6, atol=1e-10
    )


def test_explicit_dummies_fit_at_least_as_well_as_the_splm_convention():
    two_way = model(
        bj.spatial.simulate(variances="common"), fixed_effects="both", variances="common"
    )
    joint, dummies = two_way.mle(corrected=False), two_way.mle("dummies", corrected=False)
    assert 1e-8 < abs(joint.params["rho"] - dummies.params["rho"]) < joint.std_errors["rho"]
    exact = Likelihood(two_way._problem, False)
    variances = joint.variances.to_numpy() / two_way._problem.scales[-1] ** 2
    at_joint, at_dummies = (
        exact.by_period(ml.params.to_numpy()[:1], variances).sum() for ml in (joint, dummies)
    )
    assert at_dummies > at_joint


@pytest.mark.parametrize(
    ("fixed_effects", "variances"), [("both", "unit"), ("both", "common"), ("unit", "unit")]
)
def test_the_density_integrates_out_flat_fixed_effects(fixed_effects, variances):
    spatial, x = (
        model(SIMULATION, DATA, fixed_effects=fixed_effects, variances=variances, priors="paper"),
        design(fixed_effects),
    )
    (low, high), scales, gaps = spatial._problem.support.T, spatial._problem.scales, []
    for params in map(spatial.initial_params, range(4)):
        share, log_omega = (
            special.expit(params["logit_rho"]),
            params.get("log_variances", params["log_sigma2"]),
        )
        weights = np.tile(np.exp(-log_omega / 2) * np.ones(UNITS), PERIODS) / scales[-1]
        with jax.enable_x64(True):
            matrices, ours = (
                np.asarray(filters(low + (high - low) * share)),
                float(spatial.log_density(params)),
            )
        left = np.einsum("tij,tj->ti", matrices, Y).ravel() - x[:, :2] @ (
            params["beta"] * scales[-1] / scales[:2]
        )
        dummies = x[:, 2:] * weights[:, None]
        total = (
            np.linalg.slogdet(matrices)[1].sum()
            + np.log(weights).sum()
            - np.linalg.slogdet(dummies.T @ dummies)[1] / 2
        )
        total += (stats.beta.logpdf(share, 1.1, 1.1) + np.log(share * (1 - share))).sum()
        v = np.exp(log_omega - params["log_sigma2"])
        total += np.sum(stats.invgamma.logpdf(v, 1.5, scale=1.5) + np.log(v))
        gaps.append(ours - total + np.linalg.lstsq(dummies, left * weights)[1][0] / 2)
    assert np.ptp(gaps) < 1e-8


def test_a_point_of_the_density_is_reported_in_the_datas_units():
    spatial = model(SIMULATION, DATA)
    (target, data), params = spatial._target(), spatial.initial_params()
    with jax.enable_x64(True):
        record = jax.device_get(quick_jit(target.record)(None, params, data))
    found = spatial._estimates({name: value[None, None] for name, value in record.trace.items()})
    (low, high), scales = spatial._problem.support.T, spatial._problem.scales
    np.testing.assert_allclose(
        found["rho"][0, 0], low + (high - low) * special.expit(params["logit_rho"])
    )
    np.testing.assert_allclose(
        found["beta"][0, 0, :2], params["beta"][:2] * scales[-1] / scales[:2]
    )
    np.testing.assert_allclose(record.detail["variances"], np.exp(params["log_variances"]))


@pytest.mark.calibration
@pytest.mark.parametrize(("fixed_effects", "variances"), [("both", "unit"), (None, "common")])
def test_gibbs_agrees_with_nuts(fixed_effects, variances):
    spatial = model(SIMULATION, DATA, fixed_effects=fixed_effects, variances=variances)
    gibbs, nuts = (
        spatial.fit(4000, progress=False),
        spatial.fit(2000, sampler="nuts", progress=False),
    )
    for group in ("posterior", "unit_posterior"):
        others = dict(named_scalars(getattr(nuts, group)))
        for name, draws in named_scalars(getattr(gibbs, group)):
            assert_same_distribution(draws, others[name], name)


def test_fixed_effects_are_drawn_from_their_conditional():
    fit = two_way_fit()
    own, x = fit.unit_posterior, design(None)[:, 1:].reshape(PERIODS, UNITS, 2)
    lagged = np.einsum(
        "cdr,rt,rij,tj->cdti", fit.posterior["rho"], ACTIVE, MATRICES, Y, optimize=True
    )
    residuals = Y - lagged - np.einsum("tik,cdk->cdti", x, fit.posterior["beta"])
    residuals -= own["effect"].to_numpy()[:, :, None] + own["period_effect"].to_numpy()[..., None]
    # Under a flat prior a parameter's score has mean zero, and its variance is the curvature.
    precisions = 1 / own["variance"].to_numpy()
    scores = residuals * precisions[:, :, None]
    for score, curvature in (
        (scores[..., 2].sum(2), PERIODS * precisions[..., 2]),
        (scores[:, :, 4].sum(2), precisions.sum(2)),
    ):
        assert_mean(score, 0)
        assert_mean(score**2 / curvature, 1)


def joint_z_scores(unit_variances, replicates=10_000, periods=4):
    """Geweke's test, with proper priors and so with no fixed effects."""
    rng, active = np.random.default_rng(0), np.array([[1, 0, 1, 0], [0, 1, 0, 0]])
    table = determinants.tabulate([sparse.csr_array(w) for w in MATRICES])
    (low, high), x = table.ends.T, rng.normal(size=(2, periods, UNITS))
    rho, beta = (
        low + (high - low) * rng.beta(1.1, 1.1, (replicates, 2)),
        rng.normal(0, 0.5, (replicates, 2)),
    )
    sigma2 = rng.gamma(3, 1 / 2, replicates) ** (1 if unit_variances else -1)
    omega = sigma2[:, None] * (
        1.5 / rng.gamma(1.5, size=(replicates, UNITS)) if unit_variances else 1
    )

    def simulate():
        means = np.tensordot(beta, x, 1)
        filtered = np.eye(UNITS) - np.einsum(
            "br,rt,rij->btij", rho, active, MATRICES, optimize=True
        )
        y = np.linalg.solve(filtered, rng.normal(means, omega[:, None] ** 0.5)[..., None])[..., 0]
        lags = np.einsum("rt,rij,btj->brti", active, MATRICES, y, optimize=True)
        columns = np.concatenate([np.broadcast_to(x, lags.shape), lags, y[:, None]], axis=1)
        grams = np.einsum("bpti,bqti->bpqi", columns, columns)
        return grams if unit_variances else grams.sum(axis=-1, keepdims=True)

    def statistics(grams):
        contrast = np.column_stack([-beta, -rho, np.ones(replicates)])
        misfit = np.einsum("bp,bpqi,bq,bi->b", contrast, grams, contrast, 1 / omega)
        found = {"rho a": rho[:, 0], "rho b": rho[:, 1], "beta": beta[:, 0], "sigma2": sigma2}
        return found | {"omega": omega[:, 0], "v": omega[:, -1] / sigma2, "misfit": misfit}

    @jax.jit
    @jax.vmap
    def sweep(key, rho, omega, grams):
        df = jnp.array(periods * (1.0 if unit_variances else UNITS))
        data = arrays.Data(
            grams=grams,
            df=df,
            columns=None,
            powers=active.sum(axis=1),
            determinants=table,
            support=table.ends,
            prior_gram=np.diag([4.0, 4, 0, 0, 0]),
            sigma2_prior=np.array([3.0, 2.0]),
            shapes=np.array([1.5, 1.1]),
            guess=np.zeros(2),
            curvatures=np.ones(2),
        )
        return gibbs.Gibbs(arrays.Switches(unit_variances)).step(
            key, gibbs.State(rho, omega, jnp.zeros(2)), data, Clock(0, 0)
        )[1]

    before = statistics(simulate())
    with jax.enable_x64(True):
        for number in range(10):
            grams, keys = simulate(), jax.random.split(as_key(seed_words(0, number)), replicates)
            trace, detail, _ = jax.device_get(sweep(keys, rho, omega, grams))
            rho, beta, sigma2, omega = (
                trace["rho"],
                trace["beta"],
                trace["sigma2"],
                detail["variances"],
            )
    return paired_z_scores(before, statistics(grams))


@pytest.mark.parametrize(
    "unit_variances", [True, pytest.param(False, marks=pytest.mark.calibration)]
)
@pytest.mark.slow
def test_a_sweep_preserves_the_joint_distribution(unit_variances):
    largest, name = worst(joint_z_scores(unit_variances))
    print(f"largest |z| {largest:.2f}: {name}")
    assert largest < LARGEST_Z, name


@pytest.mark.calibration
def test_the_appendixs_missing_power_of_the_determinant_is_caught(monkeypatch):
    right = terms.spillover_terms
    monkeypatch.setattr(
        terms, "spillover_terms", lambda own, data, rho: right(own, data._replace(powers=1), rho)
    )
    assert worst(joint_z_scores(False, 5000))[0] > LARGEST_Z


@pytest.mark.calibration
def test_sparse_factorisations_give_the_eigenvalues_answer(monkeypatch):
    simulation = bj.spatial.simulate(0.7, n_units=300, n_periods=8)
    dense = model(simulation)
    monkeypatch.setattr(determinants, "LARGEST_DENSE", 100)
    tabulated = model(simulation)
    first, second = (m._problem.determinants for m in (dense, tabulated))
    assert second.splines is not None
    np.testing.assert_allclose(second.ends, first.ends, rtol=1e-8)
    for rho in np.array([[-1.2], [0.0], [0.7], [0.9999], [1 - 1e-6]]):
        for function in (determinants.log_determinants, determinants.slopes):
            assert function(second, rho) == pytest.approx(function(first, rho), rel=1e-3, abs=1e-3)
    fits = [m.fit(progress=False) for m in (dense, tabulated)]
    assert_same_distribution(*(fit.posterior["rho"][..., 0] for fit in fits))
    assert abs(fits[1].posterior["rho"].mean() - 0.7) < Z * fits[1].posterior["rho"].std()
    assert tabulated.mode().estimates["rho[W]"] == pytest.approx(
        dense.mode().estimates["rho[W]"], abs=1e-5
    )
