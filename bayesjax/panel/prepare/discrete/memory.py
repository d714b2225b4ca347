"""What a unit's past outcomes add to a discrete outcome's index, in the fit and in forecasts alike.

The lags are the unit's last observed outcomes. After a gap the first of them is older than usual,
so it gets terms that let it count for less.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesjax.panel.blocks.likelihoods.discrete import Recent
from bayesjax.panel.prepare.discrete.outcome import DiscreteOutcome

# Prior sds, in units of the family's spread.
MEAN_SD, SHAPE_SD, GAP_SD = 1.5, 0.5, 0.5


class Memory(NamedTuple):
    """A unit's observed outcomes so far, on the model's scale. Arrays have the units last."""

    period: np.ndarray  # of the last, or NaN
    lags: tuple[np.ndarray, ...]  # newest first
    weight: np.ndarray  # the sum of their discounted weights
    total: np.ndarray  # their discounted sum, of counts rather than logs
    by_category: tuple[np.ndarray, ...]  # the weight of each


@dataclass(frozen=True)
class Recall:
    """How a model remembers. Each new outcome discounts the others by history / (history + 1)."""

    outcome: DiscreteOutcome
    name: str
    lags: int
    history: int
    centre: float  # of the outcomes on the model's scale
    has_gaps: bool

    def empty(self, units: int) -> Memory:
        """Before any outcome."""
        zeros, count = np.zeros(units), len(self.outcome.labels) * (self.history > 0)
        return Memory(
            zeros + np.nan, (zeros + self.centre,) * self.lags, zeros, zeros, (zeros,) * count
        )

    def after(self, old: Memory, period: int, level: np.ndarray) -> Memory:
        """With one more period's outcomes, NaN where they are not observed."""
        is_seen = ~np.isnan(level).any(axis=tuple(range(level.ndim - 1)))
        discount = self.history / (self.history + 1)

        def added(total: np.ndarray, new: np.ndarray | float) -> np.ndarray:
            return np.where(is_seen, discount * total + new, total)

        shifted = zip((level, *old.lags), old.lags, strict=False)
        return Memory(
            np.where(is_seen, period, old.period),
            tuple(np.where(is_seen, new, own) for new, own in shifted),
            added(old.weight, 1),
            added(old.total, level if self.outcome.labels else np.expm1(level)),
            tuple(added(own, abs(level - code) < 0.5) for code, own in enumerate(old.by_category)),
        )

    def priors(self) -> dict[str, float]:
        """The names of `terms`, with the prior sds of their coefficients."""
        lag, labels, priors = f"{self.name}.L1", self.outcome.labels, {}
        per_step = self.outcome.step
        if self.history:
            priors["recent mean"] = MEAN_SD * per_step
        if self.lags:
            singled_out = labels[1:-1] if labels else (0,)
            priors |= {
                f"{lag} is {label}": SHAPE_SD * (1 if labels else 2) for label in singled_out
            }
        if self.lags and self.has_gaps:
            priors |= {"after a gap": GAP_SD, f"{lag} after a gap": GAP_SD * 2 * per_step}
        return priors

    def terms(self, memory: Memory, period: int) -> list[np.ndarray]:
        """For the equation of `period`."""
        weight, count, terms = np.maximum(memory.weight, 1), len(self.outcome.labels), []
        if self.history:
            mean = memory.total / weight if count else np.log((memory.total + 0.5) / weight)
            terms.append((mean - self.centre) * (memory.weight > 0))
        if self.lags:
            codes = range(1, count - 1) if count else [0]
            terms += [1.0 * (abs(memory.lags[0] - code) < 1e-9) for code in codes]
        if self.lags and self.has_gaps:
            is_stale = 1.0 * (memory.period < period - 1)
            terms += [is_stale, is_stale * (memory.lags[0] - self.centre)]
        return terms

    def recent(self, memory: Memory) -> Recent:
        """What the family's own parameters multiply."""
        weight = np.maximum(memory.weight, 1)
        size = (np.log1p(memory.total / weight) - self.centre) * (memory.weight > 0)
        shape = np.broadcast_shapes(size.shape, *(own.shape for own in memory.by_category))
        shares = [np.broadcast_to(own / weight, shape) for own in memory.by_category]
        return Recent(size, np.reshape(shares, (len(shares), *shape)))
