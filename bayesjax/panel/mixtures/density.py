"""A mixture's parameters on an unconstrained scale, and their prior density.

Sticks, Gaussian processes and covariances are built from variates with fixed distributions,
which spares NUTS the funnels between a scale and what it scales.
"""

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.numerics import linalg, variates
from bayesjax.numerics.types import Array
from bayesjax.panel.mixtures import mixture as mixtures
from bayesjax.panel.mixtures.arrays import Mixture
from bayesjax.panel.mixtures.kind import MixtureKind
from bayesjax.panel.mixtures.weights import Params, Setting

# Users see the names of the unconstrained parameters, so this one stays as it was released.
LOG_INFLATION = "log_reach"


def initial_params(rng: np.random.Generator, kind: MixtureKind, start: Mixture) -> Params:
    """Near the state in which a Gibbs chain would start."""
    size, _, components = start.means.shape
    entries = size * (size + 1) // 2
    params: Params = {"means": start.means}
    if kind.spread:
        params["shapes"] = rng.normal(0, 0.2, (entries, components))
    if kind.learns_scale:
        params["scale"] = rng.normal(0, 0.2, entries) - (np.arange(entries) < size)
    if kind.learns_inflation:
        params[LOG_INFLATION] = rng.normal(0, 0.2, start.means.shape[:2])
    return params | kind.weights.initial_params(rng, start.weights)


def constrain(kind: MixtureKind, params: Params, setting: Setting) -> tuple[Mixture, jax.Array]:
    """The mixture, with placeholder memberships, and the log prior density of `params`."""
    (prior, conditions), size = setting, len(setting.prior.scale)
    weights, log_prior = kind.weights.density(params, setting)
    shapes, scale = None, None
    if kind.spread:
        triangles, density = _bartlett(params["shapes"], size + mixtures.EXTRA_DF, size)
        eye = mixtures.SHAPE_SCALE * linalg.identity(size, 1)
        shapes, scale = variates.inverse_wishart_factor(triangles, eye), jnp.diag(prior.scale)
        log_prior += density
        if not kind.learns_shapes:  # Their parameters are dummies.
            shapes = jnp.broadcast_to(linalg.identity(size, 1), shapes.shape)
        if kind.learns_scale:
            triangle, density = _bartlett(params["scale"], size, size)
            scale, log_prior = scale @ triangle, log_prior + density
    inflation = None
    if kind.learns_inflation:
        inflation = jnp.exp(params[LOG_INFLATION])
        log_prior -= jnp.sum(params[LOG_INFLATION] + 1 / inflation)
    labels = jnp.zeros(conditions.c.shape[1], dtype=jnp.int32)
    mixture = Mixture(labels, params["means"], shapes, scale, weights, inflation)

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
