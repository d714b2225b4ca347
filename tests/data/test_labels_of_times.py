"""Any label of a time finds its period by the instant, and by one rule."""

import numpy as np
import pandas as pd
import pytest

import bayesjax as bj
from bayesjax.data.time.calendar import Calendar
from tests.designs import staggered
from tests.panel import helpers
from tests.svar.helpers import SIGNS, market

ZONES = ["Europe/Berlin", "Europe/London", "America/New_York", "Asia/Kolkata", "Australia/Sydney"]


def column(times):
    return pd.Series(times, name="time")


def calendar_of(times):
    return Calendar.of(column(times))


# Two days before each change of clocks. Kolkata has none.
STARTS = {
    "Europe/Berlin": ["2021-03-26", "2021-10-29"],
    "Europe/London": ["2021-03-26", "2021-10-29"],
    "America/New_York": ["2021-03-12", "2021-11-05"],
    "Asia/Kolkata": ["2021-03-26"],
    "Australia/Sydney": ["2021-04-02"],
}


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("frequency", ["15min", "h", "D", "W", "MS"])
def test_the_same_instants_in_any_zone_and_spelling(zone, frequency):
    rng = np.random.default_rng(0)
    for start in STARTS[zone]:
        length = {"15min": 300, "h": 80}.get(frequency, 12)
        times = pd.date_range(start, periods=length, freq=frequency, tz=zone)
        cut = rng.integers(4, 9)
        calendar, later = calendar_of(times[:cut]), times[cut:]
        for spelled in (
            later,
            later.tz_convert("UTC"),
            later.tz_convert(rng.choice(ZONES)).astype(str),
        ):
            assert calendar.locate(column(spelled)).tolist() == list(range(cut, length))
        labels = calendar.labels(range(cut, length))
        assert [own.tz_localize(None) for own in labels] == list(later.tz_localize(None))
        assert calendar.locate(column(labels)).tolist() == list(range(cut, length))


@pytest.mark.parametrize("zone", ZONES[:3])
@pytest.mark.parametrize("frequency", ["D", "W", "MS"])
@pytest.mark.parametrize("start", ["2021-03-05", "2021-03-25", "2021-10-01", "2021-10-28"])
def test_local_midnights_stored_in_utc_are_consecutive(zone, frequency, start):
    times = pd.date_range(start, periods=40, freq=frequency, tz=zone).tz_convert("UTC")
    assert calendar_of(times).locate(column(times)).tolist() == list(range(40))


QUARTERS = pd.period_range("1980Q1", periods=12, freq="Q")
CALENDARS = {
    "Periods": QUARTERS,
    "text": QUARTERS.astype(str),
    "first days": QUARTERS.to_timestamp(),
    "last days": QUARTERS.to_timestamp(how="end").normalize(),
    "R's years": 1980 + np.arange(12) / 4,
}


@pytest.mark.parametrize("name", CALENDARS)
def test_a_time_belongs_to_the_period_that_holds_it(name):
    calendar = calendar_of(CALENDARS[name])
    for day in pd.Timestamp("1978-01-01") + pd.to_timedelta(
        np.random.default_rng(0).integers(2500, size=20), "D"
    ):
        quarter = day.to_period("Q")
        for label in (
            day,
            str(day.date()),
            day.to_period("M"),
            f"{day:%Y-%m}",
            quarter,
            str(quarter),
        ):
            assert calendar.periods_of(label, "date")[:2] == (quarter.ordinal - 40,) * 2, label
    assert calendar.locate(column(pd.period_range("1983Q1", periods=2, freq="Q"))).tolist() == [
        12,
        13,
    ]
    if name != "R's years":  # There a whole year is its first quarter.
        assert calendar.periods_of(1981, "date")[:2] == (4, 7)
        with pytest.raises(bj.DataError, match="in the same way"):
            calendar.locate(column([1983]))


