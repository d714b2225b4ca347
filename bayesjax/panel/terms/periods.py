"""The period effects g_t: as fitted where they were, and otherwise simulated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesjax.errors import listing
from bayesjax.panel.laws.predictive import CommonShock
from bayesjax.panel.prepare import shared
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.prepare.scaling import winsorised
from bayesjax.panel.terms.term import Draws, Horizon, Moment, Outlook, Reported, Term, Terms
from bayesjax.panel.terms.trend_laws import WINDOW, steps_by_draw


@dataclass(frozen=True)
class Yardsticks:
    """The common trend of the fitted outcomes, and their spread around it, in standard units."""

    periods: np.ndarray
    trend: np.ndarray  # the running sum of the median changes; without period effects, a constant
    change: float  # the mean absolute change around that trend
    level_sd: float

    @classmethod
    def of(cls, design: Design) -> "Yardsticks":
        """Where no unit is in two periods, the trend's step is that of their levels."""
        y = winsorised(design.outcomes)
        trend = np.zeros(len(y))
        if design.switches.time_effects:
            steps = np.ma.median(np.ma.masked_invalid(np.diff(y, axis=0)), axis=1)
            is_empty = np.ma.getmaskarray(steps)
            trend[1:] = np.where(is_empty, np.diff(design.levels), steps.data).cumsum()
        relative = y - trend[:, None]
        sizes = np.abs(np.diff(relative, axis=0))
        change = np.nansum(sizes) / max(np.sum(~np.isnan(sizes)), 1)
        spreads = [
            float(spread) if spread > 1e-9 else 1.0 for spread in (change, np.nanstd(relative))
        ]
        return cls(design.periods, trend + np.nanmean(relative), *spreads)

    def comparable(self) -> "Yardsticks":
        """In centred data the trend can be rounding error, so it is judged beside the scale."""
        return replace(self, trend=self.trend + self.level_sd)

    def trend_in(self, period: int) -> float:
        """After the fitted periods, it stays at its last value."""
        return float(np.interp(period, self.periods, self.trend))


class PeriodEffect(NamedTuple):
    """One period, in standard units. Arrays are (draw, 1)."""

    level: np.ndarray  # g
    shock: CommonShock | None = None  # the part of g that was simulated last
    rise: np.ndarray | None = None  # of the common trend, since the last fitted period


