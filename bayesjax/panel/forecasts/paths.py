"""Carries posterior draws forward in time, period by period.

Shocks before the period of interest are simulated; the last one stays analytic.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayesjax.panel.blocks.block import Row
from bayesjax.panel.forecasts.periods import Draws, PeriodEffect, period_effects
from bayesjax.panel.forecasts.predictive import BLOCK, CommonShock, Predictive
from bayesjax.panel.prepare.history import NOISE_TERMS, Past
from bayesjax.panel.prepare.problem import Problem
from bayesjax.panel.prepare.terms import AFTER_GAP, PERIOD_VOLATILITY_SD


class Start(NamedTuple):
    """What the units bring to a forecast, in standard units."""

    periods: range  # to simulate; those up to the origin only where a unit was absent
    origin: int
    y: np.ndarray  # (period, N), from `lags` periods before the first up to the origin
    covariates: np.ndarray  # (covariate, period, N)
    intercept_terms: np.ndarray  # (term, N)
    pasts: list[Past]  # before each period up to the one after the origin, if the model uses them
    bound: float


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

    def steps(self, rng: np.random.Generator) -> Iterator[Predictive]:
        """The distribution in each period after the origin, on the model's scale."""
        return (predictive for predictive, _ in self._run(rng, simulates_last=False))

    def sample(self, size: int, horizon: int, rng: np.random.Generator) -> np.ndarray:
        """(size, period, unit) outcomes on the model's scale, with fresh shocks."""
        stored, parts = len(self.draws["beta"]), []
        start = self.start._replace(
            periods=range(self.start.periods[0], self.start.origin + horizon + 1)
        )
        for done in range(0, size, stored):
            rows = rng.permutation(stored)
            draws = {name: values[rows] for name, values in self.draws.items()}
            steps = replace(self, draws=draws, start=start)._run(rng, simulates_last=True)
            parts.append(np.stack([values[: size - done] for _, values in steps], axis=1))
        return self.problem.scaling.outcome(np.concatenate(parts))

    def _run(
        self, rng: np.random.Generator, simulates_last: bool
    ) -> Iterator[tuple[Predictive, np.ndarray]]:
        problem, draws, start = self.problem, self.draws, self.start
        lags, periods, unit = problem.layout.lags, start.periods, problem.scaling.scales[0]
        needed = range(periods[0] - max(lags, 1), periods[-1] + 1)
        effects = period_effects(problem, draws, needed, start.origin, rng)
        sigma, df = (
            np.sqrt(self._own(draws["sigma2"])),
            draws["nu"][:, None] if "nu" in draws else None,
        )
        shape, height = (len(sigma), len(self.columns)), max(1, BLOCK // len(self.columns))
        # Blocks of draws keep temporaries in the cache.
        blocks = [slice(first, first + height) for first in range(0, len(sigma), height)]
        states = [Recent(list(start.y[:lags][::-1]), None)] * len(blocks)
        steady_scale, model = unit * sigma, problem.model
        shared = [name for block in model.blocks for name in block.reported]
        for step, period in enumerate(periods):
            is_simulated = simulates_last or period < periods[-1]
            location, simulated = np.empty(shape), np.empty(shape if is_simulated else 0)
            scale = np.empty(shape) if problem.switches.volatility else steady_scale
            by_period = self._period_volatility(period, rng)
            w = problem.layout.split_covariates(start.covariates[:, step])[1]
            for place, rows in enumerate(blocks):
                recent = states[place]
                if step < len(start.pasts):
                    recent = recent._replace(past=start.pasts[step])
                own = {name: draws[name][rows] for name in shared}
                row = self._row(rows, step, recent, effects, by_period)
                (mean, log_factor), sd = model.outlook(own, row), sigma[rows]
                mean = mean + np.einsum("san,an->sn", self._own(draws["effects"][rows]), w)
                if row.noise_terms:
                    sd = sd * np.exp(log_factor / 2)
                    scale[rows] = unit * sd
                location[rows] = problem.scaling.outcome(mean)
                if is_simulated:
                    shocks = model.family.simulate(rng, own, mean.shape)
                    simulated[rows] = np.maximum(mean + sd * shocks, start.bound)
                    states[place] = self._after(
                        recent, step, simulated[rows], effects[period].trend[rows]
                    )
            if period > start.origin:
                shock = effects[period].shock
                shock = shock and CommonShock(unit * shock.value, unit * shock.sd)
                yield Predictive(location, scale, df, shock=shock), simulated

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

    def _period_volatility(self, period: int, rng: np.random.Generator) -> np.ndarray:
        """(draw, 1): as fitted, or else from its prior."""
        noise, size = self.problem.terms.noise, len(self.draws["beta"])
        if noise is None or not len(noise.periods):
            return np.zeros((size, 1))
        fitted = self.draws["volatility"][:, len(noise.names) :]
        own = fitted[:, noise.periods == period]
        own = own if own.size else rng.normal(0, PERIOD_VOLATILITY_SD, (size, 1))
        return own - fitted @ noise.shares[:, None]

    def _after(self, recent: Recent, step: int, y: np.ndarray, trend: np.ndarray) -> Recent:
        start, past, yardsticks = self.start, recent.past, self.problem.terms.yardsticks
        if start.periods[step] <= start.origin:
            seen = start.y[len(recent.lags) + step]
            y = np.where(np.isnan(seen), y, seen)
        elif past is not None and yardsticks is not None:
            past = past.after(start.periods[step], y - trend, yardsticks)
        return Recent([y, *recent.lags][: len(recent.lags)], past)
