"""Formats whose cells have their types already: Stata, SPSS, SAS, Parquet, Feather and JSON."""

import itertools
import json
import re
from typing import IO, Any

import pandas as pd

from bayesjax.data.value_labels import labelled
from bayesjax.errors import DataError, listing
from bayesjax.io.encodings import decode

NO_ENCODING = "encoding= has no effect, since this format states its own."
FIRST_UNICODE_STATA = 118
_JOINT = "\n\t\t\n"  # Between texts that are decoded together.
_BY_READSTAT = {
    "spss": "read_sav",
    "spss portable": "read_por",
    "sas": "read_sas7bdat",
    "sas transport": "read_xport",
}


def read_typed(
    file: IO[bytes],
    kind: str,
    encoding: str | None,
    uses_labels: bool,
    keeps_codes: bool,
    remarks: list[str],
) -> pd.DataFrame:
    """The table of a file of this kind."""
    if kind in ("parquet", "feather"):
        remarks += [NO_ENCODING] * (encoding is not None)
        return pd.read_parquet(file) if kind == "parquet" else pd.read_feather(file)
    if kind == "json":
        return _from_json(decode(file.read(), encoding, remarks), remarks)
    if kind == "stata":
        table, sets = _stata(file, encoding, remarks)
    else:
        table, sets = _by_readstat(file, kind, encoding, remarks)
    for name, column in table.items():
        if pd.api.types.is_string_dtype(column):
            table[name] = column.mask(column == "")
    sets = {name: labels for name, labels in sets.items() if labels}
    return labelled(table, sets, uses_labels, keeps_codes, remarks)


def _stata(
    file: IO[bytes], encoding: str | None, remarks: list[str]
) -> tuple[pd.DataFrame, dict[Any, Any]]:
    with pd.read_stata(file, iterator=True) as reader:
        table = reader.read(convert_categoricals=False)
        # pandas tells nowhere else which set of labels a column has, or the file's version.
        names, sets, version = reader._lbllist, reader.value_labels(), reader._format_version
    labels = [sets.get(name, {}) for name in names]
    if version >= FIRST_UNICODE_STATA:
        remarks += [NO_ENCODING] * (encoding is not None)
        return table, dict(zip(table, labels, strict=True))
    # pandas has read the bytes of an old file as Latin-1.
    texts = [name for name in table if pd.api.types.is_string_dtype(table[name])]
    cells = (table[name].dropna().unique() for name in texts)
    words = itertools.chain(table.columns, *cells, *(by_code.values() for by_code in labels))
    foreign = list(dict.fromkeys(word for word in words if not word.isascii()))
    decoded = decode(_JOINT.join(foreign).encode("latin-1"), encoding, remarks).split(_JOINT)
    right = dict(zip(foreign, decoded, strict=False))

    def corrected(text: str) -> str:
        return right.get(text, text)

    table[texts] = table[texts].map(corrected)
    table = table.rename(columns=corrected)
    labels = [{code: corrected(text) for code, text in by_code.items()} for by_code in labels]
    return table, dict(zip(table, labels, strict=True))


def _by_readstat(
    file: IO[bytes], kind: str, encoding: str | None, remarks: list[str]
) -> tuple[pd.DataFrame, dict[Any, Any]]:
    try:
        import pyreadstat
    except ImportError as error:
        raise DataError(
            f"It is an {kind.split()[0].upper()} file. To read those, run: pip install pyreadstat"
        ) from error
    remarks += [NO_ENCODING] * (encoding is not None and kind == "spss portable")
    options = {"encoding": encoding} if encoding and kind != "spss portable" else {}
    table, about = getattr(pyreadstat, _BY_READSTAT[kind])(file, **options)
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
        return _indexed(pd.DataFrame(parts["data"], parts.get("index"), parts["columns"]))
    tables = [name for name, own in parts.items() if _are_records(own)]
    if len(tables) == 1:
        if others := [repr(name) for name in parts if name not in (*tables, "schema")]:
            remarks.append(f"Read the records at {tables[0]!r}, and left out {listing(others)}.")
        return pd.json_normalize(parts[tables[0]])
    if isinstance(content, dict) and not tables and all(map(_is_flat, parts.values())):
        by_row = all(str(name).removeprefix("-").isdecimal() for name in parts)
        table = pd.DataFrame.from_dict(parts, orient="index" if by_row else "columns")
        return _indexed(table)
    raise DataError(
        'Its JSON is not one table. Write a list of records, such as [{"firm": 1, "y": 0.5}].'
    )


def _indexed(table: pd.DataFrame) -> pd.DataFrame:
    """Numbers other than those of the rows stay as the index, and text becomes a column."""
    if not all(re.fullmatch(r"0|-?[1-9]\d{0,17}", str(label)) for label in table.index):
        return table.reset_index()
    numbers = pd.Index(map(int, table.index), name="index")
    return (
        table.reset_index(drop=True)
        if list(numbers) == list(range(len(table)))
        else table.set_axis(numbers)
    )


def _are_records(content: Any) -> bool:
    return isinstance(content, list) and bool(content) and all(isinstance(r, dict) for r in content)


def _is_flat(part: Any) -> bool:
    cells = part.values() if isinstance(part, dict) else part
    return isinstance(part, dict | list) and not any(isinstance(c, dict | list) for c in cells)
