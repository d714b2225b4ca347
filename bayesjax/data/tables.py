"""Reading and writing tables."""

import contextlib
import gzip
import os
import zipfile
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path
from typing import IO

import pandas as pd

from bayesjax.data.body import table_of
from bayesjax.data.encodings import decode
from bayesjax.data.files import replacing
from bayesjax.data.frames import Columns, as_names
from bayesjax.data.memory import check_memory, memory_limit
from bayesjax.data.rows import Row, sheet_rows, text_rows
from bayesjax.data.values import is_number, typed
from bayesjax.data.wide import lengthened
from bayesjax.errors import DataError, DataWarning, check_choice, check_flag, listing, warn

_SIGNATURES = {
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"PAR1": "parquet",
    b"<stata_dta>": "stata",
    b"\x1f\x8b": "gzip",
}
_BY_ENDING = {".dta": "stata", ".parquet": "parquet"}
# Reading takes at most about this many bytes of memory per byte of the uncompressed file.
_MEMORY_PER_BYTE = {"text": 40, "gzip": 40, "workbook": 10, "stata": 10, "parquet": 4}
# A spreadsheet takes a cell that begins with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    ids: Columns = (),
    wide: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata or Parquet file, as people really save them.

    The format, the encoding, the separator and the decimal mark are detected. Titles and footnotes
    are left out. Ids such as 01001 or NA stay as typed.

    Args:
        path: The file.
        encoding: For text that is not Unicode, such as "cp1250".
        decimal: "." or ",", where numbers such as 1,234 leave it unclear.
        sheet: Where a workbook has several tables.
        ids: Columns to keep as typed even if they look like numbers, such as 1.10 or 2E5.
        wide: Whether the table has a column per period. It then comes back long, with the
            columns `time` and `value` after the others.

    Raises:
        DataError: If the file is missing or too large, or cannot be read in exactly one way.

    Warns:
        DataWarning: If lines or sheets were left out, or a code page was guessed.
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    check_flag("wide", wide)
    path, remarks = Path(path).expanduser(), list[str]()
    with _reading(path):
        kind = _kind(path)
        if sheet is not None and kind != "workbook":
            raise DataError("It is not a workbook, and has no sheets.")
        if kind in ("stata", "parquet"):
            table = _read_stata(path) if kind == "stata" else pd.read_parquet(path)
            return lengthened(table) if wide else table
        if kind == "workbook":
            cells, separator = _sheet_with_table(sheet_rows(path), sheet, remarks), None
        else:
            rows, separator = text_rows(decode(_content(path, kind), encoding, remarks))
            cells = table_of(rows, separator, remarks)
        table = typed(cells, separator, decimal, as_names(ids))
        table = lengthened(table) if wide else table
    if remarks:
        warn(f"{path.name}: {' '.join(remarks)}", DataWarning)
    return table


def read_text(path: Path) -> str:
    """A text file in any encoding that `read_table` takes."""
    remarks: list[str] = []
    with _reading(path):
        text = decode(_content(path, _kind(path)), None, remarks)
    if remarks:
        warn(f"{path.name}: {' '.join(remarks)}", DataWarning)
    return text


def read_cells(path: Path) -> dict[str, pd.DataFrame]:
    """Each sheet of a workbook, or a CSV file, as trimmed text with no header."""
    with _reading(path):
        if (kind := _kind(path)) == "workbook":
            sheets = sheet_rows(path)
        else:
            content = _content(path, kind)
            try:
                text = decode(content, None, [])
            except DataError:  # Codes and numbers read alike in every legacy code page.
                text = decode(content, "latin-1", [])
            sheets = {path.name: text_rows(text)[0]}
    return {
        name: pd.DataFrame(zip_longest(*(row.cells for row in rows), fillvalue=""), dtype=str).T
        for name, rows in sheets.items()
    }


