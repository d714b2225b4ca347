"""Predictive distributions in the data's units, for a model with a transform or bounds.

The exponential of a Student t has no mean. So for means, standard deviations, the CRPS, samples and
sums, an outcome beyond its unit's limits counts as at the limit. Densities, probabilities and
quantiles are those of the model itself.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import roots_legendre

from bayesjax.panel.laws.law import LARGEST_COUNT, Law
from bayesjax.panel.laws.predictive import Predictive
from bayesjax.panel.laws.scale import Scale

# Within the data's range, the limits lie at least this many spreads from a forecast's centre.
LEAST_SPREADS, BULK_SPREADS = 4.0, 2.0
# Beyond one step they cut off this much of each tail, unless that is within one large change.
FAR_TAIL = 0.005
# Moments use the trapezoid rule in asinh(z). Each component's nodes are shifted by another
# fraction of a step, so that the errors at the limits cancel over the components.
NODE_RANGE, FEWEST_NODES, FEWEST_IN_ALL, SHIFT = 6.5, 33, 20_000, (5**0.5 - 1) / 2
CRPS_NODES = 32


@dataclass(frozen=True)
class Transformed(Law):
    """y = factor * outcome.observed(u), where u follows `base`. Arrays are by unit."""

    base: Predictive
    outcome: Scale
    limits: np.ndarray  # (2, unit), on u
    factor: np.ndarray

    @classmethod
    def of(
        cls,
        base: Predictive,
        outcome: Scale,
        change: float,
        span: np.ndarray,
        headroom: float = np.inf,
    ) -> "Transformed":
        """With limits a large `change` from the centre, or further within the data's `span`.

        They go no more than the `headroom` beyond both that span and the forecast's own bulk.
        """
        centre, spread = _centre_and_spread(base)
        centre, sides = np.clip(centre, *outcome.bounds), np.array([[-1], [1]])
        low, high = np.clip(centre + sides * LEAST_SPREADS * spread, *span)
        limits = np.array([np.minimum(low, centre - change), np.maximum(high, centre + change)])
        low, high = centre + sides * BULK_SPREADS * spread
        reach = np.minimum(low, span[0]) - headroom, np.maximum(high, span[1]) + headroom
        limits = np.clip(np.clip(limits, *reach), *outcome.bounds)
        return cls(base, outcome, limits, np.ones(len(centre)))

    @classmethod
    def by_step(
        cls,
        steps: list[Predictive],
        outcome: Scale,
        change: float,
        span: np.ndarray,
        headroom: float,
    ) -> list["Transformed"]:
        """Further ahead the limits widen only as far as the forecast itself does."""
        laws = [cls.of(steps[0], outcome, change, span, headroom)]
        for step, base in enumerate(steps[1:], 2):
            law, centre = (
                cls.of(base, outcome, change * step**0.5, span, headroom),
                _centre_and_spread(base)[0],
            )
            shares = (SHIFT * np.arange(1, len(base.location) + 1) % 1)[:, None]
            spaced = base.location + base.scale * base.shocks.quantile(shares)
            low, high = np.quantile(spaced, [FAR_TAIL, 1 - FAR_TAIL], axis=0)
            reach = np.array([np.minimum(low, centre - change), np.maximum(high, centre + change)])
            if outcome.transform is not None:
                law = replace(law, limits=np.clip(reach, *law.limits))
            laws.append(law)
        return laws

    def select(self, columns: np.ndarray | slice) -> "Transformed":
        base, limits = self.base.select(columns), self.limits[:, columns]
        return replace(self, base=base, limits=limits, factor=self.factor[columns])

    def limited(self, values: np.ndarray) -> np.ndarray:
        """(..., unit) values of u in the data's units, within the limits."""
        return self.factor * self.outcome.observed(np.clip(values, *self.limits))

    def held(self, outcomes: np.ndarray) -> np.ndarray:
        return np.clip(outcomes, *self.limited(self.limits))

    def mean(self) -> np.ndarray:
        return self._moments[0].copy()

    def sd(self) -> np.ndarray:
        return self._moments[1].copy()

    def logpdf(self, values: np.ndarray) -> np.ndarray:
        u, beyond, at = self._located(values)
        density = self.base.logpdf(u) - self.outcome.log_slope(u) - np.log(self.factor)
        density = np.where(at, np.log(np.maximum(self.mass(values), 1e-300)), density)
        return np.where(beyond, -np.inf, density)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        u, beyond, at = self._located(values)
        return np.where(beyond + at > 0, 1.0, np.where(beyond, 0.0, self.base.cdf(u)))

    def mass(self, values: np.ndarray) -> np.ndarray:
        (u, _, at), found = self._located(values), np.zeros(len(values))
        if (at < 0).any():
            found = np.where(at < 0, self.base.cdf(u), found)
        if (at > 0).any():  # Mirrored, so that a small probability keeps its digits.
            found = np.where(at > 0, self.base.mirrored().cdf(-u), found)
        return found

    def bound_sides(self, values: np.ndarray) -> np.ndarray:
        return self._located(values)[2]

    @property
    def keeps_draws(self) -> bool:
        return self.base.keeps_draws

    @property
    def support(self) -> np.ndarray:
        ends = self.outcome.observed(np.array([[-np.inf], [np.inf]]))
        return self.factor * np.clip(ends, -LARGEST_COUNT, LARGEST_COUNT)

    def quantile(self, probability: float | np.ndarray) -> np.ndarray:
        return self.factor * self.outcome.observed(self.base.quantile(probability))

    def crps(self, values: np.ndarray) -> np.ndarray:
        """The integral of (F(y) - 1{y >= value})^2, on either side of the value."""
        u = self.outcome.forward(values / self.factor)
        centre, spread = _centre_and_spread(self.base)
        ends = np.array([self.limits[0], np.clip(u, *self.limits), self.limits[1]])
        ends, total = np.arcsinh((ends - centre) / spread), np.zeros(len(values))
        for columns in self.base.blocks():
            for side in (0, 1):
                start, width = (
                    ends[side, columns],
                    np.diff(ends[side : side + 2, columns], axis=0)[0],
                )
                for node, weight in zip(*roots_legendre(CRPS_NODES), strict=True):
                    t = start + width * (node + 1) / 2
                    point = centre[columns] + spread[columns] * np.sinh(t)
                    slope = np.exp(self.outcome.log_slope(point)) * spread[columns] * np.cosh(t)
                    error = self.base.quick_cdf(point, columns) - side
                    total[columns] += weight * width / 2 * slope * error**2
        return self.factor * total + np.abs(values - self.limited(u))

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """(size, unit), drawn jointly."""
        return self.limited(self.base.sample(size, rng))

    def _located(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A finite u for each value, and the sides (-1 or 1) that it is beyond and at."""
        y, (low, high) = values / self.factor, self.outcome.bounds
        at = np.zeros(y.shape, int)
        for side, bound in ((-1, self.outcome.lower), (1, self.outcome.upper)):
            at += 0 if bound is None else side * np.isclose(y, bound, 1e-13, 0)
        u = np.where(at, np.where(at < 0, low, high), self.outcome.forward(y))
        beyond = 1 * ((u > high) | (u == np.inf)) - ((u < low) | (u == -np.inf))
        return np.where(beyond, 0, u), beyond, at

    @cached_property
    def _moments(self) -> np.ndarray:
        components = len(self.base.location)
        count = max(FEWEST_NODES, FEWEST_IN_ALL // components)
        places = np.arange(count) + (SHIFT * np.arange(components) % 1)[:, None]
        t = NODE_RANGE * (2 * places / count - 1)
        nodes = np.sinh(t)
        weights = np.exp(self.base.shocks.logpdf(nodes)) * np.cosh(t)
        weights /= components * weights.sum(axis=1, keepdims=True)
        parts = []
        for block in map(self.select, self.base.blocks()):
            location, scale = block.base.location, block.base.scale
            centre, sums = (
                block.limited(np.median(location, axis=0)),
                np.zeros((2, location.shape[1])),
            )
            for z, weight in zip(nodes.T, weights.T, strict=True):
                u = np.clip(location + scale * z[:, None], *block.limits)
                deviation = block.factor * block.outcome.inverse(u) - centre
                sums += [weight @ deviation, weight @ deviation**2]
            parts.append([centre + sums[0], np.sqrt(np.maximum(sums[1] - sums[0] ** 2, 0))])
        return np.concatenate(parts, axis=1)


def _centre_and_spread(base: Predictive) -> tuple[np.ndarray, np.ndarray]:
    """Measures that a few wild components do not move."""
    low, centre, high = np.quantile(base.location, [0.16, 0.5, 0.84], axis=0)
    return centre, np.hypot((high - low) / 2, np.median(base.scale, axis=0))
