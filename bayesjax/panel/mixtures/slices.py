"""Untruncated stick-breaking weights: the slice-retrospective sampler (Algorithm C.4).

Unit i may join only components with p_k > u_i, so finitely many matter in any sweep. The arrays
hold the first K. When those do not suffice the runner stops between sweeps, and further
components are drawn from their prior, which is their conditional distribution.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.mcmc import metropolis
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.mixtures.arrays import Conditions
from bayesjax.panel.mixtures.dirichlet import Dirichlet, Sticks, draw_sticks, stick_log_weights
from bayesjax.panel.mixtures.labels import counts, last_occupied, later_counts
from bayesjax.panel.mixtures.weights import Setting, log_remaining

# Two of the moves can each push the last occupied component one place back.
SPARE_COMPONENTS = 2


class Arrangement(NamedTuple):
    """The components in some order. Their parameters follow `order`, with their members."""

    order: jax.Array
    members: jax.Array
    log_broken: jax.Array
    log_left: jax.Array


Proposal = tuple[Arrangement, jax.Array]  # with its log Metropolis ratio


@dataclass(frozen=True)
class Sliced(Dirichlet):
    """The Dirichlet process with no truncation. `components` is how many the arrays start with."""

    grows: ClassVar[bool] = True

    def start(self, rng: np.random.Generator, clusters: int, setting: Setting) -> Sticks:
        slices = rng.uniform(0.1, 0.5, setting.conditions.c.shape[1]) / clusters
        return super().start(rng, clusters, setting)._replace(log_slices=np.log(slices))

    def update(
        self, noise: Noise, state: Sticks, labels: Array, setting: Setting, gain: Array
    ) -> tuple[Sticks, jax.Array]:
        """Sticks, alpha and the label moves with the slices integrated out; then new slices."""
        components = len(state.log_left)
        members = counts(labels, components)
        sticks = draw_sticks(noise, members, state.alpha, setting.prior.concentration, components)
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
        own_weights = stick_log_weights(sticks)[jnp.argsort(current.order)[labels]]
        log_slices = own_weights + jnp.log(noise.uniform(labels.shape))
        return sticks._replace(log_slices=log_slices), current.order

    def log_membership_prior(self, state: Sticks, conditions: Conditions) -> jax.Array:
        assert state.log_slices is not None
        return jnp.where(self.log_weights(state, conditions) > state.log_slices, 0, -jnp.inf)

    def has_room(self, state: Sticks) -> Array:
        """Whether every component that some unit could join is among those held."""
        assert state.log_slices is not None
        return ~(jnp.sum(state.log_left[:-SPARE_COMPONENTS]) >= jnp.min(state.log_slices))

    def grow(self, rng: np.random.Generator, state: Sticks) -> Sticks:
        log_left = -rng.exponential(size=len(state.log_left)) / state.alpha
        return state._replace(
            log_broken=np.append(state.log_broken, np.log(-np.expm1(log_left))),
            log_left=np.append(state.log_left, log_left),
        )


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
