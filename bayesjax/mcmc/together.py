"""Runs the fits of many replications as one batch, which is what keeps an accelerator busy.

Each replication gets a thread, but only one runs at a time. When it asks for a fit it waits; once
all are waiting, fits of the same kernel and shapes are sampled together. So any evaluator, of any
model, is batched without being written for it.
"""

import contextvars
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import jax
import numpy as np

from bayesjax.compiling.target import on_device
from bayesjax.errors import DataError
from bayesjax.mcmc.batch import SWEEP_STREAM, by_path, run_chunk, starts
from bayesjax.mcmc.devices import chains_that_fit
from bayesjax.mcmc.draws import Draws, Settings
from bayesjax.mcmc.kernel import Clock, Kernel, Record
from bayesjax.numerics.noise import seed_words
from bayesjax.numerics.types import Array, PyTree

Result = TypeVar("Result")


@dataclass
class _Turn:
    """One replication's thread, and the fit that it waits for."""

    resume: threading.Semaphore = field(default_factory=lambda: threading.Semaphore(0))
    paused: threading.Semaphore = field(default_factory=lambda: threading.Semaphore(0))
    request: tuple[Kernel, PyTree, Draws] | None = None
    work: int = 0  # of each of its chains


_TURN: contextvars.ContextVar[_Turn | None] = contextvars.ContextVar("turn", default=None)


def is_side_by_side() -> bool:
    """Whether this thread's fits share their device with other replications."""
    return _TURN.get() is not None


def join_batch(kernel: Kernel, data: PyTree, draws: Draws, work: int) -> None:
    """Inside `side_by_side`, wait for the others. `draws` comes back full, or as it was."""
    if (turn := _TURN.get()) is not None and not draws.states:
        turn.request, turn.work = (kernel, data, draws), work
        turn.paused.release()
        turn.resume.acquire()


def side_by_side(tasks: Sequence[Callable[[], Result]], device: Any) -> list[Result]:
    """The tasks' results, with their fits sampled together on the device."""
    results: list[Future[Result]] = [Future() for _ in tasks]
    waiting = [_Turn() for _ in tasks]

    def run(task: Callable[[], Result], turn: _Turn, result: Future[Result]) -> None:
        turn.resume.acquire()
        _TURN.set(turn)
        try:
            with jax.default_device(device):
                result.set_result(task())
        except BaseException as error:
            result.set_exception(error)
        turn.paused.release()

    for arguments in zip(tasks, waiting, results, strict=True):
        threading.Thread(target=run, args=arguments, daemon=True).start()
    while waiting:
        alike: dict[Any, list[_Turn]] = {}
        for turn in waiting:
            turn.request = None
            turn.resume.release()
            turn.paused.acquire()
            if turn.request is not None:
                kernel, data, draws = turn.request
                shapes = jax.tree.structure(data), *map(np.shape, jax.tree.leaves(data))
                key = kernel, shapes, replace(draws.settings, seed=0)
                alike.setdefault(key, []).append(turn)
        waiting = [turn for turn in waiting if turn.request is not None]
        for (_, _, settings), turns in alike.items():
            requests = [turn.request for turn in turns if turn.request is not None]
            size = _fits_at_a_time(device, max(turn.work for turn in turns), settings)
            for first in range(0, len(requests), size) if size else ():
                _sample(requests[first : first + size], device)
    return [result.result() for result in results]


def _fits_at_a_time(device: Any, work: int, settings: Settings) -> int:
    """Zero if not even one has room. Each fit then takes fewer chains at a time, or is refused."""
    try:
        chains = chains_that_fit(device or jax.local_devices()[0], work, settings.dtype)
    except DataError:
        return 0
    return chains // settings.chains


@dataclass(frozen=True)
class _OwnData(Kernel):
    """A kernel whose chains each carry their own data in their state."""

    kernel: Kernel

    def start(self, rng: np.random.Generator, data: PyTree) -> PyTree:
        return self.kernel.start(rng, data), data

    def step(
        self, key: jax.Array, state: PyTree, data: None, clock: Clock
    ) -> tuple[PyTree, Record]:
        moved, record = self.kernel.step(key, *state, clock)  # type: ignore[call-arg]
        return (moved, state[1]), record

    def has_room(self, state: PyTree) -> Array | bool:
        return self.kernel.has_room(state[0])


def _sample(requests: list[tuple[Kernel, PyTree, Draws]], device: Any) -> None:
    """A fit that breaks down, or outgrows its arrays, is left to run again by itself."""
    kernel, settings = _OwnData(requests[0][0]), requests[0][2].settings
    chains, sweep, sound = range(settings.chains), 0, dict(enumerate(r[2] for r in requests))
    seeds = [draws.settings.seed for _, _, draws in requests]
    words = np.stack([seed_words(seed, chain, SWEEP_STREAM) for seed in seeds for chain in chains])
    with on_device(device, x64=settings.dtype == "float64"):
        states = [
            state
            for _, data, draws in requests
            for state in starts(kernel, data, draws.settings, chains)
        ]
        state = jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *states), device)
        while sweep < settings.sweeps:
            state, *report = run_chunk(
                kernel, state, None, words, sweep, settings.sweeps, settings.warmup
            )
            records, reached, has_room = jax.device_get(report)
            if not has_room:
                return
            for place, draws in list(sound.items()):
                own = np.s_[:, place * len(chains) : (place + 1) * len(chains)]
                try:
                    draws.add(
                        chains,
                        sweep,
                        int(reached),
                        kernel.kernel.kept(
                            jax.tree.map(lambda leaf, own=own: leaf[own], records),
                            requests[place][1],
                        ),
                    )
                except (FloatingPointError, ValueError):
                    del sound[place]
            sweep = int(reached)
    stored = by_path(state[0])
    for place, draws in sound.items():
        draws.states, draws.sweep = stored[place * len(chains) :][: len(chains)], sweep
