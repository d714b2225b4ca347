"""A discrete outcome's equations."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Equations, Responses
from bayesjax.panel.blocks.likelihoods.discrete import DiscreteLikelihood, Recent
from bayesjax.panel.prepare.discrete.memory import Memory, Recall
from bayesjax.panel.prepare.discrete.priors import FIRST_OUTCOME_SD, INITIAL_SD
from bayesjax.panel.prepare.terms import Design, places_among


@dataclass(frozen=True)
class DiscreteDesign(Design):
    """The period effects are a term of the index, and have no part in the lags."""

    recall: Recall

    def priors(self) -> dict[str, dict[str, float]]:
        layout, terms, spread = self.layout, self.terms.initial, self.family.spread
        of_outcome = spread * FIRST_OUTCOME_SD * self.recall.outcome.step
        initial = terms.priors(layout, of_outcome, spread * INITIAL_SD) if terms else {}
        return {
            "history": {name: spread * sd for name, sd in self.recall.priors().items()},
            "initial_conditions": initial,
            "at_bound": {},
        }

    @property
    def family(self) -> DiscreteLikelihood:
        """The outcome's law."""
        family = self.switches.family
        assert isinstance(family, DiscreteLikelihood)
        return family

    def pasts(self, periods: np.ndarray) -> Iterator[Memory]:
        """The units' memories before each of some ascending periods."""
        seen, done = self.sample.periods, 0
        levels = self.sample.grid.at(seen)[0] + self.recall.centre
        memory = self.recall.empty(levels.shape[1])
        for stop in np.searchsorted(seen, periods):
            for row in range(done, stop):
                memory = self.recall.after(memory, seen[row], levels[row])
            done = stop
            yield memory

    @property
    def offsets(self) -> np.ndarray:
        """(T, N)."""
        return self.layout.offsets(self.sample.grid, self.rows.periods)

    @property
    def outcomes(self) -> np.ndarray:
        """(T, N) counts or categories' numbers, and NaN where there is no equation."""
        return self.recall.outcome.whole(self.rows.y + self.recall.centre, self.offsets)

    def equations(self) -> Equations:
        rows, family, by_unit = self.rows, self.family, self.intercept_terms()
        terms, sizes = np.zeros((len(self.recall.priors()), *rows.y.shape)), np.zeros(rows.y.shape)
        shares = np.zeros((len(self.recall.empty(0).by_category), *rows.y.shape))
        for row, memory in enumerate(self.pasts(rows.periods)):
            for place, values in enumerate(self.recall.terms(memory, rows.periods[row])):
                terms[place, row] = values
            sizes[row], shares[:, row] = self.recall.recent(memory)

        def kept(values: Array) -> np.ndarray:
            return np.ascontiguousarray(np.nan_to_num(values) * rows.has_equation)

        responses = family.responses(self.outcomes, Recent(sizes, shares))
        return Equations(
            kept(responses.guess - self.offsets),
            kept(np.concatenate([rows.x, terms, by_unit[:, None] * rows.has_equation])),
            kept(rows.w),
            rows.has_equation.astype(float),
            places_among(rows.periods[None], self.periods),
            intercept_terms=np.pad(by_unit, ((len(rows.x) + len(terms), 0), (0, 0)))
            if len(by_unit)
            else None,
            responses=Responses(*map(kept, responses)),
        )
