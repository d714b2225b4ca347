"""Warns of text that is taken at its word, but may have been meant otherwise."""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.errors import DataWarning, listing, warn

_MISSING = re.compile(
    r"n[./ ]?a\.?|n\.d\.?|nan|null|<na>|#.*[!?a]|missing|not available|[-.:?…\u2013\u2014]*|\.[a-z]"
)
# 5K, 1.2 mn, USD 30, <5, 12 kg and the like; but not 1st, or a range such as 18-24.
_AMOUNT = re.compile(
    r"[<>~≈≤≥]? ?(?:[a-z]{0,3}[$€£¥₹] ?|(?:usd|eur|gbp|chf|jpy|cny|inr|rs\.?) ?)?[+-]?\d[\d.,' ]*"
    r"(?!st|nd|rd|th$)(?:[^\W\d]{1,8}\.?|[*%†]+)?"
)
# Those at either end, and between two letters. The signs of A+ and A- mean something.
_STRAY_MARKS = re.compile(r"^[.,;:'\"`]+ ?| ?[.,;:'\"`]+$|(?<=[^\W\d])[-_.,' ]+(?=[^\W\d])")


def _folded(label: str) -> str:
    letters = unicodedata.normalize("NFKD", label.casefold())
    return " ".join("".join(c for c in letters if not unicodedata.combining(c)).split())


def _spellings(labels: Iterable[Any]) -> list[list[Any]]:
    """Groups that differ only in case, accents, spaces or stray marks, or as 7 and "7" do."""
    groups: dict[str, list[Any]] = {}
    for label in labels:
        groups.setdefault(_STRAY_MARKS.sub("", _folded(str(label))), []).append(label)
    return [group for group in groups.values() if len(group) > 1]


def _named(groups: list[list[Any]]) -> str:
    return listing((" and ".join(map(repr, group)) for group in groups), 3)


def warn_of_levels(column: Hashable, levels: tuple[Any, ...], is_declared: bool) -> None:
    """Of a covariate. Where it `is_declared` categorical, levels such as 5K are surely meant."""
    texts, doubts = {own: _folded(own) for own in levels if isinstance(own, str)}, []
    if missing := [repr(own) for own, text in texts.items() if _MISSING.fullmatch(text)]:
        doubts.append(f"{listing(missing)} may mean a missing value; if so, empty those cells")
    if groups := _spellings(levels):
        doubts.append(f"{_named(groups)} may be one level; if so, spell them alike")
    amounts = [repr(own) for own, text in texts.items() if _AMOUNT.fullmatch(text)]
    if not is_declared and 2 * len(amounts) > len(levels):
        doubts.append(f"{listing(amounts)} may be amounts; if so, write them as plain numbers")
    if doubts:
        warn(f"Column {column!r} gets a dummy per level, but {'. And '.join(doubts)}.", DataWarning)


def warn_of_split_units(units: pd.Index, has_row: np.ndarray) -> None:
    """Ids that are spelled almost alike are likely one unit, if they never share a period."""
    if units.dtype.kind in "biufmM":
        return
    groups = _spellings(units)
    if split := [
        own for own in groups if has_row[:, units.get_indexer(own)].sum(axis=1).max() == 1
    ]:
        warn(
            f"Column {units.name!r} has {_named(split)}, which are taken as different units. "
            "If they are one, spell them alike.",
            DataWarning,
        )
