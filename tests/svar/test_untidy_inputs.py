import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.distributions.transforms import AffineTransform, ExpTransform
from scipy import stats

import bayesjax as bj
from bayesjax.mcmc.supports import support
from bayesjax.svar.series import Series
from tests.svar.helpers import market, supply_and_demand

DATA = market(60).reset_index(drop=True).assign(oil=np.sqrt(np.arange(60.0)))
MONTHS = pd.period_range("1990-01", periods=60, freq="M")


def series(data):
    return Series.of(data, 2, None, "oil", None)


@pytest.mark.parametrize(
    "columns",
    [
        {"date": MONTHS.strftime("%Y%m").astype(int)},
        {"Unnamed: 0": MONTHS.strftime("%Y%m").astype(int)},
        {"Year": MONTHS.year, "Month": MONTHS.month},
    ],
)
def test_columns_of_numbers_that_hold_the_time(columns):
    read = series(DATA.assign(**columns)[::-1])
    assert (read.variables, read.labels()[-1]) == (["price", "quantity"], "1994-12")
    np.testing.assert_array_equal(read.values, series(DATA).values)


YEARS, NAMED = np.arange(1960, 2020), ["price", "quantity"]


@pytest.mark.parametrize("variables", [None, NAMED])
@pytest.mark.parametrize("times", [YEARS, 1.0 * YEARS, 1990 + np.arange(60) / 4])
def test_rows_that_run_backwards_are_sorted_and_a_gap_is_named(times, variables):
    data = DATA.assign(year=times)
    read = Series.of(data[::-1].reset_index(drop=True), 2, variables, "oil", None)
    np.testing.assert_array_equal(read.values, DATA[NAMED])
    with pytest.raises(bj.DataError, match="1 gap"):
        Series.of(data.drop(7).reset_index(drop=True), 2, variables, "oil", None)