def test_years_and_dates_stand_for_each_other():
    years, dates = np.arange(2000, 2006), pd.date_range("2000-06-30", periods=6, freq="12ME")
    assert calendar_of(years).locate(column(dates)).tolist() == list(range(6))
    assert calendar_of(dates).locate(column(years)).tolist() == list(range(6))


@pytest.mark.parametrize("frequency", ["SMS", "SME", "SMS-16"])
def test_half_monthly_dates(frequency):
    times = pd.date_range("2020-01-01", periods=30, freq=frequency)
    calendar = calendar_of(times[:9])
    assert calendar.locate(column(times)).tolist() == list(range(30))
    assert calendar.labels(range(30)) == list(times)


@pytest.mark.parametrize("digits", [2, 3, 10])
def test_months_as_fractions_of_a_year(digits):
    calendar = calendar_of(times := np.round(1965 + np.arange(5, 30) / 12, digits))
    assert calendar.locate(column(times)).tolist() == list(range(25))
    assert str(calendar.label(0)) == "1965-06"


def test_years_of_two_digits_go_on_into_the_next_century(data_file):
    data = bj.read_table(data_file("inputs/two-digit-years.csv"), wide=True)
    with pytest.warns(bj.DataWarning, match="years of two digits"):
        assert "1996 to 2003" in str(bj.PanelModel(data, "value", "id", "time"))
    assert calendar_of([1, 2, 3, 60, 90]).first == 1


def firms(years):
    return pd.DataFrame({"firm": np.repeat(range(30), len(years)), "year": np.tile(years, 30)})


@pytest.mark.parametrize("first", [2000, 2006])
@pytest.mark.parametrize("stray", [20007, 207, 2070, 1907])
def test_a_time_that_is_far_from_all_others_is_named_with_its_unit(stray, first):
    data = firms(range(first, 2008))
    data.loc[(data["firm"] == 5) & (data["year"] == 2007), "year"] = stray
    with pytest.raises(bj.DataError, match=f"has {stray} in 1 row, for firm 5, far from"):
        Calendar.of(data["year"], data["firm"])
    data["year"] = pd.Categorical(data["year"], ordered=True)
    assert Calendar.of(data["year"], data["firm"]).first == min(stray, first)


@pytest.mark.parametrize("stray", [20007, 207, 2070])
def test_so_is_a_whole_wave_that_is_in_no_likely_year(stray):
    with pytest.raises(bj.DataError, match=f"has {stray} in 30 rows"):
        calendar_of(firms([2004, 2005, 2006, stray])["year"])


def spatial(data, **options):
    weights = np.roll(np.eye(data["id"].nunique()), 1, axis=1)
    return bj.SpatialPanelModel(data, "y", "x", unit="id", time="year", weights=weights, **options)


FAMILIES = {
    "panel": helpers.model,
    "panel VAR": lambda data: bj.PanelVAR(data, ["y", "x"], "id", "year"),
    "backtest": lambda data: bj.panel.backtest(data, "y", "id", "year"),
    "static spatial": spatial,
    "dynamic spatial": lambda data: spatial(data, dynamic=True),
    "trends": lambda data: bj.ParallelTrendsModel.from_panel(
        data.assign(cohort=data["year"][3]).eval("cohort = cohort.where(id > 9)", engine="python"),
        "y", "id", "year", "cohort", staggered.COLUMNS[-1],
    ),
    "VAR": lambda data: bj.SignRestrictedVAR(
        data.loc[data["id"] == 0, ["y", "x", "year"]], 1, {"s": {"y": "+"}}, time="year"
    ),
}  # fmt: skip


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("stray", "ending"), [(20007, None), (2070, "-12-31")])
def test_every_family_names_a_stray_time(family, stray, ending):
    data = helpers.panel(periods=12)
    data.loc[11, "year"] = stray
    if ending:
        data["year"] = pd.to_datetime(data["year"].astype(str) + ending)
    with pytest.raises(bj.DataError, match=f"has {stray}.* in 1 row.*far from all its other"):
        FAMILIES[family](data)


@pytest.mark.filterwarnings("error")
def test_an_early_wave_that_all_units_have_is_not():
    assert calendar_of(np.tile([1950, 2000, 2001, 2002], 30)).first == 1950


