"""Comparisons scaled by Monte Carlo error."""

import numpy as np
from scipy import stats

from bayesjax.results.diagnostics import mcse_mean

# Correct code fails one comparison in 150,000 at this many standard errors.
Z = 4.5
# For the largest of some 50 statistics in each of some 20 tests: once in 1,500 runs.
LARGEST_Z = 5.0


def assert_mean(draws, expected):
    draws = np.asarray(draws, dtype=float)
    assert abs(draws.mean() - expected) < Z * mcse_mean(draws), (draws.mean(), expected)


def assert_same_distribution(first, second, name=""):
    """Compares the probabilities of lying below the pooled 20%, 50% and 80% quantiles."""
    first, second = np.asarray(first), np.asarray(second)
    for cut in np.quantile(np.append(first, second), [0.2, 0.5, 0.8]):
        below = [(draws <= cut).astype(float) for draws in (first, second)]
        error = np.hypot(*map(mcse_mean, below))
        assert abs(below[0].mean() - below[1].mean()) < Z * error, name


def paired_z_scores(before, after):
    """For the centre and the spread of each statistic, on the scale of its pooled ranks."""
    scores = {}
    for name in before:
        if np.ptp(before[name]) == 0:
            continue
        assert np.isfinite(after[name]).all(), name
        ranks = stats.rankdata([before[name], after[name]]).reshape(2, -1) / (2 * len(after[name]))
        for label, values in (("centre", ranks), ("spread", (ranks - 0.5) ** 2)):
            change = values[1] - values[0]
            if np.ptp(change) > 0:
                scores[f"{name}: {label}"] = change.mean() / change.std() * np.sqrt(len(change))
    return scores


def worst(scores):
    name = max(scores, key=lambda name: abs(scores[name]))
    return abs(scores[name]), name
