"""What a unit's past outcomes add to a discrete outcome's index, besides its lags.

After a gap the first lag is older than usual, so it gets regressors that let it count for less.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, cast

import numpy as np

from bayesjax.errors import counted
from bayesjax.panel.blocks.likelihoods.discrete import Given
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.prepare.scaling import Scaling
from bayesjax.panel.terms.lags import Lags
from bayesjax.panel.terms.term import Columns, Known, Moment, Term, Terms, is_observed, replayed

if TYPE_CHECKING:
    from bayesjax.panel.families.discrete import Discrete

# Prior sds, in units of the family's spread.
MEAN_SD, GAP_SD = 1.5, 0.5
LAGS_PER_SPAN = 12  # after which an outcome has left the recent mean


class Memory(NamedTuple):
    """A unit's observed outcomes so far. Arrays have the units last."""

    period: np.ndarray  # of the last, or NaN
    weight: np.ndarray  # the sum of their discounted weights
    total: np.ndarray  # their discounted sum
    by_category: tuple[np.ndarray, ...]  # the weight of each


@dataclass(frozen=True)
class RecentOutcomes(Term):
    """A recent mean, in which each outcome discounts the others by span / (span + 1).

    Some values of the first lag also get a dummy, so that it need not be linear.
    """

    span: int
    has_gaps: bool

    name: ClassVar[str] = "history"
    _stored_as: ClassVar[str] = "panel.recent-outcomes"
    nuisance: ClassVar[tuple[str, ...]] = ("history",)

    @classmethod
    def of(cls, design: Design, earlier: Terms) -> Self:
        sample = design.sample
        is_stale = np.isnan(sample.grid.at(sample.outcome_periods - 1)[0]) & sample.observed
        return cls(design.specification.history, design.layout.lags > 0 and bool(is_stale.any()))

    def priors(self, design: Design) -> dict[str, float]:
        family, lag, sds = _family(design.scaling), f"{design.layout.y}.L1", {}
        if self.span:
            sds["recent mean"] = MEAN_SD * family.step
        if design.layout.lags:
            sds |= {f"{lag} is {label}": family.dummy_sd for label in family.singled_out}
        if self.has_gaps:
            sds |= {"after a gap": GAP_SD, f"{lag} after a gap": GAP_SD * 2 * family.step}
        return {label: family.spread * sd for label, sd in sds.items()}

    def columns(self, known: Known) -> Columns:
        family, centre = _family(known.scaling), known.scaling.centres[0]
        memory: Memory = known.past[self.name]
        columns = []
        if self.span:
            mean = family.mean_level(memory.total, np.maximum(memory.weight, 1))
            columns.append((mean - centre) * (memory.weight > 0))
        for lag in known.past[Lags.name][:1]:
            columns += family.dummies(lag + centre)
            if self.has_gaps:
                is_stale = 1.0 * (memory.period < known.period - 1)
                columns += [is_stale, is_stale * lag]
        return columns

    def pasts(self, design: Design, periods: np.ndarray) -> Iterator[Memory]:
        zeros = np.zeros(len(design.sample.grid.units))
        categories = len(design.layout.family.labels) if self.span else 0
        empty = Memory(zeros + np.nan, zeros, zeros, (zeros,) * categories)
        return replayed(design, periods, empty, partial(self._after, design.scaling))

    def after(self, now: Moment, observed: np.ndarray, filled: np.ndarray) -> Memory:
        known = now.known
        return self._after(known.scaling, known.past[self.name], known.period, observed)

    def autoregression(self, coefficients: np.ndarray) -> np.ndarray:
        weights = (self.span / (self.span + 1)) ** np.arange(LAGS_PER_SPAN * self.span)
        return coefficients[:, :1] * weights / weights.sum() if self.span else coefficients[:, :0]

    def phrase(self, design: Design) -> str:
        return f"a history of {counted(self.span, 'outcome')}" if self.span else ""

    def notes(self, design: Design, terms: Terms) -> list[str]:
        note = (
            f"The recent mean includes the lag, so {design.layout.y}.L1 alone is not state "
            "dependence. For that, use history=0."
        )
        return (
            [note] if self.span and design.layout.lags and not design.specification.seasons else []
        )

    def _after(self, scaling: Scaling, old: Memory, period: int, outcomes: np.ndarray) -> Memory:
        levels, is_seen = outcomes + scaling.centres[0], is_observed(outcomes)

        def added(total: np.ndarray, new: np.ndarray | float) -> np.ndarray:
            return np.where(is_seen, self.span / (self.span + 1) * total + new, total)

        by_category = enumerate(old.by_category)
        return Memory(
            np.where(is_seen, period, old.period),
            added(old.weight, 1),
            added(old.total, _family(scaling).summand(levels)),
            tuple(added(weight, abs(levels - code) < 0.5) for code, weight in by_category),
        )


def recalled(known: Known) -> Given:
    """What the likelihood's own parameters multiply."""
    memory: Memory = known.past[RecentOutcomes.name]
    weight = np.maximum(memory.weight, 1)
    # Only counts, whose totals are never negative, use the size.
    size = np.log1p(abs(memory.total) / weight) - known.scaling.centres[0]
    shape = np.broadcast_shapes(size.shape, *(part.shape for part in memory.by_category))
    shares = [np.broadcast_to(part / weight, shape) for part in memory.by_category]
    return Given(size * (memory.weight > 0), np.reshape(shares, (len(shares), *shape)))


def _family(scaling: Scaling) -> "Discrete":
    return cast("Discrete", scaling.layout.family)
