"""Symmetric banded matrices, at a cost that is linear in their size.

Row t of a `band` has the entries (t, t), (t, t + 1), ... of the matrix, and likewise for L', its
Cholesky factor. Batch axes come last.
"""

import jax
import jax.numpy as jnp

from bayesjax.numerics.types import Array


def factor_and_whiten(band: Array, b: Array) -> tuple[jax.Array, jax.Array]:
    """The band of L', and L^-1 b."""
    width = band.shape[1]

    def eliminate(taken: Array, given: Array) -> tuple[jax.Array, jax.Array]:
        """`taken` is what the earlier rows take from this one and the next, with b at the end."""
        row = given - taken[0]
        row *= jax.lax.rsqrt(row[0])
        zeros = jnp.zeros_like(row)
        later = [
            row[k] * jnp.concatenate([row[k:width], zeros[:k], row[width:]])
            + (taken[k] if k < width - 1 else 0)
            for k in range(1, width)
        ]
        return jnp.stack(later), row

    rows = jnp.concatenate([band, b[:, None]], axis=1)
    rows = jax.lax.scan(eliminate, jnp.zeros((width - 1, *rows.shape[1:]), rows.dtype), rows)[1]
    return rows[:, :width], rows[:, width]


def back_substituted(factor: Array, b: Array) -> jax.Array:
    """L'^-1 b, for the band of L'."""

    def solve(later: Array, given: tuple[Array, Array]) -> tuple[jax.Array, jax.Array]:
        row, own = given
        solved = (own - jnp.sum(row[1:] * later, axis=0)) / row[0]
        return jnp.concatenate([solved[None], later[:-1]]), solved

    return jax.lax.scan(solve, jnp.zeros_like(factor[0, 1:]), (factor, b), reverse=True)[1]
