"""Truncated stick-breaking weights and their concentration (Algorithm 4.1, step 1)."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from bayesjax.mcmc import variates
from bayesjax.mcmc.noise import Noise
from bayesjax.mcmc.types import Array
from bayesjax.panel.kernels.arrays import Sticks
from bayesjax.panel.kernels.labels import counts, last_occupied, later_counts, swap_neighbours


def log_remaining(log_left: Array) -> jax.Array:
    """The log of the stick that is left before each break, along the first axis."""
    return jnp.tril(jnp.ones((len(log_left), len(log_left)), log_left.dtype), -1) @ log_left


def log_weights(sticks: Sticks) -> jax.Array:
    """log p_k, where the last component takes all that is left."""
    return jnp.append(sticks.log_broken[:-1], 0) + log_remaining(sticks.log_left)


def draw_sticks(noise: Noise, members: Array, alpha: Array, prior: Array, breaks: int) -> Sticks:
    """V given the counts, then alpha given V; only the first `breaks` sticks are in the model.

    Sticks after the last occupied component say nothing about the data, but would tie alpha
    to its old value. They are integrated out of alpha's step and drawn after it.
    """
    components = len(members)
    in_use = jnp.arange(components) <= jnp.minimum(last_occupied(members), breaks - 1)
    shapes = [1 + members, alpha + later_counts(members), prior[:1] + jnp.sum(in_use)]
    first, second, last = jnp.split(
        variates.log_gamma(noise, jnp.concatenate(shapes)), [components, 2 * components]
    )
    log_broken, log_left = variates.log_beta(first, second)
    alpha = jnp.exp(last[0]) / (prior[1] - jnp.sum(jnp.where(in_use, log_left, 0)))
    fresh = jnp.log(noise.uniform((components,))) / alpha
    return Sticks(
        jnp.where(in_use, log_broken, jnp.log(-jnp.expm1(fresh))),
        jnp.where(in_use, log_left, fresh),
        alpha,
    )


def update(noise: Noise, sticks: Sticks, labels: Array, prior: Array) -> tuple[Sticks, jax.Array]:
    """Reorder the components with the sticks integrated out, then draw sticks and alpha.

    The counts have probability proportional to prod_{k<K} Beta(1 + n_k, alpha + n_{>k}).
    Without the swaps a large cluster can sit behind small ones for long, inflating alpha.
    """
    members = counts(labels, len(sticks.log_left))
    here, after = members[:-1], members[1:]
    beyond = sticks.alpha + later_counts(members)[1:]
    ends = gammaln(1 + members[-2:]) - gammaln(sticks.alpha + members[-2:])
    log_ratios = jnp.log((beyond + after) / (beyond + here))
    order = swap_neighbours(noise, jnp.append(log_ratios[:-1], ends[1] - ends[0]))
    return draw_sticks(noise, members[order], sticks.alpha, prior, len(members) - 1), order
