"""The kind of outcome that both `PanelModel` and `auto` pick, and what they refuse."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit

import bayesjax as bj
from bayesjax.cli import main
from bayesjax.panel import Count, Ordinal
from bayesjax.panel.choosing import scoring
from bayesjax.panel.laws.scale import Scale
from tests.panel import helpers
from tests.panel.terms import test_sticky

QUICK = {"draws": 300, "warmup": 300, "chains": 2, "progress": False}
BOTH = pytest.mark.parametrize("build", [bj.PanelModel, bj.PanelModel.auto])
WORDS = ["poor", "fair", "good", "excellent"]


def latent(seed=0, units=300, periods=9):
    """Persistent, with a variance of about one."""
    rng = np.random.default_rng(seed)
    effects, z = 0.7 * rng.normal(size=units), [0.7 * rng.normal(size=units)]
    for _ in range(periods - 1):
        z.append(0.5 * z[-1] + 0.6 * rng.normal(size=units))
    return effects + np.array(z)


def poisson(mean, spread=0.7):
    return 1.0 * np.random.default_rng(1).poisson(mean * np.exp(spread * Z))


def scale(low, high, centre=0.0):
    middle, half = (low + high) / 2, (high - low) / 2
    return np.clip(np.round(middle + half * (Z + centre) / 1.8), low, high)


def revised(totals, count):
    totals = totals.copy()
    totals[5, :count] = totals[4, :count] - 1
    return totals


def picks(build, y, **switches):
    return build(helpers.long(y), "y", "id", "year", **switches)._problem.specification


Z = latent()
TOTALS = 10 + poisson(1.3).cumsum(axis=0)
ORDINAL, COUNT = {"family": Ordinal()}, {"family": Count()}
KINDS = {
    "1 to 5": (scale(1, 5), ORDINAL),
    "1 to 5, with a rare 5": (scale(1, 5, -1.2), ORDINAL),
    "0 to 10": (scale(0, 10), ORDINAL),
    "-3 to 3": (scale(-3, 3), ORDINAL),
    "half stars": (scale(2, 10) / 2, ORDINAL),
    "rare events": (poisson(0.2), COUNT),
    "small counts": (poisson(1, 0.3), COUNT),
    "larger counts": (poisson(25), COUNT),
    "test scores": (np.round(60 + 4 * Z), {}),
    "rounded to a tenth": (np.round(6 + 0.3 * Z, 1), {}),
    "sticky counts": (test_sticky.households(), COUNT | {"sticky": True}),
    "sticky ratings": (test_sticky.ratings(), ORDINAL | {"sticky": True}),
    "prices": (test_sticky.menu_costs(0, 300), {"sticky": True}),
    "prices that only rise": (
        10 + (np.exp(Z) * (latent(1) > 0.5)).cumsum(axis=0),
        {"sticky": True},
    ),
    "shares": (expit(2 * Z + 1), {"transform": "logit"}),
    "percentages": (100 * expit(2 * Z + 1), {"transform": "logit"}),
    "totals of counts": (TOTALS, COUNT | {"increments": True}),
    "totals with a revision": (revised(TOTALS, 3), COUNT | {"increments": True}),
    "totals of amounts": (np.exp(Z).cumsum(axis=0), {"increments": True, "transform": "log"}),
    "a steady trend": (20 + Z + 2.5 * np.arange(9)[:, None], {}),
}


@BOTH
@pytest.mark.parametrize("case", KINDS)
def test_the_kind_follows_from_the_data(case, build):
    y, expected = KINDS[case]
    given = picks(build, y)
    found = {name: getattr(given, name) for name in ("family", "sticky", "increments", "transform")}
    assert {name: value for name, value in found.items() if value} == expected
    assert all(f"picked {name}=" in given.picked[name] for name in expected)


@BOTH
def test_what_the_caller_gives_is_obeyed(build):
    assert picks(build, scale(1, 5), family="count").family == Count()
    assert picks(build, scale(1, 5), shocks="student").family is None
    assert picks(build, scale(1, 5), history=0).family == Ordinal()
    assert not picks(build, KINDS["prices"][0], sticky=False).sticky
    assert not picks(build, TOTALS, increments=False).increments
    assert picks(build, test_sticky.households(), family="count").sticky


def test_too_many_falls_for_revisions_are_named():
    assert (
        "not plainly a running total"
        in picks(bj.PanelModel, revised(TOTALS, 90)).picked["increments"]
    )
    with pytest.raises(bj.DataError, match="no running total"):
        picks(bj.PanelModel, Z, increments=True)


def test_the_score_is_that_of_maximum_likelihood():
    pairs = scoring.Pairs.of(np.round(Z, 1))
    (fitted, scored), (low, high) = pairs.split, pairs.intervals
    centre, (lag,) = pairs.around(pairs.lag, pairs.y), pairs.centred(pairs.lag)

    def logs(p):
        law = stats.t(4, centre + p[0] + p[1] * lag, np.exp(p[2]))
        return np.log(law.cdf(high) - law.cdf(low))

    best = optimize.minimize(lambda p: -logs(p)[fitted].sum(), [0, 0, 0]).x
    ours = scoring.score(pairs, scoring.continuous(pairs, Scale()))
    assert ours == pytest.approx(logs(best)[scored], abs=0.03)
    assert (np.nonzero(pairs.is_row)[0][scored] >= 6).all()


@pytest.mark.parametrize("whole", [1, 100])
def test_forecasts_of_shares_stay_within_their_ends(whole):
    y = whole * np.clip(1.02 * expit(2 * Z + 1) - 0.01, 0, 1)
    model = helpers.model(helpers.long(y[:-1]), None, transform="logit", **test_sticky.ONE)
    assert "lower=0.0" in str(model) and f"upper={whole}.0" in str(model)
    if whole == 1:
        forecast = model.fit(**QUICK).forecast(2)
        first, actual = forecast.steps[0], pd.Series(y[-1])
        for values in (forecast.quantile([0.001, 0.999]), forecast.paths(50)):
            assert values.min().min() >= 0 and values.max().max() <= 1
        assert first.score(actual)["coverage"] == pytest.approx(0.9, abs=0.06)
        assert np.exp(first.logpdf(1.0)).mean() == pytest.approx(np.mean(y == 1), abs=0.015)
        assert 0 < forecast.aggregate().quantile(0.999).item() < 1
    with pytest.raises(bj.DataError, match="needs shares between 0 and 100"):
        picks(bj.PanelModel, 200 * expit(Z), transform="logit")


def test_totals_are_forecast_from_their_rises():
    totals = revised(TOTALS, 3)
    totals[6, 5:8] = np.nan  # Their last rises are not known, but their last totals are.
    data, last = helpers.long(totals[:-1]), pd.Series(totals[-2])
    with pytest.warns(
        bj.DataWarning, match=r"3 falls of the total.*3 rises of the total over a gap"
    ):
        model = helpers.model(data, None, **test_sticky.ONE)
    fit = model.fit(**QUICK)
    forecast = fit.forecast(3)
    assert len(forecast.units) == 300 and "the rise in y" in str(fit)
    paths = forecast.paths(2000).to_numpy()
    assert (np.diff(paths, axis=1) >= 0).all() and (paths[:, 0] >= last.to_numpy()).all()
    for place, step in enumerate(forecast.steps):
        assert step.cdf(last - 1).max() == 0
        assert step.mean.mean() == pytest.approx(paths[:, place].mean(), rel=0.01)
        assert step.probabilities().sum(axis=1).to_numpy() == pytest.approx(1, abs=1e-4)
    assert forecast.steps[0].score(pd.Series(totals[-1]))["coverage"] > 0.88
    assert forecast.aggregate(how="sum").quantile(0.001).item() > last.sum()
    pd.testing.assert_series_equal(forecast._history.iloc[-1], last, check_names=False)
    updated = fit._with_rows(helpers.long(totals).query("year == 8"))
    fresh = helpers.model(helpers.long(totals), None, **test_sticky.ONE)._problem
    np.testing.assert_allclose(updated.data.equations.y, fresh.data.equations.y, atol=1e-9)


def test_the_baselines_take_the_kind_of_outcome():
    from bayesjax.panel.held_out import HeldOut

    for y, names in (
        (TOTALS, ["no change", "history glm"]),
        (KINDS["prices"][0], ["no change", "pooled t", "history t"]),
        (test_sticky.households(), ["no change"]),
    ):
        data = helpers.long(y)
        problem = helpers.model(data, None)._problem
        panel = HeldOut.of(data, ("y", "id", "year"), 1).beside([problem])
        for name in names:
            forecast, last = panel.baseline(name, len(y) - 2), pd.Series(y[-2])
            assert np.isfinite(forecast.score(pd.Series(y[-1]))["lps"])
            if problem.layout.is_total:
                assert forecast.cdf(last - 1).max() == 0
            else:
                unchanged = np.mean(np.diff(y[:-1], axis=0) == 0)
                assert np.exp(forecast.logpdf(last)).mean() == pytest.approx(unchanged, abs=0.01)


def test_the_table_of_transitions_and_no_change_are_what_they_say():
    y, models = scale(1, 5), {name: name for name in ("transitions", "no change")}
    test = bj.panel.backtest(helpers.long(y), "y", "id", "year", models, 1, progress=False)
    table = pd.crosstab(y[:-2].ravel(), y[1:-1].ravel()) + 0.2
    chances = table.div(table.sum(axis=1), axis=0).to_numpy()[
        y[-2].astype(int) - 1, y[-1].astype(int) - 1
    ]
    assert test.scores["lps"].iloc[0] == pytest.approx(np.log(chances).mean())
    test = bj.panel.backtest(
        helpers.long(Z), "y", "id", "year", {"a": "no change"}, 1, progress=False
    )
    assert test.scores["mse"].item() == pytest.approx(np.mean((Z[-1] - Z[-2]) ** 2))


@BOTH
def test_counts_without_their_zeros_are_named_and_filled_in(build):
    y = poisson(0.8)
    y = y[:, y.any(axis=0)]
    whole = helpers.long(
        y, size=np.broadcast_to(Z[0, : y.shape[1]], y.shape), noise=Z[:, : y.shape[1]]
    )
    data = whole.query("y > 0")
    with pytest.raises(bj.DataError, match="absent_rows='zero'"):
        build(data, "y", "id", "year")
    filled = build(data, "y", "id", "year", absent_rows="zero", common="size")._problem
    fresh = build(whole, "y", "id", "year", common="size")._problem
    for ours, theirs in zip(filled.data.equations[:4], fresh.data.equations[:4], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)
    assert (
        build(data, "y", "id", "year", absent_rows="unobserved")._problem.sample.observed.mean()
        < 0.6
    )
    with pytest.raises(bj.DataError, match="'noise' is not known"):
        build(data, "y", "id", "year", absent_rows="zero", common="noise")
    # Sizes from one up, with rows that are absent by chance, are no such counts.
    sizes = helpers.long(test_sticky.households()).sample(frac=0.85, random_state=0)
    assert build(sizes, "y", "id", "year")._problem.specification.sticky


def test_the_command_takes_the_switches(tmp_path, capsys):
    helpers.long(poisson(0.8)).query("y > 0").to_csv(tmp_path / "a.csv", index=False)
    command = f"forecast {tmp_path / 'a.csv'} --y y --unit id --time year".split()
    assert main(command) and "--absent-rows zero" in capsys.readouterr().err
    assert main([*command, "--absent-rows", "zero", "--increments"])
    assert "does not go back to zero" in capsys.readouterr().err


@BOTH
@pytest.mark.parametrize(("y", "code"), [(1.0 * (Z > 0), 9), (scale(1, 5), 99), (scale(1, 7), -9)])
def test_a_stray_code_is_named(y, code, build):
    data = helpers.long(y)
    data.loc[17, "y"] = code
    with pytest.raises(bj.DataError, match=rf"but is {code} in 1 row \(17\)"):
        build(data, "y", "id", "year")


@BOTH
def test_an_order_that_is_only_the_alphabets_is_named(build, tmp_path):
    data = helpers.long(scale(0, 3))
    data["y"] = words = np.array(WORDS)[data["y"].astype(int)]
    with pytest.raises(bj.DataError, match=r"order of 'y' is unknown.*ordered=True"):
        build(data, "y", "id", "year")
    data.astype({"y": "category"}).to_stata(tmp_path / "a.dta", write_index=False)
    for read in (bj.read_table, pd.read_stata):
        with pytest.raises(bj.DataError, match=r"excellent < fair < good < poor.*contradict"):
            build(read(tmp_path / "a.dta"), "y", "id", "year")
    data["y"] = pd.Categorical(words, WORDS, ordered=True)
    assert "from 'poor' to 'excellent'" in str(build(data, "y", "id", "year"))
    data["y"] = data["y"].cat.rename_categories(["awful", "bad", "fair", "good"])
    assert "from 'awful' to 'good'" in str(build(data, "y", "id", "year"))


@pytest.mark.parametrize(
    ("z", "message"),
    [
        (np.minimum(Z, 0), "piles up at 0"),
        (np.exp(2 * Z), "transform='log'"),
        (expit(2 * Z + 1), "'logit'"),
        (test_sticky.Y, "sticky=True"),
        (np.exp(Z).cumsum(axis=0), "increments=True"),
    ],
)
def test_a_panel_var_names_the_same_kinds(z, message):
    with pytest.raises(bj.DataError, match=rf"{message}.*continuous=\['z'\]"):
        bj.PanelVAR(helpers.long(latent(1), z=z), ["y", "z"], "id", "year")


@pytest.mark.parametrize(
    ("name", "family"),
    [
        (name, Count)
        for name in ("hospital-visits", "murders", "night-deaths", "patents", "seizures")
    ]
    + [(name, Ordinal) for name in ("arthritis", "attitudes", "housing")],
)
def test_real_counts_stay_counts_and_real_ratings_are_ordinal(real_panel, name, family):
    model = bj.PanelModel(real_panel(f"discrete/{name}"), "y", "unit", "time")
    assert isinstance(model._problem.specification.family, family)


@pytest.mark.calibration
def test_civil_liberties_beat_the_table_of_transitions(real_panel):
    data = real_panel("awkward/civil-liberties")
    scores = bj.panel.backtest(data, "y", "unit", "time", progress=False).table()["lps"]
    print(scores)
    assert scores.idxmax() == "auto" and scores["auto"] > scores["transitions"] + 0.01


@BOTH
@pytest.mark.calibration
def test_the_persistence_of_democracy_is_that_of_other_estimators(real_panel, build):
    fit = build(real_panel("awkward/democracy"), "democracy", "country", "year").fit(progress=False)
    print(effects := fit.marginal_effects())
    assert 0.38 < effects["mean"].item() < 0.8
