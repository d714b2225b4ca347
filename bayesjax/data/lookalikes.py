"""Text that would be misread if it were taken at its word: as a level, or as a unit's id."""

import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.errors import DataError, DataWarning, counted, listing, warn

# What programs write for an empty cell. What people type, such as "none" or "n/a", is a level.
_EMPTY_MARK = re.compile(r"\s*(NA|NaN|nan|NULL|null|<NA>|#N/A|#[A-Z/0]+[!?]|\.+|\.[a-z])?\s*")
# 12, 5K, 1.2 mn, USD 30, <5, 12 kg and the like; but not 1st, or a range such as 18-24.
_AMOUNT = re.compile(
    r"[<>~≈≤≥]? ?(?:[a-z]{0,3}[$€£¥₹] ?|(?:usd|eur|gbp|chf|jpy|cny|inr|rs\.?) ?)?[+-]?\d[\d.,' ]*"
    r"(?!st|nd|rd|th$)(?:[^\W\d]{1,8}\.?|[*%†]+)?"
)
# Those at either end, and between two letters. The signs of A+ and A- mean something.
_STRAY_MARKS = re.compile(r"^[.,;:'\"`]+ ?| ?[.,;:'\"`]+$|(?<=[^\W\d])[-_.,' ]+(?=[^\W\d])")
# A spreadsheet drops the zeros in front of a number, and a float adds one behind it.
_PADDING = re.compile(r"(?:^|(?<=/ ))0+(?=\d+(?:\.0)?(?:$| /))|(?<=\d)\.0$")
# A dummy for each of this many amounts is a flexible fit. For more, a slope was likely meant.
MOST_AMOUNTS = 20


def _folded(label: str) -> str:
    letters = unicodedata.normalize("NFKD", label.casefold())
    return " ".join("".join(c for c in letters if not unicodedata.combining(c)).split())


def _spellings(labels: Iterable[Any]) -> list[list[Any]]:
    """Groups that differ only in case, accents, spaces or stray marks, or as 7 and "07" do."""
    groups: dict[str, list[Any]] = {}
    for label in labels:
        plain = _PADDING.sub("", _STRAY_MARKS.sub("", _folded(str(label))))
        groups.setdefault(plain, []).append(label)
    return [group for group in groups.values() if len(group) > 1]


def _named(groups: list[list[Any]]) -> str:
    return listing((" and ".join(map(repr, group)) for group in groups), 3)


def is_empty_mark(cell: Any) -> bool:
    """Whether it is text that a program writes for a missing value."""
    return isinstance(cell, str) and _EMPTY_MARK.fullmatch(cell) is not None


def without_empty_marks(column: pd.Series, levels: Collection[Any]) -> pd.Series:
    """As objects, with such marks left empty unless they are among the levels."""
    marks = [
        cell for cell in column.dropna().unique() if is_empty_mark(cell) and cell not in levels
    ]
    return column.astype(object).mask(column.isin(marks))


def levels_of_text(column: pd.Series) -> tuple[Any, ...]:
    """A covariate's sorted levels. Those that a column declares as categories need no check."""
    found = column.dropna().unique().tolist()
    levels = [level for level in found if not is_empty_mark(level)]
    if "NA" in found and all(re.fullmatch("[A-Z]{2,5}", str(level)) for level in levels):
        levels.append("NA")  # North America or Namibia
    _check_levels(column.name, levels)
    if marks := [level for level in found if level not in levels]:
        warn(
            f"{listing(map(repr, marks))} in {column.name!r} is taken as missing, in "
            f"{counted(column.isin(marks).sum(), 'row')}. To make it a level, give it a name.",
            DataWarning,
        )
    levels.sort(key=str)
    if all(re.fullmatch(r"-?\d+", str(level)) for level in levels):
        levels.sort(key=int)
    return tuple(levels)


def _check_levels(name: Hashable, levels: list[Any]) -> None:
    declaring = f"data[{name!r}].astype('category')"
    if groups := _spellings(levels):
        raise DataError(
            f"Column {name!r} has {_named(groups)}, which look like one level. Spell them alike; "
            f"or, if they do differ, declare the levels with {declaring}."
        )
    amounts = [level for level in levels if _AMOUNT.fullmatch(_folded(str(level)))]
    are_codes = any(re.match(r"0\d", str(level)) for level in amounts)
    if len(amounts) > max(MOST_AMOUNTS, len(levels) / 2) and not are_codes:
        raise DataError(
            f"Column {name!r} is text with {len(levels):,} levels that look like amounts: "
            f"{listing(map(repr, amounts), 3)}. For one slope, make them plain numbers, as "
            f"pandas.to_numeric does; for a dummy per level, use {declaring}."
        )


def check_split_units(units: pd.Index, has_row: np.ndarray) -> None:
    """Refuse ids that are spelled almost alike and never share a period, and so are one unit.

    Where most such ids do share one, their spelling plainly tells units apart.
    """
    if units.dtype.kind in "biufmM":
        return
    groups = _spellings(units)
    split = [ids for ids in groups if has_row[:, units.get_indexer(ids)].sum(axis=1).max() == 1]
    if 2 * len(split) > len(groups):
        raise DataError(
            f"Column {units.name!r} has {_named(split)}, which never share a period and look like "
            "one unit. Spell them alike; or, if they are different units, give them ids that "
            "differ by more than case, accents, marks or leading zeros."
        )
