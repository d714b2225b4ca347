"""A description of a study's settings that is the same in every process.

An object can choose how it is recorded, so that its code is free to change. Its method
`_study_setting()` returns a dict, and `_migrate_study_setting(stored)` turns the description that
any earlier release stored for it into today's.
"""

import dataclasses
import datetime
import enum
import functools
import hashlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

DEEPEST = 12
# What describes a compiled or decorated function, and a libpysal graph.
STAND_INS = ("__wrapped__", "adjacency")


class Migrating(dict[str, Any]):
    """The description of an object that chose it."""

    migrate: Callable[[Any], Any]


def describe(value: Any, depth: int = 0) -> Any:
    """Plain JSON values. A function is its name and the values bound to it, arrays their hash."""
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return float(value) if np.isfinite(value) else str(value)
    if depth > DEEPEST:  # Objects can refer to themselves.
        return "..."
    inner = functools.partial(describe, depth=depth + 1)
    if hasattr(value, "_study_setting") and not inspect.isclass(value):
        chosen = Migrating(describe(value._study_setting(), depth + 1))
        chosen.migrate = value._migrate_study_setting
        return chosen
    if isinstance(value, Mapping):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [inner(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(str(inner(item)) for item in value)
    if isinstance(value, enum.Enum | datetime.date | datetime.timedelta | pd.Period):
        return str(value)
    if isinstance(value, pd.DataFrame | pd.Series):
        return _digest(value.to_csv().encode())
    if sparse.issparse(value):
        matrix = sparse.csr_array(value).sorted_indices()
        return inner([matrix.shape, matrix.data, matrix.indices, matrix.indptr])
    for attribute in STAND_INS:
        if not inspect.isclass(value) and hasattr(value, attribute):
            return inner(getattr(value, attribute))
    if hasattr(value, "__array__") and not inspect.isclass(value):
        array = np.asarray(value)
        return inner(array.item()) if array.ndim == 0 else _digest(repr(array.tolist()).encode())
    if isinstance(value, functools.partial):
        function = inner(value.func)
        bound = inner(value.keywords | ({"args": value.args} if value.args else {}))
        return (function if isinstance(function, dict) else {"function": function}) | bound
    if inspect.ismethod(value):
        return inner({"function": value.__name__, "of": value.__self__})
    if inspect.isfunction(value):
        parameters = inspect.signature(value).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        enclosed = inspect.getclosurevars(value).nonlocals
        return inner({"function": value.__name__, **defaults, **enclosed})
    if hasattr(value, "__name__"):
        return value.__name__
    if dataclasses.is_dataclass(value):
        # Without the defaults, so that a field added later leaves the description as it was.
        fields = {
            field.name: getattr(value, field.name)
            for field in dataclasses.fields(value)
            if inner(getattr(value, field.name)) != inner(_default(field))
        }
    elif hasattr(value, "__dict__"):
        fields = {name: item for name, item in vars(value).items() if not name.startswith("_")}
    else:
        return str(value).split(" at 0x")[0]
    return inner({"type": type(value).__name__, **fields})


def differences(stored: Any, wanted: Any, name: str = "") -> list[str]:
    """Where two descriptions differ, in words."""
    if isinstance(wanted, Migrating):
        stored = wanted.migrate(stored)
    if isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        pairs = zip(stored, wanted, strict=True)
        if not any(differences(*pair) for pair in pairs):
            return []
    if isinstance(stored, dict) and isinstance(wanted, dict):
        keys = stored | wanted
        return [line for key in keys for line in differences(stored.get(key), wanted.get(key), key)]
    return [] if stored == wanted else [f"{name} is {stored!r} there and {wanted!r} here"]


def _default(field: dataclasses.Field[Any]) -> Any:
    return (
        field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    )


def _digest(content: bytes) -> str:
    return f"sha256:{hashlib.sha256(content).hexdigest()[:16]}"
