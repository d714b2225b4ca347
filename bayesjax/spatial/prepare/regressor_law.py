"""The law from which a regressor's missing values are drawn, fitted to the values that are seen.

    x_it = period effect + gamma' (earlier regressors)_it + delta (neighbours' x)_it + r_it

The regressors take turns from the most complete to the least. Each unit's path r_i is normal, and
is the sum of a level, a trend, an autoregression and noise, times a scale of the unit's own.
"""

import numpy as np
from scipy import optimize, sparse

from bayesjax.spatial.kernels.arrays import RegressorLaw
from bayesjax.spatial.prepare.sample import Sample, times

PASSES = 3
MOST_UNITS = 300  # They are enough to tell the four numbers of a path's covariance.
SCALE_DF = 4  # A unit's scale is pulled toward the common one as by this many periods.
LEAST_VARIANCE = 1e-10  # as a share of the regressor's
# Of the logs of the level's, the trend's and the noise's variances over the autoregression's
# shock's; and of the inverse tanh of its persistence.
BOUNDS = [(-10, 16), (-12, 10), (-8, 10), (-1.5, 4)]
START = (1.0, -3.0, -1.0, 0.5)


def regressor_law(sample: Sample) -> RegressorLaw | None:
    """For the regressors that have missing values to draw, if there are any."""
    guesses, cells, _, _ = sample.imputation
    places = np.unique(np.unravel_index(cells, guesses.shape)[0])
    counts = np.isnan(sample.x).sum(axis=(1, 2))
    if not (drawn := sorted(places[places > 0] - 1, key=lambda place: counts[place])):
        return None
    guesses = guesses[1:, -len(sample.periods) :]
    filled, earlier = guesses.copy(), [at for at in range(len(guesses)) if at not in drawn]
    links = sparse.csr_array(sum(abs(matrix) for matrix in sample.matrices))
    links = sparse.csr_array(links - sparse.diags_array(links.diagonal()))
    laws = []
    for place in drawn:
        laws.append(_fitted(guesses, filled, np.isnan(sample.x[place]), [*earlier, place], links))
        earlier.append(place)
    return RegressorLaw(*map(np.array, zip(*laws, strict=True)))


def _fitted(
    guesses: np.ndarray,
    filled: np.ndarray,
    is_missing: np.ndarray,
    order: list[int],
    links: sparse.csr_array,
) -> RegressorLaw:
    """Of the last regressor in `order`, whose missing values in `filled` move to their means.

    It takes turns of generalised least squares, maximum likelihood and filling in.
    """
    x = filled[order[-1]]
    shape = np.array(START)
    some = np.unique(np.linspace(0, x.shape[1] - 1, MOST_UNITS).astype(int))
    least = LEAST_VARIANCE * x.var()
    for _ in range(PASSES):
        neighbours = times(links, x - x.mean(axis=1, keepdims=True))
        columns = np.concatenate([filled[order[:-1]], [neighbours, x]])
        centred = columns - columns.mean(axis=2, keepdims=True)
        slopes = _slopes(columns, centred, is_missing, _whitener(shape, len(x)))
        residuals = centred[-1] - np.tensordot(slopes, centred[:-1], 1)
        given = (residuals[:, some], is_missing[:, some], least)
        shape = optimize.minimize(_deviance, START, given, bounds=BOUNDS, tol=1e-7).x
        whitener = _whitener(shape, len(x))
        completed = _completed(residuals[None], is_missing, whitener)[0][0]
        x[:] = x + completed - residuals
    squares = np.sum((whitener @ completed) ** 2, axis=0)
    seen = np.sum(~is_missing, axis=0)
    variance = squares.sum() / seen.sum() + least
    whitener /= np.sqrt(variance)
    contrast = np.append(-slopes[:-1], 1) @ np.eye(len(filled))[order]
    period_means = (np.tensordot(contrast, filled, 1) - slopes[-1] * neighbours).mean(axis=1)
    return RegressorLaw(
        contrasts=contrast,
        at_guesses=np.tensordot(contrast, guesses, 1)
        - slopes[-1] * neighbours
        - period_means.mean(),
        whiteners=whitener,
        unit_weights=np.sqrt((SCALE_DF + seen) / (SCALE_DF + squares / variance)),
        period_weights=(period_means.var() + np.mean(np.sum(whitener**2, axis=0) ** -1)) ** -0.5,
    )


def _slopes(
    columns: np.ndarray, centred: np.ndarray, is_missing: np.ndarray, whitener: np.ndarray
) -> np.ndarray:
    """Of the last column on the others, where it is seen. The last slope is delta."""
    whitened = whitener @ _completed(centred, is_missing, whitener)[0]
    sizes = np.sqrt(np.mean(columns**2, axis=(1, 2)))
    sizes[sizes == 0] = 1
    standard = whitened.reshape(len(columns), -1).T / sizes
    standard[:, centred.std(axis=(1, 2)) < 1e-9 * sizes] = 0
    slopes = np.linalg.lstsq(standard[:, :-1], standard[:, -1], 1e-10)[0]
    if slopes[-1] < 0:  # Taking out a period's mean does that where most units are neighbours.
        slopes = np.append(np.linalg.lstsq(standard[:, :-2], standard[:, -1], 1e-10)[0], 0)
    return slopes * sizes[-1] / sizes[:-1]


def _whitener(shape: np.ndarray, periods: int) -> np.ndarray:
    """The inverse Cholesky factor of a + b s t + c [s = t] + phi^|s - t| / (1 - phi^2)."""
    level, trend, noise = np.exp(shape[:3])
    phi, time = np.tanh(shape[3]), np.arange(periods)
    covariance = level + trend * np.outer(time - time.mean(), time - time.mean())
    covariance += noise * np.eye(periods) + phi ** np.abs(time[:, None] - time) / (1 - phi**2)
    return np.linalg.inv(np.linalg.cholesky(covariance))


def _deviance(
    shape: np.ndarray, residuals: np.ndarray, is_missing: np.ndarray, least: float
) -> float:
    """Minus twice the log-likelihood per seen residual, at their best scale."""
    whitener, seen = _whitener(shape, len(residuals)), max(np.sum(~is_missing), 1)
    completed, log_determinant = _completed(residuals[None], is_missing, whitener)
    log_determinant -= 2 * residuals.shape[1] * np.log(whitener.diagonal()).sum()
    variance = np.sum((whitener @ completed) ** 2) / seen
    return float(np.log1p(variance / least) + log_determinant / seen)


def _completed(
    paths: np.ndarray, is_missing: np.ndarray, whitener: np.ndarray
) -> tuple[np.ndarray, float]:
    """(column, T, N) paths with each missing value at its mean given the unit's other periods.

    With the precision Q, that is -Q_mm^-1 Q_ms r_s. Also returns the sum of log|Q_mm|.
    """
    precision, counts = whitener.T @ whitener, is_missing.sum(axis=0)
    paths, log_determinant = np.where(is_missing, 0, paths), 0.0
    scores = precision @ paths
    for count in np.unique(counts[counts > 0]):
        units = np.flatnonzero(counts == count)[:, None]
        periods = np.nonzero(is_missing.T[units[:, 0]])[1].reshape(-1, count)
        blocks = precision[periods[:, :, None], periods[:, None]]
        solved = np.linalg.solve(blocks, scores[:, periods, units].transpose(1, 2, 0))
        paths[:, periods, units] = -solved.transpose(2, 0, 1)
        log_determinant += np.linalg.slogdet(blocks)[1].sum()
    return paths, log_determinant
