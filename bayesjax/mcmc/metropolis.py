"""Adaptive random-walk Metropolis (Liu 2018, Algorithm C.1)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array, PyTree

# The most efficient width of a random walk, in standard deviations of a Gaussian target.
WIDTH = 2.4
TARGET_ACCEPTANCE = 0.3
LOG_STEP_LIMIT = 30.0


class Move(NamedTuple):
    """The outcome of one step, entry by entry."""

    position: jax.Array
    log_step: jax.Array
    acceptance: jax.Array


def acceptance_probability(log_ratio: Array) -> jax.Array:
    """min(1, ratio); a proposal whose density is undefined is refused."""
    return jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)))


def accept(noise: Noise, log_ratio: Array) -> jax.Array:
    """Whether to take each proposal."""
    return noise.uniform(log_ratio.shape) < acceptance_probability(log_ratio)


def chosen(taken: Array, proposal: PyTree, current: PyTree) -> PyTree:
    """One of two trees of arrays."""
    return jax.tree.map(lambda new, old: jnp.where(taken, new, old), proposal, current)


def adapt(
    log_step: Array, acceptance: Array, gain: Array, target: float = TARGET_ACCEPTANCE
) -> jax.Array:
    """Widen the steps that are accepted too often, and narrow the others."""
    moved = log_step + gain * (acceptance - target)
    return jnp.clip(moved, -LOG_STEP_LIMIT, LOG_STEP_LIMIT)


def random_walk(
    noise: Noise,
    log_density: Callable[[Array], Array],
    position: Array,
    log_step: Array,
    gain: Array,
    width: Array | float = 1.0,
) -> Move:
    """Move conditionally independent scalars, each with its own step.

    `log_density` returns one value per entry. The proposal's standard deviation is
    `width * exp(log_step)`, where `width` may depend on anything but `position`.
    """
    proposal = position + width * jnp.exp(log_step) * noise.normal(position.shape)
    acceptance = acceptance_probability(log_density(proposal) - log_density(position))
    taken = noise.uniform(position.shape) < acceptance
    return Move(jnp.where(taken, proposal, position), adapt(log_step, acceptance, gain), acceptance)
