"""Seasons: when they are found, and what they forecast."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bayesjax as bj
from bayesjax.cli import main
from bayesjax.data.time import cycles
from bayesjax.data.time.calendar import Calendar
from bayesjax.panel.forecasts.origin import Lacking, start_from
from bayesjax.panel.terms import filters
from bayesjax.panel.terms.filters import Bank
from tests.monte_carlo_error import assert_same_distribution
from tests.panel import helpers

LONG = pytest.mark.calibration
QUICK = {"draws": 300, "warmup": 300, "chains": 2, "progress": False}
COMMON = np.array([-1.0, -0.4, 0.1, 1.3])


def world(seed=0, units=100, periods=20, common=COMMON, own=0.5, slope=0.7):
    """A level that wanders, noise, two profiles and a persistent covariate."""
    rng, shape = np.random.default_rng(seed), (periods, units)
    profiles = common[:, None] + own * rng.normal(size=(len(common), units))
    profiles -= profiles.mean(axis=0)
    x = rng.normal(0, 0.3, shape).cumsum(axis=0)
    level = rng.normal(0, 0.15, shape).cumsum(axis=0) + rng.normal(0, 2, units)
    trend = rng.normal(0.05, 0.1, (periods, 1)).cumsum(axis=0)
    y = trend + level + np.resize(profiles, shape) + slope * x + rng.normal(0, 0.25, shape)
    return y, x, profiles


def frame(y, freq="Q", **others):
    data = helpers.long(y, **others)
    return data.assign(year=pd.period_range("2010-01-01", periods=len(y), freq=freq)[data["year"]])


def found(data, **switches):
    return bj.PanelModel(data, "y", "id", "year", **switches)._problem.specification.seasons


Y, X, PROFILES = world()
WHOLE = frame(Y, x=X)
DATA, FUTURE = WHOLE[:1600], WHOLE[1600:].drop(columns="y")
SWITCHES = {"common": "x", "covariate_lag": 0}


@pytest.fixture(scope="module")
def fit():
    return bj.PanelModel.auto(DATA, "y", "id", "year", **SWITCHES).fit(**QUICK)


def test_a_filter_is_that_of_statsmodels(monkeypatch):
    monkeypatch.setattr(filters, "LARGEST_ERROR", np.inf)
    y, variances = Y[:, 0], np.array([[0.5, 0.3, 0.4, 0, 2.0, 0.6]]).T
    bank = Bank.uniform(3.0, variances)
    model = UnobservedComponents(y, "llevel", autoregressive=1, freq_seasonal=[{"period": 3}])
    model.ssm.initialize_known(np.zeros(4), np.diag([filters.DIFFUSE, 2, 2, 0.4]))
    theirs = model.filter([0.5, 0.3, 0.2, 0.4 * (1 - 0.49), 0.7]).filter_results
    for t in (1, 5, 19):
        filtered = bank.through(y[:t, None])
        assert bank.prediction(filtered).item() == pytest.approx(theirs.forecasts[0, t], 1e-5)
        assert bank.variance(filtered).item() == pytest.approx(
            theirs.forecasts_error_cov[0, 0, t], 1e-5
        )


@pytest.mark.parametrize(
    ("times", "lengths"),
    [
        (pd.date_range("2020-01-31", periods=30, freq="ME"), (12,)),
        (pd.period_range("2020Q1", periods=30, freq="Q").astype(str), (4,)),
        (pd.date_range("2020-01-01", periods=30, freq="6MS"), (2,)),
        (pd.date_range("2020-01-01", periods=30), (7,)),
        (pd.bdate_range("2020-01-01", periods=30), (5,)),
        (pd.date_range("2020-01-01", periods=30, freq="W"), (52,)),
        (pd.date_range("2020-01-01", periods=30, freq="h"), (24,)),
        (pd.date_range("1990-01-01", periods=30, freq="YS"), ()),
        (range(1990, 2020), ()),
        (range(1, 31), cycles.OF_WHOLE_NUMBERS),
    ],
)
def test_the_calendar_suggests_a_cycle(times, lengths):
    calendar = Calendar.of(pd.Series(times, name="time"))
    assert cycles.suggested(calendar) == lengths
    assert (cycles.exact_length(calendar, 52) > 52) == (lengths == (52,))


@pytest.mark.parametrize("length", [4, 5, 7, 12, 24, 52])
@pytest.mark.parametrize("size", [1, 0])
def test_a_cycle_is_found_among_whole_numbers(length, size):
    """With no common part, each unit still has its own."""
    rng, turns = np.random.default_rng(length), 2 * np.pi * np.arange(length) / length
    common = np.sin(turns) + 0.5 * np.cos(2 * turns)
    y = world(0, 60, 3 * length + 4, size * common, own=0)[0]
    y += (1 - size) * np.resize(
        np.outer(common + rng.normal(0, 0.5, length), rng.normal(size=60)), y.shape
    )
    assert found(helpers.long(y)) == length


def without_seasons(seed):
    """Autoregressions of all kinds, with common shocks of all kinds, on three calendars."""
    rng = np.random.default_rng(seed)
    units, periods = rng.choice([5, 30, 200]), rng.choice([9, 16, 30, 60])
    shocks = rng.standard_t(rng.choice([3, 30]), (periods + 20, units + 1))
    shocks[1:] += rng.choice([-0.6, 0, 0.6]) * shocks[:-1]
    persistence = np.append(np.full(units, rng.choice([0, 0.5, 0.95])), rng.choice([0, 0.8, 1]))
    for t in range(1, len(shocks)):
        shocks[t] += persistence * shocks[t - 1]
    drifts = rng.choice([0, 0.3]) * rng.normal(size=units) * np.arange(periods)[:, None]
    y = shocks[20:, :-1] + rng.choice([0, 1]) * shocks[20:, -1:] + drifts + rng.normal(size=units)
    return [helpers.long(y), frame(y), frame(y, "M")][seed % 3]


@pytest.mark.parametrize("panels", [30, pytest.param(600, marks=LONG)])
def test_false_seasons_are_rare(panels):
    false = sum(bool(found(without_seasons(seed))) for seed in range(panels))
    print(f"{false} of {panels}")
    assert false <= stats.binom.ppf(0.99, panels, 0.025)


def test_the_choice_is_printed_and_can_be_overruled():
    assert "picked seasons=4: the units' common path repeats" in str(helpers.model(DATA, None))
    adjusted = frame(Y - np.resize(PROFILES, Y.shape))
    assert "picked seasons=False: the data show no cycle" in str(helpers.model(adjusted, None))
    assert found(DATA, seasons=False) is False and found(DATA, shocks="student") is None
    with pytest.raises(bj.DataError, match="more than one whole cycle"):
        found(DATA, seasons=52)
    with pytest.raises(ValueError, match="length of a cycle"):
        found(DATA, seasons=True)


def test_every_horizon_is_near_the_best_forecast_and_covers(fit):
    forecast = fit.forecast(4, FUTURE)
    for ahead, step in enumerate(forecast.steps, 1):
        errors = Y[15 + ahead] - step.mean
        # With the level and the profile known, and besides the common shock.
        assert errors.std() < 1.45 * np.sqrt(0.25**2 + ahead * 0.15**2)
        assert 0.8 < step.score(pd.Series(Y[15 + ahead]))["coverage"] < 0.99
    totals = [
        step.cdf(Y[15 + k].sum()).item()
        for k, step in enumerate(forecast.aggregate(how="sum").steps, 1)
    ]
    assert min(totals) > 0.005 and max(totals) < 0.995
    slope = fit.summary().loc["beta[x]"]
    assert abs(slope["mean"] - 0.7) < 0.06
    assert fit.response("x", 4, permanent=True).median("sample").to_numpy() == pytest.approx(
        0.7, abs=0.1
    )
    with pytest.raises(ValueError, match="no long run"):
        fit.long_run()


def test_the_profiles_are_read_and_drawn(fit):
    common, by_unit = fit.seasonal_profiles()
    assert common.index.tolist() == pd.period_range("2013Q1", periods=4, freq="Q").tolist()
    assert common.to_numpy() == pytest.approx(PROFILES.mean(axis=1), abs=0.12)
    assert np.std(by_unit.to_numpy() - PROFILES.T) < 0.16
    fan = fit.forecast(4, FUTURE).aggregate().plot_fan()
    assert len(fan.lines[0].get_xdata()) == 12
    for ax in (fan, fit.plot_seasons([3, 5])):
        ax.figure.canvas.draw()
        plt.close(ax.figure)
    with pytest.raises(bj.DataError, match="no unit 'a'"):
        fit.plot_seasons("a")


def test_a_new_unit_starts_from_the_common_profile(fit):
    newcomer = DATA.query("id == 0").tail(1)
    forecast = fit.forecast(4, FUTURE.query("id == 0").assign(x=newcomer["x"].item()), newcomer)
    path = np.array([step.mean.item() for step in forecast.steps])
    assert path - path.mean() == pytest.approx(PROFILES.mean(axis=1), abs=0.25)
    assert forecast.steps[0].sd.item() > 1.5 * fit.forecast(1, FUTURE).sd.mean()


def test_fit_and_forecast_have_the_same_columns(fit):
    """In gaps too, and for units that enter late."""
    data = DATA.drop(DATA.sample(frac=0.1, random_state=0).index).query("id > 9 or year > '2011Q2'")
    problem = bj.PanelModel.auto(data, "y", "id", "year", **SWITCHES)._problem
    assert np.isfinite(problem.data.equations.x).all()
    assert stats.kstest(fit.residuals(), "norm").pvalue > 1e-4
    start = start_from(fit._problem, fit._problem.design, 1, FUTURE, Lacking())[1]
    assert (start.past["seasons"].filtered.age == 16).all()
    own, new = fit.forecast(1, FUTURE), fit.forecast(1, FUTURE, data)
    assert ((new.mean - own.mean[new.units]) / new.sd).std() < 0.6


def test_it_is_saved_extended_and_updated(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bj.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(*(own.forecast(2, FUTURE).to_frame() for own in (loaded, fit)))
    assert loaded.extend(10, progress=False).posterior.sizes["draw"] == 310
    fresh = bj.PanelModel.auto(WHOLE, "y", "id", "year", **SWITCHES)._problem
    updated = loaded._with_rows(WHOLE[1600:])
    np.testing.assert_allclose(updated.data.equations.x, fresh.data.equations.x, atol=1e-6)


def test_a_backtest_has_the_seasonal_naive_forecast_and_each_horizon():
    models = {name: name for name in ("seasonal naive", "no change")}
    table = bj.panel.backtest(WHOLE, "y", "id", "year", models, 1, 5, progress=False).by_horizon()
    exact = [np.mean((Y[14 + k] - Y[14 + k - 4 * -(-k // 4)]) ** 2) for k in range(1, 6)]
    assert table.loc["seasonal naive", "mse"].tolist() == pytest.approx(exact)
    assert table.loc[("no change", 2), "mse"] == pytest.approx(np.mean((Y[16] - Y[14]) ** 2))
    with pytest.raises(bj.DataError, match="length of a cycle is not known"):
        bj.panel.backtest(helpers.long(Y), "y", "id", "year", models, 1, progress=False)


def counts(seed=0, units=100):
    y = world(seed, units, slope=0)[0]
    log_means = 1 + 0.5 * (y - y.mean(axis=0) * 0.7)
    return np.random.default_rng(seed).poisson(np.exp(log_means)), np.exp(log_means)


@LONG
def test_counts_in_groups_through_the_command(tmp_path, capsys):
    y, _ = counts()
    frame(1.0 * y).eval("g = id % 10").to_csv(tmp_path / "a.csv", index=False)
    command = f"backtest {tmp_path / 'a.csv'} --y y --unit id --time year --groups g --horizon 4"
    assert not main(
        [*command.split(), "--origins", "1", "--seasons", "4", "-o", str(tmp_path / "b.csv")]
    )
    print(capsys.readouterr().out)
    scores = pd.read_csv(tmp_path / "b.csv")
    assert "seasonal naive" in set(scores["model"]) and scores["lps"].idxmax() == 0


@LONG
@pytest.mark.parametrize("build", [bj.PanelModel, bj.PanelModel.auto])
def test_forecasts_of_counts_follow_the_season(build):
    y, means = counts()
    forecast = build(frame(1.0 * y[:16]), "y", "id", "year").fit(progress=False).forecast(4)
    totals = [step.mean.sum() for step in forecast.steps]
    assert totals == pytest.approx(means[16:].sum(axis=1), rel=0.25)
    assert (
        np.mean(
            [step.score(pd.Series(y[16 + k]))["coverage"] for k, step in enumerate(forecast.steps)]
        )
        > 0.88
    )


@LONG
def test_the_plain_model_finds_the_persistence_beside_the_profiles():
    rng, (_, x, profiles) = np.random.default_rng(1), world(units=300, periods=24)
    effects, z = rng.normal(size=300), [np.zeros(300)]
    for t in range(1, 24):
        z.append(0.5 * z[-1] + 0.7 * x[t] + effects + 0.4 * rng.normal(size=300))
    data = frame((z + np.resize(profiles, x.shape))[4:], x=x[4:])
    summary = helpers.model(data, None, **SWITCHES).fit(progress=False).summary()
    print(summary.filter(regex="beta|seasons", axis=0))
    found = summary.loc[["beta[y.L1]", "beta[x]"]]
    assert (abs(found["mean"] - [0.5, 0.7]) < 3 * found["sd"]).all() and found["sd"].max() < 0.03


@LONG
def test_gibbs_agrees_with_nuts_in_either_precision():
    model = bj.PanelModel.auto(DATA.query("id < 30"), "y", "id", "year")
    options = ({"sampler": "nuts"}, {}, {"dtype": "float32"})
    nuts, *others = (model.fit(1000, progress=False, **own).posterior for own in options)
    for gibbs in others:
        for name in ("beta", "seasons"):
            assert_same_distribution(nuts[name][..., -1], gibbs[name][..., -1], name)
