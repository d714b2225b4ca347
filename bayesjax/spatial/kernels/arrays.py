"""What the spatial samplers take: switches that they compile for, and standardised arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from bayesjax.numerics.types import Array
from bayesjax.spatial.kernels.corrections import Memory
from bayesjax.spatial.kernels.determinants import SMALL, Determinants


@dataclass(frozen=True)
class Switches:
    """Z has the coefficients' columns, then each regime's W y, then y.

    The `spillovers` are the coefficients at `time_lags`, and then the rhos. Given them, the other
    coefficients are normal.
    """

    unit_variances: bool
    fixed_effects: str | None = None
    durbin: tuple[int, ...] = ()
    has_lag: bool = True
    is_dynamic: bool = False
    time_lags: tuple[int, ...] = ()


class Network(NamedTuple):
    """A matrix, whole or as each row's neighbours."""

    weights: Array  # (N, N), or (most neighbours, N)
    neighbours: Array | None

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Network":
        """Whichever is quicker to multiply by."""
        size, lengths = matrix.shape[0], np.diff(matrix.indptr)
        if size <= SMALL or 8 * lengths.max() > size:
            return cls(matrix.toarray(), None)
        is_used = np.arange(lengths.max()) < lengths[:, None]
        weights, neighbours = np.zeros(is_used.shape), np.zeros(is_used.shape, np.int32)
        weights[is_used], neighbours[is_used] = matrix.data, matrix.indices
        return cls(weights.T.copy(), neighbours.T.copy())

    def times(self, values: Array) -> Array:
        """The matrix times each vector along the last axis."""
        if self.neighbours is None:
            return values @ self.weights.T
        by_unit = jnp.moveaxis(values, -1, 0)
        weights = self.weights.reshape(*self.weights.shape, *[1] * (values.ndim - 1))
        return jnp.moveaxis(jnp.sum(weights * by_unit[self.neighbours], axis=0), 0, -1)


class Errors(NamedTuple):
    """The network M of spatially correlated errors."""

    determinants: Determinants
    support: Array  # (2,)
    power: Array  # of the determinant
    row_sums: Array  # (N,)


class RegressorLaw(NamedTuple):
    """The normal laws of L regressors. Their residuals are `contrasts` times x, plus constants."""

    contrasts: Array  # (L, k)
    at_guesses: Array  # (L, T, N), the residuals
    whiteners: Array  # (L, T, T), of a unit's residuals less the periods' means
    unit_weights: Array  # (L, N), the inverse of each unit's scale
    period_weights: Array  # (L,), the inverse sd of the periods' means


class Missing(NamedTuple):
    """An `Imputation`, with what carries its latent variables into Z."""

    origin: Array  # (1 + k, period, N), zeros: the values less their guesses
    cells: Array  # (m,), flat places among those
    sds: Array  # (m,)
    is_initial: Array  # (m,)
    law: RegressorLaw | None
    scales: Array  # (P,), what the columns were divided by
    active: Array  # (R, T)
    networks: tuple[Network, ...]
    error: Network | None


class Data(NamedTuple):
    """With spatial errors, M Z follows Z in `grams` and `columns`, so that Q is 2 P and not P."""

    grams: Array  # (Q, Q, N); or (Q, Q, 1), summed over the units, if the variance is common
    df: Array  # the observations behind each Gram matrix, less the fixed effects
    columns: Array | None  # (Q, T, N), if period effects or missing values change with the draws
    powers: Array  # (R,), of the determinants
    determinants: Determinants
    support: Array  # (R, 2)
    prior_gram: Array  # (P, P): the coefficients' normal priors, as a quadratic form in v
    sigma2_prior: Array  # shape and rate (if v_i) or scale (if common); zeros for 1 / sigma2
    shapes: Array  # r / 2 and d
    guess: Array  # of the spillovers: any tau and eta, then any rhos
    curvatures: Array  # roughly what the determinants add to the spillovers' precision
    period_table: Determinants | None = None
    memory: Memory | None = None
    errors: Errors | None = None
    missing: Missing | None = None
