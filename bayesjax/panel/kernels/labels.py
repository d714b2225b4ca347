"""Sums over the members of each component, and exchanges of neighbouring components."""

import jax
import jax.numpy as jnp

from bayesjax.mcmc import metropolis
from bayesjax.mcmc.noise import Noise
from bayesjax.mcmc.types import Array


def component_sums(labels: Array, components: int, values: Array) -> jax.Array:
    """(..., N) -> (..., K)."""
    if components == 1:
        return jnp.sum(values, axis=-1, keepdims=True)
    by_unit = jnp.moveaxis(values, -1, 0)
    sums = jax.ops.segment_sum(by_unit, labels, components, mode="promise_in_bounds")
    return jnp.moveaxis(sums, 0, -1)


def counts(labels: Array, components: int) -> jax.Array:
    """The members of each component, as floats."""
    return component_sums(labels, components, jnp.ones(labels.shape))


def later_counts(members: Array) -> jax.Array:
    """For each component, the members of all that come after it."""
    return jnp.triu(jnp.ones((len(members), len(members))), 1) @ members


def last_occupied(members: Array) -> jax.Array:
    """The largest label in use."""
    return jnp.max(jnp.where(members > 0, jnp.arange(len(members)), 0))


def swap_neighbours(noise: Noise, log_ratios: Array) -> jax.Array:
    """Propose to swap components k and k + 1 for all even k, or for all odd k.

    `log_ratios` has the K - 1 Metropolis ratios, which must not interact between disjoint
    pairs. The result gives the old label of each new one.
    """
    pairs = jnp.arange(len(log_ratios))
    swaps = (pairs % 2 == (noise.uniform() < 0.5)) & metropolis.accept(noise, log_ratios)
    return jnp.arange(len(pairs) + 1) + jnp.pad(swaps, (0, 1)) - jnp.pad(swaps, (1, 0))
