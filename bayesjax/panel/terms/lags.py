"""The outcome's own lags. The family sets their priors, and the scale on which they enter."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from bayesjax.panel.prepare.design import Design
from bayesjax.panel.prepare.scaling import large_change_and_span
from bayesjax.panel.terms.term import Columns, Known, Moment, Term, Terms, is_observed


@dataclass(frozen=True)
class Lags(Term):
    """Its memory is the lags themselves, newest first.

    If the family draws the outcomes in a gap, those are lags too. Otherwise the lags are the last
    outcomes that were observed.

    In a forecast a lag stays within the data's range, which widens each period by twice their large
    changes. So a draw whose persistence is above one grows no faster than a straight line.
    """

    last: int  # the last fitted period
    span: np.ndarray
    widening: float

    name: ClassVar[str] = "lags"
    _stored_as: ClassVar[str] = "panel.lags"

    @classmethod
    def of(cls, design: Design, earlier: Terms) -> Self:
        large, span = large_change_and_span(design.outcomes)
        return cls(int(design.periods[-1]), span, 2 * large)

    def comparable(self) -> "Lags":
        """The limits leave the posterior alone."""
        return Lags(0, np.zeros(2), 0.0)

    def size(self, design: Design) -> int:
        return design.layout.lags

    def pasts(self, design: Design, periods: np.ndarray) -> Iterator[list[np.ndarray]]:
        lagged = design.layout.lagged_outcomes(design.sample.grid, periods)
        if not design.layout.draws_gaps:
            lagged = np.nan_to_num(lagged)
        return map(list, lagged.swapaxes(0, 1))

    def after(self, now: Moment, observed: np.ndarray, filled: np.ndarray) -> list[np.ndarray]:
        lags = now.known.past[self.name]
        if lags and (ahead := now.known.period - self.last) > 0:
            low, high = self.span + (ahead - 1) * self.widening * np.array([-1, 1])
            # A unit that the fit has not seen may start outside that range.
            limits = np.fmin(low, lags[0]) - self.widening, np.fmax(high, lags[0]) + self.widening
            observed, filled = (_simulated_within(y, limits) for y in (observed, filled))
        if now.known.scaling.layout.draws_gaps:
            return [filled, *lags][: len(lags)]
        shifted = zip([observed, *lags], lags, strict=False)
        return [np.where(is_observed(observed), new, old) for new, old in shifted]

    def columns(self, known: Known) -> Columns:
        return known.past[self.name]

    def autoregression(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients


def _simulated_within(outcomes: np.ndarray, limits: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return np.clip(outcomes, *limits) if outcomes.ndim > 1 else outcomes
