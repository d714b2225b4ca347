"""Repeated cross-sections with staggered adoption, in which no unit is seen twice."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesjax.data.frames import describe_rows
from bayesjax.data.labels import short
from bayesjax.data.time.calendar import Calendar
from bayesjax.errors import DataError, DataWarning, counted, listing, warn
from bayesjax.trends.event_study.adoption import Plan, Rows, treated_late
from bayesjax.trends.event_study.comparison import Comparison

# Clusters are taken for the places that adopt, if one cohort has this share of any of them.
DOMINANT = 0.75
# They are followed over time, like states and unlike villages that are sampled anew, if a row's
# cluster is seen on average in this share of the other periods.
RECURRING = 0.5


@dataclass(frozen=True)
class CrossSections:
    """The complete rows. Periods are counted from the first in the data."""

    calendar: Calendar
    periods: np.ndarray  # those that occur
    places: np.ndarray  # of each row's period among them
    y: np.ndarray
    weights: np.ndarray
    cohorts: np.ndarray  # the first treated period, or infinity
    clusters: np.ndarray  # numbered
    x: np.ndarray  # (covariate, row)
    covariates: list[str]
    cluster_labels: pd.Index
    strata: np.ndarray | None  # a number for each cohort in each cluster, if they are followed
    choices: tuple[str, ...]

    @classmethod
    def of(cls, rows: Rows, is_clustered: bool, mixed_clusters: bool) -> "CrossSections":
        """From the rows of the surveys."""
        outcome, _, time, _ = rows.keys
        is_kept = ~np.isnan(rows.values).any(axis=0) & (rows.values[1] > 0)
        if not is_kept.any():
            raise DataError("No row has an outcome, all of its covariates and a positive weight.")
        if not is_kept.all():
            lost = describe_rows(rows.frame[outcome], ~is_kept)
            warn(f"Left out for an empty value or a weight of zero: {lost}.", DataWarning)
        times = rows.calendar.locate(rows.frame[time])[is_kept]
        periods, places = np.unique(times, return_inverse=True)
        y, weights, cohorts, codes = rows.values[:4, is_kept]
        present, clusters = np.unique(codes.astype(int), return_inverse=True)
        labels = rows.cluster_labels[present]
        strata, choice = None, "Each row is taken as independent, since no cluster is named."
        if is_clustered:
            cohort_codes, distinct = pd.factorize(cohorts)
            strata = pd.factorize(clusters * len(distinct) + cohort_codes)[0]
            if not mixed_clusters:
                _check_one_cohort_each(strata, clusters, labels, rows)
            choice = "Each cluster has the same weight in both periods of a comparison."
            if _periods_seen(strata, places)[strata].mean() - 1 < RECURRING * (len(periods) - 1):
                strata = None
                choice = "The clusters are taken as sampled anew, since few of them recur."
        return cls(
            rows.calendar,
            periods,
            places,
            y,
            weights,
            cohorts,
            clusters,
            rows.values[4:, is_kept],
            rows.covariates,
            labels,
            strata,
            (*rows.choices, choice),
        )

    def named(self, period: float) -> str:
        """A period in the user's words."""
        return short(self.calendar.label(int(period)))

    def comparisons(
        self, plan: Plan, bases: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray, Comparison]]:
        """Each with its period and its rows. A cohort's size is its weight in all periods."""
        by_period = [np.flatnonzero(self.places == place) for place in range(len(self.periods))]
        for first, base in enumerate(self.periods):
            sizes = np.bincount(self.clusters, self.weights * (bases == base))
            for place, time in plan.times(base, self.periods) if sizes.any() else ():
                period, rows = self.periods[place], np.append(by_period[first], by_period[place])
                rows = rows[plan.takes_part(bases[rows], base, period)]
                weights = self._balanced_weights(rows, self.places[rows] == first)
                rows, weights = rows[weights > 0], weights[weights > 0]
                comparison = Comparison(
                    time,
                    f"the cohort of {self.named(base - plan.reference)} in {self.named(period)}",
                    sizes,
                    self.covariates,
                    self.y[rows],
                    self.x[:, rows],
                    weights,
                    self.clusters[rows],
                    bases[rows] == base,
                    self.places[rows] == first,
                )
                yield period, rows, comparison

    def _balanced_weights(self, rows: np.ndarray, is_base: np.ndarray) -> np.ndarray:
        """A stratum with the weights a and b in the two periods gets ab / (a + b) in both.

        As with fixed effects, its own level then cancels, however its sample grows or shrinks.
        """
        if self.strata is None:
            return self.weights[rows]
        strata, weights = self.strata[rows], self.weights[rows]
        in_base, in_other = (np.bincount(strata, weights * part) for part in (is_base, ~is_base))
        opposite = np.where(is_base, in_other[strata], in_base[strata])
        return weights * opposite / (in_base + in_other)[strata]

    def left_out(self, bases: np.ndarray, is_used: np.ndarray) -> list[str]:
        """Sentences on the cohorts that no comparison could use, or that some periods lack."""
        notes = []
        for cohort in np.unique(self.cohorts[np.isfinite(bases)]):
            rows, name = self.cohorts == cohort, f"cohort of {self.named(cohort)}"
            if not is_used[rows].any():
                notes.append(
                    f"Left out the {name} ({counted(rows.sum(), 'row')}), which has no usable "
                    "pair of a base period and another."
                )
            elif len(lacking := np.delete(self.periods, self.places[rows])):
                notes.append(f"The {name} has no rows in {listing(map(self.named, lacking))}.")
        if self.strata is not None:
            is_partial = _periods_seen(self.strata, self.places) < len(self.periods)
            partial = self.cluster_labels[np.unique(self.clusters[is_partial[self.strata]])]
            if len(partial):
                notes.append(
                    f"Some periods lack the rows of {counted(len(partial), 'cluster')} "
                    f"({listing(map(short, partial))}), so each comparison uses the clusters that "
                    "are seen in both of its periods."
                )
        return notes + treated_late(self.cohorts, bases, "row")


def _periods_seen(strata: np.ndarray, places: np.ndarray) -> np.ndarray:
    periods = places.max() + 1
    return np.bincount(np.unique(strata * periods + places) // periods)


def _check_one_cohort_each(
    strata: np.ndarray, clusters: np.ndarray, labels: pd.Index, rows: Rows
) -> None:
    """Treated rows that are coded as controls would shrink the effect."""
    shares = np.bincount(strata)[strata] / np.bincount(clusters)[clusters]
    mixed = labels[np.unique(clusters[shares < 1])]
    if len(mixed) and shares.max() > DOMINANT:
        raise DataError(
            f"Column {rows.keys[3]!r} differs between the rows of {counted(len(mixed), 'cluster')} "
            f"of {labels.name!r} ({listing(map(short, mixed))}). Give each of a cluster's rows, "
            "the earlier ones too, the period in which it is first treated. If these clusters do "
            "hold several cohorts, as regions hold states, pass mixed_clusters=True."
        )
