"""Backtests, against fits and scores made one by one."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesjax as bj
from bayesjax.panel import PREDICTORS, backtest
from tests.panel import helpers

DATA = helpers.panel(40, 7)
SHORT = {"draws": 300, "warmup": 200, "chains": 2, "progress": False}


def run(data=DATA, models=None, **options):
    return backtest(data, "y", "id", "year", models, **SHORT | options)


def test_each_row_is_the_score_of_a_fit_that_saw_only_the_past(capsys):
    models = {
        "Param": PREDICTORS["Param"],
        "t": "pooled t",
        "own": partial(bj.PanelModel, **PREDICTORS["Param"]),
    }
    test = run(DATA.set_index(["id", "year"]), models, origins=1, progress=True)
    assert "3 of 3" in capsys.readouterr().err
    forecast = helpers.fit(DATA[DATA["year"] < 1996]).forecast()
    actual = DATA[DATA["year"] == 1996].set_index("id")["y"]
    first, _, own = (row for _, row in test.scores.iterrows())
    assert first[["model", "origin", "time", "units"]].tolist() == ["Param", 1995, 1996, 40]
    expected = forecast.score(actual)
    np.testing.assert_allclose(first[expected.index].astype(float), expected)
    quantiles = forecast.quantile([0.05, 0.25, 0.5, 0.75, 0.95])
    losses = [
        np.where(actual > q, p * (actual - q), (1 - p) * (q - actual)) for p, q in quantiles.items()
    ]
    assert first["pinball"] == pytest.approx(np.mean(losses)) and own["lps"] == first["lps"]
    gains = test._by_unit.loc["t", "lps"] - test._by_unit.loc["Param", "lps"]
    row = test.table().loc["t"]
    assert (row["ag"], row["lps_n"]) == pytest.approx(
        (stats.ttest_1samp(gains, 0).statistic, gains.sum())
    )
    assert "relative to Param" in repr(test) and len(test.plot().lines) == 3


def test_a_longer_horizon_with_covariates():
    data = DATA.drop(DATA.query("id == 3 and year == 1995").index)
    models = {"x": PREDICTORS["Homog"] | {"common": "x"}, "t": "history t"}
    test = run(data, models, origins=1, horizon=2)
    assert test.table()["knows_future"].tolist() == [True, False]
    assert "The forecasts of x were given the actual covariates" in repr(test)
    assert test.scores[["origin", "time", "units"]].iloc[0].tolist() == [1994, 1996, 39]
    assert test.table().loc["t", "ag"] < -2


@pytest.mark.parametrize("failure", ["slow", "not finite"])
def test_a_fit_that_does_not_converge_has_no_scores_and_costs_no_others(monkeypatch, failure):
    def problems(fit):
        if fit._problem.sample.periods[-1] == 5:
            return []
        if failure == "not finite":
            raise FloatingPointError
        return ["It is slow."]

    sample = bj.PanelModel._sample_enough

    def checked(*arguments, **options):
        problems(fit := sample(*arguments, **options))
        return fit

    models = {"Param": PREDICTORS["Param"], "t": "pooled t", "history": "history t"}
    usual = run(models=models, origins=2, draws=None)
    monkeypatch.setattr(bj.panel.PanelFit, "_problems", problems)
    monkeypatch.setattr(bj.PanelModel, "_sample_enough", checked)
    with pytest.warns(bj.ConvergenceWarning, match="left out of the scores: Param up to 1994"):
        test = run(models=models, origins=2, draws=None)
    assert test.scores.loc[0, ["mse", "lps", "crps", "beta"]].isna().all()
    pd.testing.assert_frame_equal(test.scores[1:], usual.scores[1:])
    table = test.table()
    assert table["converged"].tolist() == table["lps"].notna().tolist() == [False, True, True]
    assert "relative to t" in repr(test) and "not converged: Param up to 1994" in repr(test)
    with pytest.raises(bj.ConvergenceError, match="Param up to 1994"):
        run(DATA.query("year < 1996"), {"Param": PREDICTORS["Param"]}, origins=1, draws=None)


def test_the_baselines_are_calibrated_at_any_horizon():
    rng = np.random.default_rng(0)
    y = rng.standard_t(30, (8, 3000)).cumsum(axis=0) + np.arange(8)[:, None]
    test = run(
        helpers.long(y), {name: name for name in ("pooled t", "history t")}, origins=2, horizon=3
    )
    assert test.scores["time"].tolist() == [6, 6, 7, 7]
    assert (abs(test.table()["coverage"] - 0.9) < 0.03).all()


def test_the_baselines_reproduce_the_reference(data_file):
    reference = pd.read_csv(data_file("panel/suite/peer-scores.csv")).query(
        "panel == 'bank-equity'"
    )
    data = pd.read_csv(data_file("panel/suite/bank-equity.csv"))
    scores = backtest(
        data, "y", "unit", "time", {n: n for n in ("pooled t", "history t")}, progress=False
    ).scores
    for name, own in scores.groupby("model"):
        assert own["units"].tolist() == reference["units"].tolist()
        for score in ("lps", "pinball"):
            np.testing.assert_allclose(
                own[score], reference[f"{name.replace(' ', '_')}_{score}"], rtol=1e-3
            )


def test_what_cannot_be_done_is_named():
    baseline = {"t": "pooled t"}
    with pytest.warns(bj.DataWarning, match="only 4 origins"):
        assert len(run(models=baseline, origins=9).scores) == 4
    with pytest.raises(bj.DataError, match="no origin"):
        run(DATA[DATA["year"] < 1993], baseline)
    with pytest.raises(bj.DataError, match=r"'long' cannot forecast from 1993\. .*too few periods"):
        run(models={"long": {"lags": 4}})
    for models in ({}, {"a": "pooled"}, {"a": helpers.model(DATA)}, {"a": lambda *_: None}):
        with pytest.raises(ValueError, match="must"):
            run(models=models)


@pytest.mark.parametrize("constant", [0.15, 0.3, 0.7])
def test_the_baselines_survive_units_that_never_change(constant):
    data = helpers.panel(200).assign(
        y=lambda d: d["y"].clip(lower=2).where(d["id"] >= 200 * constant, 0)
    )
    table = run(data, {name: name for name in ("pooled t", "history t")}).table()
    assert (table["crps"] < 3 * table["pinball"] + 0.1).all() and table["mse"].max() < 2 * data[
        "y"
    ].var()


def test_later_categories_and_missing_waves():
    data = DATA.assign(c=np.where(DATA["x"] > 2, "a", "b"))
    data.loc[data.index[-1], "c"] = "new"
    switches = PREDICTORS["Homog"] | {"common": "c"}
    assert run(data, {"a": switches | {"covariate_lag": 0}}, origins=1).scores["units"].item() == 39
    with pytest.raises(bj.DataError, match="needs covariates from 1995"):
        run(data[data["year"] != 1995], {"a": switches}, origins=1, horizon=2)
