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
        ahead = past.ahead(DATA[["oil"]].set_axis(days), 3)
    np.testing.assert_array_equal(ahead, DATA[["oil"]][50:53])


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
