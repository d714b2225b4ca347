"""Comparisons scaled by Monte Carlo error."""

import numpy as np
from scipy import stats

from bayesjax.results.diagnostics import mcse_mean

# Correct code fails one comparison in 150,000 at this many standard errors.
Z = 4.5
# For the largest of some 50 statistics in each of some 20 tests: once in 1,500 runs.
LARGEST_Z = 5.0
# A check of a standard deviation must be precise enough to refuse one that is this far off.
LARGEST_SD_ERROR = 0.08


def assert_mean(draws, expected):
    draws = np.asarray(draws, dtype=float)
    assert abs(draws.mean() - expected) < Z * mcse_mean(draws), (draws.mean(), expected)


def assert_moments(draws, mean, variance):
    """The mean and the spread. Too few draws to judge the spread are a failure too."""
    assert_mean(draws, mean)
    squares = (np.asarray(draws, dtype=float) - mean) ** 2 / variance
    assert_mean(squares, 1)
    assert Z * mcse_mean(squares) / 2 < LARGEST_SD_ERROR, "too few draws"


def assert_same_distribution(first, second, name=""):
    """Compares the shares below the pooled 20%, 50% and 80% quantiles, and the spreads.

    The spread is that of the normal scores of the pooled ranks, which heavy tails cannot upset.
    """
    first, second = np.asarray(first), np.asarray(second)
    pooled = np.append(first, second)
    scores = stats.norm.ppf(stats.rankdata(pooled) / (len(pooled) + 1))
    for values in (*(pooled <= cut for cut in np.quantile(pooled, [0.2, 0.5, 0.8])), scores**2):
        ours, theirs = np.split(values.astype(float), [first.size])
        error = np.hypot(*map(mcse_mean, (ours.reshape(first.shape), theirs.reshape(second.shape))))
        assert abs(ours.mean() - theirs.mean()) < Z * error, name


def paired_z_scores(before, after):
    """For the centre and the spread of each statistic, on the scale of its pooled ranks.

    Standing still preserves any distribution, so a statistic that does gets an infinite score.
    """
    scores = {}
    for name in before:
        if np.ptp(before[name]) == 0:
            continue
        assert np.isfinite(after[name]).all(), name
        scores |= stuck({name: before[name]}, {name: after[name]})
        ranks = stats.rankdata([before[name], after[name]]).reshape(2, -1) / (2 * len(after[name]))
        for label, values in (("centre", ranks), ("spread", (ranks - 0.5) ** 2)):
            change = values[1] - values[0]
            if np.ptp(change) > 0:
                scores[f"{name}: {label}"] = change.mean() / change.std() * np.sqrt(len(change))
    return scores


def stuck(before, after):
    """An infinite score for each (replicate, ...) array with a random entry that hardly moves."""
    scores = {}
    for name, first in before.items():
        moved, differ = (
            1 - np.isclose(first, other, rtol=1e-9, atol=0).mean(axis=0)
            for other in (after[name], np.roll(first, 1, axis=0))
        )
        if np.any(moved < differ / 4):
            scores[f"{name}: stuck"] = np.inf
    return scores


def worst(scores):
    name = max(scores, key=lambda name: abs(scores[name]))
    return abs(scores[name]), name
