"""Data as people bring them give the same fit, an account of what was left out, or an error."""

import warnings

import numpy as np
import pandas as pd
import polars
import pytest

import bayesjax as bj
from bayesjax.panel import Priors
from tests.panel import awkward, helpers

DATA = helpers.panel()
STEP = DATA["year"] - 1990


def summarise(data, **options):
    fit = helpers.fit(data, common="x", **options)
    return fit.posterior["beta"].to_numpy(), np.sort(fit.forecast().mean.to_numpy())


SAME = {
    "shuffled rows": DATA.sample(frac=1, random_state=0),
    "text ids": DATA.assign(id=[f"{'aB'[i % 2]}{i}" for i in DATA["id"]]),
    "categorical ids": DATA.assign(id=pd.Categorical(DATA["id"], range(50, -1, -1))),
    "a MultiIndex": DATA.set_index(["year", "id"]),
    "nullable dtypes": DATA.convert_dtypes(),
    "Arrow dtypes": DATA.convert_dtypes(dtype_backend="pyarrow"),
    "Polars": polars.from_pandas(DATA),
    "whole floats": DATA.assign(year=DATA["year"].astype(float)),
    "every other year": DATA.assign(year=1990 + 2 * STEP),
    "dates": DATA.assign(year=pd.date_range("2001-01-31", periods=6, freq="QE")[STEP]),
    "Periods": DATA.assign(year=pd.period_range("2001-11", periods=6, freq="M")[STEP]),
    "quarters as text": DATA.assign(
        year=pd.period_range("2001Q3", periods=6, freq="Q")[STEP].astype(str)
    ),
}


