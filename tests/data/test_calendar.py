import pandas as pd
import pytest

from bayesjax import DataError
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
        lambda days: days.as_unit("s").asi8,
    ],
)  # fmt: skip
def test_spellings_of_dates(days, spell):
    column = pd.Series(spell(days), name="t")
    calendar = Calendar.of(column)
    assert calendar.locate(column).tolist() == list(range(len(days)))
    assert calendar.locate(column[-1:]).tolist() == [len(days) - 1]
    assert [calendar.label(period) for period in range(len(days))] == list(days)


@pytest.mark.parametrize(
    ("days", "origin", "rival"),
    [
        (QUARTERS, "1899-12-30", None),
        (MONTH_ENDS, "1960-01-01", None),
        (MONTH_ENDS, "1899-12-30", "24806 is 1967-11-30 or 2027-12-01"),
        (QUARTERS, "1960-01-01", "14426 is 1939-06-30 or 1999-07-01"),
    ],
)
def test_day_numbers_are_dates_only_if_one_origin_fits(days, origin, rival):
    column = pd.Series((days - DATE(origin)).days, name="t")
    if rival:
        with pytest.raises(DataError, match=f"{rival}.*origin="):
            Calendar.of(column)
        column = pd.to_datetime(column, unit="D", origin=origin)
    assert Calendar.of(column).labels(range(len(days))) == list(days)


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
        (["1950-1954", "1955-1959", "1960-1964"], 1950),
        (["1995\N{EN DASH}99", "2000\N{EN DASH}04", "2005\N{EN DASH}07"], 1995),
        (["1950 - 1955", "1955 - 1960", "1960 - 1965"], 1950),
        (["31.12.67", "31.12.68", "31.12.69"], DATE("1967-12-31")),
    ],
)
def test_spellings_of_periods(times, first):
    column = pd.Series(times, name="t")
    calendar = Calendar.of(column)
    assert (calendar.locate(column).tolist(), calendar.label(0)) == ([0, 1, 2], first)


@pytest.mark.parametrize("day_first", [True, False])
@pytest.mark.parametrize(
    ("days", "is_plain"),
    [
        (QUARTERS, True),
        (pd.date_range("2001-01-01", periods=14, freq="MS"), True),
        (pd.date_range("2001-01-01", periods=4, freq="YS"), True),
        (pd.date_range("2001-01-01", periods=12, freq="MS"), False),
        (pd.date_range("2001-03-01", periods=9), False),
        (pd.date_range("2001-07-01", periods=5, freq="12MS"), False),
    ],
)
def test_where_both_orders_fit_the_dates_are_right_or_named(days, is_plain, day_first, recwarn):
    column = pd.Series(days.strftime("%d/%m/%Y" if day_first else "%m/%d/%Y"), name="t")
    if not is_plain:
        with pytest.raises(DataError, match=r"first, so that [\d/]+ is 2001.* or 2001.*dayfirst="):
            Calendar.of(column)
        column = pd.to_datetime(column, dayfirst=day_first)
    assert Calendar.of(column).labels(range(len(days))) == list(days) and not recwarn


def test_later_ranges_of_years_find_their_periods():
    calendar = Calendar.of(pd.Series(["1985-89", "1990-94", "1995-99"]))
    assert calendar.locate(pd.Series(["2000-04", "2005-2009"])).tolist() == [3, 4]
    assert calendar.locate(pd.Series([2000])).tolist() == [3] and calendar.label(3) == 2000


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/2001", "02/01/2001", "03/03/2001"], "can be read month first or day first"),
        (["1950-1954", "1955-1961", "1962-1965"], "periods of different lengths"),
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
