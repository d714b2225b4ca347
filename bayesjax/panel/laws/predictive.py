"""Mixtures of normal or Student-t distributions, one per unit, evaluated analytically."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesjax.panel.laws.law import Law, by_block, unit_blocks
from bayesjax.panel.laws.shocks import Shocks, shocks_of

Curve = Callable[[np.ndarray], np.ndarray]

QUADRATURE_STEP, QUADRATURE_LIMIT, MOST_HALVINGS = 0.6, 9.0, 6
MOST_ITERATIONS = 200


class CommonShock(NamedTuple):
    """A normal shock to all units, which the locations include. Arrays are (component, 1)."""

    value: np.ndarray
    sd: np.ndarray

    def times(self, unit: float) -> "CommonShock":
        """In other units."""
        return CommonShock(unit * self.value, unit * self.sd)


@dataclass(frozen=True)
class Predictive(Law):
    """Arrays are (component, unit), or broadcast to it.

    Without `weights` the components are equally likely posterior draws, which all units share.
    With them, each unit has components of its own and units are independent.
    """

    location: np.ndarray
    scale: np.ndarray
    df: np.ndarray | None = None  # (component, 1)
    weights: np.ndarray | None = None
    shock: CommonShock | None = None
    skew: np.ndarray | None = None  # (component, 1)

    def select(self, columns: np.ndarray | slice) -> "Predictive":
        scale = self.scale if self.scale.shape[1] == 1 else self.scale[:, columns]
        weights = None if self.weights is None else self.weights[:, columns]
        return replace(self, location=self.location[:, columns], scale=scale, weights=weights)

    def mirrored(self) -> "Predictive":
        """The law of minus the outcome."""
        skew = None if self.skew is None else -self.skew
        return replace(self, location=-self.location, skew=skew)

    def mean(self) -> np.ndarray:
        return self._average(self.location)

    @cached_property
    def shocks(self) -> Shocks:
        """The law of each component, before its location and scale."""
        return shocks_of(self.df, self.skew)

    def sd(self) -> np.ndarray:
        def variance(block: Predictive) -> np.ndarray:
            between = (block.location - block.mean()) ** 2
            return block._average(between + self.shocks.variance * block.scale**2)

        return np.sqrt(self._by_block(variance))

    def logpdf(self, values: np.ndarray) -> np.ndarray:
        def of_block(block: Predictive, values: np.ndarray) -> np.ndarray:
            terms = self.shocks.logpdf(block._standardise(values))
            terms -= np.log(block.scale)
            if block.weights is not None:
                terms += np.log(np.maximum(block.weights * len(terms), 1e-300))
            largest = terms.max(axis=0)  # In place, this is four times as fast as SciPy's.
            terms -= largest
            return largest + np.log(np.exp(terms, out=terms).mean(axis=0))

        return self._by_block(of_block, values)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return self._by_block(
            lambda block, own: block._average(self.shocks.cdf(block._standardise(own))), values
        )

    def mass(self, values: np.ndarray) -> np.ndarray:
        return np.zeros(len(values))

    def quick_cdf(self, values: np.ndarray, columns: slice) -> np.ndarray:
        """`cdf` for some of the units, right to 2e-8."""
        block = self.select(columns)
        return block._average(self.shocks.quick_cdf(block._standardise(values)))

    def quantile(self, probability: float | np.ndarray) -> np.ndarray:
        is_central = np.all((probability > 1e-3) & (probability < 1 - 1e-3))
        cdf = self.shocks.quick_cdf if is_central else self.shocks.cdf
        cdf(self.location[:, :1])  # Builds any table once, before the threads want it.
        # Probabilities that differ by unit take the quantiles of the extremes, as a bracket.
        middle, least, most = (
            self.shocks.quantile(pick(probability)) for pick in (np.median, np.min, np.max)
        )

        def solve(block: Predictive, probabilities: np.ndarray) -> np.ndarray:
            low = np.min(block.location + block.scale * least, axis=0)
            high = np.max(block.location + block.scale * most, axis=0)
            start = block._average(block.location + block.scale * middle)
            return block._solve(cdf, probabilities, start, (low, high))

        return self._by_block(solve, np.broadcast_to(probability, self.location.shape[1:]))

    @property
    def keeps_draws(self) -> bool:
        """A sum of skewed shocks has no normal part, so it is simulated from the paths."""
        return self.skew is None

    def crps(self, values: np.ndarray) -> np.ndarray:
        """E|X - y|, in closed form, less E|X - X'| / 2, which is the integral of F (1 - F)."""

        def of_block(block: Predictive, values: np.ndarray) -> np.ndarray:
            distance = block.scale * self.shocks.distance(block._standardise(values))
            return block._average(distance) - block._half_gini(self.shocks.quick_cdf)

        return self._by_block(of_block, values)

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """(size, unit), drawn jointly."""
        chosen = self.resample(size, rng)
        return chosen.location + chosen.scale * chosen.shocks.sample(rng, chosen.location.shape)

    def resample(self, size: int, rng: np.random.Generator) -> "Predictive":
        """That many equally likely components."""
        if self.weights is None:
            rows = rng.integers(len(self.location), size=size)
            df, skew = (None if shape is None else shape[rows] for shape in (self.df, self.skew))
            return Predictive(self.location[rows], self.scale[rows], df, skew=skew)
        uniform = rng.uniform(size=(size, self.location.shape[1]))
        rows = sum(
            (uniform > edge for edge in np.cumsum(self.weights, axis=0)[:-1]),
            np.zeros(uniform.shape, int),
        )
        location, scale = np.broadcast_arrays(self.location, self.scale)
        return Predictive(np.take_along_axis(location, rows, 0), np.take_along_axis(scale, rows, 0))

    def blocks(self) -> list[slice]:
        """The units, a few at a time."""
        return unit_blocks(*self.location.shape)

    def _average(self, values: np.ndarray) -> np.ndarray:
        return values.mean(axis=0) if self.weights is None else (self.weights * values).sum(axis=0)

    def _standardise(self, values: np.ndarray) -> np.ndarray:
        return (values - self.location) / self.scale

    def _by_block(self, function: Callable[..., np.ndarray], *values: np.ndarray) -> np.ndarray:
        return by_block(self, self.blocks(), function, *values)

    def _solve(
        self,
        cdf: Curve,
        probability: np.ndarray,
        root: np.ndarray,
        bracket: tuple[np.ndarray, np.ndarray],
    ) -> np.ndarray:
        """Newton's method, with bisection whenever a step would leave the bracket."""
        low, high = bracket
        for _ in range(MOST_ITERATIONS):
            z = self._standardise(root)
            excess = self._average(cdf(z)) - probability
            density = self._average(np.exp(self.shocks.logpdf(z)) / self.scale)
            low, high = np.where(excess < 0, root, low), np.where(excess > 0, root, high)
            newton = root - excess / np.maximum(density, 1e-300)
            # An error this small is squared by the step just taken.
            close = np.abs(excess) < 2e-4 * np.minimum(probability, 1 - probability)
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
