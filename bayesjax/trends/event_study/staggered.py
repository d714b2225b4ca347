"""Callaway and Sant'Anna's (2021) event study with a universal base period, and its covariance.

Each cohort is compared with its controls between its base period and every other. These
comparisons are averaged by cohort size at each event time. The covariance is that of the influence
functions, summed by cluster and with the error in the sizes, or that of the cluster jackknife.
"""

from collections import defaultdict

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from bayesjax.errors import DataError, DataWarning, counted, listing, warn
from bayesjax.trends.event_study.adoption import Adoption, Plan
from bayesjax.trends.event_study.comparison import Comparison
from bayesjax.trends.event_study.cross_sections import CrossSections

FEW_CLUSTERS, FEW_TREATED, MOST_LEFT_OUT = 30, 5, 1000
# The jackknife's correction makes normal intervals of this level equal Student's.
LEVEL = 0.95


class EventTime:
    """The running sums over the cohorts at one event time, by cluster."""

    def __init__(self, clusters: int) -> None:
        self.total = 0.0
        self.sizes, self.controls, self.influence = np.zeros((3, clusters))
        self.totals_without, self.sizes_without = np.zeros((2, clusters))

    def add(self, own: Comparison, leaves_out: bool) -> None:
        """One cohort."""
        (effect, influence), size, count = own.effect(), own.sizes.sum(), len(own.sizes)
        controls = np.bincount(own.clusters, own.weights * ~own.is_treated, count)
        self.total += size * effect
        self.sizes += own.sizes
        self.controls += size * controls / controls.sum()
        self.influence += size * np.bincount(own.clusters, influence, count) + own.sizes * effect
        if leaves_out:
            effects, sizes = np.full(count, effect), size - own.sizes
            for cluster in np.unique(own.clusters):
                if (rest := own.without(cluster)).has_treated and rest.has_controls:
                    effects[cluster] = rest.effect()[0]
                else:
                    sizes[cluster] = 0
            self.totals_without += sizes * effects
            self.sizes_without += sizes

    @property
    def estimate(self) -> float:
        """The mean effect."""
        return self.total / self.sizes.sum()

    def influence_errors(self) -> np.ndarray:
        """Each cluster's part in the estimate's error."""
        return (self.influence - self.estimate * self.sizes) / self.sizes.sum()

    def jackknife_errors(self, clusters: int) -> np.ndarray:
        """The change that leaving each cluster out makes, widened for the degrees of freedom."""
        # Welch's formula, for the numbers of equal clusters that the two sides are worth.
        sides = np.array([own.sum() ** 2 / (own @ own) for own in (self.sizes, self.controls)])
        sides = np.maximum(sides, 2)
        df = min((1 / sides).sum() ** 2 / (1 / (sides**2 * (sides - 1))).sum(), clusters - 1)
        widening = stdtrit(df, (1 + LEVEL) / 2) / ndtri((1 + LEVEL) / 2)
        changes = self.totals_without / self.sizes_without - self.estimate
        return widening * np.sqrt(1 - 1 / clusters) * changes


def event_study(
    sample: Adoption | CrossSections, plan: Plan, leaves_out: bool
) -> tuple[pd.Series, pd.DataFrame]:
    """The estimates by event time, and their covariance."""
    count, bases = sample.clusters.max() + 1, plan.bases(sample.cohorts, sample.periods)
    if leaves_out and count > MOST_LEFT_OUT:
        raise DataError(
            f"The jackknife is for few clusters, and would estimate everything {count:,} times. "
            "Name the column of clusters in cluster=, or leave errors at its default."
        )
    sums: dict[int, EventTime] = defaultdict(lambda: EventTime(count))
    is_used, uncontrolled = np.zeros(len(bases), dtype=bool), set()
    for period, members, own in sample.comparisons(plan, bases):
        if own.has_treated and own.has_controls:
            sums[own.time].add(own, leaves_out)
            is_used[members] = True
        elif own.has_treated:
            uncontrolled.add(period)
    times = pd.Index(sorted(sums), name="time")
    if not (times > plan.reference).any():
        raise DataError(
            "No cohort is seen in its base period and in a later one that has controls."
        )
    clusters, notes = len(np.unique(sample.clusters[is_used])), sample.left_out(bases, is_used)
    if uncontrolled:
        periods = listing(map(sample.named, sorted(uncontrolled)))
        notes.append(f"Some cohorts have no controls in {periods}.")
    if not leaves_out:
        notes += _small_samples(clusters, {time: sums[time] for time in times})
        errors = np.array([sums[time].influence_errors() for time in times])
    elif alone := [time for time in times if not sums[time].sizes_without.all()]:
        raise DataError(
            f"At event time {listing(alone, 8)} one cluster holds all of the treated or all of "
            "the controls, so the jackknife cannot leave it out. window= can drop such times."
        )
    else:
        errors = np.array([sums[time].jackknife_errors(clusters) for time in times])
    if notes:
        warn(" ".join(notes), DataWarning)
    estimates = pd.Series([sums[time].estimate for time in times], times, name="estimate")
    return estimates, pd.DataFrame(errors @ errors.T, times, times)


def _small_samples(clusters: int, sums: dict[int, EventTime]) -> list[str]:
    remedy = "errors='jackknife' corrects for that"
    if clusters < FEW_CLUSTERS:
        many = counted(clusters, "cluster")
        return [f"With {many}, the standard errors are likely too small; {remedy}."]
    thin = [time for time, own in sums.items() if np.count_nonzero(own.sizes) < FEW_TREATED]
    few = (
        f"Fewer than {FEW_TREATED} clusters are treated at event time {listing(thin, 8)}, where "
        f"the standard errors are too small; {remedy}, and window= can leave such times out."
    )
    return [few] * bool(thin)
