"""A mixture's parameters on an unconstrained scale, and their prior density.

Sticks, Gaussian processes and covariances are built from variates with fixed distributions,
which spares NUTS the funnels between a scale and what it scales.
"""

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.mcmc import linalg, variates
from bayesjax.mcmc.types import Array
from bayesjax.panel.kernels import mixture as mixtures
from bayesjax.panel.kernels import probits
from bayesjax.panel.kernels.arrays import Conditions, Mixture, MixturePrior, Probits, Sticks
from bayesjax.panel.switches import MixtureKind

Params = dict[str, Array]


def initial_params(rng: np.random.Generator, kind: MixtureKind, start: Mixture) -> Params:
    """Near the state in which a Gibbs chain would start."""
    size, _, components = start.means.shape
    entries = size * (size + 1) // 2
    params: Params = {"means": start.means}
    if kind.spread:
        params["shapes"] = rng.normal(0, 0.2, (entries, components))
    if kind.learns_scale:
        params["scale"] = rng.normal(0, 0.2, entries) - (np.arange(entries) < size)
    if kind.learns_reach:
        params["log_reach"] = rng.normal(0, 0.2, start.means.shape[:2])
    if isinstance(start.weights, Sticks):
        params["log_alpha"] = np.array(rng.normal(0, 0.3))
        params["sticks"] = rng.normal(0, 0.3, components - 1)
    if isinstance(start.weights, Probits):
        params["log_roughness"] = start.weights.log_roughness + rng.normal(0, 0.2, components - 1)
        params["processes"] = rng.normal(0, 0.3, start.weights.values.shape)
    return params


def constrain(
    kind: MixtureKind, params: Params, prior: MixturePrior, conditions: Conditions
) -> tuple[Mixture, jax.Array]:
    """The mixture, with placeholder memberships, and the log prior density of `params`."""
    size = len(prior.scale)
    weights, log_prior = _weights(kind, params, prior, conditions)
    shapes, scale = None, None
    if kind.spread:
        triangles, density = _bartlett(params["shapes"], size + mixtures.EXTRA_DF, size)
        eye = mixtures.SHAPE_SCALE * linalg.identity(size, 1)
        shapes, scale = variates.inverse_wishart_factor(triangles, eye), jnp.diag(prior.scale)
        log_prior += density
        if kind.learns_scale:
            triangle, density = _bartlett(params["scale"], size, size)
            scale, log_prior = scale @ triangle, log_prior + density
    reach = None
    if kind.learns_reach:
        reach = jnp.exp(params["log_reach"])
        log_prior -= jnp.sum(params["log_reach"] + 1 / reach)
    labels = jnp.zeros(conditions.c.shape[1], dtype=jnp.int32)
    mixture = Mixture(labels, params["means"], shapes, scale, weights, reach)

    offsets = (mixture.means - prior.mean[..., None]).reshape(-1, kind.components)
    factor = linalg.cholesky(mixtures.mean_precision(kind, mixture, prior))
    whitened = linalg.matvec(linalg.transpose(factor), offsets)
    return mixture, log_prior + jnp.sum(jnp.log(linalg.diagonal(factor)) - whitened**2 / 2)


def _bartlett(entries: Array, df: int, size: int) -> tuple[jax.Array, jax.Array]:
    """Bartlett's triangle and its density, from its log diagonal and the entries below."""
    log_diagonal, below = entries[:size], entries[size:]
    dfs = (df - np.arange(size)).reshape(size, *[1] * (entries.ndim - 1))
    density = jnp.sum(dfs * log_diagonal - jnp.exp(2 * log_diagonal) / 2) - jnp.sum(below**2) / 2
    return variates.lower_triangle(jnp.exp(log_diagonal), below), density


def _weights(
    kind: MixtureKind, params: Params, prior: MixturePrior, conditions: Conditions
) -> tuple[Sticks | Probits | None, jax.Array]:
    if kind.weights == "one":
        return None, jnp.zeros(())
    if kind.weights == "probit":
        assert prior.knot_distances is not None
        log_roughness, processes = params["log_roughness"], params["processes"]
        roots = probits.knot_factors(log_roughness, prior.knot_distances)
        density = probits.roughness_log_prior(kind.paper, log_roughness, len(conditions.c))
        values = jnp.einsum("ijk,kj->ki", roots, processes)
        weights = Probits(values, log_roughness, jnp.zeros_like(log_roughness))
        return weights, jnp.sum(density) - jnp.sum(processes**2) / 2
    # -alpha log(1 - V) is standard exponential; `sticks` holds its log.
    log_alpha, exponentials = params["log_alpha"], jnp.exp(params["sticks"])
    log_left = jnp.append(-exponentials / jnp.exp(log_alpha), -1.0)
    density = prior.concentration[0] * log_alpha - prior.concentration[1] * jnp.exp(log_alpha)
    sticks = Sticks(jnp.log(-jnp.expm1(log_left)), log_left, jnp.exp(log_alpha))
    return sticks, density + jnp.sum(params["sticks"] - exponentials)
