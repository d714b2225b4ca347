"""The worlds of `worlds.py` for discrete outcomes, simulated as the manual states the model."""

from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace

import numpy as np
from scipy import special

from bayesjax.panel import Count
from tests.panel.calibration.worlds import AHEAD, FITTED, PERIODS, Worlds
from tests.panel.kernels.joint import draw_mixture
from tests.panel.kernels.joint_discrete import LAWS

LARGEST_COUNT, COMMONEST_SHARE = 300, 0.9


@dataclass(frozen=True)
class DiscreteWorlds(Worlds):
    """With one lag, the covariate x, and for counts the exposure h."""

    categories: int = 0

    @cached_property
    def covariates(self):
        return super().covariates | {"h": 1 + super().covariates["h"]}

    @cached_property
    def template_outcomes(self):
        rng, shape = np.random.default_rng(1), self.is_seen.shape
        return 1.0 * (
            rng.integers(self.categories, size=shape) if self.categories else rng.poisson(2, shape)
        )

    def draw(self, rng):
        while True:
            truth = self._parameters(rng)
            y = self._outcomes(rng, truth)
            seen = y[1:PERIODS, :FITTED][self.is_seen[1:PERIODS, :FITTED]]
            commonest = np.unique(seen, return_counts=True)[1].max() / len(seen)
            if (
                y[:PERIODS][self.is_seen[:PERIODS]].max() < LARGEST_COUNT
                and commonest < COMMONEST_SHARE
            ):
                return truth, y

    def _parameters(self, rng):
        (data, _, order), truth = self.constants, SimpleNamespace()
        hyper, kind = data.hyper, self.problem.switches.effect_mixture
        beta = rng.normal(hyper.beta_mean, hyper.beta_sd)
        self._name(beta, truth)
        effects = draw_mixture(rng, kind, hyper.effects, data.effect_conditions)[1]
        truth.effects = (effects + beta @ data.equations.intercept_terms)[:, order]
        truth.family = rng.normal(*hyper.family)
        self._draw_period_effects(rng, hyper, truth)
        return truth

    def _outcomes(self, rng, truth):
        scaling, y = self.problem.scaling, self.template_outcomes.copy()
        x = (self.covariates["x"] - scaling.centres[1]) / scaling.scales[1]
        exposure = self.covariates["h"] / self.problem.family.usual_exposure
        for t in range(1, PERIODS + AHEAD):
            rates = y / exposure
            largest = 3 * (1 + rates[:PERIODS, :FITTED][self.is_seen[:PERIODS, :FITTED]].max()) - 1
            rates[PERIODS:] = np.minimum(rates[PERIODS:], largest)
            for unit in np.flatnonzero(t > self.entries):
                seen = np.flatnonzero(self.is_seen[:t, unit])
                past = (y if self.categories else rates)[seen, unit]
                index = truth.levels[t] + truth.effects[0, unit] + truth.beta[1] * x[t - 1, unit]
                index += self._from_the_past(truth, past, is_stale=seen[-1] < t - 1)
                if self.categories:
                    y[t, unit] = self._category(rng, truth.family, index, past)
                else:
                    y[t, unit] = self._count(
                        rng, truth.family, index + np.log(exposure[t, unit]), past
                    )
        return y

    def _weights(self, past):
        history = self.switches.get("history", 0)
        return (history / (history + 1)) ** np.arange(len(past))[::-1]

    def _from_the_past(self, truth, past, is_stale):
        centre, weights, terms = self.problem.scaling.centres[0], self._weights(past), []
        lag, mean = past[-1], np.average(past, weights=weights)
        if not self.categories:
            lag, mean = np.log1p(lag), np.log(mean + 0.5 / weights.sum())
        terms += [mean - centre] * ("history" in self.switches)
        terms += [lag == own for own in (range(1, self.categories - 1) if self.categories else [0])]
        terms += [is_stale, is_stale * (lag - centre)]
        return truth.beta[0] * (lag - centre) + truth.history @ terms

    def _category(self, rng, own, index, past):
        if self.categories > 2 and rng.uniform() < special.expit(own[-1]):
            return rng.choice(past, p=self._weights(past) / self._weights(past).sum())
        cuts = np.append(0, np.exp(own[: self.categories - 2]).cumsum())
        return np.sum(rng.uniform() > LAWS[self.switches["family"].link]._cdf(cuts - index))

    def _count(self, rng, own, index, past):
        assert self.switches["family"] == Count("h", zeros=True)
        recent = (
            np.log1p(np.average(past, weights=self._weights(past)))
            - self.problem.scaling.centres[0]
        )
        size, mean = np.exp(np.clip(own[0] + own[1] * recent, -15, 15)), np.exp(min(index, 30))
        is_extra = rng.uniform() < special.expit(own[2] + own[3] * recent)
        return 0 if is_extra else rng.poisson(min(mean * rng.gamma(size) / size, 1e15))
