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
# Eurostat's flags, such as p for provisional, after a number or after its mark for none.
FLAGGED = re.compile(r"(:|-?[0-9][0-9.,]*) +\(?([bcdefnprsuz]{1,3}|@[A-Z])\)?")
# Longer whole numbers are ids, which would not survive as floats.
MOST_DIGITS = 15


def _convention(point: str, thousands: str) -> str:
    # Indian grouping puts the later marks after every two digits.
    grouped = rf"[1-9][0-9]{{0,2}}(?:{thousands}[0-9]{{2,3}})*{thousands}[0-9]{{3}}"
    digits = rf"(?:{grouped}|[0-9]+)(?:{point}[0-9]*)?|{point}[0-9]+"
    return rf"[+-]?(?:(?:{digits})(?:[eE][+-]?[0-9]+)?|inf|Inf|INF|Infinity)"


_PATTERNS = {".": _convention(r"\.", "[, ']"), ",": _convention(",", "[. ']")}
_ANY = re.compile("|".join(_PATTERNS.values()))
_OTHER_MARK = {".": ",", ",": "."}
_BARE = re.compile(r"-?[0-9][0-9.,]*")
_SIGNS = "$€£¥₹₩₽₺₪₫฿₱₦"
_CURRENCY = rf"(?:[A-Z]{{1,2}}\$|[{_SIGNS}])"
_ACCOUNTING = [
    (rf"^{_CURRENCY} *-+$|^-+ *{_CURRENCY}$", "0"),
    (rf"^([(+-]?) *{_CURRENCY} *", r"\1"),
    (rf" *{_CURRENCY}(\)?)$", r"\1"),
    (r"^\( *(.*?) *\)$", r"-\1"),
    (r"^([^+-].*)-$", r"-\1"),
    (r"^- +", "-"),
]
_PLAIN_CHARACTERS = str.maketrans(
    "０１２３４５６７８９．，－−–—’\u202f\u2009",  # noqa: RUF001
    "0123456789.,----'  ",
)


def is_number(cell: str) -> bool:
    """In either convention."""
    return bool(_ANY.fullmatch(_plain(cell)))


def ends_in_its_sum(cells: list[str]) -> bool:
    """Whether the last cell adds up the others to within rounding, under either decimal mark."""
    numbers = pd.Series([_plain(cell) for cell in cells if is_number(cell)], dtype=str)
    readings = (
        pd.to_numeric(
            numbers.str.replace(rf"[^-\d{mark}]", "", regex=True).str.replace(",", "."),
            errors="coerce",
        )
        for mark in ".,"
    )
    return is_number(cells[-1]) and any(
        abs(own.iloc[:-1].sum() - own.iloc[-1]) <= 0.01 * abs(own.iloc[-1]) for own in readings
    )


def _plain(cell: str) -> str:
    """Without typographic signs, currency symbols and an accountant's ways of writing a minus."""
    if _BARE.fullmatch(cell):
        return cell
    cell = cell.translate(_PLAIN_CHARACTERS)
    for pattern, replacement in _ACCOUNTING:
        cell = re.sub(pattern, replacement, cell)
    return cell


def typed(
    table: pd.DataFrame,
    separator: str | None,
    decimal: str | None,
    ids: Collection[Hashable],
    remarks: list[str],
) -> pd.DataFrame:
    """Numbers or booleans where every filled cell of a column is one, and else text as typed.

    The table is indexed by line. A decimal mark that had to be guessed is added to `remarks`.
    """
    columns = [column for _, column in table.reset_index(drop=True).items()]
    cells = [pd.Series([], dtype=str) if c.name in ids else _numeric_cells(c) for c in columns]
    fits = [{m for m, p in _PATTERNS.items() if len(c) and c.str.fullmatch(p).all()} for c in cells]
    shown = {min(marks) for marks in fits if len(marks) == 1}
    unclear = [
        own.set_axis(table.index[own.index])
        for own, marks in zip(cells, fits, strict=True)
        if len(marks) > 1 and own.str.contains("[.,]").any()
    ]
    guess = decimal or (_mark(unclear, shown, separator, remarks) if unclear else ".")
    result = []
    for column, filled, marks in zip(columns, cells, fits, strict=True):
        if column.name in ids:
            result.append(_labels(column))
        elif not marks or (decimal and decimal not in marks):
            result.append(_not_numbers(column))
        else:
            mark = min(marks) if len(marks) == 1 else guess
            result.append(_numbers(filled, mark).reindex(column.index))
    return pd.concat(result, axis=1).set_axis(table.columns, axis=1).set_axis(table.index)


