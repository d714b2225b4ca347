"""The truncated Dirichlet process and its concentration (Liu 2018, Algorithm 4.1, step 1)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from bayesjax.numerics import variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.mixtures.arrays import Conditions
from bayesjax.panel.mixtures.labels import counts, last_occupied, later_counts, swap_neighbours
from bayesjax.panel.mixtures.weights import (
    Params,
    Setting,
    Weights,
    log_remaining,
    weights_from_breaks,
)


class Sticks(NamedTuple):
    """Stick-breaking weights p_k = V_k prod_{j<k} (1 - V_j)."""

    log_broken: Array  # (K,), log V
    log_left: Array  # (K,), log(1 - V)
    alpha: Array
    log_slices: Array | None = None  # (N,), in the slice sampler


@dataclass(frozen=True)
class Dirichlet(Weights[Sticks]):
    """V_k ~ Beta(1, alpha), and the last component takes all that is left."""

    def start(self, rng: np.random.Generator, clusters: int, setting: Setting) -> Sticks:
        # Equal weights on the starting clusters, and little on the rest.
        broken = 0.98 / np.maximum(clusters - np.arange(self.components), 1)
        return Sticks(np.log(broken), np.log1p(-broken), np.array(1.0))

    def update(
        self, noise: Noise, state: Sticks, labels: Array, setting: Setting, gain: Array
    ) -> tuple[Sticks, jax.Array]:
        """Reorder the components with the sticks integrated out, then draw sticks and alpha.

        The counts have probability proportional to prod_{k<K} Beta(1 + n_k, alpha + n_{>k}).
        Without the swaps a large cluster can sit behind small ones for long, inflating alpha.
        """
        members, prior = counts(labels, self.components), setting.prior.concentration
        here, after = members[:-1], members[1:]
        beyond = state.alpha + later_counts(members)[1:]
        ends = gammaln(1 + members[-2:]) - gammaln(state.alpha + members[-2:])
        log_ratios = jnp.log((beyond + after) / (beyond + here))
        order = swap_neighbours(noise, jnp.append(log_ratios[:-1], ends[1] - ends[0]))
        return draw_sticks(noise, members[order], state.alpha, prior, len(members) - 1), order

    def log_weights(self, state: Sticks, conditions: Conditions) -> jax.Array:
        return stick_log_weights(state)[:, None]

    def initial_params(self, rng: np.random.Generator, start: Sticks) -> Params:
        return {
            "log_alpha": np.array(rng.normal(0, 0.3)),
            "sticks": rng.normal(0, 0.3, self.components - 1),
        }

    def density(self, params: Params, setting: Setting) -> tuple[Sticks, jax.Array]:
        # -alpha log(1 - V) is standard exponential; `sticks` holds its log.
        log_alpha, exponentials = params["log_alpha"], jnp.exp(params["sticks"])
        log_left = jnp.append(-exponentials / jnp.exp(log_alpha), -1.0)
        sticks = Sticks(jnp.log(-jnp.expm1(log_left)), log_left, jnp.exp(log_alpha))
        density = alpha_log_prior(log_alpha, setting.prior.concentration)
        return sticks, density + jnp.sum(params["sticks"] - exponentials)

    def draw_prior(self, rng: np.random.Generator, setting: Setting) -> tuple[Sticks, np.ndarray]:
        shape, rate = setting.prior.concentration
        alpha = rng.gamma(shape) / rate
        log_left = np.log(rng.uniform(size=self.components)) / alpha
        broken = -np.expm1(log_left)
        sticks = Sticks(np.log(broken), log_left, np.array(alpha))
        return sticks, weights_from_breaks(broken[:-1, None])

    def report(self, state: Sticks) -> tuple[Params, Params]:
        return {"alpha": state.alpha}, {"weights": jnp.exp(stick_log_weights(state))}


def alpha_log_prior(log_alpha: Array, concentration: Array) -> jax.Array:
    """The density of log alpha, when alpha is gamma with this shape and rate."""
    return concentration[0] * log_alpha - concentration[1] * jnp.exp(log_alpha)


def stick_log_weights(sticks: Sticks) -> jax.Array:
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
