"""The standard shock of each component of a predictive mixture: normal, or Student's t."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

# The exact t CDF costs 300 ns. The table has a cubic in asinh(z) for each cell, right to 2e-8.
TABLE_STEP, TABLE_CELLS = 1 / 32, 448


@dataclass(frozen=True)
class Shocks:
    """Values are (component, unit)."""

    df: np.ndarray | None  # (component, 1); None for normal shocks

    @property
    def variance(self) -> np.ndarray | float:
        """By component."""
        return 1.0 if self.df is None else self.df / (self.df - 2)

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        """The log density."""
        if self.df is None:
            return -(z**2 + np.log(2 * np.pi)) / 2
        return -(self.df + 1) / 2 * np.log1p(z**2 / self.df) - self._log_constant

    def cdf(self, z: np.ndarray) -> np.ndarray:
        """Exact, also in the far tails."""
        return special.ndtr(z) if self.df is None else special.stdtr(self.df, z)

    def quantile(self, probability: float | np.ndarray) -> np.ndarray:
        """By component."""
        if self.df is None:
            return special.ndtri(probability)
        return special.stdtrit(self.df, probability)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Independent shocks."""
        return rng.normal(size=shape) if self.df is None else rng.standard_t(self.df, shape)

    def distance(self, z: np.ndarray) -> np.ndarray:
        """The mean distance of a shock from z."""
        tail = 1 if self.df is None else (self.df + z**2) / (self.df - 1)
        return z * (2 * self.cdf(z) - 1) + 2 * tail * np.exp(self.logpdf(z))

    def quick_cdf(self, z: np.ndarray) -> np.ndarray:
        """`cdf` from the table."""
        if self.df is None:
            return special.ndtr(z)
        position = np.arcsinh(np.abs(z))
        position = np.minimum(position / TABLE_STEP, TABLE_CELLS - 1, out=position)
        cells = position.astype(np.intp)
        position -= cells
        cells += TABLE_CELLS * np.arange(len(z))[:, None]
        # An empty value gives any cell, and stays empty.
        highest, *others = (own.take(cells, mode="clip") for own in self._table)
        for coefficient in others:
            highest *= position
            highest += coefficient
        return 0.5 + np.copysign(highest, z, out=highest)

    @cached_property
    def _log_constant(self) -> np.ndarray:
        assert self.df is not None
        return special.betaln(0.5, self.df / 2) + np.log(self.df) / 2

    @cached_property
    def _table(self) -> list[np.ndarray]:
        """The cubics' coefficients for the CDF less a half, from the highest power down."""
        assert self.df is not None
        t = TABLE_STEP * np.arange(TABLE_CELLS + 1)
        z, stretch = np.sinh(t), np.cosh(t)
        slopes = TABLE_STEP * np.exp(self.logpdf(z)) * stretch
        bends = TABLE_STEP * slopes * (z / stretch - (self.df + 1) * z * stretch / (self.df + z**2))
        left, right = slopes[:, :-1], slopes[:, 1:]
        rises = (left + right) / 2 - np.diff(bends) / 12  # The trapezoid rule, corrected.
        cubic = [left + right - 2 * rises, 3 * rises - 2 * left - right, left]
        return [np.ravel(own) for own in (*cubic, rises.cumsum(axis=1) - rises)]
