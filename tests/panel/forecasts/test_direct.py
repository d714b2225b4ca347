"""A direct model is the ordinary one on every h-th period, counted back from the last."""

import numpy as np
import pytest

import bayesjax as bj
from bayesjax.panel import PREDICTORS
from tests.panel import helpers

ALL = helpers.panel(40, 12)
DATA = ALL[ALL["year"] < 2000]


@pytest.fixture(scope="module")
def fit():
    return helpers.fit(DATA, common="x", direct=2)


def test_it_is_the_model_of_the_thinned_panel(fit, tmp_path):
    thinned = helpers.fit(DATA[DATA["year"] % 2 == 1], common="x").forecast()
    fit.save(tmp_path / "fit.nc")
    forecast = bj.load(tmp_path / "fit.nc").forecast(2)
    assert forecast.time == thinned.time == 2001 and "one period in 2" in repr(fit)
    np.testing.assert_allclose(forecast.to_frame(), thinned.to_frame())


def test_its_slope_is_the_square_of_one_periods():
    data = bj.panel.simulate("degenerate", 1000, 6).data
    fit = helpers.fit(data.rename(columns={"unit": "id", "time": "year"}), "Homog", direct=2)
    row = fit.summary().iloc[0]
    assert row["mean"] == pytest.approx(0.8**2, abs=4 * row["sd"])


def test_other_horizons_and_periods_are_refused(fit):
    with pytest.raises(ValueError, match="Use horizon=2"):
        fit.forecast()
    with pytest.raises(bj.DataError, match="data ends in 1998"):
        fit.forecast(2, data=DATA[DATA["year"] < 1999])
    with pytest.raises(bj.DataError, match="direct uses one in 9"):
        helpers.model(DATA, direct=9)


def test_a_backtest_scores_it_beside_the_iterated_forecast(fit):
    models = {"iterated": PREDICTORS["Param"], "direct": PREDICTORS["Param"] | {"direct": 2}}
    models["direct"]["common"] = "x"
    options = {"draws": 300, "warmup": 200, "chains": 2, "progress": False}
    test = bj.panel.backtest(ALL, "y", "id", "year", models, origins=1, horizon=2, **options)
    actual = ALL[ALL["year"] == 2001].set_index("id")["y"]
    scores = test.scores.set_index("model")
    assert scores.loc["direct", "lps"] == pytest.approx(fit.forecast(2).score(actual)["lps"])
    with pytest.raises(ValueError, match="direct=2"):
        bj.panel.backtest(ALL, "y", "id", "year", models, horizon=3, **options)
