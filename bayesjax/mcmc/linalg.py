"""Linear algebra on many tiny matrices.

Matrix axes come first and batch axes last: (rows, columns, ...). Written out element by
element, a batch is one vectorised loop, where LAPACK would be called once per matrix.
"""

from functools import reduce
from operator import add

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.mcmc.types import Array

# Unrolled code grows with the cube of the size, and so does its compile time.
LARGEST_UNROLLED = 4


def transpose(a: Array) -> jax.Array:
    """(i, j, ...) -> (j, i, ...)."""
    return jnp.swapaxes(a, 0, 1)


def identity(size: int, batch_axes: int) -> np.ndarray:
    """An identity matrix that broadcasts over the given number of batch axes."""
    return np.eye(size, dtype=np.float32).reshape(size, size, *[1] * batch_axes)


def dot(a: Array, b: Array) -> jax.Array:
    """The sum of a * b over the first axis."""
    if len(a) == 0:
        return jnp.zeros(jnp.broadcast_shapes(a.shape[1:], b.shape[1:]))
    return reduce(add, (jnp.multiply(a[k], b[k]) for k in range(len(a))))


def matvec(a: Array, b: Array) -> jax.Array:
    """(i, k, ...) times (k, ...) -> (i, ...)."""
    return dot(transpose(a), b)


def matmul(a: Array, b: Array) -> jax.Array:
    """(i, k, ...) times (k, j, ...) -> (i, j, ...)."""
    return dot(transpose(a)[:, :, None], b[:, None])


def outer(a: Array, b: Array) -> jax.Array:
    """(i, ...) and (j, ...) -> (i, j, ...)."""
    return jnp.multiply(a[:, None], b[None])


def diagonal(a: Array) -> jax.Array:
    """(i, i, ...) -> (i, ...)."""
    return jnp.stack([a[i, i] for i in range(len(a))])


def cholesky(a: Array) -> jax.Array:
    """The lower factor L of a = L L'. It holds NaN where a is not positive definite."""
    size = len(a)
    if not 0 < size <= LARGEST_UNROLLED:
        return _matrices_first(jnp.linalg.cholesky(_matrices_last(a)))
    rows = [[jnp.zeros_like(a[0, 0])] * size for _ in range(size)]
    for i in range(size):
        for j in range(i + 1):
            rest = a[i, j] - sum(rows[i][k] * rows[j][k] for k in range(j))
            rows[i][j] = jnp.sqrt(rest) if i == j else jnp.divide(rest, rows[j][j])
    return jnp.stack([jnp.stack(row) for row in rows])


def solve(lower: Array, b: Array, *, transposed: bool = False) -> jax.Array:
    """L^-1 b, or L'^-1 b, for lower-triangular L (i, i, ...) and b (i, ...) or (i, j, ...)."""
    size = len(lower)
    if not 0 < size <= LARGEST_UNROLLED:
        return _solve_large(lower, b, transposed)
    matrix = transpose(lower) if transposed else lower
    solved: dict[int, jax.Array] = {}
    for i in reversed(range(size)) if transposed else range(size):
        rest = b[i] - sum(matrix[i, k] * value for k, value in solved.items())
        solved[i] = jnp.divide(rest, matrix[i, i])
    return jnp.stack([solved[i] for i in range(size)])


def invert(lower: Array) -> jax.Array:
    """The inverse of a lower-triangular matrix."""
    return solve(lower, identity(len(lower), lower.ndim - 2))


def _solve_large(lower: Array, b: Array, transposed: bool) -> jax.Array:
    if b.ndim < lower.ndim:
        return _solve_large(lower, b[:, None], transposed)[:, 0]
    solved = jax.scipy.linalg.solve_triangular(
        _matrices_last(lower), _matrices_last(b), lower=True, trans=int(transposed)
    )
    return _matrices_first(solved)


def _matrices_last(a: Array) -> jax.Array:
    return jnp.moveaxis(a, (0, 1), (-2, -1))


def _matrices_first(a: Array) -> jax.Array:
    return jnp.moveaxis(a, (-2, -1), (0, 1))
