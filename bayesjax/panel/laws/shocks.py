"""The standard shock of each component of a predictive mixture: normal, Student's t or skewed."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

# The exact t CDF costs 300 ns. The table has a cubic in asinh(z) for each cell, right to 2e-8.
TABLE_STEP, TABLE_CELLS = 1 / 32, 448


@dataclass(frozen=True)
class Shocks:
    """Values are (component, unit)."""

    df: np.ndarray | None  # (component, 1); None for normal shocks

    @property
    def parameters(self) -> dict[str, Any]:
        """Those that it has, by name."""
        found = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: values for name, values in found.items() if values is not None}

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
        return z * (2 * self.cdf(z) - 1) + 2 * self.mean_beyond(z)

    def mean_beyond(self, z: np.ndarray) -> np.ndarray:
        """E[u 1(u > z)]."""
        tail = 1 if self.df is None else (self.df + z**2) / (self.df - 1)
        return tail * np.exp(self.logpdf(z))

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


@dataclass(frozen=True)
class SkewedShocks(Shocks):
    """The law of `families/skewed.py`."""

    skew: np.ndarray  # (component, 1)

    @property
    def variance(self) -> np.ndarray | float:
        return (1 + 3 * self.skew**2) * self._symmetric.variance - self._offset**2

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        return self._symmetric.logpdf(self._folded(z)[0])

    def cdf(self, z: np.ndarray) -> np.ndarray:
        return self._from_tails(self._symmetric.cdf, z)

    def quick_cdf(self, z: np.ndarray) -> np.ndarray:
        return self._from_tails(self._symmetric.quick_cdf, z)

    def quantile(self, probability: float | np.ndarray) -> np.ndarray:
        sign = np.where(2 * probability < 1 - self.skew, -1, 1)
        scale, tail = 1 + sign * self.skew, np.where(sign < 0, probability, 1 - probability)
        return -sign * scale * self._symmetric.quantile(tail / scale) - self._offset

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        sign = np.where(2 * rng.uniform(size=shape) < 1 - self.skew, -1, 1)
        return (sign + self.skew) * abs(self._symmetric.sample(rng, shape)) - self._offset

    def mean_beyond(self, z: np.ndarray) -> np.ndarray:
        t, scale = self._folded(z)
        return scale**2 * self._symmetric.mean_beyond(t) + self._offset * (self.cdf(z) - (t >= 0))

    @cached_property
    def _symmetric(self) -> Shocks:
        return Shocks(self.df)

    @cached_property
    def _offset(self) -> np.ndarray:
        return 4 * self.skew * self._symmetric.mean_beyond(np.zeros(1))

    def _folded(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The symmetric shock with the same density, and the scale on its side."""
        from_mode = z + self._offset
        scale = 1 + np.where(from_mode < 0, -self.skew, self.skew)
        return from_mode / scale, scale

    def _from_tails(self, cdf: Callable[[np.ndarray], np.ndarray], z: np.ndarray) -> np.ndarray:
        t, scale = self._folded(z)
        tail = scale * cdf(-abs(t))
        return np.where(t < 0, tail, 1 - tail)


def shocks_of(df: np.ndarray | None, skew: np.ndarray | None) -> Shocks:
    """The law with these parameters."""
    return Shocks(df) if skew is None else SkewedShocks(df, skew)
