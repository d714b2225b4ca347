"""A description of a study's settings that is the same in every process.

An object can choose how it is recorded, so that its code is free to change. Its method
`_study_setting()` returns a dict, and `_migrate_study_setting(stored)` gives today's form to the
description that any earlier release stored for it.
"""

import dataclasses
import datetime
import enum
import functools
import hashlib
import inspect
import math
import re
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

DEEPEST = 12
# What describes a compiled or decorated function, and a libpysal graph.
STAND_INS = ("__wrapped__", "adjacency")
# Private attributes of these kinds change with use, and not with an object's meaning.
_TRANSIENT = re.compile(r"cache|lock|logger|memo|^__", re.IGNORECASE)
# Numbers that were computed on another processor agree to about this.
ROUNDING = 1e-9


class Migrating(dict[str, Any]):
    """A description that earlier releases stored otherwise. `migrate` brings theirs up to date."""

    def __init__(self, description: dict[str, Any], migrate: Callable[[Any], Any]) -> None:
        super().__init__(description)
        self.migrate = migrate


def _formerly(earlier: str, description: dict[str, Any]) -> Migrating:
    return Migrating(description, lambda stored: description if stored == earlier else stored)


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
        return Migrating(inner(value._study_setting()), value._migrate_study_setting)
    if isinstance(value, Mapping):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [inner(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(str(inner(item)) for item in value)
    if isinstance(value, enum.Enum | datetime.date | datetime.timedelta | pd.Period):
        return str(value)
    if isinstance(value, pd.DataFrame | pd.Series):
        return digest(value.to_csv())
    if sparse.issparse(value):
        matrix = sparse.csr_array(value).sorted_indices()
        return inner([matrix.shape, matrix.data, matrix.indices, matrix.indptr])
    for attribute in STAND_INS:
        if not inspect.isclass(value) and hasattr(value, attribute):
            return inner(getattr(value, attribute))
    if isinstance(value, np.random.Generator | np.random.RandomState | np.random.BitGenerator):
        return _of_generator(value)
    if str(getattr(value, "dtype", "")).startswith("key<"):
        return inner({"key": sys.modules["jax"].random.key_data(value)})
    if hasattr(value, "__array__") and not inspect.isclass(value):
        array = np.asarray(value)
        return inner(array.item()) if array.ndim == 0 else _of_array(array)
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
        fields = {name: item for name, item in vars(value).items() if _is_state(value, name, item)}
    else:
        return str(value).split(" at 0x")[0]
    return inner({"type": type(value).__name__, **fields})


def differences(stored: Any, wanted: Any, name: str = "") -> list[str]:
    """Where two descriptions differ, in words. A stored ... stands for any value."""
    if isinstance(wanted, Migrating):
        stored = wanted.migrate(stored)
    if stored is ...:
        return []
    if _is_array(wanted) and stored is not None:
        is_close = _is_array(stored) and _are_close_arrays(stored, wanted)
        return [] if is_close else [f"{name} has other values"]
    are_floats = isinstance(stored, float) and isinstance(wanted, float)
    if are_floats and math.isclose(stored, wanted, rel_tol=ROUNDING, abs_tol=1e-300):
        return []
    if isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        pairs = zip(stored, wanted, strict=True)
        if not any(differences(*pair) for pair in pairs):
            return []
    if isinstance(stored, dict) and isinstance(wanted, dict):
        # Which private attributes there are depends on the release, ours and other libraries'.
        is_object = "type" in stored and "type" in wanted
        unshared = stored.keys() ^ wanted.keys() if is_object else ()
        keys = [key for key in stored | wanted if not (key in unshared and key.startswith("_"))]
        return [line for key in keys for line in differences(stored.get(key), wanted.get(key), key)]
    return [] if stored == wanted else [f"{name} is {stored!r} there and {wanted!r} here"]


def _is_state(owner: Any, name: str, item: Any) -> bool:
    if not name.startswith("_"):
        return True
    is_cached = isinstance(getattr(type(owner), name, None), functools.cached_property)
    return not (is_cached or callable(item) or item is None or _TRANSIENT.search(name))


def _of_generator(generator: Any) -> Any:
    name = str(generator).split(" at 0x")[0]
    if generator is np.random.mtrand._rand:  # NumPy's global one, which SciPy's objects hold.
        return name
    bits = getattr(generator, "bit_generator", getattr(generator, "_bit_generator", generator))
    return _formerly(name, {"type": name, "state": digest(repr(describe(bits.state)))})


def _of_array(array: np.ndarray) -> Any:
    """Its hash; or for floats a few sums, by which to know it after another's rounding."""
    exact = digest(repr(array.tolist()))
    if array.dtype.kind not in "fc":
        return exact
    flat = np.concatenate([array.real.ravel(), array.imag.ravel()]).astype(float)
    is_finite = np.isfinite(flat)
    values = np.where(is_finite, flat, 0)
    places = np.arange(1, len(flat) + 1)
    size = float(np.abs(values).max(initial=0))
    sums = [float(values / (size or 1) @ np.sin(places * root**0.5)) for root in (2, 3, 5, 7)]
    layout = digest(repr([array.shape, places[~is_finite].tolist(), flat[~is_finite].tolist()]))
    return _formerly(exact, {"layout": layout, "size": size, "projections": sums})


def _is_array(description: Any) -> bool:
    return isinstance(description, dict) and description.keys() == {"layout", "size", "projections"}


def _are_close_arrays(*pair: dict[str, Any]) -> bool:
    size = max(array["size"] for array in pair) or 1
    first, second = (np.append(array["projections"], 1) * (array["size"] / size) for array in pair)
    is_close = np.allclose(first, second, rtol=ROUNDING, atol=100 * ROUNDING)
    return bool(pair[0]["layout"] == pair[1]["layout"] and is_close)


def _default(field: dataclasses.Field[Any]) -> Any:
    return (
        field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    )


def digest(text: str) -> str:
    """A short hash."""
    return f"sha256:{hashlib.sha256(text.encode()).hexdigest()[:16]}"
