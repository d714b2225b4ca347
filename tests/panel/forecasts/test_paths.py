"""Forecasts of models with history, volatility, transforms and bounds, and of absent units."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayesjax as bj
from bayesjax.panel.analysis.scenarios import HELD
from bayesjax.panel.forecasts.origin import start_from
from bayesjax.panel.forecasts.paths import Paths
from bayesjax.panel.prepare.scaling import large_change_and_span
from bayesjax.panel.terms import lags
from bayesjax.panel.terms.history import History
from tests.monte_carlo_error import Z
from tests.panel import helpers

DATA = helpers.panel(60, 7, df=4).drop([9, 17, 18])
DATA["y"] = np.exp(DATA["y"] / 4).clip(lower=2)
PAST = DATA[DATA["year"] < 1996]
SWITCHES = {"history": 2, "volatility": True, "transform": "log", "lower": 2, "common": "x"}


@pytest.fixture(scope="module")
def fit():
    model = helpers.model(
        PAST, None, time_effects="averaged", priors=bj.panel.Priors(components=1), **SWITCHES
    )
    return model.fit(1000, 300, 2, progress=False)


def next_equation(fit, data, draws):
    """The mean and log variance that the sampler would give a new row, less the period's part."""
    problem = fit._problem
    grid = problem.scaling.standardise(problem.layout.read(data))
    design = replace(
        problem.design, sample=problem.sample.of(problem.layout, problem.switches, grid)
    )
    equations, order = problem.data_for(design).equations, design.sample.grid.units.argsort()
    x, fitted = equations.x[:, -1, order], problem.sample.grid.units.argsort()
    part = problem.terms.place("initial_conditions", design)
    x[part] = problem.data.equations.intercept_terms[part, fitted]
    mean = draws["beta"] @ x + draws["effects"][:, 0, fitted]
    by_cell = equations.volatility.by_cell[:, -1, order]
    return mean, np.log(draws["sigma2"][:, fitted]) + draws["volatility"][
        :, : len(by_cell)
    ] @ by_cell


def test_one_step_uses_the_samplers_own_regressors(fit):
    draws, base = fit._select(50), fit.forecast(draws=50)._predictive.base
    mean, log_variance = next_equation(fit, DATA, draws)
    # What is left is the period's, and so is the same for all units.
    assert np.ptp(base.location - fit._problem.scaling.outcome(mean), axis=1).max() < 1e-9
    assert np.ptp(2 * np.log(base.scale) - log_variance, axis=1).max() < 1e-9


def test_later_steps_build_the_history_from_the_simulated_outcomes(fit):
    """Any draws will do. Without period effects, the trend that it is measured against is known."""
    model = helpers.model(
        PAST, None, time_effects=False, priors=bj.panel.Priors(components=1), **SWITCHES
    )
    fit = type(fit)(model._problem, fit._draws, "gibbs", False)
    forecast = fit.forecast(2, DATA[DATA["year"] == 1996], draws=1)
    first, second = forecast._source.steps(np.random.default_rng(0), True)
    y = first.law.values(first.simulated[0])
    ahead = DATA[DATA["year"] == 1996]
    data = pd.concat([PAST, ahead.assign(y=y), ahead.assign(year=1997)])
    mean, log_variance = next_equation(fit, data, fit._select(1))
    np.testing.assert_allclose(second.law.outlook.mean, mean, rtol=1e-9)
    assert np.ptp(2 * np.log(second.law.sd) - log_variance) < 1e-9 and (y == 2).any()


def test_paths_have_the_steps_as_their_margins_and_are_joint(fit):
    forecast = fit.forecast(2, DATA[DATA["year"] == 1996], draws=2000)
    paths = forecast.paths(6000, seed=1)
    assert paths.dims == ("sample", "time", "unit") and paths["time"].to_numpy().tolist() == [
        1996,
        1997,
    ]
    for step in forecast.steps:
        cut = step.quantile(0.8)
        shares = (paths.sel(time=step.time) <= cut.to_numpy()).mean("sample")
        assert np.abs(shares - step.cdf(cut).to_numpy()).max() < Z * 0.4 * np.sqrt(
            1 / 6000 + 1 / 2000
        )
    unit = forecast.mean.idxmax()
    assert stats.spearmanr(paths.sel(unit=unit)).statistic > 0.3 and paths.min() == 2
    totals = forecast.aggregate(how="sum").paths(6000, seed=1)
    np.testing.assert_allclose(totals.sel(unit="all"), paths.sum("unit"))
    xr.testing.assert_identical(forecast.paths(5), forecast.paths(5))