@dataclass(frozen=True)
class PeriodEffects(Term):
    """A random walk with drift. If the family detrends its lags, it adds g_t - sum beta_l g_t-l."""

    # For a forecast that averages over several laws: the mean absolute change, which is their unit.
    averaging_unit: float | None

    name: ClassVar[str] = "period_effects"
    _stored_as: ClassVar[str] = "panel.period-effects"
    nuisance: ClassVar[tuple[str, ...]] = ("period_effects",)
    is_detail: ClassVar[bool] = False

    @classmethod
    def of(cls, design: Design, earlier: Terms) -> Self | None:
        kind = design.specification.time_effects
        if not kind or earlier.find(PeriodEffects):
            return None
        # A scenario runs over several periods, in which a random walk misses lasting shocks.
        # The laws are of a trend in the outcome's units, so a discrete index keeps its walk.
        has_scenario = len(design.macro_rows) and design.layout.family.detrends_lags
        is_averaged = kind == "averaged" or has_scenario
        return cls(Yardsticks.of(design).change if is_averaged else None)

    def common(
        self, design: Design, draws: Draws, horizon: Horizon, rng: np.random.Generator
    ) -> Callable[[int], PeriodEffect]:
        last, end = int(design.periods[-1]), horizon.periods[-1]
        is_averaged = self.averaging_unit is not None and end > last
        first = horizon.periods[0] - max(design.layout.lags, 1)
        periods = range(first, (last if is_averaged else end) + 1)
        effects = _random_walk(design, draws, periods, horizon.origin, rng)
        if end > last:
            effects |= self._later(effects, design, draws, horizon, rng)
        if horizon.is_calm:
            effects |= dict.fromkeys(range(horizon.origin, end + 1), effects[horizon.origin])
        if end > last and design.layout.shared and self._rise_has_covariates(design):
            # What moves all units is no change of their own.
            macro = macro_path(design, draws, horizon, int(design.periods[0]))[:, last - end - 1 :]
            for step, period in enumerate(range(last + 1, end + 1), 1):
                rise = macro[:, [step]] - macro[:, :1]
                rise += 0 if effects[period].rise is None else effects[period].rise
                effects[period] = effects[period]._replace(rise=rise)
        return effects.__getitem__

    def forward(self, outlook: Outlook, now: Moment) -> Outlook:
        effect_in, period, layout = (
            now.common[self.name],
            now.known.period,
            now.known.scaling.layout,
        )
        intercept = effect_in(period).level[now.rows]
        for lag in range(layout.lags if layout.family.detrends_lags else 0):
            lagged = effect_in(period - lag - 1).level[now.rows]
            intercept = intercept - now.draws["beta"][:, lag, None] * lagged
        return outlook._replace(mean=outlook.mean + intercept, shock=effect_in(period).shock)

    def reported(
        self, design: Design, trace: Draws, coefficients: np.ndarray
    ) -> dict[str, Reported]:
        unit = design.scaling.scales[0]
        origin = design.layout.family.origins(design.scaling.centres[0], True).period_effects
        levels = origin + unit * trace["period_effects"]
        return {
            "period_effects": Reported.by_period(levels, "period", design, design.effect_periods),
            "period_drift": Reported(unit * trace["period_drift"]),
            "period_sd": Reported(unit * trace["period_sd"]),
        }

    def warnings(self, design: Design) -> list[str]:
        names = absorbed_slopes(design)
        absorbed = (
            f"{listing(map(repr, names))} is the same for all units in each period, so the "
            "period effects absorb the mean of its coefficients, and only their differences "
            "are identified. To estimate the mean too, use time_effects=False."
        )
        return [absorbed] if len(names) else []

    def _rise_has_covariates(self, design: Design) -> bool:
        return design.layout.family.detrends_lags

    def _later(
        self,
        effects: dict[int, PeriodEffect],
        design: Design,
        draws: Draws,
        horizon: Horizon,
        rng: np.random.Generator,
    ) -> dict[int, PeriodEffect]:
        """The periods after the fitted ones. The common trend is g plus the average unit's z.

        The shared covariates' part of that is left out here, since the scenario gives it.
        """
        if not design.layout.family.detrends_lags:
            return {}
        last, end = int(design.periods[-1]), horizon.periods[-1]
        window = design.periods[design.periods >= last - WINDOW]
        levels = design.levels[-len(window) :]
        if design.layout.shared:
            macro = macro_path(design, draws, horizon, int(design.periods[0]))
            levels = levels - macro[:, window - design.periods[0]]
        average = _average_unit(design, draws, window, levels, end)
        trend = _effects_in(window, design, draws) + average[:, window - window[0]]
        later = range(last + 1, end + 1)
        # What the trend has risen by if g is zero.
        rest = average[:, -len(later) :] - trend[:, -1:]
        if (unit := self.averaging_unit) is None:
            coming = [effects[period] for period in later]
        else:
            steps = steps_by_draw(window, trend / unit, len(later), bool(design.layout.shared), rng)
            levels = unit * steps.values.cumsum(axis=1) - rest
            shocks, sds = unit * steps.shocks, unit * steps.sds
            coming = [
                PeriodEffect(levels[:, [step]], CommonShock(shocks[:, [step]], sds[:, [step]]))
                for step in range(len(later))
            ]
        return {
            later[step]: effect._replace(rise=effect.level + rest[:, [step]])
            for step, effect in enumerate(coming)
        }


