"""First guesses of a spatial panel's missing values, and priors for those with no equation."""

from typing import NamedTuple

import numpy as np

MOST_PASSES, TOLERANCE = 200, 1e-10
# Taking out a unit's mean makes the autocorrelation of noise negative.
FEW_MISSING, PERSISTENT = 0.01, 0.1


class Imputation(NamedTuple):
    """A missing value is its guess plus `sds` times a standard latent variable.

    The model gives the law of a missing outcome. A regressor, or an outcome in the initial period,
    has no equation, so its latent variable is standard normal.
    """

    guesses: np.ndarray  # the values, filled in with a unit's plus a period's mean
    cells: np.ndarray  # (m,), flat places in `guesses`
    sds: np.ndarray  # (m,)
    has_prior: np.ndarray  # (m,)

    @classmethod
    def of(cls, values: np.ndarray, has_initial: bool) -> "Imputation":
        """For (variable, period, unit) values, of which the first is the outcome."""
        is_missing, guesses, sds = np.isnan(values), values.copy(), np.zeros(values.shape)
        is_missing[1:, :has_initial] = False  # The initial period's regressors are not used.
        for place in np.flatnonzero(is_missing.any(axis=(1, 2))):
            fitted, sds[place] = _two_way(values[place])
            guesses[place] = np.where(is_missing[place], fitted, values[place])
        cells = np.flatnonzero(is_missing & (sds > 0))
        variable, period, _ = np.unravel_index(cells, values.shape)
        has_prior = (variable > 0) | (period < has_initial)
        return cls(np.nan_to_num(guesses), cells, sds.ravel()[cells], has_prior)

    def completed(self, latent: np.ndarray) -> np.ndarray:
        """The values at a draw of the latent variables."""
        values = self.guesses.copy()
        values.ravel()[self.cells] += self.sds * latent
        return values


def is_persistent_and_missing(values: np.ndarray, y: np.ndarray) -> bool:
    """Whether a (period, unit) regressor's guesses would err alike, period after period."""
    if np.mean(np.isnan(values) & ~np.isnan(y)) < FEW_MISSING or np.isnan(values).all():
        return False
    residuals = np.nan_to_num(values - _two_way(values)[0])
    squares = np.sum(residuals**2)
    is_inexact = squares > 1e-12 * np.nansum(values**2)
    return bool(is_inexact and np.sum(residuals[1:] * residuals[:-1]) > PERSISTENT * squares)


def _two_way(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unit plus period means, with their sd as predictions: zero if they are exact."""
    is_seen, centre = ~np.isnan(values), np.nanmean(values)
    by_unit, by_period = (np.maximum(is_seen.sum(axis, keepdims=True), 1) for axis in (0, 1))
    residuals, fitted, size = np.nan_to_num(values - centre), centre, np.nanstd(values)
    for _ in range(MOST_PASSES):
        for axis, counts in ((0, by_unit), (1, by_period)):
            means = residuals.sum(axis, keepdims=True) / counts
            residuals, fitted = residuals - means * is_seen, fitted + means
        if np.abs(means).max() <= TOLERANCE * size:
            break
    df = is_seen.sum() - is_seen.any(axis=0).sum() - is_seen.any(axis=1).sum() + 1
    sd = np.sqrt(np.sum(residuals**2) / df) if df > 0 else size
    sds = (sd if sd > 1e-7 * size else 0) * np.sqrt(1 + 1 / by_unit + 1 / by_period)
    # Nothing tells the level of a unit or a period that is never seen.
    is_blind = ~is_seen.any(axis=0) | ~is_seen.any(axis=1, keepdims=True)
    return np.asarray(fitted), np.where(is_blind, size, sds)
