"""Inputs that people really bring."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest

import bayesjax as bj
from bayesjax.svar import LongRun, Minnesota, student_t
from tests.svar.helpers import SIGNS, market, supply_and_demand

CLEAN = market(60)
WITH_TEXT = CLEAN.reset_index().astype({"date": str})


def values(data):
    return bj.SignRestrictedVAR(data, 2, SIGNS)._problem.series.values


def draws(data, **options):
    return supply_and_demand(data, **options).fit(20, 20, 1, progress=False).posterior


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.sample(frac=1, random_state=0),
        WITH_TEXT.sample(frac=1, random_state=0),
        WITH_TEXT.set_index("date"),
        WITH_TEXT.convert_dtypes(dtype_backend="pyarrow"),
        pl.from_pandas(WITH_TEXT),
        CLEAN.to_timestamp(),
        CLEAN.to_timestamp().rename_axis(None).convert_dtypes(),
        CLEAN.reset_index(drop=True),
        CLEAN.set_axis(pd.Index(np.arange(1900.0, 2020, 2), name="year"))[::-1],
    ],
)
def test_spellings_of_the_same_data(data):
    np.testing.assert_array_equal(values(data), CLEAN)


def test_empty_rows_at_the_ends_are_counted():
    with pytest.warns(bj.DataWarning, match="2 rows with empty cells"):
        trimmed = values(CLEAN.reindex(pd.period_range("1989Q4", periods=62, freq="Q")))
    np.testing.assert_array_equal(trimmed, CLEAN)


def in_units(unit):
    priors = {
        "beta": student_t(-0.6 * unit, 0.6 * unit, sign="-"),
        "alpha": student_t(0.6 * unit, 0.6 * unit, sign="+"),
    }
    return supply_and_demand(CLEAN * [1, unit], priors=priors)


@pytest.mark.calibration
@pytest.mark.parametrize("unit", [2e6, 1e-5])
def test_the_mode_follows_the_units_of_a_variable(unit):
    ours = in_units(unit).mode().estimates / unit
    np.testing.assert_allclose(ours, in_units(1).mode().estimates, rtol=1e-5)


@pytest.mark.slow
def test_the_units_of_a_variable_change_only_the_units_of_the_answer():
    unit = 2e6
    scaled = CLEAN * [1, unit]
    models = in_units(1), in_units(unit)
    with jax.enable_x64(True):
        heights = [[m.log_density(m.initial_params(seed)) for seed in range(4)] for m in models]
    assert np.ptp(np.subtract(*heights)) < 1e-6
    first, second = (
        bj.SignRestrictedVAR(d, 2, SIGNS).fit(20, progress=False) for d in (CLEAN, scaled)
    )
    np.testing.assert_allclose(second.irf(4) / np.array([[1], [unit]]), first.irf(4), rtol=1e-6)


def with_cell(value):
    data = CLEAN.astype(object)
    data.iloc[30, 0] = value
    return data


@pytest.mark.parametrize(
    "model",
    [supply_and_demand, lambda d, **k: bj.SignRestrictedVAR(d, k.pop("lags", 2), SIGNS, **k)],
)
@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (CLEAN.drop("1995Q2"), {}, "1 gap.*no row for 1995Q2"),
        (CLEAN.reset_index(drop=True).drop(7), {}, "no row for 7"),
        (CLEAN.reset_index(drop=True)[::-1], {}, "order in time is unclear"),
        (with_cell(np.nan), {}, "missing values inside the sample: 'price' in 1997Q3"),
        (with_cell(np.inf), {}, "'price' is infinite"),
        (with_cell("n.a."), {}, "'price' must hold numbers"),
        (pd.concat([CLEAN, CLEAN[5:6]]), {}, "duplicate rows for 1991Q2"),
        (WITH_TEXT.replace("1995Q2", None), {}, "'date' is empty"),
        (CLEAN[:0], {}, "no rows"),
        (CLEAN[:2], {}, "too few for 2 lags"),
        (CLEAN, {"lags": 29}, "more coefficients than the data"),
        (CLEAN, {"variables": ["price", "quantty"]}, "Did you mean 'quantity'"),
        (CLEAN.assign(one=1), {"exogenous": "one"}, "'one' is constant or collinear"),
        (CLEAN.assign(price=2 * CLEAN["quantity"]), {}, "'price', 'quantity' are constant or coll"),
        (CLEAN.assign(price=np.arange(60) / 2), {}, "'price'.* no shock of its own"),
        (CLEAN.assign(supply=CLEAN["price"] ** 2), {"exogenous": "supply"}, "names two things"),
    ],
)
def test_bad_data_are_named(model, data, options, message):
    with pytest.raises(bj.DataError, match=message):
        model(data, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"A": lambda p: [[p["beta"], 1], [2 * p["beta"], 2]]}, "singular.*'demand', 'supply'"),
        ({"A": lambda p: [[p["beta"], 1, 0]] * 3}, r"shape \(3, 3\), but there are 2 variables"),
        ({"A": lambda p: [[p["betta"], 1], [1, 1]]}, "Did you mean 'beta'"),
        ({"A": lambda p: np.array([[p["beta"], 1], [1, 1]])}, "using jax.numpy"),
        ({"A": np.eye(2)}, "must be a function"),
        ({"shocks": ["demand"]}, "1 shock for the variables"),
        ({"priors": {"beta": 0.3}}, "must be a NumPyro distribution"),
        ({"priors": {"beta": dist.Poisson(2)}}, "discrete"),
        ({"priors": {"D": dist.Normal()}}, "cannot be named 'D'"),
        ({"derived_priors": {"x": (lambda p: p["beta"], dist.HalfNormal())}}, "priors on 'x'"),
        ({"long_run": [LongRun("suply", "price")]}, "Did you mean 'supply'"),
        ({"minnesota": Minnesota(mean={("supply", "price.L3"): 1})}, "not 'price.L3'"),
        ({"earlier_weight": 2}, "at most 1"),
    ],
)
def test_bad_models_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        supply_and_demand(CLEAN, **options)


def test_more_coefficients_than_observations_need_a_prior_from_the_caller():
    with pytest.raises(bj.DataError, match=r"17 per equation.* 14 remain.*Minnesota\(\)"):
        supply_and_demand(CLEAN[:22], lags=8)
    options = {"lags": 8, "minnesota": Minnesota()}
    assert "17 coefficients and 14 observations" in repr(supply_and_demand(CLEAN[:22], **options))
    assert np.isfinite(draws(CLEAN[:22], **options)["B"]).all()


@pytest.mark.slow
def test_numpy_constants_and_priors_with_caches_work_in_both_precisions():
    base, places = np.ones((2, 2)), (np.array([0, 1]), np.array([0, 0]))
    model = supply_and_demand(
        CLEAN,
        A=lambda p: jnp.asarray(base).at[places].set(jnp.stack([-p["beta"], -p["alpha"]])),
        priors={"beta": dist.Normal(-1, 0.1), "alpha": dist.TruncatedNormal(0.6, 0.6, low=0.0)},
    )
    single = float(model.log_density(model.initial_params()))
    with jax.enable_x64(True):
        assert float(model.log_density(model.initial_params())) == pytest.approx(single, abs=0.01)


@pytest.mark.slow
def test_doubtful_inputs_are_refused():
    with pytest.raises(bj.DataError, match="row 'qty'"):
        bj.SignRestrictedVAR(CLEAN, 2, {"price": {"price": "+", "qty": "-"}})
    flat = {
        "beta": dist.Normal(-1, 0.1),
        "alpha": dist.ImproperUniform(dist.constraints.real, (), ()),
    }
    with pytest.raises(ValueError, match="The prior on 'alpha' is improper"):
        supply_and_demand(CLEAN, priors=flat)
    supply_and_demand(CLEAN, priors=flat | {"alpha": student_t(0, 100)})


def test_a_parameter_that_nothing_uses_is_named():
    def slip(p):
        return [[-p["beta"], 1], [p["beta"], 1]]

    supply_and_demand(CLEAN)
    gap = {"gap": (lambda p: p["alpha"] - p["beta"], dist.Normal(1, 1))}
    supply_and_demand(CLEAN, A=slip, derived_priors=gap)
    with pytest.raises(ValueError, match="A does not depend on 'alpha',"):
        supply_and_demand(CLEAN, A=slip)


@pytest.mark.parametrize("sign", "+-")
def test_shocks_that_the_signs_cannot_tell_apart_are_named(sign, recwarn):
    bj.SignRestrictedVAR(CLEAN, 2, SIGNS)
    assert not recwarn
    with pytest.raises(bj.DataError, match="'demand' and 'supply' have the same signs"):
        bj.SignRestrictedVAR(CLEAN, 2, SIGNS | {"supply": {"price": sign, "quantity": sign}})
