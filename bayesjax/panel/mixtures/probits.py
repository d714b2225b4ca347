"""Probit stick-breaking weights that vary with c (Algorithm 4.3, step 1).

Each Gaussian process is held at m knots and interpolated to the units by a fixed basis (see
`prepare/knots.py`), so a sweep costs time linear in N. Only the knots' covariance depends on A.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from bayesjax.compiling.compiler import materialised
from bayesjax.mcmc import metropolis
from bayesjax.numerics import elementary, linalg, variates
from bayesjax.numerics.noise import Noise, loop
from bayesjax.numerics.types import Array
from bayesjax.panel.mixtures import bumps
from bayesjax.panel.mixtures.arrays import Conditions
from bayesjax.panel.mixtures.labels import (
    component_grams,
    component_sums,
    relabelled,
    swap_neighbours,
)
from bayesjax.panel.mixtures.weights import (
    Fits,
    Params,
    Setting,
    Weights,
    log_remaining,
    weights_from_breaks,
)

LOG_ROUGHNESS_MEAN = -1.0
# Smooth processes are nearly singular at the knots; as A -> 0 they have rank one. Their
# covariance gets the machine's precision to this power on its diagonal.
JITTER_POWER = 0.6
# Beside the bumps, the step that factorises is left with the order, the roughness and the finest
# wiggles. It costs five times as much, and is taken this often.
FULL_SHARE = 0.1


class Probits(NamedTuple):
    """Sticks V_k(c) = Phi(zeta_k(c)), where zeta_k has covariance exp(-A_k |c - c'|^2)."""

    values: Array  # (K - 1, m), zeta at the knots
    log_roughness: Array  # (K - 1,), log A
    log_step: Array  # (K - 1,)


@dataclass(frozen=True)
class ProbitSticks(Weights[Probits]):
    """MGLRx's weights. `paper` picks the paper's prior on the roughness A."""

    paper: bool

    def start(self, rng: np.random.Generator, clusters: int, setting: Setting) -> Probits:
        (c, basis), sticks = setting.conditions, self.components - 1
        assert basis is not None
        values = np.ones((sticks, len(basis))) * rng.normal(0, 0.3, (sticks, 1))
        return Probits(values, roughness_centre(self.paper, sticks, len(c)), np.zeros(sticks))

    def update(
        self, noise: Noise, state: Probits, labels: Array, setting: Setting, gain: Array
    ) -> tuple[Probits, jax.Array]:
        """Reorder the components, draw the latent probits, and then the processes."""
        c, basis = setting.conditions
        assert basis is not None
        zeta = bumps.at_units(state.values, basis)
        order = _reorder(noise, self.paper, state.log_roughness, zeta, labels, len(c))
        grams, shifts = _regress_latents(noise, zeta[order[:-1]], relabelled(labels, order), basis)
        state = state._replace(log_roughness=jnp.asarray(state.log_roughness)[order[:-1]])
        return _draw_processes(noise, self.paper, state, grams, shifts, setting, gain), order

    def update_with_memberships(
        self, noise: Noise, state: Probits, labels: Array, fits: Fits, setting: Setting, gain: Array
    ) -> tuple[Probits, jax.Array, jax.Array]:
        basis = setting.conditions.basis
        distances = setting.prior.knot_distances
        assert basis is not None and distances is not None
        # The first knots explain the most, and are picked most often.
        knots = (len(basis) * noise.uniform((self.components - 1,)) ** 3).astype(jnp.int32)
        knots = jnp.minimum(knots, len(basis) - 1)
        roughness = jnp.exp(state.log_roughness)[:, None]
        covariances = jnp.exp(-roughness * jnp.asarray(distances)[knots])
        covariances += _jitter(covariances) * (knots[:, None] == np.arange(len(basis)))
        likelihoods = materialised(variates.relative_weights(*fits, labels))
        values, table = bumps.move(noise, state.values, covariances, knots, basis, likelihoods)
        labels = variates.in_proportion(noise, table)

        def in_full(noise: Noise, carry: tuple[Probits, jax.Array]) -> tuple[Probits, jax.Array]:
            state, order = self.update(noise, carry[0], labels, setting, gain)
            return state, order.astype(carry[1].dtype)

        unchanged = state._replace(values=values), jnp.arange(self.components)
        return *loop(noise, in_full, unchanged, 1 * (noise.uniform() < FULL_SHARE)), labels

    def log_weights(self, state: Probits, conditions: Conditions) -> jax.Array:
        return _log_weights(state.values, conditions)

    def log_membership_prior(self, state: Probits, conditions: Conditions) -> jax.Array:
        return _log_weights(state.values, conditions, coarse=True)

    def initial_params(self, rng: np.random.Generator, start: Probits) -> Params:
        return {
            "log_roughness": start.log_roughness + rng.normal(0, 0.2, self.components - 1),
            "processes": rng.normal(0, 0.3, start.values.shape),
        }

    def density(self, params: Params, setting: Setting) -> tuple[Probits, jax.Array]:
        assert setting.prior.knot_distances is not None
        log_roughness, processes = params["log_roughness"], params["processes"]
        roots = knot_factors(log_roughness, setting.prior.knot_distances)
        density = roughness_log_prior(self.paper, log_roughness, len(setting.conditions.c))
        values = jnp.einsum("ijk,kj->ki", roots, processes)
        state = Probits(values, log_roughness, jnp.zeros_like(log_roughness))
        return state, jnp.sum(density) - jnp.sum(processes**2) / 2

    def draw_prior(self, rng: np.random.Generator, setting: Setting) -> tuple[Probits, np.ndarray]:
        (c, basis), distances = setting.conditions, setting.prior.knot_distances
        assert basis is not None and distances is not None
        sticks = self.components - 1
        offsets = (
            np.log(rng.exponential(size=sticks)) / len(c) if self.paper else rng.normal(size=sticks)
        )
        log_roughness = roughness_centre(self.paper, sticks, len(c)) + offsets
        jitter = np.finfo(float).eps ** JITTER_POWER * np.eye(len(basis))
        roots = np.linalg.cholesky(
            np.exp(-np.exp(log_roughness)[:, None, None] * distances) + jitter
        )
        values = (roots @ rng.normal(size=(sticks, len(basis), 1)))[..., 0]
        state = Probits(values, log_roughness, np.zeros(sticks))
        return state, weights_from_breaks(ndtr(values @ basis))

    def report(self, state: Probits) -> tuple[Params, Params]:
        return {}, {"probits": state.values}

    def reported_log_weights(self, detail: Mapping[str, Array], conditions: Conditions) -> Array:
        return _log_weights(detail["probits"], conditions)


def knot_factors(log_roughness: Array, distances: Array) -> jax.Array:
    """Cholesky factors, (m, m, K - 1), of each process's covariance at the knots."""
    covariance = jnp.exp(-jnp.exp(log_roughness) * distances[..., None])
    return linalg.cholesky(covariance + _jitter(covariance) * linalg.identity(len(distances), 1))


def _jitter(covariance: Array) -> float:
    return float(jnp.finfo(covariance.dtype).eps) ** JITTER_POWER


def roughness_centre(paper: bool, sticks: int, eta: int) -> np.ndarray:
    """A typical log A_k: by default -1, or the paper's log C_k with C_1 set to one."""
    if not paper:
        return np.full(sticks, LOG_ROUGHNESS_MEAN)
    log_k = np.log(np.arange(2, sticks + 1))
    return np.append(0, -2 * (3 * eta + 2) * log_k - np.log(log_k) / eta)


def roughness_log_prior(paper: bool, log_roughness: Array, eta: int) -> jax.Array:
    """Densities of log A_k: N(-1, 1), or the paper's (A_k / C_k)^eta ~ Exponential(1)."""
    offset = log_roughness - roughness_centre(paper, len(log_roughness), eta)
    return eta * offset - jnp.exp(eta * offset) if paper else -jnp.square(offset) / 2


def log_shares(zeta: Array) -> tuple[jax.Array, jax.Array]:
    """log Phi(zeta) and log Phi(-zeta), from one tail probability."""
    least = jnp.finfo(zeta.dtype).tiny
    tail = bumps.tails(zeta)
    small, large = (
        materialised(elementary.log(own)) for own in (jnp.maximum(tail, least), 1 - tail)
    )
    return jnp.where(zeta < 0, small, large), jnp.where(zeta < 0, large, small)


def _log_weights(values: Array, conditions: Conditions, coarse: bool = False) -> jax.Array:
    """log p_k(c_i), shaped (K, N); the last component takes all that is left."""
    assert conditions.basis is not None
    zeta = jnp.matmul(values, conditions.basis)
    shares = log_shares(zeta.astype(jnp.float32) if coarse else zeta)
    broken, left = (jnp.pad(share, ((0, 1), (0, 0))) for share in shares)
    return broken + log_remaining(left)


def _regress_latents(
    noise: Noise, zeta: jax.Array, labels: Array, basis: Array
) -> tuple[Array, Array]:
    """Draw the latent xi (Albert and Chib 1993), and sum their regressions on the basis."""
    # Stick k sees only the units that reach it: xi > 0 for those that stop, xi < 0 for the rest.
    place = jnp.arange(len(zeta))[:, None]
    reached, sign = labels >= place, jnp.where(labels == place, 1.0, -1.0)
    latent = zeta + sign * variates.normal_above(noise, jnp.where(reached, -sign * zeta, 0))
    own_grams = component_grams(labels, len(zeta) + 1, basis)
    grams = jnp.einsum("kj,jml->mlk", np.triu(np.ones((len(zeta), len(zeta) + 1))), own_grams)
    # Left to itself, XLA sums along the rows of both factors, which can be several times slower.
    return grams, materialised((reached * latent) @ materialised(basis.T), basis).T


def _draw_processes(
    noise: Noise,
    paper: bool,
    probits: Probits,
    grams: Array,
    shifts: Array,
    setting: Setting,
    gain: Array,
) -> Probits:
    """A with zeta integrated out, and then zeta."""
    distances, eta = setting.prior.knot_distances, len(setting.conditions.c)
    log_roughness = probits.log_roughness
    assert distances is not None

    def conditional(log_roughness: Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        root = knot_factors(log_roughness, distances)
        information = jnp.einsum("aik,abk,bjk->ijk", root, grams, root)
        factor, whitened = linalg.factor_and_whiten(
            linalg.identity(len(grams), 1) + information, jnp.einsum("aik,ak->ik", root, shifts)
        )
        log_determinant = jnp.sum(elementary.log(jnp.diagonal(factor)), axis=1)
        log_density = jnp.sum(whitened**2, axis=0) / 2 - log_determinant
        return root, factor, whitened, log_density + roughness_log_prior(paper, log_roughness, eta)

    # `random_walk` would factorise a third time to draw zeta; this keeps the winner's factors.
    proposal = log_roughness + jnp.exp(probits.log_step) * noise.normal(log_roughness.shape)
    old, new = conditional(log_roughness), conditional(proposal)
    taken = metropolis.accept(noise, new[3] - old[3])
    root, factor, whitened = (jnp.where(taken, new[i], old[i]) for i in range(3))
    standard = linalg.solve(factor, whitened + noise.normal(whitened.shape), transposed=True)
    acceptance = metropolis.acceptance_probability(new[3] - old[3])
    return Probits(
        jnp.einsum("ijk,jk->ki", root, standard),
        jnp.where(taken, proposal, log_roughness),
        metropolis.adapt(probits.log_step, acceptance, gain),
    )


def _reorder(
    noise: Noise, paper: bool, log_roughness: Array, zeta: jax.Array, labels: Array, eta: int
) -> jax.Array:
    """Let neighbouring components trade places with their sticks. The last has none and stays."""
    sticks = len(zeta)
    if sticks == 1:
        return jnp.arange(2)
    neighbours = jnp.clip(labels + jnp.array([[1], [-1]]), 0, sticks - 1)
    passing = log_shares(jnp.take_along_axis(zeta, neighbours, axis=0))[1]
    past_next, past_previous = component_sums(labels, sticks + 1, passing)
    stay, back, forth = (
        roughness_log_prior(paper, jnp.roll(log_roughness, shift), eta) for shift in (0, 1, -1)
    )
    prior_ratios = back[1:] + forth[:-1] - stay[1:] - stay[:-1]
    log_ratios = past_next[:-2] - past_previous[1:-1] + prior_ratios
    return jnp.append(swap_neighbours(noise, log_ratios), sticks)
