"""Where rows have no order, a unit's effect may go with its size, as large hospitals are better.

Without this term the small units, whose rows say little, would be shrunk toward the large ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import ClassVar, Self

import numpy as np

from bayesjax.panel.blocks.arrays import Data
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.prepare.regressions import independent
from bayesjax.panel.terms.term import Columns, Draws, Known, Reported, Term, Terms


@dataclass(frozen=True)
class Size(Term):
    """The intercept's mean is linear in the log of the unit's rows, or of their total exposure."""

    centre: float
    sd: float

    name: ClassVar[str] = "size_effect"
    _stored_as: ClassVar[str] = "panel.size"

    @classmethod
    def of(cls, design: Design, earlier: Terms) -> Self | None:
        switches, sample = design.switches, design.sample
        if not design.layout.is_unordered or switches.pooled_effects or switches.flat_effects:
            return None
        sizes = _log_sizes(design)
        others = np.concatenate([sample.w, sample.x])
        if not independent(others, (sizes + 0 * sample.y)[None], sample.observed, False):
            return None
        return cls(float(sizes.mean()), float(sizes.std()))

    def priors(self, design: Design) -> dict[str, float]:
        family = design.layout.family
        return {"log size": family.initial_sds[1] * family.between_units(design) / 2}

    def pasts(self, design: Design, periods: np.ndarray) -> Iterator[np.ndarray]:
        return repeat(self._values(design), len(periods))

    def columns(self, known: Known) -> Columns:
        return known.past[self.name]

    def in_kernel(self, data: Data, design: Design, terms: Terms) -> Data:
        return terms.with_intercept_terms(data, design, self.name, self._values(design))

    def reported(
        self, design: Design, trace: Draws, coefficients: np.ndarray
    ) -> dict[str, Reported]:
        return {self.name: Reported(coefficients[..., 0] * design.scaling.scales[0] / self.sd)}

    def _values(self, design: Design) -> np.ndarray:
        return (_log_sizes(design)[None] - self.centre) / self.sd


def _log_sizes(design: Design) -> np.ndarray:
    exposures = np.exp(design.log_exposures(design.sample.periods)) + 0 * design.outcomes
    return np.log(np.nansum(exposures, axis=0))
