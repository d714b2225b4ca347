"""The units' effects given the distribution that they come from, with memberships summed out.

In a skew-normal component lambda = m + delta s + F eta, where s is half-normal. The whitened
surprise is then a s + N(0, I), where a is the whitened R delta. So s is a truncated normal,
and h is skew-normal.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, logsumexp

from bayesjax.numerics import linalg, variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.kernels import regression
from bayesjax.panel.mixtures import mixture as mixtures
from bayesjax.panel.mixtures.arrays import Conditions, Mixture
from bayesjax.panel.mixtures.kind import MixtureKind
from bayesjax.panel.mixtures.report import Components, pick
from bayesjax.panel.mixtures.weights import Fits


def log_likelihoods(mixture: Components, root: Array, h: Array, sigma2: Array) -> jax.Array:
    """log p(h_i | component k) + (d / 2) log 2 pi, shaped (K, N)."""
    if mixture.skews is None or mixture.factors is None:
        exponent, height = regression.component_likelihoods(
            root, h, sigma2, mixture.means, mixture.factors
        )
        return exponent + jnp.log(height)
    root = root[:, :, None]
    factor = regression.marginal_factor(root, mixture.factors[..., None], sigma2)
    surprise = linalg.solve(factor, h[:, None] - linalg.matvec(root, mixture.means))
    precision, score = _half_normal_posterior(factor, root, mixture.skews[..., None], surprise)
    normal = -linalg.dot(surprise, surprise) / 2 - jnp.sum(jnp.log(linalg.diagonal(factor)), axis=0)
    return normal + jnp.log(4 / precision) / 2 + score**2 / 2 + log_ndtr(score)


def draw_memberships(
    kind: MixtureKind,
    mixture: Mixture,
    conditions: Conditions,
    h: Array,
    sigma2: Array,
    noise: Noise,
    root: Array,
    has_rows: Array | None = None,
) -> Mixture:
    """Labels, and then any half-normals, with lambda integrated out.

    Where all units that `has_rows` share one `root`, it may be given once.
    """
    fits = fits_of(kind, mixture, conditions, root, h, sigma2)
    if has_rows is not None and not kind.skew:
        fits = Fits(jnp.where(has_rows, fits.exponents, 0), jnp.where(has_rows, fits.heights, 1))
    mixture = mixtures.draw_labels(noise, kind, mixture, conditions, fits)
    return with_half_normals(noise, kind, mixture, conditions, root, h, sigma2)


def fits_of(
    kind: MixtureKind,
    mixture: Mixture,
    conditions: Conditions,
    root: Array,
    h: Array,
    sigma2: Array,
) -> Fits:
    """p(h_i | component k), with lambda and any half-normal integrated out."""
    if kind.skew:
        return Fits(log_likelihoods(Components.of(kind, mixture, conditions), root, h, sigma2))
    means = mixtures.all_means(mixture.means, conditions.c)
    factors = mixtures.factors(mixture)
    return Fits(*regression.component_likelihoods(root, h, sigma2, means, factors, True))


def with_half_normals(
    noise: Noise,
    kind: MixtureKind,
    mixture: Mixture,
    conditions: Conditions,
    root: Array,
    h: Array,
    sigma2: Array,
) -> Mixture:
    """With new ones, if it has any, which must follow labels that were drawn without them."""
    if not kind.skew:
        return mixture
    components = Components.of(kind, mixture, conditions)
    drawn = _draw_half_normals(noise, components, mixture.labels, root, h, sigma2)
    return mixture._replace(half_normals=drawn)


def draw_given_memberships(
    noise: Noise, mixture: Mixture, conditions: Conditions, root: Array, h: Array, sigma2: Array
) -> jax.Array:
    """lambda given its label and any half-normal."""
    centre = mixtures.unit_centres(mixture, conditions.c)
    factors = mixtures.unit_factors(mixture)
    return draw_around(noise, centre, factors, root, h, sigma2)


def draw_around(
    noise: Noise, centre: jax.Array, factors: Array | None, root: Array, h: Array, sigma2: Array
) -> jax.Array:
    """lambda under the prior N(centre, F F'); `factors` is None for atoms."""
    if factors is None:
        return centre
    surprise = h - linalg.matvec(root, centre)
    deviations = regression.draw_deviations(noise, root, surprise, sigma2, factors)
    return centre + linalg.matvec(factors, deviations)


def draw_effects(
    noise: Noise, mixture: Components, root: Array, h: Array, sigma2: Array
) -> tuple[jax.Array, jax.Array]:
    """lambda from its exact conditional, and log p(h) + (d / 2) log 2 pi."""
    table = mixture.log_weights + log_likelihoods(mixture, root, h, sigma2)
    labels = variates.categorical(noise, table)
    return effects_given_labels(noise, mixture, labels, root, h, sigma2), logsumexp(table, axis=0)


def effects_given_labels(
    noise: Noise, mixture: Components, labels: Array, root: Array, h: Array, sigma2: Array
) -> jax.Array:
    """lambda from its exact conditional within each unit's component."""
    centre = pick(mixture.means, labels)
    if mixture.factors is None:
        return centre
    if mixture.skews is not None:
        half_normals = _draw_half_normals(noise, mixture, labels, root, h, sigma2)
        centre += jnp.asarray(mixture.skews)[:, labels] * half_normals
    return draw_around(noise, centre, jnp.asarray(mixture.factors)[..., labels], root, h, sigma2)


def _draw_half_normals(
    noise: Noise, components: Components, labels: Array, root: Array, h: Array, sigma2: Array
) -> jax.Array:
    """Each unit's s, within its component."""
    factors, skews = (jnp.asarray(a)[..., labels] for a in (components.factors, components.skews))
    factor = regression.marginal_factor(root, factors, sigma2)
    surprise = linalg.solve(factor, h - linalg.matvec(root, pick(components.means, labels)))
    precision, score = _half_normal_posterior(factor, root, skews, surprise)
    return (score + variates.normal_above(noise, -score)) / jnp.sqrt(precision)


def _half_normal_posterior(
    factor: Array, root: Array, skews: Array, surprise: Array
) -> tuple[Array, Array]:
    """Before its truncation, the precision of s, and its mean in standard deviations."""
    loading = linalg.solve(factor, linalg.matvec(root, skews))
    precision = 1 + linalg.dot(loading, loading)
    return precision, linalg.dot(loading, surprise) / jnp.sqrt(precision)
