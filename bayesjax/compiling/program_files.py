"""Compiled programs on disk, so that a new process neither traces nor compiles them again.

An entry is a pickle of machine code. So it is read only from a folder that nobody else can write
to, and its name is a hash of all that the code depends on. Any failure here only costs a compile.
"""

import contextlib
import hashlib
import importlib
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

from bayesjax.compiling import sources
from bayesjax.errors import warn
from bayesjax.io.files import replacing

LIMIT_VARIABLE, DEFAULT_LIMIT_MB = "BAYESJAX_CACHE_MB", 1024
SUFFIX = ".program"
IMPORTED, OPTIONAL = ("jax", "jaxlib", "numpy", "scipy"), ("numpyro", "optax")
# JAX's settings whose names hold one of these do not affect a program.
HARMLESS_SETTINGS = ("cache", "log", "traceback", "explain", "dump")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def path_for(description: str, modules: Iterable[str]) -> Path | None:
    """Where the program so described is kept, or None if programs are not to be kept.

    `modules` are those of ours in which the program's function and its arguments are defined.
    """
    if _limit() == 0 or (surroundings := _surroundings()) is None:
        return None
    if (code := sources.digest(modules)) is None:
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
    others = [
        getattr(sys.modules.get(own), "__version__", None) or _on_disk(own) for own in OPTIONAL
    ]
    name = repr([code, surroundings, others, settings, os.environ.get("XLA_FLAGS"), description])
    return root / "programs" / f"{hashlib.sha256(name.encode()).hexdigest()}{SUFFIX}"


def load(path: Path) -> Any:
    """The program, or None. One that is damaged is written again after its compile."""
    try:
        if not (_is_private(path.parent) and _is_private(path)):
            return None
        content = path.read_bytes()
        checksum, packed = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != _checksum(path, packed):
            return None
        _link_lapack()
        program = serialize_executable.deserialize_and_load(*pickle.loads(zlib.decompress(packed)))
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
        with replacing(path, is_private=True) as draft:
            draft.write(_checksum(path, packed) + packed)
        _trim(path.parent)


def _checksum(path: Path, packed: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + packed).digest()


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


@cache
def _on_disk(library: str) -> str | None:
    """The version of one that is imported only if a program has to be traced."""
    try:
        return metadata.version(library)
    except ImportError:
        return None


@cache
def _surroundings() -> str | None:
    """The libraries and the processor; or None if one of them cannot be known."""
    try:
        # An upgrade on disk does not change what this process has imported.
        versions = [importlib.import_module(name).__version__ for name in IMPORTED]
        return repr([versions, sys.version, platform.platform(), _processor()])
    except (OSError, ImportError):
        return None


def _processor() -> list[str]:
    """Its model and the instructions that it has."""
    from numpy._core._multiarray_umath import __cpu_features__ as features

    described = [platform.machine(), *(name for name, has in features.items() if has)]
    if not (listing := Path("/proc/cpuinfo")).exists():
        return [*described, platform.processor()]
    kept = ("model name", "flags", "Features", "CPU part")
    return described + sorted(
        {line for line in listing.read_text().splitlines() if line.startswith(kept)}
    )


@cache
def _link_lapack() -> None:
    """jaxlib finds LAPACK's routines only when it first lowers a call to one."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
