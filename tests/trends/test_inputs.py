"""Inputs that people really bring, and the results of other packages."""

from types import SimpleNamespace

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest

import bayesjax as bj
from bayesjax.trends import AR1, Gaussian, RandomWalk
from tests.trends.helpers import COV, ESTIMATES, TIMES

ALL_TIMES = pd.RangeIndex(-4, 3)
PLACEBOS_LAST = [0, 1, 2, -2, -3, -4]


def effects(estimates=ESTIMATES, cov=COV, reference=-1, prior=None, method=None, **options):
    model = bj.ParallelTrendsModel(estimates, cov, reference, prior or RandomWalk(), **options)
    return model.fit(10, method=method).effects()


def relabelled(label):
    return ESTIMATES.rename(label), COV.rename(index=label, columns=label), label(-1)


@pytest.mark.parametrize(
    "arguments",
    [
        (ESTIMATES.reindex(ALL_TIMES, fill_value=0), COV),
        (ESTIMATES.reindex(ALL_TIMES), COV.to_numpy()),
        (ESTIMATES, COV.reindex(index=ALL_TIMES, columns=ALL_TIMES, fill_value=0)),
        (ESTIMATES[::-1], COV),
        (ESTIMATES[::-1], COV.to_numpy()[::-1, ::-1]),
        (ESTIMATES[PLACEBOS_LAST], COV.loc[PLACEBOS_LAST, ::-1]),
        (ESTIMATES.to_dict(), COV.rename(columns=str).reset_index()),
        (ESTIMATES.rename(float).convert_dtypes(), COV, "-1"),
        (pl.DataFrame({"time": TIMES, "estimate": ESTIMATES.values, "se": 1}), COV),
        relabelled(lambda t: t - 3),
        relabelled(lambda t: int((pd.Period("2020-01") + t).strftime("%Y%m"))),
        relabelled(lambda t: str(t + 2009)),
        relabelled(lambda t: pd.Period("2001Q1") + t),
        relabelled(lambda t: str(pd.Period("2001-01") + t)),
        relabelled(lambda t: pd.Timestamp(2000 + t, 12, 31)),
        (ESTIMATES, COV + 1e-11 * np.tri(6)),
    ],
)
def test_spellings_of_the_same_study(arguments):
    np.testing.assert_allclose(effects(*arguments), effects(), atol=1e-6)


def test_periods_keep_their_labels_in_ascending_order():
    table = effects(*relabelled(lambda t: str(t + 9)))
    assert list(table.index) == ["9", "10", "11"] and list(table) == [
        "mean",
        "sd",
        "lower",
        "upper",
    ]


def test_a_covariance_that_was_rounded_unevenly():
    rounded = np.where(np.tri(6), COV.round(4), COV)
    np.testing.assert_allclose(effects(cov=rounded), effects(), atol=0.01)


def test_a_period_that_is_left_out_keeps_its_place_in_time():
    kept, vague = [-4, -2, 0, 2], COV + np.diag([0, 1e9, 0, 0, 0, 0])
    for prior in (AR1(0.5, 0.3), RandomWalk(scale=0.2)):
        apart = effects(ESTIMATES[kept], COV.loc[kept, kept], prior=prior)
        np.testing.assert_allclose(apart, effects(cov=vague, prior=prior).loc[[0, 2]], atol=1e-7)


def test_one_pre_period_and_none():
    one = ESTIMATES.loc[-2:], COV.loc[-2:, -2:]
    np.testing.assert_allclose(effects(*one)["mean"], ESTIMATES.loc[0:] - 0.45 * np.arange(1, 4))
    assert (effects(*one)["sd"] > effects(*one, method="empirical-bayes")["sd"]).all()
    none = ESTIMATES.loc[0:], COV.loc[0:, 0:]
    np.testing.assert_allclose(
        effects(*none, prior=RandomWalk(0, 1))["sd"] ** 2, 0.04 + np.arange(1, 4)
    )
    with pytest.raises(bj.DataError, match="cannot estimate drift or scale"):
        effects(*none)


