"""Moves that shift and stretch a whole mixture, in the Hamiltonian move.

Every occupied component's M gains the same shift. Where the scale is learned, the components are
also stretched about their centre by the lower-triangular map that takes the Cholesky factor of
their pooled covariance to a new one (a group move, Liu and Sabatti 2000).

beta is nearly linear in the effects' variance, so the coordinates are variances and not their logs.
Below a knee they turn into logs, which keeps a chain from crossing zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.numerics import linalg, variates
from bayesjax.numerics.types import Array
from bayesjax.panel.mixtures import mixture as mixtures
from bayesjax.panel.mixtures.arrays import Mixture, MixturePrior
from bayesjax.panel.mixtures.kind import MixtureKind
from bayesjax.panel.mixtures.labels import by_member, counts
from bayesjax.panel.mixtures.weights import Setting


class Members(NamedTuple):
    """Each unit's value is centre + factor @ deviation. Atoms have no factor."""

    centre: Array  # (d, N)
    factor: Array | None  # (d, d, N), lower triangular

    @classmethod
    def alike(cls, centre: Array | float, sd: Array | float, shape: tuple[int, ...]) -> "Members":
        """(d, N) independent values with one centre and one sd."""
        return cls(jnp.full(shape, centre), linalg.identity(shape[0], 1) * jnp.full(shape[1], sd))

    def deviations(self, values: Array) -> Array | None:
        """Of (d, N) values."""
        return None if self.factor is None else linalg.solve(self.factor, values - self.centre)

    def values(self, deviations: Array | None) -> Array:
        """At (d, N) deviations."""
        if self.factor is None or deviations is None:
            return self.centre
        return self.centre + linalg.matvec(self.factor, deviations)


def size(kind: MixtureKind, prior: MixturePrior) -> int:
    """The number of coordinates: the shift of M, whose first is the intercept, and the stretch."""
    return prior.mean.size + kind.learns_scale * len(prior.scale) * (len(prior.scale) + 1) // 2


def flow(
    kind: MixtureKind, mixture: Mixture, setting: Setting, knee: Array
) -> Callable[[Array], tuple[Mixture, Members, Array]]:
    """Maps a shift to the mixture, its members, and the log prior with the move's Jacobian."""
    prior, labels, (rows, columns, components) = setting.prior, mixture.labels, mixture.means.shape
    c, shares = (
        mixtures.regressors(mixture, setting.conditions.c),
        counts(labels, components) / len(labels),
    )
    is_occupied, factors = shares > 0, mixtures.triangular_factors(mixture)
    start = Members(
        mixtures.unit_means(mixture.means, labels, c),
        None if factors is None else by_member(factors, labels),
    )
    apart = (mixture.means - (mixture.means @ shares)[..., None]) * is_occupied
    offsets = mixtures.unit_means(apart, labels, c)
    if kind.learns_scale:
        pooled = jnp.einsum("aik,bik,k->ab", factors, factors, shares)
        if components > 1:
            pooled += linalg.gram(offsets[None]) / len(labels)
        stretched = _stretches(linalg.cholesky(pooled), knee)

    def at(shift: Array) -> tuple[Mixture, Members, Array]:
        location = shift[: rows * columns].reshape(rows, columns)
        moved = mixture._replace(means=mixture.means + location[..., None] * is_occupied)
        centre, factor, log_prior = start.centre + location @ c, start.factor, jnp.zeros(())
        if kind.learns_scale:
            assert mixture.scale is not None and factor is not None
            stretch, log_prior = stretched(shift[rows * columns :])
            scale, growth = linalg.matmul(stretch, mixture.scale), stretch - np.eye(rows)
            moved = moved._replace(scale=scale)
            factor = (stretch @ factor.reshape(rows, -1)).reshape(factor.shape)
            if components > 1:
                means = moved.means + linalg.matvec(growth[..., None, None], apart)
                moved, centre = moved._replace(means=means), centre + growth @ offsets
            vectors = rows + columns * (is_occupied.sum() - 1)  # those that are stretched
            log_prior += vectors * jnp.sum(jnp.log(linalg.diagonal(stretch)))
            log_prior -= jnp.sum((scale / prior.scale[:, None]) ** 2) / 2
        return (
            moved,
            Members(centre, factor),
            log_prior + _means_log_prior(kind, moved, prior, is_occupied),
        )

    return at


def intercept_prior(
    kind: MixtureKind, mixture: Mixture, prior: MixturePrior
) -> tuple[Array, Array]:
    """The prior's precision and score for a rise in the occupied components' intercepts."""
    components, precision = mixture.means.shape[-1], mixtures.mean_precision(kind, mixture, prior)
    row = precision[0] * (counts(mixture.labels, components) > 0)
    gaps = (mixture.means - prior.mean[..., None]).reshape(-1, components)
    return jnp.sum(row[0]), -jnp.sum(row * gaps)


def raised(mixture: Mixture, rise: Array | float) -> Mixture:
    """After that rise."""
    is_occupied = counts(mixture.labels, mixture.means.shape[-1]) > 0
    return mixture._replace(means=jnp.asarray(mixture.means).at[0, 0].add(rise * is_occupied))


def _means_log_prior(
    kind: MixtureKind, mixture: Mixture, prior: MixturePrior, is_occupied: Array
) -> jax.Array:
    gaps = (mixture.means - prior.mean[..., None]) * is_occupied
    gaps = gaps.reshape(-1, len(is_occupied))
    return -jnp.sum(gaps * linalg.matvec(mixtures.mean_precision(kind, mixture, prior), gaps)) / 2


def _stretches(factor: Array, knee: Array) -> Callable[[Array], tuple[jax.Array, jax.Array]]:
    """Maps a shift to the stretch, and to the log density of the group's left Haar measure."""
    rows, inverse = len(factor), linalg.invert(factor)
    variances = linalg.diagonal(factor) ** 2 / knee
    start, below = variances + jnp.log(-jnp.expm1(-variances)), factor[np.tril_indices(rows, -1)]

    def at(shift: Array) -> tuple[jax.Array, jax.Array]:
        position = start + shift[:rows] / knee
        sds = jnp.sqrt(knee * jax.nn.softplus(position))
        log_density = jax.nn.log_sigmoid(position) - np.arange(2, rows + 2) * jnp.log(sds)
        moved = variates.lower_triangle(sds, below + shift[rows:])
        return linalg.matmul(moved, inverse), jnp.sum(log_density)

    return at
