"""NumPyro's No-U-Turn sampler as a kernel for the chain runner."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from bayesjax.mcmc.compiler import tuned_jit
from bayesjax.mcmc.kernel import Kernel, Record
from bayesjax.mcmc.types import Array, PyTree

# Above this, the warm-up windows are too short to estimate a full covariance matrix.
LARGEST_DENSE_MASS = 40
TARGET_ACCEPTANCE = 0.9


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
    return target.log_density(params, data)


@dataclass(frozen=True)
class Nuts(Kernel):
    """NUTS on a target. NumPyro fixes its adaptation windows from `warmup` while tracing."""

    target: Target
    warmup: int

    def start(self, rng: np.random.Generator, data: PyTree) -> PyTree:
        return _initial_state(self, self.target.initial_params(rng, data), data)

    def step(
        self, key: jax.Array, state: PyTree, data: PyTree, gain: Array
    ) -> tuple[PyTree, Record]:
        move_key, record_key = jax.random.split(key)
        _, transition = self.build(state.z, data)
        state = transition(state._replace(rng_key=move_key))._replace(rng_key=None)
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
            self.warmup,
            step_size=0.1,
            dense_mass=sum(leaf.size for leaf in jax.tree.leaves(params)) <= LARGEST_DENSE_MASS,
            target_accept_prob=TARGET_ACCEPTANCE,
            trajectory_length=None,
            rng_key=jax.random.PRNGKey(0),  # Never drawn from: each step brings its own key.
        )
        return state._replace(rng_key=None), transition


@tuned_jit
def _initial_state(kernel: Nuts, params: PyTree, data: PyTree) -> PyTree:
    return kernel.build(params, data)[0]
