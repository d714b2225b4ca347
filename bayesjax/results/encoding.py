"""A fit's contents as JSON and a list of plain arrays, so that loading runs no stored code.

Only the classes that a kind of fit lists are rebuilt. A file knows each by the name that the list
gives it, so classes may move and be renamed. Their fields must match exactly, once
`migrations.py` has brought an older file up to date.
"""

import dataclasses
import datetime
import decimal
import uuid
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesjax.data.stored import NOT_STORED
from bayesjax.errors import DataError, check_stored_names

Types = Mapping[str, type]  # by their names in files

# Labels that are stored as text, most specific first.
_AS_TEXT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "timedelta": (datetime.timedelta, lambda value: pd.Timedelta(value).isoformat(), pd.Timedelta),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


@dataclasses.dataclass
class Record:
    """An object as a file holds it, before its class is looked up."""

    name: str
    fields: dict[str, Any]


def stored_fields(kind: type) -> list[str]:
    """The fields of a NamedTuple or a dataclass that go into a file."""
    if hasattr(kind, "_fields"):
        return list(kind._fields)
    return [field.name for field in dataclasses.fields(kind) if field.metadata != NOT_STORED]


def encode(value: Any, types: Types, arrays: list[np.ndarray], comparing: bool = False) -> Any:
    """A JSON value that refers to `arrays`, which grows, by position."""
    names = {kind: name for name, kind in types.items()}
    return _encoded(value, names, arrays, comparing)


def _encoded(value: Any, names: dict[type, str], arrays: list[np.ndarray], comparing: bool) -> Any:
    # A closure that called itself would keep `arrays` alive until Python next looks for cycles.
    node = partial(_encoded, names=names, arrays=arrays, comparing=comparing)
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in names:
        if comparing and hasattr(value, "comparable"):
            value = value.comparable()
        fields = {name: node(getattr(value, name)) for name in stored_fields(type(value))}
        return {"record": [names[type(value)], fields]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, list):
        return [node(item) for item in value]
    for tag, (kind, parts, _) in _COMPOSITES.items():
        if isinstance(value, kind):
            return {tag: node(parts(value))}
    for tag, (kind, to_text, _) in _AS_TEXT.items():
        if isinstance(value, kind):
            return {tag: to_text(value)}
    raise DataError(
        f"A file cannot hold the label {value!r}, a {type(value).__name__}. "
        "Use numbers, text or dates as labels."
    )


def decode(tree: Any, arrays: list[np.ndarray]) -> Any:
    """The inverse of `encode`, but with a `Record` in the place of each listed class."""
    if isinstance(tree, list):
        return [decode(item, arrays) for item in tree]
    if not isinstance(tree, dict):
        return tree
    ((tag, content),) = tree.items()
    if tag == "record":
        return Record(content[0], {name: decode(own, arrays) for name, own in content[1].items()})
    if tag == "array":
        return arrays[content]
    if tag in _AS_TEXT:
        return _AS_TEXT[tag][2](content)
    return _COMPOSITES[tag][2](*decode(content, arrays))


def rebuild(value: Any, types: Types) -> Any:
    """Turn every `Record` into its class. No field is left out, and none takes a default."""
    if isinstance(value, list | tuple):
        return type(value)(rebuild(item, types) for item in value)
    if isinstance(value, dict):
        return {key: rebuild(item, types) for key, item in value.items()}
    if not isinstance(value, Record):
        return value
    if value.name not in types:
        check_stored_names("contents", [value.name], [])
    check_stored_names(value.name, value.fields, stored_fields(types[value.name]))
    return types[value.name](**rebuild(value.fields, types))


def equivalent(first: Any, second: Any, types: Types) -> bool:
    """Whether two values would be stored alike, up to another machine's rounding.

    A class whose contents can differ by more than that has a method `comparable`, which returns
    a copy that does not.
    """
    ours: list[np.ndarray] = []
    theirs: list[np.ndarray] = []

    def close(a: Any, b: Any) -> bool:
        if isinstance(a, dict) and isinstance(b, dict):
            if "timestamp" in a and "timestamp" in b:  # Its resolution varies with pandas.
                return a["timestamp"][0] == b["timestamp"][0]
            return a.keys() == b.keys() and all(close(a[key], b[key]) for key in a)
        if isinstance(a, list) and isinstance(b, list):
            return len(a) == len(b) and all(map(close, a, b))
        return _close_arrays(np.array(a), np.array(b)) if type(a) is type(b) is float else a == b

    same_shape = close(
        encode(first, types, ours, comparing=True), encode(second, types, theirs, comparing=True)
    )
    return same_shape and all(map(_close_arrays, ours, theirs))


def _close_arrays(a: np.ndarray, b: np.ndarray) -> bool:
    if a.shape != b.shape or a.dtype.kind != "f":
        return np.array_equal(a, b)
    size = np.abs(a[np.isfinite(a)]).max(initial=0)
    return np.allclose(a, b, rtol=1e-8, atol=1e-9 * size + 1e-14, equal_nan=True)


def _index_parts(index: pd.Index) -> list[Any]:
    plain = isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf"
    return [index.to_numpy() if plain else list(index), index.name]


def _timestamp_parts(value: datetime.datetime) -> list[Any]:
    stamp = pd.Timestamp(value)
    return [stamp.isoformat(), getattr(stamp.tz, "key", None), stamp.unit]


def _timestamp(text: str, zone: str | None, unit: str) -> pd.Timestamp:
    stamp = pd.Timestamp(text).as_unit(unit)
    return stamp.tz_convert(zone) if zone else stamp


# Each has its type, how to take it apart, and how to put it together.
_COMPOSITES: dict[str, tuple[Any, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "tuple": (tuple, list, lambda *items: items),
    "dict": (dict, lambda d: [list(pair) for pair in d.items()], lambda *pairs: dict(pairs)),
    "index": (pd.Index, _index_parts, lambda v, name: pd.Index(v, name=name, tupleize_cols=False)),
    "timestamp": (datetime.datetime, _timestamp_parts, _timestamp),
    "period": (
        pd.Period,
        lambda period: [period.ordinal, period.freqstr],
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
    "sparse": (
        sparse.csr_array,
        lambda w: [w.data, w.indices, w.indptr, w.shape],
        lambda *parts: sparse.csr_array(parts[:3], shape=parts[3]),
    ),
}
