"""Callaway and Sant'Anna's (2021) event study with a universal base period.

Each cohort is compared with its controls between its base period and every other. These
comparisons are averaged by cohort size at each event time.
"""

from collections import defaultdict

import numpy as np
import pandas as pd

from bayesjax.data.labels import short
from bayesjax.errors import DataError, DataWarning, counted, listing, warn
from bayesjax.trends.event_study import covariance
from bayesjax.trends.event_study.adoption import Adoption, Plan
from bayesjax.trends.event_study.covariance import EventTime
from bayesjax.trends.event_study.cross_sections import CrossSections

Sample = Adoption | CrossSections


def event_study(
    sample: Sample, plan: Plan, errors: str | None
) -> tuple[pd.Series, pd.DataFrame, tuple[str, ...]]:
    """The estimates by event time, their covariance, and sentences on what was chosen."""
    sums, clusters, notes = _compare(sample, plan, errors == "jackknife")
    choices = list(sample.choices)
    if errors is None:
        reason = covariance.reason_for_jackknife(sums, plan.reference)
        errors = "jackknife" if reason else "influence"
        if reason:
            sums = _compare(sample, plan, True)[0]
        many = counted(clusters, "cluster")
        choices.append(
            f"errors='jackknife', since of the {many}, {reason}."
            if reason
            else f"errors='influence', since the {many} are enough."
        )
    if errors == "jackknife":
        notes += _drop_times_of_one_cluster(sums, sample, plan)
        cov = covariance.by_jackknife(sums, plan.reference, clusters)
    else:
        cov = covariance.by_influence(sums)
    if notes:
        warn(" ".join(notes), DataWarning)
    times = pd.Index(list(sums), name="time")
    estimates = pd.Series([event.estimate for event in sums.values()], times, name="estimate")
    return estimates, pd.DataFrame(cov, times, times), tuple(choices)


def _compare(
    sample: Sample, plan: Plan, leaves_out: bool
) -> tuple[dict[int, EventTime], int, list[str]]:
    """The sums by ascending event time, how many clusters they use, and what was left out."""
    bases = plan.bases(sample.cohorts, sample.periods)
    sums: dict[int, EventTime] = defaultdict(lambda: EventTime(len(sample.cluster_labels)))
    is_used, uncontrolled = np.zeros(len(bases), dtype=bool), set()
    for period, members, comparison in sample.comparisons(plan, bases):
        if comparison.has_treated and comparison.has_controls:
            sums[comparison.time].add(comparison, leaves_out)
            is_used[members] = True
        elif comparison.has_treated:
            uncontrolled.add(period)
    if not any(time > plan.reference for time in sums):
        raise DataError(
            "No cohort is seen in its base period and in a later one that has controls."
        )
    notes = sample.left_out(bases, is_used)
    if uncontrolled:
        periods = listing(map(sample.named, sorted(uncontrolled)))
        notes.append(f"Some cohorts have no controls in {periods}.")
    return dict(sorted(sums.items())), len(np.unique(sample.clusters[is_used])), notes


def _drop_times_of_one_cluster(sums: dict[int, EventTime], sample: Sample, plan: Plan) -> list[str]:
    """One cluster shows nothing of how clusters vary, so those times have no standard error."""
    alone = {time: sums.pop(time) for time in list(sums) if len(sums[time].indispensable)}
    if not alone:
        return []
    clusters = np.unique(np.concatenate([event.indispensable for event in alone.values()]))
    cause = (
        f"event time {listing(alone, 8)}, where one cluster holds all of the treated or all of "
        f"the controls ({listing(map(short, sample.cluster_labels[clusters]))})"
    )
    if not any(time > plan.reference for time in sums):
        raise DataError(
            f"There are no standard errors at {cause}. To learn that cluster's shocks from the "
            "pre-periods instead, pass errors='influence' with a prior whose scale is open, such "
            "as RandomWalk()."
        )
    return [f"Left out {cause}."]
