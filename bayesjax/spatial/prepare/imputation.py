"""First guesses of a spatial panel's missing values, from which the samplers measure them."""

from typing import NamedTuple

import numpy as np

MOST_PASSES, TOLERANCE = 200, 1e-10


class Imputation(NamedTuple):
    """A missing value is its guess plus `sds` times a latent variable.

    The model gives the law of a missing outcome, and `regressor_law` that of a regressor. An
    outcome in the initial period has no equation, so its latent variable is standard normal.
    """

    guesses: np.ndarray  # the values, filled in with a unit's plus a period's mean
    cells: np.ndarray  # (m,), flat places in `guesses`
    sds: np.ndarray  # (m,)
    is_initial: np.ndarray  # (m,)

    @classmethod
    def of(cls, values: np.ndarray, has_initial: bool) -> "Imputation":
        """For (variable, period, unit) values, of which the first is the outcome."""
        is_missing, guesses, sds = np.isnan(values), values.copy(), np.zeros(values.shape)
        is_missing[1:, :has_initial] = False  # The initial period's regressors are not used.
        for place in np.flatnonzero(is_missing.any(axis=(1, 2))):
            fitted, sds[place] = two_way_fit(values[place])
            guesses[place] = np.where(is_missing[place], fitted, values[place])
        cells = np.flatnonzero(is_missing & (sds > 0))
        is_initial = np.unravel_index(cells, values.shape)[1] < has_initial
        return cls(np.nan_to_num(guesses), cells, sds.ravel()[cells], is_initial)

    def completed(self, latent: np.ndarray | float) -> np.ndarray:
        """The values at a draw of the latent variables."""
        values = self.guesses.copy()
        values.ravel()[self.cells] += self.sds * latent
        return values


def two_way_fit(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
