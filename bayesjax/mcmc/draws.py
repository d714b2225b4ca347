"""The settings of a run, and the store that keeps its draws."""

import math
import threading
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, get_args

import jax
import numpy as np

from bayesjax.data.stored import NOT_STORED
from bayesjax.errors import check_choice, check_count, check_positive, check_stored_names
from bayesjax.mcmc.kernel import Record
from bayesjax.numerics.types import PyTree

ChainMethod = Literal["auto", "threads", "vectorized"]
Store = dict[str, np.ndarray]

MOST_SWEEPS = 2**31 - 1  # Sweeps are counted in 32 bits.
# With no `draws`, a run begins with this many in all chains together, and this many in each.
FIRST_ROUND, FIRST_ROUND_PER_CHAIN = 1000, 100
USUAL_ESS, USUAL_CHAINS = 400, 4
# So many chains that go on until they converge are short ones. They form superchains, whose members
# start at one point (Margossian and others 2024), and each must be worth a few independent draws.
FEWEST_SHORT_CHAINS, SUPERCHAINS, ESS_PER_SHORT_CHAIN = 32, 8, 10
_ADDING = threading.Lock()


@dataclass(frozen=True)
class Settings:
    """How long to run. Each chain takes `warmup` sweeps, then `draws * thin` more."""

    draws: int = 1000
    warmup: int = 1000
    chains: int = USUAL_CHAINS
    seed: int = 0
    thin: int = 1
    progress: bool = False
    memory_mb: float = 512
    dtype: str = "float64"
    chain_method: str = field(default="auto", metadata=NOT_STORED)  # It suits a machine.
    until_ess: float | None = field(default=None, metadata=NOT_STORED)
    is_open_ended: bool = False  # The caller gave no `draws`, so the fit converges or raises.
    leaves_chains_open: bool = field(default=False, metadata=NOT_STORED)

    @classmethod
    def of(
        cls, draws: int | None, warmup: int, chains: int | None, *others: Any, **named: Any
    ) -> Self:
        """The settings of a call of `fit`, which with no `draws` goes on until it converges."""
        named["leaves_chains_open"] = chains is None
        chains = USUAL_CHAINS if chains is None else chains
        if draws is not None:
            return cls(draws, warmup, chains, *others, **named)
        return cls(FIRST_ROUND, warmup, chains, *others, **named).open_ended()

    def open_ended(self) -> Self:
        """The first round of a run that goes on until it has converged."""
        opened = replace(self, until_ess=self.until_ess or USUAL_ESS, is_open_ended=True)
        least = 2 * ESS_PER_SHORT_CHAIN if opened.subchains > 1 else FIRST_ROUND_PER_CHAIN
        return replace(opened, draws=max(math.ceil(FIRST_ROUND / self.chains), least))

    def __post_init__(self) -> None:
        for name, least in {"draws": 1, "warmup": 0, "chains": 1, "seed": 0, "thin": 1}.items():
            check_count(name, getattr(self, name), least)
            object.__setattr__(self, name, int(getattr(self, name)))
        check_positive("memory_mb", self.memory_mb)
        if self.until_ess is not None:
            check_positive("until_ess", self.until_ess)
        if isinstance(self.dtype, type | np.dtype):  # Such as np.float32 and jnp.float32.
            object.__setattr__(self, "dtype", np.dtype(self.dtype).name)
        check_choice("dtype", self.dtype, ("float64", "float32"))
        check_choice("chain_method", self.chain_method, get_args(ChainMethod))
        if self.sweeps > MOST_SWEEPS:
            raise ValueError(f"warmup + draws * thin must be at most {MOST_SWEEPS:,}.")

    @property
    def subchains(self) -> int:
        """How many neighbouring chains start at one point."""
        is_many = self.chains >= FEWEST_SHORT_CHAINS and self.chains % SUPERCHAINS == 0
        return self.chains // SUPERCHAINS if is_many and self.is_open_ended else 1

    @property
    def sweeps(self) -> int:
        """The sweeps in one chain."""
        return self.warmup + self.draws * self.thin


def bytes_per_draw(tree: PyTree, leading_axes: int) -> int:
    """The size of a tree of arrays, without their leading axes."""
    leaves = jax.tree.leaves(tree)
    return sum(math.prod(leaf.shape[leading_axes:]) * leaf.dtype.itemsize for leaf in leaves)


