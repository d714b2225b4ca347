"""Zeros and narrative, against their definitions."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import bayesjax as bj
from bayesjax.numerics.noise import as_key, seed_words
from bayesjax.results import migrations
from bayesjax.results.diagnostics import mcse_mean
from bayesjax.results.encoding import Record
from bayesjax.svar import Dominant, Minnesota, ShockSign, reduced_form
from bayesjax.svar.signs.rotations import Rotations
from tests.designs import paper_models
from tests.monte_carlo_error import Z, assert_mean, assert_same_distribution
from tests.svar.helpers import SIGNS, market
from tests.svar.test_signs import three_variables

LONG = pytest.mark.calibration
DATA = three_variables(40)
ZEROS = {"a": {"y1": "long-run"}, "b": {"y2": 1}}


def reduced(theta, n=3):
    """From [A, B] to the coefficients, the Cholesky factor and the rotation."""
    a, b = np.hsplit(theta.reshape(n, -1), [n])
    impact = np.linalg.inv(a)
    factor = np.linalg.cholesky(impact @ impact.T)
    return impact @ b, factor, np.linalg.solve(factor, impact)


def zero_rows(phi, factor):
    return np.linalg.solve(np.eye(3) - phi[:, :3], factor)[0], (phi[:, :3] @ factor)[1]


def numerical_log_weight(theta):
    """Algorithm 3 of Arias, Rubio-Ramirez and Waggoner (2018), by finite differences."""

    def zeros(theta):
        phi, factor, q = reduced(theta)
        return np.array([row @ q[:, shock] for shock, row in enumerate(zero_rows(phi, factor))])

    def sampled(theta):
        """The reduced form, and each column's place on the sphere that it is drawn from."""
        phi, factor, q = reduced(theta)
        rows, spheres = [*zero_rows(phi, factor), None], []
        for shock, row in enumerate(rows):
            taken = np.array([*q.T[:shock], *([] if row is None else [row])])
            basis, triangle = np.linalg.qr(np.hstack([taken.T, FILLER])[:, :3])
            spheres.append((basis * np.sign(np.diag(triangle)))[:, len(taken) :].T @ q[:, shock])
        return np.concatenate([phi.ravel(), (factor @ factor.T)[np.tril_indices(3)], *spheres])

    def derivative(function, directions):
        return np.transpose(
            [(function(theta + 1e-6 * d) - function(theta - 1e-6 * d)) / 2e-6 for d in directions]
        )

    along = derivative(sampled, linalg.null_space(derivative(zeros, np.eye(len(theta)))).T)
    size = np.linalg.slogdet(theta.reshape(3, -1)[:, :3])[1]
    return -(2 * 3 + 4 + 1) * size - np.linalg.slogdet(along.T @ along)[1] / 2


FILLER = np.random.default_rng(0).normal(size=(3, 3))


@LONG
def test_the_weights_of_zeros_are_the_volume_element():
    problem = bj.SignRestrictedVAR(
        DATA * [1, 5, 0.3], 1, None, zeros=ZEROS, reduced_form="uhlig"
    )._problem
    (sd, scales), gaps = problem.scales, []
    with jax.enable_x64(True):
        hit = jax.jit(Rotations(problem.identification, False, 16)._hit)
        draws = [
            jax.device_get(hit(as_key(seed_words(seed)), problem.data)[0]) for seed in range(8)
        ]
    for impact, phi, log_weight in draws:
        theta = np.linalg.solve(impact, np.hstack([np.diag(1 / sd), phi / scales]))
        gaps.append(log_weight - numerical_log_weight(theta.ravel()))
    assert np.ptp(gaps) < 1e-5 and np.ptp([own.log_weight for own in draws]) > 0.1


@LONG
def test_the_order_of_shocks_and_variables_has_no_effect():
    signs = {"a": {"y2": "+"}, "b": {"y3": "+"}}
    fits = [
        bj.SignRestrictedVAR(
            DATA.iloc[:, ::way], 1, dict(list(signs.items())[::way]), zeros=ZEROS
        ).fit(10_000, progress=False)
        for way in (1, -1)
    ]
    for cell in ({"shock": shock, "variable": variable} for shock in "ab" for variable in DATA):
        assert_same_distribution(*(fit.posterior["impact"].sel(cell) for fit in fits), str(cell))


