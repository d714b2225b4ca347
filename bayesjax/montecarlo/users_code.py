"""The user's code behind a study: the functions that it can reach, and the constants they read.

Installed packages and bayesjax itself are left out, since their versions stand for them.
"""

import contextlib
import dataclasses
import dis
import functools
import importlib
import importlib.util
import inspect
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesjax.montecarlo.identity import DEEPEST, describe, differences, digest

_LIBRARIES = (Path(sysconfig.get_path("stdlib")).resolve(), Path(__file__).resolve().parents[1])
_DATA = (type(None), int, float, str, range, np.generic, np.ndarray, pd.DataFrame, pd.Series)
_WRAPPED = ("__wrapped__", "__func__", "fget", "func", "pyfunc")
Named = Iterator[tuple[str, Any]]


def users_code(roots: Mapping[str, Any]) -> dict[str, Any]:
    """Each function's hash and each constant's description, by the name that led to it."""
    found: dict[str, Any] = {}
    visited: dict[int, Any] = {}

    def record(name: str, entry: Any) -> None:
        while name in found:
            name += "'"
        found[name] = entry

    def visit(name: str, value: Any, depth: int) -> None:
        if isinstance(value, _DATA) or id(value) in visited or depth > 10 * DEEPEST:
            return
        visited[id(value)] = value  # Kept alive, so that no other object takes its id.
        if isinstance(value, FunctionType) and _is_users_file(value.__code__.co_filename):
            record(name, digest(ascii([sys.implementation.cache_tag, _steps(value.__code__)])))
        for inner_name, inner in _read_by(name, value):
            if not inner_name.rpartition(".")[2].startswith("__") and _is_constant(inner):
                record(inner_name, describe(inner))
            visit(inner_name, inner, depth + 1)
        for inner_name, inner in _held_by(name, value):
            visit(inner_name, inner, depth + 1)

    for name, value in roots.items():
        visit(name, value, 0)
    return found


def edits(stored: dict[str, Any], current: dict[str, Any]) -> list[str]:
    """The names of what differs. A name that one side lacks shows as an edit to what reads it."""
    return [name for name in current if name in stored and differences(stored[name], current[name])]


def _steps(code: CodeType) -> list[Any]:
    """The instructions that run, which comments, docstrings and layout leave as they are."""
    steps = [s for s in dis.get_instructions(code) if s.opname not in ("NOP", "EXTENDED_ARG")]

    def argument(step: dis.Instruction) -> Any:
        if isinstance(step.argval, CodeType):
            return _steps(step.argval)
        if step.opcode in dis.hasjrel:  # Counted in instructions, since line breaks add idle ones.
            return sum(other.offset < step.argval for other in steps)
        if step.opname == "KW_NAMES":  # Python 3.11 does not look these up.
            return code.co_consts[step.arg or 0]
        return sorted(map(repr, step.argval)) if isinstance(step.argval, frozenset) else step.argval

    parameters = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return [parameters, *((step.opname, argument(step)) for step in steps)]


def _with_inner_code(code: CodeType) -> Iterator[dis.Instruction]:
    """Its instructions, and those of all the functions and comprehensions within it."""
    for step in dis.get_instructions(code):
        yield from _with_inner_code(step.argval) if isinstance(step.argval, CodeType) else [step]


def _read_by(name: str, value: Any) -> Named:
    """A user's function's globals, defaults and enclosed values, or a user's class's members."""
    if inspect.isclass(value):
        for base in value.__mro__:
            if _is_users_module(sys.modules.get(base.__module__)):
                members = sorted(vars(base).items())
                yield from ((f"{base.__name__}.{key}", member) for key, member in members)
    if not isinstance(value, FunctionType) or not _is_users_file(value.__code__.co_filename):
        return
    steps = list(_with_inner_code(value.__code__))

    def names(*operations: str) -> list[str]:
        return sorted({step.argval for step in steps if step.opname in operations})

    known = value.__globals__.keys() - names("STORE_GLOBAL")  # A counter changes with use.
    read = {key: value.__globals__[key] for key in names("LOAD_GLOBAL") if key in known}
    for key, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # It is not bound yet.
            read[key] = cell.cell_contents
    for key, parameter in inspect.signature(value, follow_wrapped=False).parameters.items():
        if parameter.default is not parameter.empty:
            read[f"{name}.{key}"] = parameter.default
    read |= {key: module for key in names("IMPORT_NAME") if (module := _imported(key))}
    attributes = names("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")
    for key, inner in read.items():
        yield from _with_members(key, inner, attributes)


def _with_members(name: str, value: Any, attributes: list[str]) -> Named:
    """Of a user's module, only the members that a function mentions count."""
    if not isinstance(value, ModuleType):
        yield name, value
    elif _is_users_module(value):
        for key in attributes:
            if key in vars(value):
                others = [other for other in attributes if other != key]
                yield from _with_members(f"{name}.{key}", vars(value)[key], others)


def _held_by(name: str, value: Any) -> Named:
    """What a container, a wrapper or an instance of a user's class holds."""
    if isinstance(value, dict):
        yield from ((f"{name}[{key!r}]", item) for key, item in value.items())
    elif isinstance(value, list | tuple):
        yield from ((f"{name}[{place}]", item) for place, item in enumerate(value))
    elif isinstance(value, functools.partial):
        yield from [(name, value.func), (name, value.args), (name, value.keywords)]
    elif inspect.ismethod(value):
        yield from [(name, value.__func__), (name, value.__self__)]
    elif _is_users_module(sys.modules.get(type(value).__module__)):
        yield from [(name, type(value)), (name, getattr(value, "__dict__", None))]
    elif callable(value) or inspect.ismethoddescriptor(value) or isinstance(value, property):
        yield from ((name, getattr(value, key, None)) for key in _WRAPPED)


def _is_constant(value: Any, depth: int = 0) -> bool:
    """Whether this is plain data. An empty container is a cache or a log that has yet to fill."""
    if dataclasses.is_dataclass(value) and not inspect.isclass(value):
        value = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    if isinstance(value, dict | list | tuple | set | frozenset):
        if depth == DEEPEST or not (depth or value):
            return False
        items = value.values() if isinstance(value, dict) else value
        return all(_is_constant(item, depth + 1) for item in items)
    is_listed_function = depth > 0 and isinstance(value, FunctionType)
    return isinstance(value, _DATA) or sparse.issparse(value) or is_listed_function


def _imported(name: str) -> ModuleType | None:
    """A module that a function imports when it runs, if it is the user's."""
    with contextlib.suppress(ImportError, ValueError):
        spec = importlib.util.find_spec(name.partition(".")[0])
        if spec and spec.has_location and _is_users_file(str(spec.origin)):
            return importlib.import_module(name)
    return None


def _is_users_module(module: ModuleType | None) -> bool:
    if file := getattr(module, "__file__", None):
        return _is_users_file(file)
    return module is not None and module.__name__ == "__main__"


@functools.cache
def _is_users_file(name: str) -> bool:
    path = Path(name).resolve()
    is_installed = {"site-packages", "dist-packages"} & set(path.parts)
    return not (
        name.startswith("<frozen") or is_installed or any(map(path.is_relative_to, _LIBRARIES))
    )
