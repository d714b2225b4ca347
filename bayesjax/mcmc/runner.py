"""Runs chains as compiled chunks from a Python loop.

Chunks give a progress bar, Ctrl-C and bounded memory with no host callback. A sweep's random
numbers depend on the seed, the chain and the sweep's index alone, never on the chunking.
"""

import math
import os
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.mcmc.compiler import tuned_jit
from bayesjax.mcmc.draws import Draws, Settings, bytes_per_draw
from bayesjax.mcmc.kernel import Kernel, Record
from bayesjax.mcmc.metropolis import adaptation_gain
from bayesjax.mcmc.noise import as_key, seed_words
from bayesjax.mcmc.types import Array, PyTree

CHUNK_SECONDS = 0.25
CHUNK_BYTES = 16 * 2**20
CHUNK_SWEEPS = 500
START_STREAM, SWEEP_STREAM, GROWTH_STREAM = range(3)


def run_chains(kernel: Kernel, data: PyTree, settings: Settings, label: str) -> Draws:
    """Sample in float64, leaving the caller's JAX settings as they are."""
    draws = Draws(settings)
    groups = chain_groups(settings.chains)
    with (
        jax.enable_x64(True),
        ThreadPoolExecutor(min(len(groups), usable_cores())) as threads,
        _progress_bar(settings, label) as bar,
    ):
        data = kernel.prepare(jax.device_put(data))
        batches = [_Batch.begin(kernel, data, settings, chains) for chains in groups]
        batches[0].advance_to(0, draws)  # Compile once, before the threads all ask for it.
        sweep, chunk = 0, 1
        while sweep < settings.sweeps:
            began, stop = time.perf_counter(), min(sweep + chunk, settings.sweeps)
            list(threads.map(partial(_Batch.advance_to, stop=stop, draws=draws), batches))
            bar.update(stop - sweep)
            pace = (stop - sweep) / (time.perf_counter() - began)
            sweep, chunk = stop, max(1, min(10 * chunk, int(CHUNK_SECONDS * pace)))
    return draws


def usable_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def chain_groups(chains: int) -> list[range]:
    """The chains that are vectorised together: all on an accelerator, one each on a CPU."""
    size = 1 if jax.default_backend() == "cpu" else chains
    return [range(first, first + size) for first in range(0, chains, size)]


@dataclass
class _Batch:
    """Chains that advance together. Every leaf of `state` has a leading chain axis."""

    kernel: Kernel
    data: PyTree
    settings: Settings
    chains: range
    state: PyTree
    sweep: int = 0

    @classmethod
    def begin(cls, kernel: Kernel, data: PyTree, settings: Settings, chains: range) -> "_Batch":
        states = [kernel.start(_rng(settings, chain, START_STREAM), data) for chain in chains]
        return cls(kernel, data, settings, chains, _stack(states))

    def advance_to(self, stop: int, draws: Draws) -> None:
        words = np.stack([seed_words(self.settings.seed, c, SWEEP_STREAM) for c in self.chains])
        with jax.enable_x64(True):  # The setting is local to each thread.
            while True:
                self.state, records, reached, has_room = run_chunk(
                    self.kernel, self.state, self.data, words, self.sweep, stop,
                    self.settings.warmup,
                )  # fmt: skip
                draws.add(self.chains, self.sweep, int(reached), jax.device_get(records))
                self.sweep = int(reached)
                if not has_room:
                    self._grow()
                if self.sweep == stop:
                    return

    def _grow(self) -> None:
        state = jax.device_get(self.state)
        grown = [
            self.kernel.grow(
                _rng(self.settings, chain, GROWTH_STREAM, self.sweep, bytes_per_draw(state, 1)),
                jax.tree.map(lambda leaf, row=row: leaf[row], state),
                self.data,
            )
            for row, chain in enumerate(self.chains)
        ]
        self.state = _stack(grown)


@tuned_jit
def run_chunk(
    kernel: Kernel, state: PyTree, data: PyTree, words: Array, start: Any, stop: Any, warmup: Any
) -> tuple[PyTree, Record, jax.Array, jax.Array]:
    """Sweep from `start` toward `stop`, until the record buffer or a chain's state is full.

    Returns the state, records shaped (sweep, chain, ...), the sweep reached, and whether every
    state still has room. The bounds are traced, so one program serves runs of any length.
    """

    @jax.jit  # Traced once, for the shapes below and for the loop.
    def sweep_chains(state: PyTree, sweep: Array) -> tuple[PyTree, Record]:
        def sweep_chain(words: Array, state: PyTree) -> tuple[PyTree, Record]:
            key = jax.random.fold_in(as_key(words), sweep)
            return kernel.step(key, state, data, adaptation_gain(sweep, warmup))

        if len(words) > 1:
            return jax.vmap(sweep_chain)(words, state)
        # A batch of one would still turn branches into selects and slices into gathers.
        alone = sweep_chain(*jax.tree.map(lambda leaf: leaf[0], (words, state)))
        return jax.tree.map(lambda leaf: leaf[None], alone)

    def has_room(state: PyTree) -> jax.Array:
        return jnp.all(jax.vmap(kernel.has_room)(state))

    def body(carry: tuple[PyTree, Record, jax.Array]) -> tuple[PyTree, Record, jax.Array]:
        state, buffer, sweep = carry
        state, record = sweep_chains(state, sweep)
        write = partial(jax.lax.dynamic_update_index_in_dim, index=sweep - start, axis=0)
        return state, jax.tree.map(write, buffer, record), sweep + 1

    start = jnp.asarray(start, dtype=jnp.int32)
    shapes = sweep_chains.eval_shape(state, start)[1]
    capacity = min(CHUNK_SWEEPS, math.ceil(CHUNK_BYTES / bytes_per_draw(shapes, 0)))
    buffer = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), shapes)
    stop = jnp.minimum(stop, start + capacity)
    state, buffer, reached = jax.lax.while_loop(
        lambda carry: (carry[2] < stop) & has_room(carry[0]), body, (state, buffer, start)
    )
    return state, buffer, reached, has_room(state)


def _rng(settings: Settings, *stream: int) -> np.random.Generator:
    return np.random.default_rng(seed_words(settings.seed, *stream))


def _stack(states: list[PyTree]) -> PyTree:
    return jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *states))


def _progress_bar(settings: Settings, label: str) -> Any:
    # The text bar also updates in place in a notebook, and needs no widget extension there.
    from tqdm import tqdm

    return tqdm(total=settings.sweeps, desc=label, unit=" sweeps", disable=not settings.progress)
