"""Period effects that have a season. The fit is as for any, and the forecast knows the cycle.

The common trend is what the period effects add to the index of a unit whose lags lie on the
common path c:

    trend_t = g_t + sum_l beta_l c_t-l,    less sum_l beta_l g_t-l if the family detrends its lags

The filters forecast it as one more series. Where each unit has its own level they forecast c
instead, and the trend follows it: any lasting gap between the two would build up in those levels.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import ndtri, softmax

from bayesjax.panel.laws.predictive import CommonShock
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.terms.filters import Bank, Filtered, profile_variances, variance_grid
from bayesjax.panel.terms.periods import PeriodEffect, PeriodEffects
from bayesjax.panel.terms.seasons import Seasons
from bayesjax.panel.terms.term import Draws, Horizon, Terms

SHOCK_DF, LEAST_SLOPE = 8.0, 0.5
PROFILES, DRIFTS, UNLIKE_THE_UNITS = (0.05, 0.5, 4, 40, 400, 4000), (0.003, 0.03), 0.1


class Series(NamedTuple):
    """After its fitted values. At a value v, the common path is origin + v / slope."""

    filtered: Filtered
    origin: float
    slope: float


@dataclass(frozen=True)
class SeasonalEffects(PeriodEffects):
    """It takes the place of `PeriodEffects`."""

    seasons: Seasons

    _stored_as: ClassVar[str] = "panel.seasonal-effects"

    @classmethod
    def of(cls, design: Design, earlier: Terms) -> Self | None:
        seasons = earlier.find(Seasons)
        return cls(None, seasons) if seasons and design.specification.time_effects else None

    @cached_property
    def bank(self) -> Bank:
        """The trend is taken to wander as the units do, with a steady profile of any size."""
        own = self.seasons.bank
        parts, places = np.unique(own.variances[:4], axis=1, return_inverse=True)
        weights = np.bincount(places.ravel(), softmax(own.log_prior))
        profiles = list(itertools.product(PROFILES, DRIFTS))
        alike = np.transpose(
            [(*rest, *profile_variances(*pair)) for rest in parts.T for pair in profiles]
        )
        others = variance_grid()
        prior = np.append(
            np.repeat(weights / len(profiles), len(profiles)),
            np.full(others.shape[1], UNLIKE_THE_UNITS / others.shape[1]),
        )
        return Bank(own.length, np.hstack([alike, others]), np.log(prior))

    def trend(self, design: Design, draws: Draws) -> np.ndarray:
        """(draw, period), in the consecutive periods of c, and NaN where it is not known."""
        path, places = self.seasons.path, design.periods - self.seasons.first
        span, of_g = np.arange(len(path)), design.effect_periods - self.seasons.first
        g = np.array([np.interp(span, of_g, levels) for levels in draws["period_effects"]])
        lagged = np.interp(span, places, path[places]) - design.layout.family.detrends_lags * g
        trend = g.copy()
        for lag in range(1, design.layout.lags + 1):
            trend[:, lag:] += draws["beta"][:, lag - 1, None] * lagged[:, :-lag]
        is_known = np.isin(span, design.sample.outcome_periods - self.seasons.first)
        # In the first cycle the period effects also stand in for the units' unknown profiles.
        is_settled = is_known & (span > self.seasons.bank.length)
        is_known = is_settled if is_settled.sum() > self.seasons.bank.length / 2 else is_known
        return np.where(is_known, trend, np.nan)

    def series(self, design: Design, trend: np.ndarray) -> "Series":
        """What is forecast, on the scale of the index."""
        path, mean = self.seasons.path, trend.mean(axis=0)
        is_known, slope = ~np.isnan(mean), 1.0
        gaps = path - path[is_known].mean()
        if not design.layout.family.detrends_lags:  # c is then on the scale of the lags.
            slope = max(np.polyfit(gaps[is_known], mean[is_known], 1)[0], LEAST_SLOPE)
        line = mean[is_known].mean() + slope * gaps
        values = line if self.seasons.has_level else np.where(is_known, mean, line)
        origin = path[is_known].mean() - mean[is_known].mean() / slope
        return Series(self.bank.through(values[:, None]), origin, slope)

    def _rise_has_covariates(self, design: Design) -> bool:
        """c is net of them."""
        return False

    def _later(
        self,
        effects: dict[int, PeriodEffect],
        design: Design,
        draws: Draws,
        horizon: Horizon,
        rng: np.random.Generator,
    ) -> dict[int, PeriodEffect]:
        trend, last, lags = self.trend(design, draws), int(design.periods[-1]), design.layout.lags
        size, series = len(trend), self.series(design, trend)
        offsets = np.nanmean(trend - trend.mean(axis=0), axis=1, keepdims=True)
        if self.seasons.has_level and design.layout.family.detrends_lags:
            # The average unit then stays on c, so that no noise in the fit turns into a drift.
            offsets = series.origin - draws["effects_mean"][:, :1]
        c = {period: self.seasons.common_in(period) for period in range(last - lags, last + 1)}
        effects = dict(effects)

        # One shock serves all units in a draw, so its noise would not average out over them.
        strata = ((np.arange(size) + 0.5) / size)[:, None]
        filtered = series.filtered.drawn(rng.permutation(strata))
        count = max(filtered.errors.item(), 1)
        scales = filtered.scales * count / rng.chisquare(count, (size, 1))
        for period in range(last + 1, horizon.periods[-1] + 1):
            tails = (SHOCK_DF - 2) / rng.chisquare(SHOCK_DF, (size, 1))
            sd = np.sqrt(scales * tails * self.bank.variance(filtered))
            shock = CommonShock(sd * ndtri(rng.permutation(strata)), sd)
            value = self.bank.prediction(filtered) + shock.value
            filtered = self.bank.after(filtered, value)
            level = value + offsets
            for lag in range(1, lags + 1):
                g = design.layout.family.detrends_lags * effects[period - lag].level
                level = level - draws["beta"][:, lag - 1, None] * (c[period - lag] - g)
            c[period] = series.origin + value / series.slope
            effects[period] = PeriodEffect(level, shock, c[period] - c[last])
        return effects
