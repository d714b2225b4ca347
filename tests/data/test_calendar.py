import pandas as pd
import pytest

from bayesjax import DataError
from bayesjax.data.calendar import Calendar

DATE = pd.Timestamp


@pytest.mark.parametrize(
    ("times", "periods", "following"),
    [
        ([1994, 1990, 1998, 1992], [2, 0, 4, 1], 2000),
        ([1970, 1972, 1975], [0, 2, 5], 1976),
        (pd.period_range("2000", periods=3, freq="2Y"), [0, 1, 2], pd.Period("2006", "2Y")),
        (
            ["2021-01-01", "2021-02-12", "2021-03-26", "2021-05-07"],
            [0, 1, 2, 3],
            DATE("2021-06-18"),
        ),
        (
            ["2021-01-08", "2021-01-11", "2021-01-12", "2021-01-15"],
            [0, 1, 2, 5],
            DATE("2021-01-18"),
        ),
        (["9", "10", "11"], [0, 1, 2], 12),
        (["2001q4", "2002-Q1", "2002 Q3"], [0, 1, 3], pd.Period("2002Q4")),
        (["2001-11", "2002m1", "2002-03"], [0, 1, 2], pd.Period("2002-05")),
        (["2000-12-31", "2001-01-31", "2001-02-28"], [0, 1, 2], DATE("2001-03-31")),
        (["1999-07-01", "2000-07-01", "2002-07-01"], [0, 1, 3], DATE("2003-07-01")),
        (["2021-01-29", "2021-02-26", "2021-03-31"], [0, 1, 2], DATE("2021-04-29")),
        (["2021-01-25", "2021-02-01", "2021-02-15"], [0, 1, 3], DATE("2021-02-22")),
        (
            pd.date_range("2021-03-01", periods=2, freq="MS", tz="Europe/Rome"),
            [0, 1],
            DATE("2021-05-01"),
        ),
    ],
)
def test_the_step_is_inferred(times, periods, following):
    column = pd.Series(times, name="t")
    calendar = Calendar.of(column)
    assert calendar.locate(column).tolist() == periods
    assert calendar.label(max(periods) + 1) == following


@pytest.mark.parametrize(
    "times", [["01/02/2001", "01/03/2001"], ["2001Q1", "2001-05"], [2001, "2001Q2"], ["2001-02-30"]]
)
def test_unclear_times_are_named(times):
    with pytest.raises(DataError, match="cannot be put on one grid"):
        Calendar.of(pd.Series(times, name="t"))


@pytest.mark.parametrize("times", [[200111, 200112, 200201], [20014, 20021]])
def test_years_with_a_month_or_quarter_attached_are_named(times):
    with pytest.raises(DataError, match="month or quarter attached"):
        Calendar.of(pd.Series(times))


def test_later_data_must_be_on_the_same_grid():
    calendar = Calendar.of(pd.Series([1990, 1992]))
    with pytest.raises(DataError, match=r"between the model's periods.*1995"):
        calendar.locate(pd.Series([1994, 1995]))
    with pytest.raises(DataError, match="Write them in the same way"):
        calendar.locate(pd.Series(["1994Q1"]))
