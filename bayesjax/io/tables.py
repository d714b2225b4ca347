"""Reading tables."""

import contextlib
import os
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path
from typing import IO

import pandas as pd

from bayesjax.data.frames import LINE, Columns, as_names
from bayesjax.data.values import typed
from bayesjax.errors import DataError, DataWarning, check_choice, check_flag, warn
from bayesjax.io import wide as wide_tables
from bayesjax.io.body import table_of
from bayesjax.io.encodings import decode
from bayesjax.io.formats import in_memory, unpacked
from bayesjax.io.rows import text_rows
from bayesjax.io.typed_files import NO_ENCODING, read_typed
from bayesjax.io.workbooks import chosen_sheet, sheet_rows


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    ids: Columns = (),
    wide: bool = False,
    labels: bool = True,
    keep_codes: bool = False,
) -> pd.DataFrame:
    """Read a CSV, Excel, Stata, SPSS, SAS, Parquet or JSON file, as people really save them.

    The format, any compression, the encoding, the separator and the decimal mark are detected.
    Titles and footnotes are left out. Ids such as 01001 or NA stay as typed.

    Text may be separated by commas, tabs, semicolons, bars or spaces, and lie inside zip, tar,
    gzip, bzip2, xz or zstd files. A line with too many or too few fields is refused. Under a header
    of several rows, a column takes its name from the lowest, with the name above in front where
    names repeat. Merged cells are filled. A wide table loses Eurostat's flags, as in "12.3 p", with
    a warning. Accents are put in Unicode's composed form, so that two encodings of one name are one
    unit. A number that Excel merely displays with leading zeros is read without them.

    Where no other number in the file shows the decimal mark, the separator and the column decide:

    - 1.250, 2 and 3.125 between commas are decimals.
    - 1.021, 2.503 and 3.100 are decimals unless between semicolons, where 1,021 and 2,503 are.
    - 1,021, 2,503 and 980 are thousands, with a warning, as are 1.021, 2.503 and 980 between
      semicolons.
    - A column that mixes such numbers with whole ones, between tabs, bars or spaces, is refused.

    Args:
        path: The file.
        encoding: For text that is not Unicode, such as "cp1250".
        decimal: "." or ",", where numbers such as 1,234 leave it unclear.
        sheet: The sheet of a workbook, or the file in an archive, where there are several.
        ids: Columns to keep as typed even if they look like numbers, such as 1.10 or 2E5.
        wide: Whether the table has a column per period. It then comes back long, with the
            columns `time` and `value` after the others.
        labels: Whether Stata's and SPSS's value labels become categories. Such a column still
            gives its stored numbers when it is used as a time or an outcome, except that yes
            counts as 1 and no as 0.
        keep_codes: Whether codes that those labels show to be missing values, such as -9 for
            "refused", stay as data. By default their cells are left empty.

    Returns:
        The table, with its rows numbered from zero unless the file has an index.

    Raises:
        DataError: If the file is missing or too large, or cannot be read in exactly one way.

    Warns:
        DataWarning: If something was left out, left empty or had to be guessed.

    Examples:
        >>> with open("firms.csv", "w") as file:
        ...     _ = file.write("firm;year;sales\\n007;2001;1,5\\n007;2002;2,25\\n")
        >>> bj.read_table("firms.csv").to_dict("list")
        {'firm': ['007', '007'], 'year': [2001, 2002], 'sales': [1.5, 2.25]}
    """
    path = Path(path).expanduser()
    table = read_by_line(path, encoding, decimal, sheet, ids, wide, labels, keep_codes)
    return table.reset_index(drop=True) if table.index.name == LINE else table


def read_by_line(
    source: Path | IO[bytes],
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    ids: Columns = (),
    wide: bool = False,
    labels: bool = True,
    keep_codes: bool = False,
) -> pd.DataFrame:
    """`read_table`, with the rows of text and of sheets indexed by their lines in the file."""
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    check_flag("wide", wide)
    check_flag("labels", labels)
    check_flag("keep_codes", keep_codes)
    with _reading(source, sheet) as (inner, kind, sheet, remarks):
        if sheet is not None and kind != "workbook":
            raise DataError(f"It is not a workbook, and has no sheet {sheet!r}.")
        if kind not in ("text", "workbook"):
            if decimal is not None:
                remarks.append("decimal= has no effect, since this format stores its numbers.")
            table = read_typed(inner, kind, encoding, labels, keep_codes, remarks)
            return wide_tables.lengthened(table).reset_index(drop=True) if wide else table
        if kind == "workbook":
            remarks += [NO_ENCODING] * (encoding is not None)
            rows, separator = chosen_sheet(sheet_rows(inner), sheet, remarks), None
        else:
            rows, separator = text_rows(decode(inner.read(), encoding, remarks))
        cells = table_of(rows, separator, remarks)
        if not wide:
            return typed(cells, separator, decimal, as_names(ids), remarks).rename_axis(LINE)
        # The periods' numbers are one variable, and so are read together.
        cells = wide_tables.lengthened(wide_tables.without_eurostat_marks(cells, remarks))
        times = cells.pop(wide_tables.TIME)
        table = typed(cells, separator, decimal, as_names(ids), remarks)
        table.insert(len(table.columns) - 1, times.name, times.array)
        return table.rename_axis(LINE)


def read_text(path: Path) -> str:
    """A text file in any encoding that `read_table` takes."""
    with _reading(path) as (inner, _, _, remarks):
        return decode(inner.read(), None, remarks)


def read_cells(path: Path) -> dict[str, pd.DataFrame]:
    """Each sheet of a workbook, or a CSV file, as trimmed text with no header."""
    with _reading(path) as (inner, kind, _, _):
        if kind == "workbook":
            sheets = sheet_rows(inner, fills_merged=False)
        else:
            sheets = {path.name: text_rows(decode(inner.read(), None, []))[0]}
    return {
        name: pd.DataFrame(zip_longest(*(row.cells for row in rows), fillvalue=""), dtype=str).T
        for name, rows in sheets.items()
    }


@contextlib.contextmanager
def _reading(
    source: Path | IO[bytes], sheet: str | None = None
) -> Iterator[tuple[IO[bytes], str, str | None, list[str]]]:
    """What `unpacked` gives, and a list whose remarks become one warning. Errors name the file."""
    remarks: list[str] = []
    path = source if isinstance(source, Path) else Path("standard input")
    try:
        with source.open("rb") if isinstance(source, Path) else source as file:
            seekable = file if source is path and path.is_file() else in_memory(file)
            yield (*unpacked(seekable, path.name, sheet, remarks), remarks)
    except DataError as error:
        raise DataError(f"Cannot read {path}. {error}") from error
    except Exception as error:  # Each format's library has its own errors for a damaged file.
        if isinstance(error, OSError) and error.strerror:
            raise DataError(f"Cannot read {path}: {error.strerror}.") from error
        raise DataError(f"Cannot read {path}; is it damaged or misnamed? {error}") from error
    if remarks:
        warn(f"{path.name}: {' '.join(remarks)}", DataWarning)