def absorbed_slopes(design: Design) -> list[str]:
    """The varying covariates, such as a linear trend, whose mean slope is part of g."""
    layout = design.layout
    rows = np.setdiff1d(layout.shared, design.macro_rows).astype(int) - layout.common_rows.stop + 2
    return [layout.varying_names[row] for row in rows if row > 0 and design.switches.time_effects]


def macro_path(design: Design, draws: Draws, horizon: Horizon, first: int) -> np.ndarray:
    """(draw, period) from `first` to the horizon's end: the shared covariates' part of a mean z.

    That is a_t = sum_l beta_l a_t-l + gamma' x_t, as if x had always been at its first value.
    """
    layout, rows, last = design.layout, list(design.layout.shared), int(design.periods[-1])
    x = shared.paths(layout, design.sample.grid, np.arange(first, last + 1))
    ahead = horizon.covariates[rows][:, np.array(horizon.periods) > last]
    x = np.hstack([x, np.ma.masked_invalid(ahead).mean(axis=2).filled(np.nan)])
    x = pd.DataFrame(x.T).interpolate(limit_direction="both").to_numpy().T
    slopes = np.hstack(
        [draws["beta"][:, layout.lags : len(layout.common_names)], draws["effects_mean"][:, 1:]]
    )
    return _through_lags(design, draws, slopes[:, rows] @ (x - x[:, :1]))


def _random_walk(
    design: Design, draws: Draws, periods: range, origin: int, rng: np.random.Generator
) -> dict[int, PeriodEffect]:
    """By period. Those up to the `origin` that the fit lacks are interpolated."""
    fitted, levels = design.effect_periods, draws["period_effects"]
    effects: dict[int, PeriodEffect] = {}
    # One shock serves all units in a draw, so its noise would not average out over them.
    strata = ndtri((np.arange(len(levels)) + 0.5) / len(levels))
    for period in periods:
        if period in fitted or period <= origin:
            place = np.interp(period, fitted, np.arange(len(fitted)))
            ends, share = levels[:, [int(place), int(np.ceil(place))]], place % 1
            effects[period] = PeriodEffect(ends @ [[1 - share], [share]])
        else:
            sd = draws["period_sd"][:, None]
            shock = CommonShock(sd * rng.permutation(strata)[:, None], sd)
            step = draws["period_drift"][:, None] + shock.value
            effects[period] = PeriodEffect(effects[period - 1].level + step, shock)
    return effects


def _effects_in(periods: np.ndarray, design: Design, draws: Draws) -> np.ndarray:
    """(draw, period), for some fitted periods."""
    return draws["period_effects"][:, np.searchsorted(design.effect_periods, periods)]


def _average_unit(
    design: Design, draws: Draws, window: np.ndarray, levels: np.ndarray, end: int
) -> np.ndarray:
    """(draw, period) from the window's start to `end`: the part of the common trend that is in z.

    The likelihood cannot tell a path of g from a constant in every unit's equation, which builds
    up through the lags. This is the path of the constant that brings g closest to the data's own
    period levels, so that the two together are the common trend.
    """
    has_lags = np.arange(end - window[0] + 1) >= max(design.layout.lags, 1)
    path = _through_lags(design, draws, np.tile(1.0 * has_lags, (len(draws["beta"]), 1)))
    seen = path[:, window - window[0]]
    seen -= seen.mean(axis=1, keepdims=True)
    gaps = levels - _effects_in(window, design, draws)
    constant = np.sum(seen * gaps, axis=1) / np.maximum(np.sum(seen**2, axis=1), 1e-300)
    return constant[:, None] * path


def _through_lags(design: Design, draws: Draws, inputs: np.ndarray) -> np.ndarray:
    """(draw, period): a_t = sum_l beta_l a_t-l + input_t, from zero."""
    lags, path = design.layout.lags, inputs.copy()
    for place in range(1, path.shape[1]):
        earlier = path[:, max(place - lags, 0) : place][:, ::-1]
        path[:, place] += np.sum(draws["beta"][:, : earlier.shape[1]] * earlier, axis=1)
    return path