@pytest.mark.parametrize("variant", SAME)
def test_the_same_data_give_the_same_fit(variant):
    for found, expected in zip(summarise(SAME[variant]), summarise(DATA), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize("predictor", [pytest.param(None, marks=pytest.mark.calibration), "Param"])
@pytest.mark.parametrize(("shift", "scale"), [(2e6, 1e3), (-1e-5, 1e-7)])
def test_shifting_or_rescaling_changes_only_the_units(predictor, shift, scale):
    moved = DATA.assign(y=shift + scale * DATA["y"], x=7 + 100 * DATA["x"])
    # Short chains, since sooner or later rounding tips one membership and the paths part.
    models = (helpers.model(data, predictor, common="x") for data in (DATA, moved))
    first, second = (model.fit(20, 20, chains=2, progress=False) for model in models)
    np.testing.assert_allclose(
        second.posterior["beta"] / [1, scale / 100], first.posterior["beta"], rtol=1e-5
    )
    before, after = first.forecast(), second.forecast()
    np.testing.assert_allclose(
        (after.quantile(0.1) - shift) / scale, before.quantile(0.1), atol=1e-4
    )
    np.testing.assert_allclose(
        after.logpdf(after.mean) + np.log(scale), before.logpdf(before.mean), atol=1e-4
    )


@pytest.mark.slow
def test_no_lag_crosses_a_gap_or_a_unit():
    gappy = DATA.drop(DATA.query("(id == 1 and year == 1993) or (id == 2 and year > 1991)").index)
    gappy.loc[(gappy["id"] == 3) & (gappy["year"] == 1992), "y"] = np.nan
    gappy.loc[(gappy["id"] == 4) & (gappy["year"] == 1990), "x"] = np.nan
    account = (
        "1 row with no value of 'y'; 2 rows after a gap, used only as lags; "
        "1 row with a covariate missing"
    )
    with pytest.warns(bj.DataWarning, match=account):
        model = helpers.model(
            gappy,
            "Homog",
            common="x",
            priors=Priors(beta={"y.L1": (0, 1e4), "x": (0, 1e4)}, effect_scale=1e4),
        )
    pairs = gappy.merge(
        gappy.assign(year=gappy["year"] + 1), on=["id", "year"], suffixes=("", "_lag")
    )
    pairs = pairs.dropna(subset=["y", "y_lag", "x_lag"]).assign(one=1.0)
    expected = np.linalg.lstsq(pairs[["y_lag", "x_lag", "one"]], pairs["y"])[0]
    np.testing.assert_allclose(model.mode().estimates.iloc[:3], expected, rtol=1e-5)
    assert f"{len(pairs)} observations" in repr(model) and account in repr(model)


def test_units_without_a_forecast_are_named():
    data = DATA.drop(DATA.query("(id == 2 and year == 1995) or (id == 5 and year < 1995)").index)
    with pytest.warns(
        bj.DataWarning, match=r"no forecast for 1 unit with no value of 'y' in 1995 \(2\)"
    ):
        forecast = (fit := helpers.fit(data)).forecast()
    with warnings.catch_warnings(action="error", category=bj.DataWarning):
        assert fit.forecast(2).units.equals(forecast.units)
    assert 2 not in forecast.units and forecast.sd[5] > forecast.sd.drop(5).max()
    with pytest.warns(
        bj.DataWarning, match=r"1 unit whose own rows cannot determine flat effects \(7\)"
    ):
        helpers.model(DATA.assign(h=DATA["h"].mask(DATA["id"] == 7, 1.0)), "Flat", varying="h")


def test_categorical_and_boolean_covariates_are_dummy_coded():
    region = np.array(["north", "south", "west"])[DATA["h"].rank().astype(int) % 3]
    data = DATA.assign(region=region, union=DATA["x"] > 2)
    dummies = data.assign(
        south=1.0 * (region == "south"), west=1.0 * (region == "west"), union=1.0 * data["union"]
    )
    coded = helpers.fit(data, common=["region", "union"]).posterior["beta"]
    assert coded["coef"].to_numpy().tolist() == ["y.L1", "region[south]", "region[west]", "union"]
    np.testing.assert_allclose(
        coded, helpers.fit(dummies, common=["south", "west", "union"]).posterior["beta"]
    )


def with_cell(column, value):
    changed = DATA.astype({column: object})
    changed.loc[8, column] = value
    return changed


NAMED = {
    r"duplicates of 1 pair: \(1, 1992\), in rows 8, 8": (pd.concat([DATA, DATA.loc[[8]]]), {}),
    r"'id' is empty in 1 row \(8\)": (with_cell("id", None), {}),
    r"'year' is empty in 1 row \(8\)": (with_cell("year", np.nan), {}),
    r"'y' is infinite in 1 row \(8\)": (with_cell("y", -np.inf), {}),
    r"'y' must hold numbers.*'n/a' in 1 row \(8\)": (with_cell("y", "n/a"), {}),
    r"'x' must hold numbers": (with_cell("x", "12 kg"), {"common": "x"}),
    r"'h' must hold numbers": (DATA.assign(h=DATA["h"].map("{:.0%}".format)), {"common": "h"}),
    r"cannot be put on one grid: 1992.5": (with_cell("year", 1992.5), {}),
    r"no column 'hh'. Did you mean 'h'\?": (DATA, {"common": ["hh"]}),
    "has no rows": (DATA[:0], {}),
    "must be a pandas or Polars data frame": ("wages.csv", {}),
    "'x' is listed twice": (DATA, {"common": "x", "varying": "x"}),
    "'x' is constant": (DATA.assign(x=3.3), {"common": "x"}),
    "'y' is constant": (DATA.assign(y=1.0), {}),
    "predict the outcome exactly": (DATA.assign(y=DATA["id"] ** 2 + DATA["year"]), {}),
    "'h', 'x' are constant or collinear": (
        DATA.assign(h=1 - 2 * DATA["x"]),
        {"common": "x", "varying": "h"},
    ),
    "'x' is absorbed by the flat unit effects": (
        DATA.assign(x=DATA["id"]),
        {"common": "x", "effects": "flat"},
    ),
    "'x' is absorbed by the period effects": (
        DATA.assign(x=2 * STEP),
        {"common": "x", "time_effects": True},
    ),
    "'x' is absorbed by the unit effects": (
        DATA.assign(x=DATA["id"]),
        {"common": "x", "effects": "mglrx", "condition_on": ["y", "x"]},
    ),
    "'x' is absorbed by the flat unit effects and the period effects": (
        DATA.assign(x=STEP + DATA["id"] ** 2).drop(3),
        {"common": ["h", "x"], "effects": "flat", "time_effects": True},
    ),
    "'x' is absorbed by the unit effects.* and the period effects": (
        DATA.assign(x=STEP + DATA["id"] ** 2),
        {"predictor": None, "common": "x", "condition_on": ["y", "x"]},
    ),
    "first value of 'h' is the same": (
        DATA.assign(h=STEP),
        {"predictor": None, "condition_on": "h"},
    ),
    "would be named 'intercept'": (DATA.assign(intercept=DATA["h"]), {"varying": "intercept"}),
    "too few periods.*the most that any unit has is 1": (DATA[STEP < 2], {}),
    "too few periods.*the most that any unit has is 0": (DATA[STEP < 1], {"predictor": None}),
    "too few periods.*lags=9": (DATA, {"lags": 9}),
}


@pytest.mark.parametrize("message", NAMED)
def test_bad_data_are_named(message):
    data, options = NAMED[message]
    with pytest.raises(bj.DataError, match=message):
        helpers.model(data, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: helpers.model(DATA, effects="dmp"), "effects must be one of"),
        (lambda: helpers.model(DATA, lags=-1), "lags must be"),
        (lambda: helpers.model(DATA, priors="Liu"), "priors must be"),
        (lambda: helpers.model(DATA, priors=Priors(beta={"y.l1": (0, 1)})), "Did you mean 'y.L1'"),
        (lambda: Priors(components=0), "components must be"),
        (lambda: helpers.model(DATA).fit(sampler="hmc"), "sampler must be"),
        (lambda: helpers.model(DATA).fit(sampler="slice"), "needs effects or variances to be 'dp'"),
        (lambda: helpers.model(DATA, "Flat").fit(log_likelihood=True), "no likelihood under flat"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_missing_future_covariates_are_named():
    fit = helpers.fit(DATA, common="x")
    future = pd.DataFrame({"id": range(40), "year": 1996, "x": 0.0})
    with pytest.raises(bj.DataError, match="'x' in 1996, for 40 units"):
        fit.forecast(2)
    with pytest.raises(bj.DataError, match=r"'x' in 1996, for 1 unit \(0\)"):
        fit.forecast(2, future[1:])
    with pytest.raises(bj.DataError, match="future contradicts the data: 'x' in 1995"):
        fit.forecast(2, future.assign(year=1995))
    with pytest.raises(bj.DataError, match="'x' in 1996"):
        helpers.fit(DATA, common="x", covariate_lag=0).forecast()


# Sixteen of the units, with two covariates, share the program of tests/saving's panel.
AWKWARD = {
    "units that never change": DATA.assign(y=DATA["y"].mask(DATA["id"] < 6, 5.0)),
    "tied initial values": DATA.assign(y=DATA["y"].mask(STEP == 0, 0.0)),
    "a wild outlier": with_cell("y", 1e9),
    "a wild first value": DATA.assign(y=DATA["y"].mask(DATA.index == 0, -1e7)),
    "a wild last value": DATA.assign(y=DATA["y"].mask(DATA.index == 5, 1e7)),
    "whole numbers": DATA.assign(y=(DATA["y"] / 8).round()),
}


@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.parametrize(
    "predictor", [None, pytest.param("Heterosk-NP-C", marks=pytest.mark.calibration)]
)
def test_awkward_data_give_finite_forecasts(case, predictor):
    # Naming the shocks keeps two values from being taken as a binary outcome.
    shocks = {"shocks": "student"} if case == "whole numbers" else {}
    data = AWKWARD[case].query("id < 16")
    forecast = helpers.fit(data, predictor, common=["x", "h"], **shocks).forecast()
    assert len(forecast.units) == 16 and np.isfinite(forecast.to_frame()).all(axis=None)


@pytest.mark.parametrize(
    "options",
    [{"priors": Priors(components=1)}, {"lags": 0, "effects": "normal", "variances": "common"}],
)
@pytest.mark.calibration
def test_twelve_units_with_one_component_or_no_lag(options):
    fit = helpers.fit(DATA[DATA["id"] < 12], None, **options)
    assert np.isfinite(fit.forecast(2).to_frame()).all(axis=None)


@pytest.mark.calibration
def test_a_slice_of_the_awkward_panels():
    outcomes = {awkward.outcome(seed, awkward.SIZES[:1], ["NP-R"]) for seed in range(15)}
    assert "finite" in outcomes and outcomes <= {"finite", "refused"}
