"""What a fit offers, on panels whose truth is known."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesjax as bj
from bayesjax.panel import PREDICTORS
from bayesjax.panel.kernels.conjugate import sweep
from tests.panel import helpers

LEVELS = np.array([0.0, 0.8, 0.7, 1.9, 2.0, 2.9])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def shocked():
    """t(4) shocks and period effects, with the units at the bottom leaving early."""
    data = helpers.panel(400, df=4)
    data["y"] += LEVELS[data["year"] - 1990]
    is_low = data["id"].map(data.query("year == 1992").set_index("id")["y"].rank() < 130)
    data = data[~is_low | (data["year"] < 1993)]
    return data, helpers.model(data, None, common="x").fit(chains=2, progress=False)


def test_the_defaults_recover_the_truth_under_attrition(shocked):
    posterior = shocked[1].posterior
    beta, g = posterior["beta"].sel(coef="y.L1"), posterior["period_effects"].to_numpy()
    # Only g_t - beta g_t-1 is identified, up to a constant. Attrition starts between these two.
    jump = np.diff(g[..., 1:] - beta.to_numpy()[..., None] * g[..., :-1])[..., 1]
    truths = [(beta, 0.6), (posterior["beta"].sel(coef="x"), 0.5), (posterior["nu"], 4)]
    for draws, truth in [*truths, (jump, np.diff(LEVELS[1:] - 0.6 * LEVELS[:-1])[1])]:
        assert abs(draws.mean() - truth) < 4 * draws.std()
    assert jump.std() < 0.1


def test_units_passed_as_new_get_the_forecasts_that_the_fit_gives_them(shocked):
    data, fit = shocked
    fitted, fresh = fit.forecast(draws=2000), fit.forecast(data=data, draws=2000)
    for level in (0.05, 0.5):
        error = fresh.cdf(fitted.quantile(level)) - level
        assert abs(error.mean()) < 0.002 and error.abs().max() < 0.05
    with pytest.raises(bj.DataError, match="no period effect for 1996"):
        fit.forecast(data=data.assign(year=data["year"] + 1))


@pytest.mark.parametrize(
    "predictor",
    [
        "Heterosk-Flat",
        *(
            pytest.param(own, marks=pytest.mark.calibration)
            for own in ("Heterosk-Param", "Heterosk-NP-disc")
        ),
    ],
)
def test_new_units_under_the_other_priors(predictor):
    data = helpers.panel()
    fit = helpers.model(data, predictor).fit(2000, progress=False)
    fitted, fresh = fit.forecast(draws=8000), fit.forecast(data=data, draws=8000)
    assert (fresh.cdf(fitted.quantile(0.1)) - 0.1).abs().max() < 0.025


def test_period_shocks_do_not_average_out_over_units(shocked):
    forecast = shocked[1].forecast()
    independent = np.sqrt((forecast.sd**2).sum()) / len(forecast.units)
    assert (
        forecast.aggregate().sd["all"] > shocked[1].posterior["period_sd"].mean() > 3 * independent
    )


def test_thinned_unit_draws_are_announced_and_stay_aligned():
    model = helpers.model(helpers.panel())
    full, thinned = (model.fit(200, 50, progress=False, memory_mb=mb) for mb in (512, 0.1))
    assert "thinned to one in 3" in repr(thinned) and "thinned" not in repr(full)
    assert thinned.unit_posterior.equals(full.unit_posterior.isel(draw=slice(None, None, 3)))
    assert thinned.posterior.equals(full.posterior)


def test_mglrx_conditions_on_every_initial_lag():
    rng = np.random.default_rng(0)
    effects, y = rng.normal(size=3000), [np.zeros(3000)] * 2
    for _ in range(30):
        y.append(0.4 * y[-1] + 0.2 * y[-2] + effects + rng.normal(size=3000))
    data = pd.DataFrame(y[-7:]).stack().rename_axis(["year", "id"]).to_frame("y")
    beta = helpers.fit(data, "Homosk-NP-C", lags=2, priors=bj.panel.Priors(components=1)).posterior[
        "beta"
    ]
    assert (abs(beta.mean(["chain", "draw"]) - [0.4, 0.2]) < 4 * beta.std(["chain", "draw"])).all()


def test_large_differences_between_units_do_not_inflate_the_variance_floor():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 100, 40) + rng.normal(size=(6, 40))
    data = pd.DataFrame(y).stack().rename_axis(["year", "id"]).to_frame("y")
    sigma2 = helpers.fit(data, "Heterosk-Param", lags=0).posterior["sigma2_mean"]
    assert abs(sigma2.mean() - 1) < 4 * sigma2.std()


def test_predictors_set_switches_only():
    assert len(PREDICTORS) == 12
    assert all(
        set(p) == {"effects", "variances", "shocks", "time_effects"} for p in PREDICTORS.values()
    )


@pytest.mark.calibration
def test_vector_effects_with_three_conditioning_variables():
    simulation = bj.panel.simulate("general", 300)
    data = simulation.data.assign(mean_w3=lambda d: d.groupby("unit")["w3"].transform("mean"))
    options = {"varying": ["w2", "w3"], "condition_on": ["y", "w3", "mean_w3"]}
    model = bj.PanelModel(data, "y", "unit", "time", **options, **PREDICTORS["Heterosk-NP-C"])
    forecast = model.fit(400, 400, 2, progress=False).forecast()
    samples = simulation.oracle.sample(40)
    divergence = np.mean(
        [simulation.oracle.logpdf(row) - forecast.logpdf(row) for _, row in samples.iterrows()]
    )
    assert 0 < divergence < 0.05


def test_the_plotted_distribution_of_effects_is_the_true_one():
    data = bj.panel.simulate("bimodal").data.assign(y=lambda d: 100 * d["y"])
    fit = bj.PanelModel(data, "y", "unit", "time", **PREDICTORS["NP-R"]).fit(progress=False)
    x, density = fit.plot_effects().lines[0].get_data()
    sd = 100 / 23.75**0.5
    truth = 0.35 * stats.norm.pdf(x, 0, sd) + 0.65 * stats.norm.pdf(x, 10 * sd, sd)
    assert np.trapezoid(np.abs(density - truth), x) < 0.25
    points = fit.plot_effects_by_initial().collections[0].get_offsets()
    np.testing.assert_allclose(np.sort(points[:, 0]), np.sort(data.query("time == 0")["y"]))


def test_plots_show_the_forecast(shocked):
    data, fit = shocked
    future = pd.DataFrame({"id": range(400), "year": 1996, "x": 0.0})
    forecast = fit.forecast(2, future)
    unit = forecast.units[3]
    x, density = forecast.plot(unit).lines[0].get_data()
    assert np.trapezoid(density, x) == pytest.approx(0.99, abs=0.002)
    past, median = forecast.plot_fan(unit).lines
    np.testing.assert_allclose(past.get_ydata(), data.query("id == @unit")["y"])
    assert median.get_ydata()[-1] == pytest.approx(forecast.quantile(0.5)[unit], abs=1e-5)
    for each in forecast.units[:5]:
        ax = forecast.plot_fan(each)
        legend = ax.get_legend().get_window_extent().transformed(ax.transData.inverted())
        assert legend.y0 > ax.dataLim.y1
    bars = forecast.plot_pit(forecast.quantile(0.25), bins=2).containers[0]
    assert [bar.get_height() for bar in bars] == [2, 0]
    ax = fit.plot_effects(given=[2, 6])
    assert [line.get_label() for line in ax.lines] == ["first y = 2", "first y = 6"]
    ax.figure.canvas.draw()


def test_the_short_cut_for_balanced_panels_changes_no_draw(monkeypatch):
    data, reduce_once = helpers.panel(200), sweep._reduce_once
    assert reduce_once(None, helpers.model(data, "NP-R", common="x")._problem.data).balanced
    assert not reduce_once(None, helpers.model(data.drop(0), "NP-R")._problem.data).balanced
    usual = helpers.fit(data, "NP-R", 20, common="x").posterior["beta"]
    monkeypatch.setattr(
        sweep, "_reduce_once", lambda *own: reduce_once(*own)._replace(balanced=np.array(False))
    )
    np.testing.assert_allclose(helpers.fit(data, "NP-R", 20, common="x").posterior["beta"], usual)


def test_pooled_effects_are_the_same_for_every_unit():
    fit = helpers.fit(helpers.panel(), "Homog", common="h")
    effects = fit.unit_posterior["effects"]
    assert effects.sizes["unit"] == helpers.panel()["id"].nunique()
    np.testing.assert_allclose(effects - fit.posterior["effects_mean"], 0, atol=1e-9)
