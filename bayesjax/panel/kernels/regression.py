"""One unit's regression, with its own coefficients integrated out or drawn.

The QR decomposition reduces a unit to d pseudo-observations h = R lambda + N(0, sigma2 I) and
a residual sum of squares that is free of lambda. With lambda ~ N(m, F F'), then,
h ~ N(R m, sigma2 I + R F F' R'). Nothing inverts R or F, so both may be singular.
"""

from functools import reduce
from operator import mul

import jax
import jax.numpy as jnp

from bayesjax.mcmc import elementary, linalg, variates
from bayesjax.mcmc.compiler import materialised
from bayesjax.mcmc.noise import Noise
from bayesjax.mcmc.types import Array
from bayesjax.panel.kernels.arrays import Equations, Reduced


def without_periods(equations: Equations, level: Array | None) -> Equations:
    """The equations of z = y - g."""
    if level is None:
        return equations
    shifts = jnp.asarray(level)[equations.periods][:, :, None] * equations.observed
    lags = len(shifts) - 1
    x = jnp.concatenate([equations.x[:lags] - shifts[1:], equations.x[lags:]])
    return equations._replace(y=equations.y - shifts[0], x=x)


def residuals(equations: Equations, beta: Array, effects: Array) -> jax.Array:
    """u, shaped (T, N), and zero where there is no equation."""
    return equations.y - linalg.dot(equations.x, beta) - linalg.dot(equations.w, effects)


def reduce_units(equations: Equations, weights: Array | None, keep_basis: bool = False) -> Reduced:
    """Orthogonalise each unit's weighted columns by modified Gram-Schmidt."""
    size = len(equations.w)
    columns = jnp.concatenate([equations.w, equations.x, equations.y[None]])
    if weights is not None:
        columns = columns * jnp.sqrt(weights)
    negligible = (1e3 * jnp.finfo(columns.dtype).eps) ** 2 * linalg.total(
        columns[:size] ** 2, axis=1
    )
    basis, rows = [], []
    for j in range(size):
        square = linalg.total(columns[0] ** 2, axis=0)
        is_new = square > negligible[j]
        unit = columns[0] * jnp.where(is_new, elementary.rsqrt(jnp.where(is_new, square, 1)), 0)
        loadings = linalg.total(unit * columns, axis=1)
        columns = columns[1:] - unit * loadings[1:, None]
        basis.append(unit)
        rows.append(jnp.pad(loadings, ((j, 0), (0, 0))))
    triangle = jnp.stack(rows)
    return Reduced(
        root=triangle[:, :size],
        projected=triangle[:, size:],
        within=linalg.total(linalg.outer(columns, columns), axis=2),
        basis=jnp.stack(basis) if keep_basis else None,
        length=linalg.total(equations.observed, axis=0),
    )


def contrast(beta: Array) -> jax.Array:
    """v with [X, y] v = y - X beta."""
    return jnp.append(-beta, 1)


def pseudo_observations(reduced: Reduced, beta: Array) -> jax.Array:
    """h, shaped (d, N)."""
    return linalg.matvec(reduced.projected, contrast(beta))


def within_squares(reduced: Reduced, beta: Array) -> jax.Array:
    """The part of each unit's weighted sum of squares that no lambda can remove."""
    v = contrast(beta)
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
    root, dtype = root[:, :, None], jnp.float32 if coarse else h.dtype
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
        whitened, height = surprise.astype(dtype) * precision, precision ** len(h)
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
