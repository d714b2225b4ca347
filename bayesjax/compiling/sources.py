"""The source files that a compiled program can depend on: its modules, and all that they import.

So an edit to a plot or to another family leaves a sampler's stored program valid.
"""

import hashlib
import re
import time
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from bayesjax import provenance

PACKAGE = Path(__file__).parents[1]
# The only form in which the package imports itself, as a test checks.
_IMPORT = re.compile(r"^ *from (bayesjax[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def digest(modules: Iterable[str]) -> str | None:
    """A hash of the code, or None if it cannot be read or is not what this process imported."""
    try:
        if have_changed():
            return None
        return hashlib.sha256(b"\0".join(map(_content, reached_from(modules)))).hexdigest()
    except OSError:
        return None


def reached_from(modules: Iterable[str]) -> list[Path]:
    """The files of these modules and of their imports, however indirect."""
    found: set[Path] = set()
    waiting = [_file(module) for module in modules]
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            waiting += _imports(path)
    return sorted(found)


def have_changed() -> bool:
    """Whether the files may no longer be the code that this process imported."""
    began, now = provenance.IMPORTED_AT, time.time()
    return any(began < path.stat().st_mtime <= now for path in PACKAGE.rglob("*.py"))


@cache
def _imports(path: Path) -> list[Path]:
    found = []
    for module, names in _IMPORT.findall(_content(path).decode()):
        for name in re.findall(r"(\w+)(?: as \w+)?", names):
            submodule = _file(f"{module}.{name}")
            found.append(submodule if submodule.exists() else _file(module))
    return found


@cache
def _content(path: Path) -> bytes:
    return path.read_bytes()


def _file(module: str) -> Path:
    path = PACKAGE.joinpath(*module.split(".")[1:])
    return path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