def annual(**options):
    data = market(40).reset_index(drop=True).assign(year=range(1980, 2020), oil=np.sin(range(40)))
    return bj.SignRestrictedVAR(data, 1, SIGNS, time="year", **options)._problem.series


def test_given_and_future_are_matched_by_an_index_of_years():
    series = annual(exogenous="oil")
    np.testing.assert_array_equal(series.paths({"price": {2022: 5}})[:, 0], [np.nan, np.nan, 5])
    future = pd.DataFrame({"oil": [3, 2, 1, 0]}, [2022, 2021, 2020, 2019])
    assert series.ahead(future, 2).ravel().tolist() == [1, 2]
    assert series.ahead(future.reset_index(drop=True), 2).ravel().tolist() == [3, 2]
    with pytest.raises(bj.DataError, match="begin at 3"):
        series.paths({"price": {3: 5}})


def event_study(data, **options):
    return bj.ParallelTrendsModel.from_panel(data, *staggered.COLUMNS, **options).estimates


PANEL = staggered.simulate(200, 0)


def months(years, day=1):
    return pd.to_datetime({"year": 2020, "month": (years - 2000).clip(1), "day": day}).where(
        years > 0
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.assign(
            year=months(d["year"]), cohort=months(d["cohort"] - (d["cohort"] > 0), 20)
        ),
        lambda d: d.assign(
            year=months(d["year"]).dt.to_period("M"), cohort=months(d["cohort"], 20)
        ),
        lambda d: d.assign(
            year=months(d["year"]) + pd.offsets.MonthEnd(), cohort=months(d["cohort"], 20)
        ),
        lambda d: d.assign(cohort=d["cohort"].map(lambda year: f"{year}-07-04" if year else "")),
        lambda d: d.assign(year=pd.to_datetime(d["year"].astype(str) + "-06-30")),
    ],
    ids=["between dates", "Periods", "month ends", "whole years", "years with dates"],
)
def test_a_cohort_that_is_written_otherwise(change):
    np.testing.assert_allclose(event_study(change(PANEL)), event_study(PANEL))


@pytest.mark.parametrize("has_labelled_times", [True, False])
def test_labelled_cohorts(tmp_path, has_labelled_times):
    waves = {year - 2000: str(year) for year in staggered.PERIODS}
    labels = {"year": waves, "cohort": waves | {99: "never"}}
    data = PANEL.assign(
        year=PANEL["year"] - 2000, cohort=(PANEL["cohort"] - 2000).replace(-2000, 99)
    )
    if not has_labelled_times:
        data, labels = PANEL, {"cohort": {0: "control", 2005: "early", 2007: "late", 2008: "last"}}
    data.to_stata(path := tmp_path / "panel.dta", value_labels=labels, write_index=False)
    np.testing.assert_allclose(event_study(bj.read_table(path)), event_study(PANEL))


@pytest.mark.parametrize("control", ["never", "not-yet"])
def test_a_negative_code_for_the_never_treated_is_named(control):
    with pytest.raises(bj.DataError, match=r"cohort -1.*never treated"):
        event_study(PANEL.replace({"cohort": {0: -1}}), control=control)


def test_a_mistyped_cohort_is_named_but_a_code_for_never_is_not():
    with pytest.raises(bj.DataError, match="cohort 20007, which is no year"):
        event_study(PANEL.replace({"cohort": {2007: 20007}}))
    coded = PANEL.replace({"cohort": {0: 10000}})
    np.testing.assert_allclose(event_study(coded), event_study(PANEL))


def test_a_row_with_no_weight_is_left_out_in_any_period():
    is_wild = (PANEL["unit"] % 3 == 0) & (PANEL["year"] == 2009)
    data = PANEL.assign(y=PANEL["y"] + 50 * is_wild, weight=PANEL["weight"] * ~is_wild)
    np.testing.assert_allclose(
        *(event_study(own, weights="weight") for own in (data, data[~is_wild]))
    )
