"""Refuses work that cannot fit in memory, before any of it is done."""

import math
import os

from bayesjax.errors import DataError

VARIABLE = "BAYESJAX_MEMORY_GB"
GB, BYTES_PER_SIMULATED = 2**30, 120


def memory_limit() -> float:
    """In bytes: the machine's memory, unless the environment variable says otherwise."""
    if VARIABLE not in os.environ:
        import psutil

        return psutil.virtual_memory().total
    try:
        limit = float(os.environ[VARIABLE]) * GB
    except ValueError:
        limit = math.nan
    if not limit > 0:
        raise ValueError(f"{VARIABLE} must be a positive number, not {os.environ[VARIABLE]!r}.")
    return limit


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse `what` if it needs more bytes than the limit."""
    limit = memory_limit()
    if needed > limit:
        raise DataError(
            f"{what} would need about {_gigabytes(needed)} of memory, and the limit is "
            f"{_gigabytes(limit)}. {remedy} To lift the limit, set the environment variable "
            f"{VARIABLE}={math.ceil(needed / GB)}."
        )


def _gigabytes(size: float) -> str:
    return f"{size / GB:,.0f} GB" if size >= 100 * GB else f"{size / GB:.3g} GB"


def check_simulation(cells: int, **arguments: int) -> None:
    """Refuse to simulate more values than a data frame and its working copies can hold."""
    named = " and ".join(f"{name}={value}" for name, value in arguments.items())
    check_memory(BYTES_PER_SIMULATED * cells, f"A simulation with {named}", "Use fewer.")
