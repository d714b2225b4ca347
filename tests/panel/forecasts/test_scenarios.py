"""Covariates that all units share, scenarios with no unit column, and sums over the horizon."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayesjax as bj
from bayesjax.cli import main
from bayesjax.panel.forecasts import futures
from tests.panel import helpers

LONG = pytest.mark.calibration
RATE = np.array([4.0, 4.7, 5.8, 6.0, 5.5, 4.2, 4.6, 5.2])
SWITCHES = {"covariate_lag": 0, "predetermined": [], "priors": bj.panel.Priors(components=1)}
QUICK = {"draws": 400, "warmup": 300, "chains": 2, "progress": False}


def world(units=150, shock_sd=0.1):
    rng = np.random.default_rng(0)
    effects, x, y = rng.normal(size=units), rng.normal(size=(8, units)), [rng.normal(5, 2, units)]
    for t in range(1, 8):
        shocks = rng.normal(0, shock_sd) + rng.normal(0, 0.5, units)
        y.append(0.5 * y[-1] + 0.5 * RATE[t] + 0.3 * x[t] + effects + shocks)
    data = helpers.long(np.array(y), x=x, rate=RATE[:, None] + 0 * x)
    return data.assign(kind=np.array(["a", "b", "c"])[data["id"] % 3])


def path(*values):
    return pd.DataFrame({"year": 8 + np.arange(len(values)), "rate": values})


DATA = world()


@pytest.fixture(scope="module")
def fit():
    return helpers.model(DATA, None, common=["rate", "x"], **SWITCHES).fit(**QUICK)


@pytest.fixture(scope="module")
def forecast(fit):
    return fit.forecast(3, path(5.0, 6.0, 6.5).assign(x=0.0))


def test_a_shared_slope_stands_beside_the_period_effects_and_knows_how_few_they_are(fit):
    assert "with period effects" in str(fit) and "rests on 7 periods: rate" in str(fit)
    assert not any("rate" in term for term in fit.posterior["initial_conditions_term"].values)
    slope = fit.summary().loc["beta[rate]"]
    assert abs(slope["mean"] - 0.5) < 3 * slope["sd"]
    # Seven rows of a regression whose noise has an sd of 0.1, and not a thousand.
    assert slope["sd"] > 0.1 / np.sqrt(7) / RATE.std()


def test_a_trend_or_too_many_shared_covariates_are_still_absorbed():
    many = {f"z{k}": np.sin(k * DATA["year"]) for k in range(1, 6)}
    for columns in ({"trend": 2.0 * DATA["year"]}, many):
        with pytest.raises(bj.DataError, match=r"absorbed by .*the period effects"):
            helpers.model(DATA.assign(**columns), None, common=list(columns), **SWITCHES)


def test_it_is_known_in_a_gap_and_for_a_new_unit():
    data = DATA.drop(DATA.query("year == 3 and id < 20").index)
    data.loc[data.query("year == 5 and id > 140").index, "rate"] = np.nan
    model = helpers.model(data, None, common="rate", **SWITCHES)
    problem, rows = model._problem, model._problem.design.rows
    assert "interpolated" not in repr(model) and rows.is_missing.sum() == 20
    rates = rows.x[1] * problem.scaling.scales[1] + problem.scaling.centres[1]
    np.testing.assert_allclose(rates, np.broadcast_to(RATE[1:, None], rates.shape))
    new = problem.other_units(data.query("id == 0")).rows
    np.testing.assert_allclose(new.x[1, :, 0], rows.x[1, :, 0])


def test_a_future_with_no_unit_column_holds_for_every_unit(fit, forecast):
    macro = path(5.0, 6.0, 6.5).assign(x=0.0)
    long = macro.merge(pd.DataFrame({"id": range(150)}), how="cross")
    for future in (long, macro.set_index("year")):
        pd.testing.assert_series_equal(fit.forecast(3, future).mean, forecast.mean)
    beta = fit.posterior["beta"].stack(sample=["chain", "draw"]).to_numpy()
    rise = fit.contrast(macro.assign(rate=macro["rate"] + 0.4), macro, by="all")["mean"].item()
    assert rise == pytest.approx(np.mean(0.4 * beta[1] * (1 + beta[0] + beta[0] ** 2)))
    with pytest.raises(bj.DataError, match=r"no column 'id'.*several rows for 8"):
        fit.forecast(3, long.drop(columns="id"))
    with pytest.raises(bj.DataError, match=r"no column 'rate'.*'rates'"):
        fit.forecast(3, macro.rename(columns={"rate": "rates"}))


@pytest.mark.parametrize("formula", [None, "y ~ lag(y) + rate + rate:x + kind + (1 | id)"])
def test_the_covariates_that_it_lacks_keep_their_last_values(formula):
    if formula is None:
        model = helpers.model(DATA, None, common=["rate", "x", "kind"], **SWITCHES)
    else:
        model = bj.PanelModel.from_formula(formula, DATA, time="year")
    problem, last = model._problem, DATA.query("year == 7")[["id", "x", "kind"]]
    with pytest.warns(bj.DataWarning, match="each unit keeps its last value"):
        held = futures.prepared(problem, problem.sample.grid, path(5.0, 6.0))
    whole = futures.prepared(problem, problem.sample.grid, last.merge(path(5.0, 6.0), how="cross"))
    np.testing.assert_allclose(*(problem.layout.read_future(own).values for own in (held, whole)))


def test_a_scenario_far_outside_the_data_is_named(fit):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.forecast(1, path(6.5).assign(x=0))
    message = r"'rate' reaches 10, but the data have it only from 4 to 6. That is 2.0 times"
    for call in (lambda future: fit.forecast(1, future), fit.contrast):
        with pytest.warns(bj.DataWarning, match=message):
            call(path(10.0).assign(x=0))


def test_the_cumulative_forecast_is_that_of_the_paths_sum(forecast):
    summed, paths = forecast.cumulative(), forecast.paths(4000, seed=5).sum("time")
    assert [step.time for step in summed.steps] == [8, 9, 10] and "cumulative y" in repr(summed)
    np.testing.assert_allclose(summed.mean, sum(step.mean for step in forecast.steps))
    np.testing.assert_allclose(summed.sd, paths.std("sample"), rtol=0.12)
    weights = pd.Series(np.arange(1.0, 151), forecast.units)
    totals = paths.to_numpy() @ weights / weights.sum()
    for total in (
        summed.aggregate(weights=weights),
        forecast.aggregate(weights=weights).cumulative(),
    ):
        shares = [np.mean(totals < total.quantile(p).item()) for p in (0.05, 0.5, 0.95)]
        np.testing.assert_allclose(shares, [0.05, 0.5, 0.95], atol=0.04)


def test_a_direct_model_has_no_sum_over_the_horizon():
    direct = helpers.fit(helpers.panel(periods=7), direct=2)
    with pytest.raises(ValueError, match="direct=2 forecasts one period in 2"):
        direct.forecast(2).cumulative()


def test_the_scenarios_fans_share_a_scale(fit, forecast):
    low = fit.forecast(3, path(4.0, 4.0, 4.0).assign(x=0))
    totals = {"low": low.aggregate(), "high $": forecast.aggregate()}
    axes = bj.panel.plot_scenarios(totals).axes
    assert axes[0].get_ylim() == axes[1].get_ylim() and axes[0].get_title() == "low"
    for ax, total in zip(axes, totals.values(), strict=True):
        past, median = (line.get_ydata() for line in ax.lines)
        np.testing.assert_allclose(past, DATA.groupby("year")["y"].mean())
        assert median[-1] == pytest.approx(total.quantile(0.5).item())
    with pytest.raises(bj.DataError, match=r"150 units.*aggregate"):
        bj.panel.plot_scenarios({"high": forecast})


def test_the_command_takes_a_macro_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("banks.csv", index=False)
    path(5.0, 6.0).assign(x=0).to_csv("macro.csv", index=False)
    flags = "--y y --unit id --time year --common rate x --covariate-lag 0"
    flags += " --predetermined --draws 50 --warmup 300 --chains 2 --horizon 2 --future macro.csv"
    assert main(["forecast", "banks.csv", *flags.split(), "--all-steps", "-o", "each.csv"]) == 0
    assert main(["forecast", "banks.csv", *flags.split(), "--cumulative", "-o", "sum.csv"]) == 0
    each, summed = (
        pd.read_csv(name).groupby("id")["mean"].sum() for name in ("each.csv", "sum.csv")
    )
    pd.testing.assert_series_equal(each, summed)


@pytest.mark.parametrize(
    "kind",
    [
        "counts",
        *(pytest.param(kind, marks=LONG) for kind in ["paper's sampler", "seasons", "no lags"]),
    ],
)
def test_other_models_learn_a_shared_slope_too(kind):
    rng, periods = np.random.default_rng(1), 60 if kind == "seasons" else 16
    x, beta = rng.normal(size=periods + 2), 0.0 if kind in ("counts", "no lags") else 0.5
    x[-2:] = 1.5
    effects, y = rng.normal(0, 0.5, 80), [np.zeros(80)]
    for t in range(periods + 2):
        index = beta * y[-1] + 0.3 * x[t] + effects + rng.normal(0, 0.05)
        index = index + (kind == "seasons") * np.sin(np.pi * t / 2)
        y.append(rng.poisson(10 * np.exp(index)) if kind == "counts" else rng.normal(index, 0.3))
    data = helpers.long(np.array(y[1:], float), x=x[:, None] + np.zeros(80))
    own = {
        "paper's sampler": {"shocks": "normal"},
        "seasons": {"seasons": 4},
        "no lags": {"lags": 0},
    }
    model = helpers.model(
        data.query(f"year < {periods}"), None, common="x", **SWITCHES, **own.get(kind, {})
    )
    fit = model.fit(progress=False)
    slope, actual = fit.summary().loc["beta[x]"], data.query(f"year >= {periods}")
    total = (
        fit.forecast(2, actual[["year", "x"]].drop_duplicates()).cumulative().aggregate(how="sum")
    )
    print(slope[["mean", "sd", "ess_bulk"]], fit.posterior.sizes["draw"], total, actual["y"].sum())
    assert abs(slope["mean"] - 0.3) < 3 * slope["sd"] < (0.4 if kind == "seasons" else 0.15)
    assert 0.005 < total.cdf(actual["y"].sum()).item() < 0.995


@LONG
@pytest.mark.parametrize("transform", ["picked", None])
def test_the_banks_losses_are_sane(transform, real_panel):
    banks = real_panel("awkward/provisions")
    switches = {"varying": "unemployment", "covariate_lag": 0}
    switches |= {} if transform else {"transform": None}
    fit = bj.PanelModel.auto(banks, "provisions", "id", "year", **switches).fit(progress=False)
    loans, years = banks.query("year == 2007").set_index("id")["loans"], [2008, 2009, 2010]
    calm, adverse = (
        fit.forecast(3, pd.DataFrame({"year": years, "unemployment": rates})).aggregate(
            weights=loans
        )
        for rates in ([4.6] * 3, [5.8, 9.3, 9.6])
    )
    totals = [calm, adverse, calm.cumulative(), adverse.cumulative()]
    table = pd.concat([total.to_frame() for total in totals], ignore_index=True)
    print(fit, table.round(2), sep="\n")
    assert table["mean"].between(table["q05"], table["q95"]).all()
    assert 0.15 < table["q50"][0] < 0.5 and 0.71 < table["mean"][2] < 1.16
    if transform:
        assert table["q50"][0] < table["q50"][1] < 10 and table["q50"][2] < table["q50"][3]