def test_means_and_sums_are_stable_across_seeds(fit):
    first, second = (fit.forecast(seed=seed) for seed in (0, 1))
    np.testing.assert_allclose(first.mean, second.mean, rtol=0.02)
    np.testing.assert_allclose(first.sd, second.sd, rtol=0.15)
    assert first.aggregate(how="sum").mean["all"] == pytest.approx(first.mean.sum(), rel=0.02)


def test_new_units_get_the_forecasts_that_the_fit_gives_them(fit):
    fitted, fresh = fit.forecast(draws=2000), fit.forecast(data=PAST, draws=2000)
    cut = fitted.quantile(0.7)
    errors = fresh.cdf(cut) - fitted.cdf(cut)
    assert abs(errors.mean()) < 0.004 and errors.abs().max() < 0.05
    newcomer = pd.DataFrame({"id": ["new"], "year": [1995], "y": [9.0], "x": [1.0]})
    assert np.isfinite(fit.forecast(data=newcomer).to_frame()).all(axis=None)


def test_such_a_fit_is_saved_and_extended(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bj.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    pd.testing.assert_frame_equal(loaded.forecast().to_frame(), fit.forecast().to_frame())
    xr.testing.assert_equal(*(own.extend(3, progress=False).posterior for own in (loaded, fit)))
    observed = fit.idata["observed_data"]["y"]
    np.testing.assert_allclose(observed, helpers.wide(PAST))
    for name in (
        "history[change.L2]",
        "volatility[level]",
        "period_volatility[1993]",
        "at_bound[y.L1]",
    ):
        assert name in fit.summary().index
    assert fit.posterior["coef"].to_numpy().tolist() == ["y.L1", "x"]


def test_the_plots_of_variances_and_of_pairs(fit):
    x, density = fit.plot_variances().lines[0].get_data()
    logs = np.log10(fit.unit_posterior["sigma2"].to_numpy())
    assert np.trapezoid(density, np.log10(x)) == pytest.approx(1, abs=0.01)
    assert np.trapezoid(density * np.log10(x), np.log10(x)) == pytest.approx(logs.mean(), abs=0.03)
    points = fit.plot_effects_against("sigma2").collections[0].get_offsets()
    means = fit.unit_posterior.mean(["chain", "draw"])
    assert np.corrcoef(np.sort(points[:, 0]), np.sort(means["effects"][:, 0]))[0, 1] > 0.99
    first = fit.plot_effects_by_initial().collections[0].get_offsets()[:, 0]
    np.testing.assert_allclose(np.sort(first), np.sort(helpers.wide(PAST)[:, 0]))
    fit.plot_effects(given=[2.5, 4]).figure.canvas.draw()
    plt.close("all")


def test_a_transform_is_the_same_fit_in_other_units():
    data = helpers.panel()
    logs, levels = (
        helpers.model(own, **options).fit(200, 200, 2, progress=False, log_likelihood=True)
        for own, options in ((data, {}), (data.assign(y=np.exp(data["y"])), {"transform": "log"}))
    )
    np.testing.assert_allclose(levels.forecast().logpdf(np.exp(3)), logs.forecast().logpdf(3) - 3)
    jacobian = helpers.wide(data)[:, 1:].sum(axis=1)
    found, expected = (own.idata["log_likelihood"]["y"] for own in (levels, logs))
    np.testing.assert_allclose(found, expected - jacobian)


def test_a_unit_that_left_is_carried_forward():
    data = helpers.panel().query("id != 3 or year < 1994")
    fit = helpers.model(data, common="x").fit(progress=False)
    with pytest.warns(
        bj.DataWarning, match=r"held at their last values: 'x' in 1994, 1995, for 1 unit \(3\)"
    ):
        forecast = fit.forecast(absent="carry", draws=4000)
    (beta, slope), sigma2 = (
        fit.posterior["beta"].to_numpy().reshape(-1, 2).T,
        fit.posterior["sigma2"].to_numpy().ravel(),
    )
    y, x = data.query("id == 3").iloc[-1][["y", "x"]]
    effect = fit.unit_posterior["effects"].sel(unit=3).to_numpy().ravel()
    mean = beta**3 * y + (1 + beta + beta**2) * (effect + slope * x)
    sd = np.sqrt(mean.var() + np.mean(sigma2 * (1 + beta**2 + beta**4)))
    assert forecast.mean[3] == pytest.approx(mean.mean(), abs=Z * sd / 4000**0.5)
    assert forecast.sd[3] == pytest.approx(sd, rel=Z / 8000**0.5)
    pd.testing.assert_series_equal(forecast.mean.drop(3), fit.forecast(draws=4000).mean)
    assert forecast.plot_fan(3).lines[1].get_xdata().tolist() == [1993, 1996]
    future = pd.DataFrame({"id": range(40), "year": 1996, "x": 0.0}).drop(3)
    assert 3 in fit.forecast(2, future, absent="carry").units
    with pytest.raises(ValueError, match="absent must be one of"):
        fit.forecast(absent="keep")


def test_the_averaged_trend_goes_on_and_is_shared_by_all_units():
    data = helpers.panel(400, 8)
    data["y"] += 2.0 * (data["year"] - 1990)
    past, actual = data[data["year"] < 1997], data[data["year"] == 1997]
    forecast = helpers.fit(past, common="x", time_effects="averaged").forecast()
    total = forecast.aggregate()
    assert 0.005 < total.cdf(actual["y"].mean())["all"] < 0.995
    assert np.sqrt((forecast.sd**2).sum()) / 400 < total.sd["all"] < 1


@pytest.mark.calibration
def test_such_a_model_has_a_likelihood_for_leaving_units_out():
    import arviz

    model = helpers.model(PAST, None, priors=bj.panel.Priors(components=1), **SWITCHES)
    fit = model.fit(500, 300, 2, progress=False, log_likelihood=True)
    assert np.median(arviz.loo(fit.idata, pointwise=True).pareto_k) < 0.7


@pytest.mark.parametrize(("name", "place", "value"), [("volatility", 2, 3.0), ("beta", 0, 1.6)])
def test_long_horizons_do_not_explode(fit, name, place, value):
    """Though a large shock were to raise the next one's variance without end, or beta were 1.6."""
    problem, draws = fit._problem, fit._select(200)
    draws[name][:, place] = value
    columns, start = start_from(problem, problem.design, 40, None, HELD)
    steps = Paths(draws, columns, start, problem).steps(np.random.default_rng(0))
    law = [step.law for step in steps][-1]
    change, span = large_change_and_span(problem.design.outcomes)
    assert abs(law.outlook.mean).max() < 3 * (np.ptp(span) + 2 * 40 * change)
    history, (past,) = (
        problem.terms.find(History),
        problem.terms.pasts(problem.design, np.array([6])),
    )
    wild = history._after(past["history"], 99, np.full(60, 1e6))
    assert wild.size.max() == history.size_limit < 20


def test_a_new_unit_beyond_the_fitted_range_is_not_pulled_into_it(fit, monkeypatch):
    far = PAST[PAST["id"] == PAST["id"].iloc[0]].assign(y=lambda own: own["y"] * 1e6)
    future = far.tail(1).assign(year=1996).drop(columns="y")
    limited = fit.forecast(2, future, far).quantile([0.5])
    monkeypatch.setattr(lags, "_simulated_within", lambda outcomes, limits: outcomes)
    np.testing.assert_allclose(limited, fit.forecast(2, future, far).quantile([0.5]), rtol=0.01)
