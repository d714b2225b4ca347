"""Compiled programs in memory, in a process that is close to Linux's limit on memory maps."""

import subprocess
import sys
from functools import cache
from pathlib import Path

import jax
import pytest

from bayesjax.compiling import compiler, program_slots

LIMIT = Path("/proc/sys/vm/max_map_count")
MANY_PROGRAMS = """
import mmap, sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
import jax, numpy as np
from bayesjax.compiling.compiler import tuned_jit

jax.config.update("jax_num_cpu_devices", int(sys.argv[2]))
traced = []

@tuned_jit
def shifts(first, x):
    traced.append(first)
    return [x[:size] + first for size in range(1, 21)]

def check(first):
    assert shifts(first, np.ones(20))[-1].tolist() == [first + 1] * 20

def maps():
    return Path("/proc/self/maps").read_bytes().count(b"\\n")

with ThreadPoolExecutor(2) as chains:
    list(chains.map(check, [0, 0]))
    before = maps()
    list(chains.map(check, [1, 1]))
    room = 6 * (maps() - before) + 200
    taken = [mmap.mmap(-1, 1) for _ in range(int(sys.argv[1]) - maps() - room)]
    for first in range(2, 17):
        list(chains.map(check, [first, first]))
    traced.clear()
    for first in [40, 41] * 10:
        check(first)
print(len(traced))
"""


@pytest.mark.skipif(
    not LIMIT.exists() or int(LIMIT.read_text()) > 2**20, reason="there is no limit within reach"
)
@pytest.mark.parametrize("devices", ["1", "2"])
@pytest.mark.calibration
def test_a_process_outlives_more_programs_than_it_can_hold(devices):
    command = [sys.executable, "-c", MANY_PROGRAMS, LIMIT.read_text(), devices]
    process = subprocess.run(command, capture_output=True, text=True, check=False)
    assert process.returncode == 0, process.stderr[-2000:]
    # Maps that are not ours to free must not make every call compile.
    assert int(process.stdout) <= 3


@pytest.mark.skipif(not LIMIT.exists(), reason="there is no limit")
def test_programs_are_dropped_once_half_of_the_free_maps_are_taken(monkeypatch):
    limit, programs = int(LIMIT.read_text()), []
    assert 0 < program_slots._maps() < limit
    monkeypatch.setattr(program_slots, "_slot", cache(program_slots._slot.__wrapped__))
    monkeypatch.setattr(program_slots, "_maps_not_freed", 0)
    monkeypatch.setattr(program_slots, "_maps", lambda: limit * (0.58 + 0.1 * len(programs)))
    monkeypatch.setattr(jax, "clear_caches", programs.clear)
    held = []
    for key in range(7):
        programs.append(program_slots.slot_for(key))
        assert program_slots.slot_for(key) is programs[-1]
        held.append(len(programs))
    # Maps that are not ours to free must not make every call drop them.
    assert held == [1, 2, 3, 1, 2, 3, 1] and program_slots._slot.cache_info().currsize == 1


def test_the_installed_xla_takes_every_option_that_speed_depends_on():
    """Those that it does not know are left out in silence, which costs a factor of two or more."""
    assert compiler.CPU_OPTIONS.items() <= compiler._options().items()
