"""A shift in the mean for a unit whose last outcome was at a bound."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from bayesjax.panel.prepare.design import Design
from bayesjax.panel.terms.lags import Lags
from bayesjax.panel.terms.term import Columns, Draws, Known, Reported, Term, Terms

PRIOR_SD = 2.0


@dataclass(frozen=True)
class AtBound(Term):
    """The regressors are 1{y_t-1 = lower} and 1{y_t-1 = upper}, for the bounds that there are."""

    name: ClassVar[str] = "at_bound"
    _stored_as: ClassVar[str] = "panel.at-bound"

    @classmethod
    def of(cls, design: Design, earlier: Terms) -> Self | None:
        return cls() if design.layout.lags and np.isfinite(design.scaling.bounds).any() else None

    def priors(self, design: Design) -> dict[str, float]:
        labels = np.array([f"{design.layout.y}.L1", f"{design.layout.y}.L1 at upper"])
        return dict.fromkeys(labels[np.isfinite(design.scaling.bounds)].tolist(), PRIOR_SD)

    def columns(self, known: Known) -> Columns:
        return at_bounds(known.past[Lags.name][0], known.scaling.bounds)

    def reported(
        self, design: Design, trace: Draws, coefficients: np.ndarray
    ) -> dict[str, Reported]:
        return super().reported(design, trace, coefficients * design.scaling.scales[0])


def at_bounds(outcomes: np.ndarray, bounds: np.ndarray) -> list[np.ndarray]:
    """For each bound that is finite, whether the outcomes are at it."""
    sides = zip((1, -1), bounds, strict=True)
    return [sign * outcomes <= sign * bound for sign, bound in sides if np.isfinite(bound)]
