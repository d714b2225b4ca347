"""Mixtures of normal or Student-t distributions, one per unit, evaluated analytically."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesjax.mcmc.runner import usable_cores

Curve = Callable[[np.ndarray], np.ndarray]

# Units are taken in blocks of about this many values, which keeps temporaries in the cache.
BLOCK = 2**16
# The exact t CDF costs 300 ns. Root searches start from, and quadrature uses, a table that is
# linear in asinh(z) and right to 2e-5.
TABLE_STEP, TABLE_CELLS = 1 / 64, 768
QUADRATURE_STEP, QUADRATURE_LIMIT, MOST_HALVINGS = 0.6, 9.0, 6
MOST_ITERATIONS = 200


class CommonShock(NamedTuple):
    """A normal shock to all units, which the locations include. Arrays are (component, 1)."""

    value: np.ndarray
    sd: np.ndarray


@dataclass(frozen=True)
class Predictive:
    """Arrays are (component, unit), or broadcast to it.

    Without `weights` the components are equally likely posterior draws, which all units share.
    With them, each unit has components of its own and units are independent.
    """

    location: np.ndarray
    scale: np.ndarray
    df: np.ndarray | None = None  # (component, 1)
    weights: np.ndarray | None = None
    shock: CommonShock | None = None

    def select(self, columns: np.ndarray | slice) -> "Predictive":
        """Some of the units."""
        scale = self.scale if self.scale.shape[1] == 1 else self.scale[:, columns]
        weights = None if self.weights is None else self.weights[:, columns]
        return Predictive(self.location[:, columns], scale, self.df, weights, self.shock)

    def mean(self) -> np.ndarray:
        """By unit."""
        return self._average(self.location)

    def sd(self) -> np.ndarray:
        """By unit."""
        inflation = 1 if self.df is None else self.df / (self.df - 2)
        variances = [
            block._average((block.location - block.mean()) ** 2 + inflation * block.scale**2)
            for block in map(self.select, self.blocks())
        ]
        return np.sqrt(np.concatenate(variances))

    def logpdf(self, values: np.ndarray) -> np.ndarray:
        """At one value per unit, or at many values if there is one unit."""
        terms = self.standard_logpdf(self._standardise(values))
        terms -= np.log(self.scale)
        if self.weights is not None:
            terms += np.log(np.maximum(self.weights * len(terms), 1e-300))
        largest = terms.max(axis=0)  # In place, this is four times as fast as SciPy's logsumexp.
        terms -= largest
        return largest + np.log(np.exp(terms, out=terms).mean(axis=0))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        """At one value per unit."""
        return self._average(self._standard_cdf(self._standardise(values)))

    def mass(self, values: np.ndarray) -> np.ndarray:
        """The probability of exactly each value."""
        return np.zeros(len(values))

    def quick_cdf(self, values: np.ndarray, columns: slice) -> np.ndarray:
        """`cdf` for some of the units, right to 2e-5."""
        block = self.select(columns)
        return block._average(self._quick_cdf(block._standardise(values)))

    def quantile(self, probability: float) -> np.ndarray:
        """By unit."""

        def solve(block: Predictive) -> np.ndarray:
            standard = (
                special.ndtri(probability)
                if self.df is None
                else special.stdtrit(self.df, probability)
            )
            each = block.location + block.scale * standard
            root, bracket = block._average(each), (each.min(axis=0), each.max(axis=0))
            if self.df is not None and 1e-4 < probability < 1 - 1e-4:
                root = block._solve(self._quick_cdf, probability, root, bracket)
            return block._solve(self._standard_cdf, probability, root, bracket)

        with ThreadPoolExecutor(usable_cores()) as threads:  # SciPy's functions release the GIL.
            return np.concatenate(list(threads.map(solve, map(self.select, self.blocks()))))

    def crps(self, values: np.ndarray) -> np.ndarray:
        """E|X - y|, in closed form, less E|X - X'| / 2, which is the integral of F (1 - F)."""
        z = self._standardise(values)
        tail = 1 if self.df is None else (self.df + z**2) / (self.df - 1)
        distance = z * (2 * self._standard_cdf(z) - 1) + 2 * tail * np.exp(self.standard_logpdf(z))
        spread = [self.select(columns)._half_gini(self._quick_cdf) for columns in self.blocks()]
        return self._average(self.scale * distance) - np.concatenate(spread)

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """(size, unit), drawn jointly."""
        chosen = self.resample(size, rng)
        shape = chosen.location.shape
        shocks = rng.normal(size=shape) if chosen.df is None else rng.standard_t(chosen.df, shape)
        return chosen.location + chosen.scale * shocks

    def resample(self, size: int, rng: np.random.Generator) -> "Predictive":
        """That many equally likely components."""
        if self.weights is None:
            rows = rng.integers(len(self.location), size=size)
            return Predictive(
                self.location[rows], self.scale[rows], None if self.df is None else self.df[rows]
            )
        uniform = rng.uniform(size=(size, self.location.shape[1]))
        rows = sum(
            (uniform > edge for edge in np.cumsum(self.weights, axis=0)[:-1]),
            np.zeros(uniform.shape, int),
        )
        location, scale = np.broadcast_arrays(self.location, self.scale)
        return Predictive(np.take_along_axis(location, rows, 0), np.take_along_axis(scale, rows, 0))

    def blocks(self) -> list[slice]:
        """The units, a few at a time."""
        components, units = self.location.shape
        width = max(1, BLOCK // components)
        return [slice(start, start + width) for start in range(0, units, width)]

    def _average(self, values: np.ndarray) -> np.ndarray:
        return values.mean(axis=0) if self.weights is None else (self.weights * values).sum(axis=0)

    def _standardise(self, values: np.ndarray) -> np.ndarray:
        return (values - self.location) / self.scale

    def standard_logpdf(self, z: np.ndarray) -> np.ndarray:
        """Of each component's shock."""
        if self.df is None:
            return -(z**2 + np.log(2 * np.pi)) / 2
        constant = special.betaln(0.5, self.df / 2) + np.log(self.df) / 2
        return -(self.df + 1) / 2 * np.log1p(z**2 / self.df) - constant

    def _standard_cdf(self, z: np.ndarray) -> np.ndarray:
        return special.ndtr(z) if self.df is None else special.stdtr(self.df, z)

    @cached_property
    def _tail_table(self) -> np.ndarray:
        return self._standard_cdf(-np.sinh(TABLE_STEP * np.arange(TABLE_CELLS + 2))).ravel()

    def _quick_cdf(self, z: np.ndarray) -> np.ndarray:
        if self.df is None:
            return special.ndtr(z)
        position = np.minimum(np.arcsinh(np.abs(z)) / TABLE_STEP, TABLE_CELLS)
        cell = position.astype(int)
        index = cell + (TABLE_CELLS + 2) * np.arange(len(z))[:, None]
        left = self._tail_table.take(index)
        tail = left + (position - cell) * (self._tail_table.take(index + 1) - left)
        return 0.5 + np.copysign(0.5 - tail, z)

    def _solve(
        self,
        cdf: Curve,
        probability: float,
        root: np.ndarray,
        bracket: tuple[np.ndarray, np.ndarray],
    ) -> np.ndarray:
        """Newton's method, with bisection whenever a step would leave the bracket."""
        low, high = bracket
        for _ in range(MOST_ITERATIONS):
            z = self._standardise(root)
            excess = self._average(cdf(z)) - probability
            density = self._average(np.exp(self.standard_logpdf(z)) / self.scale)
            low, high = np.where(excess < 0, root, low), np.where(excess > 0, root, high)
            newton = root - excess / np.maximum(density, 1e-300)
            # An error this small is squared by the step just taken.
            close = np.abs(excess) < 2e-4 * min(probability, 1 - probability)
            root = np.where(close | ((low < newton) & (newton < high)), newton, (low + high) / 2)
            if close.all():
                break
        return root

    def _half_gini(self, cdf: Curve) -> np.ndarray:
        """The trapezoid rule in t, where x = mean + width sinh(t), halving the step as needed."""
        centre = self.mean()
        # Unlike the sd, this spread is not inflated by a few very wide components.
        width = np.exp(self._average(np.log(self.scale))) + self._average(
            np.abs(self.location - centre)
        )

        def integral(step: float, offset: float) -> np.ndarray:
            total = np.zeros_like(width)
            for t in np.arange(offset - QUADRATURE_LIMIT, QUADRATURE_LIMIT, step):
                probability = self._average(cdf(self._standardise(centre + width * np.sinh(t))))
                total += probability * (1 - probability) * np.cosh(t)
            return total * width * step

        estimate = integral(QUADRATURE_STEP, 0)
        for step in QUADRATURE_STEP / 2 ** np.arange(MOST_HALVINGS):
            previous, estimate = estimate, (estimate + integral(step, step / 2)) / 2
            if (np.abs(estimate - previous) < 2e-3 * estimate).all():
                break
        return estimate
