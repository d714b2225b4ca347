"""A data frame of time series as the arrays of a VAR."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.calendar import Calendar, reads_as_time
from bayesjax.data.frames import Columns, Covariate, as_frame, as_names, as_pandas, numbers
from bayesjax.data.labels import short, storable
from bayesjax.data.rank import check_rank
from bayesjax.errors import DataError, DataWarning, check_count, counted, listing, warn

INTERCEPT = "intercept"
TIME_NAMES = ("t", "time", "period", "year", "date")


@dataclass(frozen=True)
class Series:
    """Consecutive periods, of which the first `lags` serve only as lags."""

    variables: list[str]
    exogenous: tuple[Covariate, ...]
    lags: int
    time: Hashable  # None if the rows are only numbered
    calendar: Calendar
    first: int
    values: np.ndarray  # (period, variable)
    outside: np.ndarray  # (period, exogenous regressor)
    note: str

    @classmethod
    def of(
        cls, data: Any, lags: int, variables: Columns, exogenous: Columns, time: Hashable
    ) -> "Series":
        """Check a frame, and put its rows in the order of time."""
        check_count("lags", lags, 1)
        data, outside = as_pandas(data), as_names(exogenous)
        times = _times(data, time, as_names(variables) + outside)
        names = as_names(variables) or tuple(c for c in data if c not in (times.name, *outside))
        if len(set(names + outside)) < len(names + outside) or not names:
            raise DataError(
                f"The variables ({listing(names, 12)}) must be at least one column, none named "
                "twice or also exogenous."
            )
        frame = as_frame(data, names + outside)
        covariates = tuple(Covariate.of(frame[column]) for column in outside)
        return cls._read(frame, times, names, covariates, int(lags), "data")

    def like(self, data: Any, name: str) -> "Series":
        """Another sample of the same columns."""
        data, columns = as_pandas(data, name), [c.column for c in self.exogenous]
        by_text = {str(column): column for column in data}
        names = tuple(by_text.get(variable, variable) for variable in self.variables)
        times = _times(data, self.time if self.time in data else None, (*names, *columns))
        frame = as_frame(data, [*names, *columns], name)
        return self._read(frame, times, names, self.exogenous, self.lags, name)

    @classmethod
    def _read(
        cls,
        frame: pd.DataFrame,
        times: pd.Series,
        names: tuple[Hashable, ...],
        exogenous: tuple[Covariate, ...],
        lags: int,
        name: str,
    ) -> "Series":
        calendar = Calendar.of(times)
        periods = calendar.locate(times)
        if len(repeated := times[pd.Index(periods).duplicated()].unique()):
            raise DataError(
                f"{name} has duplicate rows for {listing(repeated)}. A VAR takes one row per "
                "period and a column per variable: drop the duplicates, or pivot the frame."
            )
        columns = [numbers(frame[n])[None] for n in names] + [c.encode(frame) for c in exogenous]
        labels = [*map(str, names), *(label for c in exogenous for label in c.names)]
        values, periods = np.vstack(columns).T[np.argsort(periods)], np.sort(periods)
        used = _complete_stretch(values, periods, labels, calendar, name)
        note = ""
        if ends := len(values) - len(periods[used]):
            note = f"Left out of {name}: {counted(ends, 'row')} with empty cells at its ends."
            warn(note, DataWarning)
        if len(periods[used]) <= lags:
            raise DataError(
                f"{name} has {counted(len(periods[used]), 'complete row')}, too few for "
                f"{counted(lags, 'lag')}. Lower lags."
            )
        own, outside = np.hsplit(values[used], [len(names)])
        first = int(periods[used][0])
        return cls(
            labels[: len(names)], exogenous, lags, times.name, calendar, first, own, outside, note
        )

    @property
    def y(self) -> np.ndarray:
        """(T, variable)."""
        return self.values[self.lags :]

    @cached_property
    def x(self) -> np.ndarray:
        """(T, regressor): every variable at lag 1, at lag 2, ..., one, and the exogenous ones."""
        lagged = [self.values[self.lags - lag : -lag] for lag in range(1, self.lags + 1)]
        return np.hstack([*lagged, np.ones((len(self.y), 1)), self.outside[self.lags :]])

    @property
    def regressors(self) -> list[str]:
        """The names of x's columns."""
        lagged = [f"{v}.L{lag}" for lag in range(1, self.lags + 1) for v in self.variables]
        return [*lagged, INTERCEPT, *(name for c in self.exogenous for name in c.names)]

    @property
    def summary(self) -> str:
        """The variables, the lags and the sample, in a line."""
        first, *_, last = map(short, self.labels() * 2)
        return (
            f"{listing(self.variables, 8)}: {counted(self.lags, 'lag')}, "
            f"{counted(len(self.y), 'observation')}, {first} to {last}"
        )

    def labels(self, start: int = 0, stop: int | None = None) -> list[Any]:
        """The times of y's rows, or of any range counted from its first. Periods become text."""
        rows = range(start, len(self.y) if stop is None else stop)
        return [storable(self.calendar.label(self.first + self.lags + row)) for row in rows]

    def check_rank(self) -> None:
        """Name columns that repeat others, or that their own past predicts without error."""
        outside = self.regressors[self.lags * len(self.variables) :]
        columns = np.hstack([self.y, self.x[:, -len(outside) :]])
        if len(columns) >= columns.shape[1]:
            check_rank(self.variables + outside, columns.T, "constant or collinear")
        if len(self.y) >= len(self.variables) + len(self.regressors):
            cause = "collinear, so that some variable has no shock of its own"
            check_rank(self.variables + self.regressors, np.hstack([self.y, self.x]).T, cause)

    def ahead(self, future: Any, horizon: int) -> np.ndarray:
        """The exogenous regressors in the `horizon` periods after the data."""
        columns, labels = (
            [c.column for c in self.exogenous],
            self.labels(len(self.y), len(self.y) + horizon),
        )
        if not columns:
            if future is not None:
                raise DataError("The model has no exogenous regressors. Leave future out.")
            return np.zeros((horizon, 0))
        needed = f"{listing(map(repr, columns))} for {listing(labels)}"
        if future is None:
            raise DataError(f"This forecast needs {needed}. Pass them as future, a data frame.")
        future = as_pandas(future, "future")
        values = np.vstack(
            [c.encode(as_frame(future, columns, "future")) for c in self.exogenous]
        ).T
        times = _times(future, self.time if self.time in future else None, tuple(columns))
        rows = np.arange(len(values))
        if self.time is not None and times.name is not None:
            rows = self.calendar.locate(times) - self.first - len(self.values)
        known = pd.DataFrame(values, rows)
        if known.index.has_duplicates:
            raise DataError("future has several rows for one period. Drop the duplicates.")
        known = known.reindex(range(horizon))
        if len(lacking := np.flatnonzero(known.isna().any(axis=1))):
            raise DataError(
                f"This forecast needs {needed}, but future lacks "
                f"{listing(labels[row] for row in lacking)}. Add those rows, or lower horizon."
            )
        return known.to_numpy()