@pytest.mark.calibration
def test_triangular_zeros_give_the_cholesky_factor():
    data = three_variables(20_000)
    fit = bj.SignRestrictedVAR(data, 2, None, zeros={"c": ["y1", "y2"], "b": "y1"}).fit(
        200, progress=False
    )
    impact = fit.posterior["impact"].sel(shock=["other 1", "b", "c"])
    errors = impact.mean(["chain", "draw"]) - np.linalg.cholesky(fit._problem.omega)
    assert (abs(errors) <= impact.std(["chain", "draw"]) / 2).all() and fit.converged
    assert "is taken as the one that raises 'y3'" in repr(fit) and "effective size" in repr(fit)


@pytest.mark.calibration
def test_a_long_run_zero_gives_blanchard_and_quahs_factor(tmp_path):
    model = bj.SignRestrictedVAR(
        market(3000), 2, {"demand": {"price": "+"}}, zeros={"demand": {"quantity": "long-run"}}
    )
    model.fit(100, progress=False).save(tmp_path / "a.nc")
    fit = bj.load(tmp_path / "a.nc").extend(100)
    assert fit.posterior.equals(model.fit(200, progress=False).posterior)
    series = model._problem.series
    phi = np.linalg.lstsq(series.x, series.y)[0].T
    total = np.linalg.inv(np.eye(2) - phi[:, :2] - phi[:, 2:4])[::-1]
    expected = np.linalg.cholesky(total @ model._problem.omega @ total.T)
    lasting = fit.long_run().sel(variable=["quantity", "price"], shock=["other 1", "demand"])
    errors = (lasting * np.sign(np.diag(lasting[0, 0]))).mean(["chain", "draw"]) - expected
    assert (abs(errors) < 1e-12 + lasting.std(["chain", "draw"]) / 2).all()
    assert fit.plot_long_run().shape == (2, 2)


@pytest.mark.calibration
def test_narrative_matches_weighted_draws_of_the_signs_alone():
    data, rng = market(30), np.random.default_rng(0)
    options = {"horizons": {"supply": 1}, "intercept": False, "minnesota": Minnesota(persistence=0)}
    plain = bj.SignRestrictedVAR(data, 2, SIGNS, **options).fit(10_000, progress=False)
    responses = plain.irf(1).values.reshape(-1, 2, 2, 2)
    assert (responses[:, 1, 0, 1] < 0).all() and (responses[:, 1, 0, 0] < 0).any()
    series, (a, b) = (
        plain._series,
        (plain.posterior[name].values.reshape(40_000, 2, -1) for name in "AB"),
    )
    shocks = (a @ series.y.T - b @ series.x[:, :4].T)[..., 10:12]

    def holds(responses, shocks):
        parts = abs(
            responses[:, None, 1, 0] * shocks[..., 0] + responses[:, None, 0, 0] * shocks[..., 1]
        )
        return (parts[..., 1] > parts[..., 0]) & (shocks[..., 0, 0] * sign > 0)

    sign = np.sign(np.median(shocks[:, 0, 0]))
    kept = responses[holds(responses, shocks[:, None])[:, 0]]
    weights = 1 / holds(kept, rng.normal(size=(1, 1500, 2, 2))).mean(axis=1)
    narrative = [
        ShockSign("demand", "1993Q1", int(sign)),
        Dominant("supply", ("1993-02-15", "1993Q2"), "price"),
    ]
    model = bj.SignRestrictedVAR(data, 2, SIGNS, narrative=narrative, **options)
    fit = model.fit(3000, progress=False)
    for cell in np.ndindex(2, 2):
        ours, theirs = fit.posterior["impact"].values[(..., *cell)], kept[(..., 0, *cell)]
        mean = np.average(theirs, weights=weights)
        error = np.hypot(mcse_mean(ours), np.linalg.norm(weights * (theirs - mean)) / weights.sum())
        assert abs(ours.mean() - mean) < Z * error
    assert fit.weights_ess < 12_000 and "intercept" not in fit.posterior["regressor"]
    params = model.initial_params()
    assert np.isfinite(model.log_density(params))
    assert model.log_density({name: -own for name, own in params.items()}) == -np.inf


