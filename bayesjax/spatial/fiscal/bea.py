"""Reads the Bureau of Economic Analysis's input-output tables as it publishes them.

A table has titles on top, a row of codes and a row of names in either order, then a code and a
name at the start of each row, and footnotes below. Zeros are blank or "...".
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesjax.errors import DataError, listing
from bayesjax.io.tables import read_cells

ZEROS = ("", "...", "…", "---")
INDUSTRY_OUTPUT, COMMODITY_OUTPUT = "total industry output", "total commodity output"
HEADER_ROWS = 20
_TOTAL_CODE = re.compile(r"T\d{3}")


class Table(NamedTuple):
    """Values by code. The two output totals go by their names; other totals are dropped."""

    values: pd.DataFrame
    names: pd.Series  # of the rows


def read_bea(path: Path, sheet: str | int | None = None) -> Table:
    """The table in a workbook or a CSV file. `sheet` picks one where the sheets differ."""
    sheets = read_cells(path)
    if sheet is not None and list(sheets) != [path.name]:
        if str(sheet) not in sheets:
            raise DataError(
                f"{path} has no sheet {str(sheet)!r}. Its sheets are {listing(sheets, 12)}."
            )
        sheets = {str(sheet): sheets[str(sheet)]}
    tables = {name: table for name, cells in sheets.items() if (table := _parse(cells, path))}
    if not tables:
        raise DataError(
            f"{path} has no input-output table: no row of codes matches those in the first column."
        )
    # Workbooks repeat a table in a second layout, which may lack the totals.
    first, *others = sorted(tables.values(), key=lambda table: -table.values.size)
    if not all(first.values.reindex_like(other.values).equals(other.values) for other in others):
        raise DataError(f"{path} has several tables. Pick one with sheet=: {listing(tables, 30)}.")
    return first


def _parse(cells: pd.DataFrame, path: Path) -> Table | None:
    if cells.shape[1] < 3 or len(cells) < 3:
        return None
    codes = set(cells.iloc[:, 0]) - {""}
    top = cells.iloc[:HEADER_ROWS, 2:]
    matches = top.isin(codes).sum(axis=1).to_numpy()
    code_row = int(matches.argmax())
    if matches[code_row] < 2:
        return None
    # The names are beside the codes, or absent. A row of values has none that is text.
    is_text = top.apply(lambda column: column.str.contains(r"[A-Za-z]{3}")).sum(axis=1).to_numpy()
    beside = [row for row in np.flatnonzero(is_text > 1) if abs(row - code_row) == 1]
    name_row = max(beside, key=lambda row: is_text[row], default=code_row)
    body = cells.iloc[max(code_row, name_row) + 1 :]
    body = body[body.iloc[:, 1] != ""]  # Footnotes fill the first column alone.
    rows = _labels(body.iloc[:, 0], body.iloc[:, 1])
    columns = _labels(top.iloc[code_row], top.iloc[name_row])
    text = body.iloc[rows != "", 2:].loc[:, columns != ""]
    rows, names, columns = rows[rows != ""], body.iloc[rows != "", 1], columns[columns != ""]
    for labels in (rows, columns):
        if labels.has_duplicates:
            raise DataError(f"{path} has the code {labels[labels.duplicated()][0]!r} twice.")
    digits = text.mask(text.isin(ZEROS), "0").replace(r"(?<=\d),(?=\d{3}\b)", "", regex=True)
    values = digits.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise DataError(
            f"{path} has {text.iat[row, column]!r} in row {rows[row]}, column "
            f"{columns[column]}. Put a number there."
        )
    return Table(pd.DataFrame(values, rows, columns), pd.Series(names.to_numpy(), rows))


def _labels(codes: pd.Series, names: pd.Series) -> pd.Index:
    """Each line's code, the name of an output total, or nothing for lines to drop."""

    def label(code: str, name: str) -> str:
        for total in (INDUSTRY_OUTPUT, COMMODITY_OUTPUT):
            if name.lower().startswith(total) and "multiplier" not in name:
                return total
        return "" if _TOTAL_CODE.fullmatch(code) else code

    return pd.Index([label(code, name) for code, name in zip(codes, names, strict=True)])
