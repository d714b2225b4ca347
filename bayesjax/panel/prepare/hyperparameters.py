"""The constants of the priors, from the user's settings and the scale of the data."""

from typing import Any, NamedTuple

import numpy as np

from bayesjax.errors import DataError, listing, suggestion
from bayesjax.panel.blocks.arrays import Hyperparameters
from bayesjax.panel.mixtures.arrays import MixturePrior
from bayesjax.panel.prepare.conditioning import Conditioning
from bayesjax.panel.prepare.design import Design
from bayesjax.panel.prepare.sample import Sample
from bayesjax.panel.prepare.scaling import winsorised

LAG_MEAN, LAG_SD, COVARIATE_SD = 0.5, 1.0, 5.0
# Relative to the residuals' standard deviation.
CONDITION_SLOPE_SD, DRIFT_SD = 0.3, 0.5
MACRO_SD = 2.5  # of a shared covariate's mean slope, relative to the sd of the periods' levels
# A few periods cannot tell how large period shocks are, so the prior of their variance (as a
# share of the residual variance) is nearly uniform in logs above a small floor.
PERIOD_SHAPE, PERIOD_SCALE = 0.25, 0.005
LEVEL_SD, LEVEL_SLOPE_SD, LEVEL_SCALE = 2.0, 1.0, 1.0
WITHIN_ALLOWANCE, FEWEST_WITHIN_DF = 4, 10


class Pooled(NamedTuple):
    """Pooled least squares, whose residual variance is the yardstick of the default priors."""

    beta: np.ndarray
    effects: np.ndarray
    variance: float
    shock_variance: float  # the same, unless differences between units account for most of it
    largest_square: float

    def with_shocks_near(self, variance: float) -> "Pooled":
        """Where a richer regression leaves far less, as past changes do in a smooth series."""
        return self._replace(shock_variance=min(self.shock_variance, WITHIN_ALLOWANCE * variance))


def pooled_regression(sample: Sample, lags: int, levels: np.ndarray) -> Pooled:
    """Regress y on x and w, after taking the period levels out of y and its lags."""
    places = np.searchsorted(sample.periods, sample.outcome_periods - np.arange(lags + 1)[:, None])
    columns = np.concatenate([sample.y[None], sample.x, sample.w])
    columns[: lags + 1] -= levels[places][..., None]
    raw = columns[:, sample.observed]
    y, *regressors = map(winsorised, raw)
    coefficients = np.linalg.lstsq(np.transpose(regressors), y)[0]
    variance = float(np.mean(winsorised(y - coefficients @ regressors) ** 2))
    if variance < 1e-16:
        raise DataError(
            "The regressors predict the outcome exactly, so there are no shocks to model. Check "
            "that the outcome changes over time and that no covariate is a copy of it."
        )
    shocks = min(variance, WITHIN_ALLOWANCE * _within_variance(sample, np.array([y, *regressors])))
    largest = float(np.max((raw[0] - coefficients @ raw[1:]) ** 2))
    return Pooled(
        coefficients[: len(sample.x)], coefficients[len(sample.x) :], variance, shocks, largest
    )


def _within_variance(sample: Sample, values: np.ndarray) -> float:
    """The residual variance of [y, x, w] values when every unit has its own coefficients on w."""
    columns = np.zeros((len(values), *sample.y.shape))
    columns[:, sample.observed] = values
    others, w = np.split(columns.T, [1 + len(sample.x)], axis=2)
    if len(sample.w) > 1:
        inverse = np.linalg.pinv(w)
    else:  # The same, without a decomposition for each unit.
        inverse = w.swapaxes(1, 2) / np.maximum(w.sum(axis=1, keepdims=True), 1)
    y, *x = (others - w @ (inverse @ others)).T[:, sample.observed]
    design = np.reshape(x, (len(x), len(y))).T
    df = np.maximum(sample.observed.sum(axis=0) - len(sample.w), 0).sum() - len(x)
    squares = np.sum((y - design @ np.linalg.lstsq(design, y)[0]) ** 2)
    return squares / df if df >= FEWEST_WITHIN_DF and squares > 1e-16 * df else np.inf


