"""The sheets of a workbook as numbered rows of cells, and the one that holds the table."""

import datetime
import re
import zipfile
from typing import IO, Any

from python_calamine import CalamineWorkbook

from bayesjax.data.memory import check_memory
from bayesjax.data.values import UNCLEAR_MARK, is_number
from bayesjax.errors import DataError, listing
from bayesjax.io.rows import SAMPLED_ROWS, Row, normalised

BYTES_PER_CELL, BYTES_PER_ROW = 64, 400
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')


def sheet_rows(file: IO[bytes], fills_merged: bool = True) -> dict[str, list[Row]]:
    """The rows of every sheet that has any. A cell that is merged downwards is in each row."""
    if zipfile.is_zipfile(file):
        _check_extents(zipfile.ZipFile(file))
    file.seek(0)
    book = CalamineWorkbook.from_filelike(file)
    sheets = {}
    for name in book.sheet_names:
        sheet = book.get_sheet_by_name(name)
        rows = sheet.to_python(skip_empty_area=False)
        for (top, left), (bottom, _) in (fills_merged and sheet.merged_cell_ranges) or ():
            for row in rows[top + 1 : bottom + 1]:
                row[left : left + 1] = rows[top][left : left + 1]
        if rows:
            sheets[name] = [Row(line, list(map(_as_text, row))) for line, row in enumerate(rows, 1)]
    return sheets


def chosen_sheet(sheets: dict[str, list[Row]], name: str | None, remarks: list[str]) -> list[Row]:
    """The one that is named, or else the only one with a table."""
    if name is not None:
        if str(name) not in sheets:
            raise DataError(
                f"It has no filled sheet {name!r}, only {listing(map(repr, sheets), 12)}."
            )
        return sheets[str(name)]
    tables = [title for title, rows in sheets.items() if _has_table(rows)] or list(sheets)
    if len(tables) > 1:
        raise DataError(
            f"It has several tables. Pick one with sheet=: {listing(map(repr, tables), 12)}."
        )
    if others := [repr(title) for title in sheets if title not in tables]:
        remarks.append(f"Read the sheet {tables[0]!r}, and left out {listing(others)}.")
    return sheets[tables[0]] if tables else []


def _has_table(rows: list[Row]) -> bool:
    wide = (row.cells for row in rows[:SAMPLED_ROWS] if sum(map(bool, row.cells)) > 1)
    return sum(any(map(is_number, cells)) for cells in wide) > 1


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        text = str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else repr(cell)
        # A stored number has no thousands marks, which one more digit makes plain.
        return text + "0" * bool(UNCLEAR_MARK.fullmatch(text))
    if isinstance(cell, datetime.date):
        return cell.isoformat().removesuffix("T00:00:00")
    return normalised(str(cell)).strip()


def _check_extents(archive: zipfile.ZipFile) -> None:
    """Reading a sheet builds every cell up to its furthest, so a stray one can fill the memory."""
    for name in filter(re.compile(r"xl/worksheets/[^/]*\.xml").fullmatch, archive.namelist()):
        lowest, widest = (0, b""), (0, b"", 0)
        for cell in _FILLED_CELL.finditer(archive.read(name)):
            lowest = max(lowest, (row := int(cell[2]), cell[1]))
            widest = max(widest, (len(cell[1]), cell[1], row))
        columns = sum((letter - 64) * 26**k for k, letter in enumerate(widest[1][::-1]))
        ends = {f"{lowest[1].decode()}{lowest[0]}", f"{widest[1].decode()}{widest[2]}"}
        check_memory(
            lowest[0] * (BYTES_PER_ROW + BYTES_PER_CELL * columns),
            f"A sheet with cells as far out as {' and '.join(sorted(ends))}",
            "Delete any stray cells, or save the table as CSV.",
        )
