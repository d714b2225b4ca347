"""Whether the shocks vary in size, and which periods are wild, found before any sampling."""

from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.linalg import null_space
from scipy.special import chdtri

from bayesjax.data.labels import short
from bayesjax.errors import DataError, check_choice, listing
from bayesjax.svar.series import Series
from bayesjax.svar.volatility.laws import LAWS

Volatility = Literal["student", "stochastic", False] | None

WILD = 5  # Residuals of this many times the usual size set no prior.
# Kurtosis, relative to the normal's. At the first, the 90% intervals of a model without volatility
# cover 85%. At the second, a few periods decide even its estimates.
HARMFUL_KURTOSIS, DOMINANT_KURTOSIS = 1.3, 4.0
KURTOSIS_Z = 4  # It must also be this many standard errors above one. Its law is skewed.
ROBUST_DF, ITERATIONS, ROWS_PER_COEFFICIENT = 4, 25, 4


def screened(series: Series, volatility: Volatility) -> tuple[Series, str | None, str]:
    """The series with any wild periods marked, the law of its scales, and why that was chosen."""
    if volatility is False:
        return series, None, ""
    reason = ""
    if volatility is None:
        if not (evidence := _evidence(series, HARMFUL_KURTOSIS)):
            return series, None, ""
        volatility = "stochastic"
        reason = (
            f"Stochastic volatility was chosen, since {evidence} volatility=False turns it off."
        )
    check_choice("volatility, unless None or False,", volatility, LAWS)
    return replace(series, wild=_wild_rows(series)), volatility, reason


def refuse_wild_periods(series: Series, obstacle: str) -> None:
    """For a sample that cannot have volatility, if a few periods would decide its estimates."""
    if evidence := _evidence(series, DOMINANT_KURTOSIS):
        raise DataError(
            f"{obstacle}, but {evidence} Leave out that option or those periods, or pass "
            "volatility=False to give them their full weight."
        )


def _evidence(series: Series, least: float) -> str:
    """A sentence if the residuals' kurtosis exceeds `least` and is significant, or else nothing.

    Mardia's kurtosis over the normal's is E q^2 / (n (n + 2)), where q is a period's squared
    Mahalanobis distance. If the shocks share a scale s it estimates E s^4 / (E s^2)^2, the factor
    by which the plain model understates the sampling variance of the errors' covariance. Without
    a scale its own variance is 8 / (n (n + 2) T).
    """
    length, n = series.y.shape
    is_long = length >= 2 * series.x.shape[1] + n
    residuals = np.empty((length, n))
    for j, x in enumerate([series.x] * n if is_long else _own_lags(series)):
        basis = _orthonormal(x)
        unexplained = np.maximum(1 - np.sum(basis**2, axis=1), 1e-6)  # One less the leverage.
        residuals[:, j] = series.y[:, j] - basis @ (basis.T @ series.y[:, j])
        residuals[:, j] /= np.sqrt(unexplained)
    distances = length * np.sum(_orthonormal(residuals) ** 2, axis=1)
    kurtosis = np.mean(distances**2) / (n * (n + 2))
    if kurtosis <= max(least, 1 + KURTOSIS_Z * np.sqrt(8 / (n * (n + 2) * length))):
        return ""
    sizes = np.sqrt(np.maximum(_robust_squares(series), distances / n))
    largest = np.flatnonzero(sizes >= min(WILD, sizes.max()))
    labels = series.labels()
    return (
        f"the shocks vary in size: their kurtosis is {kurtosis:.1f} times the normal's, and they "
        f"reach {sizes.max():.0f} times their usual size "
        f"(at {listing((short(labels[row]) for row in largest), 8)})."
    )


def _wild_rows(series: Series) -> tuple[int, ...]:
    """Those that the priors' constants and the chains' starts leave out."""
    n, is_wild = len(series.variables), _robust_squares(series) > WILD**2
    # A period with wild lags can pull the coefficients to itself, and so hide its own shock.
    is_tainted = np.convolve(is_wild, np.ones(series.lags + 1))[: len(is_wild)] > 0
    if is_tainted.mean() < 0.25:
        is_wild = is_tainted
    # A dummy's periods stay, or nothing would determine its coefficient.
    fixed = _orthonormal(series.x[:, n * series.lags :])
    undetermined = null_space(fixed[~is_wild].T @ fixed[~is_wild], 1e-10)
    is_wild &= np.linalg.norm(fixed @ undetermined, axis=1) < 1e-6
    if np.sum(~is_wild) < series.x.shape[1] + n:
        return ()
    return tuple(np.flatnonzero(is_wild).tolist())


def _own_lags(series: Series) -> list[np.ndarray]:
    """Each variable's intercept, exogenous regressors, and as many own lags as the rows allow."""
    length, n = series.y.shape
    fixed = series.x[:, n * series.lags :]
    lags = np.clip(length // ROWS_PER_COEFFICIENT - fixed.shape[1], 1, series.lags)
    return [np.hstack([series.x[:, j : n * lags : n], fixed]) for j in range(n)]


def _robust_squares(series: Series) -> np.ndarray:
    """Each period's squared residuals over the usual ones, from Student-t autoregressions by EM."""
    (length, n), designs = series.y.shape, _own_lags(series)
    weights = np.ones(length)
    if length < ROWS_PER_COEFFICIENT * max(designs[0].shape[1], n):
        return np.zeros(length)
    bases = [_orthonormal(x) for x in designs]
    for _ in range(ITERATIONS):
        residuals = series.y.copy()
        for x, y in zip(bases, residuals.T, strict=True):
            y -= x @ np.linalg.solve(x.T * weights @ x, x.T @ (weights * y))
        roots = np.sqrt(weights)
        squares = length * np.sum(_orthonormal(residuals * roots[:, None]) ** 2, axis=1) / weights
        # Series that seldom move are fitted ever more exactly, and have no usual size.
        if np.median(squares) < 1e-4:
            return np.zeros(length)
        weights = (ROBUST_DF + n) / (ROBUST_DF + squares)
    return squares / np.median(squares) * chdtri(n, 0.5) / n


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(columns, axis=0)
    basis, values, _ = np.linalg.svd(columns / np.where(lengths, lengths, 1), full_matrices=False)
    return basis[:, values > 1e-10]
