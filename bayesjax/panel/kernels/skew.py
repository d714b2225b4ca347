"""A unit's regression under skew-normal components, with lambda integrated out.

With lambda = m + delta s + F eta and s half-normal, the whitened surprise r is a s + N(0, I), where
a is the whitened R delta. So s is a truncated normal, and h is skew-normal.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr

from bayesjax.numerics import linalg, variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.kernels import regression
from bayesjax.panel.mixtures.report import Components, pick


def log_likelihoods(components: Components, root: Array, h: Array, sigma2: Array) -> jax.Array:
    """log p(h_i | component k) + (d / 2) log 2 pi, shaped (K, N)."""
    assert components.factors is not None and components.skews is not None
    root = root[:, :, None]
    factor = regression.marginal_factor(root, components.factors[..., None], sigma2)
    surprise = linalg.solve(factor, h[:, None] - linalg.matvec(root, components.means))
    precision, score = _posterior(factor, root, components.skews[..., None], surprise)
    normal = -linalg.dot(surprise, surprise) / 2 - jnp.sum(jnp.log(linalg.diagonal(factor)), axis=0)
    return normal + jnp.log(4 / precision) / 2 + score**2 / 2 + log_ndtr(score)


def draw_half_normals(
    noise: Noise, components: Components, labels: Array, root: Array, h: Array, sigma2: Array
) -> jax.Array:
    """Each unit's s, within its component."""
    factors, skews = (jnp.asarray(a)[..., labels] for a in (components.factors, components.skews))
    factor = regression.marginal_factor(root, factors, sigma2)
    surprise = linalg.solve(factor, h - linalg.matvec(root, pick(components.means, labels)))
    precision, score = _posterior(factor, root, skews, surprise)
    return (score + variates.normal_above(noise, -score)) / jnp.sqrt(precision)


def _posterior(factor: Array, root: Array, skews: Array, surprise: Array) -> tuple[Array, Array]:
    """Before its truncation, the precision of s, and its mean in standard deviations."""
    loading = linalg.solve(factor, linalg.matvec(root, skews))
    precision = 1 + linalg.dot(loading, loading)
    return precision, linalg.dot(loading, surprise) / jnp.sqrt(precision)