def _times(data: pd.DataFrame, time: Hashable, taken: tuple[Hashable, ...]) -> pd.Series:
    """The named column, else a column of dates, else the index. Row numbers have no name."""
    if time is not None:
        return as_frame(data, [time])[time]
    index = data.index
    numbered = index.name is None and index.dtype.kind in "iu"
    dated = [c for c in data.columns.unique() if c not in taken and reads_as_time(data[c])]
    if len(dated) > 1 and numbered:
        raise DataError(f"Columns {listing(map(repr, dated))} all hold times. Pass one as time.")
    if dated and numbered:
        return data[dated[0]]
    if isinstance(index, pd.MultiIndex):
        raise DataError("The index has several levels. Pass the one with the periods as time.")
    if numbered and not (index.is_monotonic_increasing and index.is_unique):
        raise DataError(
            "The rows are not in the order of their numbers, so their order in time is unclear. "
            "Pass the column of periods as time, or reset_index(drop=True) if they are in order."
        )
    unused = data.drop(columns=list(taken), errors="ignore").select_dtypes("integer")
    for name, column in unused.items() if numbered and taken else ():
        steps = np.diff(column.to_numpy(float))
        is_time = str(name).lower() in TIME_NAMES or (
            column.between(1500, 2200).all() and steps.all()
        )
        if is_time and len(steps) and (np.ptp(steps) > 0 or steps[0] < 0):
            warn(
                f"The rows are taken in order, but {name!r} does not rise in even steps. If it "
                f"holds the periods, pass time={name!r}.",
                DataWarning,
            )
    return pd.Series(index, name=None if numbered else index.name or "index")


def _complete_stretch(
    values: np.ndarray, periods: np.ndarray, labels: list[str], calendar: Calendar, name: str
) -> slice:
    """The rows from the first complete one to the last, with no hole between them."""
    empty = np.isnan(values)
    complete = np.flatnonzero(~empty.any(axis=1))
    if not len(complete):
        worst = labels[int(empty.sum(axis=0).argmax())]
        raise DataError(f"{name} has no complete row; {worst!r} is empty most often. Leave it out.")
    used = slice(complete[0], complete[-1] + 1)
    remedy = "A VAR needs consecutive periods: fill them in, or use the rows on one side."
    if holes := [
        f"{labels[column]!r} in {calendar.label(periods[used][row])}"
        for row, column in np.argwhere(empty[used])
    ]:
        raise DataError(f"{name} has missing values inside the sample: {listing(holes)}. {remedy}")
    if gaps := [calendar.label(p + 1) for p in periods[used][:-1][np.diff(periods[used]) > 1]]:
        raise DataError(
            f"{name} has {counted(len(gaps), 'gap')}: with a step of {calendar.step_text}, there "
            f"is no row for {listing(gaps)}. {remedy}"
        )
    return used
