"""Linear algebra on many tiny matrices.

Matrix axes come first and batch axes last: (rows, columns, ...). Written out element by
element, a batch is one vectorised loop, where LAPACK would be called once per matrix.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from operator import add

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import materialised, reshaped
from bayesjax.compiling.target import has_gpu_layout
from bayesjax.numerics.types import Array

# Unrolled code grows with the cube of the size, and so does its compile time.
ALWAYS_UNROLLED, LARGEST_UNROLLED, LARGE_BATCH = 4, 10, 200
WIDEST_SUMMED, LONGEST_SUMMED = 16, 4000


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


def total(a: Array, axis: int = -1) -> jax.Array:
    """A sum. XLA vectorises it on a CPU only in the form of a product, or row by row."""
    length = a.shape[axis]
    if has_gpu_layout():
        return jnp.sum(a, axis)
    if 0 < length <= 2 * LARGEST_UNROLLED:
        return reduce(add, jnp.unstack(materialised(a), axis=axis))
    ones, axis = jnp.ones(length, a.dtype), axis % a.ndim
    if axis == a.ndim - 1:
        return jnp.matmul(a, ones)
    # A product over any axis but the first or the last would transpose the array.
    if axis and math.prod(a.shape[:axis]) <= ALWAYS_UNROLLED:
        return jnp.stack([total(part, axis - 1) for part in a])
    return jnp.tensordot(ones, materialised(a), (0, axis))


def taken(values: Array, places: Array) -> Array:
    """(..., K) values at the places, for a small K. As in NumPy, place -1 is the last.

    A GPU gets a sum over indicators, since a look-up's gradient adds in no fixed order there.
    """
    if not has_gpu_layout():
        return values[..., places]
    values = jnp.asarray(values)
    size = values.shape[-1]
    is_own = jnp.asarray(places)[..., None] % size == jnp.arange(size)
    apart = values.reshape(*values.shape[:-1], *[1] * jnp.ndim(places), size)
    return jnp.sum(jnp.where(is_own, apart, 0), axis=-1, dtype=values.dtype)


def sums_by(places: Array, size: int, values: Array) -> jax.Array:
    """(..., N) -> (..., size): the sums by place, for a small size, and in a fixed order."""
    if has_gpu_layout():
        is_own = places == jnp.arange(size)[:, None]
        return jnp.sum(jnp.where(is_own, values[..., None, :], 0), axis=-1)
    by_place = jnp.moveaxis(materialised(values), -1, 0)
    sums = jax.ops.segment_sum(by_place, places, size, mode="promise_in_bounds")
    return jnp.moveaxis(sums, 0, -1)


@partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def spread(a: Array, copies: int, axis: int = -2) -> jax.Array:
    """(..., N) -> (..., copies, N). Its gradient is a `total`, which a broadcast's is not."""
    shape = list((a := jnp.expand_dims(a, axis)).shape)
    shape[axis] = copies
    return jnp.broadcast_to(a, shape)


spread.defvjp(
    lambda a, copies, axis: (spread(a, copies, axis), None),
    lambda copies, axis, _, gradient: (materialised(total(gradient, axis)),),
)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def across(a: Array, units: int) -> Array:
    """(T,) -> (T, N). Its gradient is a product, and unlike `spread` it has all derivatives."""
    return jnp.broadcast_to(a[:, None], (len(a), units))


@across.defjvp
def _across_slope(units: int, at: tuple[Array], slopes: tuple[Array]) -> tuple[Array, Array]:
    ones = jnp.ones(units, slopes[0].dtype)
    return across(at[0], units), materialised(jnp.tensordot(slopes[0], ones, 0))


def combination(coefficients: Array, terms: Array) -> jax.Array:
    """`dot` for (p,) coefficients and many (p, ...) terms, as one product."""
    flat = terms.reshape(len(terms), math.prod(terms.shape[1:]))
    return reshaped(jnp.tensordot(flat, coefficients, (0, 0)), terms.shape[1:])


def matvec(a: Array, b: Array) -> jax.Array:
    """(i, k, ...) times (k, ...) -> (i, ...)."""
    return dot(transpose(a), b)


def matmul(a: Array, b: Array) -> jax.Array:
    """(i, k, ...) times (k, j, ...) -> (i, j, ...)."""
    return dot(transpose(a)[:, :, None], b[:, None])


def outer(a: Array, b: Array) -> jax.Array:
    """(i, ...) and (j, ...) -> (i, j, ...)."""
    return jnp.multiply(a[:, None], b[None])


def gram(a: Array) -> jax.Array:
    """(i, p, n) -> (p, p), the sum of a' a over the last axis.

    XLA hands a long matrix product to other threads, which costs more than the product.
    """
    if a.shape[1] > WIDEST_SUMMED or a.shape[2] > LONGEST_SUMMED or len(a) > 2 * LARGEST_UNROLLED:
        return jnp.einsum("apn,aqn->pq", a, a)
    return total(matmul(transpose(a), a))


def diagonal(a: Array) -> jax.Array:
    """(i, i, ...) -> (i, ...)."""
    return jnp.stack([a[i, i] for i in range(len(a))])


def cholesky(a: Array) -> jax.Array:
    """The lower factor L of a = L L'. It holds NaN where a is not positive definite."""
    size = len(a)
    if not _is_unrolled(a):
        return _by_library(partial(jax.lax.linalg.cholesky, symmetrize_input=False), a)
    rows = [[jnp.zeros_like(a[0, 0])] * size for _ in range(size)]
    for i in range(size):
        for j in range(i + 1):
            rest = a[i, j] - sum(rows[i][k] * rows[j][k] for k in range(j))
            rows[i][j] = jnp.sqrt(rest) if i == j else jnp.divide(rest, rows[j][j])
    return jnp.stack([jnp.stack(row) for row in rows])


