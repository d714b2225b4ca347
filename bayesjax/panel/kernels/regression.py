"""One unit's regression, with its own coefficients integrated out or drawn.

The QR decomposition reduces a unit to d pseudo-observations h = R lambda + N(0, sigma2 I) and
a residual sum of squares that is free of lambda. With lambda ~ N(m, F F'), then,
h ~ N(R m, sigma2 I + R F F' R'). Nothing inverts R or F, so both may be singular.
"""

from functools import reduce
from operator import mul
from typing import NamedTuple

import jax
import jax.numpy as jnp

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import elementary, linalg, variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.approximation import Approximation
from bayesjax.panel.blocks.arrays import Equations, Reduced


def without_periods(equations: Equations, level: Array | None) -> Equations:
    """The equations of z = y - g."""
    if level is None:
        return equations
    # Zeros pad the small array, since XLA does not vectorise a loop that joins large ones.
    shifts = jnp.append(level, 0)[equations.periods]
    of_x = jnp.pad(shifts[1:], ((0, len(equations.x) + 1 - len(shifts)), (0, 0)))
    of_y, of_x = (materialised(values, equations.y)[..., None] for values in (shifts[0], of_x))
    observed = equations.observed
    return equations._replace(y=equations.y - of_y * observed, x=equations.x - of_x * observed)


def reduce_units(
    equations: Equations, weights: Array | None = None, keep_basis: bool = False
) -> Reduced:
    """Orthogonalise each unit's columns, times the weights' roots, by modified Gram-Schmidt."""
    size = len(equations.w)
    roots = 1 if weights is None else materialised(jnp.sqrt(weights))
    w = list(equations.w * roots)
    parts = (equations.x, equations.y[None])
    columns = materialised(
        jnp.concatenate([materialised(values * roots) for values in parts if len(values)])
    )
    tolerance = (1e3 * jnp.finfo(columns.dtype).eps) ** 2
    negligible = [tolerance * linalg.total(values**2, axis=0) for values in w]
    basis = []
    rows = []
    projected = []
    for j in range(size):
        square = linalg.total(w[j] ** 2, axis=0)
        is_new = square > negligible[j]
        inverse = jnp.where(is_new, elementary.rsqrt(jnp.where(is_new, square, 1)), 0)
        basis.append(materialised(w[j] * materialised(inverse)))
        rows.append([jnp.zeros_like(square)] * j + [square * inverse])
        for later in range(j + 1, size):
            rows[j].append(materialised(linalg.total(basis[j] * w[later], axis=0)))
            w[later] -= basis[j] * rows[j][later]
        projected.append(materialised(linalg.total(basis[j] * columns, axis=1)))
        columns = columns - basis[j] * projected[j][:, None]
    return Reduced(
        root=jnp.stack([jnp.stack(row) for row in rows]),
        projected=jnp.stack(projected),
        remainder=columns,
        basis=jnp.stack(basis) if keep_basis else None,
        length=linalg.total(equations.observed, axis=0),
    )


class Observations(NamedTuple):
    """All that a unit's residuals say of its effects."""

    root: Array  # (d, d, N): R
    h: Array  # (d, N)
    within: Array  # (N,), the weighted sum of squares that no lambda can remove

    @classmethod
    def of(cls, equations: Equations, residuals: Array, weights: Array | None) -> "Observations":
        """For residuals = lambda'w + noise, whose precision is `weights` over sigma2."""
        reduced = reduce_units(equations._replace(y=residuals, x=equations.x[:0]), weights)
        assert reduced.remainder is not None
        within = linalg.total(reduced.remainder[0] ** 2, axis=0)
        return cls(reduced.root, reduced.projected[:, 0], within)

    @classmethod
    def approximate(
        cls, cells: Approximation, equations: Equations, residuals: Array, precision: Array | float
    ) -> "Observations":
        """Under a Gaussian approximation, given 1 / sigma2. Here h = R lambda + N(0, I)."""
        if len(equations.w) > 1:
            working = residuals + cells.pulls / jnp.where(cells.weights > 0, cells.weights, 1)
            return cls.of(equations, working, cells.weights * precision)
        root = jnp.sqrt(precision * linalg.total(cells.weights, axis=0))
        score = precision * linalg.total(cells.weights * residuals + cells.pulls, axis=0)
        h = score / jnp.where(root > 0, root, jnp.inf)
        return cls(root[None, None], h[None], jnp.zeros(()))

    def misfit(self, effects: Array) -> jax.Array:
        """|h - R lambda|^2, which is the rest of the sum of squares."""
        gaps = self.h - linalg.matvec(self.root, effects)
        return linalg.dot(gaps, gaps)


