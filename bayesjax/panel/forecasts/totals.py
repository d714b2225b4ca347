"""Sums of a forecast over its periods."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesjax.panel.laws.atoms import Moved
from bayesjax.panel.laws.law import Law
from bayesjax.panel.laws.sums import simulated_law

# A sum over several periods is simulated as often as the memory allows, within these limits.
SIMULATIONS, MOST_VALUES = (400, 4000), 2**25


@dataclass(frozen=True)
class Cumulated:
    """A source of paths, which adds up those of another from each unit's offset."""

    paths: Callable[[int, np.random.Generator], np.ndarray]  # (size, period, unit)
    offsets: np.ndarray

    def sample(self, size: int, horizon: int, rng: np.random.Generator) -> np.ndarray:
        return self.offsets + self.paths(size, rng)[:, :horizon].cumsum(axis=1)

    def laws(self, steps: list[Law], rng: np.random.Generator) -> list[Law]:
        """From those of the single periods. The first, and every mean, stay exact."""
        laws: list[Law] = [Moved(steps[0], self.offsets)]
        if len(steps) == 1:
            return laws
        size = int(np.clip(MOST_VALUES // (len(steps) * len(self.offsets)), *SIMULATIONS))
        sums = self.sample(size, len(steps), rng)
        means, ends = laws[0].mean(), laws[0].support
        for place, step in enumerate(steps[1:], 1):
            means, ends = means + step.mean(), ends + step.support
            lattice = np.full(len(means), 1.0 * step.is_whole)
            laws.append(simulated_law(sums[:, place], means, lattice, ends))
        return laws
