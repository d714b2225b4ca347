"""What the model adds to the user's own regressors, and the kernels' equations that result.

The kernels' beta holds the lags and the common covariates, then the terms of the history, those of
the initial conditions, and last the indicators of a lag at each bound.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesjax.panel.blocks.arrays import Equations, Latent, VolatilityTerms
from bayesjax.panel.prepare import history
from bayesjax.panel.prepare.gaps import Rows, interpolated
from bayesjax.panel.prepare.history import Past, Yardsticks
from bayesjax.panel.prepare.initial import PRIOR_SD, InitialTerms
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.sample import Sample
from bayesjax.panel.prepare.stored_switches import Switches

AT_BOUND_SD = 2.0
VOLATILITY_SD, PERIOD_VOLATILITY_SD, FILLED_SD = 0.25, 0.2, 1.0
AFTER_GAP, FILLED = "lag missing", "covariate interpolated"


@dataclass(frozen=True)
class NoiseTerms:
    """The regressors of the log variance, centred so that sigma2_i is that of a typical row."""

    names: tuple[str, ...]
    centres: np.ndarray
    periods: np.ndarray  # those with an effect of their own
    shares: np.ndarray  # of the equations, by which those effects are centred

    def comparable(self) -> "NoiseTerms":
        """A mean can be rounding error."""
        return replace(self, centres=self.centres + 1)


@dataclass(frozen=True)
class Terms:
    """The constants that build the added terms, for the fitted units and for any others."""

    bridges_gaps: bool = False
    initial: InitialTerms | None = None
    yardsticks: Yardsticks | None = None
    noise: NoiseTerms | None = None
    choices: tuple[str, ...] = ()  # the switches that were picked, and why
    padded_shape: tuple[int, int] | None = None  # the rows and units of the sampler's state
    tiling: tuple[tuple[int, int, int], ...] | None = None  # takes the place of padding
    given_betas: tuple[int, ...] = ()  # those whose prior the user set, whatever sigma is
    has_gaps: bool = False  # whether a discrete outcome has the terms of a lag after a gap

    def comparable(self) -> "Terms":
        """The model is the same whoever picked its switches."""
        return replace(self, choices=())

    def picked(self, switch: str) -> bool:
        """Whether `auto` picked this switch."""
        return any(choice.startswith(f"auto picked {switch}=") for choice in self.choices)


@dataclass(frozen=True)
class Design:
    """Some units' equations, under the constants of a fit."""

    layout: Layout
    switches: Switches
    terms: Terms
    sample: Sample
    rows: Rows
    periods: np.ndarray  # the fit's
    levels: np.ndarray  # first estimates of their effects
    initial_values: np.ndarray | None  # (variable, unit), which mglrx conditions on
    bounds: np.ndarray  # the lower and the upper, standardised, or infinite

    def priors(self) -> dict[str, dict[str, float]]:
        """The added coefficients' names and prior sds, by the variable that reports them."""
        layout, terms = self.layout, self.terms.initial
        names = np.array([f"{layout.y}.L1", f"{layout.y}.L1 at upper"])[np.isfinite(self.bounds)]
        return {
            "history": history.mean_priors(self.switches.history),
            "initial_conditions": terms.priors(layout, PRIOR_SD, PRIOR_SD) if terms else {},
            "at_bound": dict.fromkeys(names.tolist() if layout.lags else [], AT_BOUND_SD),
        }

    def pasts(self, periods: np.ndarray) -> Iterator[Any]:
        """The units' histories before each of some ascending periods."""
        yardsticks, seen = self.terms.yardsticks, self.sample.periods
        assert yardsticks is not None
        levels = self.sample.grid.at(seen)[0]
        levels -= np.interp(seen, self.periods, yardsticks.trend)[:, None]
        past, done = Past.empty(levels.shape[1], self.switches.history), 0
        for stop in np.searchsorted(seen, periods):
            for row in range(done, stop):
                past = past.after(seen[row], levels[row], yardsticks)
            done = stop
            yield past

    def memory(self, period: int) -> Any:
        """What the units remember before that period, if the model uses it."""
        uses_past = self.switches.history or self.switches.volatility or self.layout.discrete
        return next(self.pasts(np.array([period]))) if uses_past else None

    def intercept_terms(self) -> np.ndarray:
        """(term, unit): the terms of the initial conditions."""
        if self.terms.initial is None:
            return np.zeros((0, len(self.sample.grid.units)))
        return self.terms.initial.values(self.layout, self.sample, self.rows, self.first_outcomes)

    @property
    def first_outcomes(self) -> np.ndarray:
        """(lag, unit), or zeros for a model that does not condition on them."""
        if self.initial_values is None:
            return np.zeros((1, len(self.sample.grid.units)))
        return self.initial_values

    def history_terms(self) -> np.ndarray:
        """(term, T, N): the terms of the history in the mean."""
        return self._by_period(len(history.mean_priors(self.switches.history)), Past.mean_terms)

    def noise_terms(self) -> dict[str, np.ndarray]:
        """Every (T, N) regressor that the log variance could have, before centring."""
        rows, terms = self.rows, {}
        if self.switches.volatility:
            values = self._by_period(len(history.NOISE_TERMS), Past.noise_terms)
            terms = dict(zip(history.NOISE_TERMS, values, strict=True))
            terms[AFTER_GAP] = np.isnan(rows.x[: min(self.layout.lags, 1)]).any(axis=0) * 1.0
        return {
            name: own * rows.has_equation
            for name, own in (terms | {FILLED: rows.is_filled}).items()
        }

    def centred_noise(self) -> NoiseTerms | None:
        """The constants of the log variance's terms, if these are the fitted units."""
        terms, counts = self.noise_terms(), self.rows.has_equation.sum(axis=1)
        names = [name for name in terms if name in history.NOISE_TERMS or terms[name].any()]
        centres = [
            terms[name].sum() / counts.sum() * (name in history.NOISE_TERMS) for name in names
        ]
        periods = slice(None if self.switches.volatility else 0)
        shares = counts[periods] / counts.sum()
        noise = NoiseTerms(tuple(names), np.array(centres), self.rows.periods[periods], shares)
        return noise if names else None

    def equations(self) -> Equations:
        """The kernels' arrays."""
        rows, lags = self.rows, self.layout.lags
        since = rows.periods - np.arange(lags + 1)[:, None]
        places = places_among(since, self.periods)
        changes, by_unit = self.history_terms(), self.intercept_terms()
        indicators = at_bounds(rows.x[: min(lags, 1)], self.bounds)
        at_bound = np.reshape(indicators, (len(indicators), *rows.y.shape))
        parts = [rows.x, changes, by_unit[:, None] * rows.has_equation, at_bound]
        x, y = np.concatenate(parts), rows.y
        # In a period with no effect of its own, the drawn outcome is net of the period's level.
        omitted = np.interp(rows.periods, self.periods, self.levels) * (places[0] < 0)
        if rows.is_missing.any():
            y = np.where(rows.is_missing, self._guesses() - omitted[:, None], y)
        y, x, w = (
            np.ascontiguousarray(np.nan_to_num(a) * rows.has_equation) for a in (y, x, rows.w)
        )
        padding = ((len(rows.x) + len(changes), len(at_bound)), (0, 0))
        return Equations(
            y,
            x,
            w,
            rows.has_equation.astype(float),
            places,
            self._latent(omitted),
            self._volatility(),
            np.pad(by_unit, padding) if len(by_unit) else None,
        )

    def _by_period(self, size: int, method: history.TermBuilder) -> np.ndarray:
        values = np.zeros((size, *self.rows.y.shape))
        if size and self.terms.yardsticks is not None:
            periods = self.rows.periods
            for row, past in enumerate(self.pasts(periods)):
                values[:, row] = method(past, periods[row], self.terms.yardsticks)
        return values

    def _guesses(self) -> np.ndarray:
        """Straight lines through the gaps, relative to the periods' levels."""
        periods = np.union1d(self.sample.periods, self.rows.periods)
        levels = np.interp(periods, self.periods, self.levels)[:, None]
        lines = levels + interpolated(self.sample.grid.at(periods)[0] - levels, periods)
        return lines[np.isin(periods, self.rows.periods)]

    def _latent(self, omitted: np.ndarray) -> Latent | None:
        rows, (low, high), has_gaps = self.rows, self.bounds, self.rows.is_missing.any()
        censored, capped = rows.y <= low, rows.y >= high
        if not (has_gaps or censored.any() or capped.any()):
            return None
        return Latent(
            rows.is_missing if has_gaps else None,
            np.isnan(rows.x[: self.layout.lags]) & rows.has_equation if has_gaps else None,
            censored if censored.any() else None,
            low - omitted[:, None] if np.isfinite(low) else None,
            capped if capped.any() else None,
            high - omitted[:, None] if np.isfinite(high) else None,
        )

    def _volatility(self) -> VolatilityTerms | None:
        noise, used = self.terms.noise, self.rows.has_equation
        if noise is None:
            return None
        terms = self.noise_terms()
        by_cell = used * (
            np.array([terms[name] for name in noise.names]) - noise.centres[:, None, None]
        )
        sds = [FILLED_SD if name == FILLED else VOLATILITY_SD for name in noise.names]
        prior_sd = np.append(sds, np.full(len(noise.periods), PERIOD_VOLATILITY_SD))
        places = places_among(self.rows.periods, noise.periods)
        return VolatilityTerms(by_cell, places, noise.shares, prior_sd)


def places_among(periods: np.ndarray, among: np.ndarray) -> np.ndarray:
    """-1 for a period that is not there."""
    return np.where(np.isin(periods, among), np.searchsorted(among, periods), -1)


def at_bounds(lags: Sequence[np.ndarray] | np.ndarray, bounds: np.ndarray) -> list[np.ndarray]:
    """For each bound that there is, whether the first of any lags is at it."""
    sides = [
        (sign, bound) for sign, bound in zip((1, -1), bounds, strict=True) if np.isfinite(bound)
    ]
    return [sign * lag <= sign * bound for sign, bound in sides for lag in lags[:1]]
