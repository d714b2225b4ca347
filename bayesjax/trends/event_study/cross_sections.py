"""Repeated cross-sections with staggered adoption, in which no unit is seen twice."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesjax.data.frames import describe_rows
from bayesjax.data.labels import short
from bayesjax.data.time.calendar import Calendar
from bayesjax.errors import DataError, DataWarning, counted, listing, warn
from bayesjax.trends.event_study.adoption import Plan, read_rows, treated_late
from bayesjax.trends.event_study.comparison import Comparison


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

    @classmethod
    def of(
        cls,
        data: Any,
        keys: tuple[Hashable, Hashable, Hashable, Hashable],
        covariates: Sequence[Hashable],
        cluster: Hashable,
        weights: Hashable,
    ) -> "CrossSections":
        """From the columns (y, None, time, cohort), and the optional ones."""
        frame, calendar, values, names = read_rows(data, keys, covariates, cluster, weights)
        is_kept = ~np.isnan(values).any(axis=0) & (values[1] > 0)
        if not is_kept.any():
            raise DataError("No row has an outcome, all of its covariates and a positive weight.")
        if not is_kept.all():
            rows = describe_rows(frame[keys[0]], ~is_kept)
            warn(f"Left out for an empty value or a weight of zero: {rows}.", DataWarning)
        periods, places = np.unique(calendar.locate(frame[keys[2]])[is_kept], return_inverse=True)
        y, own_weights, cohorts, clusters = values[:4, is_kept]
        clusters, x = np.unique(clusters, return_inverse=True)[1], values[4:, is_kept]
        return cls(calendar, periods, places, y, own_weights, cohorts, clusters, x, names)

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
                comparison = Comparison(
                    time,
                    f"the cohort of {self.named(base - plan.reference)} in {self.named(period)}",
                    sizes,
                    self.covariates,
                    self.y[rows],
                    self.x[:, rows],
                    self.weights[rows],
                    self.clusters[rows],
                    bases[rows] == base,
                    self.places[rows] == first,
                )
                yield period, rows, comparison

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
        return notes + treated_late(self.cohorts, bases, "row")
