"""A forecast of the common trend, averaged over laws by their posterior probability.

A few periods cannot tell a noisy level from a random walk or a smooth trend, nor how large the
shocks are, so no single law is chosen. Under each, the trend's steps are jointly normal. Steps are
in units of the mean absolute change of a unit.
"""

import itertools
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

# Only so many of the last periods speak of the trend's law.
WINDOW = 40
# The autocorrelation of the level for the laws that revert, and of the steps for the others.
LEVEL_PERSISTENCE, STEP_PERSISTENCE = (0.0, 0.5), (0.0, 0.5, 0.8)
# The prior sd of the drift and the factor by which it fades each period: none, steady or fading.
DRIFTS, DRIFT_SHARES = ((0.0, 1.0), (1.0, 1.0), (1.5, 0.8)), (0.5, 0.25, 0.25)
# The shocks' size is log-normal, on a grid.
SIZE_MEDIAN, SIZE_SCORES = 0.3, np.linspace(-3.5, 3.5, 22)
# A step may also hold a break, which is this many times as large as an ordinary shock.
BREAK_ODDS, BREAK_SIZE = 0.01, 6.0
# One shock serves all units in a draw, so its noise would not average out over them. The draws are
# therefore evenly spaced among this many times as many.
OVERSAMPLING = 20
STRATA = 10  # of the draws, where a shared covariate's slope changes what is left for the trend


class Steps(NamedTuple):
    """Simulated steps, each (draw, step)."""

    values: np.ndarray
    shocks: np.ndarray  # the part of each that is normal and independent of all before
    sds: np.ndarray  # of that part


def steps_by_draw(
    periods: np.ndarray, trends: np.ndarray, horizon: int, differ: bool, rng: np.random.Generator
) -> Steps:
    """After (draw, period) trends. Where they `differ`, like ones are taken together."""
    strata = [np.arange(len(trends))]
    if differ:
        steps = np.diff(trends, axis=1)
        scores = np.linalg.svd(steps - steps.mean(axis=0), full_matrices=False)[0][:, 0]
        strata = np.array_split(np.argsort(scores), min(STRATA, len(trends)))
    means = np.array([trends[rows].mean(axis=0) for rows in strata])
    drawn = next_steps(periods, means, horizon, [len(rows) for rows in strata], rng)
    return Steps(*np.array(drawn)[:, np.argsort(np.concatenate(strata))])


def next_steps(
    periods: np.ndarray, trends: np.ndarray, horizon: int, sizes: Any, rng: np.random.Generator
) -> Steps:
    """So many draws of the steps that follow each trend, which is known in ascending periods."""
    past = int(periods[-1] - periods[0])
    places = np.arange(past + horizon)
    spans = (periods[:-1, None] - periods[0] <= places) & (places < periods[1:, None] - periods[0])
    # From the single steps to those that were seen, and then those to come.
    loading, seen = np.vstack([spans, np.eye(len(places))[past:]]), np.diff(np.atleast_2d(trends))
    laws = [
        (loading @ correlation @ loading.T, loading @ (sd * fade**places))
        for correlation, (sd, fade) in itertools.product(_correlations(len(places)), DRIFTS)
    ]
    sds, known = SIZE_MEDIAN * np.exp(SIZE_SCORES), seen.shape[1]
    breaks = np.vstack([np.zeros(known), BREAK_SIZE**2 * np.eye(known)])[..., None] * np.eye(known)
    log_prior = np.log(np.append(1, BREAK_ODDS * np.diff(periods))) - SIZE_SCORES[:, None] ** 2 / 2

    def log_evidence(shape: np.ndarray, drift: np.ndarray) -> np.ndarray:
        covariance = sds[:, None, None, None] ** 2 * (shape[:known, :known] + breaks)
        factor = np.linalg.cholesky(covariance + np.outer(drift[:known], drift[:known]))
        squares = np.sum(np.linalg.solve(factor, seen.T) ** 2, axis=-2)
        return -squares / 2 - np.log(np.einsum("...ii->...i", factor)).sum(axis=-1, keepdims=True)

    @cache
    def factor_of(law: int, scale: int, broken: int) -> np.ndarray:
        covariance = sds[scale] ** 2 * laws[law][0] + np.outer(laws[law][1], laws[law][1])
        covariance[:known, :known] += sds[scale] ** 2 * breaks[broken]
        return np.linalg.cholesky(covariance)

    log_prior = log_prior + np.log(np.resize(DRIFT_SHARES, len(laws)))[:, None, None]
    evidence, found = np.array([log_evidence(*law) for law in laws]), []
    for place, size in enumerate(np.atleast_1d(sizes)):
        weights = softmax(evidence[..., place] + log_prior)
        counts = rng.multinomial(OVERSAMPLING * size, weights.ravel()).reshape(weights.shape)
        parts = []
        for law, scale, broken in np.argwhere(counts):
            factor, shape = factor_of(law, scale, broken), (counts[law, scale, broken], horizon)
            parts.append(_conditional(factor, seen[place], BREAK_SIZE * sds[scale], shape, rng))
        drawn = np.concatenate(parts, axis=1)
        spaced = np.argsort(drawn[0, :, 0])[OVERSAMPLING // 2 :: OVERSAMPLING]
        found.append(drawn[:, rng.permutation(spaced)])
    return Steps(*np.concatenate(found, axis=1))


def _correlations(steps: int) -> list[np.ndarray]:
    lag = np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))
    reverting = [
        (2 * rho**lag - rho ** (lag + 1) - rho ** np.abs(lag - 1)) / (2 - 2 * rho)
        for rho in LEVEL_PERSISTENCE
    ]
    return reverting + [rho**lag for rho in STEP_PERSISTENCE]


def _conditional(
    factor: np.ndarray,
    seen: np.ndarray,
    break_sd: float,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> np.ndarray:
    """The fields of `Steps`, under the law with this Cholesky factor, given the steps seen."""
    known = len(seen)
    mean = factor[known:, :known] @ np.linalg.solve(factor[:known, :known], seen)
    ordinary, own_sds = rng.normal(size=shape), factor.diagonal()[known:]
    break_sds = break_sd * (rng.uniform(size=shape) < BREAK_ODDS)
    breaks = break_sds * rng.normal(size=shape)
    values = mean + ordinary @ factor[known:, known:].T + breaks
    return np.array([values, own_sds * ordinary + breaks, np.hypot(own_sds, break_sds)])
