"""The law of motion of a discrete outcome."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesjax.panel.blocks.block import Row
from bayesjax.panel.forecasts.laws.categories import CategoryLaw
from bayesjax.panel.forecasts.laws.counts import CountLaw
from bayesjax.panel.forecasts.laws.law import Law
from bayesjax.panel.forecasts.paths import Common, Moment, Paths
from bayesjax.panel.prepare.discrete.design import DiscreteDesign
from bayesjax.panel.prepare.discrete.memory import Memory, Recall

# As a lag, a simulated count is at most this many times the largest in the data. Otherwise a draw
# whose persistence is above one would grow without limit.
LARGEST_MULTIPLE = 3.0


@dataclass(frozen=True)
class DiscretePaths(Paths):
    """A step's law is what the family's `ahead` gives. A category is simulated as its number."""

    def steps(self, rng: np.random.Generator) -> list[Law]:
        outcome, draws = self._recall.outcome, len(self.draws["beta"])
        shape = (len(outcome.labels),) if outcome.labels else (3, draws)
        laws = np.zeros((len(self.periods), *shape, len(self.columns)))
        for (rows, units), (step, law, _) in self.walk(Common(self, rng), simulates_all=False):
            if outcome.labels:
                laws[step, :, units] += law.sum(axis=1) / draws
            else:
                laws[step, :, rows, units] = law
        return [CategoryLaw(own, outcome) if outcome.labels else CountLaw(own) for own in laws]

    def outcomes(self, simulated: np.ndarray) -> np.ndarray:
        return self._recall.outcome.valued(simulated)

    def expected(self, law: np.ndarray, rows: slice) -> np.ndarray:
        values = self._recall.outcome.values
        mean = self.problem.model.discrete.moments(law, values)[0]
        return np.concatenate([mean[None], law[: len(values) * (len(values) > 2)]])

    def probability_below(
        self, law: np.ndarray, rows: slice, y: np.ndarray, offsets: np.ndarray
    ) -> np.ndarray:
        outcome = self._recall.outcome
        own = CategoryLaw(law.mean(axis=1), outcome) if outcome.labels else CountLaw(law)
        values = outcome.valued(outcome.whole(y + self._recall.centre, offsets))
        return own.cdf(values) - np.outer([1, 0], own.mass(values))

    @property
    def _recall(self) -> Recall:
        assert isinstance(self.problem.design, DiscreteDesign)
        return self.problem.design.recall

    @cached_property
    def _highest_level(self) -> float:
        return float(np.nanmax(self.problem.sample.grid.values[0]) + np.log(LARGEST_MULTIPLE))

    def _first_state(self) -> Memory:
        return self.start.memory

    def _law(self, now: Moment, state: Memory) -> np.ndarray:
        recall = self._recall
        regressors = [lag - recall.centre for lag in state.lags] + [*self._covariates(now)[0]]
        regressors += [*recall.terms(state, now.period), *self.start.intercept_terms]
        row = Row(regressors, [now.common.effects[now.period].level[now.rows]], [], np.zeros(()))
        # A unit that has no equation in this period gets a law that nothing reads.
        index = np.nan_to_num(self._outlook(now, row).mean + self.start.offsets[now.place])
        return self.problem.model.discrete.ahead(now.shared["family"], index, recall.recent(state))

    def _simulate(self, now: Moment, law: np.ndarray) -> np.ndarray:
        return self.problem.model.discrete.simulate(now.common.rng, law)

    def _after(self, now: Moment, state: Memory, simulated: np.ndarray | None) -> Memory:
        recall = self._recall
        if simulated is not None:
            level = recall.outcome.level(simulated, self.start.offsets[now.place])
            simulated = level - recall.centre
            if not recall.outcome.labels:
                simulated = np.minimum(simulated, self._highest_level)
        return recall.after(state, now.period, self._observed(now, simulated) + recall.centre)
