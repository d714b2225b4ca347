import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesjax as bj
from bayesjax.data.time.calendar import Calendar
from bayesjax.data.time.ticks import stata_week
from tests.data.test_properties import SEEDED

DATE = pd.Timestamp


def placed(*units):
    """The calendar, each unit's periods, and what was said of them."""
    column = pd.Series([time for own in units for time in own], name="t")
    owners = pd.Series(np.repeat(range(len(units)), list(map(len, units))))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        calendar = Calendar.of(column, owners)
    periods = calendar.locate(column)
    labels = pd.Series([calendar.label(period) for period in range(periods.max() + 3)])
    assert calendar.locate(labels).tolist() == list(range(len(labels)))
    said = " ".join(str(own.message) for own in caught)
    return calendar, [periods[owners == unit].tolist() for unit in range(len(units))], said


@SEEDED
@given(
    months=st.lists(st.integers(1, 12), min_size=2, max_size=6),
    drifts=st.lists(st.integers(-5, 5), min_size=6, max_size=6),
    frequency=st.sampled_from([12, 6, 3]),
    skipped=st.integers(1, 8),
)
@pytest.mark.slow
def test_fiscal_periods_that_differ_by_firm_and_drift(months, drifts, frequency, skipped):
    steps = [step for step in range(6) if step != skipped]
    units = [
        [
            (pd.Period(f"2010-{month}") + frequency * step).end_time.normalize()
            + pd.Timedelta(days=drifts[step])
            for step in steps
        ]
        for month in months
    ]
    for periods in placed(*units)[1]:
        assert [period - periods[0] for period in periods] == steps


@SEEDED
@given(
    start=st.dates(DATE("1960").date(), DATE("2030").date()),
    moves=st.dictionaries(st.integers(0, 19), st.sampled_from([-1, 1]), min_size=1, max_size=3),
    weeks=st.sampled_from([1, 2]),
)
@pytest.mark.slow
def test_weeks_with_holidays(start, moves, weeks):
    days = [DATE(start) + pd.Timedelta(days=7 * weeks * at + moves.get(at, 0)) for at in range(20)]
    _, periods, said = placed(days)
    assert periods == [list(range(20))] and "each was placed in its" in said


@SEEDED
@given(
    closed=st.sets(st.integers(1, 58), min_size=1, max_size=6),
    week=st.sampled_from(["Mon Tue Wed Thu Fri", "Sun Mon Tue Wed Thu", "Mon Tue Wed Thu Fri Sat"]),
    clock=st.sampled_from(["0h", "16h"]),
)
@pytest.mark.slow
def test_trading_days(closed, week, clock):
    days = pd.bdate_range("2019-11-04", periods=61, freq="C", weekmask=week) + pd.Timedelta(clock)
    open_days = days[:60].delete(list(closed))
    calendar, periods, said = placed(open_days)
    assert periods == [list(range(len(open_days)))] and "trading days" in said
    assert [calendar.label(at) for at in range(len(open_days) + 1)] == [*open_days, days[60]]


@SEEDED
@given(
    change=st.sampled_from(
        [("Europe/Rome", "2021-03-27"), ("Europe/Rome", "2021-10-30"), ("US/Eastern", "2020-10-31")]
    ),
    step=st.sampled_from(["30min", "1h", "3h", "D"]),
    as_text=st.booleans(),
)
def test_times_with_a_zone_across_a_change_of_clocks(change, step, as_text):
    times = pd.date_range(change[1], periods=80, freq=step, tz=change[0])
    _, periods, said = placed(times.astype(str) if as_text else times)
    assert periods == [list(range(80))] and ("UTC" in said) == (step != "D")


def test_local_hours_skip_one_in_spring_and_repeat_one_in_autumn():
    spring, autumn = (
        pd.date_range(start, periods=40, freq="h", tz="Europe/Rome").tz_localize(None)
        for start in ("2021-03-27", "2021-10-30")
    )
    _, periods, said = placed(spring)
    assert periods == [list(range(40))] and "skips 2021-03-28 02:00" in said
    with pytest.raises(bj.DataError, match="If the clocks were put back"):
        bj.SignRestrictedVAR(pd.DataFrame({"a": np.sin(range(40))}, autumn), 1, {"s": {"a": 1}})


def test_statas_weeks_run_on_into_the_new_year():
    calendar, periods, said = placed([stata_week(2019, 51), stata_week(2019, 52), DATE("2020")])
    assert (periods, calendar.label(3)) == ([[0, 1, 2]], DATE("2020-01-08")) and "Stata's" in said


def test_the_warning_says_how_and_later_dates_may_drift_further():
    december, june = (pd.date_range("2015", periods=4, freq=end) for end in ("YE", "YE-JUN"))
    calendar, periods, said = placed(december, june)
    assert periods == [[0, 1, 2, 3]] * 2 and "2015-06-30 to 2015-12-31 count as 2015" in said
    assert calendar.locate(pd.Series(["2020-01-03", "2020-06-27"])).tolist() == [4, 5]


def test_odd_dates_are_named():
    ends = list(pd.date_range("2010", periods=8, freq="YE"))
    with pytest.raises(bj.DataError, match=r"same year .*2013-03-31"):
        placed(ends, [*ends[:3], DATE("2013-03-31"), DATE("2013-06-30"), *ends[3:]], ends)


@pytest.mark.parametrize(
    ("times", "following"),
    [
        ([201909, 201910, 201911, 201912], 202001),
        ([201903, 201906, 201909, 201912], 202003),
        ([20191, 20192, 20193, 20194], 20201),
        ([20190129, 20190130, 20190131], 20190201),
        ([201712, 201812, 201912], 202012),
        (["2018w50", "2018w51", "2018w52"], DATE("2019-01-01")),
        (["2020-W52", "2020-W53", "2021-W01"], pd.Period("2021-01-11", "W")),
        (["2001H2", "2002H1", "2002 H2"], pd.Period("2003Q1", "2Q")),
        (["Wave 9", "Wave 10", "Wave 11"], 12),
        (pd.to_datetime(["1990-12-31", "1992-12-31", "1994-12-31"]), DATE("1996-12-31")),
        (pd.bdate_range("2021-01-06", periods=3), DATE("2021-01-09")),
    ],
)
def test_even_times_need_no_remark(times, following):
    calendar, periods, said = placed(times, times)
    assert (periods[0], said) == (list(range(len(times))), "")
    assert calendar.label(len(times)) == following


def test_months_that_are_missing_at_random_stay_months():
    rng, months = np.random.default_rng(0), pd.period_range("2001-01", periods=60, freq="M")
    calendar, _, said = placed(*(months[rng.random(60) < 0.3] for _ in range(30)))
    assert (calendar.step_text, said) == ("1 month", "")
