"""Writing a table in the format that a file's name asks for."""

import importlib.util
import io
from pathlib import Path
from typing import IO

import pandas as pd

from bayesjax.io.files import replacing

# A spreadsheet takes a cell that begins with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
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
        _inert(table).to_csv(target, lineterminator="\n")  # The stream adds any carriage return.
    elif target.exists() and not target.is_file():
        _inert(table).to_csv(target)  # A pipe or a device cannot be replaced.
    else:
        with replacing(target) as draft:
            _write(table, draft, target)


def _write(table: pd.DataFrame, draft: Path, target: Path) -> None:
    ending = _ending(target)
    if ending not in (*_BINARY, ".json", ".jsonl"):
        # Inside a zip file, the table would otherwise take the draft's name.
        inside = {"method": "zip", "archive_name": target.stem}
        _inert(table).to_csv(
            draft,
            sep="\t" if ending in (".tsv", ".tab") else ",",
            compression=inside if target.suffix.lower() == ".zip" else "infer",
        )
        return
    flat = (_inert(table) if ending == ".xlsx" else table).reset_index()
    flat = flat.astype({name: str for name, own in flat.items() if own.dtype.kind not in "biuf"})
    if ending == ".xlsx":
        flat.to_excel(draft, index=False, engine="openpyxl")
    elif ending == ".dta":
        flat.to_stata(draft, write_index=False, version=118)
    elif ending in (".json", ".jsonl"):
        flat.to_json(draft, orient="records", lines=ending == ".jsonl", double_precision=15)
    else:
        (flat.to_parquet if ending == ".parquet" else flat.to_feather)(draft)


def _ending(path: Path) -> str:
    """That of the table, under any of compression."""
    is_compressed = path.suffix.lower() in _COMPRESSED
    return (Path(path.stem) if is_compressed else path).suffix.lower()


def _inert(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(index=_as_inert, columns=_as_inert).rename_axis(_as_inert(table.index.name))


def _as_inert(label: object) -> object:
    if not isinstance(label, str) or not label.lstrip(" ").startswith(_FORMULA_STARTS):
        return label
    return label if label[1:].isdecimal() and label[0] == "-" else f"'{label}"