def test_the_log_density_is_the_normal_inverse_wishart_with_its_jacobian():
    model, gaps = bj.SignRestrictedVAR(market(), 2, SIGNS, reduced_form="flat"), []
    x, y = model._problem.series.x, model._problem.series.y
    ols = np.linalg.lstsq(x, y)[0]
    for params in map(model.initial_params, range(3)):
        phi, factor, _ = reduced(np.hstack([params["A"], params["B"]]), 2)
        omega = factor @ factor.T
        height = stats.invwishart(len(y) - 5, (y - x @ ols).T @ (y - x @ ols)).logpdf(omega)
        height += stats.matrix_normal(ols, np.linalg.inv(x.T @ x), omega).logpdf(phi.T)
        with jax.enable_x64(True):
            gaps.append(model.log_density(params) - height + 10 * np.linalg.slogdet(params["A"])[1])
            assert np.isfinite(jax.grad(model.log_density)(params)["B"]).all()
    assert np.ptp(np.array(gaps)) < 1e-7


def test_the_chosen_tightness_has_the_highest_matrix_t_density():
    model = bj.SignRestrictedVAR(
        market(40), 2, SIGNS, minnesota=Minnesota(lambda0="auto", lambda3=100)
    )
    series, chosen = model._problem.series, float(model._problem.note.split()[2].rstrip(","))
    root = reduced_form.residual_root(series)

    def height(lambda0):
        m = np.append(lambda0**2 / np.outer([1, 4], np.diag(root.T @ root)), (100 * lambda0) ** 2)
        rows, errors = np.eye(38) + series.x * m @ series.x.T, series.y - series.x[:, :2]
        squares = 4 * root.T @ root + errors.T @ np.linalg.solve(rows, errors)
        return -np.linalg.slogdet(rows)[1] - (5 + 38) / 2 * np.linalg.slogdet(squares)[1]

    nearby = chosen * np.array([0.97, 1, 1.03])
    assert np.argmax(list(map(height, nearby)) + stats.gamma.logpdf(nearby, 1.64, scale=0.312)) == 1
    regression = reduced_form.Regression(series)
    ours = [
        regression.log_marginal_likelihood(Minnesota(lambda0=at, lambda3=100)) for at in (0.1, 1)
    ]
    assert np.diff(ours) == pytest.approx(height(1) - height(0.1))


@pytest.mark.slow
def test_restrictions_that_cannot_work_are_named(monkeypatch):
    monkeypatch.setattr("bayesjax.svar.signs.problem.LONGEST_SEARCH", 2**14)
    for options, message in [
        ({"zeros": {"demand": "price"}}, "where signs gives it a sign"),
        ({"zeros": {"demand": {"price": [1, 2]}}}, "has 2 zeros"),
        ({"zeros": {"demnd": {"price": 1}}}, "Did you mean 'demand'"),
        ({"narrative": ShockSign("demand", "1990Q1", "+")}, "which run from 1990Q3"),
        ({"horizons": {"third": 2}}, "A shock in horizons"),
    ]:
        with pytest.raises(ValueError, match=message):
            bj.SignRestrictedVAR(market(), 2, SIGNS, **options)
    both = [Dominant(shock, "2000Q1", "price") for shock in SIGNS]
    with pytest.raises(bj.DataError, match=r"None of 16,384 .* dominates 'price' in 2000Q1"):
        bj.SignRestrictedVAR(market(), 2, SIGNS, narrative=both).fit(progress=False)


@pytest.fixture(scope="module")
def peers(data_file):
    return json.loads(data_file("svar/peers.json").read_text())


def assert_quantiles(draws, expected, their_size, levels=(0.16, 0.5, 0.84)):
    """The share of our draws below each of theirs, given both sides' Monte Carlo errors."""
    for level, value in zip(levels, expected, strict=True):
        below = (np.asarray(draws) < value) * 1.0
        error = np.hypot(mcse_mean(below), (level * (1 - level) / their_size) ** 0.5)
        print(
            f"{value}: ours {np.quantile(draws, level):.4f}, z {(below.mean() - level) / error:.1f}"
        )
        assert abs(below.mean() - level) < Z * error


