"""Panels whose parameters come from a model's own prior, simulated as the manual states the model.

A prior's constants depend on the data, so they are frozen at those of a template panel. Every
world shares that panel's first outcomes, covariates and gaps, on which the model conditions.
"""

from dataclasses import dataclass, field
from functools import cached_property
from types import SimpleNamespace

import numpy as np
from scipy import special, stats

import bayesjax as bj
from bayesjax.errors import silenced
from bayesjax.panel.terms.history import History
from bayesjax.panel.terms.volatility import Volatility
from tests.panel import helpers
from tests.panel.kernels.joint import draw_mixture

FITTED, UNITS, PERIODS, AHEAD = 24, 32, 7, 3
# Choosing worlds by their observed data leaves every posterior as it is.
LARGEST_OUTCOME, MOST_CENSORED = 30, 0.6
GAPS = [(3, 0), (3, 1), (4, 1), (4, 2), (5, 3), (2, 4)]  # (period, unit)


@dataclass(frozen=True)
class Worlds:
    """Units from FITTED on are new: half have only their first lags, and half one more period."""

    switches: dict = field(default_factory=dict)

    @cached_property
    def covariates(self):
        rng, shape = np.random.default_rng(0), (PERIODS + AHEAD, UNITS)
        return {"x": 2 + rng.normal(size=shape).cumsum(axis=0), "h": rng.gamma(2, size=shape)}

    @cached_property
    def entries(self):
        last = PERIODS - self.switches.get("lags", 1)
        return np.array([0] * (FITTED - 4) + [1, 1, 2, 2] + [last] * 4 + [last - 1] * 4)

    @cached_property
    def is_seen(self):
        is_seen = np.arange(PERIODS + AHEAD)[:, None] >= self.entries
        is_seen[tuple(np.transpose(GAPS))] = False
        return is_seen

    def frame(self, y, units):
        """Of the periods before the forecast. In a gap only the outcome is missing."""
        data = helpers.long(np.nan_to_num(y), seen=self.is_seen, **self.covariates)
        data["y"] = data["y"].where(data.pop("seen"))
        is_kept = data["year"].between(self.entries[data["id"]], PERIODS - 1)
        return data[is_kept & data["id"].isin(units)]

    @cached_property
    def future(self):
        data = helpers.long(self.covariates["x"], **self.covariates)
        return data[data["year"] >= PERIODS].drop(columns="y")

    @cached_property
    def template_outcomes(self):
        rng = np.random.default_rng(1)
        y = 1 + rng.normal(size=UNITS) + rng.normal(size=self.is_seen.shape).cumsum(axis=0) / 2
        y = np.clip(y, self.switches.get("lower", -np.inf), self.switches.get("upper", np.inf))
        return np.exp(y / 4) if self.switches.get("transform") else y

    @cached_property
    def problem(self):
        with silenced():
            data = self.frame(self.template_outcomes, range(FITTED))
            return bj.PanelModel(data, "y", "id", "year", **self.switches)._problem

    @cached_property
    def constants(self):
        """The frozen priors, with what they condition on for all units."""
        problem = self.problem
        design = problem.other_units(self.frame(self.template_outcomes, range(UNITS)))
        order = design.sample.grid.units.get_indexer(range(UNITS))
        return problem.data_for(design), design, order

    def draw(self, rng):
        """Parameters and outcomes, the first in standard units and the second in the data's."""
        while True:
            truth = self._parameters(rng)
            with np.errstate(all="ignore"):
                y = self._outcomes(rng, truth)
            seen = y[:PERIODS, :FITTED][self.is_seen[:PERIODS, :FITTED]]
            low, high = self.problem.scaling.bounds
            censored = np.mean((seen <= low) | (seen >= high))
            if np.abs(seen).max() < LARGEST_OUTCOME and censored < MOST_CENSORED:
                return truth, self.problem.layout.family.observed(self.problem.scaling.outcome(y))

    def _parameters(self, rng):
        (data, _, order), switches = self.constants, self.problem.switches
        hyper, truth = data.hyper, SimpleNamespace()
        beta = rng.normal(hyper.beta_mean, hyper.beta_sd)
        self._name(beta, truth)
        truth.mixture, effects = draw_mixture(
            rng, switches.effect_mixture, hyper.effects, data.effect_conditions
        )
        effects[0] += beta @ data.equations.intercept_terms
        truth.variance_mixture, (level,) = draw_mixture(
            rng, switches.variance_mixture, hyper.variances, data.variance_conditions
        )
        low, high = hyper.bounds
        truth.effects = effects[:, order]
        truth.sigma2 = low + (high - low) * special.expit(level[order] - np.log(high))
        truth.nu = 2 + rng.gamma(2, 10)
        truth.levels = np.zeros(PERIODS + AHEAD)
        if switches.time_effects:
            self._draw_period_effects(rng, hyper, truth)
        if self.problem.specification.volatility:
            noise = self.problem.terms.find(Volatility)
            truth.volatility = dict(zip(noise.names, rng.normal(0, 0.25, 7), strict=True))
            by_period = rng.normal(0, 0.2, PERIODS + AHEAD)
            truth.period_volatility = by_period - by_period[noise.periods] @ noise.shares
        return truth

    def _name(self, beta, truth):
        """Give the truth each term's coefficients."""
        problem = self.problem
        truth.beta = beta[: len(problem.sample.x)]
        for name in ("history", "initial_conditions", "at_bound"):
            setattr(truth, name, beta[problem.terms.place(name, problem.design)])

    def _draw_period_effects(self, rng, hyper, truth):
        """The first `lags` are fixed, so their steps are known when the others are drawn."""
        fixed, count = hyper.period_anchors[: self.problem.layout.lags], 2000
        drift = rng.normal(0, hyper.drift_sd, count)
        sd = np.sqrt(hyper.period_variance[1] / rng.gamma(hyper.period_variance[0], size=count))
        weights = special.softmax(stats.norm.logpdf(np.diff(fixed)[:, None], drift, sd).sum(axis=0))
        chosen = rng.choice(count, p=weights)
        truth.period_drift, truth.period_sd = drift[chosen], sd[chosen]
        steps = rng.normal(truth.period_drift, truth.period_sd, PERIODS + AHEAD - len(fixed))
        truth.levels = np.append(fixed, fixed[-1] + steps.cumsum())

    def _outcomes(self, rng, truth):
        problem, (low, high) = self.problem, self.problem.scaling.bounds
        layout, scaling, g = problem.layout, problem.scaling, truth.levels
        standard = {
            name: (self.covariates[name] - scaling.centres[row]) / scaling.scales[row]
            for row, name in enumerate(layout.covariate_columns, 1)
        }
        y = (layout.family.forward(self.template_outcomes) - scaling.centres[0]) / scaling.scales[0]
        for t in range(layout.lags, len(y)):
            x = [y[t - lag] - g[t - lag] for lag in range(1, layout.lags + 1)]
            x += [standard[own.column][t - 1] for own in layout.common]
            w = [np.ones(UNITS), *(standard[own.column][t - 1] for own in layout.varying)]
            mean = g[t] + truth.beta @ x + (truth.effects * w).sum(axis=0)
            mean += (
                truth.at_bound
                @ np.array([y[t - 1] <= low, y[t - 1] >= high])[: len(truth.at_bound)]
            )
            variance = truth.sigma2
            if problem.specification.volatility:
                shift, log_factor = np.transpose(
                    [self._history(truth, y, t, i) for i in range(UNITS)]
                )
                mean, variance = mean + shift, variance * np.exp(np.clip(log_factor, -8, 8))
            drawn = mean + np.sqrt(variance) * rng.standard_t(truth.nu, UNITS)
            y[t] = np.where(t >= self.entries + layout.lags, np.clip(drawn, low, high), y[t])
        return y

    def _history(self, truth, y, t, unit):
        """What one unit's observed past adds to its mean and to its log variance in period t."""
        yardsticks, noise = (
            self.problem.terms.find(History).yardsticks,
            self.problem.terms.find(Volatility),
        )
        if not len(seen := np.flatnonzero(self.is_seen[:t, unit])):
            return 0.0, 0.0
        levels = y[seen, unit] - yardsticks.trend[np.minimum(seen, PERIODS - 1)]
        path = np.interp(t - 1 - np.arange(self.problem.specification.history + 1), seen, levels)
        changes, count = -np.diff(path), len(seen) - 1
        last = changes[0] / yardsticks.change
        large = yardsticks.change * (last - 2 * np.tanh(last / 2))
        in_mean = [*changes, large, (count == 1) * changes[0], (count == 0) * levels[-1]]
        sizes = np.abs(np.diff(levels)) / np.sqrt(np.diff(seen)) / yardsticks.change
        level = np.clip(levels[-1] / yardsticks.level_sd, -3, 3)
        terms = {
            "level": level,
            "level squared": level**2 / 2,
            "size of last change": count and np.log(0.2 + sizes[-1]),
            "size of recent changes": count
            and np.log(0.2 + np.average(sizes[::-1], weights=0.6 ** np.arange(count))),
            "direction of last change": np.tanh(last),
            "no change yet": count == 0,
            "lag missing": seen[-1] < t - 1,
        }
        centred = np.array([terms[name] for name in noise.names]) - noise.centres
        return truth.history @ in_mean, centred @ [
            *truth.volatility.values()
        ] + truth.period_volatility[t]
