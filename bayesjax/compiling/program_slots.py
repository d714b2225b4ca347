"""Compiled programs in memory, within the number of memory maps that Linux allows a process.

A sampler's machine code takes from a few hundred maps to over a thousand. The usual limit is
65,530, and XLA crashes the process when it gets there.
"""

import contextlib
import dataclasses
import threading
from collections.abc import Hashable
from functools import lru_cache
from pathlib import Path
from typing import Any

import jax

PROGRAMS_IN_MEMORY = 128
MAPS, MAP_LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")

_lock = threading.Lock()
_maps_not_freed = 0


@dataclasses.dataclass
class Slot:
    """Threads that want the same program wait for one of them to make it."""

    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)
    program: Any = None


def slot_for(key: Hashable) -> Slot:
    """The place of the program that has this key. A new one is empty, and has room to be filled."""
    with _lock:
        return _slot(key)


@lru_cache(PROGRAMS_IN_MEMORY)
def _slot(key: Hashable) -> Slot:
    with contextlib.suppress(OSError):  # Other systems have neither the files nor the limit.
        _make_room()
    return Slot()


def _make_room() -> None:
    """Drop every program once half of the maps that were free after the last drop are taken."""
    global _maps_not_freed
    if 2 * _maps() > _maps_not_freed + int(MAP_LIMIT.read_text()):
        _slot.cache_clear()
        jax.clear_caches()  # JAX holds what it has compiled too, and cannot let go of ours alone.
        _maps_not_freed = _maps()


def _maps() -> int:
    return MAPS.read_bytes().count(b"\n")
