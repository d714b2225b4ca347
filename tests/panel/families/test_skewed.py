"""Skewed shocks, against their density written out with SciPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bayesjax as bj
from bayesjax.panel.blocks.likelihoods.likelihood import Histories
from bayesjax.panel.families.skewed import SkewedStudent
from bayesjax.panel.laws.shocks import SkewedShocks
from bayesjax.panel.mixtures.report import Components
from tests.monte_carlo_error import assert_same_distribution
from tests.panel import helpers

LONG = pytest.mark.calibration
ONE = {"priors": bj.panel.Priors(components=1)}


def log_density(u, df, skew):
    mean = 4 * skew * stats.t(df).expect(lambda t: t, lb=0)
    return stats.t.logpdf((u + mean) / (1 + skew * np.sign(u + mean)), df)


def world(units=300, periods=8, skew=0.5, seed=0):
    rng = np.random.default_rng(seed)
    effects, sds, y = rng.normal(size=units), np.exp(rng.normal(0, 0.3, units)), [np.zeros(units)]
    shocks = SkewedShocks(np.array(5.0), np.array(skew)).sample(rng, (periods + 10, units))
    for shock in shocks:
        y.append(0.5 * y[-1] + effects + sds * shock)
    return helpers.long(np.array(y[-periods:]), shock=shocks[-periods:])


@pytest.mark.parametrize(("df", "skew"), [(3.0, 0.6), (8.0, -0.3)])
def test_the_law_is_that_of_its_density(df, skew):
    law, u = (
        SkewedShocks(np.array([[df]]), np.array([[skew]])),
        np.sinh(np.linspace(-14, 14, 80001)),
    )
    density, points = np.exp(log_density(u, df, skew)), np.array([[-4, -0.7, 0.2, 3]])
    moments = [integrate.simpson(density * u**power, x=u) for power in range(3)]
    np.testing.assert_allclose(moments, [1, 0, law.variance.item()], atol=1e-4)
    np.testing.assert_allclose(law.logpdf(points), log_density(points, df, skew))
    below = np.interp(points, u, integrate.cumulative_simpson(density, x=u, initial=0))
    for cdf in (law.cdf, law.quick_cdf):
        np.testing.assert_allclose(cdf(points), below, atol=1e-6)
    np.testing.assert_allclose(law.quantile(law.cdf(points)), points)
    distances = [integrate.simpson(density * abs(u - point), x=u) for point in points[0]]
    np.testing.assert_allclose(law.distance(points)[0], distances, rtol=1e-5)
    sample = law.sample(np.random.default_rng(0), (1, 20_000))
    assert stats.kstest(law.cdf(sample)[0], "uniform").pvalue > 0.001


def test_the_kernel_and_its_gradients_are_those_of_the_density():
    rng, family = np.random.default_rng(0), SkewedStudent()
    is_seen = rng.uniform(size=(4, 3)) > 0.2
    values = [rng.normal(size=(4, 3)), rng.gamma(3, size=(4, 3)), rng.normal(size=(2, 5, 3))]
    values += [rng.gamma(3, size=(5, 3)), np.array(4.0), np.array(0.4)]
    slopes, weights = rng.normal(size=(1, 4, 3)), rng.normal(size=(5, 3))

    def ours(residuals, precisions, effects, precision, df, skew):
        draw, histories = (
            {"nu": df, "shock_skew": skew},
            Histories(residuals, is_seen * precisions, slopes),
        )
        kernel = family.log_kernel(draw, histories, effects, precision)
        return (weights * (kernel + is_seen.sum(axis=0) * family.log_constant(draw))).sum()

    def exact(residuals, precisions, effects, precision, df, skew):
        shocks = residuals[:, None] - effects[0] - slopes[0][:, None] * effects[1]
        logs = log_density(shocks * np.sqrt(precisions[:, None] * precision), df, skew)
        return np.sum(weights * is_seen[:, None] * logs)

    with jax.enable_x64(True):
        value, gradients = jax.jit(jax.value_and_grad(ours, range(6)))(*values)
    assert float(value) == pytest.approx(exact(*values))
    for place, gradient in enumerate(map(np.asarray, gradients)):
        step = 1e-5 * rng.normal(size=gradient.shape)
        up, down = (
            exact(*values[:place], values[place] + sign * step, *values[place + 1 :])
            for sign in (1, -1)
        )
        assert np.sum(gradient * step) == pytest.approx((up - down) / 2, rel=1e-4)


@pytest.mark.parametrize(("skew", "is_picked"), [(0.0, False), (0.7, True)])
def test_auto_picks_it_where_it_scores_better(skew, is_picked):
    data = world(800, skew=skew)
    text = repr(bj.PanelModel.auto(data, "y", "id", "year"))
    assert ("picked shocks='skewed'" in text) == is_picked
    assert "skewed" not in repr(bj.PanelModel.auto(data, "y", "id", "year", shocks="student"))


def test_what_it_cannot_combine_with_is_named():
    data = helpers.panel()
    with pytest.raises(ValueError, match="shocks='skewed' means nothing for family"):
        helpers.model(data, None, shocks="skewed", family="count")
    with pytest.raises(ValueError, match="shocks must be"):
        bj.PanelVAR(data, ["y", "x"], "id", "year", shocks="skewed")


def test_a_fit_finds_the_skew_and_its_forecasts_have_it(tmp_path):
    data = world(periods=9)
    past, actual = data[data["year"] < 8], data[data["year"] == 8].set_index("id")["y"]
    model = helpers.model(past, None, shocks="skewed", time_effects=False, **ONE)
    fit = model.fit(300, 300, 2, progress=False)
    rows = fit.summary().loc[["beta[y.L1]", "nu", "shock_skew"]]
    assert (abs(rows["mean"] - [0.5, 5, 0.5]) < 3.5 * rows["sd"]).all()
    forecast = fit.forecast(2)
    first = forecast.steps[0]
    true_pits = SkewedShocks(np.array(5.0), np.array(0.5)).cdf(data.query("year == 8")["shock"])
    assert stats.ks_2samp(first.cdf(actual), true_pits).pvalue > 0.001
    low, middle, high = forecast.quantile([0.05, 0.5, 0.95]).to_numpy().T
    assert (high - middle > 1.2 * (middle - low)).all()
    total = forecast.aggregate()
    assert abs(total.quantile(0.5).item() - forecast.mean.mean()) < 0.2 * total.sd.item()
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        bj.load(tmp_path / "fit.nc").forecast().to_frame(), first.to_frame(), atol=0.1
    )


CASES = {
    "normal effects": {"effects": "normal", "variances": "inverse-gamma"},
    "mixtures": {"effects": "dpm", "variances": "dp", "priors": bj.panel.Priors(components=3)},
    "flat effects": {"effects": "flat", "variances": "common"},
    "a bound": {"effects": "normal", "variances": "common", "lower": -2.0},
    "gaps and groups": {"effects": "normal", "variances": "common", "groups": "group"},
}


def small(case):
    data = world(40, 7).assign(group=lambda d: d["id"] % 5)
    data["y"] = data["y"].clip(CASES[case].get("lower"))
    data = data.drop(data.query("year == 3 and id < 8").index) if "gaps" in case else data
    return data, helpers.model(data, None, shocks="skewed", time_effects=False, **CASES[case])


@LONG
@pytest.mark.parametrize("case", CASES)
def test_gibbs_agrees_with_nuts_and_a_new_unit_with_a_fitted_one(case):
    data, model = small(case)
    options = [{"sampler": "nuts"}, {}] + [{"dtype": "float32"}] * (case == "normal effects")
    nuts, *others = (model.fit(1500, progress=False, **own) for own in options)
    for gibbs in others:
        for name in ("beta", "nu", "shock_skew", "effects_mean"):
            first, second = (fit.posterior[name].squeeze() for fit in (nuts, gibbs))
            assert_same_distribution(first, second, name)
    own, new = (others[0].forecast(data=rows, draws=4000) for rows in (None, data))
    assert ((new.mean - own.mean) / own.sd).abs().max() < 0.15
    widths = [np.diff(forecast.quantile([0.05, 0.95])).ravel() for forecast in (own, new)]
    np.testing.assert_allclose(*widths, rtol=0.08)


@LONG
def test_a_units_likelihood_is_that_of_quadrature():
    """One over the estimate is unbiased, given draws from the posterior."""
    data = world(40, 7)
    switches = {"effects": "normal", "variances": "common", "time_effects": False, "lower": -2.0}
    data["y"] = data["y"].clip(-2.0)
    fit = helpers.model(data, None, shocks="skewed", **switches).fit(100, progress=False)
    problem, draws = fit._problem, fit._select()
    arrays, ours = problem.data.equations, fit._unit_log_likelihoods().reshape(400, -1)
    nodes, weights = special.roots_hermitenorm(120)
    gaps = []
    for k in range(0, 400, 10):
        mixture = Components.recorded(
            problem.switches.effect_mixture,
            {name: values[k] for name, values in draws.items()},
            "effects",
            problem.data.effect_conditions,
        )
        effects = np.ravel(mixture.means)[0] + np.ravel(mixture.factors)[0] * nodes
        sd = np.sqrt(draws["sigma2"][k, 0])
        u = (arrays.y - np.tensordot(draws["beta"][k], arrays.x, 1) - effects[:, None, None]) / sd
        law = SkewedShocks(draws["nu"][k], draws["shock_skew"][k])
        density = law.logpdf(u) - np.log(sd * problem.scaling.scales[0])
        logs = np.where(arrays.latent.censored, np.log(law.cdf(u)), density).sum(axis=1)
        gaps.append(special.logsumexp(logs, 0, weights[:, None] / weights.sum()) - ours[k])
    ratios = np.exp(gaps)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(ratios.size) < 0.05