@pytest.mark.parametrize("method", ["empirical-bayes", "hierarchical"])
@pytest.mark.parametrize("unit", [2e6, 1e-5])
def test_units_change_only_the_units(unit, method):
    scaled = effects(ESTIMATES * unit, COV * unit**2, method=method)
    np.testing.assert_allclose(scaled / unit, effects(method=method), rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cov": COV - 0.03 * np.eye(6)}, "not positive semidefinite"),
        ({"cov": np.triu(COV)}, "not symmetric"),
        ({"cov": np.ones((6, 6))}, "singular in the pre-periods"),
        ({"cov": COV.drop(index=1, columns=1)}, "cov lacks 1"),
        ({"cov": np.eye(5)}, r"shape \(5, 5\)"),
        ({"cov": COV.replace(0.04, np.nan)}, "empty cells"),
        ({"estimates": ESTIMATES.drop(2)}, "cov has the unknown 2"),
        ({"estimates": ESTIMATES.rename({2: "Post_avg"})}, "not periods: 'Post_avg'"),
        ({"estimates": ESTIMATES.rename({2: "1"})}, "several rows for 1"),
        ({"estimates": ESTIMATES.replace(1.6, np.nan)}, "empty for 1"),
        ({"estimates": ESTIMATES.replace(1.6, np.inf)}, "infinite"),
        ({"estimates": ESTIMATES.to_numpy()}, "labelled by period"),
        ({"estimates": ESTIMATES.reset_index(drop=True)}, "numbered 0, 1, 2"),
        ({"reference": -2}, "reference period -2 has the estimate -0.45"),
        ({"reference": -2000}, "-2000 is far from all other periods. Give the reference"),
        ({"estimates": ESTIMATES.rename({-4: -1000})}, "never treated"),
        ({"reference": 2008}, "No period comes after"),
        ({"prior": Gaussian([0, 0], 1)}, "must be 6 finite numbers"),
        ({"prior": dist.Normal(np.zeros(4))}, "needs 6 values"),
        ({"effects_prior": Gaussian(0, np.eye(6))}, "each of 3 periods"),
    ],
)
def test_bad_inputs_are_named(arguments, message):
    with pytest.raises(bj.DataError, match=message):
        effects(**arguments)


def test_bad_weights_and_priors_are_named():
    fit = bj.ParallelTrendsModel(ESTIMATES, COV, -1, RandomWalk()).fit()
    with pytest.raises(bj.DataError, match=r"must be 3 finite numbers.*but has 2"):
        fit.average([0.5, 0.5])
    with pytest.raises(bj.DataError, match="has the unknown -3"):
        fit.average({-3: 1})
    with pytest.raises(ValueError, match="rho must be between -1 and 1"):
        AR1(1.0, 0.1)
    with pytest.raises(ValueError, match="hyperprior on scale"):
        effects(prior=RandomWalk(0, dist.Normal()))


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    data = pd.MultiIndex.from_product(
        [range(40), range(2004, 2011)], names=["id", "year"]
    ).to_frame(False)
    data = data.assign(D=data["id"] % 2, x=rng.normal(size=280), female=rng.integers(2, size=280))
    data["rel"] = np.where(data["D"], data["year"] - 2008, -1)
    return data.assign(y=data.eval("(rel >= 0) + 0.1 * D * year + x") + rng.normal(size=280))


@pytest.fixture(scope="module")
def expected(panel):
    """By least squares on explicit dummies."""
    events = pd.get_dummies(panel["rel"]).drop(columns=-1)
    others = [pd.get_dummies(panel[name]).iloc[:, int(name == "year") :] for name in ("id", "year")]
    x = np.column_stack([events, *others, panel[["x", "female"]]]).astype(float)
    b, squares = np.linalg.lstsq(x, panel["y"])[:2]
    cov = squares / (280 - x.shape[1]) * np.linalg.inv(x.T @ x)
    return effects(pd.Series(b[:6], events.columns), cov[:6, :6])


def from_result(result, reference=-1, **options):
    model = bj.ParallelTrendsModel.from_result(result, reference, RandomWalk(), **options)
    return model.fit(10).effects()


def test_pyfixest(panel, expected):
    from pyfixest import feols

    def fitted(term, data=panel):
        return feols(f"y ~ x + {term} + C(female) | id + year", data, vcov="iid")

    for table in (
        from_result(fitted("i(rel, ref=-1)")),
        from_result(fitted("i(rel, ref=-1.0)", panel.astype({"rel": float}))),
        from_result(fitted("i(year, D, ref=2007)"), 2007),
    ):
        np.testing.assert_allclose(table, expected, atol=1e-6)
    assert list(table.index) == [2008, 2009, 2010]
    with pytest.raises(bj.DataError, match=r"flips every sign.*astype\(int\)"):
        from_result(fitted("i(year, D, ref=2007)", panel.astype({"D": bool})), 2007)
    with pytest.raises(bj.DataError, match="No coefficient is named by event time"):
        from_result(feols("y ~ x", panel))


