"""A raw panel with staggered adoption, checked and laid out by period and unit."""

import re
from collections.abc import Hashable, Iterator, Sequence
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

    def times(self, base: int, periods: np.ndarray) -> Iterator[tuple[int, int]]:
        """The place and the event time of each period to compare with `base`."""
        for place, period in enumerate(periods):
            time = int(period - base + self.reference)
            if period != base and self.window[0] <= time <= self.window[1]:
                yield place, time

    def takes_part(self, bases: np.ndarray, base: int, period: int) -> np.ndarray:
        """Whether each is in the cohort with this base, or among its controls in this period."""
        is_control = bases >= max(base, period) if self.uses_later_cohorts else np.isinf(bases)
        return (bases == base) | is_control


@dataclass(frozen=True)
class Adoption:
    """Periods are counted from the first in the data."""

    calendar: Calendar
    units: pd.Index
    periods: np.ndarray  # those that occur
    y: np.ndarray  # (period, unit), NaN where it is missing
    weights: np.ndarray  # (period, unit)
    x: np.ndarray  # (covariate, period, unit)
    covariates: list[str]
    cohorts: np.ndarray  # (unit,), the first treated period, or infinity
    clusters: np.ndarray  # (unit,), numbered
    cluster_labels: pd.Index
    choices: tuple[str, ...]

    @classmethod
    def of(cls, rows: "Rows") -> "Adoption":
        """From the rows of a panel."""
        _, unit, time, cohort = rows.keys
        grid = Grid.of(rows.frame, unit, time, rows.calendar, rows.values)
        y, weights, cohorts, clusters = grid.values[:4]
        return cls(
            rows.calendar,
            grid.units,
            grid.periods,
            np.where(weights == 0, np.nan, y),
            weights,
            grid.values[4:],
            rows.covariates,
            _by_unit(cohorts, grid.units, cohort, "the period in which it is first treated"),
            _by_unit(clusters, grid.units, rows.cluster_labels.name, "its cluster").astype(int),
            rows.cluster_labels,
            rows.choices,
        )

    def named(self, period: float) -> str:
        """A period in the user's words."""
        return short(self.calendar.label(int(period)))

    def comparisons(
        self, plan: Plan, bases: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray, Comparison]]:
        """Each with its period and its units, which are those seen in both periods."""
        count = len(self.cluster_labels)
        for first, base in enumerate(self.periods):
            is_complete = ~np.isnan(self.y[first] + self.x[:, first].sum(axis=0))
            for place, time in plan.times(base, self.periods) if (bases == base).any() else ():
                period = self.periods[place]
                is_seen = is_complete & ~np.isnan(self.y[place])
                units = np.flatnonzero(is_seen & plan.takes_part(bases, base, period))
                weights, clusters = self.weights[first, units], self.clusters[units]
                is_treated = bases[units] == base
                comparison = Comparison(
                    time,
                    f"the cohort of {self.named(base - plan.reference)} in {self.named(period)}",
                    np.bincount(clusters, weights * is_treated, count),
                    self.covariates,
                    self.y[place, units] - self.y[first, units],
                    self.x[:, first, units],
                    weights,
                    clusters,
                    is_treated,
                )
                yield period, units, comparison

    def left_out(self, bases: np.ndarray, is_used: np.ndarray) -> list[str]:
        """Sentences on what the comparisons could not use."""
        is_early, notes = bases < self.periods[0], []
        reasons = {
            "treated too early to have a base period": is_early,
            "with no usable pair of a base period and another": ~is_used & ~is_early,
        }
        for reason, mask in reasons.items():
            if mask.any():
                units = listing(self.units[mask])
                notes.append(f"Left out {counted(mask.sum(), 'unit')} {reason} ({units}).")
        if lacking := np.isnan(self.y[:, is_used] + self.x[:, :, is_used].sum(axis=0)).sum():
            notes.append(
                f"The panel lacks values, or has a weight of zero, in {counted(lacking, 'cell')}, "
                "so each comparison uses the units that it can."
            )
        return notes + treated_late(self.cohorts, bases, "unit")


def treated_late(cohorts: np.ndarray, bases: np.ndarray, noun: str) -> list[str]:
    """A sentence, if some cohorts come after the data."""
    late = int((np.isinf(bases) & np.isfinite(cohorts)).sum())
    note = f"Treated after the data end, and so counted as never treated: {counted(late, noun)}."
    return [note] * bool(late)


@dataclass(frozen=True)
class Rows:
    """A panel's or a survey's columns as numbers."""

    keys: tuple[Hashable, Hashable, Hashable, Hashable]  # y, unit, time and cohort
    frame: pd.DataFrame
    calendar: Calendar
    values: np.ndarray  # ([y, weight, cohort, cluster, *covariates], row)
    covariates: list[str]
    cluster_labels: pd.Index
    choices: tuple[str, ...]

    @classmethod
    def of(
        cls,
        data: Any,
        keys: tuple[Hashable, Hashable, Hashable, Hashable],
        covariates: Sequence[Hashable],
        cluster: Hashable,
        weights: Hashable,
    ) -> "Rows":
        """Without `cluster`, each unit is its own; or each row, if there are no units."""
        y, unit, time, cohort = keys
        if len(set(keys)) < len(keys) or y in covariates:
            raise DataError(f"y, unit, time, cohort and the covariates must differ, not {keys}.")
        optional = [name for name in (unit, cluster, weights) if name is not None]
        frame = as_frame(data, [y, time, cohort, *covariates, *optional])
        calendar = Calendar.of(frame[time], None if unit is None else frame[unit])
        coded = [Covariate.of(frame[name]) for name in covariates]
        cluster = unit if cluster is None else cluster
        if cluster is None:
            clusters, labels = np.arange(len(frame)), frame.index
        else:
            clusters, labels = factorize_labels(frame[cluster])
        cohorts, choices = _first_treated(frame[cohort], calendar, frame[time])
        values = [
            numbers(frame[y]),
            np.ones(len(frame)) if weights is None else _weights(frame[weights]),
            cohorts,
            clusters,
            *(covariate.encode(frame) for covariate in coded),
        ]
        names = [name for covariate in coded for name in covariate.names]
        return cls(keys, frame, calendar, np.vstack(values), names, labels, choices)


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
    _check_no_code_for_never(
        column, labels[~is_never], bool(is_never.any() or (codes < 0).any()), calendar
    )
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
    codes = [time for time in map(as_time, cohorts) if isinstance(time, int) and time < 0]
    could_be_time = calendar.kind == "number" and calendar.first < FIRST_YEAR
    if codes and not (could_be_time and (has_controls or calendar.first < 0)):
        raise DataError(
            f"Column {column.name!r} has the cohort {listing(codes)}, which is before all of the "
            "data. If it stands for never treated, leave those cells empty."
        )
    # Among years, a round number such as 9999 or 10000 is a code, and 20007 is a slip.
    slips = [
        time
        for time in map(as_time, cohorts)
        if isinstance(time, int) and not is_year(time) and not re.fullmatch(r"9+|\d0+", str(time))
    ]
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
