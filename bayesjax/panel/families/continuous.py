"""A continuous outcome: normal, t or skewed shocks, after any transform and within any bounds."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtr, softmax

from bayesjax.data.frames import describe_rows, numbers
from bayesjax.errors import DataError
from bayesjax.panel.blocks.arrays import Equations, Hyperparameters, Latent
from bayesjax.panel.blocks.likelihoods.likelihood import Likelihood
from bayesjax.panel.families.family import Conditional, Family, Numbers, Origins, Step
from bayesjax.panel.families.normal import Normal
from bayesjax.panel.families.skewed import SkewedStudent
from bayesjax.panel.families.student import Student
from bayesjax.panel.laws.law import Law
from bayesjax.panel.laws.predictive import Predictive
from bayesjax.panel.laws.scale import Scale
from bayesjax.panel.laws.shocks import Shocks, shocks_of
from bayesjax.panel.laws.transformed import Transformed
from bayesjax.panel.prepare import screening
from bayesjax.panel.prepare.conditioning import Conditioning
from bayesjax.panel.prepare.design import Design, places_among
from bayesjax.panel.prepare.gaps import interpolated
from bayesjax.panel.prepare.hyperparameters import hyperparameters, pooled_regression
from bayesjax.panel.prepare.scaling import centre_and_scale, period_levels, rounded, winsorised
from bayesjax.panel.specification import Specification
from bayesjax.panel.terms.history import History
from bayesjax.panel.terms.initial import InitialConditions
from bayesjax.panel.terms.term import Draws, Moment, Outlook, Reported, Term, Terms

INITIAL_SD, RIDGE_SCALE = 1.0, 0.6
BANDWIDTH = 0.15  # of a kernel at a simulated outcome, in scales of the shock
STEP = 1e-4  # of a derivative, in standard units
# Means after a transform or a bound use the trapezoid rule in the shock's normal score.
NODES = np.linspace(-3.2, 3.2, 17)
LAWS: dict[str, tuple[Likelihood, str]] = {
    "normal": (Normal(), "normal"),
    "student": (Student(), "Student t"),
    "skewed": (SkewedStudent(), "skewed t"),
}


@dataclass(frozen=True)
class Continuous(Family):
    """transform(y*) = index + sigma u, and y is y* held within the bounds."""

    scale: Scale
    shocks: str
    # Where y is exponential in the index, a mean counts nothing beyond this much above the record.
    headroom: float = math.log(2)

    _stored_as: ClassVar[str] = "panel.continuous"
    exposure = None
    is_discrete: ClassVar[bool] = False
    draws_gaps: ClassVar[bool] = True
    detrends_lags: ClassVar[bool] = True
    has_first_outcome_term: ClassVar[bool] = False
    memory: ClassVar[type[Term]] = History
    remedies: ClassVar[dict[str, str]] = {
        **dict.fromkeys(["autocorrelation", "variance", "slope"], "more lags, or history"),
        "kurtosis": "shocks='student', or a variance per unit",
        "skewness": "a transform, a bound, or shocks='skewed'",
        "persistence": "a variance per unit, or volatility",
        "share": "a bound, or another family",
    }

    @property
    def bounds(self) -> np.ndarray:
        return self.scale.bounds

    def read(self, frame: pd.DataFrame, name: Hashable, is_used: Any = True) -> np.ndarray:
        column, scale = frame[name], self.scale
        y = np.where(is_used, numbers(column), np.nan)
        for sign, bound, words in (
            (1, scale.lower, "below lower"),
            (-1, scale.upper, "above upper"),
        ):
            if bound is not None and (is_beyond := sign * y < sign * bound).any():
                raise DataError(
                    f"Column {name!r} is {words}={bound:g} in {describe_rows(column, is_beyond)}. "
                    "Correct those cells, or the bound."
                )
        if scale.transform == "log" and (y <= 0).any():
            raise DataError(
                f"transform='log' needs positive values, but {name!r} is zero or negative "
                f"in {describe_rows(column, y <= 0)}. Use transform='asinh', with lower=0 if the "
                "outcome piles up at zero."
            )
        if scale.transform == "logit" and (is_outside := np.isinf(scale.forward(y))).any():
            raise DataError(
                f"transform='logit' needs shares between 0 and {scale.width:g}, but {name!r} is "
                f"not in {describe_rows(column, is_outside)}. Correct those cells."
            )
        return scale.forward(y)

    def forward(self, values: np.ndarray, log_exposures: Numbers = 0.0) -> np.ndarray:
        return self.scale.forward(values)

    def observed(self, levels: np.ndarray, log_exposures: Numbers = 0.0) -> np.ndarray:
        return self.scale.observed(levels)

    def as_read(self, levels: np.ndarray, log_exposures: np.ndarray) -> np.ndarray:
        if self.scale.transform is None:
            return np.clip(rounded(levels), *self.bounds)
        return super().as_read(levels, log_exposures)

    def unit_of_y(self, centred: np.ndarray, sd: float, time_effects: bool) -> float:
        """The sd around any period effects."""
        if not time_effects:
            return sd
        y = winsorised(centred[~np.isnan(centred).all(axis=1)])
        return max(centre_and_scale(y - period_levels(y)[:, None])[1], 1e-6 * sd)

    def origins(self, centre: float, time_effects: bool) -> Origins:
        """Period effects carry the level of y themselves."""
        return Origins(0.0, 0.0, centre) if time_effects else Origins(centre, centre, 0.0)

    def likelihood(self, given: Specification) -> Likelihood:
        return LAWS[self.shocks][0]

    def hyperparameters(
        self, design: Design, terms: Terms, conditioning: Conditioning | None
    ) -> tuple[Hyperparameters, np.ndarray]:
        is_kept = screening.screened(design.changes, design.is_shrunk)
        sample = screening.only(design.changes, is_kept)
        pooled = pooled_regression(sample, design.layout.lags, design.levels)
        if history := terms.find(History):
            pooled = pooled.with_shocks_near(history.unexplained_variance(design))
        hyper = hyperparameters(design, pooled, conditioning)
        has_slopes = design.switches.conditional_effects and not design.switches.paper
        if conditioning and has_slopes and not terms.find(InitialConditions):
            hyper = _with_free_slopes(hyper, design, conditioning)
        guess = np.zeros(len(is_kept))
        guess[is_kept] = pooled.beta
        return hyper, guess

    @property
    def initial_sds(self) -> tuple[float, float]:
        return INITIAL_SD, INITIAL_SD

    def with_outcomes(self, equations: Equations, design: Design, terms: Terms) -> Equations:
        """A missing outcome starts on a straight line through its gap."""
        rows, lags, (low, high) = design.rows, design.layout.lags, design.scaling.bounds
        places = places_among(rows.periods - np.arange(lags + 1)[:, None], design.effect_periods)
        if not design.layout.draws_gaps:  # A lag is then from the last period that has outcomes.
            places = np.maximum(places[0] - np.arange(lags + 1)[:, None], 0)
        # In a period with no effect of its own, the drawn outcome is net of the period's level.
        omitted = (np.interp(rows.periods, design.periods, design.levels) * (places[0] < 0))[
            :, None
        ]
        y, has_gaps = rows.y, rows.is_missing.any()
        if has_gaps:
            y = np.where(rows.is_missing, _straight_lines(design) - omitted, y)
        censored, capped = rows.y <= low, rows.y >= high
        latent = Latent(
            rows.is_missing if has_gaps else None,
            np.isnan(rows.x[:lags]) & rows.has_equation if has_gaps else None,
            censored if censored.any() else None,
            low - omitted if np.isfinite(low) else None,
            capped if capped.any() else None,
            high - omitted if np.isfinite(high) else None,
        )
        is_drawn = has_gaps or censored.any() or capped.any()
        return equations._replace(
            y=rows.kept(y), periods=places, latent=latent if is_drawn else None
        )

    def log_jacobians(self, design: Design) -> np.ndarray:
        y, scaling = design.rows.y, design.scaling
        slopes = np.log(scaling.scales[0]) + self.scale.log_slope(scaling.outcome(np.nan_to_num(y)))
        has_density = (scaling.bounds[0] < y) & (y < scaling.bounds[1]) & ~design.is_repeat
        return np.where(has_density, -slopes, 0)

    def label(self, name: Hashable) -> str:
        return self.scale.label(name)

    @property
    def distribution(self) -> str:
        return LAWS[self.shocks][1]

    def phrases(self, given: Specification) -> list[str]:
        shocks, prior = self.distribution.replace(" ", "-"), given.variances_prior
        bounds = {"a lower": self.scale.lower, "an upper": self.scale.upper}
        return [
            f"{'one variance' if prior == 'common' else f'a variance per unit ({prior})'}, "
            f"{shocks} shocks",
            *(f"{side} bound of {bound:g}" for side, bound in bounds.items() if bound is not None),
        ]

    def reported(self, design: Design, trace: Draws) -> dict[str, Reported]:
        name = "sigma2" if design.switches.variance_prior.is_common else "sigma2_mean"
        found = {name: Reported(trace["sigma2"] * design.scaling.scales[0] ** 2)}
        return found | {name: Reported(trace[name]) for name in LAWS[self.shocks][0].reported}

    def noise_variance(self, design: Design, trace: Draws) -> np.ndarray:
        return trace["sigma2"] * shocks_of(trace.get("nu"), trace.get("shock_skew")).variance

    def conditional(
        self,
        design: Design,
        outlook: Outlook,
        now: Moment,
        sigma2: np.ndarray,
        log_exposures: np.ndarray,
    ) -> Conditional:
        sd = np.sqrt(sigma2)
        if outlook.log_factor is not None:
            sd = sd * np.exp(outlook.log_factor / 2)
        shape = {name: now.draws[name][:, None] for name in LAWS[self.shocks][0].reported}
        shocks = shocks_of(shape.get("nu"), shape.get("shock_skew"))
        return LocationScale(self.scale, design, outlook, sd, shocks)

    def forecast(self, steps: Iterator[Step], shape: tuple[int, int, int]) -> list[Law]:
        """Scales are kept by period only if they differ, and by unit only if they do."""
        locations, scales = np.empty(shape), list[np.ndarray]()
        shocks = list[Any]([None] * shape[0])
        parameters: dict[str, Any] = {}
        for rows, units, step, law, _ in steps:
            scaling, is_steady = law.design.scaling, law.outlook.log_factor is None
            if not scales:
                is_common = is_steady and law.design.switches.variance_prior.is_common
                size = (shape[1], 1 if is_common else shape[2])
                scales = [np.empty(size)] * shape[0] if is_steady else list(np.empty(shape))
            locations[step, rows, units] = scaling.outcome(law.outlook.mean)
            scales[step][rows, units] = scaling.scales[0] * law.sd
            for name, values in law.shocks.parameters.items():
                parameters.setdefault(name, np.empty((shape[1], 1)))[rows] = values
            shocks[step] = law.outlook.shock and law.outlook.shock.times(scaling.scales[0])
        laws = [
            Predictive(location, scale, shock=shock, **parameters)
            for location, scale, shock in zip(locations, scales, shocks, strict=True)
        ]
        return self.in_data_units(laws, *law.design.large_change_and_span)

    def in_data_units(self, laws: list[Predictive], change: float, span: np.ndarray) -> list[Law]:
        """The laws of successive levels, given the data's large change and their span."""
        if self.is_linear:
            return [*laws]
        headroom = self.headroom if self.is_exponential else np.inf
        return [*Transformed.by_step(laws, self.scale, change, span, headroom)]

    def neighbours(
        self, design: Design, standardised: np.ndarray, log_exposures: np.ndarray
    ) -> tuple[np.ndarray, Numbers]:
        """The indicator of a bound would jump, so both lie inside."""
        low = np.clip(standardised, *(design.scaling.bounds + np.array([STEP, -2 * STEP])))
        pair = np.array([low, low + STEP])
        return pair, np.diff(self.observed(design.scaling.outcome(pair)), axis=0)[0]

    @property
    def notable_values(self) -> dict[str, float]:
        bounds = {"at the lower bound": self.scale.lower, "at the upper bound": self.scale.upper}
        return {words: bound for words, bound in bounds.items() if bound is not None}

    @property
    def is_linear(self) -> bool:
        return self.scale == Scale()

    @property
    def is_exponential(self) -> bool:
        return self.scale.transform in ("log", "asinh")

    def comparable(self) -> "Continuous":
        """The headroom leaves the posterior alone."""
        return Continuous(self.scale, self.shocks)

    def on_axis(self, levels: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        width = {"linear_width": self.scale.width} if self.scale.transform == "asinh" else {}
        name = self.scale.transform if self.scale.transform in ("log", "asinh") else "linear"
        return self.observed(levels), {"value": name, **width}


AS_GIVEN = Continuous(Scale(), "normal")  # reads a column of numbers as it is


@dataclass(frozen=True)
class LocationScale(Conditional):
    """In standard units, in which it also simulates."""

    scale: Scale
    design: Design
    outlook: Outlook
    sd: np.ndarray
    shocks: Shocks

    def simulate(self, rng: np.random.Generator, is_calm: bool) -> np.ndarray:
        shocks = self.sd * self.shocks.sample(rng, self.outlook.mean.shape)
        shocks = self._limited(shocks) if is_calm else shocks
        return np.clip(self.outlook.mean + shocks, *self.design.scaling.bounds)

    def values(self, simulated: np.ndarray) -> np.ndarray:
        return self.scale.observed(self.design.scaling.outcome(simulated))

    def standardised(self, simulated: np.ndarray) -> np.ndarray:
        return simulated

    def expected(self) -> np.ndarray:
        mean = self.outlook.mean[None]
        if self.scale == Scale():
            return self.values(mean)
        total = np.zeros(mean.shape)
        for weight, share in zip(softmax(-(NODES**2) / 2), ndtr(NODES), strict=True):
            total += weight * self.values(
                mean + self._limited(self.sd * self.shocks.quantile(share))
            )
        return total

    def probability_below(self, standardised: np.ndarray) -> np.ndarray:
        below = Predictive(self.outlook.mean, self.sd, **self.shocks.parameters).cdf(standardised)
        low, high = self.design.scaling.bounds
        return np.array(
            [np.where(standardised <= low, 0, below), np.where(standardised >= high, 1, below)]
        )

    def as_simulated(self, standardised: np.ndarray) -> np.ndarray:
        """Outcomes that the units remember, in the form of `simulate`."""
        return standardised

    def resampled(self, rows: np.ndarray, points: np.ndarray) -> "LocationScale":
        """With these (draw, unit) draws, but with a narrow kernel at any of the `points`."""
        mean, sd = (
            np.take_along_axis(np.broadcast_to(values, rows.shape), rows, axis=0)
            for values in (self.outlook.mean, self.sd)
        )
        is_kernel = ~np.isnan(points)
        outlook = Outlook(np.where(is_kernel, points, mean), log_factor=np.zeros(1))
        return replace(self, outlook=outlook, sd=np.where(is_kernel, BANDWIDTH * sd, sd))

    def _limited(self, shocks: np.ndarray) -> np.ndarray:
        """The exponential of a Student t has no mean."""
        if self.scale.transform is None:
            return shocks
        largest = self.design.large_change_and_span[0] / self.design.scaling.scales[0]
        return np.clip(shocks, -largest, largest)


def _straight_lines(design: Design) -> np.ndarray:
    """(T, N) outcomes with lines through the gaps, relative to the periods' levels."""
    periods = np.union1d(design.sample.periods, design.rows.periods)
    levels = np.interp(periods, design.periods, design.levels)[:, None]
    lines = levels + interpolated(design.sample.grid.at(periods)[0] - levels, periods)
    return lines[np.isin(periods, design.rows.periods)]


def _with_free_slopes(
    hyper: Hyperparameters, design: Design, conditioning: Conditioning
) -> Hyperparameters:
    """With priors on the intercept's slopes in the conditioning variables that the data can move.

    In a panel that has run for long, the slope on the first outcome is nearly 1 - beta, and a prior
    that holds it near zero pushes beta toward one. So it gets the prior of an initial condition,
    and any other slope that of a variable which may explain all of y.

    With only its own lags to go by, a short panel also trades beta against the intercepts' scale
    along a ridge. In a stationary one that scale is at most sqrt((1 - beta) / (1 + beta)) times the
    shocks', so the usual prior would pull a high persistence down.
    """
    layout, effects = design.layout, hyper.effects
    is_outcome = np.array(layout.variable_names[layout.conditioning_rows]) == str(layout.y)
    least = conditioning.scales[:, 0].copy()
    least[np.flatnonzero(~is_outcome)] = 1.0
    least *= design.specification.priors.effect_scale * INITIAL_SD
    sd = np.array(effects.sd)
    sd[0, 1 : 1 + len(least)] = np.maximum(sd[0, 1 : 1 + len(least)], least)
    has_ridge = layout.lags and is_outcome.any() and not layout.covariate_columns
    scale = effects.scale * (RIDGE_SCALE if has_ridge else 1)
    return hyper._replace(effects=effects._replace(sd=sd, scale=scale))
