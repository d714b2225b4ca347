"""Repeated cross-sections with staggered adoption, in which no unit is seen twice."""

import numpy as np
import pandas as pd

from bayesjax.data.frames import describe_rows
from bayesjax.data.labels import short
from bayesjax.errors import DataError, DataWarning, counted, listing, warn
from bayesjax.trends.event_study.adoption import Plan, Rows, Sample
from bayesjax.trends.event_study.comparison import Comparison

# Clusters are taken for the places that adopt, if one cohort has this share of any of them.
DOMINANT = 0.75
# They are followed over time, like states and unlike villages that are sampled anew, if a row's
# cluster is seen on average in this share of the other periods.
RECURRING = 0.5


class CrossSections(Sample):
    """The complete rows. A cohort's size is its weight in all periods.

    `strata` numbers each cohort in each cluster, if the clusters are followed over time.
    """

    member = "row"

    def __init__(self, rows: Rows, plan: Plan, mixed_clusters: bool) -> None:
        outcome, _, time, cohort = rows.keys
        is_kept = ~np.isnan(rows.values).any(axis=0) & (rows.values[1] > 0)
        if not is_kept.any():
            raise DataError("No row has an outcome, all of its covariates and a positive weight.")
        if not is_kept.all():
            lost = describe_rows(rows.frame[outcome], ~is_kept)
            warn(f"Left out for an empty value or a weight of zero: {lost}.", DataWarning)
        times = rows.calendar.locate(rows.frame[time])[is_kept]
        periods, self.places = np.unique(times, return_inverse=True)
        self.by_period = [np.flatnonzero(times == period) for period in periods]
        self.y, self.weights, cohorts, codes = rows.values[:4, is_kept]
        self.x = rows.values[4:, is_kept]
        present, self.clusters = np.unique(codes.astype(int), return_inverse=True)
        labels = rows.cluster_labels[present]
        self.strata = None
        choice = "Each row is taken as independent, since no cluster is named."
        if rows.cluster is not None:
            cohort_codes, distinct = pd.factorize(cohorts)
            strata = pd.factorize(self.clusters * len(distinct) + cohort_codes)[0]
            if not mixed_clusters:
                _check_one_cohort_each(strata, self.clusters, labels, cohort)
            choice = "The clusters are taken as sampled anew, since few of them recur."
            if _periods_seen(strata, self.places).mean() - 1 >= RECURRING * (len(periods) - 1):
                self.strata = strata
                choice = "Each cluster has the same weight in both periods of a comparison."
        super().__init__(rows, plan, periods, cohorts)
        self.cluster_labels = labels
        self.choices += (choice,)
        self.sizes = {
            base: np.bincount(self.clusters, self.weights * (self.bases == base))
            for base in np.intersect1d(self.bases, periods)
        }

    def comparison(self, first: int, other: int) -> tuple[np.ndarray, Comparison]:
        base = self.periods[first]
        rows = np.append(self.by_period[first], self.by_period[other])
        rows = rows[self.plan.takes_part(self.bases[rows], base, self.periods[other])]
        weights = self._balanced_weights(rows, self.places[rows] == first)
        rows = rows[weights > 0]
        return rows, Comparison(
            sizes=self.sizes[base],
            covariates=self.covariates,
            y=self.y[rows],
            x=self.x[:, rows],
            weights=weights[weights > 0],
            clusters=self.clusters[rows],
            is_treated=self.bases[rows] == base,
            is_base=self.places[rows] == first,
        )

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

    def left_out(self, is_used: np.ndarray) -> list[str]:
        notes = []
        for cohort in np.unique(self.cohorts[np.isfinite(self.bases)]):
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
            partial = self.cluster_labels[np.unique(self.clusters[is_partial])]
            if len(partial):
                notes.append(
                    f"Some periods lack the rows of {counted(len(partial), 'cluster')} "
                    f"({listing(map(short, partial))}), so each comparison uses the clusters that "
                    "are seen in both of its periods."
                )
        return notes


def _periods_seen(strata: np.ndarray, places: np.ndarray) -> np.ndarray:
    """In how many periods each row's stratum occurs."""
    return pd.Series(places).groupby(strata).transform("nunique").to_numpy()


def _check_one_cohort_each(
    strata: np.ndarray, clusters: np.ndarray, labels: pd.Index, cohort: object
) -> None:
    """Treated rows that are coded as controls would shrink the effect."""
    shares = np.bincount(strata)[strata] / np.bincount(clusters)[clusters]
    mixed = labels[np.unique(clusters[shares < 1])]
    if len(mixed) and shares.max() > DOMINANT:
        raise DataError(
            f"Column {cohort!r} differs between the rows of {counted(len(mixed), 'cluster')} "
            f"of {labels.name!r} ({listing(map(short, mixed))}). Give each of a cluster's rows, "
            "the earlier ones too, the period in which it is first treated. If these clusters do "
            "hold several cohorts, as regions hold states, pass mixed_clusters=True."
        )
