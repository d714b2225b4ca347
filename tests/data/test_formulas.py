"""Formulas give the model that columns made by hand give, for the fit and for later frames."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesjax as bj
from bayesjax.panel import PREDICTORS
from tests.panel import helpers

ALL = helpers.panel(45, 8).assign(region=lambda data: np.array(["n", "s", "w"])[data["id"] % 3])
DATA, NEW = ALL.query("year < 1996 and id < 40"), ALL.query("year < 1996 and id in (41, 44)")
FUTURE = ALL.query("year == 1996 and id < 40").drop(columns="y")
FORMULA = "y ~ center(x) + np.log(h) + C(region) + np.log(h):center(x) + (1 + doubled(x) | id)"
ONE_TERM = "y ~ doubled(center(x))"  # Its sampler is that of many other tests.
SHORT = {"draws": 50, "warmup": 50, "chains": 1, "progress": False}


def doubled(values):
    return 2 * values**2


def build(formula, data=DATA, **switches):
    options = {"unit": "id", "time": "year", "lags": 1, "covariate_lag": 1}
    options |= PREDICTORS["Param"] | switches
    return bj.PanelModel.from_formula(formula, data, **options)


def by_hand(data):
    x, log_h = data["x"] - DATA["x"].mean(), np.log(data["h"])
    dummies = {name: 1.0 * (data["region"] == name) for name in "sw"}
    return data.assign(a=x, b=log_h, **dummies, c=x * log_h, d=doubled(data["x"]))


def test_terms_are_the_columns_that_one_would_make():
    problem = build(FORMULA, unit=None)._problem
    assert problem.layout.common_names == [
        "y.L1", "center(x)", "np.log(h)", "C(region)[T.s]", "C(region)[T.w]", "np.log(h):center(x)",
    ]  # fmt: skip
    plain = helpers.model(by_hand(DATA), common=list("abswc"), varying="d")._problem
    np.testing.assert_allclose(problem.sample.grid.values, plain.sample.grid.values)
    # The new units share one region and have their own mean of x; neither may change the coding.
    for frame, name in ((FUTURE, "future"), (NEW, "data")):
        terms = problem.formula.with_terms(frame, name)[problem.formula.columns()]
        np.testing.assert_allclose(terms, by_hand(frame)[list("abswcd")])
    with pytest.raises(bj.DataError, match=r"level that the model has not seen.*region = e"):
        problem.formula.with_terms(NEW.assign(region="e"))


@pytest.fixture(scope="module")
def fit():
    return build(ONE_TERM).fit(**SHORT)


def test_forecasts_compute_the_terms_as_the_fit_did(fit):
    def made(data):
        return data.assign(e=doubled(by_hand(data)["a"]))

    plain = helpers.model(made(DATA), common="e").fit(**SHORT)
    np.testing.assert_allclose(fit.posterior["beta"], plain.posterior["beta"], atol=1e-6)
    for ours, theirs in [
        (fit.forecast(2, FUTURE), plain.forecast(2, made(FUTURE))),
        (fit.forecast(data=NEW), plain.forecast(data=made(NEW))),
    ]:
        pd.testing.assert_series_equal(ours.mean, theirs.mean, atol=1e-5)


def test_a_saved_formula_is_evaluated_only_when_asked(fit, tmp_path, monkeypatch):
    import formulaic

    fit.save(path := tmp_path / "fit.nc")
    with monkeypatch.context() as patch:
        patch.setattr(formulaic.ModelSpec, "get_model_matrix", lambda *_, **__: pytest.fail())
        loaded = bj.load(path)
        assert loaded.forecast().mean.equals(fit.forecast().mean)
        for later in ({"horizon": 2, "future": FUTURE}, {"data": NEW}):
            with pytest.raises(ValueError, match="evaluate_formula=True"):
                loaded.forecast(**later)
    for trusted in (bj.load(path, evaluate_formula=True), bj.load(path, build(ONE_TERM))):
        assert trusted.forecast(2, FUTURE).mean.equals(fit.forecast(2, FUTURE).mean)
    monkeypatch.setitem(globals(), "doubled", np.abs)
    with pytest.raises(bj.DataError, match="no longer gives the fitted values"):
        bj.load(path, evaluate_formula=True).forecast(2, FUTURE)


def test_missing_cells_stay_missing():
    data = DATA.assign(
        x=DATA["x"].mask(DATA.index == 2), region=DATA["region"].mask(DATA.index == 3)
    )
    formula = build("y ~ center(x) + region", data)._problem.formula
    terms = formula.with_terms(data)[formula.columns()]
    assert terms.isna().sum().tolist() == [1, 1, 1]
    np.testing.assert_allclose(terms["center(x)"], data["x"] - data.dropna()["x"].mean())


def test_switches_may_name_terms_and_auto_picks_the_rest():
    model = bj.PanelModel.from_formula(
        "np.log(h) ~ `x 2` + C(region) + (1 | id)",
        DATA.rename(columns={"x": "x 2"}).set_index(["id", "year"]),
        time="year",
        auto=True,
        covariate_lag={"C(region)": 1},
        predetermined="x 2",
    )
    assert (
        model._problem.layout.covariate_lags.tolist() == [0, 1, 1]
        and model._problem.layout.lags == 1
    )
    assert (
        "np.log(h)" in repr(model) and "predetermined" in repr(model) and "history=" in repr(model)
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y + x", "needs one outcome"),
        ("y + h ~ x", "needs one outcome"),
        ("y ~ x - 1", "removes the intercept"),
        ("y ~ (0 + x | id)", "removes the intercept"),
        ("y ~ x | id", "one group term"),
        ("y ~ (1 | id) + (x | region)", "only by unit"),
        ("y ~ (x | id) + (h | id)", "one group term"),
        ("y ~ (1 | id) + (1 | region) + (1 | h)", "only one kind of group"),
        ("y ~ offset(x)", "only offset"),
        ("y ~ offset(log(h)) + offset(log(x))", "only offset"),
        ("y ~ (1 | region)", "only by unit"),
        ("y ~ x + (", "Cannot read"),
        ("y ~ z", "'z'"),
        ("y ~ y + x", "both sides"),
        ("y ~ np.log(x)", "no finite value"),
        ("y ~ x.shift(1)", "other rows"),
        ("y ~ np.cumsum(x)", "other rows"),
        ("y ~ I(x - x.mean())", "other rows"),
        ("y ~ unknown(x)", "Cannot compute"),
        ("C(region) ~ x", "one column of numbers"),
    ],
)
def test_a_formula_that_cannot_be_honoured_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        build(formula)


def problem_of(formula, data=DATA, **switches):
    return bj.PanelModel.from_formula(formula, data, time="year", **switches)._problem


def test_the_upgrade_step_gives_the_model_of_lagged_columns():
    plain = helpers.model(DATA, None, common=["x", "h"])._problem
    for problem in (
        problem_of("y ~ lag(y) + lag(x) + lag(h) + (1 | id)"),
        problem_of("y ~ x + h + (1 | id)", lags=1, covariate_lag=1),
    ):
        unwritten = replace(problem, formula=None, inputs=None, specification=plain.specification)
        assert bj.panel.PanelFit._matching(unwritten, plain) is not None


@pytest.mark.parametrize(
    "terms",
    [
        "(1 | region) + (1 | id)",
        "(1|id)+(1|region)",
        "(1 | region) + (1 | region:id)",
        "(1 | region/id) + (1 | region:year)",
        "(1 | year:region) + (1 | id) + (1 | region) + (1 | year)",
    ],
)
def test_each_of_lme4s_spellings_of_groups(terms):
    layout = problem_of(f"y ~ x + {terms}").layout
    assert layout == problem_of("y ~ x + (1 | region/id)").layout
    assert (layout.unit, layout.groups.column, layout.common_names) == ("id", "region", ["x"])


def test_groups_beside_a_varying_slope():
    layout = problem_of("y ~ (1 | region) + (1 + x | id)").layout
    assert (layout.groups.column, layout.varying_names) == ("region", ["intercept", "x"])


@pytest.mark.parametrize("terms", ["offset(log(h)) + x", "x+offset( np.log(`h`) )"])
@pytest.mark.parametrize("family", [{}, {"family": bj.panel.Count(dispersion=False)}])
def test_an_offset_is_the_exposure_of_a_count(terms, family):
    problem = problem_of(
        f"y ~ {terms} + (1 | id)", DATA.assign(y=DATA["y"].abs().round()), **family
    )
    assert (problem.layout.exposure, problem.layout.common_names) == (["h"], ["x"])
    assert problem.family.is_dispersed == (not family)


def test_a_spatial_formula(tmp_path):
    sim = bj.spatial.simulate(n_units=12, n_periods=9)
    data, future = sim.data[sim.data["time"] < 8], sim.data[sim.data["time"] == 8].drop(columns="y")
    keys = {"unit": "unit", "time": "time", "weights": sim.weights, "dynamic": True}
    model = bj.SpatialPanelModel.from_formula("y ~ x1 * np.exp(x2)", data, durbin=["x1"], **keys)

    def made(frame):
        return frame.assign(a=np.exp(frame["x2"]), b=frame["x1"] * np.exp(frame["x2"]))

    plain = bj.SpatialPanelModel(made(data), "y", ["x1", "a", "b"], durbin=["x1"], **keys)
    model.fit(**SHORT).save(tmp_path / "fit.nc")
    ours = bj.load(tmp_path / "fit.nc", evaluate_formula=True).forecast(future=future)
    np.testing.assert_allclose(ours, plain.fit(**SHORT).forecast(future=made(future)), atol=1e-6)
    with pytest.raises(ValueError, match="no coefficients that vary"):
        bj.SpatialPanelModel.from_formula("y ~ (x1 | unit)", data, **keys)
