"""Chains that advance together, one compiled chunk of sweeps at a time."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import tuned_jit
from bayesjax.compiling.target import has_gpu_layout, on_device
from bayesjax.errors import check_stored_names
from bayesjax.mcmc.draws import Draws, Settings, Store, bytes_per_draw
from bayesjax.mcmc.kernel import Clock, Kernel, Record
from bayesjax.numerics.noise import as_key, seed_words
from bayesjax.numerics.types import Array, PyTree

# Of records. A GPU idles between chunks, and hands over only the records that are kept.
CHUNK_BYTES, GPU_CHUNK_BYTES = 16 * 2**20, 256 * 2**20
FEWEST_CHUNK_SWEEPS, CHUNK_SWEEPS = 5, 500
START_STREAM, SWEEP_STREAM, GROWTH_STREAM = range(3)


@dataclass
class Batch:
    """Every leaf of `state` has a leading chain axis. `device` is None for the CPU."""

    kernel: Kernel
    data: PyTree
    draws: Draws
    chains: range
    device: Any
    state: PyTree = None
    sweep: int = 0

    def begin(self, beside: "Batch | None" = None) -> None:
        """Start the chains, or take them up where the draws left them; and compile.

        The data are not copied to the device if they are there already for the batch `beside`.
        """
        with self._placed():
            states = starts(self.kernel, self.data, self.draws.settings, self.chains)
            if self.draws.states:
                stored = self.draws.states[self.chains.start : self.chains.stop]
                states = [
                    _restored(fresh, own, self.draws.is_tuned)
                    for fresh, own in zip(states, stored, strict=True)
                ]
            if beside is not None and beside.device == self.device:
                self.data = beside.data
            else:  # JAX 0.10 would reuse its version of these very arrays, in any precision.
                self.data = jax.device_put(jax.tree.map(np.ndarray.view, self.data), self.device)
            self._set(states)
        self.sweep = self.draws.sweep
        self.advance_to(self.sweep)

    def advance_to(self, stop: int) -> None:
        """Sweep up to `stop`, and hand the records to the draws."""
        settings = self.draws.settings
        words = np.stack([seed_words(settings.seed, c, SWEEP_STREAM) for c in self.chains])
        with self._placed():
            while True:
                self.state, records, *report = run_chunk(
                    self.kernel, self.state, self.data, words, self.sweep, stop, settings.warmup
                )
                reached, has_room = jax.device_get(report)
                is_thinned = self.device is not None and self.draws.stride > 0
                if is_thinned:
                    rows = self.draws.kept_rows(self.sweep, int(reached), self.draws.stride)
                    records = records._replace(detail=_fetched(records.detail, rows))
                records = self.kernel.kept(jax.device_get(records), self.data)
                self.draws.add(self.chains, self.sweep, int(reached), records, is_thinned)
                self.sweep = int(reached)
                if not has_room:
                    self._grow()
                if self.sweep == stop:
                    return

    def _grow(self) -> None:
        state = jax.device_get(self.state)
        grown = [
            self.kernel.grow(
                self._rng(chain, GROWTH_STREAM, self.sweep, bytes_per_draw(state, 1)),
                jax.tree.map(lambda leaf, row=row: leaf[row], state),
                self.data,
            )
            for row, chain in enumerate(self.chains)
        ]
        self._set(grown)

    def _set(self, states: list[PyTree]) -> None:
        self.state = jax.device_put(jax.tree.map(lambda *all: np.stack(all), *states), self.device)

    def _placed(self) -> Any:
        return on_device(self.device, x64=self.draws.settings.dtype == "float64")

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(seed_words(self.draws.settings.seed, *stream))


def starts(kernel: Kernel, data: PyTree, settings: Settings, chains: range) -> list[PyTree]:
    """The states in which these chains begin, of which each superchain has one."""
    leaders = [chain - chain % settings.subchains for chain in chains]
    words = {leader: seed_words(settings.seed, leader, START_STREAM) for leader in leaders}
    states = {leader: kernel.start(np.random.default_rng(words[leader]), data) for leader in words}
    return [states[leader] for leader in leaders]


def _fetched(records: dict[str, Array], rows: range) -> dict[str, Array]:
    """Those rows on the host. The others never leave the device."""
    fetched = {
        name: np.empty((len(rows), *own.shape[1:]), own.dtype) for name, own in records.items()
    }
    for place, row in enumerate(rows):
        for name, values in jax.device_get(_row(records, row)).items():
            fetched[name][place] = values
    return dict(fetched)


@jax.jit
def _row(records: dict[str, Array], row: int) -> dict[str, Array]:
    return {name: values[row] for name, values in records.items()}


def by_path(state: PyTree) -> list[Store]:
    """Each chain's state, as arrays named by their paths."""
    leaves = jax.tree.leaves_with_path(jax.device_get(state))
    named = {jax.tree_util.keystr(path): leaf for path, leaf in leaves}
    rows = range(len(leaves[0][1]))
    return [{name: np.asarray(leaf[row]) for name, leaf in named.items()} for row in rows]


def _restored(fresh: PyTree, stored: Store, is_whole: bool) -> PyTree:
    """The stored arrays, in the structure of a fresh state, which may fill in what they lack."""
    leaves, structure = jax.tree.flatten_with_path(fresh)
    names = [jax.tree_util.keystr(path) for path, _ in leaves]
    if not is_whole:
        stored = {name: leaf for name, (_, leaf) in zip(names, leaves, strict=True)} | stored
    check_stored_names("state of the chains", stored, names)
    return jax.tree.unflatten(structure, [stored[name] for name in names])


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
            return kernel.step(key, state, data, Clock(sweep, warmup))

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
    room = GPU_CHUNK_BYTES if has_gpu_layout() else CHUNK_BYTES
    capacity = min(CHUNK_SWEEPS, max(FEWEST_CHUNK_SWEEPS, room // bytes_per_draw(shapes, 0)))
    buffer = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), shapes)
    stop = jnp.minimum(stop, start + capacity)
    state, buffer, reached = jax.lax.while_loop(
        lambda carry: (carry[2] < stop) & has_room(carry[0]), body, (state, buffer, start)
    )
    # A weakly typed leaf would make the next chunk compile again.
    state = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), state)
    return state, buffer, reached, has_room(state)
