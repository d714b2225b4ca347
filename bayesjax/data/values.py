"""Columns of text as numbers, in whichever convention the whole table follows."""

import re
import string
from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

from bayesjax.errors import DataError

MISSING = frozenset(
    [
        *["", ".", "..", "...", "…", "-", "--", "\N{EN DASH}", "\N{EM DASH}", ":", "<NA>", "None"],
        *["NA", "na", "N/A", "n/a", "n.a.", "NaN", "nan", "NAN", "NULL", "null"],
        *["#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NULL!", "#NAME?"],
        *(f".{letter}" for letter in string.ascii_lowercase),  # Stata's
    ]
)
UNCLEAR_MARK = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# Longer whole numbers are ids, which would not survive as floats.
MOST_DIGITS = 15


def _convention(point: str, thousands: str) -> str:
    # Indian grouping puts the later marks after every two digits.
    grouped = rf"[1-9][0-9]{{0,2}}(?:{thousands}[0-9]{{2,3}})*{thousands}[0-9]{{3}}"
    digits = rf"(?:{grouped}|[0-9]+)(?:{point}[0-9]*)?|{point}[0-9]+"
    return rf"[+-]?(?:(?:{digits})(?:[eE][+-]?[0-9]+)?|inf|Inf|INF|Infinity)"


_PATTERNS = {".": _convention(r"\.", "[, ']"), ",": _convention(",", "[. ']")}
_ANY = re.compile("|".join(_PATTERNS.values()))
_ACCOUNTING = [
    (r"^\((.*)\)$", r"-\1"),
    (r"^([^+-].*)-$", r"-\1"),
    (r"^(-?)[$€£¥] ?", r"\1"),
    (r" ?[$€£¥]$", ""),
]
_PLAIN_CHARACTERS = str.maketrans(
    "０１２３４５６７８９．，－−–’\u202f\u2009",  # noqa: RUF001
    "0123456789.,---'  ",
)


def is_number(cell: str) -> bool:
    """In either convention."""
    return bool(_ANY.fullmatch(_plain(cell)))


def _plain(cell: str) -> str:
    """Without typographic signs, currency symbols and an accountant's ways of writing a minus."""
    if cell[-1:].isdecimal() and cell[0] in "-0123456789" and cell.isascii() and "$" not in cell:
        return cell
    cell = cell.translate(_PLAIN_CHARACTERS)
    for pattern, replacement in _ACCOUNTING:
        cell = re.sub(pattern, replacement, cell)
    return cell


def typed(
    table: pd.DataFrame, separator: str | None, decimal: str | None, ids: Collection[Hashable]
) -> pd.DataFrame:
    """Numbers or booleans where every filled cell of a column is one, and else text as typed."""
    columns = [column for _, column in table.items()]
    cells = [pd.Series([], dtype=str) if c.name in ids else _numeric_cells(c) for c in columns]
    fits = [{m for m, p in _PATTERNS.items() if len(c) and c.str.fullmatch(p).all()} for c in cells]
    shown = {min(marks) for marks in fits if len(marks) == 1}
    result = []
    for column, filled, marks in zip(columns, cells, fits, strict=True):
        if column.name in ids:
            result.append(_labels(column))
        elif not marks or (decimal and decimal not in marks):
            result.append(_not_numbers(column))
        else:
            mark = decimal or (min(marks) if len(marks) == 1 else _mark(filled, shown, separator))
            result.append(_numbers(filled, mark).reindex(column.index))
    return pd.concat(result, axis=1).set_axis(table.columns, axis=1).reset_index(drop=True)


def _numeric_cells(column: pd.Series) -> pd.Series:
    """The filled cells in plain spelling; or none, if the column is one of codes."""
    filled = column[~column.isin(MISSING)]
    if not all(map(is_number, filled[:20])):
        return filled[:0]
    if len({*"".join(filled.str.replace("[^$€£¥]", "", regex=True).unique())}) > 1:
        return filled[:0]  # Amounts in several currencies are not one variable.
    if not filled.str.fullmatch(r"[+-]?[0-9.,]+").all():
        filled = filled.map(_plain).astype(str)
    is_code = filled.str.fullmatch(f"0[0-9]+|[0-9]{{{MOST_DIGITS + 1},}}")
    return filled[:0] if is_code.any() else filled


def _mark(cells: pd.Series, shown: set[str], separator: str | None) -> str:
    """The decimal mark of a column that reads in both conventions, as 1,234 and 1.234 do."""
    marked = cells[cells.str.contains("[.,]")]
    if marked.empty:
        return "."
    if len(shown) == 1:
        return min(shown)
    # Semicolons are there because the comma is the decimal mark; elsewhere the point is usual.
    usual = "," if separator == ";" else "."
    if marked.str.contains(usual, regex=False).all() and not (shown and separator == "\t"):
        return usual
    raise DataError(
        f"{marked.iloc[0]} in column {cells.name!r}, line {marked.index[0]}, may have a decimal "
        "mark or a thousands mark, and the other numbers do not tell which. Name the decimal mark "
        "with decimal='.' or ',' (--decimal), or save the file without thousands marks."
    )


def _numbers(cells: pd.Series, mark: str) -> pd.Series:
    cells = cells.str.replace("[, ']" if mark == "." else "[. ']", "", regex=True)
    cells = cells.str.replace(",", ".", regex=False)
    is_whole = cells.str.fullmatch(f"[+-]?[0-9]{{1,{MOST_DIGITS}}}").all()
    values = np.array(cells.to_numpy(object), dtype=float)
    return pd.Series(values.astype(np.int64) if is_whole else values, cells.index)


def _not_numbers(column: pd.Series) -> pd.Series:
    filled = column[~column.isin(MISSING)].str.lower()
    if filled.empty and not (column == "NA").all():
        return pd.Series(np.nan, column.index)
    if len(filled) and filled.isin(["true", "false"]).all():
        return (filled == "true").astype("boolean").reindex(column.index)
    return column.mask(column == "")


def _labels(column: pd.Series) -> pd.Series:
    """Whole numbers lose nothing as integers, and then sort as people expect."""
    if column.str.fullmatch(f"(0|-?[1-9][0-9]{{0,{MOST_DIGITS - 1}}})([.,]0)?").all():
        return column.str.replace("[.,]0$", "", regex=True).astype("int64")
    return column.mask(column == "")