@dataclass
class Draws:
    """NumPy arrays shaped (chain, draw, ...), and the states from which the chains go on."""

    settings: Settings
    trace: Store = field(default_factory=dict)
    detail: Store = field(default_factory=dict)  # keeps every `stride`-th draw
    stats: Store = field(default_factory=dict)
    stride: int = 0
    sweep: int = 0  # how far the states are
    states: list[Store] = field(default_factory=list)  # per chain, the leaves by their paths
    # False if an earlier release's sampler left the states, so that the chains must warm up again.
    is_tuned: bool = True
    correction: str = ""  # How the model has been corrected since, so that the chains cannot go on.

    @property
    def count(self) -> int:
        """The draws per chain so far."""
        return max(0, (self.sweep - self.settings.warmup) // self.settings.thin)

    @property
    def notes(self) -> list[str]:
        """What a fit should say about how its draws were kept."""
        budget = f"memory_mb={self.settings.memory_mb:g}"
        thinned = f"Per-unit draws are thinned to one in {self.stride}, to fit in {budget}."
        return [thinned] * (self.stride > 1)

    def so_far(self) -> "Draws":
        """A view without the room that is left for draws to come."""

        def cut(store: Store, stride: int) -> Store:
            return {name: v[:, : math.ceil(self.count / stride)] for name, v in store.items()}

        return replace(
            self,
            trace=cut(self.trace, 1),
            detail=cut(self.detail, self.stride or 1),
            stats=cut(self.stats, 1),
        )

    def continued(self, settings: Settings) -> "Draws":
        """A copy with room for all the draws of `settings`, thinned further if need be."""
        copy, further = replace(self, settings=settings), 1
        if not self.stride:
            return copy
        if (settings.draws, settings.memory_mb) != (self.settings.draws, self.settings.memory_mb):
            further = math.ceil(copy._stride_for(self.detail) / self.stride)

        def padded(store: Store, stride: int, step: int = 1) -> Store:
            room = math.ceil(settings.draws / stride)
            grown = {k: np.zeros((len(v), room, *v.shape[2:]), v.dtype) for k, v in store.items()}
            for name, values in store.items():
                grown[name][:, : math.ceil(values.shape[1] / step)] = values[:, ::step]
            return grown

        copy.stride *= further
        copy.trace, copy.stats = padded(self.trace, 1), padded(self.stats, 1)
        copy.detail = padded(self.detail, copy.stride, further)
        return copy

    def kept_rows(self, start: int, stop: int, stride: int) -> range:
        """Which of the sweeps [start, stop), counted from zero, give every `stride`-th draw."""
        step = self.settings.thin * stride
        origin = self.settings.warmup + self.settings.thin - 1
        return range(max(origin - start, (origin - start) % step), stop - start, step)

    def add(
        self, chains: range, start: int, stop: int, records: Record, is_thinned: bool = False
    ) -> None:
        """Take what is to be kept from the (sweep, chain, ...) records of sweeps [start, stop).

        If it `is_thinned`, their `detail` has only the `kept_rows`.
        """
        sweeps = np.arange(start, stop)
        detailed = sweeps[[*self.kept_rows(start, stop, self.stride)]] if is_thinned else sweeps
        _check_finite([(records.trace, sweeps), (records.detail, detailed)], chains)
        warmup, thin = self.settings.warmup, self.settings.thin
        numbered = {"sweep": np.repeat(sweeps[:, None], len(chains), axis=1)}
        with _ADDING:
            self.stride = self.stride or self._stride_for(records.detail)
            for store, values, stride in (
                (self.trace, records.trace, 1),
                (self.stats, numbered | records.stats, 1),
                (self.detail, records.detail, self.stride),
            ):
                if store is self.stats and store:  # An earlier sampler may have reported fewer.
                    for name in values.keys() - store.keys():
                        store[name] = np.full(store["sweep"].shape, np.nan)
                if store:  # A name that is new would read as zeros in the earlier draws.
                    check_stored_names("record of the draws", store, values)
                kept = self.kept_rows(start, stop, stride)
                first = (start + kept.start - warmup) // (thin * stride)
                last = first + len(kept)
                rows = slice(kept.start, kept.stop, kept.step)  # It copies faster than indices.
                if is_thinned and store is self.detail:
                    rows = slice(None)
                for name, value in values.items():
                    block = np.asarray(value)[rows].swapaxes(0, 1)
                    self._make_room(store, name, block, math.ceil(self.settings.draws / stride))
                    corner = tuple(slice(size) for size in block.shape[2:])
                    store[name][chains.start : chains.stop, first:last, *corner] = block

    def _stride_for(self, detail: PyTree) -> int:
        numbers = sum(math.prod(leaf.shape[2:]) for leaf in detail.values())
        per_draw = max(1, 8 * numbers) * self.settings.chains
        affordable = int(self.settings.memory_mb * 2**20 // per_draw)
        if affordable == 0:
            raise ValueError(
                f"memory_mb={self.settings.memory_mb} cannot hold one draw per chain; "
                f"raise it to at least {math.ceil(per_draw / 2**20)}."
            )
        return math.ceil(self.settings.draws / affordable)

    def _make_room(self, store: Store, name: str, block: np.ndarray, draws: int) -> None:
        """Allocate an array, or pad it with zeros after a kernel's state has grown."""
        if name not in store:
            # Results are computed in float64, whatever the sampler's precision.
            dtype = float if block.dtype.kind == "f" else block.dtype
            store[name] = np.zeros((self.settings.chains, draws, *block.shape[2:]), dtype)
        missing = np.maximum(0, np.subtract(block.shape[2:], store[name].shape[2:]))
        if missing.any():
            store[name] = np.pad(store[name], [(0, 0), (0, 0), *((0, n) for n in missing)])


def _check_finite(parts: list[tuple[dict[str, Any], np.ndarray]], chains: range) -> None:
    """Each part has records, and the sweeps of their first rows."""
    failures = []
    for records, sweeps in parts:
        for name, value in records.items():
            finite = np.isfinite(value[: len(sweeps)])
            if not finite.all():
                row, column = np.argwhere(~finite)[0][:2]
                failures.append((sweeps[row], chains[column], name, value.dtype))
    if failures:
        sweep, chain, name, dtype = min(failures, key=lambda failure: failure[:2])
        other = "dtype='float64'" if dtype == np.float32 else "a simpler model"
        raise FloatingPointError(
            f"{name} is not finite in chain {chain} at sweep {sweep}. Look for extreme values "
            f"in the data, or try {other}."
        )
