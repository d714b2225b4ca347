"""How much wider a default prior must be on these data, so that it does not decide the answer.

Each rule leaves the usual prior as it is on data for which that is wide enough.
"""

import numpy as np

from bayesjax.panel.prepare.sample import Sample

# A standardised regressor's prior is wide enough if the others leave it this much of its sd.
USUAL_PARTIAL_SD = 0.5


def for_collinearity(sample: Sample, lags: int, is_open: np.ndarray, by_period: bool) -> np.ndarray:
    """What multiplies the prior sd of each coefficient in x.

    A coefficient can be as large as sd(y) / s, where s is the sd of its covariate given the other
    covariates and any period dummies. So the factor is max(1, USUAL_PARTIAL_SD / s), which matters
    for a year and its square, or for a covariate that is mostly a common trend. It is one for the
    lags, and where `is_open` leaves a coefficient to a shrinkage prior.
    """
    used, factors = sample.observed, np.ones(len(sample.x))
    places = lags + np.flatnonzero(~is_open[lags:])
    if not len(places):
        return factors
    columns = np.where(used, np.concatenate([sample.x[places], sample.w[1:]]), 0)
    axes = (2,) if by_period else (1, 2)
    counts = np.maximum(used[None].sum(axis=axes, keepdims=True), 1)
    centred = (columns - columns.sum(axis=axes, keepdims=True) / counts)[:, used]
    covariates, varying = np.split(centred, [len(places)])
    covariates = covariates - np.linalg.lstsq(varying.T, covariates.T)[0].T @ varying
    inverse_root = np.linalg.pinv(np.linalg.qr(covariates.T, mode="r"))
    partial_sds = 1 / np.sqrt(used.sum() * np.sum(inverse_root**2, axis=1))
    factors[places] = np.maximum(1, USUAL_PARTIAL_SD / partial_sds)
    return factors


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