def hyperparameters(
    design: Design, pooled: Pooled, conditioning: Conditioning | None
) -> Hyperparameters:
    """All priors' constants, in standard units."""
    priors, switches, sample = design.specification.priors, design.switches, design.sample
    is_lag = np.arange(len(sample.x)) < design.layout.lags
    beta_mean = LAG_MEAN * (is_lag & (np.arange(len(is_lag)) == 0))
    beta_sd = np.where(is_lag | priors.paper, LAG_SD, COVARIATE_SD * design.collinearity)
    if priors.paper:
        typical, between = _paper_variances(sample, pooled)
        centre, slope = 0 * pooled.effects, 1.0
    else:
        typical, between = pooled.shock_variance, pooled.variance
        centre, slope = pooled.effects, CONDITION_SLOPE_SD
    spread = np.full(len(sample.w), priors.effect_scale * between**0.5)

    def mixture_prior(
        conditional: bool, centre: Any, sd: Any, slope_sd: Any, scale: Any
    ) -> MixturePrior:
        used = conditioning.knots if conditioning and conditional else None
        slopes = len(used.points) if used else 0
        return MixturePrior(
            mean=np.column_stack([centre, *[0 * centre] * slopes]),
            sd=np.column_stack([sd, *[slope_sd] * slopes]),
            scale=np.atleast_1d(scale),
            concentration=np.array(priors.concentration, dtype=float),
            knot_distances=used.distances if used else None,
        )

    effects = mixture_prior(switches.conditional_effects, centre, spread, slope * spread, spread)
    is_macro = np.isin(
        np.arange(len(spread)) + design.layout.common_rows.stop - 2, design.macro_rows
    )
    is_macro[0] = False
    if not priors.paper:  # A pooled regression net of the periods' levels says nothing of those.
        effects.sd[is_macro, 0] += MACRO_SD * design.levels.std()
    if switches.skew:
        effects = effects._replace(
            mean=np.column_stack([effects.mean, 0 * centre]),
            sd=np.column_stack([effects.sd, spread]),
        )
    set_beta_priors(design, beta_mean, beta_sd)

    # The likelihood cannot tell the effect of a period that no equation explains.
    periods = _periods_with_effects(design)
    is_free = np.isin(periods, sample.outcome_periods)
    is_free[0] = False
    steps = np.diff(design.levels) / np.diff(sample.periods)
    usual_drift = DRIFT_SD * pooled.shock_variance**0.5
    return Hyperparameters(
        beta_mean=beta_mean,
        beta_sd=beta_sd / (typical**0.5 if switches.beta_scales_with_sigma2 else 1),
        effects=effects,
        variances=mixture_prior(
            switches.conditional_variances,
            np.log(pooled.shock_variance),
            LEVEL_SD,
            LEVEL_SLOPE_SD,
            LEVEL_SCALE,
        ),
        sigma2=np.array([2.0, typical]),
        bounds=np.array([
            priors.variance_floor * pooled.shock_variance,
            max(1e3 * pooled.variance, 10 * pooled.largest_square),
        ]),
        inverse_gamma=np.array([20.0, pooled.shock_variance]),
        df=np.array([2.0, 0.1]),
        drift_sd=np.array(drift_sd(usual_drift, steps)),
        period_variance=np.array([PERIOD_SHAPE, PERIOD_SCALE * pooled.shock_variance]),
        period_gaps=np.diff(periods).astype(float),
        period_anchors=np.interp(periods, sample.periods, design.levels),
        period_is_free=is_free,
    )  # fmt: skip


def _periods_with_effects(design: Design) -> np.ndarray:
    """A missing wave's effect is integrated out, unless a bound makes its level matter."""
    is_bounded = design.bridges_gaps and np.isfinite(design.scaling.bounds).any()
    if is_bounded and design.switches.time_effects:
        return np.union1d(design.sample.periods, design.rows.periods)
    return design.sample.periods


def drift_sd(usual: float, steps: np.ndarray) -> float:
    """The prior sd of the period effects' drift, given first estimates of their steps.

    It is max(usual, sqrt(m^2 - se^2)), where m is the mean step and se its standard error. Under a
    prior that is too tight for a steady trend, the steps count as shocks and forecasts are flat.
    """
    steps = steps[np.isfinite(steps)]
    if len(steps) < 2:
        return usual
    signal = steps.mean() ** 2 - steps.var(ddof=1) / len(steps)
    return float(np.sqrt(max(usual**2, signal)))


def _paper_variances(sample: Sample, pooled: Pooled) -> tuple[float, float]:
    """The mean of the units' variances of y, and the variance of their means (C.2 and C.5)."""
    lengths = sample.observed.sum(axis=0)
    several, means = sample.y[:, lengths > 1], np.nanmean(sample.y[:, lengths > 0], axis=0)
    within = float(np.nanvar(several, axis=0, ddof=1).mean()) if several.size else 0.0
    between = float(means.var(ddof=1)) if len(means) > 1 else 0.0
    return within or pooled.variance, between or pooled.variance


def set_beta_priors(design: Design, mean: np.ndarray, sd: np.ndarray) -> None:
    """Put the user's own in their places, in standard units."""
    names = design.layout.common_names
    for name, prior in design.specification.priors.beta.items():
        if name not in names:
            raise ValueError(
                f"Priors.beta names {name!r}, but the common coefficients are "
                f"{listing(map(repr, names), 12)}.{suggestion(name, names)}"
            )
        place = names.index(name)
        mean[place], sd[place] = np.divide(prior, design.scaling.beta_units[place])
