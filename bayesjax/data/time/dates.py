"""Time labels as integers, Periods and Timestamps.

Some spellings, such as 01/02/2001, can be read only from a whole column. `readings` gives every
way that fits all of its labels.

If both orders of day and month fit, one is taken only if it gives a regular series with at most a
third as many periods. Numbers are serial dates if all fall on the same day of the month under just
one program's origin. Ranges of years must be equally long, except that the last may end early.
"""

import contextlib
import datetime
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dateutil.parser import parserinfo

from bayesjax.data.time.ticks import WEEKS_PER_YEAR, stata_week

_CLOCK = r"(?:[ T](?P<clock>\d\d?:\d\d.*))?"
_WHOLE = re.compile(r"[+-]?\d{1,18}(\.0*)?")
_QUARTERS = [r"(?P<y>\d{4})[-:/ ]?q(?P<q>[1-4])", r"q(?P<q>[1-4])[-/ ]?(?P<y>\d{4})"]
_HALVES = [r"(?P<y>\d{4})[-:/ ]?[hs](?P<h>[12])", r"[hs](?P<h>[12])[-/ ]?(?P<y>\d{4})"]
# ISO's weeks, and the text of a weekly pandas Period.
_WEEKS = [r"(?P<y>\d{4})-w(?P<iso>\d\d?)"]
_WEEK_SPAN = re.compile(r"(\d{4}-\d\d-\d\d)/(\d{4}-\d\d-\d\d)")
_MONTHS = [
    r"(?P<y>\d{4})[-m/:](?P<m>\d\d?)",
    r"(?P<m>\d\d?)[-/](?P<y>\d{4})",
    r"(?P<name>[a-z]{3,9})\.?[-/ ]*(?P<y>\d{4})",
    r"(?P<y>\d{4})[-/ ]*(?P<name>[a-z]{3,9})",
]
_DAYS = [
    r"(?P<y>\d{4})([-/.])(?P<m>\d\d?)\2(?P<d>\d\d?)" + _CLOCK,
    r"(?P<d>\d\d?)\.?[-/ ]*(?P<name>[a-z]{3,9})\.?[-/ ,]*(?P<y>\d{4})" + _CLOCK,
    r"(?P<name>[a-z]{3,9})\.? (?P<d>\d\d?),? (?P<y>\d{4})" + _CLOCK,
]
_CLEAR = re.compile(r"[\da-z].*\d.*", re.IGNORECASE)  # A quick test before the patterns.
# The spellings that need the whole column, in order of preference.
_UNCLEAR = {
    "month first": [r"(?P<m>\d\d?)([-/])(?P<d>\d\d?)\2(?P<y>\d\d|\d{4})" + _CLOCK],
    "day first": [
        r"(?P<d>\d\d?)([-/.])(?P<m>\d\d?)\2(?P<y>\d\d|\d{4})" + _CLOCK,
        r"(?P<d>\d\d?)[-/ ]?(?P<name>[a-z]{3,9})[-/ ]?(?P<y>\d\d)",
        r"(?P<name>[a-z]{3,9})[-/ ](?P<y>\d\d)",
    ],
    "year first": [r"(?P<y>\d\d)(-)(?P<m>\d\d)\2(?P<d>\d\d)"],
}
# Weeks of a year that has 52; or else ISO's, in which some years have 53.
_NUMBERED_WEEKS = {
    "weeks": [r"(?P<y>\d{4})[ :/]?w(?P<w>\d\d?)"],
    "ISO weeks": [r"(?P<y>\d{4})[ :/]?w(?P<iso>\d\d?)"],
}
_CODES = {
    "years with quarters": r"(?P<y>(?:1[5-9]|2[01])\d\d)(?P<q>[1-4])",
    "years with months": r"(?P<y>(?:1[5-9]|2[01])\d\d)(?P<m>\d\d)",
    "years with days": r"(?P<y>(?:1[5-9]|2[01])\d\d)(?P<m>\d\d)(?P<d>\d\d)",
    "years with weeks": r"(?P<y>(?:1[5-9]|2[01])\d\d)(?P<w>\d\d)",
    "years with ISO weeks": r"(?P<y>(?:1[5-9]|2[01])\d\d)(?P<iso>\d\d)",
}
WEEKS_OF_52 = ("weeks", "years with weeks")
_CODE_FORMATS = {
    "years with quarters": ("Q", "%Y%q"),
    "years with months": ("M", "%Y%m"),
    "years with days": ("D", "%Y%m%d"),
}
# The day or the instant that each kind of counter starts from, and its unit.
_COUNTERS = {
    "Excel's day numbers": ("1899-12-30", "D"),
    "Stata's day numbers": ("1960-01-01", "D"),
    "days since 1970": ("1970-01-01", "D"),
    "seconds since 1970": ("1970-01-01", "s"),
    "milliseconds since 1970": ("1970-01-01", "ms"),
}
PLAIN, FISCAL, NUMBERED, UNIVERSAL = "plain", "years that span two", "numbered", "UTC"
SHORT_YEARS, RANGES = "years of two digits", "ranges of years"
# Data are seldom older or newer than this, which tells a counter's origin and a slip of the pen.
FIRST_COUNTED_YEAR, LAST_OBSERVED_YEAR = 1900, 2040
# R's time series count in years, so that 1965.25 is the second quarter.
_FRACTIONS = {"years in quarters": (4, "Q"), "years in months": (12, "M")}
_NUMBERED = re.compile(r"([^\W\d]+)[ _.#]*(\d{1,9})")
_FISCAL = re.compile(r"(?:FY ?)?(\d{4})(?:[-/](\d\d|\d{4}))?")
_RANGE = re.compile(r"(\d{4}) ?(?:[-/_\u2013\u2014]|to) ?(\d\d|\d{4})")
LONGEST_RANGE = 50
_ENGLISH = parserinfo()


