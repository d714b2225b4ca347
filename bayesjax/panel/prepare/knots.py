"""A basis of bounded rank for the Gaussian processes in the MGLRx weights.

A process is held at a few knots and interpolated between them by kriging. The kriging kernel
mixes every plausible roughness with a large constant, so one basis serves all A: a nearly
constant process keeps its variance, and tied values of c are no trouble.
"""

from dataclasses import dataclass

import numpy as np

from bayesjax.data.memory import check_memory

KNOTS_BY_DIMENSION = {1: 20, 2: 40}
MOST_KNOTS = 48
MOST_CANDIDATES = 500
ROUGHNESS = np.exp([-5.0, -3.0, -2.0, -1.0, 0.0, 1.0, 2.0])
ROUGHNESS_WEIGHTS = np.array([1.0, 1.0, 1.0, 1.0, 0.5, 0.1, 0.01])
CONSTANT = 1e3
NUGGET = 1e-7


def squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between the columns of two (variable, point) arrays."""
    return ((first[:, :, None] - second[:, None]) ** 2).sum(axis=0)


@dataclass(frozen=True)
class Knots:
    """Knots, shaped (variable, knot), of which the first `used` are distinct."""

    points: np.ndarray
    used: int

    @classmethod
    def choose(cls, c: np.ndarray, size: int | None = None) -> "Knots":
        """Greedily take the points of c that explain the most variance at all the others.

        The number of knots depends on the dimension alone, so that shapes do not vary with
        the data. Knots that are not needed repeat the first.
        """
        size = size or KNOTS_BY_DIMENSION.get(len(c), MOST_KNOTS)
        check_memory(64.0 * size * (size + c.shape[1]), f"Priors(knots={size})", "Use fewer.")
        ranks = np.linspace(0, c.shape[1] - 1, min(c.shape[1], MOST_CANDIDATES)).astype(int)
        candidates = c[:, np.lexsort(c)[ranks]]
        unexplained = _kernel(candidates, candidates)
        chosen: list[int] = []
        while len(chosen) < size and (is_open := unexplained.diagonal() > 10 * NUGGET).any():
            gains = (unexplained**2).sum(axis=0) / np.maximum(unexplained.diagonal(), NUGGET)
            # The first of the near-ties, so that rounding errors do not decide.
            best = int(np.argmax(gains * is_open >= 0.999 * gains[is_open].max()))
            column = unexplained[best]
            unexplained = unexplained - np.outer(column, column) / column[best]
            chosen.append(best)
        return cls(candidates[:, chosen + chosen[:1] * (size - len(chosen))], len(chosen))

    @property
    def distances(self) -> np.ndarray:
        """Squared distances between the knots."""
        return squared_distances(self.points, self.points)

    def basis(self, c: np.ndarray) -> np.ndarray:
        """(knot, point) weights that carry a process from the knots to the columns of c."""
        points = self.points[:, : self.used]
        covariance = _kernel(points, points) + NUGGET * np.eye(self.used)
        weights = np.linalg.solve(covariance, _kernel(points, c))
        return np.pad(weights, ((0, self.points.shape[1] - self.used), (0, 0)))


def _kernel(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    distances = squared_distances(first, second)
    total = np.full(distances.shape, CONSTANT)
    for roughness, weight in zip(ROUGHNESS, ROUGHNESS_WEIGHTS, strict=True):
        total += weight * np.exp(-roughness * distances)
    return total
