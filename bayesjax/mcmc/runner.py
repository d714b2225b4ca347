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
from bayesjax.mcmc.batch import Batch, by_path
from bayesjax.mcmc.draws import Draws
from bayesjax.mcmc.kernel import Kernel
from bayesjax.mcmc.together import join_batch
from bayesjax.numerics.types import PyTree

CHUNK_SECONDS = 0.5
# Checkpoints are at least this far apart, and this many times as far as one takes to write.
CHECKPOINT_SECONDS, CHECKPOINT_RATIO = 2.0, 20
SHORTEST_NEW_WARMUP = 300


def run_chains(
    kernel: Kernel,
    data: PyTree,
    draws: Draws,
    label: str,
    checkpoint: Callable[[Draws], None] | None = None,
) -> Draws:
    """Fill `draws`, leaving the caller's JAX settings as they are.

    After a KeyboardInterrupt, `draws.so_far()` is a consistent, shorter run.
    """
    settings = draws.settings
    if not draws.is_tuned and 0 < draws.sweep < settings.sweeps:
        _warm_up_again(kernel, data, draws, label)
    with jax.enable_x64(True):  # One-off reductions are cheap, and lose most in float32.
        data = jax.tree.map(np.array, kernel.prepare(data))
    join_batch(kernel, data, draws)
    if draws.sweep == settings.sweeps:
        return draws
    batches = [Batch(kernel, data, draws, *place) for place in placement(draws)]
    on_host = batches[0].device is None
    threads = ThreadPoolExecutor(min(len(batches), usable_cores()) if on_host else len(batches))
    try:
        with _progress_bar(draws, label) as bar:
            # Compile once before all threads ask for it, and off this thread, which hears Ctrl-C.
            threads.submit(_begin, batches[0], bar).result()
            list(threads.map(Batch.begin, batches[1:]))
            chunk, due = 1, time.perf_counter() + CHECKPOINT_SECONDS
            while draws.sweep < settings.sweeps:
                began, sweeps = time.perf_counter(), min(chunk, settings.sweeps - draws.sweep)
                _advance(threads, batches, draws.sweep + sweeps)
                bar.update(sweeps)
                ended = time.perf_counter()
                chunk = max(1, min(10 * chunk, int(CHUNK_SECONDS * sweeps / (ended - began))))
                if checkpoint and due < ended and draws.sweep < settings.sweeps:
                    checkpoint(draws.so_far())
                    now = time.perf_counter()
                    due = now + max(CHECKPOINT_SECONDS, CHECKPOINT_RATIO * (now - ended))
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
    return draws


def _warm_up_again(kernel: Kernel, data: PyTree, draws: Draws, label: str) -> None:
    """Tune today's sampler from where an earlier one stopped, with random numbers of its own."""
    warmup, seed = max(draws.settings.warmup, SHORTEST_NEW_WARMUP), draws.settings.seed + 2**64
    settings = replace(draws.settings, draws=1, thin=1, warmup=warmup, seed=seed)
    unrecorded = Draws(settings, states=draws.states, is_tuned=False)
    draws.states = run_chains(kernel, data, unrecorded, f"{label}, warming up again").states
    draws.is_tuned = True


def _begin(batch: Batch, bar: Any) -> None:
    """Start a batch, and say so on the bar if that means compiling."""
    announce = partial(bar.set_postfix_str, "compiling")
    ON_COMPILING.set(announce)  # This thread ends with the run.
    if batch.device is not None:
        announce()
    batch.begin()
    bar.set_postfix_str("", refresh=False)
    if not bar.disable:
        bar.unpause()  # Leaves the wait out of the rate.


def _advance(threads: ThreadPoolExecutor, batches: list[Batch], stop: int) -> None:
    """Take every batch to `stop`. Ctrl-C waits for that, since chains must stop together."""

    def advance() -> None:
        for task in [threads.submit(batch.advance_to, stop) for batch in batches]:
            task.result()
        draws = batches[0].draws
        draws.states = [state for batch in batches for state in by_path(batch.state)]
        draws.sweep = stop

    with ThreadPoolExecutor(1) as shield:
        shield.submit(advance).result()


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


def _progress_bar(draws: Draws, label: str) -> Any:
    # The text bar also updates in place in a notebook, and needs no widget extension there.
    from tqdm import tqdm

    total, quiet = draws.settings.sweeps, not draws.settings.progress
    return tqdm(total=total, initial=draws.sweep, desc=label, unit=" sweeps", disable=quiet)