def as_time(label: Any) -> Any:
    """An integer, a Period or a Timestamp; or None for a label that is not plainly one."""
    return on_the_clock(with_zone(label))


def with_zone(label: Any) -> Any:
    """The same, with any zone kept."""
    if isinstance(label, pd.Period):
        return label
    if isinstance(label, datetime.date):
        return pd.Timestamp(label)
    text = str(label).strip()
    if _WHOLE.fullmatch(text):
        return int(text.split(".")[0])
    if _WEEK_SPAN.fullmatch(text):
        with contextlib.suppress(ValueError):
            return pd.Period(text)
    patterns = _QUARTERS + _MONTHS + _DAYS + _HALVES + _WEEKS
    return _matched(patterns, text) if _CLEAR.fullmatch(text) else None


def on_the_clock(time: Any) -> Any:
    """Without any zone."""
    return time.tz_localize(None) if isinstance(time, pd.Timestamp) else time


def _in_utc(time: Any) -> Any:
    return time.tz_convert(None) if getattr(time, "tz", None) else time


def read(labels: Sequence[Any], spelling: str) -> list[Any]:
    """The labels in one spelling, with None for those that do not fit it."""
    if spelling == PLAIN:
        return [as_time(label) for label in labels]
    if spelling == UNIVERSAL:
        return [_in_utc(with_zone(label)) for label in labels]
    if spelling == NUMBERED:
        matches = [_NUMBERED.fullmatch(str(label).strip().lower()) for label in labels]
        words = {match[1] for match in matches if match}
        return [int(match[2]) if match and len(words) == 1 else None for match in matches]
    if spelling in _NUMBERED_WEEKS:
        return [_matched(_NUMBERED_WEEKS[spelling], str(label).strip()) for label in labels]
    if spelling in _UNCLEAR:
        texts = [str(label).strip() for label in labels]
        times = _in_one_century(partial(_matched, _UNCLEAR[spelling]), texts)
        return list(map(on_the_clock, times))
    if spelling in _FRACTIONS:
        return [_fraction(str(label).strip(), *_FRACTIONS[spelling]) for label in labels]
    if spelling == FISCAL:
        return [_fiscal(str(label).strip()) for label in labels]
    if spelling == RANGES:
        return [years and years[0] for years in map(range_of_years, labels)]
    whole = [time if isinstance(time, int) else None for time in map(as_time, labels)]
    if spelling == SHORT_YEARS:
        return [n if n is None or not 0 <= n < 100 else 1950 + (n - 50) % 100 for n in whole]
    if spelling in _CODES:
        return [_matched([_CODES[spelling]], str(number)) for number in whole]
    return [_counted(number, *_COUNTERS[spelling]) for number in whole]


