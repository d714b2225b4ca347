"""Formats whose cells have their types already: Stata, SPSS, SAS, Parquet, Feather and JSON."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from bayesjax.data.value_labels import labelled
from bayesjax.errors import DataError, listing

_BY_READSTAT = {
    "spss": "read_sav",
    "spss portable": "read_por",
    "sas": "read_sas7bdat",
    "sas transport": "read_xport",
}


def read_typed(
    path: Path, kind: str, encoding: str | None, uses_labels: bool, remarks: list[str]
) -> pd.DataFrame:
    """The table of a file of this kind."""
    if kind in ("parquet", "feather"):
        return pd.read_parquet(path) if kind == "parquet" else pd.read_feather(path)
    if kind == "json":
        return _from_json(path.read_bytes().decode(encoding or "utf-8-sig"), remarks)
    table, sets = _stata(path) if kind == "stata" else _by_readstat(path, kind, encoding)
    for name, column in table.items():
        if pd.api.types.is_string_dtype(column):
            table[name] = column.mask(column == "")
    return labelled(table, {name: own for name, own in sets.items() if own}, uses_labels, remarks)


def _stata(path: Path) -> tuple[pd.DataFrame, dict[Any, Any]]:
    with pd.read_stata(path, iterator=True) as reader:
        table = reader.read(convert_categoricals=False)
        # pandas tells nowhere else which set of labels a column has.
        names, sets = reader._lbllist, reader.value_labels()
    return table, dict(zip(table, map(sets.get, names), strict=True))


def _by_readstat(
    path: Path, kind: str, encoding: str | None
) -> tuple[pd.DataFrame, dict[Any, Any]]:
    try:
        import pyreadstat
    except ImportError as error:
        raise DataError(
            f"It is an {kind.split()[0].upper()} file. To read those, run: pip install pyreadstat"
        ) from error
    options = {"encoding": encoding} if encoding and kind != "spss portable" else {}
    table, about = getattr(pyreadstat, _BY_READSTAT[kind])(str(path), **options)
    return table, about.variable_value_labels


def _from_json(text: str, remarks: list[str]) -> pd.DataFrame:
    """Records, one to a line or in a list; or an object of columns. No type is guessed."""
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise DataError(f"Its JSON is damaged at line {error.lineno}: {error.msg}.") from error
        content = [json.loads(line) for line in text.splitlines() if line.strip()]
    if _are_records(content):
        return pd.json_normalize(content)
    parts = content if isinstance(content, dict) else dict(enumerate(content))
    if {"columns", "data"} <= parts.keys() <= {"columns", "data", "index"}:
        return pd.DataFrame(parts["data"], columns=parts["columns"])
    tables = [name for name, own in parts.items() if _are_records(own)]
    if len(tables) == 1:
        if others := [repr(name) for name in parts if name not in (*tables, "schema")]:
            remarks.append(f"Read the records at {tables[0]!r}, and left out {listing(others)}.")
        return pd.json_normalize(parts[tables[0]])
    if isinstance(content, dict) and not tables and all(map(_is_flat, parts.values())):
        by_row = all(str(name).isdecimal() for name in parts)
        table = pd.DataFrame.from_dict(parts, orient="index" if by_row else "columns")
        is_numbered = all(str(label).isdecimal() for label in table.index)
        return table.reset_index(drop=is_numbered)
    raise DataError(
        'Its JSON is not one table. Write a list of records, such as [{"firm": 1, "y": 0.5}].'
    )


def _are_records(content: Any) -> bool:
    return isinstance(content, list) and bool(content) and all(isinstance(r, dict) for r in content)


def _is_flat(part: Any) -> bool:
    cells = part.values() if isinstance(part, dict) else part
    return isinstance(part, dict | list) and not any(isinstance(c, dict | list) for c in cells)
