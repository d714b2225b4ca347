"""Rank-normalised split R-hat and effective sample sizes (Vehtari et al. 2021).

Every fit checks these, and importing ArviZ takes longer than most fits. The tests hold the
two implementations together. Draws are shaped (chain, draw); the result is NaN where they are
constant or too few.
"""

import numpy as np
from scipy.special import ndtri

FEWEST_DRAWS = 8


def r_hat(draws: np.ndarray) -> float:
    """The larger of the R-hats for location and for spread."""
    if not _can_diagnose(draws):
        return np.nan
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves))
    return float(
        np.fmax(_plain_r_hat(_normal_scores(halves)), _plain_r_hat(_normal_scores(folded)))
    )


def nested_r_hat(draws: np.ndarray, subchains: int) -> float:
    """sqrt(1 + B / W) for superchains of so many neighbouring chains (Margossian and others 2024).

    B is the variance of the superchains' means. W is the mean over them of the variance between
    their chains' means plus that within those chains. It is taken for location and for spread.
    """
    if not _can_diagnose(draws):
        return np.nan

    def of(values: np.ndarray) -> float:
        nested = _normal_scores(values).reshape(-1, subchains, values.shape[1])
        within = nested.mean(axis=2).var(axis=1, ddof=1).mean() + nested.var(axis=2, ddof=1).mean()
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.sqrt(1 + np.divide(nested.mean(axis=(1, 2)).var(ddof=1), within))

    return float(np.fmax(of(draws), of(np.abs(draws - np.median(draws)))))


def unranked_r_hat(draws: np.ndarray) -> float:
    """Split R-hat of the values themselves, which shows how far off a few stray chains are."""
    return float(_plain_r_hat(_split(draws))) if _can_diagnose(draws) else np.nan


def ess_bulk(draws: np.ndarray) -> float:
    """The effective sample size for the centre of the distribution."""
    return _ess(_normal_scores(_split(draws))) if _can_diagnose(draws) else np.nan


def ess_tail(draws: np.ndarray) -> float:
    """The smaller of the effective sample sizes for the 5% and 95% quantiles."""
    if not _can_diagnose(draws):
        return np.nan
    sizes = [_ess(_split(draws <= cut).astype(float)) for cut in np.quantile(draws, [0.05, 0.95])]
    return float(np.fmin.reduce(sizes))


def mcse_mean(draws: np.ndarray) -> float:
    """The Monte Carlo standard error of the mean."""
    return draws.std(ddof=1) / np.sqrt(_ess(_split(draws))) if _can_diagnose(draws) else np.nan


def _can_diagnose(draws: np.ndarray) -> bool:
    return draws.shape[1] >= FEWEST_DRAWS and bool(np.ptp(draws) > 0)


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    _, index, ties = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - (ties - 1) / 2)[index].reshape(draws.shape)
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _variances(draws: np.ndarray) -> tuple[float, float]:
    """The variance within chains, and the estimate that adds the variance between them."""
    within = draws.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(axis=1).var(ddof=1)


def _plain_r_hat(draws: np.ndarray) -> float:
    within, total = _variances(draws)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(np.divide(total, within))


def _ess(draws: np.ndarray) -> float:
    length = draws.shape[1]
    within, total = _variances(draws)
    if total == 0:
        return np.nan
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length)
    autocovariance = np.fft.irfft(np.mean(np.abs(spectrum) ** 2, axis=0))[:length] / length
    correlation = 1 - (within - autocovariance) / total
    correlation[0] = 1
    # Geyer's rule: add pairs of lags while their sums are positive, and make the sums fall.
    pairs = correlation[: (length - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    end = int(np.argmax(np.append(pairs[:-1] <= 0, True)))
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + max(correlation[2 * end], 0)
    return draws.size / max(time, 1 / np.log10(draws.size))
