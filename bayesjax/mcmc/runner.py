"""Runs chains as compiled chunks from a Python loop.

Chunks give a progress bar, Ctrl-C, checkpoints and bounded memory with no host callback. A
sweep's random numbers depend on the seed, the chain and the sweep's index alone, never on the
chunking, so a run that is stopped and taken up again gives the draws of an unbroken one.
"""

import math
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from bayesjax.compiling.compiler import ON_COMPILING
from bayesjax.compiling.forks import check_not_forked
from bayesjax.mcmc.batch import FEWEST_CHUNK_SWEEPS, Batch, by_path
from bayesjax.mcmc.draws import Draws
from bayesjax.mcmc.kernel import Kernel
from bayesjax.mcmc.together import join_batch
from bayesjax.numerics.types import PyTree
from bayesjax.progress import Progress
from bayesjax.resources import release_freed_memory, uninterrupted

# Each chunk allocates its working memory anew, so a huge panel's take longer than the usual time.
CHUNK_SECONDS, LONGEST_CHUNK_SECONDS = 0.5, 15.0
# Checkpoints are at least this far apart, and this many times as far as one takes to write.
CHECKPOINT_SECONDS, CHECKPOINT_RATIO = 2.0, 20
SHORTEST_NEW_WARMUP = 300


def run_chains(
    kernel: Kernel,
    data: PyTree,
    draws: Draws,
    label: str,
    checkpoint: Callable[[Draws], None] | None = None,
    meanwhile: Callable[[], object] = lambda: None,
) -> Draws:
    """Fill `draws`, leaving the caller's JAX settings as they are.

    `meanwhile` runs while the sampler is compiled or loaded, which leaves a core idle.
    After a KeyboardInterrupt, `draws.so_far()` is a consistent, shorter run.
    """
    check_not_forked()
    settings = draws.settings
    if not draws.is_tuned and 0 < draws.sweep < settings.sweeps:
        _warm_up_again(kernel, data, draws, label)
    with jax.enable_x64(True):  # One-off reductions are cheap, and lose most in float32.
        data = jax.tree.map(np.asarray, kernel.prepare(data))
    join_batch(kernel, data, draws)
    if draws.sweep == settings.sweeps:
        return draws
    release_freed_memory()  # What preparing the data took is as much again.
    batches = [Batch(kernel, data, draws, *place) for place in placement(draws)]
    on_host = batches[0].device is None
    threads = ThreadPoolExecutor(min(len(batches), usable_cores()) if on_host else len(batches))
    try:
        with Progress(settings.sweeps, "sweeps", settings.progress, label, draws.sweep) as bar:
            # Compile once before all threads ask for it, and off this thread, which hears Ctrl-C.
            first = threads.submit(_begin, batches[0], bar)
            meanwhile()
            first.result()
            list(threads.map(partial(Batch.begin, beside=batches[0]), batches[1:]))
            draws.is_tuned = True  # The states are whole now, and warm-up tunes them.
            chunk, due = 1, time.perf_counter() + CHECKPOINT_SECONDS
            while draws.sweep < settings.sweeps:
                began, sweeps = time.perf_counter(), min(chunk, settings.sweeps - draws.sweep)
                _advance(threads, batches, draws.sweep + sweeps)
                bar.update(sweeps)
                ended = time.perf_counter()
                if ended - began > LONGEST_CHUNK_SECONDS / 3:
                    release_freed_memory()  # A huge panel's chunks leave gigabytes behind.
                chunk = min(10 * chunk, _chunk_size(sweeps / (ended - began)))
                if checkpoint and due < ended and draws.sweep < settings.sweeps:
                    checkpoint(draws.so_far())
                    now = time.perf_counter()
                    due = now + max(CHECKPOINT_SECONDS, CHECKPOINT_RATIO * (now - ended))
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
    return draws


def _chunk_size(sweeps_per_second: float) -> int:
    least = min(FEWEST_CHUNK_SWEEPS, LONGEST_CHUNK_SECONDS * sweeps_per_second)
    return int(max(1, least, CHUNK_SECONDS * sweeps_per_second))


def _warm_up_again(kernel: Kernel, data: PyTree, draws: Draws, label: str) -> None:
    """Tune today's sampler from where an earlier one stopped, with random numbers of its own."""
    warmup, seed = max(draws.settings.warmup, SHORTEST_NEW_WARMUP), draws.settings.seed + 2**64
    settings = replace(draws.settings, draws=1, thin=1, warmup=warmup, seed=seed)
    unrecorded = Draws(settings, states=draws.states, is_tuned=False)
    draws.states = run_chains(kernel, data, unrecorded, f"{label}, warming up again").states
    draws.is_tuned = True


def _begin(batch: Batch, bar: Progress) -> None:
    """Start a batch, and say so on the bar if that means compiling."""
    announce = partial(bar.pause, "compiling")
    ON_COMPILING.set(announce)  # This thread ends with the run.
    if batch.device is not None:
        announce()
    batch.begin()
    bar.resume()


def _advance(threads: ThreadPoolExecutor, batches: list[Batch], stop: int) -> None:
    """Take every batch to `stop`. Ctrl-C waits for that, since chains must stop together."""

    def advance() -> None:
        for task in [threads.submit(batch.advance_to, stop) for batch in batches]:
            task.result()
        draws = batches[0].draws
        draws.states = [state for batch in batches for state in by_path(batch.state)]
        draws.sweep = stop

    uninterrupted(advance)


def usable_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def has_accelerator() -> bool:
    """Whether JAX sees a GPU or a TPU."""
    return jax.default_backend() != "cpu"


def accelerators() -> list[Any]:
    """The devices that get a batch of chains each: none on a CPU, where threads do better."""
    if not has_accelerator():
        return []
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]


def placement(draws: Draws) -> list[tuple[range, Any]]:
    """The chains that are vectorised together, with their device."""
    chains, devices = draws.settings.chains, accelerators()
    method = draws.settings.chain_method
    is_vectorized = method == "vectorized" or (method == "auto" and bool(devices))
    size = math.ceil(chains / max(len(devices), 1)) if is_vectorized else 1
    if len({tuple(map(np.shape, state.values())) for state in draws.states}) > 1:
        size = 1  # States that grew apart on another machine cannot be stacked.
    return [
        (range(first, min(first + size, chains)), devices[turn % len(devices)] if devices else None)
        for turn, first in enumerate(range(0, chains, size))
    ]
