"""log det(I - rho W) as a cheap function of rho, and the interval in which it is finite."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg as sparse_linalg
from scipy.special import expit

from bayesjax.data.memory import check_memory
from bayesjax.numerics.types import Array

# Up to here all eigenvalues take about a second. Beyond it, sparse matrices are factorised.
LARGEST_DENSE = 1000
DENSEST_SPARSE = 0.02
SMALL = 150  # Up to here a dense solve beats setting up a sparse one.
# The grid is even in logit((rho - low) / (high - low)), in which the ends are nearly linear.
GRID_LIMIT, GRID_STEP = 16.0, 0.1
GRID = np.linspace(-GRID_LIMIT, GRID_LIMIT, round(2 * GRID_LIMIT / GRID_STEP) + 1)
RELATIVE_ZERO = 1e-9


class Determinants(NamedTuple):
    """One row per regime, from either its eigenvalues or a cubic spline on the grid."""

    ends: Array  # (R, 2): the interval around zero in which I - rho W is invertible
    eigenvalues: Array | None  # (2, R, N): real and imaginary parts
    splines: Array | None  # (R, cell, 4), highest power first

    def comparable(self) -> "Determinants":
        """The rest follows from the weights, in an order and to digits that vary by machine."""
        return Determinants(self.ends, None, None)


def tabulate(matrices: list[sparse.csr_array]) -> Determinants:
    """Do once all the work that involves W."""
    size = matrices[0].shape[0]
    if size > LARGEST_DENSE and all(w.nnz < DENSEST_SPARSE * size**2 for w in matrices):
        ends = np.array([_interval(_extreme_eigenvalues(w), w) for w in matrices])
        return Determinants(ends, None, np.array(list(map(_spline, matrices, *ends.T))))
    remedy = (
        f"Keep fewer than {DENSEST_SPARSE:.0%} of the weights, and pass them as a sparse matrix."
    )
    values = np.array([all_eigenvalues(w, remedy) for w in matrices])
    ends = np.array(list(map(_interval, values, matrices)))
    return Determinants(ends, np.stack([values.real, values.imag]), None)


def log_determinants(table: Determinants, rho: Array) -> Array:
    """One per regime, for rho (R,) inside `ends`. It works on NumPy and on JAX arrays."""
    xp = rho.__array_namespace__()
    if table.eigenvalues is not None:
        real, imaginary = table.eigenvalues * rho[:, None]
        return xp.sum(xp.log((1 - real) ** 2 + imaginary**2), axis=1) / 2
    offset, (a, b, c, d) = _cell(table, rho)
    inside = xp.clip(offset, 0, GRID_STEP)  # Beyond the grid, go on along the tangent.
    slope = (3 * a * inside + 2 * b) * inside + c
    return ((a * inside + b) * inside + c) * inside + d + slope * (offset - inside)


def slopes(table: Determinants, rho: np.ndarray) -> np.ndarray:
    """The derivatives of `log_determinants`, which are -tr(W (I - rho W)^-1)."""
    if table.eigenvalues is not None:
        values = np.asarray(table.eigenvalues[0] + 1j * table.eigenvalues[1])
        return -(values / (1 - rho[:, None] * values)).real.sum(axis=1)
    offset, (a, b, c, _) = _cell(table, rho)
    inside, (low, high) = np.clip(offset, 0, GRID_STEP), table.ends.T
    by_logit = (3 * a * inside + 2 * b) * inside + c
    return np.asarray(by_logit * (1 / (rho - low) + 1 / (high - rho)))


def _cell(table: Determinants, rho: Array) -> tuple[Array, Array]:
    assert table.splines is not None
    xp, (low, high) = rho.__array_namespace__(), table.ends.T
    position = xp.log((rho - low) / (high - rho)) + GRID_LIMIT
    cell = xp.clip(xp.floor(position / GRID_STEP), 0, table.splines.shape[1] - 1)
    return position - cell * GRID_STEP, table.splines[xp.arange(len(rho)), cell.astype(int)].T


def _interval(eigenvalues: np.ndarray, matrix: sparse.csr_array) -> tuple[float, float]:
    """Reciprocals of the extreme real eigenvalues; of the spectral radius where there is none."""
    norm = abs(matrix).sum(axis=1).max()
    radius = np.abs(eigenvalues).max()
    radius = radius if radius > RELATIVE_ZERO * norm else norm  # A network with no cycle.
    real = eigenvalues.real[np.abs(eigenvalues.imag) <= RELATIVE_ZERO * radius]
    least, greatest = real.min(initial=0), real.max(initial=0)
    return (
        1 / (least if least < -RELATIVE_ZERO * radius else -radius),
        1 / (greatest if greatest > RELATIVE_ZERO * radius else radius),
    )


def all_eigenvalues(matrix: sparse.csr_array, remedy: str) -> np.ndarray:
    """Unless the dense matrix would not fit in memory."""
    size = matrix.shape[0]
    check_memory(3 * 8 * size**2, f"The eigenvalues of a {size:,} x {size:,} matrix", remedy)
    return np.linalg.eigvals(matrix.toarray())


def _extreme_eigenvalues(matrix: sparse.csr_array) -> np.ndarray:
    """Enough of the spectrum's two ends to hold a real eigenvalue of each, or else all of it."""
    start = np.random.default_rng(0).uniform(size=matrix.shape[0])
    options = {"v0": start, "ncv": 60, "tol": 1e-10, "maxiter": 300, "return_eigenvectors": False}
    found = []
    for end, sign in (("SR", -1), ("LR", 1)):
        try:
            values = sparse_linalg.eigs(matrix, 12, which=end, **options)
        except sparse_linalg.ArpackError:
            values = np.zeros(1)
        if not ((values.imag == 0) & (sign * values.real > RELATIVE_ZERO)).any():
            return all_eigenvalues(matrix, "Make the links two-way, or use fewer units.")
        found.append(values)
    return np.concatenate(found)


def _spline(matrix: sparse.csr_array, low: float, high: float) -> np.ndarray:
    from scipy.interpolate import CubicSpline

    pivots = (factorise(matrix, rho).U.diagonal() for rho in low + (high - low) * expit(GRID))
    return CubicSpline(GRID, [np.log(np.abs(diagonal)).sum() for diagonal in pivots]).c.T


def factorise(matrix: sparse.csr_array, rho: float) -> sparse_linalg.SuperLU:
    """The sparse LU factors of I - rho W."""
    return sparse_linalg.splu(sparse.csc_array(sparse.eye_array(matrix.shape[0]) - rho * matrix))


def solve(matrix: sparse.csr_array, rho: float, values: np.ndarray) -> np.ndarray:
    """(I - rho W)^-1 times (N, ...) values."""
    size = matrix.shape[0]
    if size <= SMALL or matrix.nnz > size**2 / 4:
        return np.linalg.solve(np.eye(size) - rho * matrix.toarray(), values)
    return factorise(matrix, rho).solve(values)