def write_csv(table: pd.DataFrame, target: Path | IO[str]) -> None:
    """Write the whole file or, on failure, leave what was there.

    A label that a spreadsheet would run as a formula gets an apostrophe in front.
    """
    table = table.rename(index=_as_inert, columns=_as_inert).rename_axis(
        _as_inert(table.index.name)
    )
    if not isinstance(target, Path) or (target.exists() and not target.is_file()):
        table.to_csv(target)  # A pipe or a device cannot be replaced.
        return
    with replacing(target) as draft:
        table.to_csv(draft)


def _as_inert(label: object) -> object:
    if not isinstance(label, str) or not label.lstrip(" ").startswith(_FORMULA_STARTS):
        return label
    return label if label[1:].isdecimal() and label[0] == "-" else f"'{label}"


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"Cannot read {path}. {error}") from error
    except Exception as error:  # Each format's library has its own errors for a damaged file.
        if isinstance(error, OSError) and error.strerror:
            raise DataError(f"Cannot read {path}: {error.strerror}.") from error
        raise DataError(f"Cannot read {path}; is it damaged or misnamed? {error}") from error


def _kind(path: Path) -> str:
    """The format, by the file's first bytes; and a refusal if it is too large."""
    if path.is_fifo() or path.is_char_device():  # These can be read only once.
        return "text"
    with path.open("rb") as file:
        start = file.read(16)
    marked = (kind for signature, kind in _SIGNATURES.items() if start.startswith(signature))
    kind, size = next(marked, _BY_ENDING.get(path.suffix.lower(), "text")), path.stat().st_size
    if start.startswith(b"PK") and kind == "workbook":
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    if kind == "parquet":
        from pyarrow.parquet import read_metadata

        size = 8 * (about := read_metadata(path)).num_rows * about.num_columns
    _check_size(size, kind)
    return kind


def _check_size(size: int, kind: str) -> None:
    remedy = "Keep only the columns that you need" + ", or save it as Parquet" * (kind != "parquet")
    check_memory(size * _MEMORY_PER_BYTE[kind], "Reading it", f"{remedy}.")


def _content(path: Path, kind: str) -> bytes:
    most, blocks, size = memory_limit() / _MEMORY_PER_BYTE[kind], [], 0
    with gzip.open(path) if kind == "gzip" else path.open("rb") as file:
        while size <= most and (block := file.read(2**24)):
            blocks.append(block)
            size += len(block)
    _check_size(size, kind)
    return b"".join(blocks)


def _sheet_with_table(
    sheets: dict[str, list[Row]], name: str | None, remarks: list[str]
) -> pd.DataFrame:
    if name is not None:
        if str(name) not in sheets:
            raise DataError(
                f"It has no filled sheet {name!r}, only {listing(map(repr, sheets), 12)}."
            )
        return table_of(sheets[str(name)], None, remarks)

    def has_numbers(row: Row) -> bool:
        return sum(map(bool, row.cells)) > 1 and any(map(is_number, row.cells))

    tables = [title for title, rows in sheets.items() if sum(map(has_numbers, rows[:200])) > 1]
    if len(tables := tables or list(sheets)) > 1:
        raise DataError(
            f"It has several tables. Pick one as sheet (--sheet): {listing(map(repr, tables), 12)}."
        )
    if others := [repr(title) for title in sheets if title not in tables]:
        remarks.append(f"Read the sheet {tables[0]!r}, and left out {listing(others)}.")
    return table_of(sheets[tables[0]] if tables else [], None, remarks)


def _read_stata(path: Path) -> pd.DataFrame:
    """Value labels are used where they tell all of a column's values apart."""
    with pd.read_stata(path, iterator=True) as reader:
        table = reader.read(convert_categoricals=False)
        # pandas tells nowhere else which set of labels a column has.
        sets, labels = reader._lbllist, reader.value_labels()
    for name, own in zip(table, map(labels.get, sets), strict=True):
        values = sorted(table[name].dropna().unique()) if own else []
        if own and len({own[value] for value in values if value in own}) == len(values):
            table[name] = pd.Categorical(table[name].map(own), [own[value] for value in values])
        elif pd.api.types.is_string_dtype(table[name]):
            table[name] = table[name].mask(table[name] == "")
    return table
