"""The covariance of an event study, from each cluster's part in its estimates.

With many clusters it is that of the influence functions, with the error in the cohorts' sizes.
With few it is that of the cluster jackknife, widened for its degrees of freedom.

With covariates, a cluster that holds under 1% of its group is left out by a linear approximation,
as is one without which the covariates cannot be fitted.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri, stdtrit

from bayesjax.trends.event_study.comparison import Comparison

# Influence functions need this many clusters on each side, and this many for each pre-period,
# since the posterior regresses the later errors on the earlier ones.
MANY, MANY_PER_PRE_PERIOD = 20, 15
# The jackknife's widening makes normal intervals of this level equal Student's.
LEVEL = 0.95
# The smooth pattern of correlations is worth this many degrees of freedom for each event time.
PATTERN_DF = 4


class EventTime:
    """The running sums over the cohorts at one event time, by cluster."""

    def __init__(self, clusters: int) -> None:
        self.total = 0.0
        self.sizes, self.influence = np.zeros((2, clusters))
        self.totals_without, self.sizes_without = np.zeros((2, clusters))
        self.loadings = np.zeros((2, clusters))  # among the treated, and among the controls

    def add(self, comparison: Comparison, leaves_out: bool) -> None:
        """One cohort."""
        effect, influence = comparison.effect()
        size, shares = comparison.sizes.sum(), comparison.shares()
        self.total += size * effect
        self.sizes += comparison.sizes
        self.loadings += size * shares.mean(axis=1)
        self.influence += size * np.bincount(comparison.clusters, influence, len(self.sizes))
        self.influence += comparison.sizes * effect
        if leaves_out:
            effects = comparison.effects_without((effect, influence), shares)
            sizes = np.where(np.isnan(effects), 0, size - comparison.sizes)
            self.totals_without += sizes * np.nan_to_num(effects)
            self.sizes_without += sizes

    @property
    def estimate(self) -> float:
        """The mean effect."""
        return self.total / self.sizes.sum()

    @property
    def effective_clusters(self) -> np.ndarray:
        """How many equal clusters the treated and the controls are worth: (sum v)^2 / sum v^2.

        A cluster's variance v grows as its weight if its members are independent, and as the
        square if they move as one. The power is taken halfway.
        """
        variances = (self.loadings / self.sizes.sum()) ** 1.5
        return variances.sum(axis=1) ** 2 / (variances**2).sum(axis=1)

    @property
    def df(self) -> float:
        """Welch's degrees of freedom, for two samples of those sizes and of equal variance."""
        sides = np.maximum(self.effective_clusters, 2)
        return (1 / sides).sum() ** 2 / (1 / (sides**2 * (sides - 1))).sum()

    @property
    def indispensable(self) -> np.ndarray:
        """The clusters without which there is no estimate."""
        return np.flatnonzero(self.sizes_without == 0)


def reason_for_jackknife(sums: Mapping[int, EventTime], reference: int) -> str:
    """Why the clusters are too few for influence functions, or nothing."""
    clusters = {time: event.effective_clusters.round() for time, event in sums.items()}
    time = min(clusters, key=lambda time: clusters[time].min())
    treated, controls = clusters[time]
    if min(treated, controls) < MANY:
        return f"event time {time} has in effect {treated:.0f} treated and {controls:.0f} controls"
    earlier = [sides.min() for time, sides in clusters.items() if time < reference]
    if max(earlier, default=0) < MANY_PER_PRE_PERIOD * len(earlier):
        return f"{len(earlier)} pre-periods have in effect {max(earlier):.0f} on the smaller side"
    return ""


def by_influence(sums: Mapping[int, EventTime]) -> np.ndarray:
    """The sum over clusters of the outer products of their parts in the estimates' errors."""
    errors = np.array([(e.influence - e.estimate * e.sizes) / e.sizes.sum() for e in sums.values()])
    return errors @ errors.T


def by_jackknife(sums: Mapping[int, EventTime], reference: int, clusters: int) -> np.ndarray:
    """(1 - 1 / G) sum of the outer products of the changes from leaving out each of G clusters.

    Each standard error is widened by Student's quantile over the normal one, and the correlations
    are shrunk.
    """
    events = list(sums.values())
    changes = np.array([e.totals_without / e.sizes_without - e.estimate for e in events])
    cov = (1 - 1 / clusters) * changes @ changes.T
    sd = np.sqrt(np.diag(cov))
    df = np.minimum([event.df for event in events], clusters - 1)
    widened = sd * stdtrit(df, (1 + LEVEL) / 2) / ndtri((1 + LEVEL) / 2)
    correlation = np.divide(cov, np.outer(sd, sd), np.zeros_like(cov), where=np.outer(sd, sd) > 0)
    s = np.array(list(sums)) - reference
    treated = np.array([event.loadings[0] for event in events])
    return np.outer(widened, widened) * _shrunk(correlation, s, treated, df)


def _shrunk(
    correlation: np.ndarray, s: np.ndarray, treated: np.ndarray, df: np.ndarray
) -> np.ndarray:
    """Each of K event times moves to a smooth pattern by the share 1 / (1 + df / (PATTERN_DF K)).

    By chance alone, the errors of a few clusters after the policy are nearly a linear function of
    those before it, and a posterior would take them for known. The pattern is the nearest mix of
    the correlations of white noise and of a random walk, both measured from s = 0, times the
    overlap of the clusters that are treated at the two event times.
    """
    directions = treated / np.linalg.norm(treated, axis=1, keepdims=True)
    overlap = directions @ directions.T
    noise = overlap * (1 + np.eye(len(s))) / 2
    ratios = s[:, None] / s
    walk = overlap * np.sqrt(np.maximum(np.minimum(ratios, ratios.T), 0))
    candidates = [noise + share * (walk - noise) for share in np.linspace(0, 1, 21)]
    pattern = min(candidates, key=lambda candidate: np.sum((candidate - correlation) ** 2))
    moved = 1 / (1 + df / (PATTERN_DF * len(s)))
    kept = 1 - moved
    return np.sqrt(np.outer(kept, kept)) * correlation + np.sqrt(np.outer(moved, moved)) * pattern
