"""A forecast's methods against SciPy's distributions and numerical integration."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from bayesjax import DataError, DataWarning
from bayesjax.panel import Forecast, compare, simulate
from bayesjax.panel.forecasts import paths
from bayesjax.panel.laws.predictive import Predictive
from bayesjax.panel.laws.shocks import Shocks
from tests.monte_carlo_error import assert_same_distribution
from tests.panel import helpers

UNITS = pd.Index(["<b>", "b", "c"], name="firm")
RNG = np.random.default_rng(0)
LOCATION = RNG.normal(size=(7, 1)) + RNG.normal([0, 50, -3], 0.5, (7, 3))
SCALE = np.exp(RNG.normal(0, 0.8, (7, 3)))
KINDS = {
    "normal": Predictive(LOCATION, SCALE),
    "student": Predictive(LOCATION, SCALE, df=np.linspace(2.5, 30, 7)[:, None]),
    "weighted": Predictive(LOCATION, SCALE, weights=RNG.dirichlet(np.ones(7), 3).T),
}
ACTUAL = pd.Series([0.4, 58.0, -3.5], UNITS)


def forecast_of(predictive, units=UNITS, time=2000):
    return Forecast(predictive, units, time, "y", pd.DataFrame(0.0, [1999], units))


def exact(predictive, method, column, *args):
    family = stats.norm if predictive.df is None else stats.t
    shape = () if predictive.df is None else (predictive.df[:, 0],)
    values = getattr(family(*shape, LOCATION[:, column], SCALE[:, column]), method)(*args)
    return np.average(
        values, weights=None if predictive.weights is None else predictive.weights[:, column]
    )


@pytest.mark.parametrize("kind", KINDS)
def test_density_cdf_moments_and_quantiles(kind):
    predictive, forecast = KINDS[kind], forecast_of(KINDS[kind])
    levels = [1e-7, 0.05, 0.5, 0.999]
    for column, (unit, value) in enumerate(ACTUAL.items()):
        assert forecast.logpdf(ACTUAL)[unit] == pytest.approx(
            np.log(exact(predictive, "pdf", column, value))
        )
        assert forecast.cdf(ACTUAL)[unit] == pytest.approx(exact(predictive, "cdf", column, value))
        mean, square = (exact(predictive, "moment", column, order) for order in (1, 2))
        assert (forecast.mean[unit], forecast.sd[unit]) == pytest.approx(
            (mean, (square - mean**2) ** 0.5)
        )
        reached = [exact(predictive, "cdf", column, q) for q in forecast.quantile(levels).loc[unit]]
        assert reached == pytest.approx(levels, rel=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_scores(kind):
    predictive, forecast, value = KINDS[kind], forecast_of(KINDS[kind]), ACTUAL["b"]
    below = integrate.quad(lambda x: exact(predictive, "cdf", 1, x) ** 2, -np.inf, value)[0]
    above = integrate.quad(lambda x: exact(predictive, "sf", 1, x) ** 2, value, np.inf)[0]
    assert forecast.score(ACTUAL[["b"]])["crps"] == pytest.approx(below + above, abs=5e-4)
    score, ends = forecast.score(ACTUAL), forecast.quantile([0.05, 0.95])
    assert score["mse"] == pytest.approx(((ACTUAL - forecast.mean) ** 2).mean())
    assert score["lps"] == pytest.approx(forecast.logpdf(ACTUAL).mean())
    assert score["coverage"] == ACTUAL.between(ends[0.05], ends[0.95]).mean()


@pytest.mark.parametrize("kind", KINDS)
def test_samples_and_group_averages_keep_the_dependence(kind):
    predictive, forecast = KINDS[kind], forecast_of(KINDS[kind])
    samples = forecast.sample(20_000, seed=1)
    first = samples["<b>"][:500]
    assert stats.kstest([exact(predictive, "cdf", 0, x) for x in first], "uniform").pvalue > 1e-5
    shared = forecast_of(replace(predictive, location=10 * np.arange(7.0)[:, None] + LOCATION))
    assert (shared.sample(2000).corr("spearman").loc["b", "c"] > 0.5) == (kind != "weighted")
    groups = forecast.aggregate(pd.Series({"c": "x", "b": "x", "<b>": "y"}, name="sector"))
    assert groups.units.tolist() == ["x", "y"] and groups.units.name == "sector"
    for level in (0.05, 0.5, 0.9):
        share = (samples[["b", "c"]].mean(axis=1) < groups.quantile(level)["x"]).mean()
        assert abs(share - level) < 4.5 * np.sqrt(level * (1 - level) * (1 / 20_000 + 1 / 4000))


def test_crps_of_distant_modes():
    two = forecast_of(Predictive(np.array([[0.0], [30.0]]), np.ones((2, 1))), UNITS[:1])
    # E|X - y| = 15, and E|X - X'| is half 30 and half 2 / sqrt(pi).
    assert two.score(15.0)["crps"] == pytest.approx(15 - (15 + np.pi**-0.5) / 2, abs=0.01)


def test_actual_is_aligned_by_label():
    forecast = forecast_of(KINDS["normal"])
    assert forecast.logpdf(ACTUAL[["c", "b"]]).equals(forecast.logpdf(ACTUAL)[["c", "b"]])
    assert forecast.score(ACTUAL.mask(UNITS == "b")).equals(forecast.score(ACTUAL.drop("b")))
    with pytest.warns(DataWarning, match=r"1 unit with no forecast \(z\)"):
        assert forecast.score({**ACTUAL, "z": 1.0}).equals(forecast.score(ACTUAL))


@pytest.mark.parametrize(
    ("actual", "message"),
    [
        (ACTUAL.reset_index(drop=True), "Index it by 'firm'"),
        (ACTUAL.to_numpy(), "must be a Series"),
        (pd.concat([ACTUAL, ACTUAL[["b"]]]), "several values for b"),
        (ACTUAL * np.inf, "infinite"),
    ],
)
def test_bad_actuals_are_named(actual, message):
    with pytest.raises(DataError, match=message):
        forecast_of(KINDS["normal"]).score(actual)


def test_bad_groups_and_quantiles_are_named():
    forecast = forecast_of(KINDS["normal"])
    with pytest.raises(DataError, match=r"no group for 2 units \(<b>, c\)"):
        forecast.aggregate({"b": 1})
    with pytest.raises(DataError, match="by must be indexed by unit"):
        simulate("skewed", 5).oracle.aggregate(pd.Series(list("aabbccddee")))
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        forecast.quantile([5, 95])


def test_tables():
    forecast = forecast_of(KINDS["student"])
    assert list(forecast.to_frame()) == ["mean", "sd", "q05", "q25", "q50", "q75", "q95"]
    assert list(forecast.to_frame([0.025, 0.07])) == ["mean", "sd", "q2.5", "q07"]
    assert "y in 2000 for 3 units" in repr(forecast) and "<b>" not in forecast._repr_html_()


def test_compare_gives_paired_tests_on_the_shared_units():
    simulation = simulate("skewed", 400)
    oracle, actual = simulation.oracle, simulation.actual
    biased = forecast_of(
        Predictive(oracle.mean.to_numpy()[None, 1:] + 0.3, np.ones((1, 1))), oracle.units[1:], 7
    )
    with pytest.warns(DataWarning, match="1 unit"):
        table = compare({"oracle": oracle, "biased": biased}, actual, benchmark="biased")
    actual = actual[1:]
    errors = [(forecast.mean[actual.index] - actual) ** 2 for forecast in (biased, oracle)]
    dm, ag = stats.ttest_rel(*errors), stats.ttest_rel(oracle.logpdf(actual), biased.logpdf(actual))
    assert table.loc["oracle", ["dm", "ag"]].tolist() == pytest.approx([dm.statistic, ag.statistic])
    assert table.loc["oracle", "dm_pvalue"] == pytest.approx(2 * stats.norm.sf(dm.statistic))
    assert table.loc["oracle", "lps"] == pytest.approx(oracle.score(actual)["lps"])
    assert table.loc["oracle", "ag"] > 3 and np.isnan(table.loc["biased", "ag"])
    with pytest.raises(DataError, match="different periods"):
        compare({"a": oracle, "b": simulate("skewed", 400, 5).oracle}, actual)


def test_the_table_of_the_t_distribution():
    df = np.array([[1.5], [2.01], [4.0], [30.0], [1e4]])
    z = np.sinh(np.random.default_rng(0).uniform(-15, 15, (1, 2000))) + 0 * df
    np.testing.assert_allclose(Shocks(df).quick_cdf(z), stats.t.cdf(z, df), rtol=0, atol=2e-8)


def test_blocks_of_units_share_their_common_shocks(monkeypatch):
    fit = helpers.fit(helpers.panel(), time_effects=True)
    whole = fit.forecast()
    monkeypatch.setattr(paths, "UNITS_AT_ONCE", 7)
    np.testing.assert_allclose(fit.forecast().to_frame(), whole.to_frame())
    totals = fit.forecast(2).paths(4000).isel(time=1).mean("unit")
    monkeypatch.undo()
    assert_same_distribution([totals], [fit.forecast(2).paths(4000, 1).isel(time=1).mean("unit")])
