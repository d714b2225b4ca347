"""What the chain runner needs from a sampler.

A kernel that is to be fast and repeatable keeps to these rules.

- Data and hyperparameters are arguments, never constants, so equal shapes share compiled code.
- Take variates from one `Noise` per sweep (`with_noise`), and loop with `noise.repeat` or
  `noise.loop`. A sweep's random numbers then depend on the seed, the chain and the sweep alone.
- Adapt only while the sweep's `Clock` says that it is warm-up.
- Put matrix axes first and units last, and use `numerics.linalg`. Batched LAPACK calls deadlock on
  a CPU, where each chain is one task for a pool of threads.
- Wrap look-ups and reused values in `compiler.materialised`, sum with `linalg.total`, and take
  large logs, inverse roots and normal quantiles from `elementary`. Otherwise XLA leaves the loop
  around them unvectorised.
- Nothing within a tile may be as large as all units or all groups. Pass such values by cell.
- Compile with `compiler.tuned_jit`. A stored program is named by the kernel's `repr`, so that must
  show everything that the kernel's behaviour depends on.
- Pass a user's function through `user.TracedFunction`, so that an equal one does not compile again.
- A GPU wants no loop over units or tiles, and no scatter that adds floats, whose order is not fixed
  there. Use `linalg.taken` and `linalg.sums_by`, and ask `target.has_gpu_layout()` where the best
  code differs. `BAYESJAX_LAYOUT=gpu` forces that layout on a CPU.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.numerics.types import Array, PyTree

GAIN_DECAY = 0.55


class Clock(NamedTuple):
    """Where a sweep lies in its run. All chains of a batch share it."""

    sweep: Array
    warmup: Array

    @property
    def gain(self) -> jax.Array:
        """The rate of adaptation: zero after warm-up, so that kept draws are a Markov chain."""
        return jnp.where(self.sweep < self.warmup, (self.sweep + 1.0) ** -GAIN_DECAY, 0.0)


class Record(NamedTuple):
    """What one sweep reports. The runner adds leading (chain, draw) axes."""

    trace: dict[str, Array]  # parameters, kept for every draw
    detail: dict[str, Array]  # large arrays, thinned to the memory budget
    stats: dict[str, Array]  # how the sampler fared


class Kernel(ABC):
    """A Markov transition.

    Subclasses are frozen dataclasses that hold switches and sizes but no data. Equal kernels
    share compiled code, so a second data set of the same shape does not compile again.
    """

    def prepare(self, data: PyTree) -> PyTree:
        """The data with whatever can be computed once, before the first sweep."""
        return data

    @abstractmethod
    def start(self, rng: np.random.Generator, data: PyTree) -> PyTree:
        """The state in which one chain begins."""

    @abstractmethod
    def step(
        self, key: jax.Array, state: PyTree, data: PyTree, clock: Clock
    ) -> tuple[PyTree, Record]:
        """One sweep."""

    def kept(self, records: Record, data: PyTree) -> Record:
        """What to store of some sweeps' records. This runs on the host."""
        return records

    def has_room(self, state: PyTree) -> Array | bool:
        """False when the state needs larger arrays before it can take another sweep."""
        return True

    def grow(self, rng: np.random.Generator, state: PyTree, data: PyTree) -> PyTree:
        """The same state in larger arrays."""
        return state
