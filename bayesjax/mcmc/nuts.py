"""NumPyro's No-U-Turn sampler as a kernel for the chain runner."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import tuned_jit
from bayesjax.mcmc.kernel import Clock, Kernel, Record
from bayesjax.numerics.types import Array, PyTree

# Above this, the warm-up windows are too short to estimate a full covariance matrix.
LARGEST_DENSE_MASS = 40
TARGET_ACCEPTANCE = 0.9
# The last sweeps of the three windows in NumPyro's shortest full warm-up. Only in the middle one
# does the mass matrix adapt.
TRACED_ENDS, MOST_WINDOWS = (74, 99, 149), 32


class Target(ABC):
    """A differentiable posterior. Like a kernel, it is a frozen dataclass without data."""

    @abstractmethod
    def initial_params(self, rng: np.random.Generator, data: PyTree) -> PyTree:
        """A random point, on the unconstrained scale, of plausible size."""

    @abstractmethod
    def log_density(self, params: PyTree, data: PyTree) -> jax.Array:
        """The log posterior density, up to a constant."""

    @abstractmethod
    def record(self, key: jax.Array, params: PyTree, data: PyTree) -> Record:
        """Report a point, drawing whatever the density has integrated out."""


@partial(jax.jit, static_argnums=0)
def evaluate(target: Target, params: PyTree, data: PyTree) -> jax.Array:
    """The log density as one program: traced once, and never run operation by operation."""
    with jax.default_matmul_precision("highest"):
        return target.log_density(params, data)


def nuts(target: Target, data: PyTree, warmup: int) -> tuple["Nuts", tuple[PyTree, np.ndarray]]:
    """The kernel, and its data: the target's, and the last sweep of each window of adaptation."""
    from numpyro.infer.hmc_util import build_adaptation_schedule

    ends = [window.end for window in build_adaptation_schedule(warmup)]
    return Nuts(target), (
        data,
        np.pad(np.array(ends, np.int32), (0, MOST_WINDOWS - len(ends)), "edge"),
    )


@dataclass(frozen=True)
class Nuts(Kernel):
    """NUTS on a target.

    NumPyro fixes its windows of adaptation while tracing. So that one program serves any warm-up,
    it is traced with three windows, and each sweep is passed off as its like among those.
    """

    target: Target

    def start(self, rng: np.random.Generator, data: PyTree) -> PyTree:
        return _initial_state(self, self.target.initial_params(rng, data[0]), data[0])

    def step(
        self, key: jax.Array, state: PyTree, data: PyTree, clock: Clock
    ) -> tuple[PyTree, Record]:
        (move_key, record_key), (data, ends), sweep = jax.random.split(key), data, state.i
        _, transition = self.build(state.z, data)
        state = transition(_placed(state, *_traced_like(sweep, ends))._replace(rng_key=move_key))
        window = jnp.sum((ends <= sweep) & (jnp.diff(ends, prepend=-1) > 0))
        state = _placed(state, sweep + 1, window)._replace(rng_key=None)
        record = self.target.record(record_key, state.z, data)
        stats = {
            "lp": -state.potential_energy,
            "energy": state.energy,
            "diverging": state.diverging,
            "acceptance_rate": state.accept_prob,
            "n_steps": state.num_steps,
            "step_size": state.adapt_state.step_size,
        }
        return state, record._replace(stats=record.stats | stats)

    def build(self, params: PyTree, data: PyTree) -> tuple[PyTree, Callable[..., Any]]:
        """NumPyro's first state and its transition, which only works once that is made."""
        from numpyro.infer.hmc import hmc

        initialise, transition = hmc(lambda z: -evaluate(self.target, z, data), algo="NUTS")
        state = initialise(
            params,
            TRACED_ENDS[-1] + 1,
            step_size=0.1,
            dense_mass=sum(leaf.size for leaf in jax.tree.leaves(params)) <= LARGEST_DENSE_MASS,
            target_accept_prob=TARGET_ACCEPTANCE,
            trajectory_length=None,
            rng_key=jax.random.PRNGKey(0),  # Never drawn from: each step brings its own key.
        )
        return state._replace(rng_key=None), transition


def _traced_like(sweep: Array, ends: Array) -> tuple[jax.Array, jax.Array]:
    """The sweep and the window of the traced warm-up that adapt as this sweep should."""
    is_last = jnp.max(jnp.where(ends < ends[-1], ends, -1)) < sweep
    window = jnp.where(is_last, 2, jnp.where(sweep <= ends[0], 0, 1))
    like = jnp.array(TRACED_ENDS)[window] - 1 + jnp.any(ends == sweep)
    return jnp.where(sweep > ends[-1], TRACED_ENDS[-1] + 1, like), window


def _placed(state: PyTree, sweep: Array, window: Array) -> PyTree:
    adapted = state.adapt_state._replace(
        window_idx=window.astype(state.adapt_state.window_idx.dtype)
    )
    return state._replace(i=sweep.astype(state.i.dtype), adapt_state=adapted)


@tuned_jit
def _initial_state(kernel: Nuts, params: PyTree, data: PyTree) -> PyTree:
    return kernel.build(params, data)[0]
