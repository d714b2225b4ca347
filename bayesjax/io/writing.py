"""Writing a table in the format that a file's name asks for."""

import csv
import importlib.util
import io
import re
from pathlib import Path
from typing import IO, Any

import pandas as pd

from bayesjax.io.files import replacing

# A spreadsheet takes a cell that begins with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_UNSAFE_IN_XML = re.compile(r"[\0-\x08\x0b-\x1f]|_(?=x[0-9A-Fa-f]{4}_)")
_COMPRESSED = (".gz", ".bz2", ".xz", ".zip")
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
    if not isinstance(target, Path):
        if isinstance(target, io.TextIOWrapper):
            target.reconfigure(encoding="utf-8")
        _to_csv(table, target, lineterminator="\n")  # The stream adds any carriage return.
    elif target.exists() and not target.is_file():
        _to_csv(table, target)  # A pipe or a device cannot be replaced.
    else:
        with replacing(target) as draft:
            _write(table, draft, target)


def _write(table: pd.DataFrame, draft: Path, target: Path) -> None:
    ending = _ending(target)
    if ending not in (*_BINARY, ".json", ".jsonl"):
        # Inside a zip file, the table would otherwise take the draft's name.
        inside = {"method": "zip", "archive_name": target.stem}
        _to_csv(
            table,
            draft,
            sep="\t" if ending in (".tsv", ".tab") else ",",
            compression=inside if target.suffix.lower() == ".zip" else "infer",
        )
        return
    flat = (_inert(table) if ending == ".xlsx" else table).reset_index()
    flat = flat.astype({name: str for name, own in flat.items() if own.dtype.kind not in "biuf"})
    if ending == ".xlsx":
        _to_workbook(flat, draft)
    elif ending == ".dta":
        flat.to_stata(draft, write_index=False, version=118)
    elif ending in (".json", ".jsonl"):
        flat.to_json(draft, orient="records", lines=ending == ".jsonl", double_precision=15)
    else:
        (flat.to_parquet if ending == ".parquet" else flat.to_feather)(draft)


def _to_csv(table: pd.DataFrame, target: Any, **options: Any) -> None:
    """Python quotes a carriage return by itself only where it also ends the lines."""
    labels = [table.index.name, *table.columns, *table.index]
    labels += table.select_dtypes(exclude="number").to_numpy().ravel().tolist()
    has_return = any("\r" in label for label in labels if isinstance(label, str))
    _inert(table).to_csv(target, quoting=csv.QUOTE_NONNUMERIC if has_return else None, **options)


def _to_workbook(table: pd.DataFrame, draft: Path) -> None:
    """Text is marked as such, or #N/A would be an error; and XML has no control characters."""

    def escaped(cell: Any) -> Any:
        is_text = isinstance(cell, str)
        return _UNSAFE_IN_XML.sub(lambda own: f"_x{ord(own[0]):04X}_", cell) if is_text else cell

    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="openpyxl") as book:
        table.map(escaped).rename(columns=escaped).to_excel(book, index=False)
        for row in book.book.active.iter_rows():
            for cell in row:
                cell.data_type = "s" if cell.data_type in "ef" else cell.data_type
    draft.write_bytes(content.getvalue())


def _ending(path: Path) -> str:
    """That of the table, under any of compression."""
    is_compressed = path.suffix.lower() in _COMPRESSED
    return (Path(path.stem) if is_compressed else path).suffix.lower()


def _inert(table: pd.DataFrame) -> pd.DataFrame:
    table = table.apply(lambda own: own if own.dtype.kind in "biufM" else own.map(_as_inert))
    return table.rename(index=_as_inert, columns=_as_inert).rename_axis(_as_inert(table.index.name))


def _as_inert(label: object) -> object:
    if not isinstance(label, str) or not label.lstrip(" ").startswith(_FORMULA_STARTS):
        return label
    return label if label[1:].isdecimal() and label[0] == "-" else f"'{label}"
