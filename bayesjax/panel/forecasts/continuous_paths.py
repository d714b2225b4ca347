"""The law of motion of a continuous outcome. An outcome in a gap is simulated, and is a lag."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from bayesjax.panel.blocks.block import Row
from bayesjax.panel.forecasts.laws.law import Law
from bayesjax.panel.forecasts.laws.predictive import CommonShock, Predictive
from bayesjax.panel.forecasts.laws.shocks import Shocks
from bayesjax.panel.forecasts.laws.transformed import Transformed
from bayesjax.panel.forecasts.paths import Common, Moment, Paths
from bayesjax.panel.prepare.history import NOISE_TERMS, Past
from bayesjax.panel.prepare.terms import AFTER_GAP, FILLED, at_bounds

# Means after a transform or a bound use the trapezoid rule in the shock's normal score.
NODES = np.linspace(-3.2, 3.2, 17)


class Recent(NamedTuple):
    """The state of a block of draws."""

    lags: list[np.ndarray]  # of y, newest first
    past: Past | None


@dataclass(frozen=True)
class ContinuousPaths(Paths):
    """A step's law is its location and scale, in standard units."""

    def steps(self, rng: np.random.Generator) -> list[Law]:
        problem, draws, unit = self.problem, self.draws, self.problem.scaling.scales[0]
        common, periods = Common(self, rng), self.periods
        locations = np.empty((len(periods), len(draws["beta"]), len(self.columns)))
        if is_steady := not problem.switches.volatility:
            scales = [unit * np.sqrt(self._own(draws["sigma2"]))] * len(periods)
        else:
            scales = list(np.empty(locations.shape))
        for place, (step, (mean, sd), _) in self.walk(common, simulates_all=False):
            locations[step][place] = problem.scaling.outcome(mean)
            if not is_steady:
                scales[step][place] = unit * sd
        df = self._df(slice(None))
        shocks = (common.effects[period].shock for period in periods)
        laws = [
            Predictive(location, scale, df, shock=own and CommonShock(*(unit * a for a in own)))
            for location, scale, own in zip(locations, scales, shocks, strict=True)
        ]
        if problem.layout.outcome is None:
            return [*laws]
        return [*Transformed.by_step(laws, problem.layout.outcome, *problem.large_change_and_span)]

    def outcomes(self, simulated: np.ndarray) -> np.ndarray:
        return self.problem.layout.scale.observed(self.problem.scaling.outcome(simulated))

    def expected(self, law: tuple[np.ndarray, np.ndarray], rows: slice) -> np.ndarray:
        (mean, sd), weights = law, softmax(-(NODES**2) / 2)
        if self.problem.layout.outcome is None:
            return self.problem.scaling.outcome(mean)[None]
        total, shocks = np.zeros((1, *mean.shape)), Shocks(self._df(rows))
        for weight, share in zip(weights, ndtr(NODES), strict=True):
            total += weight * self.outcomes(mean + self._limited(sd * shocks.quantile(share)))
        return total

    def probability_below(
        self, law: tuple[np.ndarray, np.ndarray], rows: slice, y: np.ndarray, offsets: np.ndarray
    ) -> np.ndarray:
        (low, high), below = self.problem.design.bounds, Predictive(*law, self._df(rows)).cdf(y)
        return np.array([np.where(y <= low, 0, below), np.where(y >= high, 1, below)])

    def _df(self, rows: slice) -> np.ndarray | None:
        return self.draws["nu"][rows, None] if "nu" in self.draws else None

    def _limited(self, shocks: np.ndarray) -> np.ndarray:
        """The exponential of a Student t has no mean."""
        if self.problem.layout.scale.transform is None:
            return shocks
        largest = self.problem.large_change_and_span[0] / self.problem.scaling.scales[0]
        return np.clip(shocks, -largest, largest)

    def _first_state(self) -> Recent:
        return Recent(list(self.start.y[: self.problem.layout.lags][::-1]), self.start.memory)

    def _law(self, now: Moment, state: Recent) -> tuple[np.ndarray, np.ndarray]:
        row = self._row(now, state)
        mean, log_factor = self._outlook(now, row)
        sd = np.sqrt(self._own(self.draws["sigma2"][now.rows]))
        return np.asarray(mean), sd * np.exp(log_factor / 2) if row.noise_terms else sd

    def _simulate(self, now: Moment, law: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        shocks = self.problem.model.continuous.simulate(now.common.rng, now.shared, law[0].shape)
        shocks = self._limited(law[1] * shocks) if self.is_calm else law[1] * shocks
        return np.clip(law[0] + shocks, *self.problem.design.bounds)

    def _after(self, now: Moment, state: Recent, simulated: np.ndarray | None) -> Recent:
        y, past, yardsticks = self._given(now.place), state.past, self.problem.terms.yardsticks
        if past is not None and yardsticks is not None:
            trend = now.common.effects[now.period].trend
            trend = trend[0, 0] if now.period <= self.start.origin else trend[now.rows]
            past = past.after(now.period, self._observed(now, simulated) - trend, yardsticks)
        y = y if simulated is None else np.where(np.isnan(y), simulated, y)
        return Recent([y, *state.lags][: len(state.lags)], past)

    def _row(self, now: Moment, state: Recent) -> Row:
        """The terms of one period's equations, in the order that `prepare.terms` gives them."""
        problem, period, (lags, past) = self.problem, now.period, state
        yardsticks, noise = problem.terms.yardsticks, problem.terms.noise
        regressors, terms = [*lags, *self._covariates(now)[0]], {}
        if problem.switches.history and past and yardsticks:
            regressors += past.mean_terms(period, yardsticks)
        regressors += [*self.start.intercept_terms, *at_bounds(lags, problem.design.bounds)]
        if problem.switches.volatility and past and yardsticks:
            terms = dict(zip(NOISE_TERMS, past.noise_terms(period, yardsticks), strict=True))
            terms[AFTER_GAP] = past.period < period - 1
        if (is_filled := self.start.is_filled[now.place]).any():
            terms[FILLED] = is_filled
        pairs = zip(noise.names, noise.centres, strict=True) if noise and terms else ()
        noise_terms = [terms.get(name, 0) - centre for name, centre in pairs]
        levels = [now.common.effects[period - lag].level[now.rows] for lag in range(len(lags) + 1)]
        return Row(regressors, levels, noise_terms, now.common.volatility(period)[now.rows])
