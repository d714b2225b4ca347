"""The regressors of the log variance: a unit's level and recent changes, and the period.

They are centred, so that sigma_i^2 is the variance in a typical row.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar, Self

import numpy as np

from bayesjax.panel.blocks.arrays import Data, VolatilityTerms
from bayesjax.panel.blocks.volatility import LOG_FACTOR_LIMIT
from bayesjax.panel.prepare.design import Design, places_among
from bayesjax.panel.terms.history import History, Past
from bayesjax.panel.terms.seasons import Seasons
from bayesjax.panel.terms.term import (
    Columns,
    Draws,
    Horizon,
    Known,
    Moment,
    Outlook,
    Reported,
    Term,
    Terms,
)

PRIOR_SD, PERIOD_SD, WIDE_SD, FIRST_CYCLE_SD = 0.25, 0.2, 1.0, 2.0
# In units of the mean absolute change, a floor that keeps the log of no change finite.
SIZE_FLOOR = 0.2
# Levels count up to this many standard deviations, so that paths cannot explode.
LEVEL_LIMIT = 3.0
OF_THE_PAST: dict[str, Callable[[Past, int], np.ndarray]] = {
    "level": lambda past, _: np.clip(past.level_score, -LEVEL_LIMIT, LEVEL_LIMIT),
    "level squared": lambda past, _: np.minimum(past.level_score**2, LEVEL_LIMIT**2) / 2,
    "size of last change": lambda past, _: (past.seen > 0) * np.log(SIZE_FLOOR + past.size),
    "size of recent changes": lambda past, _: (
        (past.seen > 0) * np.log(SIZE_FLOOR + past.usual_size)
    ),
    "direction of last change": lambda past, t: (past.period == t - 1) * np.tanh(past.changes[0]),
    "no change yet": lambda past, _: 1.0 * (past.seen == 0),
}
AFTER_GAP, FILLED, UNKNOWN = "lag missing", "covariate interpolated", "profile not yet known"


@dataclass(frozen=True)
class Volatility(Term):
    """Var(u_it) = sigma2_i exp(gamma' v_it + h_t), centred so that sigma2_i is a typical row's.

    Without `volatility=True`, it has only what the other terms need: the indicator of a covariate
    that is interpolated, and the uncertainty of a seasonal profile. The first cycle then has h_t
    too. Its shocks hold the units' whole profiles, and if those are of two kinds, a scale that is
    too small would give the period's effect a mode at each.
    """

    names: tuple[str, ...]
    centres: np.ndarray
    periods: np.ndarray  # those that have an h_t
    shares: np.ndarray  # of the equations, by which those are centred

    name: ClassVar[str] = "volatility"
    _stored_as: ClassVar[str] = "panel.noise-terms"
    nuisance: ClassVar[tuple[str, ...]] = ("volatility", "period_volatility")
    is_in_mean: ClassVar[bool] = False

    @classmethod
    def of(cls, design: Design, earlier: Terms) -> Self | None:
        rows, is_on = design.rows, design.specification.volatility
        counts = rows.has_equation.sum(axis=1)
        names = [*OF_THE_PAST] if is_on else []
        lacks_lag = np.isnan(rows.x[: min(design.layout.lags, 1)]) & rows.has_equation
        names += [AFTER_GAP] * (is_on and bool(lacks_lag.any()))
        names += [FILLED] * bool(rows.is_filled.any())
        seasons = earlier.find(Seasons) if design.switches.likelihood.has_variances else None
        names += [UNKNOWN] * bool(seasons)
        if not names:
            return None
        has_level = np.full(len(counts), is_on)
        if seasons and design.switches.time_effects and not seasons.has_opening:
            has_level |= rows.periods <= seasons.first + seasons.bank.length
        periods = np.flatnonzero(has_level)
        shares = is_on * counts[periods] / counts.sum()
        raw = cls(tuple(names), np.zeros(len(names)), rows.periods[periods], shares)
        means = earlier.in_rows(design, raw.columns, len(names)).sum(axis=(1, 2)) / counts.sum()
        return replace(raw, centres=means * np.isin(names, list(OF_THE_PAST)))

    def comparable(self) -> "Volatility":
        """A mean can be rounding error."""
        return replace(self, centres=self.centres + 1)

    @property
    def moves_variance(self) -> bool:
        return bool(self.shares.any())

    def columns(self, known: Known) -> Columns:
        def column(name: str) -> np.ndarray:
            if name == FILLED:
                return known.is_filled
            if name == UNKNOWN:
                return known.past[Seasons.name].log_variance
            past = known.past[History.name]
            if name == AFTER_GAP:
                return past.period < known.period - 1
            return OF_THE_PAST[name](past, known.period)

        return [column(name) - mean for name, mean in zip(self.names, self.centres, strict=True)]

    def in_kernel(self, data: Data, design: Design, terms: Terms) -> Data:
        sds = [WIDE_SD if name in (FILLED, UNKNOWN) else PRIOR_SD for name in self.names]
        seasons = terms.find(Seasons)
        first_cycle = seasons.first + seasons.bank.length if seasons else -np.inf
        volatility = VolatilityTerms(
            terms.in_rows(design, self.columns, len(self.names)),
            places_among(design.rows.periods, self.periods),
            self.shares,
            np.append(sds, np.where(self.periods <= first_cycle, FIRST_CYCLE_SD, PERIOD_SD)),
        )
        return data._replace(equations=data.equations._replace(volatility=volatility))

    def common(
        self, design: Design, draws: Draws, horizon: Horizon, rng: np.random.Generator
    ) -> Callable[[int], np.ndarray]:
        fitted = draws["volatility"][:, len(self.names) :]

        @cache
        def in_period(period: int) -> np.ndarray:
            """(draw, 1): h_t as fitted, or else from its prior."""
            level = fitted[:, self.periods == period]
            if not (self.moves_variance or level.size):
                return np.zeros((len(fitted), 1))
            level = level if level.size else rng.normal(0, PERIOD_SD, (len(fitted), 1))
            return level - fitted @ self.shares[:, None]

        return in_period

    def forward(self, outlook: Outlook, now: Moment) -> Outlook:
        if not (self.moves_variance or UNKNOWN in self.names or now.known.is_filled.any()):
            return outlook
        total = now.common[self.name](now.known.period)[now.rows]
        for gamma, column in zip(now.draws["volatility"].T, self.columns(now.known), strict=False):
            total = total + gamma[:, None] * column
        return outlook._replace(log_factor=np.clip(total, -LOG_FACTOR_LIMIT, LOG_FACTOR_LIMIT))

    def reported(
        self, design: Design, trace: Draws, coefficients: np.ndarray
    ) -> dict[str, Reported]:
        gamma, by_period = np.split(trace["volatility"], [len(self.names)], axis=-1)
        found = {"volatility": Reported(gamma, "volatility_term", list(self.names))}
        if len(self.periods):
            levels = by_period - by_period @ self.shares[:, None]
            found["period_volatility"] = Reported.by_period(
                levels, "volatility_period", design, self.periods
            )
        return found

    def phrase(self, design: Design) -> str:
        return "volatility" * self.moves_variance