def beyond_rounding(a: Array) -> Array:
    """A positive definite matrix, with enough on its diagonal to stay so in single precision.

    Rounding can lose a weak prior beside very precise data that leave some direction open.
    """
    if a.dtype != np.float32:
        return a
    return a * (1 + 4 * len(a) * np.finfo(np.float32).eps * identity(len(a), a.ndim - 2))


def solve(lower: Array, b: Array, *, transposed: bool = False) -> jax.Array:
    """L^-1 b, or L'^-1 b, for lower-triangular L (i, i, ...) and b (i, ...) or (i, j, ...)."""
    size = len(lower)
    if not _is_unrolled(lower):
        solver = partial(jax.scipy.linalg.solve_triangular, lower=True, trans=int(transposed))
        is_vector = b.ndim < lower.ndim
        return (
            _by_library(solver, lower, b[:, None])[:, 0]
            if is_vector
            else _by_library(solver, lower, b)
        )
    matrix = transpose(lower) if transposed else lower
    solved: dict[int, jax.Array] = {}
    for i in reversed(range(size)) if transposed else range(size):
        rest = b[i] - sum(matrix[i, k] * value for k, value in solved.items())
        solved[i] = jnp.divide(rest, matrix[i, i])
    return jnp.stack([solved[i] for i in range(size)])


def recurrence(coefficients: Array, b: Array) -> jax.Array:
    """u with u[t] = b[t] + sum_k coefficients[k, t] u[t - 1 - k], by doubling the reach."""
    order, length = coefficients.shape
    if order == 0:
        return jnp.asarray(b)
    older = jnp.broadcast_to(np.eye(order - 1, order)[..., None], (order - 1, order, length))
    carried, u = (
        jnp.concatenate([coefficients[None], older]),
        jnp.pad(b[None], ((0, order - 1), (0, 0))),
    )

    def earlier(values: Array, steps: int) -> jax.Array:
        return jnp.pad(values[..., :-steps], [*[(0, 0)] * (values.ndim - 1), (steps, 0)])

    for steps in 2 ** np.arange((length - 1).bit_length()):
        u = materialised(u + matvec(carried, earlier(u, steps)))
        carried = materialised(matmul(carried, earlier(carried, steps)))
    return u[0]


def factor_and_whiten(precision: Array, b: Array) -> tuple[jax.Array, jax.Array]:
    """L and L^-1 b from one factorisation, for a `precision` L L' of at least the identity."""
    corner = 1 + 2 * jnp.sum(b**2, axis=0, keepdims=True)  # Any value above |L^-1 b|^2 serves.
    last = jnp.concatenate([b, corner])
    bordered = jnp.concatenate([jnp.concatenate([precision, b[None]]), last[:, None]], axis=1)
    factor = cholesky(bordered)
    return factor[:-1, :-1], factor[-1, :-1]


def invert(lower: Array) -> jax.Array:
    """The inverse of a lower-triangular matrix."""
    return solve(lower, identity(len(lower), lower.ndim - 2))


def orthogonalised(a: Array) -> tuple[jax.Array, jax.Array]:
    """The Q of a = Q R for square a (i, i, ...), with R's diagonal, which is made positive."""
    columns, lengths = [jnp.asarray(a[:, j]) for j in range(len(a))], []
    for j in range(len(a)):  # Modified Gram-Schmidt.
        lengths.append(jnp.sqrt(dot(columns[j], columns[j])))
        columns[j] /= lengths[j]
        for later in range(j + 1, len(a)):
            columns[later] -= dot(columns[j], columns[later]) * columns[j]
    return jnp.stack(columns, axis=1), jnp.stack(lengths)


def solve_general(a: Array, b: Array) -> jax.Array:
    """a^-1 b for any invertible a (i, i, ...) and b (i, j, ...)."""
    if len(a) > LARGEST_UNROLLED:
        return _by_library(jnp.linalg.solve, a, b)
    rotation = orthogonalised(a)[0]
    lower = matmul(transpose(a), rotation)
    return solve(lower, matmul(transpose(rotation), b), transposed=True)


def log_abs_determinant(a: Array) -> jax.Array:
    """Of one square matrix."""
    if len(a) > ALWAYS_UNROLLED:
        return jnp.linalg.slogdet(a)[1]
    return reduce(add, jnp.log(orthogonalised(a)[1]))


def _is_unrolled(a: Array) -> bool:
    is_many = math.prod(a.shape[2:]) >= LARGE_BATCH
    return 0 < len(a) <= (LARGEST_UNROLLED if is_many else ALWAYS_UNROLLED)


def _by_library(function: Callable[..., jax.Array], *matrices: Array) -> jax.Array:
    """Apply a function of single matrices over the batch axes."""
    batch = jnp.broadcast_shapes(*(a.shape[2:] for a in matrices))
    if not batch:
        return function(*matrices)
    stacks = [
        jnp.broadcast_to(a, a.shape[:2] + batch)
        .reshape(*a.shape[:2], math.prod(batch))
        .transpose(2, 0, 1)
        for a in matrices
    ]
    if not has_gpu_layout():
        # One at a time: jaxlib spreads a batch over XLA's threads and blocks until it is done,
        # which deadlocks when chains that run side by side hold all of those threads.
        results = jax.lax.map(lambda arguments: function(*arguments), stacks)
    else:
        results = function(*stacks)
    return results.transpose(1, 2, 0).reshape(results.shape[1:] + batch)
