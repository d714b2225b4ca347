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
from bayesjax.data.time.spans import FIRST_YEAR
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

    @classmethod
    def of(
        cls,
        data: Any,
        keys: tuple[Hashable, Hashable, Hashable, Hashable],
        covariates: Sequence[Hashable],
        cluster: Hashable,
        weights: Hashable,
    ) -> "Adoption":
        """From the columns (y, unit, time, cohort), and the optional ones."""
        _, unit, time, cohort = keys
        frame, calendar, values, names = read_rows(data, keys, covariates, cluster, weights)
        grid = Grid.of(frame, unit, time, calendar, values)
        cohorts, clusters = (
            _by_unit(own, grid.units, name, meaning)
            for own, name, meaning in (
                (grid.values[2], cohort, "the period in which it is first treated"),
                (grid.values[3], cluster, "its cluster"),
            )
        )
        own_weights, x = grid.values[1], grid.values[4:]
        outcome = np.where(own_weights == 0, np.nan, grid.values[0])
        return cls(
            calendar,
            grid.units,
            grid.periods,
            outcome,
            own_weights,
            x,
            names,
            cohorts,
            clusters.astype(int),
        )

    def named(self, period: float) -> str:
        """A period in the user's words."""
        return short(self.calendar.label(int(period)))

    def comparisons(
        self, plan: Plan, bases: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray, Comparison]]:
        """Each with its period and its units, which are those seen in both periods."""
        count = self.clusters.max() + 1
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


def read_rows(
    data: Any,
    keys: tuple[Hashable, Hashable, Hashable, Hashable],
    covariates: Sequence[Hashable],
    cluster: Hashable,
    weights: Hashable,
) -> tuple[pd.DataFrame, Calendar, np.ndarray, list[str]]:
    """Each row's y, weight, cohort, cluster and covariates, and the names of the last."""
    y, unit, time, cohort = keys
    if len(set(keys)) < len(keys) or y in covariates:
        raise DataError(f"y, unit, time, cohort and the covariates must differ, not {keys}.")
    optional = [name for name in (unit, cluster, weights) if name is not None]
    frame = as_frame(data, [y, time, cohort, *covariates, *optional])
    calendar = Calendar.of(frame[time], None if unit is None else frame[unit])
    coded, cluster = (
        [Covariate.of(frame[c]) for c in covariates],
        unit if cluster is None else cluster,
    )
    rows = [
        numbers(frame[y]),
        np.ones(len(frame)) if weights is None else _weights(frame[weights]),
        _first_treated(frame[cohort], calendar, frame[time]),
        np.arange(len(frame)) if cluster is None else factorize_labels(frame[cluster])[0],
    ]
    values = np.vstack([*rows, *(own.encode(frame) for own in coded)])
    return frame, calendar, values, [name for own in coded for name in own.names]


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


def _first_treated(column: pd.Series, calendar: Calendar, times: pd.Series) -> np.ndarray:
    """Each row's cohort as a period."""
    codes, labels = pd.factorize(column)
    texts = [str(label).strip().lower() for label in labels]
    is_never = np.array([_NEVER.fullmatch(text) is not None for text in texts], bool)
    # Value labels give way to their stored numbers if the time's did, or if they are no times.
    are_times = all(as_time(own) is not None for own in labels[~is_never])
    if stored_numbers(times) is not times or not are_times:
        labels = pd.Index(stored_numbers(column)[codes >= 0].groupby(codes[codes >= 0]).first())
        texts = [str(label).strip().lower() for label in labels]
    is_zero = np.isin(texts, ["0", "0.0"])
    is_never |= is_zero
    _check_no_code_for_never(
        column, labels[~is_never], bool(is_never.any() or (codes < 0).any()), calendar
    )
    if is_zero.any() and calendar.kind == "number" and calendar.first <= 0:
        has_other_code = (codes < 0).any() or (is_never & ~is_zero).any()
        is_never &= ~(is_zero & has_other_code)
        warn(
            f"Column {column.name!r} has zeros, and 0 is also a time in {times.name!r}. They are "
            f"read as {'that time' if has_other_code else 'never treated'}. To be clear, leave "
            "the cells of the never treated empty.",
            DataWarning,
        )
    periods = [
        np.inf if never else _period(own, calendar, column.name)
        for own, never in zip(labels, is_never, strict=True)
    ]
    return np.append(periods, np.inf)[codes]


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


def _period(label: Any, calendar: Calendar, name: Hashable) -> float:
    """The first that the label names. A date between two dated periods counts from the later."""
    first, _, is_between = calendar.periods_of(label, name)
    if is_between:
        first += 1
        seen = short(calendar.label(first))
        warn(f"The cohort {short(label)} is first seen treated in {seen}.", DataWarning)
    return first
