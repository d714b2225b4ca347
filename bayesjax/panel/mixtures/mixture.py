"""The mixture prior, used once for the effects and once for the variances.

    z_i ~ sum_k p_k(c_i) N(M_k c_i, B S_k S_k' B')
    M_k ~ N(mean, kappa sd^2), entry by entry   S_k S_k' ~ inverse-Wishart(d + 3, 2 I)
    kappa ~ inverse-gamma(1, 1), or one         B B' ~ Wishart(d, diag(scale^2))

The S_k S_k' average to the identity, so B sets the size of every component, and its prior has
mass at zero: the model can fall back to pooling. The heavy tail of kappa, the inflation of the
means' variance, lets components lie far apart all the same. The paper's priors fix B at
diag(scale), and tie M_k to its component's covariance where they are conjugate.

A skew-normal component (Azzalini and Dalla Valle 1996) adds delta_k (s_i - E s_i) to z_i, where
s_i is half-normal. Given s_i that is one more regressor beside c_i, so delta_k is the last column
of M_k and shares its steps (Fruehwirth-Schnatter and Pyne 2010).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.numerics import linalg, variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array, PyTree
from bayesjax.panel.mixtures.arrays import Conditions, Mixture, MixturePrior
from bayesjax.panel.mixtures.kind import MixtureKind
from bayesjax.panel.mixtures.labels import by_member, component_sums, counts, relabelled
from bayesjax.panel.mixtures.weights import Fits, Setting

EXTRA_DF = 3
SHAPE_SCALE = 2.0
HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)


def factors(mixture: Mixture) -> jax.Array | None:
    """F_k = B S_k, shaped (d, d, K)."""
    if mixture.scale is None or mixture.shapes is None:
        return None
    return linalg.matmul(mixture.scale[..., None], mixture.shapes)


def triangular_factors(mixture: Mixture) -> jax.Array | None:
    """The Cholesky factors of the F_k F_k'."""
    stacked = factors(mixture)
    if stacked is None or len(stacked) == 1:
        return None if stacked is None else jnp.abs(stacked)
    # Squaring F would lose a component that is nearly singular.
    rotation = linalg.orthogonalised(linalg.transpose(stacked))[0]
    return linalg.matmul(stacked, rotation) * np.tri(len(stacked), dtype=np.float32)[..., None]


def unit_factors(mixture: Mixture) -> jax.Array | None:
    """Each unit's F, shaped (d, d, N)."""
    stacked = factors(mixture)
    return None if stacked is None else by_member(stacked, mixture.labels)


def regressors(mixture: Mixture, c: Array) -> Array:
    """What the M_k multiply: c, and under skewness the centred half-normals."""
    if mixture.half_normals is None:
        return c
    return jnp.concatenate([c, mixture.half_normals[None] - HALF_NORMAL_MEAN])


def all_means(means: Array, c: Array) -> jax.Array:
    """M_k c_i, shaped (d, K, N), or (d, K, 1) when c is only the constant."""
    return linalg.matvec(means[..., None], c if len(c) > 1 else c[:, :1])


def unit_means(means: Array, labels: Array, c: Array) -> jax.Array:
    """Each unit's M c, shaped (d, N)."""
    return linalg.matvec(by_member(means, labels), c)


def unit_centres(mixture: Mixture, c: Array) -> jax.Array:
    """The same, with the part that a unit's half-normal adds."""
    return unit_means(mixture.means, mixture.labels, regressors(mixture, c))


def draw_labels(
    noise: Noise, kind: MixtureKind, mixture: Mixture, conditions: Conditions, fits: Fits
) -> Mixture:
    """Memberships, given the weights."""
    if kind.components == 1:
        return mixture
    labels = kind.weights.draw_memberships(noise, mixture.weights, mixture.labels, fits, conditions)
    return mixture._replace(labels=labels)


