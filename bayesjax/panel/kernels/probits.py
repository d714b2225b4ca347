"""Probit stick-breaking weights that vary with c (Algorithm 4.3, step 1).

Each Gaussian process is held at m knots and interpolated to the units by a fixed basis (see
`panel/knots.py`), so a sweep costs time linear in N. Only the knots' covariance depends on A.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

from bayesjax.mcmc import elementary, linalg, metropolis, variates
from bayesjax.mcmc.noise import Noise
from bayesjax.mcmc.types import Array
from bayesjax.panel.kernels.arrays import Conditions, MixturePrior, Probits
from bayesjax.panel.kernels.labels import (
    component_grams,
    component_sums,
    relabelled,
    swap_neighbours,
)
from bayesjax.panel.kernels.sticks import log_remaining

LOG_ROUGHNESS_MEAN = -1.0


def knot_factors(log_roughness: Array, distances: Array) -> jax.Array:
    """Cholesky factors, (m, m, K - 1), of each process's covariance at the knots."""
    covariance = jnp.exp(-jnp.exp(log_roughness) * distances[..., None])
    # Smooth processes are nearly singular at the knots; as A -> 0 they have rank one.
    jitter = jnp.finfo(covariance.dtype).eps ** 0.6
    return linalg.cholesky(covariance + jitter * linalg.identity(len(distances), 1))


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
    tail = erfc(jnp.abs(zeta) / 2**0.5) / 2
    small = elementary.log(jnp.maximum(tail, jnp.finfo(tail.dtype).tiny))
    large = elementary.log(1 - tail)
    return jnp.where(zeta < 0, small, large), jnp.where(zeta < 0, large, small)


def log_weights(values: Array, conditions: Conditions, coarse: bool = False) -> jax.Array:
    """log p_k(c_i), shaped (K, N); the last component takes all that is left."""
    assert conditions.basis is not None
    zeta = jnp.matmul(values, conditions.basis)
    shares = log_shares(zeta.astype(jnp.float32) if coarse else zeta)
    broken, left = (jnp.pad(share, ((0, 1), (0, 0))) for share in shares)
    return broken + log_remaining(left)


def update(
    noise: Noise,
    paper: bool,
    probits: Probits,
    labels: Array,
    prior: MixturePrior,
    conditions: Conditions,
    gain: Array,
) -> tuple[Probits, jax.Array]:
    """Reorder the components; draw the latent xi; then A with zeta integrated out; then zeta."""
    basis, distances, eta = conditions.basis, prior.knot_distances, len(conditions.c)
    assert basis is not None and distances is not None
    zeta = jnp.matmul(probits.values, basis)
    order = _reorder(noise, paper, probits.log_roughness, zeta, labels, eta)
    zeta, log_roughness = zeta[order[:-1]], jnp.asarray(probits.log_roughness)[order[:-1]]
    labels = relabelled(labels, order)

    # Stick k sees only the units that reach it: xi > 0 for those that stop, xi < 0 for the rest.
    place = jnp.arange(len(zeta))[:, None]
    reached, sign = labels >= place, jnp.where(labels == place, 1.0, -1.0)
    latent = zeta + sign * variates.normal_above(noise, jnp.where(reached, -sign * zeta, 0))
    own_grams = component_grams(labels, len(zeta) + 1, basis)
    grams = jnp.einsum("kj,jml->mlk", np.triu(np.ones((len(zeta), len(zeta) + 1))), own_grams)
    shifts = ((reached * latent) @ basis.T).T

    def conditional(log_roughness: Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        root = knot_factors(log_roughness, distances)
        information = jnp.einsum("aik,abk,bjk->ijk", root, grams, root)
        factor, whitened = linalg.factor_and_whiten(
            linalg.identity(len(basis), 1) + information, jnp.einsum("aik,ak->ik", root, shifts)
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
    ), order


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
