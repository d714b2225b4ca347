"""Carries posterior draws forward in time, period by period.

Outcomes that are not given are simulated, and the last period's law stays analytic. The same walk
makes forecasts, the laws of the fitted rows, and replicas of the panel.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from bayesjax.panel.blocks.block import Outlook, Row
from bayesjax.panel.forecasts.laws.law import Law
from bayesjax.panel.forecasts.laws.predictive import BLOCK
from bayesjax.panel.forecasts.periods import Draws, period_effects
from bayesjax.panel.prepare.problem import Problem
from bayesjax.panel.prepare.terms import PERIOD_VOLATILITY_SD

UNITS_AT_ONCE = 2**13
BY_UNIT = ("effects", "sigma2")
Place = tuple[slice, slice]  # of some draws and some units


class Start(NamedTuple):
    """What the units bring to a walk, in standard units. Arrays have the units last."""

    periods: range
    first: int  # the first period to report
    origin: int  # the last period of the data
    y: np.ndarray  # from `lags` periods before the first; NaN where it is not given
    is_drawn: np.ndarray  # by period, where a simulated outcome counts as observed
    covariates: np.ndarray  # (covariate, period, N)
    is_filled: np.ndarray  # by period, where a covariate is interpolated
    offsets: np.ndarray  # by period, for counts
    intercept_terms: np.ndarray  # (term, N)
    groups: np.ndarray | None  # (N,)
    memory: Any  # of the outcomes before the first period, if the model has one

    def of_units(self, units: slice | np.ndarray) -> "Start":
        """For some of them."""
        return Start(*self[:3], *jax.tree.map(lambda values: values[..., units], self[3:]))


class Step(NamedTuple):
    """One period of a block of draws and units."""

    step: int  # from zero
    law: Any  # the arrays that give the outcome's distribution
    simulated: np.ndarray | None


class Common:
    """What is simulated once for all units."""

    def __init__(self, paths: "Paths", rng: np.random.Generator) -> None:
        problem, start, self._draws, self.rng = paths.problem, paths.start, paths.draws, rng
        needed = range(start.periods[0] - max(problem.layout.lags, 1), start.periods[-1] + 1)
        self.effects = period_effects(problem, paths.draws, needed, start.origin, rng)
        if paths.is_calm:
            last = period_effects(
                problem, paths.draws, range(start.origin, start.origin + 1), start.origin, rng
            )
            self.effects |= {own: last[start.origin] for own in needed if own > start.origin}
        self._rows, self.of_groups = problem.design.rows.periods, cache(self._of_groups)
        self._noise, self.volatility = problem.terms.noise, cache(self._volatility)

    def _of_groups(self, period: int) -> np.ndarray:
        """(draw, G): their effects plus their shocks, which are fitted or else from their prior."""
        effects, fitted = self._draws["group_effects"], self._draws["group_shocks"]
        strata = ndtri((np.arange(len(effects)) + 0.5) / len(effects))
        shocks = self._draws["group_shock_sd"][:, None] * self.rng.permuted(
            strata[:, None] + 0 * effects, axis=0
        )
        if len(row := np.flatnonzero(self._rows == period)):
            shocks[:, : fitted.shape[2]] = fitted[:, row[0]]
        return effects + shocks

    def _volatility(self, period: int) -> np.ndarray:
        """(draw, 1): as fitted, or else from its prior."""
        noise, size = self._noise, len(self._draws["beta"])
        if noise is None or not len(noise.periods):
            return np.zeros((size, 1))
        fitted = self._draws["volatility"][:, len(noise.names) :]
        own = fitted[:, noise.periods == period]
        own = own if own.size else self.rng.normal(0, PERIOD_VOLATILITY_SD, (size, 1))
        return own - fitted @ noise.shares[:, None]


class Moment(NamedTuple):
    """Where a walk is."""

    common: Common
    place: int  # among the periods
    period: int
    rows: slice
    shared: Draws  # the blocks' values in those rows


@dataclass(frozen=True)
class Paths(ABC):
    """The units' law of motion under some posterior draws. A `state` is what they remember."""

    problem: Problem
    draws: Draws  # with `effects` and `sigma2` for all of a sample's units, or for one
    columns: np.ndarray  # the units that walk
    start: Start
    # For effects: the periods after the data repeat the last, and no shock is wildly large.
    is_calm: bool = False

    @abstractmethod
    def expected(self, law: Any, rows: slice) -> np.ndarray:
        """(k, draw, unit): a step's mean in the data's units, then any categories' chances."""

    @abstractmethod
    def probability_below(
        self, law: Any, rows: slice, y: np.ndarray, offsets: np.ndarray
    ) -> np.ndarray:
        """(2, unit): that of less than these standardised outcomes, and of at most them."""

    @abstractmethod
    def steps(self, rng: np.random.Generator) -> list[Law]:
        """The distribution in each period that is reported."""

    @abstractmethod
    def outcomes(self, simulated: np.ndarray) -> np.ndarray:
        """A step's simulated outcomes in the data's units."""

    @abstractmethod
    def _first_state(self) -> Any: ...

    @abstractmethod
    def _law(self, now: Moment, state: Any) -> Any: ...

    @abstractmethod
    def _simulate(self, now: Moment, law: Any) -> np.ndarray: ...

    @abstractmethod
    def _after(self, now: Moment, state: Any, simulated: np.ndarray | None) -> Any: ...

    @property
    def periods(self) -> range:
        """Those that are reported."""
        return range(self.start.first, self.start.periods.stop)

    def sample(self, size: int, horizon: int, rng: np.random.Generator) -> np.ndarray:
        """(size, period, unit) outcomes in the data's units, with fresh shocks."""
        stored, values = len(self.draws["beta"]), np.empty((size, horizon, len(self.columns)))
        start = self.start._replace(
            periods=range(self.start.periods[0], self.start.first + horizon)
        )
        for part in np.split(values, range(stored, size, stored)):
            order = rng.permutation(stored)
            # The common shocks are stratified over all of the draws.
            draws = {
                k: v[order[: len(part) if k in BY_UNIT else None]] for k, v in self.draws.items()
            }
            paths = replace(self, draws=draws, start=start)
            for (rows, units), own in paths.walk(Common(paths, rng), simulates_all=True):
                assert own.simulated is not None
                part[rows, own.step, units] = self.outcomes(own.simulated)
        return values

    def walk(self, common: Common, simulates_all: bool) -> Iterator[tuple[Place, Step]]:
        """Blocks of units, so that the memory for their histories does not grow with the panel."""
        for first in range(0, len(self.columns), UNITS_AT_ONCE):
            units = slice(first, first + UNITS_AT_ONCE)
            part = replace(self, columns=self.columns[units], start=self.start.of_units(units))
            for rows, step in part._walk_block(common, simulates_all):
                yield (rows, units), step

    def _walk_block(self, common: Common, simulates_all: bool) -> Iterator[tuple[slice, Step]]:
        periods, count = self.start.periods, len(self.draws["effects"])
        # Blocks of draws keep temporaries in the cache.
        height = max(1, BLOCK // len(self.columns))
        blocks = [slice(first, min(first + height, count)) for first in range(0, count, height)]
        states = [self._first_state()] * len(blocks)
        names = [name for block in self.problem.model.blocks for name in block.reported]
        for place, period in enumerate(periods):
            common.volatility(period)
            is_open = period < periods[-1] and np.isnan(self._given(place)).any()
            for block, rows in enumerate(blocks):
                shared = {name: self.draws[name][rows] for name in names}
                now = Moment(common, place, period, rows, shared)
                law = self._law(now, states[block])
                simulated = self._simulate(now, law) if simulates_all or is_open else None
                if period < periods[-1]:
                    states[block] = self._after(now, states[block], simulated)
                if period >= self.start.first:
                    yield rows, Step(period - self.start.first, law, simulated)

    def _outlook(self, now: Moment, row: Row) -> Outlook:
        """With the units' own effects in the mean."""
        if (groups := self.start.groups) is not None:
            row = row._replace(group_effects=now.common.of_groups(now.period)[now.rows][:, groups])
        outlook = self.problem.model.outlook(now.shared, row)
        effects, w = self._own(self.draws["effects"][now.rows]), self._covariates(now)[1]
        return outlook._replace(mean=outlook.mean + np.einsum("san,an->sn", effects, w))

    def _covariates(self, now: Moment) -> tuple[np.ndarray, np.ndarray]:
        return self.problem.layout.split_covariates(self.start.covariates[:, now.place])

    def _given(self, place: int) -> np.ndarray:
        return self.start.y[self.problem.layout.lags + place]

    def _observed(self, now: Moment, simulated: np.ndarray | None) -> np.ndarray:
        """The period's outcomes as the units remember them, and NaN in a gap."""
        given, is_drawn = self._given(now.place), self.start.is_drawn[now.place]
        return (
            given
            if simulated is None or not is_drawn.any()
            else np.where(is_drawn, simulated, given)
        )

    def _own(self, values: np.ndarray) -> np.ndarray:
        return values if values.shape[-1] == 1 else values.take(self.columns, axis=-1)
