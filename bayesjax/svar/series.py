"""A data frame of time series as the arrays of a VAR."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.frames import (
    Columns,
    Covariate,
    Key,
    as_frame,
    as_names,
    as_pandas,
    has_column,
    numbers,
)
from bayesjax.data.keys import TIME_JOINT, key_name, parts_of
from bayesjax.data.labels import short, storable
from bayesjax.data.rank import check_rank
from bayesjax.data.time.calendar import Calendar
from bayesjax.data.time.spans import FIRST_YEAR
from bayesjax.data.time.uneven import holidays
from bayesjax.data.time.zones import repeated_hour_hint
from bayesjax.errors import DataError, DataWarning, check_count, counted, listing, suggestion, warn
from bayesjax.svar.times import find_times, refuse_times_as_variables, unlabelled_rows, unmatched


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
    wild: tuple[int, ...] = ()  # rows of y that set no prior, in a model with volatility
    bias: np.ndarray | None = None  # (regressor, variable), of least squares, if it is offset

    @classmethod
    def of(
        cls,
        data: Any,
        lags: int,
        variables: Columns,
        exogenous: Columns,
        time: Key,
        aside: tuple[Hashable, ...] = (),
    ) -> "Series":
        """Check a frame, and put its rows in the order of time. `aside` are the instruments."""
        check_count("lags", lags, 1)
        data, outside = as_pandas(data), as_names(exogenous)
        names, time = as_names(variables), key_name(time, TIME_JOINT, data)
        if twice := [repr(name) for name in aside if name in names + outside]:
            raise DataError(f"The instrument {listing(twice)} cannot also be in the VAR itself.")
        times = find_times(data, time, names, outside + aside)
        if not names:
            others = [*parts_of(times.name, list(data)), *outside, *aside]
            names = tuple(column for column in data if column not in others)
            refuse_times_as_variables(data[list(names)])
        if len(set(names + outside)) < len(names + outside) or not names:
            raise DataError(
                f"The variables ({listing(names, 12)}) must be at least one column, none named "
                "twice or also exogenous."
            )
        frame = as_frame(data, names + outside)
        covariates = tuple(Covariate.of(frame[column]) for column in outside)
        return cls._read(frame, times, covariates, int(lags), "data")

    def like(self, data: Any, name: str) -> "Series":
        """Another sample of the same columns."""
        data = as_pandas(data, name)
        by_text = {str(column): column for column in data}
        columns = [*(by_text.get(variable, variable) for variable in self.variables), *self.columns]
        times = self._times_in(data, tuple(columns))
        frame = as_frame(data, columns, name)
        return self._read(frame, times, self.exogenous, self.lags, name)

    def _times_in(self, data: pd.DataFrame, taken: tuple[Hashable, ...]) -> pd.Series:
        return find_times(data, self.time if has_column(data, self.time) else None, taken, ())

    def _times_ahead(self, frame: pd.DataFrame, taken: tuple[Hashable, ...]) -> pd.Series:
        """An index with no name holds times too, if its numbers cannot be those of rows."""
        index, calendar, end = frame.index, self.calendar, self.first + len(self.values)
        if self.time is not None and not has_column(frame, self.time) and index.dtype.kind in "iu":
            is_count = calendar.kind == "number"
            least = min(calendar.first, FIRST_YEAR) if is_count else FIRST_YEAR
            is_later = is_count and index.min() > max(calendar.label(end - 1), 1)
            is_beyond_rows = index.min() >= least and index.min() > end + 1
            if index.name is None and (is_later or is_beyond_rows):
                frame = frame.rename_axis(self.time)
        return self._times_in(frame, taken)

    def equations_of(self, data: Any) -> np.ndarray:
        """For each row of the frame that this came from, its row in y. Lags have negative ones."""
        data = as_pandas(data)
        is_column = self.time is not None and has_column(data, self.time)
        times = as_frame(data, [self.time])[self.time] if is_column else pd.Series(data.index)
        return self.calendar.locate(times) - self.first - self.lags

    @classmethod
    def _read(
        cls, frame: pd.DataFrame, times: pd.Series, exogenous: tuple, lags: int, name: str
    ) -> "Series":
        """From a frame of the variables, and then of the exogenous columns."""
        names = frame.columns[: frame.shape[1] - len(exogenous)]
        calendar = Calendar.of(times)
        periods = calendar.locate(times)
        if len(repeated := times[pd.Index(periods).duplicated()].unique()):
            raise DataError(
                f"{name} has duplicate rows for {listing(repeated)}. A VAR takes one row per "
                "period and a column per variable: drop the duplicates, or pivot the frame."
                f"{repeated_hour_hint(repeated)}"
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
        y, outside = np.hsplit(values[used], [len(names)])
        first = int(periods[used][0])
        variables = labels[: len(names)]
        return cls(variables, exogenous, lags, times.name, calendar, first, y, outside, note)

    @property
    def columns(self) -> list[Hashable]:
        """The exogenous ones."""
        return [covariate.column for covariate in self.exogenous]

    @property
    def intercept(self) -> int:
        """Its place in x, after all the lags."""
        return self.lags * len(self.variables)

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
    def rows(self) -> np.ndarray:
        """[x | y] for regressions. Taking x @ bias from y takes the bias from the estimates."""
        return np.hstack([self.x, self.y if self.bias is None else self.y - self.x @ self.bias])

    @property
    def regressors(self) -> list[str]:
        """The names of x's columns."""
        lagged = [f"{v}.L{lag}" for lag in range(1, self.lags + 1) for v in self.variables]
        return [*lagged, "intercept", *(name for c in self.exogenous for name in c.names)]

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
        rows = np.arange(start, len(self.y) if stop is None else stop)
        labels = self.calendar.labels(self.first + self.lags + rows)
        return [storable(label) for label in labels]

    def check_rank(self, has_intercept: bool = True) -> None:
        """Name columns that repeat others, or that their own past predicts without error."""
        lagged = self.intercept
        names = np.array(self.variables + self.regressors)
        columns, places = np.hstack([self.y, self.x]).T, np.arange(len(names)) - len(self.variables)
        is_used = (places != lagged) | has_intercept
        if has_intercept:  # Or a large mean would make a column look constant.
            columns[places != lagged] -= columns[places != lagged, :1]
        causes = {
            "constant or collinear": is_used & ((places < 0) | (places >= lagged)),
            "collinear, so that some variable has no shock of its own": is_used,
        }
        for cause, chosen in causes.items():
            if len(self.y) >= chosen.sum():
                check_rank(names[chosen].tolist(), columns[chosen], cause)

    def with_holidays_in(self, future: Any, given: Any) -> "Series":
        """A series of trading days whose calendar also skips the days that the rows ahead skip."""
        if not self.calendar.closed or self.calendar.kind == "second":
            return self
        rows = [np.array([-1])]
        for name, frame in {"future": future, "given": given}.items():
            if frame is not None:
                frame = _as_frame_ahead(frame, name)
                times = self._times_ahead(frame, (*self.variables, *self.columns))
                rows += [] if times.name is None else [self._rows_after(times)]
        skipped = holidays(np.unique(np.concatenate(rows).clip(-1))) + self.first + len(self.values)
        if len(skipped):
            days = listing(map(short, self.calendar.labels(skipped)))
            warn(f"The rows ahead skip {days}, which the forecast takes as a holiday.", DataWarning)
        closed = (*self.calendar.closed, *(skipped + len(self.calendar.closed)).tolist())
        return replace(self, calendar=replace(self.calendar, closed=closed))

    def ahead(self, future: Any, horizon: int) -> np.ndarray:
        """The exogenous regressors in the `horizon` periods after the data."""
        columns = self.columns
        labels = self.labels(len(self.y), len(self.y) + horizon)
        if not columns:
            if future is not None:
                raise DataError(
                    "The model has no exogenous regressors. Leave future out; to hold variables "
                    "to a path, pass that as given."
                )
            return np.zeros((horizon, 0))
        needed = f"{listing(map(repr, columns))} for {listing(labels)}"
        if future is None:
            raise DataError(f"This forecast needs {needed}. Pass them as future, a data frame.")
        future = as_pandas(future, "future")
        frame = as_frame(future, columns, "future")
        values = np.vstack([covariate.encode(frame) for covariate in self.exogenous]).T
        times = self._times_ahead(future, tuple(columns))
        if self.time is None or times.name is None:
            _check_ascending(times, "future")
            own = self.labels(-self.lags)
            past = pd.DataFrame(self.outside, own if self.time is None else list(map(str, own)))
            rows = unlabelled_rows(pd.DataFrame(values, future.index), past, horizon)
        else:
            rows = self._rows_after(times)
        filled = future.columns[future[rows >= 0].notna().any()]
        if paths := [column for column in filled if str(column) in self.variables]:
            warn(
                f"future has values of {listing(map(repr, paths))}, which are ignored: it holds "
                "exogenous regressors alone. To hold variables to a path, pass that as given.",
                DataWarning,
            )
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

    def paths(self, given: Any) -> np.ndarray:
        """(step, variable): the values that a conditional forecast is held to, or NaN."""
        given = _as_frame_ahead(given, "given")
        columns = [column for column in given if str(column) in self.variables]
        times = self._times_ahead(given, tuple(columns))
        for column in given.columns.difference([*columns, *parts_of(times.name, list(given))]):
            raise DataError(
                f"given has a column {column!r}, which is not among the variables "
                f"{listing(map(repr, self.variables), 12)}.{suggestion(column, self.variables)}"
            )
        is_numbered, rows = times.name is None, np.arange(len(given))
        is_dated = not is_numbered and self.time is not None
        if is_dated or (is_numbered and self.time is None and times.iloc[0] > 1):
            rows = self._rows_after(times)
        elif not is_numbered:
            _check_ascending(times, "given")
        elif (np.diff(times) != 1).any():
            raise DataError("given skips some steps. Give it a row for each, with empty cells.")
        elif times.iloc[0] not in (0, 1, len(self.values) + self.first):
            raise unmatched("given", times.iloc[0])
        paths = np.full((max(rows.max() + 1, 0), len(self.variables)), np.nan)
        if (rows < 0).any() or len(set(rows)) < len(rows):
            raise DataError(
                f"given must have one row for each of some periods after "
                f"{short(self.labels()[-1])}, but has {listing(map(short, times))}. "
                "Without times, number its rows from zero."
            )
        for column, values in as_frame(given, columns, "given").items():
            paths[rows, self.variables.index(str(column))] = numbers(values)
        return paths

    def _rows_after(self, times: pd.Series) -> np.ndarray:
        """Each time's period, counted from the first after the data."""
        return self.calendar.locate(times) - self.first - len(self.values)


def _as_frame_ahead(rows: Any, name: str) -> pd.DataFrame:
    if isinstance(rows, Mapping):
        rows = pd.DataFrame({column: pd.Series(values) for column, values in rows.items()})
    return as_pandas(rows.to_frame() if isinstance(rows, pd.Series) else rows, name)


def _check_ascending(times: pd.Series, name: str) -> None:
    """For rows ahead that are taken in order, since the data have no times to match theirs with."""
    if times.name is not None and (np.diff(Calendar.of(times).locate(times)) != 1).any():
        raise DataError(
            f"The data have no times, so the rows of {name} are taken in order, but their "
            f"{times.name!r} does not rise in even steps. Sort them, and add any that are missing."
        )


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
    remedy = (
        "A VAR needs consecutive periods: fill them in, or use only the rows before or after the "
        "gap."
    )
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
