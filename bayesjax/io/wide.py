"""Tables with a column per period, turned into long ones."""

import re
from collections.abc import Hashable
from typing import Any

import pandas as pd

from bayesjax.data.time.dates import RANGES, as_time, readings
from bayesjax.data.values import FLAGGED
from bayesjax.errors import DataError, DataWarning, counted, listing, warn

TIME, VALUE = "time", "value"
# The World Bank's "2015 [YR2015]", and the marks of provisional figures: 2018*, 2018 (p), 2018e.
_MARKED = re.compile(r"(?P<time>.*\d) ?(\[[^\]]*\]|\([a-z.]{1,5}\)|[*†]+|[efpr])", re.IGNORECASE)
_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")
# R's X2015, Stata's sales2015 and the like.
_PREFIXED = re.compile(r"(?P<name>[^\W\d][^\d]*?)[ _.]?(?P<time>\d.*)")
_SUFFIXED = re.compile(r"(?P<time>\d{4}(?:.*?\d)??)[ _.:-]*(?P<name>[^\W\d]\D*)")
_DATE_IN_R = re.compile(r"\d\d?\.\d\d?\.(\d\d|\d{4})")


def period_columns(names: list[Hashable]) -> dict[Hashable, Any]:
    """The columns that are named after periods, with those periods as the file writes them."""
    texts = {name: str(name).strip() for name in names}
    texts = {name: m["time"] if (m := _MARKED.fullmatch(t)) else t for name, t in texts.items()}
    found = {name: text for name, text in texts.items() if readings([text] * 2)}
    if found and not readings(list(found.values())):
        # Beside single years, 2015-2020 heads a mean or a change.
        found = {name: text for name, text in found.items() if RANGES not in readings([text] * 2)}
    if not found:
        by_prefix: dict[str, dict[Hashable, str]] = {}
        for name, text in texts.items():
            if parts := _name_and_time(text):
                by_prefix.setdefault(parts[0], {})[name] = parts[1]
        # One such column alone is a code, such as ISO3.
        variables = [prefix for prefix, own in by_prefix.items() if len(own) > 1]
        if len(variables) > 1:
            raise DataError(
                f"Its columns hold several variables by period: {listing(map(repr, variables))}. "
                "Keep the columns of one, or reshape the table with pandas.wide_to_long."
            )
        found = by_prefix[variables[0]] if variables else {}
    are_numbers = all(isinstance(as_time(text), int) for text in found.values())
    return {name: as_time(text) if are_numbers else text for name, text in found.items()}


def _name_and_time(text: str) -> tuple[str, str] | None:
    for match in filter(None, (_PREFIXED.fullmatch(text), _SUFFIXED.fullmatch(text))):
        time = match["time"]
        if match["name"] == "X" and _DATE_IN_R.fullmatch(time):  # R writes dots for slashes.
            time = time.replace(".", "/")
        if readings([time] * 2):
            return match["name"], time
    return None


def without_eurostat_marks(cells: pd.DataFrame, remarks: list[str]) -> pd.DataFrame:
    """Text with no flags on its numbers, and a column for each part of `unit,geo\\time`."""
    periods, columns, flagged = period_columns(list(cells.columns)), [], []
    for name, column in cells.items():
        parts = str(name).partition("\\")[0].split(",")
        if name in periods:
            flagged += list(column[column.str.fullmatch(FLAGGED.pattern)])
            columns.append(column.str.replace(f"^{FLAGGED.pattern}$", r"\1", regex=True))
        elif "\\time" in str(name).lower() and (column.str.count(",") == len(parts) - 1).all():
            split = column.str.split(",", expand=True)
            columns += [split[place].rename(part) for place, part in enumerate(parts)]
        else:
            columns.append(column)
    if flagged:
        examples = listing(map(repr, dict.fromkeys(flagged)), 3)
        remarks.append(
            f"Kept the numbers but dropped the footnote flags of {counted(len(flagged), 'cell')}: "
            f"{examples}."
        )
    return pd.concat(columns, axis=1)


def lengthened(table: pd.DataFrame) -> pd.DataFrame:
    """A row per original row and period, with the other columns and the index repeated."""
    if any(name is not None for name in table.index.names):
        table = table.reset_index()
    periods = period_columns(list(table.columns))
    if len(periods) < 2:
        raise DataError(
            f"A wide table needs a column per period, named like 2015 or 2015Q1, but its columns "
            f"are {listing(map(repr, table.columns), 8)}. If it is long already, leave wide out."
        )
    others = [name for name in table.columns if name not in periods]
    times = pd.Index([periods[name] for name in table.columns if name in periods])
    if times.has_duplicates:
        raise DataError(
            f"It has several columns for {listing(times[times.duplicated()].unique())}."
        )
    if taken := {TIME, VALUE}.intersection(others):
        raise DataError(
            f"It has a column {min(taken)!r} already, which the long table needs. Rename it."
        )
    _check_other_columns(others, periods)
    long = table.reset_index(drop=True).melt(
        others, var_name=TIME, value_name=VALUE, ignore_index=False
    )
    long[TIME] = times.repeat(len(table))
    return long.sort_index(kind="stable").set_axis(table.index.repeat(len(times)))


def _check_other_columns(others: list[Hashable], periods: dict[Hashable, Any]) -> None:
    """One named like "2018 prov." is a period that would be lost, unless the table has 2018."""
    dated = [str(name) for name in others if _YEAR.search(str(name))]
    known = " ".join(map(str, periods.values()))
    if lost := [name for name in dated if re.match(r"\d{4}\D*$", name) and name[:4] not in known]:
        raise DataError(
            f"The column {listing(map(repr, lost))} looks like a period, but is not named like "
            "the others. Rename it like them; or, if it is none, put the year last in its name."
        )
    if dated:
        warn(
            f"The column {listing(map(repr, dated))} has a year in its name, but was left out of "
            "the periods, and is repeated in each.",
            DataWarning,
        )
