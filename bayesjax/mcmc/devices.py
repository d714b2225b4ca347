"""Where a fit's chains run, how many there are, and how many of them run at a time.

`work` is a chain's `Footprint.per_sweep`. The thresholds follow from a CPU's measured pace and from
the size of a sweep's program; no GPU has been timed.
"""

import math
import os
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from bayesjax.compiling.target import is_gpu_layout_forced, is_on_cpu
from bayesjax.data.memory import gigabytes, memory_limit
from bayesjax.errors import DataError
from bayesjax.mcmc.draws import ESS_PER_SHORT_CHAIN, FEWEST_SHORT_CHAINS, Draws, Settings

# A core sweeps this much in about 10 ms. A GPU may take half that just to launch its kernels.
LEAST_WORK_PER_CORE = 1.5e6
# Chains are added while they do no more than this together, which should not slow a GPU's sweep.
FREE_WORK, MOST_CHOSEN_CHAINS = 1e8, 128
# The numbers that a sweep holds at once in a GPU's layout, for each one of its work.
WORKING_COPIES = 4
USABLE_SHARE = 0.8  # of a device's memory. The rest is for records and for libraries.


def usable_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def accelerators() -> list[Any]:
    """The devices that get a batch of chains each: none on a CPU, where threads do better."""
    if is_on_cpu() and not is_gpu_layout_forced():
        return []
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]


def devices_for(settings: Settings, work: int) -> list[Any]:
    """The accelerators, unless the fit is so small that the CPU would be as fast."""
    is_large = work * math.ceil(settings.chains / usable_cores()) > LEAST_WORK_PER_CORE
    is_asked_for = settings.chain_method == "vectorized" or is_gpu_layout_forced()
    return accelerators() if is_large or is_asked_for else []


def with_chains_chosen(settings: Settings, work: int) -> Settings:
    """Many short chains on an accelerator that has room, if the caller left their shape open."""
    is_open = settings.leaves_chains_open and settings.is_open_ended
    if not is_open or settings.chain_method == "threads" or settings.until_ess is None:
        return settings
    room = FREE_WORK / max(work, 1) * len(devices_for(settings, work))
    if room < FEWEST_SHORT_CHAINS:
        return settings
    useful = max(MOST_CHOSEN_CHAINS, settings.until_ess / ESS_PER_SHORT_CHAIN)
    return replace(settings, chains=2 ** int(math.log2(min(room, useful)))).open_ended()


def placement(draws: Draws, work: int) -> list[tuple[range, Any]]:
    """The chains that are vectorised together, with their device or None for the CPU."""
    settings, chains = draws.settings, draws.settings.chains
    devices, method = devices_for(settings, work), settings.chain_method
    is_vectorized = method == "vectorized" or (method == "auto" and bool(devices))
    size = math.ceil(chains / max(len(devices), 1)) if is_vectorized else 1
    if len({tuple(map(np.shape, state.values())) for state in draws.states}) > 1:
        size = 1  # States that grew apart on another machine cannot be stacked.
    for device in devices:
        turns = math.ceil(size / chains_that_fit(device, work, settings.dtype))
        size = math.ceil(size / turns)
    return [
        (range(first, min(first + size, chains)), devices[turn % len(devices)] if devices else None)
        for turn, first in enumerate(range(0, chains, size))
    ]


def chains_that_fit(device: Any, work: int, dtype: str) -> int:
    """In the device's memory at one time. A fit of which not even one does is refused."""
    room = USABLE_SHARE * (device.memory_stats() or {}).get("bytes_limit", memory_limit())
    needed = WORKING_COPIES * max(work, 1) * np.dtype(dtype).itemsize
    if needed > room:
        halved = "dtype='float32' would fit. " * (dtype == "float64" and needed < 2 * room)
        raise DataError(
            f"One chain of this fit needs about {gigabytes(needed)}, and the {device.device_kind} "
            f"has room for {gigabytes(room)}. {halved}To use the CPU, fit inside "
            "`with jax.default_device('cpu'):`."
        )
    return int(room // needed)
