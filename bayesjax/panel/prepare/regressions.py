"""Quick likelihood fits, which pick switches, test assumptions and serve as baselines."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

# A term adds nothing if the others leave less than this share of its sum of squares.
REDUNDANT = 1e-9
RIDGE = 0.05
# Outcomes that never change would otherwise drive the scale to zero and the tails to Cauchy's.
LEAST_LOG_SCALE, LEAST_DF = np.log(1e-3), 1.5
VARIANCE_RATIOS = np.append(0, np.logspace(-3, 4, 57))


def means_in(columns: np.ndarray, used: np.ndarray, by_period: bool) -> np.ndarray:
    """Of (k, T, N) columns over the cells that are `used`: overall, or else by period."""
    axes = (2,) if by_period else (1, 2)
    counts = np.maximum(used[None].sum(axis=axes, keepdims=True), 1)
    return np.where(used, columns, 0).sum(axis=axes, keepdims=True) / counts


def centred(columns: np.ndarray, used: np.ndarray, by_period: bool) -> np.ndarray:
    """Those columns less those means, with zeros in the other cells."""
    return np.where(used, columns - means_in(columns, used, by_period), 0)


def independent(
    others: np.ndarray, candidates: np.ndarray, used: np.ndarray, by_period: bool
) -> list[int]:
    """The candidates that are no combination of the others, earlier ones and any period dummies."""
    columns = np.concatenate([others, candidates])
    sizes = np.sum(columns[:, used] ** 2, axis=1)
    columns = centred(columns, used, by_period)[:, used]
    gram, kept = columns @ columns.T, []
    for place in range(len(gram)):
        if gram[place, place] > REDUNDANT * sizes[place]:
            gram = gram - np.outer(gram[place], gram[place]) / gram[place, place]
            kept.append(place - len(others))
    return [place for place in kept if place >= 0]


class StudentFit(NamedTuple):
    """A Student-t regression, for the rows that it was asked to predict."""

    df: float
    location: np.ndarray
    scale: np.ndarray


def student_regression(
    y: np.ndarray, mean_terms: np.ndarray, scale_terms: np.ndarray
) -> StudentFit:
    """Maximum likelihood with a light ridge, where the location and the log scale are linear.

    The terms are (term, row), without intercepts. Rows after the first len(y) are predicted.
    """
    size, unit = len(y), float(y.std()) or 1.0
    x, v = (_standardised(terms, size) for terms in (mean_terms, scale_terms))
    y, parts = y / unit, [len(x), len(x) + len(v)]

    def log_likelihood(params: np.ndarray) -> tuple[float, np.ndarray]:
        slopes, log_slopes, (log_excess,) = np.split(params, parts)
        nu, log_scale = 1 + np.exp(min(log_excess, 20)), log_slopes @ v[:, :size]
        is_free, log_scale = log_scale > LEAST_LOG_SCALE, np.maximum(log_scale, LEAST_LOG_SCALE)
        inverse_scale = np.exp(-log_scale)
        z = (y - slopes @ x[:, :size]) * inverse_scale
        stretch = np.log1p(z**2 / nu)
        log_density = -special.betaln(0.5, nu / 2) - np.log(nu) / 2 - (nu + 1) / 2 * stretch
        by_z = -(nu + 1) * z / (nu + z**2)
        values, by_log_scale = log_density - log_scale - np.log(unit), -1 - z * by_z
        digammas = special.digamma((nu + 1) / 2) - special.digamma(nu / 2)
        by_df = (nu - 1) * np.sum(digammas - stretch - (1 + z * by_z) / nu) / 2
        gradient = [
            -x[:, :size] @ (by_z * inverse_scale),
            v[:, :size] @ (is_free * by_log_scale),
            [by_df],
        ]
        return values.sum(), np.concatenate(gradient)

    def loss(params: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = log_likelihood(params)
        return RIDGE * params @ params - value, 2 * RIDGE * params - gradient

    start = np.zeros(parts[1] + 1)
    start[: len(x)] = np.linalg.lstsq(x[:, :size].T, y)[0]
    start[len(x)] = np.log(max(np.std(y - start[: len(x)] @ x[:, :size]), 1e-3))
    start[-1] = 1.0
    bounds = [(None, None)] * parts[1] + [(np.log(LEAST_DF - 1), None)]
    best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    slopes, log_slopes, (log_excess,) = np.split(best, parts)
    # No scale need be far above the largest change that was seen.
    log_scale = np.clip(log_slopes @ v[:, size:], LEAST_LOG_SCALE, np.log(np.abs(y).max() + 1))
    location, scale = unit * slopes @ x[:, size:], unit * np.exp(log_scale)
    return StudentFit(1 + np.exp(log_excess), location, scale)


def _standardised(terms: np.ndarray, size: int) -> np.ndarray:
    centre, spread = (f(terms[:, :size], axis=1, keepdims=True) for f in (np.mean, np.std))
    varies = spread > 1e-12 * np.abs(centre)
    scaled = (terms - centre) / np.where(varies, spread, np.inf)
    return np.vstack([np.ones(terms.shape[1]), scaled])


class RandomEffectsFit(NamedTuple):
    """A regression with a normal intercept per unit."""

    coefficients: np.ndarray
    covariance: np.ndarray  # robust to any dependence within units
    variance_ratio: float  # of the intercepts to the shocks
    residuals: np.ndarray  # (T, N), with the intercepts left in
    shocks: np.ndarray  # (T, N), with their estimates taken out

    def p_value(self, tested: np.ndarray | slice) -> float:
        """Of the Wald test that some coefficients are zero."""
        estimates, covariance = self.coefficients[tested], self.covariance[tested][:, tested]
        rank = np.linalg.matrix_rank(covariance, rtol=1e-9, hermitian=True)
        statistic = estimates @ np.linalg.pinv(covariance, rtol=1e-9, hermitian=True) @ estimates
        return float(special.chdtrc(rank, statistic)) if rank else 1.0


def random_effects(
    y: np.ndarray, x: np.ndarray, used: np.ndarray, by_period: bool
) -> RandomEffectsFit:
    """Quasi-maximum likelihood for y (T, N) on x (p, T, N), in the cells that are `used`.

    The columns' means are taken out first, overall or `by_period`.
    """
    columns = centred(np.concatenate([x, y[None]]), used, by_period)
    flat, sums, n = columns.reshape(len(columns), -1), columns.sum(axis=1), used.sum(axis=0)
    gram = flat @ flat.T
    # The search works in an orthonormal basis of x, with units of one length taken together.
    values, vectors = np.linalg.eigh(gram[:-1, :-1])
    is_kept = values > 1e-12 * values.max(initial=0)
    basis = linalg.block_diag(vectors[:, is_kept] / np.sqrt(values[is_kept]), 1)
    lengths, units = np.unique(n, return_counts=True)
    roots = [np.linalg.qr(sums[:, n == own].T @ basis, mode="r") for own in lengths]
    root, of_rows = np.vstack(roots), np.repeat(lengths, [len(own) for own in roots])
    whitened = basis.T @ gram @ basis

    def profile(ratio: float) -> tuple[float, np.ndarray, float]:
        shrunk = root * np.sqrt(ratio / (1 + ratio * of_rows))[:, None]
        moments = whitened - shrunk.T @ shrunk
        slopes = np.linalg.solve(moments[:-1, :-1], moments[:-1, -1])
        variance = max((moments[-1, -1] - slopes @ moments[:-1, -1]) / n.sum(), 1e-14)
        loss = n.sum() * np.log(variance) + units @ np.log1p(ratio * lengths)
        return loss, basis[:-1, :-1] @ slopes, variance

    # The likelihood of a dynamic panel can have two peaks.
    best = int(np.argmin([profile(ratio)[0] for ratio in VARIANCE_RATIOS]))
    ends = VARIANCE_RATIOS[np.clip([best - 1, best + 1], 0, len(VARIANCE_RATIOS) - 1)]
    ratio = optimize.minimize_scalar(lambda r: profile(r)[0], bounds=ends).x if best else 0.0
    _, slopes, variance = profile(ratio)
    moments = gram - (sums * ratio / (1 + ratio * n)) @ sums.T

    residuals = columns[-1] - np.tensordot(slopes, columns[:-1], 1)
    total, shrink = residuals.sum(axis=0), 1 / (1 + ratio * n)
    shocks, between = used * (residuals - ratio * shrink * total), (shrink * total) ** 2 / variance
    # Each unit's scores for the slopes, the log variance and the ratio, and their derivatives.
    scores = np.vstack([
        np.einsum("ptn,tn->pn", columns[:-1], shocks) / variance,
        ((residuals * shocks).sum(axis=0) / variance - n) / 2,
        (between - n * shrink) / 2 * (ratio > 0),
    ])  # fmt: skip
    curvature = np.zeros((len(scores), len(scores)))
    curvature[:-2, :-2], curvature[-2, -2] = moments[:-1, :-1] / variance, n.sum() / 2
    if ratio > 0:
        crossed = np.append(sums[:-1] @ (shrink**2 * total) / variance, between.sum() / 2)
        curvature[-1, :-1] = curvature[:-1, -1] = crossed
        curvature[-1, -1] = np.sum(n * shrink * between - (n * shrink) ** 2 / 2)
    influence = np.linalg.pinv(curvature, rtol=1e-12, hermitian=True)[:-2] @ scores
    return RandomEffectsFit(slopes, influence @ influence.T, float(ratio), residuals, shocks)
