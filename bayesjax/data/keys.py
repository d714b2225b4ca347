"""A unit or a time that is spread over several columns, such as state and county.

Such a key is known by one name, "state / county" or "year + quarter". So a saved fit keeps it like
any other, and finds its parts again in later frames.
"""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from bayesjax.data.labels import as_text
from bayesjax.errors import DataError, listing

UNIT_JOINT, TIME_JOINT = " / ", " + "
# How each part of a year is named or lettered, its last number, and how it follows the year.
_PARTS = {
    r"q.*|.*quart.*|trim.*|fq.*": (4, "Q"),
    r"m|mo.*|mes.*|m.?th|.*month.*": (12, "-"),
    r"h|s|half.*|sem(?:est.*)?": (2, "H"),
    r"w|wk|wo.*|.*week.*|sema.*": (52, "w"),
}


def key_name(key: Any, joint: str, data: Any = None) -> Hashable:
    """One name for a column or a list of them. A tuple is a list, unless `data` has that column."""
    if isinstance(key, tuple) and key in list(getattr(data, "columns", ())):
        return key
    if not isinstance(key, list | tuple | pd.Index):
        return key
    if not len(key):
        raise DataError("The list of a unit's or a time's columns is empty. Name at least one.")
    return key[0] if len(key) == 1 else joint.join(map(str, key))


def key_names(data: Any, unit: Any, time: Any) -> tuple[Hashable, Hashable]:
    """`key_name` of a panel's unit and time."""
    return key_name(unit, UNIT_JOINT, data), key_name(time, TIME_JOINT, data)


def parts_of(name: Hashable, known: Sequence[Hashable]) -> list[Hashable]:
    """The columns that a joined name stands for, or the name alone."""
    by_text = {str(column): column for column in known}
    if isinstance(name, str) and name not in by_text:
        for joint in (UNIT_JOINT, TIME_JOINT):
            if joint in name and any(part in by_text for part in name.split(joint)):
                return [by_text.get(part, part) for part in name.split(joint)]
    return [name]


def joined(name: str, parts: pd.DataFrame) -> pd.Series:
    """The key's labels, which are empty where any part is."""
    texts = parts.astype(object).map(lambda cell: as_text(cell).strip(), na_action="ignore")
    is_full = (texts.notna() & (texts != "")).all(axis=1).to_numpy()
    columns = [column[is_full] for _, column in texts.items()]
    is_unit = name == UNIT_JOINT.join(map(str, parts.columns))
    labels = pd.Series(None, range(len(parts)), object)
    if is_full.any():
        labels[is_full] = (_units(columns) if is_unit else _times(columns)).to_numpy()
    return labels


def joined_index(index: pd.MultiIndex, name: Hashable) -> pd.Index:
    """An index with a level for each part of the unit `name`, as that unit's labels."""
    parts = index.to_frame(index=False)
    order = parts_of(name, index.names)
    if set(order) == set(index.names):
        parts = parts[order]
    return pd.Index(joined(UNIT_JOINT.join(map(str, parts.columns)), parts), name=name)


def _units(columns: list[pd.Series]) -> pd.Series:
    labels = columns[0].str.cat([column.to_numpy() for column in columns[1:]], UNIT_JOINT)
    if labels.nunique() < len(set(zip(*columns, strict=True))):
        raise DataError(
            f"Different units would get the same label, since their ids contain {UNIT_JOINT!r}. "
            "Number the units in one column."
        )
    return labels


def _times(columns: list[pd.Series]) -> pd.Series:
    years = [own for own in columns if own.str.fullmatch(r"\d{4}").all()]
    rest = [own for own in columns if not any(own is year for year in years)]
    if len(years) == 1 and len(rest) == 2:
        month, day = sorted(rest, key=lambda own: _joint(own) != "-")
        if not month.str.isdecimal().all():
            return day + " " + month + " " + years[0]
        if _joint(month) == "-":
            return years[0] + "-" + month + "-" + day
    if len(years) == 1 and len(rest) == 1 and (joint := _joint(rest[0])):
        return years[0] + joint + rest[0].str.replace(r"^[A-Za-z]?0*(?=\d)", "", regex=True)
    raise DataError(
        f"Cannot make periods of the columns {listing(repr(own.name) for own in columns)}. Give a "
        "year of four digits, with a column named quarter, month, half or week; or with month "
        "and day."
    )


def _joint(part: pd.Series) -> str | None:
    """By the letter in codes such as Q3 and M07, else the column's name, else its last number."""
    cells = pd.Series(part.unique()).str.extract(r"^([A-Za-z]?)(\d+)$")
    if cells[1].isna().any():
        return "-"  # The names of months; anything else is named when it is read.
    for hint in (cells[0].iloc[0], str(part.name)):
        for pattern, (_, joint) in _PARTS.items():
            if re.fullmatch(pattern, hint, re.IGNORECASE):
                return joint
    return dict(_PARTS.values()).get(min(cells[1].astype(int).max(), 52))
