"""Finds the table among the rows of a file: under the titles, and above the footnotes."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import accumulate

import pandas as pd

from bayesjax.data.time.dates import as_time
from bayesjax.data.values import FLAGGED, MISSING, ends_in_its_sum, is_number
from bayesjax.errors import DataError, counted, listing
from bayesjax.io.rows import Row

# The header, and the kinds of the columns, are looked for in this many rows.
TOP_ROWS, SAMPLED_ROWS, MOST_HEADER_ROWS = 100, 1000, 4
_NOTE = re.compile(r"[*#†©(\[]|.*:(\s|$)|(sources?|notes?)\b", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt", re.IGNORECASE)


def table_of(rows: list[Row], separator: str | None, remarks: list[str]) -> pd.DataFrame:
    """The cells as text, indexed by line. `separator` is None for a sheet.

    Every line with text that is left out is added to `remarks`.
    """
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        raise DataError("It is empty.")
    used = _used_columns(rows[:SAMPLED_ROWS], separator)
    start, stop = _header_rows(rows, used, _header_position(rows[:SAMPLED_ROWS], used, separator))
    header, body = _stacked(rows[start:stop]), rows[stop:]
    if stop - start > 1:
        remarks.append(
            f"Lines {rows[start].line} to {header.line} were read as one header: "
            f"{listing(map(repr, filter(None, header.cells)), 8)}."
        )
    names = [re.sub(r"^#\s+", "", header.cells[0]), *header.cells[1:]]
    if _has_row_numbers(header, body, separator):
        names.insert(0, "")
    if all(map(is_number, names)):
        raise DataError(f"Line {header.line} holds numbers where the columns' names should be.")
    numeric = _numeric_columns(body[:SAMPLED_ROWS])
    skipped = {"above the table": rows[:start], "of units": [], "below the table": []}
    if len(body) > 1 and _holds_units(body, numeric):
        skipped["of units"].append(body.pop(0))
    while len(body) > 1 and _is_footnote(body, names, numeric, separator):
        skipped["below the table"].insert(0, body.pop())
    skipped["repeating the header"] = [row for row in body if row.cells == header.cells]
    body = [row for row in body if row.cells != header.cells]
    if len(names) > 1:
        skipped["with no values"] = [row for row in body if MISSING.issuperset(row.cells)]
        body = [row for row in body if not MISSING.issuperset(row.cells)]
    for where, left_out in skipped.items():
        if left_out:
            quoted = (
                f"{row.line} ({' '.join(filter(None, row.cells))[:40]!r})" for row in left_out
            )
            remarks.append(
                f"Left out {counted(len(left_out), 'line')} {where}: {listing(quoted, 3)}."
            )
    return _frame(names, body, separator)


def _filled(row: Row) -> set[int]:
    return {place for place, cell in enumerate(row.cells) if cell}


def _is_value(cell: str) -> bool:
    return is_number(cell) or as_time(cell) is not None or bool(FLAGGED.fullmatch(cell))


def _is_words(row: Row) -> bool:
    return not any(map(_is_value, row.cells))


def _used_columns(rows: list[Row], separator: str | None) -> list[int]:
    wide = [places for places in map(_filled, rows) if len(places) > 1]
    if 2 * len(wide) < len(rows) and separator and all(len(row.cells) == 1 for row in rows[-2:]):
        return []
    counts = Counter(place for places in wide for place in places)
    return sorted(place for place, count in counts.items() if count > len(wide) / 2)


def _header_rows(rows: list[Row], used: list[int], found: int) -> tuple[int, int]:
    """Where the header starts and stops: the row that was found, unless names span several."""

    def holds_names(at: int) -> bool:
        """Words, or periods that stand to the right of the first column."""
        row = rows[at]
        are_periods = all(re.match(r"(19|20)\d\d(?![.,]?\d)", c) for c in row.cells if _is_value(c))
        return _is_words(row) or (are_periods and min(_filled(row)) > min(used, default=0))

    def is_whole(start: int, stop: int) -> bool:
        cells = _stacked(rows[start:stop]).cells
        names = [cells[place] if place < len(cells) else "" for place in used]
        return all(names) and len(set(names)) == len(names)

    last = min(found + MOST_HEADER_ROWS, len(rows) - 1)
    if is_whole(found, found + 1) and (_is_words(rows[found]) or not found):
        return found, found + 1
    stop = next((at for at in range(found, last) if not holds_names(at)), last)
    for start in range(stop - 1, max(stop - MOST_HEADER_ROWS, 0) - 1, -1):
        is_title = len(_filled(rows[start])) < 2 and min(_filled(rows[start])) <= min(
            used, default=0
        )
        if not holds_names(start) or (is_title and start < stop - 1):
            break
        if is_whole(start, stop):
            return start, stop
    return found, found + 1


def _stacked(rows: list[Row]) -> Row:
    """Each column's lowest name. Where those repeat, the name above them goes in front."""
    width = max(len(row.cells) for row in rows)
    names = [""] * width
    for row in reversed(rows):
        cells, counts = row.cells + [""] * (width - len(row.cells)), Counter(names)
        spanning: Iterable[str] = accumulate(cells, lambda left, cell: cell or left)
        names = [
            f"{above} {name}".strip() if name and counts[name] > 1 else name or cell
            for name, cell, above in zip(names, cells, spanning, strict=True)
        ]
    return Row(rows[-1].line, names)


