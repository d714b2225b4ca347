"""Any family's law for a sticky outcome, which keeps its last value with some probability."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesjax.panel.families.family import Conditional, Family, Step
from bayesjax.panel.laws.atoms import with_atoms
from bayesjax.panel.laws.law import Law, is_at
from bayesjax.panel.terms.term import Stay


@dataclass(frozen=True)
class Repeating(Conditional):
    """It simulates as the law for a change does."""

    change: Any  # the family's `Conditional`
    stay: Stay

    @property
    def last(self) -> np.ndarray:
        """The last outcomes, in the form of simulated ones."""
        last = self.change.as_simulated(self.stay.last)
        return np.broadcast_to(last, self.stay.probability.shape)

    def simulate(self, rng: np.random.Generator, is_calm: bool) -> np.ndarray:
        changed = self.change.simulate(rng, is_calm)
        return np.where(rng.uniform(size=changed.shape) < self.stay.probability, self.last, changed)

    def values(self, simulated: np.ndarray) -> np.ndarray:
        return self.change.values(simulated)

    def standardised(self, simulated: np.ndarray) -> np.ndarray:
        return self.change.standardised(simulated)

    def expected(self) -> np.ndarray:
        changed = self.change.expected()
        categories = np.arange(len(changed) - 1)[:, None, None] == self.last
        kept = np.concatenate([self.values(self.last)[None], categories])
        return changed + self.stay.probability * (kept - changed)

    def variance(self) -> np.ndarray:
        """(draw, unit), for whole numbers."""
        stays, gap = self.stay.probability, self.change.expected()[0] - self.values(self.last)
        return (1 - stays) * (self.change.variance() + stays * gap**2)

    def probability_below(self, standardised: np.ndarray) -> np.ndarray:
        stays, last = self.stay.probability, self.stay.last
        is_same = is_at(standardised, last, 1.0)
        is_below = np.array([(last < standardised) & ~is_same, (last < standardised) | is_same])
        of_stays = np.mean(stays * is_below.reshape(2, -1, stays.shape[1]), axis=1)
        return (1 - stays.mean(axis=0)) * self.change.probability_below(standardised) + of_stays


def forecast(
    family: Family,
    steps: Iterator[Step],
    shape: tuple[int, int, int],
    last: np.ndarray,
    rng: np.random.Generator,
) -> list[Law]:
    """As `Family.forecast`, from steps that each have all the draws, after the `last` outcomes.

    A path that has not moved yet adds to the atom at the last outcome. One that has moved and then
    stays is an atom too, or for a continuous outcome a narrow kernel. The draws are resampled so
    that the rest is a mixture with equal weights.
    """
    periods, draws, units = shape
    further = draws if family.is_discrete else 0
    atoms, weights = np.zeros((2, periods, 1 + further, units))
    atoms[:, 0] = last

    def changes() -> Iterator[Step]:
        for step in steps:
            law, columns = step.law, step.units
            stays, reached = law.stay.probability, law.values(law.last)
            moved = stays * ~is_at(reached, last[columns])
            weights[step.step, 0, columns] = np.mean(stays - moved, axis=0)
            if further:
                atoms[step.step, 1:, columns], weights[step.step, 1:, columns] = (
                    reached,
                    moved / draws,
                )
                moved = 0 * moved
            sizes = np.maximum(1 - stays + moved, 1e-12)
            rows = _resampled(sizes, rng)
            is_kernel = rng.uniform(size=rows.shape) < np.take_along_axis(moved / sizes, rows, 0)
            points = np.where(is_kernel, np.take_along_axis(law.last, rows, 0), np.nan)
            yield step._replace(law=law.change.resampled(rows, points))

    laws = family.forecast(changes(), shape)
    is_used = weights.any(axis=2) | (np.arange(1 + further) == 0)
    return [
        with_atoms(law, values[used], shares[used])
        for law, values, shares, used in zip(laws, atoms, weights, is_used, strict=True)
    ]


def _resampled(sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(draw, unit) rows, in proportion to the sizes. As many as can keep their own places."""
    draws, units = sizes.shape
    sizes = sizes / sizes.mean(axis=0)
    excess = np.cumsum(np.maximum(sizes - 1, 1e-12), axis=0)
    edges = (excess / excess[-1] + np.arange(units)).T.ravel()
    others = np.searchsorted(edges, rng.uniform(size=sizes.shape) + np.arange(units)) % draws
    return np.where(rng.uniform(size=sizes.shape) < sizes, np.arange(draws)[:, None], others)
