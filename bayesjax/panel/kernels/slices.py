"""Untruncated stick-breaking weights: the slice-retrospective sampler (Algorithm C.4).

Unit i may join only components with p_k > u_i, so finitely many matter in any sweep. The arrays
hold the first K. When those do not suffice the runner stops between sweeps, and further
components are drawn from their prior, which is their conditional distribution.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from bayesjax.mcmc import metropolis
from bayesjax.mcmc.noise import Noise
from bayesjax.mcmc.types import Array
from bayesjax.panel.kernels.arrays import Sticks
from bayesjax.panel.kernels.labels import counts, last_occupied, later_counts
from bayesjax.panel.kernels.sticks import draw_sticks, log_remaining, log_weights

# Two of the moves can each push the last occupied component one place back.
SPARE_COMPONENTS = 2


class Arrangement(NamedTuple):
    """The components in some order. Their parameters follow `order`, with their members."""

    order: jax.Array
    members: jax.Array
    log_broken: jax.Array
    log_left: jax.Array


Proposal = tuple[Arrangement, jax.Array]  # with its log Metropolis ratio


def has_room(sticks: Sticks) -> jax.Array:
    """Whether every component that some unit could join is among those held."""
    assert sticks.log_slices is not None
    return ~(jnp.sum(sticks.log_left[:-SPARE_COMPONENTS]) >= jnp.min(sticks.log_slices))


def update(noise: Noise, sticks: Sticks, labels: Array, prior: Array) -> tuple[Sticks, jax.Array]:
    """Sticks, alpha and the label moves with the slices integrated out; then new slices."""
    components = len(sticks.log_left)
    members = counts(labels, components)
    sticks = draw_sticks(noise, members, sticks.alpha, prior, components)
    current = Arrangement(
        jnp.arange(components),
        members,
        jnp.asarray(sticks.log_broken),
        jnp.asarray(sticks.log_left),
    )
    for move in MOVES:
        proposal, log_ratio = move(noise, current, sticks.alpha)
        taken = metropolis.accept(noise, log_ratio)
        current = Arrangement(
            *(jnp.where(taken, *pair) for pair in zip(proposal, current, strict=True))
        )
    sticks = Sticks(current.log_broken, current.log_left, sticks.alpha)
    own_weights = log_weights(sticks)[jnp.argsort(current.order)[labels]]
    log_slices = own_weights + jnp.log(noise.uniform(labels.shape))
    return sticks._replace(log_slices=log_slices), current.order


def swap_occupied(noise: Noise, current: Arrangement, alpha: Array) -> Proposal:
    """Two occupied components trade weights. The ratio is (p_j / p_l)^(n_l - n_j)."""
    members = current.members
    first, second = jnp.argmax(noise.uniform((2, len(members))) * (members > 0), axis=1)
    log_p = current.log_broken + log_remaining(current.log_left)
    log_ratio = (members[second] - members[first]) * (log_p[first] - log_p[second])
    return _exchange(current, first, second), log_ratio


def swap_with_sticks(noise: Noise, current: Arrangement, alpha: Array) -> Proposal:
    """Neighbours trade places with their sticks: (1 - V_j+1)^n_j / (1 - V_j)^n_j+1."""
    pair, proposal, log_ratio = _propose_neighbours(noise, current)
    (n_here, n_next), left = current.members[pair], current.log_left[pair]
    proposal = _with_sticks(proposal, pair, current.log_broken[pair][::-1], left[::-1])
    return proposal, log_ratio + n_here * left[1] - n_next * left[0]


def swap_and_reweigh(noise: Noise, current: Arrangement, alpha: Array) -> Proposal:
    """Neighbours trade places, and their weights are rescaled to suit the new order.

    The move is from Hastie, Liverani and Richardson (2015). As shares of the stick left at j,
    the weights (a, b) become (b R1, a R2) / D, where D keeps their sum; repeating it undoes it.
    The ratio is the likelihood's R1^n_j+1 R2^n_j / D^(n_j + n_j+1), times the map's Jacobian
    R1 R2 / D^2, times (1 - V_j) / (1 - V'_j) for the change from sticks to weights.
    """
    pair, proposal, log_ratio = _propose_neighbours(noise, current)
    (n_here, n_next), left = current.members[pair], current.log_left[pair]
    beyond = alpha + later_counts(current.members)[pair[1]]
    log_r1, log_r2 = jnp.log1p(1 / (beyond + n_next)), -jnp.log1p(1 / (beyond + n_here))
    log_a, log_b = current.log_broken[pair[0]], current.log_broken[pair[1]] + left[0]
    log_d = jnp.logaddexp(log_b + log_r1, log_a + log_r2) - jnp.logaddexp(log_a, log_b)
    new_a, new_b, rest = log_b + log_r1 - log_d, log_a + log_r2 - log_d, left[0] + left[1]
    new_left = jnp.logaddexp(new_b, rest)
    proposal = _with_sticks(
        proposal, pair, jnp.stack([new_a, new_b - new_left]), jnp.stack([new_left, rest - new_left])
    )
    log_ratio += (n_next + 1) * (log_r1 - log_d) + (n_here + 1) * (log_r2 - log_d)
    return proposal, log_ratio + left[0] - new_left


MOVES: tuple[Callable[[Noise, Arrangement, Array], Proposal], ...] = (
    swap_occupied,
    swap_with_sticks,
    swap_and_reweigh,
)


def _propose_neighbours(
    noise: Noise, current: Arrangement
) -> tuple[jax.Array, Arrangement, jax.Array]:
    """Pick j up to the last occupied label, and correct for the change that a swap makes in it."""
    choices = last_occupied(current.members) + 1
    first = jnp.floor(noise.uniform() * choices).astype(choices.dtype)
    proposal = _exchange(current, first, first + 1)
    log_ratio = jnp.log(choices / (last_occupied(proposal.members) + 1))
    return first + jnp.arange(2), proposal, log_ratio


def _exchange(current: Arrangement, first: Array, second: Array) -> Arrangement:
    places = jnp.arange(len(current.order))
    source = jnp.where(places == first, second, jnp.where(places == second, first, places))
    return current._replace(order=current.order[source], members=current.members[source])


def _with_sticks(current: Arrangement, pair: Array, broken: Array, left: Array) -> Arrangement:
    return current._replace(
        log_broken=current.log_broken.at[pair].set(broken),
        log_left=current.log_left.at[pair].set(left),
    )
