"""The lagged intercept W 1, without which some models depend on where their variables' zeros lie.

Adding c to y adds (1 - rho_r W_r) 1 c to the equation. The fixed effects or the intercept absorb
that, unless the regimes switch or the rows of W have unequal sums.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from bayesjax.spatial.kernels.determinants import Determinants, log_determinants
from bayesjax.spatial.prepare.checks import check_identified
from bayesjax.spatial.prepare.sample import ONLY_REGIME, Sample

TEST_SIZE, MOSTLY, ABSORBED = 0.01, 0.5, 1e-6


def with_lagged_intercepts(sample: Sample, table: Determinants, is_wanted: bool) -> Sample:
    """With those that nothing else absorbs.

    Unless `is_wanted`, they are added only where a likelihood ratio asks for them, or where the
    variables' distance from zero would decide how the regimes differ.
    """
    has_lags = sample.has_lag or sample.durbin or sample.dynamics is not None
    if not has_lags or not (regimes := _unabsorbed(sample)):
        return sample
    names = [f"W.intercept[{sample.regimes[place]}]" for place in regimes]
    if sample.regimes == [ONLY_REGIME]:
        names = ["W.intercept"]
    place = len(sample.x) + len(sample.durbin)
    coefs = [*sample.coefs[:place], *names, *sample.coefs[place:]]
    wider = replace(sample, coefs=coefs, lagged_intercepts=regimes)
    if is_wanted:
        check_identified(wider)
        return wider
    if wider.free_observations <= len(wider.columns):
        return sample
    if not sample.active.all() and _share_from_levels(sample, regimes) > MOSTLY:
        return wider
    height, residuals = _maximum(wider, table)
    ratio = 2 * (height - _maximum(sample, table)[0]) / _design_effect(wider, residuals)
    return wider if special.chdtrc(len(regimes), max(ratio, 0)) < TEST_SIZE else sample


def _unabsorbed(sample: Sample) -> tuple[int, ...]:
    """The regimes whose W 1 is no combination of the fixed effects, x and the earlier ones."""
    spanning = list(sample.demeaned(sample.columns[: len(sample.x) + len(sample.durbin)]))
    regimes = []
    for place, column in enumerate(sample.lagged(np.ones(sample.y.shape))):
        within = sample.demeaned(column)
        left = _residuals(within[None], np.reshape(spanning, (-1, *column.shape)))
        if np.linalg.norm(left) > ABSORBED * np.linalg.norm(column):
            regimes.append(place)
            spanning.append(within)
    return tuple(regimes)


def _share_from_levels(sample: Sample, regimes: tuple[int, ...]) -> float:
    """The largest squared canonical correlation between the lags and the W 1, given x."""
    x, lags = np.split(sample.demeaned(sample.columns[:-1]), [len(sample.x)])
    levels = sample.demeaned(sample.lagged(np.ones(sample.y.shape))[list(regimes)])
    first, second = (np.linalg.qr(_residuals(columns, x))[0] for columns in (lags, levels))
    return float(np.linalg.norm(first.T @ second, 2) ** 2)


def _maximum(sample: Sample, table: Determinants) -> tuple[float, np.ndarray]:
    """The most of n (sum_r T_r log|I - rho_r W_r| / (N T) - log(squares) / 2), with one variance.

    n counts the observations that the fixed effects leave. Also returns the residuals there.
    """
    regressors, rest = np.split(sample.demeaned(sample.columns), [len(sample.coefs)])
    partialled = _residuals(rest, regressors)
    triangle = np.linalg.qr(partialled, mode="r")
    shares = sample.active.sum(axis=1) / sample.y.size

    def loss(rho: np.ndarray) -> float:
        determinants = shares @ log_determinants(table, rho) if sample.has_lag else 0
        misfit = np.log(np.linalg.norm(triangle @ np.append(-rho, 1)))
        return float(sample.free_observations * (misfit - determinants))

    rho = np.zeros(sample.rho_count)
    if sample.has_lag:
        rho = optimize.minimize(loss, rho, bounds=np.asarray(table.ends) * (1 - 1e-6)).x
    return -loss(rho), partialled @ np.append(-rho, 1)


def _design_effect(sample: Sample, residuals: np.ndarray) -> float:
    """By how much unequal variances, or shocks that last within units, inflate the ratio.

    It is the mean variance of the standardised scores, clustered by unit (Rao and Scott 1981).
    """
    columns, first = sample.demeaned(sample.columns), len(sample.x) + len(sample.durbin)
    tested = np.arange(first, first + len(sample.lagged_intercepts))
    others = np.delete(columns[: len(sample.coefs)], tested, axis=0)
    basis = np.linalg.qr(_residuals(columns[tested], others))[0]
    scores = (basis * residuals[:, None]).reshape(*sample.y.shape, -1).sum(axis=0)
    variance = np.sum(residuals**2) / sample.free_observations
    return max(1.0, np.sum(scores**2) / len(tested) / variance)


def _residuals(targets: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """(cell, target), from the least squares of (target, T, N) on (regressor, T, N) values."""
    cells = targets[0].size
    design, outcomes = regressors.reshape(-1, cells).T, targets.reshape(-1, cells).T
    basis = np.linalg.qr(design)[0]
    return outcomes - basis @ (basis.T @ outcomes)
