"""The prior on the fixed effects that leaves rho and the time lag unbiased (Lancaster 2002).

With flat effects the posterior's score does not have mean zero at the truth. Each function here
integrates one part of that mean, and is added to the log density. Unit effects also lower the
determinants' power from T to T - 1 (Lee and Yu 2010), which needs no table.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from bayesjax.numerics.types import Array
from bayesjax.spatial.kernels import determinants
from bayesjax.spatial.kernels.determinants import GRID, Determinants


def has_equal_row_sums(matrix: sparse.csr_array) -> bool:
    """As after normalising the rows."""
    sums = matrix.sum(axis=1)
    return bool(np.ptp(sums) <= 1e-6 * np.abs(sums).max())


def period_table(matrices: list[sparse.csr_array], ends: np.ndarray) -> Determinants:
    """The part of log det(I - rho W) that period effects absorb.

    Its slope is minus the mean row sum of W (I - rho W)^-1. If rows add up to c, that gives
    log(1 - c rho), as in Lee and Yu (2010).
    """
    if all(map(has_equal_row_sums, matrices)):
        sums = np.array([[matrix.sum(axis=1).mean()] for matrix in matrices])
        return Determinants(ends, np.stack([sums, 0 * sums]), None)
    return Determinants(ends, None, np.array(list(map(_period_spline, matrices, *ends.T))))


def _period_spline(matrix: sparse.csr_array, low: float, high: float) -> np.ndarray:
    from scipy.interpolate import CubicSpline

    coarse = GRID[::5]
    rho, sums = low + (high - low) * expit(coarse), matrix.sum(axis=1)
    slopes = [-determinants.solve(matrix, value, sums).mean() for value in rho]
    # Steeper than one, this would outweigh the determinant at an end, and leave no posterior.
    slopes = np.clip(slopes * (rho - low) * (high - rho) / (high - low), -1, 1)
    integral = CubicSpline(coarse, slopes).antiderivative()
    return CubicSpline(GRID, integral(GRID) - integral(np.log(-low / high))).c.T


class Memory(NamedTuple):
    """What the time lag's correction depends on."""

    nodes: Array  # (2, R, K): real and imaginary parts of each regime's eigenvalues
    counts: Array  # (R, K), times the regime's share of the periods
    weights: Array  # (T - 1,): a unit's pairs of periods at each distance, over its periods
    carry: Array  # the share of itself that the lagged regressor keeps; none if it is y_t-1


def roots(eigenvalues: Array, tau: Array, eta: Array, rho: Array) -> Array:
    """The eigenvalues of the map from y_t-1 to y_t. It is stable if all are below one in size."""
    return (tau + eta * eigenvalues) / (1 - rho * eigenvalues)


def memory_term(memory: Memory, tau: Array, eta: Array, rho: Array) -> Array:
    """The sum over the roots a, plus the carry, of sum_j (1 - j / T) a^j / j; less that at a = 0.

    The polynomial would outgrow the likelihood, so it is held level beyond the unit circle.
    It works on NumPy and JAX arrays.
    """
    xp, powers = rho.__array_namespace__(), np.arange(1, len(memory.weights) + 1)

    def polynomial(a: Array) -> Array:
        a = a / xp.sqrt(xp.maximum(a.real**2 + a.imag**2, 1))
        return (a * xp.polyval((memory.weights / powers)[::-1], a)).real

    a = roots(memory.nodes[0] + 1j * memory.nodes[1], tau, eta, rho[:, None])
    return xp.sum(memory.counts * (polynomial(memory.carry + a) - polynomial(memory.carry)))
