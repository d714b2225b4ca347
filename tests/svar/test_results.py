"""Responses, decompositions, forecasts, priors and plots."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bayesjax as bj
from bayesjax.mcmc import batch
from bayesjax.svar import Minnesota, asymmetric_t, student_t
from tests.monte_carlo_error import Z, assert_mean
from tests.quick_jit import quick_jit
from tests.svar.helpers import SIGNS, TRUE_A, TRUE_B, market, supply_and_demand


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    return market().assign(oil=rng.normal(size=120), season=["w", "x", "y", "z"] * 30)


@pytest.fixture(
    scope="module", params=["informative", pytest.param("signs", marks=pytest.mark.calibration)]
)
def fit(request, data):
    if request.param == "signs":
        return bj.SignRestrictedVAR(data, 2, SIGNS, exogenous=["oil", "season"]).fit(
            1000, progress=False
        )
    return supply_and_demand(data, exogenous=["oil", "season"]).fit(1000, progress=False)


def one_draw(fit):
    draw = fit.posterior.isel(chain=1, draw=5)
    inverse = np.linalg.inv(draw["A"].to_numpy())
    reduced = inverse @ draw["B"].to_numpy()
    return inverse, np.vstack([reduced[:, :4], np.eye(2, 4)]), reduced[:, 4:], draw["D"].to_numpy()


def test_responses_and_variance_shares_follow_the_companion_matrix(fit):
    inverse, companion, _, d = one_draw(fit)
    unit = np.array([np.linalg.matrix_power(companion, h)[:2, :2] @ inverse for h in range(7)])
    np.testing.assert_allclose(fit.irf(6)[1, 5], unit)
    np.testing.assert_allclose(fit.irf(6, True, scale="sd", thin=5)[1, 1], unit.cumsum(0) * d**0.5)
    parts = np.cumsum(unit**2 * d, axis=0)
    np.testing.assert_allclose(fit.fevd(6)[1, 5], parts / parts.sum(axis=-1, keepdims=True))


def test_the_historical_decomposition_adds_up_with_exogenous_variables(fit, data):
    parts = fit.historical_decomposition(thin=5)
    assert list(parts["shock"]) == ["demand", "supply", "baseline", "oil", "season"]
    assert parts["period"][0] == "1990Q3"
    assert np.abs(parts.sum("shock") - data[["price", "quantity"]].to_numpy()[2:]).max() < 1e-9
    _, companion, others, _ = one_draw(fit)
    weights = [np.linalg.matrix_power(companion, h)[:2, :2] @ others[:, 1] for h in range(118)]
    np.testing.assert_allclose(
        parts[1, 1, -1].sel(shock="oil"), data["oil"][:1:-1] @ np.array(weights)
    )


def test_forecasts_have_the_moments_that_the_draws_imply(fit, data):
    future = pd.DataFrame(
        {"oil": [0.0, 3.0], "season": ["x", "w"]}, pd.PeriodIndex(["2020Q2", "2020Q1"], freq="Q")
    )
    paths = fit.forecast(2, future)
    assert list(paths["period"]) == ["2020Q1", "2020Q2"]
    a, b, d = (fit.posterior[name].to_numpy() for name in "ABD")
    last, first = data[["price", "quantity"]].to_numpy()[-2:], paths[:, :, 0].to_numpy()
    later = np.concatenate([first, np.broadcast_to([*last[1], 1, 0, 1, 0, 0], (4, 1000, 7))], -1)
    for step, x in enumerate([np.array([*last[1], *last[0], 1, 3, 0, 0, 0]), later]):
        shocks = (a @ paths[:, :, step].to_numpy()[..., None] - b @ x[..., None])[..., 0] / d**0.5
        assert stats.kstest(shocks.ravel(), "norm").pvalue > 1e-4
    with pytest.raises(bj.DataError, match=r"needs 'oil', 'season' for 2020Q1"):
        fit.forecast()
    with pytest.raises(bj.DataError, match="future lacks 2020Q3"):
        fit.forecast(3, future)


def test_the_plots_show_the_fits_own_numbers(fit):
    def median_line(ax):
        return next(line for line in ax.lines if line.get_label() == "median").get_ydata()

    def heights(area):
        """The lowest and the highest point of a shaded area at each horizon."""
        edge = pd.DataFrame(area.get_paths()[0].vertices).groupby(0)[1]
        return [edge.min(), edge.max()]

    thin = fit._plotted_thin()
    axes = fit.plot_irf(8, level=0.9, prior=hasattr(type(fit), "prior"))
    for (row, column), ax in np.ndenumerate(axes):
        own = fit.irf(8, thin=thin).isel(variable=row, shock=column)
        low, median, high = own.quantile([0.05, 0.5, 0.95], ["chain", "draw"])
        np.testing.assert_allclose(median_line(ax), median)
        np.testing.assert_allclose(heights(ax.collections[0]), [low, high])
    for row, ax in enumerate(fit.plot_fevd(8)):
        shares = fit.fevd(8, thin=thin).isel(variable=row).mean(["chain", "draw"])
        for column, area in enumerate(ax.collections):
            np.testing.assert_allclose(np.diff(heights(area), axis=0)[0], shares.isel(shock=column))
    parts = fit.historical_decomposition(thin=thin).sel(variable="price").median(["chain", "draw"])
    shocks = fit.irf(0)["shock"].to_numpy()
    for shock, ax in zip(shocks, fit.plot_historical_decomposition("price"), strict=True):
        np.testing.assert_allclose(median_line(ax), parts.sel(shock=shock))
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.mark.calibration
def test_a_long_sample_recovers_an_identified_model():
    priors = {"beta": dist.Normal(-0.8, 1e-4), "alpha": dist.Uniform(0, 3)}
    fit = supply_and_demand(market(5000).reset_index(drop=True), priors=priors).fit(progress=False)
    for name, truth in {"A": TRUE_A, "B": TRUE_B, "D": [1, 0.5]}.items():
        draws = fit.posterior[name]
        assert (
            abs(draws.mean(["chain", "draw"]) - truth) <= Z * draws.std(["chain", "draw"])
        ).all()
    assert fit.plot_priors().shape == (1, 2) and "prior" in fit.idata
    assert fit.irf(0, prior=True).sel(shock="demand").min() > 0


def test_an_earlier_sample_of_full_weight_is_more_data():
    data, loose = market(), Minnesota(lambda0=1e6, lambda3=100, kappa=1e-9)
    whole = supply_and_demand(data, minnesota=loose)
    split = supply_and_demand(data[48:], minnesota=loose, earlier=data[:50], earlier_weight=1)
    half = supply_and_demand(data[48:], minnesota=loose, earlier=data[:50])
    with jax.enable_x64(True):
        params = whole.initial_params()
        assert abs(split.log_density(params) - whole.log_density(params)) < 1e-6
    assert half._problem.posterior.length == 24 + 70
    with pytest.raises(bj.DataError, match="both have equations for 2002Q3"):
        supply_and_demand(data[48:], earlier=data[:51])


@pytest.mark.calibration
def test_chains_cross_between_separate_modes():
    """A depends on x^2 alone, so the two signs of x have the odds that the prior gives them."""
    model = supply_and_demand(
        market(2000).reset_index(drop=True),
        A=lambda p: [[0.8, 1], [-(p["x"][0] ** 2), 1]],
        priors={"x": dist.Normal(0.4, 1).expand([1])},
    )
    x = model.fit(progress=False).posterior["x"].to_numpy()[..., 0]
    assert (x > 0).any(axis=1).all() and (x < 0).any(axis=1).all()
    assert_mean(x > 0, np.mean(1 / (1 + np.exp(-0.8 * np.abs(x)))))


@pytest.mark.slow
def test_the_log_density_and_the_mode_work_outside(data):
    model = supply_and_demand(data[["price", "quantity"]])
    mode = model.mode()
    gradient = jax.jit(jax.grad(model.log_density))(dict(mode))
    assert max(map(abs, gradient.values())) < 1e-2
    assert mode.estimates["alpha"] == pytest.approx(np.exp(mode["alpha"]))
    many = jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(model.initial_params, range(3)))
    assert (jax.vmap(model.log_density)(many) < model.log_density(mode)).all()


def test_new_lambdas_and_new_data_do_not_compile_again(monkeypatch):
    supply_and_demand(market(seed=1)).fit(10, 10, progress=False)
    monkeypatch.setattr(batch, "Clock", lambda *_: pytest.fail("traced again"))
    assert supply_and_demand(market(seed=2)).fit(10, 10, progress=False).posterior["A"].size == 160


def test_a_model_keeps_the_values_that_its_function_closed_over():
    slope = [1.0]

    def a(p):
        return [[-p["beta"], slope[0]], [-p["alpha"], 1]]

    first = supply_and_demand(market(), A=a)
    slope[0] = 1 + 1e-12
    second = supply_and_demand(market(), A=a)
    assert first._target()[0] != second._target()[0]
    assert first.fit(10, 10, progress=False).posterior["A"][0, 0, 0, 1] == 1


@pytest.mark.parametrize(
    ("prior", "weight"),
    [
        (student_t(0.3, 0.5, 4), lambda x: 1),
        (student_t(0.3, 0.5, 4, "-"), lambda x: x < 0),
        (student_t(0.3, 0.5, 4, "+"), lambda x: x > 0),
        (asymmetric_t(0.3, 0.5, 4, skew=-2), lambda x: special.ndtr(-4 * x)),
    ],
)
@pytest.mark.slow
def test_the_t_priors_against_quadrature(prior, weight):
    def mass(low, high):
        return integrate.quad(lambda x: t_density(x) * weight(x), low, high)[0]

    def t_density(x):
        return 0.75 * (1 + (x - 0.3) ** 2) ** -2.5

    edges = [-np.inf, -3, -1, -0.3, 0, 0.3, 1, 3, np.inf]
    masses, x = np.array(list(map(mass, edges, edges[1:]))), np.array([-2.0, -0.1, 0.1, 4])
    with jax.enable_x64(True):
        density = np.exp(quick_jit(lambda x: prior.log_prob(x))(x))
        draws = prior.sample(jax.random.key(0), (100_000,))
    np.testing.assert_allclose(density, stats.t.pdf(x, 4, 0.3, 0.5) * weight(x) / masses.sum())
    expected = 100_000 * masses / masses.sum()
    assert (abs(np.histogram(draws, edges)[0] - expected) <= Z * np.sqrt(expected) + 1).all()