@LONG
def test_the_optimism_shock(data_file, peers):
    data = 100 * pd.read_csv(data_file("svar/optimism.csv"), index_col=0)
    signs, zeros = {"optimism": {"stock_prices": "+"}}, {"optimism": ["productivity"]}
    fit = bj.SignRestrictedVAR(
        data, 4, signs, zeros=zeros, reduced_form="uhlig", volatility=False
    ).fit(5000, progress=False)
    shares = fit.fevd(40).sel(horizon=40, shock="optimism")
    for variable, expected in peers["optimism"]["computed"]["fevd_importance_weighted"].items():
        assert_quantiles(shares.sel(variable=variable), expected, 25_000)


@LONG
@pytest.mark.parametrize("kind", ["signs_only", "narrative"])
def test_the_monetary_shock(data_file, peers, kind):
    data, theirs = pd.read_csv(data_file("svar/monetary.csv")), peers["monetary"]["computed"]
    fit = paper_models.monetary(data, kind == "narrative").fit(2500, progress=False)
    gdp, series = fit.irf(60).sel(variable="gdpc1", shock="policy"), fit._series
    size = 5000 if kind == "narrative" else 20_000  # Their draws share 24,000 reduced forms.
    for horizon, expected in theirs[f"gdp_percent_per_sd_{kind}"].items():
        assert_quantiles(gdp.sel(horizon=int(horizon)), expected, size)
    row, own = series.labels().index("1979-10"), fit.posterior.sel(shock="policy")
    shock = own["A"].values @ series.y[row] - own["B"].values @ series.x[row, :-1]
    if kind == "narrative":
        assert_quantiles(
            shock, theirs["shock_1979_10_narrative_q025_q50_q975"], size, (0.025, 0.5, 0.975)
        )
    else:
        assert_mean(shock < 0, theirs["p_shock_negative_in_1979_10"])


@pytest.mark.parametrize("cumulates_spans", [True, False])
def test_older_chains_go_on_unless_they_cumulated_spans(cumulates_spans):
    fields = {"restrictions": Record("", {"zeros": ()}), "prior_rows": None, "volatility": None}
    problem = Record("sign-restricted.problem", fields | {"cumulates_spans": cumulates_spans})
    contents = {"problem": problem, "draws": Record("draws", {})}
    found = migrations.migrate("sign-restricted", contents, 3)
    assert bool(found["draws"].fields["correction"]) == cumulates_spans


def spanned():
    narrative = [Dominant("supply", ("1993Q1", "1993Q4"), "price")]
    return bj.SignRestrictedVAR(market(30), 2, SIGNS, cumulative=True, narrative=narrative)


def supply_dominates(fit):
    (a, b), series = (fit.posterior[name].values[0] for name in "AB"), fit._series
    shocks = (a @ series.y.T - b @ series.x.T)[..., 10:14]
    parts = abs(np.einsum("dhs,dsh->ds", fit.irf(3).values[0, :, ::-1, 0], shocks))
    return parts[:, 1] > parts[:, 0]


def test_dominance_over_a_span_is_of_the_plain_responses_even_if_signs_are_cumulated():
    fit, model = (
        bj.SignRestrictedVAR(market(30), 2, SIGNS).fit(100, 0, 1, progress=False),
        spanned(),
    )
    draws = zip(*(fit.posterior[name].values[0] for name in "AB"), strict=True)
    is_allowed = [model.log_density({"A": a, "B": b}) > -np.inf for a, b in draws]
    np.testing.assert_array_equal(is_allowed, supply_dominates(fit))
    assert 0 < np.mean(is_allowed) < 1


@LONG
def test_every_draw_has_that_dominance():
    fit = spanned().fit(200, chains=1, progress=False)
    assert supply_dominates(fit).all()
    fit._draws.stats["log_weight_narrative"][0, 0] = 20
    assert "most of the importance weight" in repr(fit) and "'supply' shock dominates" in repr(fit)
