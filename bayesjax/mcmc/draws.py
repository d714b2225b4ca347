"""The settings of a run, and the store that keeps its draws."""

import math
import threading
from dataclasses import dataclass

import jax
import numpy as np

from bayesjax.errors import check_count, check_positive
from bayesjax.mcmc.kernel import Record
from bayesjax.mcmc.types import PyTree


@dataclass(frozen=True)
class Settings:
    """How long to run. Each chain takes `warmup` sweeps, then `draws * thin` more."""

    draws: int = 1000
    warmup: int = 1000
    chains: int = 4
    seed: int = 0
    thin: int = 1
    progress: bool = False
    memory_mb: float = 512

    def __post_init__(self) -> None:
        for name, least in {"draws": 1, "warmup": 0, "chains": 1, "seed": 0, "thin": 1}.items():
            check_count(name, getattr(self, name), least)
            object.__setattr__(self, name, int(getattr(self, name)))
        check_positive("memory_mb", self.memory_mb)

    @property
    def sweeps(self) -> int:
        """The sweeps in one chain."""
        return self.warmup + self.draws * self.thin


def bytes_per_draw(tree: PyTree, leading_axes: int) -> int:
    """The size of a tree of arrays, without their leading axes."""
    leaves = jax.tree.leaves(tree)
    return sum(math.prod(leaf.shape[leading_axes:]) * leaf.dtype.itemsize for leaf in leaves)


class Draws:
    """NumPy arrays shaped (chain, draw, ...). `detail` keeps every `stride`-th draw."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.trace: dict[str, np.ndarray] = {}
        self.detail: dict[str, np.ndarray] = {}
        self.stats: dict[str, np.ndarray] = {}
        self.stride = 0
        self._lock = threading.Lock()

    @property
    def notes(self) -> list[str]:
        """What a fit should say about how its draws were kept."""
        budget = f"memory_mb={self.settings.memory_mb:g}"
        note = f"Per-unit draws are thinned to one in {self.stride}, to fit in {budget}."
        return [note] * (self.stride > 1)

    def add(self, chains: range, start: int, stop: int, records: Record) -> None:
        """Take what is to be kept from the (sweep, chain, ...) records of sweeps [start, stop)."""
        _check_finite(records, chains, start, stop)
        sweeps = np.arange(start, stop)
        draw, phase = np.divmod(sweeps - self.settings.warmup, self.settings.thin)
        kept = (draw >= 0) & (phase == self.settings.thin - 1)
        numbered = {"sweep": np.repeat(sweeps[:, None], len(chains), axis=1)}
        with self._lock:
            self.stride = self.stride or self._stride_for(records)
            for store, values, stride in (
                (self.trace, records.trace, 1),
                (self.stats, numbered | records.stats, 1),
                (self.detail, records.detail, self.stride),
            ):
                rows = np.flatnonzero(kept & (draw % stride == 0))
                for name, value in values.items():
                    block = np.asarray(value)[rows].swapaxes(0, 1)
                    self._make_room(store, name, block, math.ceil(self.settings.draws / stride))
                    corner = tuple(slice(size) for size in (None, None, *block.shape[2:]))
                    store[name][corner][chains.start : chains.stop, draw[rows] // stride] = block

    def _stride_for(self, records: Record) -> int:
        per_draw = max(1, bytes_per_draw(records.detail, 2)) * self.settings.chains
        affordable = int(self.settings.memory_mb * 2**20 // per_draw)
        if affordable == 0:
            raise ValueError(
                f"memory_mb={self.settings.memory_mb} cannot hold one draw per chain; "
                f"raise it to at least {math.ceil(per_draw / 2**20)}."
            )
        return math.ceil(self.settings.draws / affordable)

    def _make_room(
        self, store: dict[str, np.ndarray], name: str, block: np.ndarray, draws: int
    ) -> None:
        """Allocate an array, or pad it with zeros after a kernel's state has grown."""
        if name not in store:
            store[name] = np.zeros((self.settings.chains, draws, *block.shape[2:]), block.dtype)
        missing = np.maximum(0, np.subtract(block.shape[2:], store[name].shape[2:]))
        if missing.any():
            store[name] = np.pad(store[name], [(0, 0), (0, 0), *((0, n) for n in missing)])


def _check_finite(records: Record, chains: range, start: int, stop: int) -> None:
    failures = []
    for name, value in (records.trace | records.detail).items():
        finite = np.isfinite(value[: stop - start])
        if not finite.all():
            sweep, row = np.argwhere(~finite)[0][:2]
            failures.append((start + sweep, chains[row], name))
    if failures:
        sweep, chain, name = min(failures)
        raise FloatingPointError(
            f"{name} is not finite in chain {chain} at sweep {sweep}. Look for extreme values "
            "in the data, or try a simpler model."
        )
