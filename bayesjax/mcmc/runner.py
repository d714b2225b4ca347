"""Runs chains as compiled chunks from a Python loop.

Chunks give a progress bar, Ctrl-C, checkpoints and bounded memory with no host callback. A
sweep's random numbers depend on the seed, the chain and the sweep's index alone, never on the
chunking, so a run that is stopped and taken up again gives the draws of an unbroken one.
"""

import itertools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from bayesjax.compiling.compiler import ON_COMPILING
from bayesjax.compiling.forks import check_not_forked
from bayesjax.compiling.target import on_host
from bayesjax.mcmc.batch import FEWEST_CHUNK_SWEEPS, Batch, by_path
from bayesjax.mcmc.devices import placement, usable_cores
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
    work: int = 0,
) -> Draws:
    """Fill `draws`, leaving the caller's JAX settings as they are.

    `meanwhile` runs while the sampler is compiled or loaded, which leaves a core idle. `work`
    is the numbers that a chain holds during a sweep, by which it goes to the CPU or to a GPU.
    After a KeyboardInterrupt, `draws.so_far()` is a consistent, shorter run.
    """
    check_not_forked()
    settings = draws.settings
    if not draws.is_tuned and 0 < draws.sweep < settings.sweeps:
        _warm_up_again(kernel, data, draws, label, work)
    with on_host():  # One-off reductions are cheap, and lose most in float32.
        data = jax.tree.map(np.asarray, kernel.prepare(data))
    join_batch(kernel, data, draws, work)
    if draws.sweep == settings.sweeps:
        return draws
    release_freed_memory()  # What preparing the data took is as much again.
    batches = [Batch(kernel, data, draws, *place) for place in placement(draws, work)]
    # Batches on one accelerator take turns, since it has room for only one of them.
    devices = dict.fromkeys(batch.device for batch in batches)
    queues = [[batch for batch in batches if batch.device == device] for device in devices]
    if None in devices:
        queues = [[batch] for batch in batches]
    threads = ThreadPoolExecutor(
        min(len(queues), usable_cores()) if None in devices else len(queues)
    )
    try:
        with Progress(settings.sweeps, "sweeps", settings.progress, label, draws.sweep) as bar:
            # Compile once before all threads ask for it, and off this thread, which hears Ctrl-C.
            first = threads.submit(_begin, batches[0], bar)
            meanwhile()
            first.result()
            list(threads.map(partial(_begin_in_turn, first=batches[0]), queues))
            draws.is_tuned = True  # The states are whole now, and warm-up tunes them.
            chunk, due = 1, time.perf_counter() + CHECKPOINT_SECONDS
            while draws.sweep < settings.sweeps:
                began, sweeps = time.perf_counter(), min(chunk, settings.sweeps - draws.sweep)
                _advance(threads, queues, draws.sweep + sweeps)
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


def _warm_up_again(kernel: Kernel, data: PyTree, draws: Draws, label: str, work: int) -> None:
    """Tune today's sampler from where an earlier one stopped, with random numbers of its own."""
    warmup, seed = max(draws.settings.warmup, SHORTEST_NEW_WARMUP), draws.settings.seed + 2**64
    settings = replace(draws.settings, draws=1, thin=1, warmup=warmup, seed=seed)
    unrecorded = Draws(settings, states=draws.states, is_tuned=False)
    draws.states = run_chains(
        kernel, data, unrecorded, f"{label}, warming up again", work=work
    ).states
    draws.is_tuned = True


def _begin(batch: Batch, bar: Progress) -> None:
    """Start a batch, and say so on the bar if that means compiling."""
    announce = partial(bar.pause, "compiling")
    ON_COMPILING.set(announce)  # This thread ends with the run.
    if batch.device is not None:
        announce()
    batch.begin()
    bar.resume()


def _begin_in_turn(queue: list[Batch], first: Batch) -> None:
    for batch in queue:
        if batch is not first:
            batch.begin(beside=first if batch is queue[0] else queue[0])


def _advance(threads: ThreadPoolExecutor, queues: list[list[Batch]], stop: int) -> None:
    """Take every batch to `stop`. Ctrl-C waits for that, since chains must stop together."""

    def in_turn(queue: list[Batch]) -> None:
        for batch in queue:
            batch.advance_to(stop)

    def advance() -> None:
        for task in [threads.submit(in_turn, queue) for queue in queues]:
            task.result()
        batches = sorted(itertools.chain(*queues), key=lambda batch: batch.chains.start)
        draws = batches[0].draws
        draws.states = [state for batch in batches for state in by_path(batch.state)]
        draws.sweep = stop

    uninterrupted(advance)
