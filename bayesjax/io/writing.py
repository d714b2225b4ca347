"""Writing a table in the format that a file's name asks for."""

import csv
import importlib.util
import io
import re
from pathlib import Path
from typing import IO, Any

import pandas as pd

from bayesjax.io.files import write_whole

# A spreadsheet takes a cell that begins with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_UNSAFE_IN_XML = re.compile(r"[\0-\x08\x0b-\x1f]|_(?=x[0-9A-Fa-f]{4}_)")
_COMPRESSED = {".gz": "gzip", ".bz2": "bz2", ".xz": "xz", ".zip": "zip"}
_BINARY = (".xlsx", ".parquet", ".feather", ".dta")
_UNWRITTEN = (
    ".xls .xlsm .xlsb .ods .numbers .sav .zsav .por .sas7bdat .xpt .rds .rdata .rda .mat .h5 .hdf5 "
    ".nc .pkl .pickle .npy .npz .arrow .orc .db .sqlite .dbf .wf1 .xml .html .htm .pdf .docx .tex "
    ".md .png .svg .jpg .7z .rar .tar .zst"
)


def check_table_name(path: Path) -> None:
    """Refuse a name that promises a format which `write_table` would not give."""
    ending = _ending(path)
    if ending in _UNWRITTEN.split() or (ending in _BINARY and ending != path.suffix.lower()):
        raise ValueError(
            f"Cannot write {path}. End its name in .csv, .tsv, .xlsx, .dta, .parquet or .json."
        )
    if ending == ".xlsx" and importlib.util.find_spec("openpyxl") is None:
        raise ValueError(f"Cannot write {path}. For a workbook, run: pip install openpyxl")


def write_table(table: pd.DataFrame, target: Path | IO[str]) -> None:
    """Write the whole file or, on failure, leave what was there. A stream gets CSV in UTF-8.

    In text and workbooks, a label that would run as a formula gets an apostrophe in front.
    """
    if isinstance(target, Path):
        content = io.BytesIO()
        _write(table, content, target)
        write_whole(target, content.getbuffer())
        return
    if isinstance(target, io.TextIOWrapper):
        target.reconfigure(encoding="utf-8")
    _to_csv(table, target, lineterminator="\n")  # The stream adds any carriage return.


def _write(table: pd.DataFrame, content: IO[bytes], target: Path) -> None:
    ending = _ending(target)
    method = _COMPRESSED.get(target.suffix.lower())
    packing: Any = {"method": method, "archive_name": target.stem} if method == "zip" else method
    if ending not in (*_BINARY, ".json", ".jsonl"):
        separator = "\t" if ending in (".tsv", ".tab") else ","
        _to_csv(table, content, sep=separator, compression=packing)
        return
    flat = (_inert(table) if ending == ".xlsx" else table).reset_index()
    flat = flat.astype({name: str for name in flat if flat[name].dtype.kind not in "biuf"})
    if ending == ".xlsx":
        _to_workbook(flat, content)
    elif ending == ".dta":
        flat.to_stata(content, write_index=False, version=118)
    elif ending in (".json", ".jsonl"):
        is_lines = ending == ".jsonl"
        flat.to_json(
            content, orient="records", lines=is_lines, double_precision=15, compression=packing
        )
    else:
        (flat.to_parquet if ending == ".parquet" else flat.to_feather)(content)


def _to_csv(table: pd.DataFrame, target: Any, **options: Any) -> None:
    """Python quotes a carriage return by itself only where it also ends the lines."""
    has_return = "\r" in table.select_dtypes(exclude="number").to_csv(lineterminator="\n")
    has_return |= any("\r" in str(name) for name in table.columns)
    _inert(table).to_csv(target, quoting=csv.QUOTE_NONNUMERIC if has_return else None, **options)


def _to_workbook(table: pd.DataFrame, content: IO[bytes]) -> None:
    """Text is marked as such, or #N/A would be an error; and XML has no control characters."""

    def escaped(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        return _UNSAFE_IN_XML.sub(lambda match: f"_x{ord(match[0]):04X}_", cell)

    with pd.ExcelWriter(content, engine="openpyxl") as book:
        table.map(escaped).rename(columns=escaped).to_excel(book, index=False)
        for row in book.book.active.iter_rows():
            for cell in row:
                cell.data_type = "s" if cell.data_type in "ef" else cell.data_type


def _ending(path: Path) -> str:
    """That of the table, under any of compression."""
    is_compressed = path.suffix.lower() in _COMPRESSED
    return (Path(path.stem) if is_compressed else path).suffix.lower()


def _inert(table: pd.DataFrame) -> pd.DataFrame:
    table = table.apply(
        lambda cells: cells if cells.dtype.kind in "biufM" else cells.map(_as_inert)
    )
    return table.rename(index=_as_inert, columns=_as_inert).rename_axis(_as_inert(table.index.name))


def _as_inert(label: object) -> object:
    if not isinstance(label, str) or not label.lstrip(" ").startswith(_FORMULA_STARTS):
        return label
    return label if label[1:].isdecimal() and label[0] == "-" else f"'{label}"
