"""Text and workbooks as numbered rows of cells."""

import csv
import datetime
import io
import itertools
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from bayesjax.data.values import UNCLEAR_MARK, is_number
from bayesjax.errors import DataError
from bayesjax.io.extents import check_extents

SEPARATORS = "\t;|,"
SAMPLED_ROWS = 200
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)


class Row(NamedTuple):
    """`line` counts from one, as an editor or a spreadsheet shows it."""

    line: int
    cells: list[str]


def text_rows(text: str) -> tuple[list[Row], str]:
    """The rows, with their cells trimmed, and the separator."""
    text = unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ")
    if declared := _DECLARED.match(text):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = max(SEPARATORS + " ", key=lambda option: _regularity(text[:500_000], option))
    reader, rows, line = _reader(text, separator), [], 1
    try:
        for cells in reader:
            rows.append(Row(line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"Line {line} opens a quote that never closes ({error}).") from error
    return rows, separator


def _reader(text: str, separator: str) -> Any:
    lines = io.StringIO(text.replace("\r\n", "\n"), newline="")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _regularity(text: str, separator: str) -> float:
    """The rows of the usual width, discounted for cells that other separators would split."""
    try:
        rows = [row for row in itertools.islice(_reader(text, separator), SAMPLED_ROWS) if row]
    except csv.Error:
        return 0
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0
    width, count = max(widths.items(), key=lambda pair: pair[::-1])
    cells = [cell for row in rows if len(row) == width for cell in row]
    clean = sum(is_number(cell) or set(cell).isdisjoint(SEPARATORS) for cell in cells) / len(cells)
    if separator == " ":  # Only for R's write.table and its kind; names have spaces too.
        return 0.9 * count * (clean == 1 and any(map(is_number, cells)) and count >= len(rows) - 1)
    return count * (0.1 + clean)


def sheet_rows(path: Path, fills_merged: bool = True) -> dict[str, list[Row]]:
    """The rows of every sheet that has any. A cell that is merged downwards is in each row."""
    from python_calamine import CalamineWorkbook

    check_extents(path)
    sheets = {}
    # Opened by content, since exports often have the wrong ending.
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        for name in book.sheet_names:
            sheet = book.get_sheet_by_name(name)
            sheets[name] = rows = sheet.to_python(skip_empty_area=False)
            for (top, left), (bottom, _) in (fills_merged and sheet.merged_cell_ranges) or ():
                for row in rows[top + 1 : bottom + 1]:
                    row[left : left + 1] = rows[top][left : left + 1]
    return {
        name: [Row(line, list(map(_as_text, cells))) for line, cells in enumerate(rows, 1)]
        for name, rows in sheets.items()
        if rows
    }


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        text = str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else repr(cell)
        # A stored number has no thousands marks, which one more digit makes plain.
        return text + "0" * bool(UNCLEAR_MARK.fullmatch(text))
    if isinstance(cell, datetime.date):
        return cell.isoformat().removesuffix("T00:00:00")
    return unicodedata.normalize("NFC", str(cell)).replace("\N{NO-BREAK SPACE}", " ").strip()
