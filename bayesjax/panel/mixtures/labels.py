"""Sums over the members of each component, and exchanges of neighbouring components."""

import jax
import jax.numpy as jnp

from bayesjax.compiling.compiler import materialised
from bayesjax.compiling.target import has_gpu_layout
from bayesjax.mcmc import metropolis
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array

BLOCK = 32


def component_sums(labels: Array, components: int, values: Array) -> jax.Array:
    """(..., N) -> (..., K)."""
    if components == 1:
        return linalg.total(values)[..., None]
    return linalg.sums_by(labels, components, values)


def component_grams(labels: Array, components: int, columns: Array) -> jax.Array:
    """(m, N) -> (K, m, m): the sums of the members' outer products."""
    if has_gpu_layout():
        members = labels == jnp.arange(components)[:, None]
        return jnp.einsum("kmn,ln->kml", members[:, None] * columns, columns)
    # That product costs K times the arithmetic, so a CPU gets the units sorted into blocks that
    # belong to one component each.
    blocks = -(-counts(labels, components).astype(jnp.int32) // BLOCK)
    firsts = jnp.cumsum(blocks, dtype=jnp.int32) - blocks

    def take_place(free: jax.Array, label: Array) -> tuple[jax.Array, jax.Array]:
        return free.at[label].add(1, mode="promise_in_bounds"), free[label]

    places, size = (
        jax.lax.scan(take_place, BLOCK * firsts, labels)[1],
        len(labels) // BLOCK + components,
    )
    rows = (
        jnp.zeros((size * BLOCK, len(columns))).at[places].set(columns.T, mode="promise_in_bounds")
    )
    rows = rows.reshape(size, BLOCK, -1)
    offsets = jnp.arange(size) - firsts[:, None]
    owns = (offsets >= 0) & (offsets < blocks[:, None])
    return jnp.tensordot(owns.astype(float), jnp.einsum("bum,bul->bml", rows, rows), 1)


def by_member(values: Array, labels: Array) -> jax.Array:
    """(..., K) -> (..., N): the value of each unit's component."""
    values = jnp.asarray(values)
    if values.shape[-1] == 1:
        return jnp.broadcast_to(values, (*values.shape[:-1], len(labels)))
    if has_gpu_layout():
        return jnp.asarray(linalg.taken(values, labels))
    return materialised(
        materialised(values, labels)
        .at[..., labels]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


def relabelled(labels: Array, order: Array) -> jax.Array:
    """The new labels, where `order` gives the old label of each new one."""
    places = jnp.arange(len(order), dtype=jnp.int32)
    return by_member(
        jnp.sum(jnp.where(order[:, None] == places, places[:, None], 0), 0, jnp.int32), labels
    )


def counts(labels: Array, components: int) -> jax.Array:
    """The members of each component, as floats."""
    if components == 1:
        return jnp.full(1, len(labels), float)
    if has_gpu_layout():
        return linalg.sums_by(labels, components, jnp.ones(len(labels)))
    return jnp.zeros(components).at[labels].add(1, mode="promise_in_bounds")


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
