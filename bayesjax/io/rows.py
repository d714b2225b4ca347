"""Text as numbered rows of cells."""

import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from typing import Any, NamedTuple

from bayesjax.data.values import is_number
from bayesjax.errors import DataError

SEPARATORS = "\t;|,"
SAMPLED_ROWS = 200
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)


class Row(NamedTuple):
    """`line` counts from one, as an editor or a spreadsheet shows it."""

    line: int
    cells: list[str]


def normalised(text: str) -> str:
    """With composed accents and plain spaces, so that two spellings of one name are equal."""
    return unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ")


def text_rows(text: str) -> tuple[list[Row], str]:
    """The rows, with their cells trimmed, and the separator."""
    text = normalised(text)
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
