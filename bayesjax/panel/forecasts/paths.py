"""Carries posterior draws forward in time, period by period.

Shocks before the period of interest are simulated; the last one stays analytic.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import jax
import numpy as np

from bayesjax.panel.blocks.block import Row
from bayesjax.panel.forecasts.periods import Draws, PeriodEffect, period_effects
from bayesjax.panel.forecasts.predictive import BLOCK, CommonShock, Predictive
from bayesjax.panel.prepare.history import NOISE_TERMS, Past
from bayesjax.panel.prepare.problem import Problem
from bayesjax.panel.prepare.terms import AFTER_GAP, PERIOD_VOLATILITY_SD

UNITS_AT_ONCE = 2**13


class Start(NamedTuple):
    """What the units bring to a forecast, in standard units."""

    periods: range  # to simulate; those up to the origin only where a unit was absent
    origin: int
    y: np.ndarray  # (period, N), from `lags` periods before the first up to the origin
    covariates: np.ndarray  # (covariate, period, N)
    intercept_terms: np.ndarray  # (term, N)
    pasts: list[Past]  # before each period up to the one after the origin, if the model uses them
    bound: float

    def of_units(self, units: slice) -> "Start":
        """For some of them."""
        names = ("y", "covariates", "intercept_terms", "pasts")
        arrays = {name: getattr(self, name) for name in names}
        return self._replace(**jax.tree.map(lambda values: values[..., units], arrays))


class Step(NamedTuple):
    """One period of a block of draws and units."""

    step: int  # from zero
    mean: np.ndarray
    sd: np.ndarray
    simulated: np.ndarray


class Recent(NamedTuple):
    """The state of a block of draws."""

    lags: list[np.ndarray]  # of y, newest first
    past: Past | None


@dataclass(frozen=True)
class Paths:
    """The units' law of motion under some posterior draws."""

    problem: Problem
    draws: Draws  # with `effects` and `sigma2` for all of a sample's units, or for one
    columns: np.ndarray  # the units that are forecast
    start: Start

    def steps(self, rng: np.random.Generator) -> list[Predictive]:
        """The distribution in each period after the origin, on the model's scale."""
        draws, start, unit = self.draws, self.start, self.problem.scaling.scales[0]
        common, periods = _Common(self, rng), range(start.origin + 1, start.periods[-1] + 1)
        locations = np.empty((len(periods), len(draws["beta"]), len(self.columns)))
        if is_steady := not self.problem.switches.volatility:
            scales = [unit * np.sqrt(self._own(draws["sigma2"]))] * len(periods)
        else:
            scales = list(np.empty(locations.shape))
        for place, (step, mean, sd, _) in self._run(common, simulates_last=False):
            locations[step][place] = self.problem.scaling.outcome(mean)
            if not is_steady:
                scales[step][place] = unit * sd
        df = draws["nu"][:, None] if "nu" in draws else None
        shocks = (common.effects[period].shock for period in periods)
        return [
            Predictive(location, scale, df, shock=own and CommonShock(*(unit * a for a in own)))
            for location, scale, own in zip(locations, scales, shocks, strict=True)
        ]

    def sample(self, size: int, horizon: int, rng: np.random.Generator) -> np.ndarray:
        """(size, period, unit) outcomes on the model's scale, with fresh shocks."""
        stored, values = len(self.draws["beta"]), np.empty((size, horizon, len(self.columns)))
        start = self.start._replace(
            periods=range(self.start.periods[0], self.start.origin + horizon + 1)
        )
        for part in np.split(values, range(stored, size, stored)):
            order = rng.permutation(stored)
            paths = replace(
                self, draws={k: own[order] for k, own in self.draws.items()}, start=start
            )
            for (rows, units), own in paths._run(_Common(paths, rng), simulates_last=True):
                kept = part[rows, own.step, units]
                kept[:] = self.problem.scaling.outcome(own.simulated[: len(kept)])
        return values

    def _run(
        self, common: "_Common", simulates_last: bool
    ) -> Iterator[tuple[tuple[slice, slice], Step]]:
        """Blocks of units, so that the memory for their histories does not grow with the panel."""
        for first in range(0, len(self.columns), UNITS_AT_ONCE):
            units = slice(first, first + UNITS_AT_ONCE)
            part = replace(self, columns=self.columns[units], start=self.start.of_units(units))
            for rows, step in part._run_block(common, simulates_last):
                yield (rows, units), step

    def _run_block(self, common: "_Common", simulates_last: bool) -> Iterator[tuple[slice, Step]]:
        problem, draws, start, model = self.problem, self.draws, self.start, self.problem.model
        periods, sigma = start.periods, np.sqrt(self._own(draws["sigma2"]))
        # Blocks of draws keep temporaries in the cache.
        height = max(1, BLOCK // len(self.columns))
        blocks = [slice(first, first + height) for first in range(0, len(sigma), height)]
        states = [Recent(list(start.y[: problem.layout.lags][::-1]), None)] * len(blocks)
        shared = [name for block in model.blocks for name in block.reported]
        for step, period in enumerate(periods):
            by_period = common.volatility(period)
            w = problem.layout.split_covariates(start.covariates[:, step])[1]
            for place, rows in enumerate(blocks):
                recent = states[place]
                if step < len(start.pasts):
                    recent = recent._replace(past=start.pasts[step])
                own = {name: draws[name][rows] for name in shared}
                row = self._row(rows, step, recent, common.effects, by_period)
                (mean, log_factor), sd = model.outlook(own, row), sigma[rows]
                mean = mean + np.einsum("san,an->sn", self._own(draws["effects"][rows]), w)
                sd, simulated = sd * np.exp(log_factor / 2) if row.noise_terms else sd, mean
                if simulates_last or period < periods[-1]:
                    shocks = model.family.simulate(common.rng, own, mean.shape)
                    simulated = np.maximum(mean + sd * shocks, start.bound)
                    trend = common.effects[period].trend[rows]
                    states[place] = self._after(recent, step, simulated, trend)
                if period > start.origin:
                    yield rows, Step(period - start.origin - 1, mean, sd, simulated)

    def _own(self, values: np.ndarray) -> np.ndarray:
        return values if values.shape[-1] == 1 else values.take(self.columns, axis=-1)

    def _row(
        self,
        rows: slice,
        step: int,
        recent: Recent,
        effects: dict[int, PeriodEffect],
        by_period: np.ndarray,
    ) -> Row:
        """The terms of one period's equations, in the order that `prepare.terms` gives them."""
        problem, start, period = self.problem, self.start, self.start.periods[step]
        yardsticks, past = problem.terms.yardsticks, recent.past
        regressors = [*recent.lags, *problem.layout.split_covariates(start.covariates[:, step])[0]]
        noise_terms = []
        if problem.switches.history and past and yardsticks:
            regressors += past.mean_terms(period, yardsticks)
        regressors += list(start.intercept_terms)
        if np.isfinite(start.bound):
            regressors += [lag <= start.bound for lag in recent.lags[:1]]
        if problem.switches.volatility and past and yardsticks and (noise := problem.terms.noise):
            terms = dict(zip(NOISE_TERMS, past.noise_terms(period, yardsticks), strict=True))
            terms[AFTER_GAP] = past.period < period - 1
            noise_terms = [
                terms.get(name, 0) - centre
                for name, centre in zip(noise.names, noise.centres, strict=True)
            ]
        levels = [effects[period - lag].level[rows] for lag in range(len(recent.lags) + 1)]
        return Row(regressors, levels, noise_terms, by_period[rows])

    def _after(self, recent: Recent, step: int, y: np.ndarray, trend: np.ndarray) -> Recent:
        start, past, yardsticks = self.start, recent.past, self.problem.terms.yardsticks
        if start.periods[step] <= start.origin:
            seen = start.y[len(recent.lags) + step]
            y = np.where(np.isnan(seen), y, seen)
        elif past is not None and yardsticks is not None:
            past = past.after(start.periods[step], y - trend, yardsticks)
        return Recent([y, *recent.lags][: len(recent.lags)], past)


class _Common:
    """What is simulated once for all units."""

    def __init__(self, paths: Paths, rng: np.random.Generator) -> None:
        problem, start, self._draws, self.rng = paths.problem, paths.start, paths.draws, rng
        needed = range(start.periods[0] - max(problem.layout.lags, 1), start.periods[-1] + 1)
        self.effects = period_effects(problem, paths.draws, needed, start.origin, rng)
        self._noise, self.volatility = problem.terms.noise, cache(self._volatility)

    def _volatility(self, period: int) -> np.ndarray:
        """(draw, 1): as fitted, or else from its prior."""
        noise, size = self._noise, len(self._draws["beta"])
        if noise is None or not len(noise.periods):
            return np.zeros((size, 1))
        fitted = self._draws["volatility"][:, len(noise.names) :]
        own = fitted[:, noise.periods == period]
        own = own if own.size else self.rng.normal(0, PERIOD_VOLATILITY_SD, (size, 1))
        return own - fitted @ noise.shares[:, None]
