"""Compiled programs on disk, so that a new process neither traces nor compiles them again.

An entry is a pickle of machine code. So it is read only from a folder that nobody else can write
to, and its name is a hash of all that the code depends on. Any failure here only costs a compile.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import stat
import sys
import zlib
from collections.abc import Iterable
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental import serialize_executable
from numpy._core._multiarray_umath import __cpu_features__

from bayesjax.compiling import sources
from bayesjax.errors import warn
from bayesjax.io.files import write_whole

LIMIT_VARIABLE, DEFAULT_LIMIT_MB = "BAYESJAX_CACHE_MB", 1024
SUFFIX = ".program"
LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "numpyro", "optax")
# JAX's settings whose names hold one of these do not affect a program.
HARMLESS_SETTINGS = ("cache", "log", "traceback", "explain", "dump")


def path_for(description: str, modules: Iterable[str]) -> Path | None:
    """Where the program so described is kept, or None if programs are not to be kept.

    `modules` are those of ours in which the program's function and its arguments are defined.
    """
    if _limit() == 0 or (code := sources.digest(modules)) is None:
        return None
    home = os.environ.get("XDG_CACHE_HOME", "")
    root = (
        Path(home, "bayesjax") if os.path.isabs(home) else platformdirs.user_cache_path("bayesjax")
    )
    settings = sorted(
        (name, repr(value))
        for name, value in jax.config.values.items()
        if not any(word in name for word in HARMLESS_SETTINGS)
    )
    software = [sys.version, *map(_version, LIBRARIES), os.environ.get("XLA_FLAGS")]
    name = repr([code, software, _machine(), settings, description])
    return root / "programs" / f"{hashlib.sha256(name.encode()).hexdigest()}{SUFFIX}"


def load(path: Path) -> Any:
    """The program, or None. One that is damaged is written again after its compile."""
    try:
        if not (_is_private(path.parent) and _is_private(path)):
            return None
        pickled = zlib.decompress(path.read_bytes())  # zlib has a checksum.
        _link_lapack()
        code, arguments, results = pickle.loads(pickled)
        program = serialize_executable.deserialize_and_load(code, arguments, results, "cpu")
    except Exception:  # JAX and pickle fail in many ways.
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # The least recently used go first.
    return program


def store(path: Path, program: Any) -> None:
    """Write the whole entry or nothing, and keep the folder within its limit."""
    with contextlib.suppress(Exception):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(path.parent) or sources.have_changed():
            return
        packed = zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1)
        write_whole(path, packed, is_private=True)
        _trim(path.parent)


def _limit() -> float:
    """In bytes."""
    text = os.environ.get(LIMIT_VARIABLE) or str(DEFAULT_LIMIT_MB)
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 2**20
    warn(
        f"{LIMIT_VARIABLE} must be a number of megabytes, or 0 for no cache, not {text!r}. "
        "Compiled samplers are not being kept.",
        UserWarning,
    )
    return 0


def _trim(folder: Path) -> None:
    """Drafts that a killed process left count too, and so go in their turn."""
    entries = []
    for path in folder.glob(f"*{SUFFIX}"):
        with contextlib.suppress(OSError):  # Another process may be trimming too.
            entries.append(((status := path.stat()).st_mtime, status.st_size, path))
    room = _limit()
    for _, size, path in sorted(entries, reverse=True):
        if (room := room - size) < 0:
            path.unlink(missing_ok=True)


def _is_private(path: Path) -> bool:
    if not hasattr(os, "geteuid"):  # Windows keeps a user's own folders private.
        return True
    status = path.stat()
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _version(library: str) -> str:
    """An upgrade on disk does not change what this process has imported."""
    return getattr(sys.modules.get(library), "__version__", None) or metadata.version(library)


@cache
def _machine() -> list[str]:
    """The system, the processor's model and the instructions that it has."""
    described = [platform.platform(), *(name for name, has in __cpu_features__.items() if has)]
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return [*described, platform.processor()]
    kept = ("model name", "flags", "Features", "CPU part")
    return described + sorted({line for line in lines if line.startswith(kept)})


@cache
def _link_lapack() -> None:
    """jaxlib finds LAPACK's routines only when it first lowers a call to one."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