def _header_position(rows: list[Row], used: list[int], separator: str | None) -> int:
    """The first row that names every column in use, where the first may go unnamed."""

    def covers(row: Row) -> bool:
        return _filled(row) >= set(used[1:])

    start = next((at for at, row in enumerate(rows[:TOP_ROWS]) if covers(row)), 0)
    if start and not _is_words(rows[start]):
        # Data, then. The header above it lacks some names, unless that row is a mere title.
        above = rows[start - 1]
        if _is_words(above) and len(_filled(above)) > max(1, len(used) / 2):
            return start - 1
        if separator and len(above.cells) == 1 and all(map(is_number, rows[start].cells)):
            return start - 1
    # Titles with separators in them, and details of an export, can be as wide as a narrow table.
    for at in range(start + 1, min(TOP_ROWS, len(rows) - 1)):
        row, above = rows[at], rows[at - 1]
        set_apart = row.line > above.line + 1 or above.cells[0].startswith("#")
        is_header = covers(row) and _is_words(row) and MISSING.isdisjoint(filter(None, row.cells))
        if set_apart and is_header and not _is_words(rows[at + 1]):
            return at
        if len(_filled(row)) > 2 and not row.cells[0].startswith("#"):
            break
    return start


def _has_row_numbers(header: Row, body: list[Row], separator: str | None) -> bool:
    """R's write.table leaves its first column, the row numbers, out of the header."""
    top = body[:SAMPLED_ROWS]
    if separator in (None, ",") or not top:
        return False
    longer = all(len(row.cells) == len(header.cells) + 1 and row.cells[-1] for row in top)
    numbers = {row.cells[0] for row in top if row.cells[0].isdecimal()}
    return longer and len(numbers) == len(top)


def _numeric_columns(body: list[Row]) -> set[int]:
    counts: Counter[int] = Counter()
    for row in body:
        for place, cell in enumerate(row.cells):
            counts[place] += 0 if cell in MISSING else 1 if _is_value(cell) else -1
    return {place for place, count in counts.items() if count > 0}


def _has_text_among_numbers(row: Row, numeric: set[int]) -> bool:
    cells = (cell for place, cell in enumerate(row.cells) if place in numeric)
    return any(cell not in MISSING and not _is_value(cell) for cell in cells)


def _is_unique(row: Row, place: int, body: list[Row]) -> bool:
    cell = row.cells[place : place + 1]
    return not any(other is not row and other.cells[place : place + 1] == cell for other in body)


def _holds_units(body: list[Row], numeric: set[int]) -> bool:
    row = body[0]
    is_odd = _is_words(row) and _has_text_among_numbers(row, numeric)
    return is_odd and all(_is_unique(row, place, body) for place in _filled(row))


def _is_footnote(
    body: list[Row], names: list[str], numeric: set[int], separator: str | None
) -> bool:
    """Of the last row. A row of data that was cut short is not one, and is refused later."""
    row, filled = body[-1], _filled(body[-1])
    first, width = row.cells[min(filled)], sum(map(bool, names))
    if width < 2 or _is_value(first) or not _is_unique(row, min(filled), body):
        return False
    if separator and any("\n" in cell and separator in cell for cell in row.cells):
        return False  # A stray quote may have swallowed the rest of the file.
    if _TOTAL.fullmatch(first):
        return len(filled) < width or width == 2 or _adds_up(body, numeric)
    is_odd = len(row.cells) != len(names) or _has_text_among_numbers(row, numeric)
    set_apart = row.line > body[-2].line + 1
    if len(filled) == 1:
        return set_apart or " " in first or bool(_NOTE.match(first))
    return bool(_NOTE.match(first)) and (is_odd or set_apart or len(filled) < width)


def _adds_up(body: list[Row], numeric: set[int]) -> bool:
    """Whether the last row sums most columns of numbers, and so is no firm named Total."""
    columns = ([row.cells[place] for row in body if place < len(row.cells)] for place in numeric)
    return sum(map(ends_in_its_sum, columns)) > len(numeric) / 2


def _frame(names: list[str], body: list[Row], separator: str | None) -> pd.DataFrame:
    width = max(place for place, name in enumerate(names) if name) + 1 if separator else len(names)
    for line, cells in body:
        if len(cells) < width or any(cells[width:]):
            raise DataError(
                f"Line {line} has {counted(len(cells), 'field')}, but the header has {width}. "
                f"Complete the line, close its quotes, or quote text that contains {separator!r}."
            )
    lines = [line for line, _ in body]
    table = pd.DataFrame([cells[:width] for _, cells in body], lines, range(width), dtype=str)
    kept = [place for place in range(width) if names[place] or (table[place] != "").any()]
    return table[kept].set_axis([names[place] or f"Unnamed: {place}" for place in kept], axis=1)