def test_statsmodels(panel, expected):
    from statsmodels.formula.api import ols

    result = ols("y ~ x + C(female) + C(id) + C(year) + C(rel, Treatment(-1))", panel).fit()
    with pytest.raises(
        bj.DataError, match=r"Several terms.*'C\(id\)\[\*\]', 'C\(year\)\[\*\]', 'C\(rel"
    ):
        from_result(result)
    with pytest.raises(bj.DataError, match="No term matches 'event'"):
        from_result(result, term="event")
    np.testing.assert_allclose(from_result(result, term="rel"), expected, atol=1e-6)
    result = ols("y ~ x + female + C(id) + C(year, Treatment(2007)) * D - D", panel).fit()
    with pytest.raises(bj.DataError, match="collinear with other regressors"):
        from_result(result, 2007, term=":D")


def test_linearmodels(panel, expected):
    from linearmodels import PanelOLS

    formula = "y ~ 1 + x + female + C(rel, contr.treatment(-1)) + EntityEffects + TimeEffects"
    result = PanelOLS.from_formula(formula, panel.set_index(["id", "year"])).fit()
    np.testing.assert_allclose(from_result(result), expected, atol=1e-6)
    with pytest.raises(bj.DataError, match="Cannot read a DataFrame"):
        from_result(panel)


def test_regressions_that_could_be_misread(panel, expected):
    from pyfixest import feols
    from statsmodels.formula.api import ols

    coded = panel.assign(rel=np.where(panel["D"], panel["rel"], -1000))
    result = feols("y ~ x + female + i(rel, ref=-1) | id + year", coded, vcov="iid")
    np.testing.assert_allclose(from_result(result), expected, atol=1e-6)
    binned = panel.assign(rel=panel["rel"].astype(str).replace("2", "2+"))
    with pytest.warns(bj.DataWarning, match=r"Left out .*2\+"):
        from_result(ols("y ~ C(rel, Treatment('-1'))", binned).fit())
    by_hand = panel.assign(**{f"lag{k}": (panel["rel"] == k) * 1 for k in range(3)})
    with pytest.raises(bj.DataError, match="dummies made by hand"):
        from_result(ols("y ~ lag0 + lag1 + lag2 + C(year, Treatment(2007))", by_hand).fit(), 2007)


def test_estimators_with_no_one_reference_are_named(panel):
    from linearmodels import PanelOLS
    from pyfixest import did2s

    data = panel.assign(on=panel["rel"] >= 0)
    with pytest.raises(bj.DataError, match="did2s estimator has no one reference period"):
        from_result(did2s(data, "y", "~ 0 | id + year", "~ i(rel, ref=-1)", "on", "id"))
    formula = "y ~ 1 + C(rel, contr.treatment(-1)) + EntityEffects + TimeEffects"

    def fitted(rel):
        data = panel.assign(rel=rel).set_index(["id", "year"])
        return PanelOLS.from_formula(formula, data, drop_absorbed=True).fit()

    assert len(from_result(fitted(panel["rel"].where(panel["D"] == 1, -1000)))) == 3
    with pytest.raises(bj.DataError, match="add units that are never treated"):
        from_result(fitted(panel["year"] - 2007 - panel["D"]))


def test_a_huge_control_is_not_taken_for_collinearity(panel, expected):
    from statsmodels.formula.api import ols

    data = panel.assign(x=1e8 + 1e7 * panel["x"])
    result = ols("y ~ x + female + C(id) + C(year) + C(rel, Treatment(-1))", data).fit()
    np.testing.assert_allclose(from_result(result, term="rel"), expected, atol=1e-5)


@pytest.mark.parametrize(("times", "reference"), [([1990, 2001, 2002], 2000), ([-3, -2, 10], -1)])
def test_one_distant_period_is_accepted(times, reference):
    model = bj.ParallelTrendsModel(
        pd.Series([0.0, 0, 1], times), np.eye(3) / 100, reference, RandomWalk(0, 1e-6)
    )
    assert model.fit(10).effects()["mean"].iloc[-1] == pytest.approx(1, abs=1e-6)


def test_an_unknown_kind_of_regression_is_named():
    names = [f"rel::{time}" for time in TIMES]
    result = SimpleNamespace(params=ESTIMATES.set_axis(names), cov=COV.to_numpy())
    with pytest.raises(bj.DataError, match=r"not a known regression.*\(estimates, cov"):
        from_result(result)
    np.testing.assert_allclose(effects(result.params.set_axis(TIMES), result.cov), effects())


def test_rs_default_base_period_is_named():
    with pytest.raises(bj.DataError, match='base_period="universal"'):
        bj.ParallelTrendsModel(pd.Series([0.1, 0.2, 1], [-2, -1, 0]), np.eye(3), -1, RandomWalk())
