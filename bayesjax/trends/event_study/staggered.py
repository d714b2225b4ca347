"""Callaway and Sant'Anna's (2021) event study with a universal base period.

Each cohort is compared with its controls between its base period and every other. These
comparisons are averaged by cohort size at each event time.
"""

from collections import defaultdict
from itertools import product

import numpy as np
import pandas as pd

from bayesjax.data.labels import short
from bayesjax.errors import DataError, DataWarning, counted, listing, warn
from bayesjax.trends.event_study import covariance
from bayesjax.trends.event_study.adoption import Sample
from bayesjax.trends.event_study.covariance import EventTime


def event_study(sample: Sample, errors: str | None) -> tuple[pd.Series, pd.DataFrame, tuple]:
    """The estimates by event time, their covariance, and sentences on what was chosen."""
    sums, clusters, notes = _compare(sample, errors == "jackknife")
    choices = sample.choices
    many = counted(clusters, "cluster")
    if errors is None and (reason := covariance.reason_for_jackknife(sums, sample.plan.reference)):
        errors = "jackknife"
        sums = _compare(sample, True)[0]
        choices += (f"errors='jackknife', since of the {many}, {reason}.",)
    elif errors is None:
        choices += (f"errors='influence', since the {many} are enough.",)
    if errors == "jackknife":
        notes += _drop_times_of_one_cluster(sums, sample)
        cov = covariance.by_jackknife(sums, sample.plan.reference, clusters)
    else:
        cov = covariance.by_influence(sums)
    if notes:
        warn(" ".join(notes), DataWarning)
    times = pd.Index(list(sums), name="time")
    estimates = pd.Series([event.estimate for event in sums.values()], times, name="estimate")
    return estimates, pd.DataFrame(cov, times, times), choices


def _compare(sample: Sample, leaves_out: bool) -> tuple[dict[int, EventTime], int, list[str]]:
    """The sums by ascending event time, how many clusters they use, and what was left out."""
    plan = sample.plan
    sums: dict[int, EventTime] = defaultdict(lambda: EventTime(len(sample.cluster_labels)))
    is_used = np.zeros(len(sample.bases), dtype=bool)
    uncontrolled = set()
    firsts = np.flatnonzero(np.isin(sample.periods, sample.bases)).tolist()
    for first, (other, period) in product(firsts, enumerate(sample.periods)):
        cohort = sample.periods[first] - plan.reference
        time = int(period - cohort)
        if other == first or not plan.window[0] <= time <= plan.window[1]:
            continue
        members, comparison = sample.comparison(first, other)
        if comparison.has_treated and comparison.has_controls:
            try:
                sums[time].add(comparison, leaves_out)
            except DataError as error:
                where = f"the cohort of {sample.named(cohort)} in {sample.named(period)}"
                raise DataError(f"Cannot compare {where} with its controls. {error}") from None
            is_used[members] = True
        elif comparison.has_treated:
            uncontrolled.add(period)
    if not any(time > plan.reference for time in sums):
        raise DataError(
            "No cohort is seen in its base period and in a later one that has controls."
        )
    notes = sample.left_out(is_used)
    if late := int(np.sum(np.isinf(sample.bases) & np.isfinite(sample.cohorts))):
        count = counted(late, sample.member)
        notes.append(f"Treated after the data end, and so counted as never treated: {count}.")
    if uncontrolled:
        periods = listing(map(sample.named, sorted(uncontrolled)))
        notes.append(f"Some cohorts have no controls in {periods}.")
    return dict(sorted(sums.items())), len(np.unique(sample.clusters[is_used])), notes


def _drop_times_of_one_cluster(sums: dict[int, EventTime], sample: Sample) -> list[str]:
    """One cluster shows nothing of how clusters vary, so those times have no standard error."""
    alone = {time: sums.pop(time) for time in list(sums) if len(sums[time].indispensable)}
    if not alone:
        return []
    clusters = np.unique(np.concatenate([event.indispensable for event in alone.values()]))
    cause = (
        f"event time {listing(alone, 8)}, where one cluster holds all of the treated or all of "
        f"the controls ({listing(map(short, sample.cluster_labels[clusters]))})"
    )
    if not any(time > sample.plan.reference for time in sums):
        raise DataError(
            f"There are no standard errors at {cause}. To learn that cluster's shocks from the "
            "pre-periods instead, pass errors='influence' with a prior whose scale is open, such "
            "as RandomWalk()."
        )
    return [f"Left out {cause}."]
