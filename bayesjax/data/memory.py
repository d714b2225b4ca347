"""Refuses work that cannot fit in memory, before any of it is done."""

import contextlib
import functools
import math
import os
from pathlib import Path, PurePosixPath

from bayesjax.errors import DataError

VARIABLE = "BAYESJAX_MEMORY_GB"
GB, BYTES_PER_SIMULATED = 2**30, 120
ROOT = Path("/")
# Where Linux keeps a control group's limit, by the controller that lists the group: v2, then v1.
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}


def memory_limit() -> float:
    """In bytes: the machine's or the container's memory, unless the environment variable is set."""
    if VARIABLE not in os.environ:
        import psutil

        return min(psutil.virtual_memory().total, _container_limit(ROOT))
    try:
        limit = float(os.environ[VARIABLE]) * GB
    except ValueError:
        limit = math.nan
    if not limit > 0:
        raise ValueError(f"{VARIABLE} must be a positive number, not {os.environ[VARIABLE]!r}.")
    return limit


@functools.cache
def _container_limit(root: Path) -> float:
    """The least limit on this process's control group or one above it, as Docker and Slurm set."""
    listed, limits = root / "proc/self/cgroup", [math.inf]
    for line in listed.read_text().splitlines() if listed.exists() else ():
        _, controller, name = line.split(":", 2)
        if controller in _LIMIT_FILES:
            group = PurePosixPath(name.lstrip("/"))
            for folder in (group, *group.parents):
                file = root / "sys/fs/cgroup" / controller / folder / _LIMIT_FILES[controller]
                with contextlib.suppress(OSError, ValueError):  # It is absent, or says "max".
                    limits.append(int(file.read_text()))
    return min(limits)


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse `what` if it needs more bytes than the limit."""
    limit = memory_limit()
    if needed > limit:
        raise DataError(
            f"{what} would need about {gigabytes(needed)} of memory, and the limit is "
            f"{gigabytes(limit)}. {remedy} To lift the limit, set the environment variable "
            f"{VARIABLE}={math.ceil(needed / GB)}."
        )


def gigabytes(size: float) -> str:
    """Bytes, as a message gives them."""
    return f"{size / GB:,.0f} GB" if size >= 100 * GB else f"{size / GB:.3g} GB"


def check_simulation(cells: int, **arguments: int) -> None:
    """Refuse to simulate more values than a data frame and its working copies can hold."""
    named = " and ".join(f"{name}={value}" for name, value in arguments.items())
    check_memory(BYTES_PER_SIMULATED * cells, f"A simulation with {named}", "Use fewer.")
