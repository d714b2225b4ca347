"""Compiled programs in memory, in a process that is close to Linux's limit on memory maps."""

import subprocess
import sys
from pathlib import Path

import pytest

from bayesjax.compiling import compiler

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
@pytest.mark.parametrize("devices", ["1", pytest.param("2", marks=pytest.mark.calibration)])
@pytest.mark.slow
def test_a_process_outlives_more_programs_than_it_can_hold(devices):
    command = [sys.executable, "-c", MANY_PROGRAMS, LIMIT.read_text(), devices]
    process = subprocess.run(command, capture_output=True, text=True, check=False)
    assert process.returncode == 0, process.stderr[-2000:]
    # Maps that are not ours to free must not make every call compile.
    assert int(process.stdout) <= 3


def test_the_installed_xla_takes_every_option_that_speed_depends_on():
    """Those that it does not know are left out in silence, which costs a factor of two or more."""
    assert compiler.CPU_OPTIONS.items() <= compiler._options().items()