@pytest.mark.parametrize(
    ("name", "values", "fault"),
    [
        ("Jahr", YEARS[::-1], "runs backwards"),
        ("Jahr", YEARS + (YEARS > 1990), "goes from 1990 to 1992"),
        ("year", YEARS[::-1] // 4 + 1500, "runs backwards"),
        ("month", MONTHS.month[::-1], "runs backwards"),
        ("quarter", np.delete(np.arange(61) % 4 + 1, 9), "goes from 1 to 3"),
    ],
)
def test_other_signs_of_rows_out_of_order_are_named(name, values, fault):
    data = DATA.assign(**{name: values})
    for exogenous in ("oil", name):
        with pytest.raises(bj.DataError, match=f"'{name}' {fault}"):
            Series.of(data, 2, NAMED, exogenous, None)
    meant = Series.of(data.assign(row=range(60)), 2, NAMED, "oil", "row")
    np.testing.assert_array_equal(meant.values, DATA[NAMED])


@pytest.mark.parametrize(
    "data",
    [
        DATA.assign(year=MONTHS.year),
        DATA.assign(month=MONTHS.month),
        DATA.assign(Jahr=1990 + np.arange(60) // 4),
        DATA.assign(obs=np.delete(np.arange(61), 9)).set_axis(MONTHS),
        DATA.assign(time=np.round(1990 + np.arange(60) / 12, 2)).set_axis(MONTHS),
    ],
)
def test_a_time_is_not_fitted_as_a_variable(data):
    with pytest.raises(bj.DataError, match=f"'{data.columns[-1]}' would be fitted as a variable"):
        series(data)
    for variables in (NAMED, [*NAMED, data.columns[-1]]):
        assert Series.of(data, 2, variables, "oil", None).variables == variables


@pytest.mark.filterwarnings("error")
def test_amounts_that_resemble_times_are_variables():
    rng = np.random.default_rng(0)
    amounts = {
        "t": rng.integers(0, 6, 60),
        "time": rng.gamma(9, size=60),
        "log_population": 1950 + rng.normal(0.25, 0.01, 60).cumsum(),
        "index": 1800 + rng.integers(-2, 3, 60).cumsum(),
    }
    assert series(DATA.assign(**amounts)).variables == [*NAMED, *amounts]


def test_rows_ahead_that_cannot_be_placed_are_named():
    past, future = series(DATA[:50]), DATA[["oil"]][50:53]
    with pytest.raises(bj.DataError, match="begin at 70"):
        past.ahead(future.set_axis([70, 71, 72]), 3)
    with pytest.raises(bj.DataError, match="does not rise in even steps"):
        past.ahead(future.set_axis(MONTHS[50:53])[::-1], 3)
    with pytest.raises(bj.DataError, match="does not rise in even steps"):
        past.paths(pd.DataFrame({"price": [1, 2, 3]}, MONTHS[[50, 51, 53]]))
    for placed in (future.set_axis(MONTHS[50:53]), future.reset_index(drop=True)):
        np.testing.assert_array_equal(past.ahead(placed.assign(month=[11, 12, 1]), 3), future)


def test_a_numbered_future_is_aligned_by_number_or_named():
    past, expected = series(DATA[:50]), DATA[["oil"]][50:53]
    for future in (DATA, DATA[45:], DATA[50:], DATA[50:].reset_index(drop=True)):
        np.testing.assert_array_equal(past.ahead(future[["oil"]], 3), expected)
    with pytest.raises(bj.DataError, match="future lacks 50, 51, 52"):
        past.ahead(DATA[47:50], 3)
    for model in (past, series(DATA[:50].set_axis(MONTHS[:50]))):
        with pytest.raises(bj.DataError, match="first 5 rows end with the last values of the data"):
            model.ahead(DATA[45:].reset_index(drop=True), 3)
    with pytest.warns(bj.DataWarning, match="'price', 'quantity', which are ignored"):
        past.ahead(DATA, 3)


def test_trading_days_go_on_in_future():
    days = pd.bdate_range("2021-01-04", periods=62).delete([10, 52])
    with pytest.warns(bj.DataWarning, match="trading days, with holidays on 2021-01-18"):
        past = series(DATA.set_axis(days)[:50])
    with pytest.warns(bj.DataWarning, match="ahead skip 2021-03-17"):
        past = past.with_holidays_in(future := DATA[["oil"]].set_axis(days), None)
    np.testing.assert_array_equal(past.ahead(future, 3), DATA[["oil"]][50:53])
    assert past.labels(48, 51) == list(days[50:53])


@pytest.mark.slow
def test_persistence_by_position_or_by_label():
    def means(persistence):
        model = supply_and_demand(market(), minnesota=bj.svar.Minnesota(persistence=persistence))
        return model._problem.prior.mean

    for given in ([0, 1], np.array([0.0, 1.0]), pd.Series({"quantity": 1, "price": 0})):
        np.testing.assert_array_equal(means(given), means({"price": 0}))
    with pytest.raises(ValueError, match="3 values, but the variables are price, quantity"):
        means([0, 1, 1])


def flipped(base, *first):
    return dist.TransformedDistribution(base, [*first, AffineTransform(0, -1)], validate_args=False)


@pytest.mark.slow
def test_a_transformed_prior_keeps_its_sign():
    for law in (flipped(dist.Normal(), ExpTransform()), flipped(dist.Beta(2, 2)).expand([1])):
        assert support(law)(np.array([-0.5, 0.5])).tolist() == [True, False]


@pytest.mark.calibration
def test_so_do_its_draws():
    priors = {"beta": flipped(dist.HalfNormal(1, validate_args=False)), "alpha": dist.HalfNormal(1)}
    fit = supply_and_demand(market(), priors=priors).fit(1000, 300, 2, progress=False)
    assert fit.posterior["beta"].max() < 0 > fit.prior["beta"].max()
    assert fit.prior["beta"].median() == pytest.approx(-stats.halfnorm.median(), abs=0.15)