def update_weights(
    noise: Noise, kind: MixtureKind, mixture: Mixture, setting: Setting, gain: Array
) -> Mixture:
    """The weights, given the memberships. Components may trade places on the way."""
    if kind.components == 1:
        return mixture
    moved = kind.weights.update(noise, mixture.weights, mixture.labels, setting, gain)
    return _reordered(mixture, *moved, mixture.labels)


def update_labels_and_weights(
    noise: Noise, kind: MixtureKind, mixture: Mixture, setting: Setting, fits: Fits, gain: Array
) -> Mixture:
    """Both, where the fits are exact."""
    if kind.components == 1:
        return mixture
    given = mixture.weights, mixture.labels, fits, setting, gain
    return _reordered(mixture, *kind.weights.update_with_memberships(noise, *given))


def _reordered(mixture: Mixture, weights: PyTree, order: Array, labels: Array) -> Mixture:
    return mixture._replace(
        labels=relabelled(labels, order),
        means=jnp.asarray(mixture.means)[..., order],
        shapes=None if mixture.shapes is None else jnp.asarray(mixture.shapes)[..., order],
        weights=weights,
    )


def mean_precision(kind: MixtureKind, mixture: Mixture, prior: MixturePrior) -> jax.Array:
    """The prior precision of vec(M_k), shaped (d q, d q, K) or (d q, d q, 1)."""
    stacked = factors(mixture)
    if kind.conjugate and stacked is not None:
        inverse = linalg.invert(stacked)  # Triangular, since B is then diagonal.
        return linalg.matmul(linalg.transpose(inverse), inverse)
    variances = prior.sd**2 * (1 if mixture.mean_inflation is None else mixture.mean_inflation)
    return jnp.diag(1 / jnp.ravel(variances))[..., None]


def draw_inflation(noise: Noise, mixture: Mixture, prior: MixturePrior) -> Mixture:
    """kappa, given the occupied components' means. The empty ones must be drawn next."""
    if mixture.mean_inflation is None:
        return mixture
    occupied = counts(mixture.labels, mixture.means.shape[-1]) > 0
    squares = jnp.sum(occupied * (mixture.means - prior.mean[..., None]) ** 2, axis=-1)
    gammas = variates.gamma_above_one(noise, jnp.full(squares.shape, 1 + jnp.sum(occupied) / 2))
    return mixture._replace(mean_inflation=(1 + squares / prior.sd**2 / 2) / gammas)


class MeanPosterior(NamedTuple):
    """The means' posterior as a function of other coefficients theta in the same regression."""

    factor: Array  # (d q, d q, K), of the precision
    whitened: Array  # (d q, P, K), which gives the whitened mean when applied to [-theta, 1]
    gram: Array  # (P, P), the quadratic form in [-theta, 1] with the means integrated out


def integrate_means(
    kind: MixtureKind, mixture: Mixture, prior: MixturePrior, c: Array, design: Array, data: Array
) -> MeanPosterior:
    """Eliminate M from the regressions data_i [-theta, 1] = design_i M_k c_i + N(0, I).

    `design` is (d, d, N) and `data` is (d, P, N).
    """
    size, units = mixture.means.shape[0] * mixture.means.shape[1], data.shape[-1]
    regressors = (design[:, :, None] * c).reshape(len(design), size, units)
    products = linalg.matmul(linalg.transpose(regressors), jnp.concatenate([regressors, data], 1))
    sums = component_sums(mixture.labels, mixture.means.shape[-1], products)
    precision = mean_precision(kind, mixture, prior)
    shift = sums[:, size:].at[:, -1].add(linalg.matvec(precision, jnp.ravel(prior.mean)))
    factor = linalg.cholesky(linalg.beyond_rounding(sums[:, :size] + precision))
    whitened = linalg.solve(factor, shift)
    gram = linalg.gram(data) - linalg.gram(whitened)
    return MeanPosterior(factor, whitened, gram)