def _numeric_cells(column: pd.Series) -> pd.Series:
    """The filled cells in plain spelling; or none, if the column is one of codes."""
    filled = column[~column.isin(MISSING)]
    if not all(map(is_number, filled[:20])):
        return filled[:0]
    if (
        filled.str.contains(f"[{_SIGNS}]").any()
        and filled.str.extract(f"({_CURRENCY})")[0].nunique() > 1
    ):
        return filled[:0]  # Amounts in several currencies are not one variable.
    if not filled.str.fullmatch(r"[+-]?[0-9.,]+").all():
        filled = filled.map(_plain).astype(str)
    is_code = filled.str.fullmatch(f"0[0-9]+|[0-9]{{{MOST_DIGITS + 1},}}")
    return filled[:0] if is_code.any() else filled


def _mark(
    columns: list[pd.Series], shown: set[str], separator: str | None, remarks: list[str]
) -> str:
    """The decimal mark of the columns that read in both conventions, as 1,234 and 1.234 do."""
    if len(shown) == 1:
        return min(shown)
    written = {m for m in ".," for cells in columns if cells.str.contains(m, regex=False).any()}
    # Commas separate the fields where points mark the decimals, and semicolons where commas do.
    if separator == "," and "." in written:
        return "."
    usual = "," if separator == ";" else "."
    grouped = [cells for cells in columns if _suggests_thousands(cells)]
    padded = [cells for cells in columns if _has_needless_zeros(cells)]
    if written == {usual} and not (grouped or padded or shown):
        return usual
    column = (grouped or padded or columns)[0]
    line, cell = next(iter(column[column.str.contains("[.,]")].items()))
    where = f"{cell} in column {column.name!r}, line {line},"
    if not grouped or len(written) > 1 or written == {"."} == {usual}:
        raise DataError(
            f"{where} may have a decimal mark or a thousands mark, and the other numbers do not "
            "tell which. Name the decimal mark with decimal='.' or decimal=',', or save the file "
            "without thousands marks."
        )
    mark = _OTHER_MARK[min(written)]
    remarks.append(
        f"{where} was read as {_numbers(pd.Series([cell]), mark)[0]}, since the column's other "
        f"numbers are whole and of that size. decimal={min(written)!r} reads it as a fraction."
    )
    return mark


def _whole_sizes(cells: pd.Series) -> pd.Series:
    """Those of the unmarked numbers but zero; or none, if one is too large to go unmarked."""
    sizes = _numbers(cells[~cells.str.contains("[.,]")], ".").abs()
    return sizes[(sizes > 0) & (sizes.max() < 1000)]


def _suggests_thousands(cells: pd.Series) -> bool:
    """Whether 1,020 is more like the column's unmarked numbers as 1020 than as 1.02."""
    marked = cells[cells.str.contains("[.,]")].str.replace("[.,]", "", regex=True)
    return bool(_whole_sizes(cells).median() > _numbers(marked, ".").abs().median() / 1000**0.5)


def _has_needless_zeros(cells: pd.Series) -> bool:
    """A program that writes 2 with no decimals would not write 1.250 with a last zero."""
    return len(_whole_sizes(cells)) > 0 and bool(cells.str.contains("[.,][0-9]*0$").any())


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
