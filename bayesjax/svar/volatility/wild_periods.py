"""Periods whose shocks are far larger than the rest, found before any sampling."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from bayesjax.data.labels import short
from bayesjax.errors import DataWarning, check_choice, counted, listing, warn
from bayesjax.svar.series import Series
from bayesjax.svar.volatility.laws import LAWS

# Residuals of this many times the usual size are wild, and dominate with this share of all squares.
WILD, DOMINANT_SHARE = 5, 0.5
ROBUST_DF, ITERATIONS, ROWS_PER_COEFFICIENT = 4, 25, 4


def screened(series: Series, volatility: str | None) -> Series:
    """With its wild periods marked if the model has volatility; else with a warning of them."""
    if volatility is not None:
        check_choice("volatility, unless None,", volatility, LAWS)
        squares = _squares(series, _own_lags(series, with_exogenous=False))
        is_wild = squares > WILD**2
        # A period with wild lags can pull the coefficients to itself, and so hide its own shock.
        is_tainted = np.convolve(is_wild, np.ones(series.lags + 1))[: len(squares)] > 0
        wild = is_tainted if is_tainted.mean() < 0.25 else is_wild
        if len(squares) - wild.sum() < series.x.shape[1] + len(series.variables):
            return series
        return replace(series, wild=tuple(np.flatnonzero(wild).tolist()))
    squares = _squares(series, _own_lags(series, with_exogenous=True))
    if _dominate(squares) and len(series.x) >= ROWS_PER_COEFFICIENT * series.x.shape[1]:
        squares = _squares(series, [series.x] * len(series.variables))
    if _dominate(squares):
        periods = np.asarray(series.labels())[squares > WILD**2]
        warn(
            f"The likelihood is dominated by {counted(len(periods), 'period')} "
            f"({listing(map(short, periods), 8)}), with shocks of up to {squares.max() ** 0.5:.0f} "
            "times the usual size. To give them less weight use volatility='student', or "
            "'stochastic' if they follow one another.",
            DataWarning,
        )
    return series


def _dominate(squares: np.ndarray) -> bool:
    return bool(squares[squares > WILD**2].sum() > DOMINANT_SHARE * squares.sum())


def _own_lags(series: Series, with_exogenous: bool) -> list[np.ndarray]:
    n, x = len(series.variables), series.x
    others = x[:, n * series.lags :] if with_exogenous else np.ones((len(x), 1))
    return [np.hstack([x[:, j : n * series.lags : n], others]) for j in range(n)]


def _squares(series: Series, designs: list[np.ndarray]) -> np.ndarray:
    """Each period's squared residuals over the usual ones, from Student-t regressions by EM."""
    (length, n), weights = series.y.shape, np.ones(len(series.y))
    if length < ROWS_PER_COEFFICIENT * max(designs[0].shape[1], n):
        return np.zeros(length)
    bases = [_orthonormal(x) for x in designs]
    for _ in range(ITERATIONS):
        residuals = np.column_stack(
            [
                y - x @ np.linalg.solve(x.T * weights @ x, x.T @ (weights * y))
                for x, y in zip(bases, series.y.T, strict=True)
            ]
        )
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