def fitting(labels: Sequence[Any], *spellings: str) -> dict[str, list[Any]]:
    """Those of the spellings that fit every label, with the times that they give."""
    found = {s: read(labels, s) for s in spellings if read(labels[:1], s)[0] is not None}
    return {s: times for s, times in found.items() if all(t is not None for t in times)}


def readings(labels: Sequence[Any]) -> dict[str, list[Any]]:
    """The spellings that fit every label. There are several only where it is truly unclear."""

    def first(*spellings: str) -> dict[str, list[Any]]:
        return next(filter(None, (fitting(labels, spelling) for spelling in spellings)), {})

    plain = fitting(labels, PLAIN)
    if plain and all(isinstance(time, int) for time in plain[PLAIN]):
        gaps = np.diff(np.unique(plain[PLAIN]))
        if len(gaps) < 2 or (gaps == gaps[0]).all():  # Even steps are right as they are.
            return plain
        if _passes_a_century(np.unique(plain[PLAIN])):
            return fitting(labels, SHORT_YEARS)
        counters = {s: t for s, t in fitting(labels, *_COUNTERS).items() if _by_the_month(t)}
        likely = {s: times for s, times in counters.items() if _are_observed(times)}
        return first(*_CODES) or likely or counters or plain
    if plain and all(isinstance(time, pd.Timestamp) for time in plain[PLAIN]):
        universal = fitting(labels, UNIVERSAL)
        return universal if _is_more_even(universal[UNIVERSAL], plain[PLAIN]) else plain
    has_pairs = len(labels) > 1 and all(isinstance(label, str) for label in labels)
    fiscal = fitting(labels, FISCAL) if has_pairs else {}
    # One stray 1992.5 among whole years is no series of quarters.
    fractions = _FRACTIONS if 3 * sum(as_time(own) is None for own in labels) > len(labels) else ()
    return (
        fiscal or plain or first(*_NUMBERED_WEEKS, *fractions, RANGES) or fitting(labels, *_UNCLEAR)
    )


def _is_more_even(universal: list[pd.Timestamp], local: list[pd.Timestamp]) -> bool:
    """Hours run on evenly in UTC across a change of clocks, whereas days do so on the clock."""
    ours, theirs = (
        np.unique(pd.DatetimeIndex(own).as_unit("s").asi8) for own in (universal, local)
    )
    if len(theirs) < 2 or len(ours) < 2:
        return False
    # The share of each one's grid that is empty. Days in several zones fill little of UTC's.
    empty = [
        1 - (len(own) - 1) * np.gcd.reduce(np.diff(own)) / np.ptp(own) for own in (ours, theirs)
    ]
    is_hourly = np.median(np.diff(theirs)) <= 3600
    return bool(empty[0] < empty[1] or (is_hourly and len(ours) > len(theirs)))


def code_of(numbers: list[int]) -> str | None:
    """What numbers such as 201909 to 201912 stand for, if they count evenly within one year."""
    for code in fitting(numbers, *_CODE_FORMATS):
        if len(numbers) > 1 and code_distance(numbers[0], numbers[-1], code) == numbers[-1]:
            return code
    return None


def code_distance(first: int, number: int, code: str) -> int:
    """`first`, plus the periods from it to `number`. A number that is no such code is kept."""
    start, time = read([first, number], code)
    frequency = _CODE_FORMATS[code][0]
    if time is None:
        return number
    return first + pd.Period(time, frequency).ordinal - pd.Period(start, frequency).ordinal


def code_after(first: int, periods: int, code: str) -> int:
    """The code of the period that many after `first`."""
    frequency, pattern = _CODE_FORMATS[code]
    return int((pd.Period(read([first], code)[0], frequency) + periods).strftime(pattern))


