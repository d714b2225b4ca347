"""A posterior as a mixture of normals: one, or one per node of a grid, or one per NUTS draw."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr, ndtri

from bayesjax.errors import check_level

JOINT_DRAWS = 200_000


class Mixture(NamedTuple):
    """The components may share one covariance."""

    weights: np.ndarray  # (component,)
    means: np.ndarray  # (component, d)
    covs: np.ndarray  # (component or 1, d, d)

    def mapped(self, matrix: np.ndarray) -> "Mixture":
        """The distribution of matrix @ x."""
        return Mixture(self.weights, self.means @ matrix.T, matrix @ self.covs @ matrix.T)

    def part(self, start: int, stop: int) -> "Mixture":
        """The distribution of x[start:stop]."""
        return self.mapped(np.eye(self.means.shape[1])[start:stop])

    @property
    def mean(self) -> np.ndarray:
        """(d,)."""
        return self.weights @ self.means

    @property
    def cov(self) -> np.ndarray:
        """(d, d)."""
        gaps = self.means - self.mean
        within = self.covs[0] if len(self.covs) == 1 else np.tensordot(self.weights, self.covs, 1)
        return within + gaps.T * self.weights @ gaps

    def below(self, value: float) -> np.ndarray:
        """Each entry's probability of being less than a value."""
        return self.weights @ ndtr((value - self.means) / self._sds)

    def quantile(self, probability: float) -> np.ndarray:
        """Each entry's. It lies between those of the components."""
        sds = np.broadcast_to(self._sds, self.means.shape)
        quantiles = self.means + sds * ndtri(probability)
        if len(quantiles) == 1:
            return quantiles[0]

        def excess(x: np.ndarray, entry: np.ndarray) -> np.ndarray:
            return self.weights @ ndtr((x - self.means[:, entry]) / sds[:, entry]) - probability

        margin = sds.max(axis=0)
        ends = quantiles.min(axis=0) - margin, quantiles.max(axis=0) + margin
        return find_root(excess, ends, args=(np.arange(quantiles.shape[1]),)).x

    def table(self, level: float, labels: pd.Index | None = None) -> pd.DataFrame:
        """Each entry's mean, sd and equal-tailed interval."""
        check_level(level)
        columns = {
            "mean": self.mean,
            "sd": np.sqrt(np.maximum(np.diag(self.cov), 0)),
            "lower": self.quantile((1 - level) / 2),
            "upper": self.quantile((1 + level) / 2),
        }
        return pd.DataFrame(columns, labels)

    def joint_level(self, level: float) -> float:
        """The level at which each entry's interval makes all of them hold with this probability.

        This is the sup-t band of Montiel Olea and Plagborg-Moller (2019), from fixed draws.
        """
        check_level(level)
        ranks = self.sample(0, 1, JOINT_DRAWS)[0][0].argsort(axis=0).argsort(axis=0)
        needed = np.abs(2 * (ranks + 0.5) / JOINT_DRAWS - 1).max(axis=1)
        return max(level, float(np.quantile(needed, level)))

    def sample(self, seed: int, chains: int, draws: int) -> tuple[np.ndarray, np.ndarray]:
        """Draws (chain, draw, d) and their components. A longer chain begins with the same ones."""
        streams = [np.random.default_rng([seed, chain]).spawn(2) for chain in range(chains)]
        which = np.stack(
            [rng.choice(len(self.weights), draws, p=self.weights) for rng, _ in streams]
        )
        values = np.stack([rng.standard_normal((draws, self.means.shape[1])) for _, rng in streams])
        if len(self.covs) == 1:
            return self.means[which] + values @ square_root(self.covs[0]), which
        for component in np.unique(which):
            rows = which == component
            values[rows] = self.means[component] + values[rows] @ square_root(self.covs[component])
        return values, which

    @property
    def _sds(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diagonal(self.covs, axis1=1, axis2=2), 1e-300))


def square_root(cov: np.ndarray) -> np.ndarray:
    """The symmetric root, which a singular covariance has too."""
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
