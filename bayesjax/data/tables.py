"""Reading and writing tables."""

import codecs
import contextlib
import csv
import io
import itertools
import os
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from bayesjax.data.files import replacing
from bayesjax.errors import DataError, listing

MISSING = frozenset(["", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL"])
WORKBOOKS = (".xls", ".xlsx")
SEPARATORS = ",\t;|"
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|inf|Inf)")
_LEADING_ZERO = re.compile(r"0\d+")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_table(path: str | os.PathLike[str], *, encoding: str | None = None) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata or Parquet file.

    In text files the separator and the decimal mark are detected, and ids such as 01001 or NA
    stay as typed. `encoding` is needed only for text that is not Unicode, such as "cp1252".

    Raises:
        DataError: If the file is missing, or cannot be read in exactly one way.
    """
    path = Path(path)
    suffix, readers = path.suffix.lower(), {".dta": pd.read_stata, ".parquet": pd.read_parquet}
    with _reading(path):
        if suffix in readers:
            return readers[suffix](path)
        if suffix in WORKBOOKS:
            return _read_excel(path)
        return _read_text(_decode(path.read_bytes(), encoding))


def read_cells(path: Path) -> dict[str, pd.DataFrame]:
    """Each sheet of a workbook, or a CSV file, as trimmed text with no header."""
    with _reading(path):
        if path.suffix.lower() in WORKBOOKS:
            sheets = _sheets(path, header=None)
        else:
            content = path.read_bytes()
            try:
                text = _decode(content, None)
            except DataError:  # Codes and numbers read alike in every legacy code page.
                text = _decode(content, "cp1252")
            rows = list(csv.reader(io.StringIO(text, newline=None)))
            columns = dict(enumerate(itertools.zip_longest(*rows, fillvalue="")))
            sheets = {path.name: pd.DataFrame(columns, dtype=str)}
    return {name: sheet.fillna("").map(str.strip) for name, sheet in sheets.items()}


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from error
    except DataError as error:
        raise DataError(f"Cannot read {path}. {error}") from error
    except Exception as error:  # Each format's library has its own errors for a damaged file.
        raise DataError(f"Cannot read {path}; is it damaged or misnamed? {error}") from error


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write the whole file or, on failure, leave what was there."""
    if path.exists() and not path.is_file():  # A pipe or a device cannot be replaced.
        table.to_csv(path)
        return
    with replacing(path) as draft:
        table.to_csv(draft)


def _sheets(path: Path, header: int | None) -> dict[str, pd.DataFrame]:
    options = {"dtype": str, "keep_default_na": False, "engine": "calamine"}
    sheets = pd.read_excel(path, sheet_name=None, header=header, **options)
    return {name: sheet for name, sheet in sheets.items() if not sheet.empty}


def _read_excel(path: Path) -> pd.DataFrame:
    filled = _sheets(path, header=0)
    if len(filled) != 1:
        raise DataError(f"It must have one sheet with data, but has: {listing(filled) or 'none'}.")
    return next(iter(filled.values())).apply(_typed)


def _decode(content: bytes, encoding: str | None) -> str:
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    encoding = encoding or next(marked, "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise DataError(
            f"Line {line} is not {encoding.removesuffix('-sig')} text. Save the file as UTF-8, or "
            "name its encoding, such as cp1252."
        ) from error
    if "\0" in text:
        raise DataError("It is not a text table. Save it as CSV in UTF-8, .xlsx, .dta or .parquet.")
    return text


def _read_text(text: str) -> pd.DataFrame:
    start = text.lstrip()[:100_000]

    def regularity(separator: str) -> tuple[int, int]:
        rows = list(csv.reader(io.StringIO(start, newline=None), delimiter=separator))
        width = len(rows[0]) if rows else 0
        return Counter(map(len, rows))[width] * (width > 1), width

    separator = max(SEPARATORS, key=regularity)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    lines = [(reader.line_num, row) for row in reader if any(cell.strip() for cell in row)]
    if not lines:
        raise DataError("It is empty.")
    header, *rows = (row for _, row in lines)
    for number, row in lines:
        if len(row) != len(header):
            raise DataError(
                f"Line {number} has {len(row)} fields, but the header has {len(header)}. The file "
                "must hold one table: remove titles and footnotes, and quote text that contains "
                f"{separator!r}."
            )
    table = pd.DataFrame(rows, columns=[name.strip() for name in header], dtype=str)
    has_commas = table.apply(lambda cells: cells.str.fullmatch(r"\s*[+-]?\d+,\d+\s*")).any(
        axis=None
    )
    return table.apply(
        _typed, decimal_commas=separator != "," and has_commas, certain=separator == ";"
    )


def _typed(cells: pd.Series, decimal_commas: bool = False, certain: bool = False) -> pd.Series:
    """Numbers where every filled cell is one, and otherwise the text as typed.

    `certain` says that commas cannot be thousands marks, as in a file separated by semicolons.
    """
    cells = cells.str.replace("\N{NO-BREAK SPACE}", " ").str.strip()
    filled = cells[~cells.isin(MISSING)]
    if decimal_commas:
        dotted, with_commas = (filled[filled.str.contains(mark, regex=False)] for mark in ".,")
        if certain and len(dotted) and dotted.str.fullmatch(_GROUPED).all():
            raise DataError(
                f"{dotted.iloc[0]} in column {cells.name!r} may have a thousands mark, since other "
                "numbers have decimal commas. Save the file without thousands marks."
            )
        # An unclear 1,234 stays text, which a model refuses by name.
        if dotted.empty and (certain or not with_commas.str.fullmatch(_GROUPED).all()):
            filled = filled.str.replace(",", ".")
    if not filled.str.fullmatch(_NUMBER).all() or filled.str.fullmatch(_LEADING_ZERO).any():
        return cells.mask(cells == "")
    if filled.str.fullmatch(r"[+-]?\d+").all():
        if filled.str.len().max() > 15:  # Such ids would not survive as floats.
            return cells.mask(cells == "")
        return filled.astype("int64").reindex(cells.index)
    return filled.astype(float).reindex(cells.index)