def _matched(patterns: list[str], text: str, first_year: int = 1969) -> Any:
    """`first_year` begins the hundred years in which a year of two digits lies."""
    match = next(filter(None, (re.fullmatch(p, text, re.IGNORECASE) for p in patterns)), None)
    if match is None:
        return None
    parts = match.groupdict()
    year = (
        int(parts["y"])
        if len(parts["y"]) == 4
        else first_year + (int(parts["y"]) - first_year) % 100
    )
    month = _ENGLISH.month(parts["name"]) if "name" in parts else int(parts.get("m", 1))
    try:
        day = pd.Timestamp(datetime.date(year, month or 0, int(parts.get("d", 1))))
        if parts.get("clock"):
            return pd.Timestamp(f"{day.date()} {parts['clock']}")
        if "iso" in parts:
            return pd.Period(datetime.date.fromisocalendar(year, int(parts["iso"]), 1), "W")
    except ValueError:
        return None
    if "w" in parts:
        return stata_week(year, int(parts["w"])) if 0 < int(parts["w"]) <= WEEKS_PER_YEAR else None
    if "h" in parts:
        return pd.Period(year=year, quarter=2 * int(parts["h"]) - 1, freq="Q").asfreq("2Q", "start")
    if "q" in parts:
        return pd.Period(year=year, quarter=int(parts["q"]), freq="Q")
    return day if "d" in parts else day.to_period("M")


def _in_one_century(parse: Callable[..., Any], texts: list[str]) -> list[Any]:
    """Years of two digits run on without a jump: 58 to 16 is 1958 to 2016."""
    times = [parse(text) for text in texts]
    years = np.unique([time.year for time in times if time is not None])
    if len(years) > 1 and np.diff(years).max() > 100 - np.ptp(years):
        return [parse(text, years[np.diff(years).argmax() + 1] - 100) for text in texts]
    return times


def _passes_a_century(numbers: np.ndarray) -> bool:
    """Whether sorted numbers go on from the nineties to 00, as evenly as they do elsewhere."""
    if numbers[0] < 0 or not numbers[0] < 50 <= numbers[-1] < 100:
        return False
    *others, widest = np.sort(np.diff(numbers))
    is_at_fifty = widest == numbers[numbers >= 50][0] - numbers[numbers < 50][-1]
    return bool(is_at_fifty and 100 - np.ptp(numbers) <= max(others) < widest / 3)


def _fraction(text: str, parts: int, frequency: str) -> pd.Period | None:
    if not re.fullmatch(r"(1[5-9]|2[01])\d\d(\.\d*)?", text):
        return None
    count = (float(text) - 1970) * parts
    is_whole = abs(count - round(count)) < 0.006 * parts  # Two decimals are enough.
    return pd.Period(ordinal=round(count), freq=frequency) if is_whole else None


def _fiscal(text: str) -> int | None:
    """2001/02 and FY2001 are 2001."""
    match = _FISCAL.fullmatch(text)
    follows = match and (match[2] is None or str(int(match[1]) + 1).endswith(match[2]))
    return int(match[1]) if match and follows else None


def range_of_years(label: Any) -> tuple[int, int] | None:
    """The first and the last year of 1950-1954 or 1995-99."""
    if (match := _RANGE.fullmatch(str(label).strip())) is None:
        return None
    first, last = int(match[1]), int(match[2])
    if len(match[2]) == 2:
        last = first + (last - first) % 100
    return (first, last) if 0 <= last - first <= LONGEST_RANGE else None


def _are_observed(times: list[pd.Timestamp]) -> bool:
    return min(times).year >= FIRST_COUNTED_YEAR and max(times).year <= LAST_OBSERVED_YEAR


def _counted(number: int | None, origin: str, unit: Any) -> pd.Timestamp | None:
    try:
        return None if number is None else pd.Timestamp(origin) + pd.Timedelta(number, unit)
    except (OverflowError, ValueError):
        return None


def _by_the_month(times: list[pd.Timestamp]) -> bool:
    """Whole days, all on one day of the month or all at its end: no accident gives that."""
    index = pd.DatetimeIndex(times)
    return index.is_normalized and (index.day.nunique() == 1 or bool(index.is_month_end.all()))
