"""A raw panel with staggered adoption, checked and laid out by period and unit."""

import re
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.frames import Covariate, as_frame, describe_rows, factorize_labels, numbers
from bayesjax.data.grid import Grid
from bayesjax.data.labels import short
from bayesjax.data.time.calendar import Calendar
from bayesjax.data.time.dates import as_time
from bayesjax.data.time.spans import FIRST_YEAR, is_year
from bayesjax.data.value_labels import stored_numbers
from bayesjax.errors import DataError, DataWarning, counted, listing, warn
from bayesjax.trends.event_study.comparison import Comparison

_NEVER = re.compile(r"|0(\.0)?|\+?inf(inity)?|(never|not|un)[ _-]?(treated|adopted)?|nan?|\.")


@dataclass(frozen=True)
class Plan:
    """Which comparisons the user asked for."""

    uses_later_cohorts: bool
    reference: int
    window: tuple[float, float]

    def bases(self, cohorts: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """The last period in which each is untouched, or infinity if that is the last of all."""
        bases = np.where(cohorts + self.reference >= periods[-1], np.inf, cohorts + self.reference)
        if np.isinf(bases).all():
            raise DataError(
                "No unit is treated within the data's periods. cohort must name a column with the "
                "period in which each unit is first treated."
            )
        if not (self.uses_later_cohorts or np.isinf(bases).any()):
            raise DataError("No unit is never treated. Use control='not-yet'.")
        return bases

    def takes_part(self, bases: np.ndarray, base: int, period: int) -> np.ndarray:
        """Whether each is in the cohort with this base, or among its controls in this period."""
        is_control = bases >= max(base, period) if self.uses_later_cohorts else np.isinf(bases)
        return (bases == base) | is_control


class Rows:
    """A panel's or a survey's columns as numbers.

    `values` is ([y, weight, cohort, cluster, *covariates], row). Without `cluster`, each unit is
    its own; or each row, if there are no units.
    """

    def __init__(
        self, data: Any, keys: tuple, covariates: tuple, cluster: Hashable, weights: Hashable
    ) -> None:
        self.keys = y, unit, time, cohort = keys
        if len(set(keys)) < len(keys) or y in covariates:
            raise DataError(f"y, unit, time, cohort and the covariates must differ, not {keys}.")
        optional = [name for name in (unit, cluster, weights) if name is not None]
        self.frame = frame = as_frame(data, [y, time, cohort, *covariates, *optional])
        self.calendar = Calendar.of(frame[time], None if unit is None else frame[unit])
        coded = [Covariate.of(frame[name]) for name in covariates]
        self.covariates = [name for covariate in coded for name in covariate.names]
        self.cluster = unit if cluster is None else cluster
        clusters, self.cluster_labels = np.arange(len(frame)), frame.index
        if self.cluster is not None:
            clusters, self.cluster_labels = factorize_labels(frame[self.cluster])
        cohorts, self.choices = _first_treated(frame[cohort], self.calendar, frame[time])
        sizes = np.ones(len(frame)) if weights is None else _weights(frame[weights])
        x = [covariate.encode(frame) for covariate in coded]
        self.values = np.vstack([numbers(frame[y]), sizes, cohorts, clusters, *x])


class Sample(ABC):
    """Members in cohorts and clusters: the units of a panel, or the rows of cross-sections.

    Periods are counted from the first in the data, and `periods` has those that occur. A member's
    cohort is its first treated period, or infinity. Clusters are numbered.
    """

    member: str
    clusters: np.ndarray

    def __init__(self, rows: Rows, plan: Plan, periods: np.ndarray, cohorts: np.ndarray) -> None:
        self.calendar = rows.calendar
        self.covariates = rows.covariates
        self.cluster_labels = rows.cluster_labels
        self.choices = rows.choices
        self.plan = plan
        self.periods = periods
        self.cohorts = cohorts
        self.bases = plan.bases(cohorts, periods)

    def named(self, period: float) -> str:
        """A period in the user's words."""
        return short(self.calendar.label(int(period)))

    @abstractmethod
    def comparison(self, first: int, other: int) -> tuple[np.ndarray, Comparison]:
        """Of the cohort whose base is `periods[first]` in `periods[other]`, after its members."""

    @abstractmethod
    def left_out(self, is_used: np.ndarray) -> list[str]:
        """Sentences on what the comparisons could not use."""


class Panel(Sample):
    """y, the weights and x are by period and unit. Comparisons use the units seen in both."""

    member = "unit"

    def __init__(self, rows: Rows, plan: Plan) -> None:
        _, unit, time, cohort = rows.keys
        grid = Grid.of(rows.frame, unit, time, rows.calendar, rows.values)
        y, self.weights, cohorts, clusters = grid.values[:4]
        self.y = np.where(self.weights == 0, np.nan, y)
        self.x = grid.values[4:]
        self.is_complete = ~np.isnan(self.y + self.x.sum(axis=0))
        self.units = grid.units
        cohorts = _by_unit(cohorts, grid.units, cohort, "the period in which it is first treated")
        self.clusters = _by_unit(clusters, grid.units, rows.cluster, "its cluster").astype(int)
        super().__init__(rows, plan, grid.periods, cohorts)

    def comparison(self, first: int, other: int) -> tuple[np.ndarray, Comparison]:
        takes_part = self.plan.takes_part(self.bases, *self.periods[[first, other]])
        units = np.flatnonzero(takes_part & self.is_complete[first] & ~np.isnan(self.y[other]))
        weights = self.weights[first, units]
        is_treated = self.bases[units] == self.periods[first]
        return units, Comparison(
            sizes=np.bincount(self.clusters[units], weights * is_treated, len(self.cluster_labels)),
            covariates=self.covariates,
            y=self.y[other, units] - self.y[first, units],
            x=self.x[:, first, units],
            weights=weights,
            clusters=self.clusters[units],
            is_treated=is_treated,
        )

    def left_out(self, is_used: np.ndarray) -> list[str]:
        is_early = self.bases < self.periods[0]
        reasons = {
            "treated too early to have a base period": self.units[is_early],
            "with no usable pair of a base period and another": self.units[~is_used & ~is_early],
        }
        notes = [
            f"Left out {counted(len(units), 'unit')} {reason} ({listing(units)})."
            for reason, units in reasons.items()
            if len(units)
        ]
        if lacking := np.sum(~self.is_complete[:, is_used]):
            notes.append(
                f"The panel lacks values, or has a weight of zero, in {counted(lacking, 'cell')}, "
                "so each comparison uses the units that it can."
            )
        return notes


def _weights(column: pd.Series) -> np.ndarray:
    values = numbers(column)
    if (is_bad := ~(values >= 0)).any():
        raise DataError(
            f"The weights {column.name!r} are empty or negative in "
            f"{describe_rows(column, is_bad)}. Use 0 to leave a row out."
        )
    return values


def _by_unit(values: np.ndarray, units: pd.Index, column: Hashable, meaning: str) -> np.ndarray:
    first = np.fmin.reduce(values, axis=0)
    if len(changing := units[first != np.fmax.reduce(values, axis=0)]):
        raise DataError(
            f"Column {column!r} changes within {counted(len(changing), 'unit')} "
            f"({listing(changing)}). In all of a unit's rows it must hold {meaning}."
        )
    return first


def _first_treated(
    column: pd.Series, calendar: Calendar, times: pd.Series
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's cohort as a period, and a sentence if its zeros are one."""
    codes, labels = pd.factorize(column)
    texts = [str(label).strip().lower() for label in labels]
    is_never = np.array([_NEVER.fullmatch(text) is not None for text in texts], bool)
    # Value labels give way to their stored numbers if the time's did, or if they are no times.
    are_times = all(as_time(label) is not None for label in labels[~is_never])
    if stored_numbers(times) is not times or not are_times:
        labels = pd.Index(stored_numbers(column)[codes >= 0].groupby(codes[codes >= 0]).first())
        texts = [str(label).strip().lower() for label in labels]
    is_zero = np.isin(texts, ["0", "0.0"])
    is_never |= is_zero
    has_controls = bool(is_never.any() or (codes < 0).any())
    _check_no_code_for_never(column, labels[~is_never], has_controls, calendar)
    choices: tuple[str, ...] = ()
    if is_zero.any() and _spans_zero(calendar, times):
        is_never &= ~is_zero
        if not (is_never.any() or (codes < 0).any()):
            raise DataError(
                f"Column {column.name!r} has zeros, and 0 is also a time in {times.name!r}. If "
                "they mean never treated, leave those cells empty. If they mean that time, add "
                f"{1 - calendar.first:g} to both columns."
            )
        choices = ("The cohort 0 is treated at time 0, since the never treated have another code.",)
    periods = [
        np.inf if never else _period(label, calendar, column.name)
        for label, never in zip(labels, is_never, strict=True)
    ]
    return np.append(periods, np.inf)[codes], choices


def _spans_zero(calendar: Calendar, times: pd.Series) -> bool:
    if calendar.kind != "number" or calendar.first > 0:
        return False
    return calendar.label(calendar.locate(times).max()) >= 0


def _check_no_code_for_never(
    column: pd.Series, cohorts: pd.Index, has_controls: bool, calendar: Calendar
) -> None:
    """A code such as -1 would be taken for a time before the data, and its units left out."""
    whole = [time for time in map(as_time, cohorts) if isinstance(time, int)]
    codes = [time for time in whole if time < 0]
    could_be_time = calendar.kind == "number" and calendar.first < FIRST_YEAR
    if codes and not (could_be_time and (has_controls or calendar.first < 0)):
        raise DataError(
            f"Column {column.name!r} has the cohort {listing(codes)}, which is before all of the "
            "data. If it stands for never treated, leave those cells empty."
        )
    # Among years, a round number such as 9999 or 10000 is a code, and 20007 is a slip.
    slips = [time for time in whole if not (is_year(time) or re.fullmatch(r"9+|\d0+", str(time)))]
    if slips and is_year(calendar.first):
        raise DataError(
            f"Column {column.name!r} has the cohort {listing(slips)}, which is no year. Correct "
            "those cells, or leave them empty if it stands for never treated."
        )


def _period(label: Any, calendar: Calendar, name: Hashable) -> float:
    """The first that the label names. A date between two dated periods counts from the later."""
    first, _, is_between = calendar.periods_of(label, name)
    if is_between:
        first += 1
        seen = short(calendar.label(first))
        warn(f"The cohort {short(label)} is first seen treated in {seen}.", DataWarning)
    return first
