"""Durbin terms, spatial errors, dynamics and missing values against dense algebra."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats

import bayesjax as bj
from bayesjax.results.fit import named_scalars
from bayesjax.spatial.forecasts import _later_effects
from bayesjax.spatial.impacts import impacts
from bayesjax.spatial.kernels import arrays, corrections, determinants
from bayesjax.spatial.prepare import dynamics
from tests.designs.spatial_panels import Design, coverage
from tests.monte_carlo_error import Z, assert_mean, assert_moments, assert_same_distribution
from tests.spatial import dense
from tests.spatial.dense import DATA, PERIODS, ROWS_OF_ONE, UNITS, M, W, model
from tests.spatial.helpers import wide

LONG = pytest.mark.calibration
HOLES = DATA.assign(y=DATA["y"].mask(DATA.index.isin([3, 9, 10, 17, 31, 55])))
EVERYTHING = {"durbin": True, "error": M, "dynamic": True, "variances": "unit"}


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (DATA, EVERYTHING | {"fixed_effects": "both", "weights": ROWS_OF_ONE}),
        (HOLES, EVERYTHING | {"fixed_effects": "both", "priors": "paper"}),
        (HOLES, {"durbin": True, "error": M, "lag": False, "fixed_effects": None}),
        (DATA, {"dynamic": True, "lag": False}),
    ],
)
def test_the_log_density(data, options):
    spatial, gaps = model(data, **options), []
    problem, is_dynamic = spatial._problem, options.get("dynamic", False)
    matrix, offset = problem.to_user_units
    for params in map(spatial.initial_params, range(4)):
        point, total = {}, 0
        for name, own in {"rho": options.get("weights", W), "error_rho": M}.items():
            if f"logit_{name}" in params:
                share, (low, high) = special.expit(params[f"logit_{name}"].item()), dense.ends(own)
                point[name], total = low + (high - low) * share, total + np.log(share * (1 - share))
        coefs = (
            matrix @ np.append(params["beta"], [point["rho"]] if "rho" in point else []) + offset
        )
        coefs = pd.Series(coefs[: len(params["beta"])], problem.sample.coefs)
        point |= {"tau": coefs["y.L1"], "eta": coefs["W.y.L1"]} if is_dynamic else {}
        values = problem.sample.imputation.completed(params.get("missing", 0))
        y, x, flat, jacobian = dense.regression(
            data.assign(y=values[0].T.ravel()), options, **point
        )
        y = y - x @ coefs.filter(like="x1")
        if "intercept" in coefs:
            y, flat = y - flat[:, 0] * coefs["intercept"], flat[:, :0]
        log_omega = params.get("log_variances", params["log_sigma2"])
        weights = np.tile(np.exp(-log_omega / 2) * np.ones(UNITS), PERIODS - is_dynamic)
        y, flat = y * weights / problem.scales[-1], flat * weights[:, None]
        total += jacobian + np.log(weights).sum() - np.linalg.slogdet(flat.T @ flat)[1] / 2
        total -= np.sum((y - flat @ np.linalg.lstsq(flat, y)[0]) ** 2) / 2
        v = np.exp(log_omega - params["log_sigma2"])
        total += np.sum(stats.invgamma.logpdf(v, 1.5, scale=1.5) + np.log(v))
        total += dense.correction(options, **point) + dense.log_prior(options, point)
        with jax.enable_x64(True):
            gaps.append(float(spatial.log_density(params)) - total)
    assert np.ptp(gaps) < 1e-7


@pytest.mark.parametrize(
    ("data", "options", "nodes"),
    [
        (DATA, {"error": W, "durbin": True}, 28),
        pytest.param(
            HOLES, {"error": M, "fixed_effects": "both", "weights": ROWS_OF_ONE}, 45, marks=LONG
        ),
        pytest.param(HOLES, {"durbin": True, "fixed_effects": None}, 45, marks=LONG),
        pytest.param(DATA, {"error": M, "lag": False, "fixed_effects": "both"}, 45, marks=LONG),
    ],
)
@pytest.mark.slow
def test_gibbs_agrees_with_quadrature(data, options, nodes):
    slope, moments = dense.posterior_means(data, options, *dense.grid(options, nodes))
    posterior = model(data, **options).fit(5000, progress=False).posterior.squeeze(drop=False)
    assert_mean(np.atleast_3d(posterior["beta"])[..., int("intercept" in posterior["coef"])], slope)
    for name, (first, second) in moments.items():
        assert_moments(posterior[name], first, second - first**2)


@pytest.mark.calibration
def test_the_dynamic_model_agrees_with_quadrature():
    options, axis = {"dynamic": True, "lag": False}, np.linspace(-1, 1, 41)
    points = [{"tau": tau, "eta": eta} for tau in axis for eta in axis]
    moments = dense.posterior_means(DATA, options, points)[1]
    beta = model(**options).fit(5000, progress=False).posterior["beta"]
    for place, (first, second) in enumerate(moments.values(), 1):
        assert_moments(beta[..., place], first, second - first**2)


@LONG
@pytest.mark.parametrize(
    ("fixed_effects", "dtype"), [("unit", "float32"), ("both", "float64"), (None, "float64")]
)
def test_gibbs_agrees_with_nuts_with_every_switch_on(fixed_effects, dtype):
    data, weights = Design(8, 20, tau=0.4, second_rho=0.2, error_rho=0.3, lost=0.1).simulate(0)
    options = EVERYTHING | {
        "error": weights["a"],
        "weights": weights,
        "fixed_effects": fixed_effects,
    }
    spatial = model(
        data, "x", priors=bj.spatial.Priors(r=5, d=2, beta={"x": (0.5, 0.2)}), **options
    )
    gibbs = spatial.fit(4000, progress=False, dtype=dtype)
    nuts = spatial.fit(1500, sampler="nuts", progress=False)
    for group in ("posterior", "unit_posterior"):
        others = dict(named_scalars(getattr(nuts, group)))
        for name, draws in named_scalars(getattr(gibbs, group)):
            assert_same_distribution(draws, others[name], name)


@LONG
@pytest.mark.parametrize("design", [Design(3), Design(10, rho=0.3, tau=0.5, eta=-0.1)], ids=str)
def test_intervals_cover_on_short_panels(design):
    found = coverage(design, 300).loc["coverage"]
    assert (abs(found - 0.9) < Z * np.sqrt(0.09 / 300)).all(), found


@LONG
def test_rho_is_right_on_three_periods_unless_the_priors_are_the_papers():
    simulation = bj.spatial.simulate(0.6, (0.3,), n_units=900, n_periods=3, variances="common")
    ours, papers = (
        model(simulation.data, weights=simulation.weights, priors=priors).fit(progress=False)
        for priors in (None, "paper")
    )
    assert abs(ours.posterior["rho"].mean() - 0.6) < Z * ours.posterior["rho"].std()
    assert papers.posterior["rho"].mean() < ours.posterior["rho"].mean() - 0.05
    assert "pull rho toward zero" in repr(papers) and "pull" not in repr(ours)


def test_what_period_effects_absorb_of_a_matrix_with_unequal_rows():
    matrix = sparse.csr_array((W + W.T) / 2)
    table = corrections.period_table([matrix], determinants.tabulate([matrix]).ends)
    values, vectors = np.linalg.eigh(matrix.toarray())
    for rho in np.array([[-0.4], [0], [0.9]]) / values.max():
        expected = vectors.sum(axis=0) ** 2 / UNITS @ np.log(1 - rho * values)
        assert determinants.log_determinants(table, rho) == pytest.approx(expected, abs=1e-4)


def test_a_large_networks_short_cuts():
    matrix = bj.spatial.simulate(n_units=700).weights
    values, vectors = (
        np.linalg.eigvals(matrix.toarray()),
        np.random.default_rng(0).normal(size=(2, 3, 700)),
    )
    nodes, counts = dynamics._gathered(values)
    assert len(nodes) <= dynamics.MOST_NODES
    assert (counts / (1 - 0.6 * nodes)).sum().real == pytest.approx(
        (1 / (1 - 0.6 * values)).sum().real, rel=1e-4
    )
    network = arrays.Network.of(matrix)
    assert network.neighbours is not None
    np.testing.assert_allclose(network.times(vectors), vectors @ matrix.toarray().T, atol=1e-5)


@pytest.mark.parametrize("fixed_effects", ["both", None])
def test_the_maximum_and_its_information_with_errors(fixed_effects):
    options = {"durbin": True, "error": M, "fixed_effects": fixed_effects}
    ml = model(**options).mle(corrected=False)

    def moments(theta):
        """The mean and the covariance of all outcomes."""
        a, b = (
            np.kron(np.eye(PERIODS), np.eye(UNITS) - r * w)
            for r, w in zip(theta, (W, M), strict=False)
        )
        root = np.linalg.inv(b @ a)
        return np.linalg.solve(a, design @ theta[3:]), theta[2] * root @ root.T

    _, x, flat, _ = dense.regression(DATA, options)
    design, point = np.hstack([x, flat]), dict(ml.params[:2])
    y, *filtered, _ = dense.regression(DATA, options, **point)
    theta = np.concatenate(
        [ml.params[:2], ml.variances[:1], np.linalg.lstsq(np.hstack(filtered), y)[0]]
    )

    def loglik(theta):
        return stats.multivariate_normal(*moments(theta)).logpdf(wide(DATA, "y").ravel())

    steps, (_, cov) = 1e-5 * np.eye(len(theta)), moments(theta)
    assert loglik(theta) == pytest.approx(ml.loglik)
    assert max(abs(loglik(theta + own) - loglik(theta - own)) / 2e-5 for own in steps[:5]) < 1e-4
    slopes = [
        np.subtract(*(np.column_stack(moments(theta + s * own)) for s in (1, -1))) / 2e-5
        for own in steps
    ]
    solved = [np.linalg.solve(cov, own) for own in slopes]
    information = [
        [a[:, 0] @ right[:, 0] + np.sum(left[:, 1:] * right[:, 1:].T) / 2 for right in solved]
        for a, left in zip(slopes, solved, strict=True)
    ]
    errors = np.sqrt(np.linalg.inv(information).diagonal())[[0, 1, 3, 4]]
    np.testing.assert_allclose(ml.std_errors[["rho", "error_rho", "x1", "W.x1"]], errors, rtol=1e-5)


def test_standard_errors_on_short_panels_are_widened_or_withheld():
    plain, honest = (model().mle(corrected=own) for own in (False, True))
    np.testing.assert_allclose(honest.cov, plain.cov * PERIODS / (PERIODS - 1))
    with pytest.warns(bj.DataWarning, match="standard errors are withheld"):
        assert model(variances="unit").mle().std_errors.isna().all()


def test_a_rho_at_the_end_of_its_support_has_no_standard_error():
    design = Design(10, 30, rho=-0.5, options={"rho_support": "positive"})
    with pytest.warns(bj.DataWarning, match="standard error of rho is left out"):
        errors = design.model(0).mle().std_errors
    assert np.isnan(errors["rho"]) and errors["x"] > 0


@pytest.mark.parametrize("options", [{}, {"lag": False, "error": True}])
def test_period_effects_do_not_bias_the_estimates_of_few_units(options):
    name = "error_rho" if options else "rho"
    options = options | {"fixed_effects": "both", "variances": "common"}
    spatial = Design(400, 10, **{"rho": 0, name: 0.5}, options=options).model(0)
    ours, plain = spatial.mle(), spatial.mle(corrected=False)
    assert abs(ours.params[name] - 0.5) < Z * ours.std_errors[name]
    assert 0.5 - plain.params[name] > Z * plain.std_errors[name]
    assert "integrated out" in repr(ours) and "integrated out" not in repr(plain)


def test_a_dynamic_panel_that_is_too_short_for_the_likelihoods_correction_is_named():
    spatial = Design(4, tau=0.5, rho=0.2, options={"variances": "common"}).model(0)
    with pytest.raises(bj.DataError, match=r"100 units and 4 periods.*Use fit.*corrected=False"):
        spatial.mle()
    assert spatial.mle(corrected=False).params["y.L1"] < 0.5


def test_an_unreached_maximum_is_refused(monkeypatch):
    monkeypatch.setattr("bayesjax.spatial.mle.likelihood.MOST_ITERATIONS", 1)
    for method in ("joint", "two-step"):
        with pytest.raises(bj.ConvergenceError, match="maximum was not reached"):
            model().mle(method)


@pytest.mark.parametrize("periods", [4, 10, 30])
@pytest.mark.parametrize(("drift", "phi"), [(0, 0), (0, 0.7), (0, 1), (3, 1)])
def test_forecasts_of_period_effects_cover(periods, drift, phi):
    rng, paths = np.random.default_rng(0), [np.zeros(4000)]
    for _ in range(50 + periods + 3):
        paths.append(drift + phi * paths[-1] + rng.normal(size=4000))
    past, later = np.transpose(paths[-periods - 3 : -3]), paths[-1]
    means = past.mean(axis=1)
    repeated = np.repeat(past[:500] - means[:500, None], 200, axis=0)
    drawn = _later_effects(repeated, 3, rng)[:, -1].reshape(500, 200) + means[:500, None]
    low, high = np.quantile(drawn, [0.05, 0.95], axis=1)
    share = np.mean((low < later[:500]) & (later[:500] < high))
    assert 0.85 - 2 * np.sqrt(0.09 / 500) < share < 0.99


def test_unstable_draws_are_counted_and_leave_no_mean(dynamic):
    fit = dynamic[0]
    posterior = fit.posterior.isel(draw=slice(20)).copy(deep=True)
    posterior["beta"].values[:, :5, -2] = 1.2
    with pytest.warns(bj.DataWarning, match="not stable at 25.0% of the draws"):
        table = bj.spatial.effects_table(impacts(fit._problem, posterior, "long"))
    assert table["mean"].isna().all() and table["50%"].notna().all()
    np.testing.assert_allclose(table["prob_unstable"], 0.25)


def test_a_rough_marginal_likelihood_is_refused(monkeypatch):
    monkeypatch.setattr(
        "bayesjax.spatial.comparison._integral", lambda _, draws, rng: (0, 20 / draws**0.5)
    )
    fits = {"lag": model(DATA, ["x1", "x2"]).fit(progress=False)}
    assert bj.spatial.compare(fits, draws=1000)["mcse"].item() < 0.2
    with pytest.raises(bj.ConvergenceError, match=r"'lag' still has .* of 0.50 after 1,600 points"):
        bj.spatial.compare(fits, draws=100)


@LONG
def test_marginal_likelihoods_agree_with_quadrature():
    """Given the rhos and the variances, the contrasts that the dummies leave are normal."""
    sigma2, step = np.exp(np.arange(2, 7.5, 0.1)), 0.1
    two_way = {"fixed_effects": "both", "weights": ROWS_OF_ONE}
    models = {
        "lag": {"durbin": True},
        "neither": {"lag": False},
        "two-way": two_way,
        "two-way errors": two_way | {"error": M, "lag": False},
    }

    def quadrature(options):
        points, log_weights = dense.grid(options, 60)
        y, x, flat, _ = dense.regression(DATA, options)
        basis = np.linalg.qr(flat)[0]
        y, x = (own - basis @ (basis.T @ own) for own in (y, x))
        root, heights = y.std() * np.linalg.cholesky(np.linalg.inv(x.T @ x / len(x))), []
        for point in points:
            y, x, own_flat, jacobian = dense.regression(DATA, options, **point)
            contrasts = np.linalg.qr(own_flat, "complete")[0][:, flat.shape[1] :]
            values, vectors = np.linalg.eigh((own := contrasts.T @ x @ root) @ own.T)
            fits = stats.norm.logpdf(y @ contrasts @ vectors, 0, np.sqrt(values + sigma2[:, None]))
            jacobian -= (
                np.diff([np.linalg.slogdet(own.T @ own)[1] for own in (flat, own_flat)])[0] / 2
            )
            priors = dense.correction(options, **point) + dense.log_prior(options, point)
            heights.append(special.logsumexp(fits.sum(axis=1)) + jacobian + priors)
        return special.logsumexp(heights + log_weights) + np.log(step)

    fits = {name: model(**options).fit(1000, progress=False) for name, options in models.items()}
    for names in (["lag", "neither"], ["two-way", "two-way errors"]):
        table = bj.spatial.compare({name: fits[name] for name in names})
        expected = [quadrature(models[name]) for name in names]
        assert (abs(table["log_marginal_likelihood"] - expected) < Z * table["mcse"]).all()
        np.testing.assert_allclose(table["probability"], special.softmax(expected), atol=0.02)
    with pytest.raises(bj.DataError, match="differ in their fixed effects"):
        bj.spatial.compare(fits)
    # Variances that are held together give the marginal likelihood of a common one.
    close = model(**two_way, variances="unit", priors=bj.spatial.Priors(r=1e6))
    gibbs = close.fit(1000, progress=False)
    gibbs._draws.trace["sigma2"] = fits["two-way"]._draws.trace["sigma2"]  # It hardly moves.
    table = bj.spatial.compare({"unit": gibbs, "common": fits["two-way"]})
    assert np.ptp(table["log_marginal_likelihood"]) < Z * np.hypot(*table["mcse"])


def test_priors_in_the_datas_units():
    priors = bj.spatial.Priors(beta={"intercept": (2, 0.01), "x1": (-1, 0.001)}, d=1e5)
    table = model(fixed_effects=None, priors=priors).fit(progress=False).summary()
    np.testing.assert_allclose(table["mean"][:3], [np.mean(dense.ends(W)), 2, -1], atol=0.01)
    np.testing.assert_allclose(table["sd"][1:3], [0.01, 0.001], rtol=Z / np.sqrt(8000))
    with pytest.raises(ValueError, match="Did you mean 'x1'"):
        model(priors=bj.spatial.Priors(beta={"x": (0, 1)}))


@pytest.fixture(scope="module")
def dynamic():
    data, weights = Design(14, 12, theta=0.5, tau=0.3, second_rho=0.2, error_rho=0.3).simulate(0)
    options = EVERYTHING | {"error": weights["a"], "weights": weights}
    past = data.query("time < 13 and (time < 12 or unit > 0)")
    with pytest.warns(bj.DataWarning, match="drawn with the parameters: 'y' in 1 cell, 'x' in 1"):
        return model(past, "x", **options).fit(1000, 300, 2, progress=False), data, weights


def test_impacts_in_the_short_and_the_long_run(dynamic):
    fit, _, weights = dynamic
    short, long, plan = fit.impacts(), fit.impacts("long"), fit.network_effects("b", plan="x")
    w, eye = weights["b"].to_numpy(), np.eye(12)
    for at in ({"chain": 0, "draw": 0}, {"chain": 1, "draw": 77}):
        rho, (beta, theta, tau, eta) = (
            fit.posterior["rho"][at].values[1],
            fit.posterior["beta"][at].values,
        )
        for found, left in ((short, eye - rho * w), (long, (1 - tau) * eye - (rho + eta) * w)):
            matrix, own = np.linalg.solve(left, beta * eye + theta * w), found.sel(regime="b")[at]
            np.testing.assert_allclose(
                [own["direct"], own["total"]], [[np.trace(matrix) / 12], [matrix.sum() / 12]]
            )
        assert plan["total"][at] == pytest.approx(short["total"][at].values[1, 0])
    row, draws = (
        bj.spatial.effects_table(short).loc["b", "x", "indirect"],
        short["indirect"][:, :, 1],
    )
    assert row[["50%", "prob_negative"]].tolist() == pytest.approx(
        [np.median(draws), np.mean(draws.values < 0)]
    )
    assert bj.spatial.effects_table(plan).index.tolist() == ["total", "direct", "network"]


def test_forecasts_have_standard_normal_shocks_and_survive_a_file(dynamic, tmp_path):
    fit, data, weights = dynamic
    fit.save(tmp_path / "a.nc")
    paths = bj.load(tmp_path / "a.nc").forecast(2, data.drop(columns="y"), draws=4000)
    assert paths["time"].values.tolist() == [13, 14] and paths.shape == (2000, 2, 12)
    own = (
        fit.posterior.merge(fit.unit_posterior)
        .stack(sample=("chain", "draw"))
        .transpose("sample", ...)
    )
    last = np.tile(wide(data, "y")[12], (2000, 1))
    last[:, 0] = own["missing_outcome"][:, 0]
    beta, theta, tau, eta = own["beta"].values.T[..., None]
    for step, regime in enumerate("ba"):
        y, x, w = paths.values[:, step], wide(data, "x")[13 + step], weights[regime].to_numpy()
        u = y - beta * x - tau * last - own["effect"].values
        u -= (own["rho"].sel(regime=regime).values[:, None] * y + theta * x + eta * last) @ w.T
        e = (u - own["error_rho"].values[:, None] * u @ weights["a"].to_numpy().T) / own[
            "variance"
        ].values ** 0.5
        assert np.abs(e.T @ e / 2000 - np.eye(12)).max() < Z * np.sqrt(2 / 2000)
        last = y
    with pytest.raises(bj.DataError, match=r"'a', 'b', 'x' for each unit in 13, 14, 15.*lacks"):
        fit.forecast(3, data)


def test_effects_simulated_from_the_estimates():
    ml = model(lag=False, durbin=True).mle()
    total = ml.simulated_impacts()["total"].squeeze(["regime", "coef"])
    loadings = np.array([1, W.sum() / UNITS])
    assert_mean(total, loadings @ ml.params)
    assert_mean((total - loadings @ ml.params) ** 2, loadings @ ml.cov @ loadings)
    np.testing.assert_allclose(ml.network_effects(plan="x1")["total"], total)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model(durbin="x2"), "durbin names 'x2', which is not in x"),
        (lambda: model(DATA.query("time != 3"), dynamic=True), "consecutive periods.*lacks 3"),
        (lambda: model(DATA.assign(y=DATA["y"].mask(DATA["unit"] == 2))), r"fixed effect: 2\."),
        (lambda: model(HOLES).mle(), "needs a balanced panel"),
        (lambda: model().mle().impacts("long"), "dynamic=True has a long run"),
    ],
)
def test_what_cannot_be_done_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
