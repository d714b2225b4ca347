import pandas as pd
import pytest

from bayesjax import DataError, DataWarning
from bayesjax.data.time.calendar import Calendar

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


MONTH_ENDS = pd.date_range("1967-11-30", periods=4, freq="ME")
QUARTERS = pd.date_range("1999-07-01", periods=7, freq="QS")


@pytest.mark.parametrize("days", [MONTH_ENDS, QUARTERS])
@pytest.mark.parametrize(
    "spell",
    [
        *(
            lambda days, pattern=pattern: days.strftime(pattern)
            for pattern in (
                "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %B %Y", "%b %d, %Y", "%d%b%Y",
                "%m/%d/%Y %H:%M", "%Y-%m-%dT00:00:00+05:30",
            )
        ),
        lambda days: days.strftime("%Y%m%d").astype(int),
        lambda days: (days - DATE("1899-12-30")).days,
        lambda days: (days - DATE("1960-01-01")).days,
        lambda days: days.as_unit("s").asi8,
    ],
)  # fmt: skip
def test_spellings_of_dates(days, spell):
    column = pd.Series(spell(days), name="t")
    calendar = Calendar.of(column)
    assert calendar.locate(column).tolist() == list(range(len(days)))
    assert calendar.locate(column[-1:]).tolist() == [len(days) - 1]
    if column.dtype.kind != "i":  # Counters from other origins can fit as well.
        assert [calendar.label(period) for period in range(len(days))] == list(days)


@pytest.mark.parametrize(
    ("times", "first"),
    [
        (["Nov 2001", "December 2001", "Jan 2002"], pd.Period("2001-11")),
        (["Nov-99", "Dec-99", "Jan-00"], pd.Period("1999-11")),
        (["11/2001", "12/2001", "1/2002"], pd.Period("2001-11")),
        ([200111, 200112, 200201], pd.Period("2001-11")),
        ([20013, 20014, 20021], pd.Period("2001Q3")),
        (["Q3 2001", "Q4 2001", "Q1 2002"], pd.Period("2001Q3")),
        (["2010/11", "2011/12", "2012/13"], 2010),
        (["31.12.67", "31.12.68", "31.12.69"], DATE("1967-12-31")),
    ],
)
def test_spellings_of_periods(times, first):
    column = pd.Series(times, name="t")
    calendar = Calendar.of(column)
    assert (calendar.locate(column).tolist(), calendar.label(0)) == ([0, 1, 2], first)


def test_a_reading_that_was_inferred_is_announced():
    with pytest.warns(DataWarning, match="read as day first, so that 01/10/2000 is 2000-10-01"):
        Calendar.of(pd.Series(QUARTERS.strftime("%d/%m/%Y")))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/2001", "02/01/2001", "03/03/2001"], "can be read month first or day first"),
        (["2001Q1", "2001-05"], "cannot be put on one grid"),
        ([2001, "2001Q2"], "cannot be put on one grid"),
        (["2001-02-30"], "cannot be put on one grid"),
        (["13/01/2001", "01/13/2001"], "cannot be put on one grid"),
        ([200103, 200104, 200201], "a month, a quarter or a half attached"),
    ],
)
def test_unclear_times_are_named(times, message):
    with pytest.raises(DataError, match=message):
        Calendar.of(pd.Series(times, name="t"))


def test_later_data_must_be_on_the_same_grid():
    calendar = Calendar.of(pd.Series([1990, 1992]))
    with pytest.raises(DataError, match=r"between the model's periods.*1995"):
        calendar.locate(pd.Series([1994, 1995]))
    assert calendar.locate(pd.Series(["1994Q1"])).tolist() == [2]
    with pytest.raises(DataError, match="Write them in the same way"):
        calendar.locate(pd.Series(["1995Q1"]))
