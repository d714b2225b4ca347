"""Regressors that the caller made from W, or from past outcomes."""

from dataclasses import replace

import numpy as np

from bayesjax.errors import DataError, counted, listing
from bayesjax.spatial.prepare.imputation import two_way_fit
from bayesjax.spatial.prepare.sample import Feedback, Sample, times

# A column copies another if that leaves less than this share of its variance, as rounding would.
COPIED = 1e-6
# The outcome drives a regressor if it explains this share of what the regressors leave of it.
DRIVEN = 0.9
FEWEST_CELLS, LONGEST_LAG = 12, 12
FLAT_PRIOR = "To accept that bias, which is small with many periods, pass priors='paper'."


def check_spatial_lags(sample: Sample) -> None:
    """Refuse W y as a regressor, which is endogenous, and W x, whose impacts belong to x."""
    for lag in _spatial_lags(sample, sample.y):
        for name in _copies(sample, lag):
            raise DataError(
                f"{name!r} is W times the outcome, so it depends on the same period's shocks and "
                "its coefficient would be biased. Leave it out of x: lag=True estimates it as rho."
            )
    for source, values in zip(sample.coefs, sample.x, strict=False):
        if not (np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)).any():
            continue  # W times what all units share is just its interaction with a regime.
        for lag in _spatial_lags(sample, values):
            for name in _copies(sample, lag):
                if name != source:
                    raise DataError(
                        f"{name!r} is W times {source!r}. As a regressor of its own it would make "
                        f"the impacts of both wrong. Leave it out of x, and use "
                        f"durbin=[{source!r}]."
                    )


def with_feedback(sample: Sample) -> Sample:
    """The sample, knowing of any regressor that carries the last period's outcome.

    Fixed effects bias such a regressor's coefficient (Nickell 1981). Those that we cannot correct
    for are refused.
    """
    if sample.fixed_effects is None:
        return sample
    _check_no_other_time_lags(sample)
    if not (found := _feedbacks(sample)):
        return sample
    names = listing(repr(sample.coefs[feedback.place]) for feedback in found)
    if len(found) > 1 or sample.dynamics is not None:
        raise DataError(
            f"Past values of {sample.outcome!r} make up {names}. Fixed effects bias such "
            "coefficients, and that can be corrected for only one such regressor, or for "
            f"dynamic=True alone. Keep one. {FLAT_PRIOR}"
        )
    if np.isnan([sample.y, sample.x[found[0].place]]).any():
        raise DataError(
            f"Past values of {sample.outcome!r} make up {names}, so the missing values of the two "
            "cannot be drawn apart. Leave it out of x, and use dynamic=True. If it is the level "
            "and the outcome is its growth, make the level the outcome."
        )
    return replace(sample, feedback=found[0])


def _check_no_other_time_lags(sample: Sample) -> None:
    for distance in range(1, min(LONGEST_LAG + 1, len(sample.y))):
        earlier = np.full_like(sample.y, np.nan)
        earlier[distance:] = sample.y[:-distance]
        # W times the last value may come with the last value, which `check_spatial_lags` names.
        for lag in _spatial_lags(sample, earlier) + [earlier] * (distance > 1):
            for name in _copies(sample, lag):
                what = repr(sample.outcome) if lag is earlier else f"W times {sample.outcome!r}"
                raise DataError(
                    f"{name!r} is {what}, {counted(distance, 'period')} earlier, and fixed effects "
                    "bias its coefficient. Leave it out of x, and use dynamic=True, which adds "
                    f"the last period's outcomes and corrects for them. {FLAT_PRIOR}"
                )


def _feedbacks(sample: Sample) -> list[Feedback]:
    """By regressing each x_t+1 on y_t and on all of X_t, net of unit and period effects."""
    count = len(sample.x)
    values = np.concatenate([sample.x[:, 1:], sample.x[:, :-1], sample.y[None, :-1]])
    is_seen = ~np.isnan(values).any(axis=0)
    effects = is_seen.any(axis=0).sum() + is_seen.any(axis=1).sum()
    if not count or is_seen.sum() - effects - count < FEWEST_CELLS:
        return []
    values = np.where(is_seen, values, np.nan)
    sizes = np.nanstd(values, axis=(1, 2))
    sizes[sizes == 0] = 1
    within = np.array([(column - two_way_fit(column)[0])[is_seen] for column in values]).T / sizes
    within[:, within.std(axis=0) < 1e-7] = 0
    later, earlier = np.split(within, [count], axis=1)
    slopes = np.linalg.lstsq(earlier, later, 1e-9)[0]
    with_outcome = np.var(later - earlier @ slopes, axis=0)
    regressors = earlier[:, :-1]
    without = np.var(later - regressors @ np.linalg.lstsq(regressors, later, 1e-9)[0], axis=0)
    is_driven = (with_outcome < (1 - DRIVEN) * without) & (without > COPIED * later.var(axis=0))
    slopes *= sizes[:count] / sizes[count:, None]
    return [
        Feedback(place, float(slopes[place, place].round(6)), float(slopes[-1, place]))
        for place in np.flatnonzero(is_driven).tolist()
    ]


def _spatial_lags(sample: Sample, values: np.ndarray) -> list[np.ndarray]:
    """With the period's matrix, with each regime's in its periods, and with each in all periods."""
    by_regime = np.where(sample.active[..., None], sample.lagged(values), 0)
    throughout = [times(matrix, values) for matrix in sample.matrices]
    return throughout if sample.active.all() else [by_regime.sum(axis=0), *by_regime, *throughout]


def _copies(sample: Sample, values: np.ndarray) -> list[str]:
    """The regressors that equal these values, in whatever units and from whatever origin."""
    regressors, names = sample.x, []
    if sample.fixed_effects is not None:  # Large unit effects would make any two columns alike.
        regressors, values = np.diff(regressors, axis=1), np.diff(values, axis=0)
    for name, column in zip(sample.coefs, regressors, strict=False):
        pair = np.array([column, values])[:, ~np.isnan(column + values)]
        if pair.shape[1] < FEWEST_CELLS or (pair.std(axis=1) <= 1e-9 * abs(pair).max(axis=1)).any():
            continue
        if 1 - np.corrcoef(pair)[0, 1] ** 2 < COPIED:
            names.append(name)
    return names
