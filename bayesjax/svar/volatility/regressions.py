"""Conjugate regressions whose rows are divided by their periods' scales."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from bayesjax.numerics.types import Array


class Regressions(NamedTuple):
    """Equations that share rows of [x | rest], and each have a prior as further rows.

    Sums of squares are taken in coordinates where they are near the identity, so that data in
    levels keep their digits.
    """

    rows: Array  # (period, column)
    whitened: Array  # the same, with whitened @ root = rows
    root: Array  # upper triangular
    priors: Array  # (equation, column, column), their whitened squares

    @classmethod
    def of(
        cls, rows: np.ndarray, priors: Sequence[np.ndarray], wild: Sequence[int]
    ) -> "Regressions":
        """The last column may be zero throughout."""
        last = np.eye(rows.shape[1])[-1:] * (not rows[:, -1].any())
        root = np.linalg.qr(np.vstack([np.delete(rows, wild, 0), *priors, last]), mode="r")
        inverse = np.linalg.inv(root)
        squares = np.array([(own @ inverse).T @ (own @ inverse) for own in priors])
        return cls(rows, rows @ inverse, np.asarray(root), squares)

    def triangles(self, log_variances: Array) -> jax.Array:
        """Each equation's R, as from a QR decomposition of its scaled rows and its prior."""
        scaled = self.whitened * jnp.exp(-log_variances / 2)[:, None]
        # The last pivot may be zero, so one is added to its square and then taken off.
        lower = jnp.linalg.cholesky((scaled.T @ scaled + self.priors).at[:, -1, -1].add(1))
        pivots = jnp.sqrt(jnp.maximum(lower[:, -1, -1] ** 2 - 1, 1e-30))
        return lower.at[:, -1, -1].set(pivots).mT @ self.root

    def drawn(self, triangles: Array, tails: Array, noise: Array) -> tuple[jax.Array, jax.Array]:
        """The coefficients of `tails @ rest` on x, and the (equation, period) residuals.

        `noise` is (equation, k), normal with each equation's variance.
        """
        k = noise.shape[1]
        fitted = triangles[:, :k, k:] @ tails[..., None] + noise[..., None]
        coefficients = solve_triangular(triangles[:, :k, :k], fitted)[..., 0]
        return coefficients, jnp.hstack([-coefficients, tails]) @ self.rows.T

    def prior_squares(self, coefficients: Array, tails: Array) -> jax.Array:
        """Each equation's sum of squared residuals over the rows of its prior."""
        whitened = jnp.hstack([-coefficients, tails]) @ self.root.T
        return jnp.sum(whitened[:, :, None] * self.priors * whitened[:, None, :], axis=(1, 2))