def without_time_axis(reduced: Reduced) -> Reduced:
    """For a reduction that serves every sweep, whose cost then does not grow with T."""
    assert reduced.remainder is not None
    within = jnp.einsum("ptn,qtn->pqn", reduced.remainder, reduced.remainder)
    return reduced._replace(remainder=None, within=within)


def within_gram(reduced: Reduced, sigma2: Array) -> jax.Array:
    """The (p + 1, p + 1) quadratic form in [-beta, 1] that is free of lambda."""
    if reduced.remainder is None:
        assert reduced.within is not None
        return linalg.total(reduced.within / sigma2)
    columns = materialised(reduced.remainder * materialised(elementary.rsqrt(sigma2)))
    return linalg.gram(linalg.transpose(columns))


def contrast(beta: Array) -> jax.Array:
    """v with [X, y] v = y - X beta."""
    return jnp.append(-beta, 1)


def pseudo_observations(reduced: Reduced, beta: Array) -> jax.Array:
    """h, shaped (d, N)."""
    return linalg.matvec(reduced.projected, contrast(beta))


def within_squares(reduced: Reduced, beta: Array) -> jax.Array:
    """What no lambda can remove of each unit's sum of squares, after `without_time_axis`."""
    v = contrast(beta)
    assert reduced.within is not None
    return jnp.maximum(linalg.dot(linalg.matvec(reduced.within, v), v), 0)


def marginal_factor(root: Array, factors: Array | None, sigma2: Array) -> jax.Array:
    """The Cholesky factor of Var(h) = sigma2 I + R F F' R'; `factors` is None for atoms."""
    eye = linalg.identity(len(root), root.ndim - 2)
    if factors is None:
        return eye * jnp.sqrt(sigma2) * jnp.ones(root.shape[2:])
    loading = linalg.matmul(root, factors)
    return linalg.cholesky(eye * sigma2 + linalg.matmul(loading, linalg.transpose(loading)))


def component_likelihoods(
    root: Array, h: Array, sigma2: Array, means: Array, factors: Array | None, coarse: bool = False
) -> tuple[jax.Array, jax.Array]:
    """p(h_i | component k) is (2 pi)^(-d/2) height exp(exponent); this gives those two, (K, N).

    `means` is (d, K, N). `coarse` uses float32 once nothing is left to cancel.
    """
    root = root[:, :, None]
    dtype = jnp.float32 if coarse else h.dtype
    surprise = h[:, None] - linalg.matvec(root, means)
    if factors is not None and len(h) > 1:
        factor = marginal_factor(root, factors[..., None], sigma2)
        whitened = linalg.solve(factor, surprise).astype(dtype)
        height = 1 / reduce(mul, linalg.diagonal(factor)).astype(dtype)
    else:
        variance = (
            sigma2 if factors is None else sigma2 + (root[0, 0] * factors[0, 0, :, None]) ** 2
        )
        precision = jax.lax.rsqrt(variance.astype(dtype))
        precision = materialised(precision, h) if coarse else precision
        whitened = surprise.astype(dtype) * precision
        height = precision ** len(h)
    return -linalg.dot(whitened, whitened) / 2, height


def draw_deviations(
    noise: Noise, root: Array, surprise: Array, sigma2: Array, factors: Array
) -> jax.Array:
    """eta in lambda = m + F eta, given the surprise h - R m. Its prior is N(0, I)."""
    loading = linalg.transpose(linalg.matmul(root, factors))
    information = linalg.matmul(loading, linalg.transpose(loading)) / sigma2
    precision = linalg.identity(len(root), 1) + information
    return variates.gaussian(noise, precision, linalg.matvec(loading, surprise) / sigma2)


def draw_flat_effects(noise: Noise, root: Array, h: Array, sigma2: Array) -> jax.Array:
    """lambda under a flat prior, for which R must have full rank."""
    perturbed = h + jnp.sqrt(sigma2) * noise.normal(h.shape)
    return linalg.solve(linalg.transpose(root), perturbed, transposed=True)