def draw_means(
    noise: Noise,
    mixture: Mixture,
    posterior: MeanPosterior,
    contrast: Array,
    away_from: Array | None = None,
) -> Mixture:
    """The component means, given `contrast` = [-theta, 1].

    Those of occupied components are overrelaxed if `away_from` is the old means' contrast.
    """
    centre = linalg.matvec(posterior.whitened, contrast)
    normal = noise.normal(centre.shape)
    if away_from is not None:
        old = linalg.matvec(linalg.transpose(posterior.factor), mixture.means.reshape(centre.shape))
        relaxed = variates.standard_normal(
            noise, centre.shape, old - linalg.matvec(posterior.whitened, away_from)
        )
        normal = jnp.where(counts(mixture.labels, centre.shape[-1]) > 0, relaxed, normal)
    means = linalg.solve(posterior.factor, centre + normal, transposed=True)
    return mixture._replace(means=means.reshape(mixture.means.shape))


def draw_means_given(
    noise: Noise, kind: MixtureKind, mixture: Mixture, setting: Setting, values: Array
) -> Mixture:
    """The means of components that have a spread, given the units' (d, N) values."""
    stacked, c = triangular_factors(mixture), regressors(mixture, setting.conditions.c)
    assert stacked is not None
    whiten = by_member(linalg.invert(stacked), mixture.labels)
    whitened = linalg.matvec(whiten, values)[:, None]
    posterior = integrate_means(kind, mixture, setting.prior, c, whiten, whitened)
    return draw_means(noise, mixture, posterior, jnp.ones(1))


def spread_given(
    noise: Noise, kind: MixtureKind, mixture: Mixture, setting: Setting, values: Array
) -> Mixture:
    """`draw_spread`, given the units' (d, N) values. Atoms have none."""
    if mixture.scale is None:
        return mixture
    inverse = linalg.solve_general(mixture.scale, jnp.eye(len(values)))
    deviations = linalg.matvec(
        inverse[..., None], values - unit_centres(mixture, setting.conditions.c)
    )
    return draw_spread(noise, kind, mixture, setting.prior, deviations)


def draw_spread(
    noise: Noise, kind: MixtureKind, mixture: Mixture, prior: MixturePrior, deviations: Array
) -> Mixture:
    """B and the S_k, given each unit's deviation B^-1 (z - M c), which is (d, N).

    B is drawn given the occupied components' covariances alone, or the empty ones would hold
    it in place. Working relative to the old B avoids inverting it.
    """
    if not kind.learns_shapes:
        return mixture
    assert mixture.scale is not None and mixture.shapes is not None
    size, _, components = mixture.shapes.shape
    members = counts(mixture.labels, components)
    scatter = component_sums(mixture.labels, components, linalg.outer(deviations, deviations))
    df = size + EXTRA_DF + members
    if kind.conjugate:
        offsets = (mixture.means - prior.mean[..., None])[:, 0] / prior.scale[:, None]
        scatter, df = scatter + linalg.outer(offsets, offsets), df + 1

    scale_df = size + (size + EXTRA_DF) * jnp.sum(members > 0)
    triangles = variates.bartlett(noise, jnp.append(df, scale_df), size)
    scale = mixture.scale
    if kind.learns_scale:
        inverses = linalg.invert(mixture.shapes) * (members > 0)
        relative = scale / prior.scale[:, None]
        precision = relative.T @ relative + SHAPE_SCALE * jnp.einsum(
            "aik,ajk->ij", inverses, inverses
        )
        shrink = variates.inverse_wishart_factor(triangles[..., -1], precision)
        scale = scale @ linalg.invert(shrink).T
        scatter = jnp.einsum("ai,abk,bj->ijk", shrink, scatter, shrink)
    total = SHAPE_SCALE * linalg.identity(size, 1) + scatter
    return mixture._replace(
        scale=scale, shapes=variates.inverse_wishart_factor(triangles[..., :-1], total)
    )
