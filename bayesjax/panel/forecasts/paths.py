"""Carries posterior draws forward in time, period by period.

Outcomes that are not given are simulated, and the last period's law stays analytic. The same pass
makes forecasts, the laws of the fitted rows, and replicas of the panel.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from bayesjax.panel.families import sticky
from bayesjax.panel.families.family import Step
from bayesjax.panel.laws.law import BLOCK, Law
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.problem import Problem
from bayesjax.panel.terms.term import Draws, Horizon, Known, Moment

UNITS_AT_ONCE = 2**13


class Start(NamedTuple):
    """What the units bring to a pass, in standard units. Arrays are (..., period, unit)."""

    periods: range
    first: int  # the first period to report
    origin: int  # the last period of the data
    y: np.ndarray  # NaN where it is not given
    is_drawn: np.ndarray  # where a simulated outcome counts as observed
    covariates: np.ndarray
    is_filled: np.ndarray  # where a covariate is interpolated
    log_exposures: np.ndarray
    past: Any  # what they remember before the first period, with the units last

    def of_units(self, units: slice | np.ndarray) -> "Start":
        """For some of them."""
        return Start(*self[:3], *jax.tree.map(lambda values: values[..., units], self[3:]))


@dataclass(frozen=True)
class Motion(ABC):
    """Some units' law of motion under some posterior draws."""

    draws: Draws  # those `BY_UNIT` are for all of a sample's units, or for one
    columns: np.ndarray  # the units that move
    start: Start

    BY_UNIT: ClassVar[tuple[str, ...]]

    @abstractmethod
    def _common(self, rng: np.random.Generator) -> Any:
        """What is simulated once for all units."""

    @abstractmethod
    def _period(
        self, place: int, rows: slice, past: Any, common: Any, rng: np.random.Generator | None
    ) -> tuple[Any, np.ndarray | None, Any]:
        """A period's law, outcomes if there is an `rng`, and what gives the memory after it."""

    @property
    def _rows_at_once(self) -> int:
        """Blocks of draws keep temporaries in the cache."""
        return max(1, BLOCK // len(self.columns))

    @property
    def _units_at_once(self) -> int:
        return UNITS_AT_ONCE

    @property
    def periods(self) -> range:
        """Those that are reported."""
        return range(self.start.first, self.start.periods.stop)

    def of_units(self, units: slice | np.ndarray) -> Self:
        """For some of them."""
        return replace(self, columns=self.columns[units], start=self.start.of_units(units))

    def starting(self, **changes: Any) -> Self:
        """With other fields of the start."""
        return replace(self, start=self.start._replace(**changes))

    def steps(self, rng: np.random.Generator, simulates_all: bool = False) -> Iterator[Step]:
        """Block by block of units, so that their memories do not grow with the panel."""
        common, periods, count = self._common(rng), self.start.periods, len(self.draws["effects"])
        for first in range(0, len(self.columns), self._units_at_once):
            part = self.of_units(units := slice(first, first + self._units_at_once))
            height = part._rows_at_once
            blocks = [slice(top, min(top + height, count)) for top in range(0, count, height)]
            pasts = [part.start.past] * len(blocks)
            for place, period in enumerate(periods):
                is_last = period == periods[-1]
                simulates = simulates_all or (not is_last and np.isnan(part.start.y[place]).any())
                for block, rows in enumerate(blocks):
                    law, simulated, following = part._period(
                        place, rows, pasts[block], common, rng if simulates else None
                    )
                    pasts[block] = None if is_last else following()
                    if period >= self.start.first:
                        yield Step(rows, units, period - self.start.first, law, simulated)

    def sample(self, size: int, horizon: int, rng: np.random.Generator) -> np.ndarray:
        """(size, period, ..., unit) outcomes in the data's units, with fresh shocks."""
        stored, values = len(self.draws["effects"]), np.empty(0)
        shorter = self.starting(periods=range(self.start.periods[0], self.start.first + horizon))
        for top in range(0, size, stored):
            order = rng.permutation(stored)
            # The common shocks are stratified over all of the draws.
            draws = {
                name: drawn[order[: size - top] if name in self.BY_UNIT else order]
                for name, drawn in self.draws.items()
            }
            for rows, units, step, law, simulated in replace(shorter, draws=draws).steps(rng, True):
                found = law.values(simulated)
                if not values.size:
                    values = np.empty((size, horizon, *found.shape[1:-1], len(self.columns)))
                values[top:][rows, step, ..., units] = found
        return values

    def _own(self, name: str, rows: slice) -> np.ndarray:
        values = self.draws[name][rows]
        return values if values.shape[-1] == 1 else values.take(self.columns, axis=-1)


@dataclass(frozen=True)
class Paths(Motion):
    """Of one outcome. The terms give its index, and the family its law around that."""

    problem: Problem
    # For effects: the periods after the data repeat the last, and no shock is wildly large.
    is_calm: bool = False
    has_all_draws: bool = False  # whether each step has them, for a few units

    BY_UNIT: ClassVar[tuple[str, ...]] = ("effects", "sigma2")

    def laws(self, rng: np.random.Generator, last: np.ndarray | None = None) -> list[Law]:
        """The predictive distribution in each period that is reported.

        A sticky outcome needs the units' `last` ones, in the data's units.
        """
        shape = len(self.periods), len(self.draws["beta"]), len(self.columns)
        if last is None:
            return self.problem.family.forecast(self.steps(rng), shape)
        steps = replace(self, has_all_draws=True).steps(rng)
        return sticky.forecast(self.problem.family, steps, shape, last, rng)

    @property
    def _units_at_once(self) -> int:
        if self.has_all_draws:
            return max(1, BLOCK // len(self.draws["beta"]))
        return UNITS_AT_ONCE // (
            8 if self.problem.specification.seasons else 1
        )  # They remember more.

    @property
    def _rows_at_once(self) -> int:
        return len(self.draws["beta"]) if self.has_all_draws else super()._rows_at_once

    def _common(self, rng: np.random.Generator) -> dict[str, Any]:
        horizon = Horizon(
            self.start.periods, self.start.origin, self.is_calm, self.start.covariates
        )
        design = self.problem.design
        return {
            term.name: term.common(design, self.draws, horizon, rng) for term in self.problem.terms
        }

    def _of_effects(self, covariates: np.ndarray, rows: slice) -> np.ndarray:
        """lambda' w. Outside the data, all units take a shared covariate's mean slope.

        That is only where y is exponential in the index. There the total would otherwise be that of
        whichever unit's slope has the largest error.
        """
        problem, within = self.problem, covariates.copy()
        if problem.family.is_exponential:
            for row, ends in problem.design.shared_ranges.items():
                within[row] = np.clip(within[row], *ends)
        w = problem.layout.split_covariates(within)[1]
        own = np.einsum("san,an->sn", self._own("effects", rows), w)
        beyond = problem.layout.split_covariates(covariates - within)[1][1:]
        return own + self.draws["effects_mean"][rows, 1:] @ beyond if beyond.any() else own

    def _period(
        self, place: int, rows: slice, past: Any, common: Any, rng: np.random.Generator | None
    ) -> tuple[Any, np.ndarray | None, Any]:
        problem, start = self.problem, self.start
        covariates = start.covariates[:, place]
        known = Known(
            start.periods[place], past, covariates, start.is_filled[place], problem.scaling
        )
        now = Moment(
            known, {name: values[rows] for name, values in self.draws.items()}, rows, common
        )
        outlook = problem.terms.outlook(now)
        mean = outlook.mean + self._of_effects(covariates, rows)
        law = problem.family.conditional(
            problem.design,
            outlook._replace(mean=mean),
            now,
            self._own("sigma2", rows),
            start.log_exposures[place],
        )
        if outlook.stay is not None:
            law = sticky.Repeating(law, outlook.stay)
        simulated = None if rng is None else law.simulate(rng, self.is_calm)

        def following() -> dict[str, Any]:
            observed = filled = start.y[place]
            if simulated is not None:
                drawn, is_drawn = law.standardised(simulated), start.is_drawn[place]
                filled = np.where(np.isnan(observed), drawn, observed)
                observed = np.where(is_drawn, drawn, observed) if is_drawn.any() else observed
            return {term.name: term.after(now, observed, filled) for term in problem.terms}

        return law, simulated, following


def start_of(
    problem: Problem, design: Design, periods: range, first: int, covariates: np.ndarray
) -> Start:
    """With the outcomes and exposures that the data have, and none that counts as drawn."""
    span, origin = np.array(periods), int(design.sample.periods[-1])
    y = design.sample.grid.at(span)[0]
    nowhere = np.zeros(y.shape, bool)
    past = next(problem.terms.pasts(design, span[:1]))
    return Start(
        periods, first, origin, y, nowhere, covariates, nowhere, design.log_exposures(span), past
    )
