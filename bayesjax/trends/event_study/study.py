"""An event study's estimates and covariance, checked and aligned by label."""

import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.frames import as_pandas
from bayesjax.data.frames import numbers as as_numbers
from bayesjax.data.time.calendar import Calendar
from bayesjax.data.time.dates import PLAIN, as_time, readings
from bayesjax.errors import DataError, counted, listing

# In units of correlation. A table printed to four digits is asymmetric by less than the first.
ASYMMETRY, NEGATIVE_EIGENVALUE, SINGULAR = 1e-2, -1e-6, 1e-10
FAR, OTHER_SCALE = 4, 500
_CODE = re.compile(r"-?(99+|100+)(\.0)?")


@dataclass(frozen=True)
class EventStudy:
    """Periods ascend, and the reference is not among them."""

    labels: pd.Index  # the user's own
    reference: Any
    s: np.ndarray  # time - reference
    estimates: np.ndarray
    cov: np.ndarray
    onset: float = 0.0  # the last s without an effect

    @classmethod
    def of(cls, estimates: Any, cov: Any, reference: Any, start: Any = None) -> "EventStudy":
        """A reference row may be there, as zeros or empty cells."""
        series = _as_series(estimates)
        if (origin := time_of(reference)) is None:
            raise DataError(f"reference must be a period, such as -1 or 2008, not {reference!r}.")
        times, values = times_of(series.index, "estimates"), as_numbers(series)
        is_used = np.array([time != origin for time in times])
        if np.nan_to_num(values[~is_used]).any():
            raise DataError(
                f"The reference period {reference} has the estimate {values[~is_used][0]:g}, not "
                "zero. Name as reference the period that the regression left out. R's did leaves "
                'none out by default: run it with base_period="universal", or start from the '
                "panel itself with ParallelTrendsModel.from_panel."
            )
        since = _since(times, origin)
        order = np.argsort(since)
        order = order[is_used[order]]
        labels, s = series.index[order], since[order]
        if len(empty := labels[np.isnan(values[order])]):
            raise DataError(f"The estimates are empty for {listing(empty)}. Drop those periods.")
        if not (s > 0).any():
            raise DataError(
                f"No period comes after the reference {reference}, so there is no effect to "
                f"estimate. The periods are {listing(labels, 12)}."
            )
        _check_spacing([*labels, reference], np.append(s, 0))
        cov = _as_frame(cov, series.index, series.index[is_used])
        study = cls(labels, reference, s, values[order], np.empty(0))
        matrix = study.covariance(cov, "cov", labels)
        onset = 0.0 if start is None else study._last_before(start)
        study = replace(study, cov=matrix, onset=onset)
        _check_usable(matrix, labels, study.pre)
        return study

    def _last_before(self, start: Any) -> float:
        later = self.labels[self.s > 0]
        if time_of(start) not in (times := times_of(later, "estimates")):
            raise DataError(
                f"start must be one of the periods after the reference, {listing(later, 12)}; "
                f"not {start!r}."
            )
        return float(np.append(0, self.s[self.s > 0])[times.index(time_of(start))])

    @property
    def pre(self) -> int:
        """How many periods have no effect, beside the reference. They come first."""
        return int((self.s <= self.onset).sum())

    def from_last_pre_period(self) -> tuple[np.ndarray, np.ndarray]:
        """s, and the estimates' map, if the last period without an effect were the reference."""
        before = int((self.s < 0).sum())
        times = np.insert(self.s, before, 0) - self.onset
        moves = np.insert(np.eye(len(self.s)), before, 0, axis=0)
        return np.delete(times, self.pre), np.delete(moves - moves[self.pre], self.pre, axis=0)

    @property
    def post(self) -> pd.Index:
        """The labels of the periods that have an effect."""
        return self.labels[self.pre :]

    def vector(
        self, given: Any, what: str, labels: pd.Index, fill: float | None = None
    ) -> np.ndarray:
        """Values for `labels`: by label, with `fill` for those left out, or in ascending order."""
        if isinstance(given, Mapping | pd.Series):
            given = pd.Series(given, name=what)
            rows = self._places(given.index, as_numbers(given), what, labels, fill is not None)
            values = np.append(as_numbers(given), fill or 0.0)[rows]
        else:
            values = np.asarray(given, dtype=float)
        if values.shape != (len(labels),) or not np.isfinite(values).all():
            raise DataError(
                f"{what} must be {counted(len(labels), 'finite number')}, for periods "
                f"{listing(labels)}, but has {np.isfinite(values).sum()}. Give one per period, or "
                "a Series labelled by period."
            )
        return values

    def covariance(self, given: Any, what: str, labels: pd.Index) -> np.ndarray:
        """A symmetric, positive semidefinite matrix for `labels`."""
        if isinstance(given, pd.DataFrame):
            values = np.column_stack([as_numbers(column) for _, column in given.items()])
            rows = self._places(given.index, values, what, labels)
            matrix = values[np.ix_(rows, self._places(given.columns, 0 * values.T, what, labels))]
        else:
            matrix = np.asarray(given, dtype=float)
        if matrix.shape != (len(labels),) * 2:
            raise DataError(
                f"{what} has shape {matrix.shape}, but must have a row and a column for each of "
                f"{counted(len(labels), 'period')}: {listing(labels)}."
            )
        if len(wrong := labels[~np.isfinite(matrix).all(axis=1) | (np.diag(matrix) < 0)]):
            raise DataError(f"{what} has empty cells or a negative variance for {listing(wrong)}.")
        correlation = _correlation(matrix)
        if (lopsided := np.abs(correlation - correlation.T)).max() > ASYMMETRY:
            first, second = labels[list(np.unravel_index(lopsided.argmax(), lopsided.shape))]
            raise DataError(
                f"{what} is not symmetric: its entries for periods {first} and {second} differ by "
                "more than rounding. Pass the whole matrix, with rows and columns in one order."
            )
        values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
        if values[0] < NEGATIVE_EIGENVALUE:
            raise DataError(
                f"{what} is not positive semidefinite: its correlations have the eigenvalue "
                f"{values[0]:.2g}, mostly from periods {_heaviest(labels, vectors[:, 0])}. Export "
                "it with more digits; two-way clustering can also give such a matrix."
            )
        return (matrix + matrix.T) / 2

    def _places(
        self, axis: pd.Index, values: np.ndarray, what: str, labels: pd.Index, partial: bool = False
    ) -> np.ndarray:
        """Where each of `labels` is on the axis, or -1. At the reference, `values` must be zero."""
        found = pd.Index(times_of(axis, what), dtype=object)
        places = found.get_indexer(pd.Index(times_of(labels, what), dtype=object))
        is_reference = found.isin([time_of(self.reference)])
        problems = {
            "lacks": labels[(places < 0) & (not partial)],
            "has the unknown": axis[~is_reference & ~np.isin(range(len(axis)), places)],
        }
        if wrong := [f"{verb} {listing(names)}" for verb, names in problems.items() if len(names)]:
            raise DataError(
                f"{what} {' and '.join(wrong)}. Label it by the periods {listing(labels, 12)}."
            )
        if np.nan_to_num(values[is_reference]).any():
            raise DataError(
                f"{what} is not zero in the reference period {self.reference}. Drop that row, or "
                "name as reference the period that the regression left out."
            )
        return places


def time_of(label: Any) -> Any:
    """A number, a Period or a Timestamp; or None for a label that is not a time."""
    if isinstance(label, numbers.Real | str) and not isinstance(label, bool):
        try:
            number = float(str(label).replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            return as_time(label)
        return number if np.isfinite(number) else None
    return as_time(label)


def times_of(labels: pd.Index, what: str) -> list[Any]:
    """The times that the labels name, so that 2009, 2009.0 and "2009" are one."""
    times = [time_of(label) for label in labels]
    if others := [repr(a) for a, time in zip(labels, times, strict=True) if time is None]:
        raise DataError(
            f"{what} has labels that are not periods: {listing(others)}. Drop averages and "
            "controls, and label the rest by time, such as -3 or 2008."
        )
    if len(repeated := labels[pd.Index(times, dtype=object).duplicated()]):
        raise DataError(f"{what} has several rows for {listing(repeated)}. Keep one of each.")
    return times


def _since(times: list[Any], origin: Any) -> np.ndarray:
    """Numbers are subtracted as they are; dates and Periods are counted in their step."""
    column = pd.Series([*times, origin], name="period", dtype=object)
    is_numeric = all(isinstance(time, float) for time in column)
    if is_numeric and not set(readings(sorted(set(column)))) - {PLAIN}:  # Unlike 201912, 202001.
        return np.array(times) - origin
    periods = Calendar.exact(column).locate(column)
    return (periods[:-1] - periods[-1]).astype(float)


def _as_series(estimates: Any) -> pd.Series:
    if hasattr(estimates, "columns"):
        frame = as_pandas(estimates, "estimates")
        frame = frame.set_index("time") if "time" in frame else frame
        estimates = frame["estimate"] if "estimate" in frame else frame.squeeze("columns")
    if not isinstance(estimates, Mapping | pd.Series):
        raise DataError(
            "estimates must be a pandas Series labelled by period, such as "
            "pd.Series(values, index=periods), or a frame with columns 'time' and 'estimate'."
        )
    series = pd.Series(estimates, name="estimates")
    if _is_numbered(series.index) and not series.index.name:
        raise DataError(
            "estimates is numbered 0, 1, 2, ... and not labelled by period. Use set_index on the "
            "column of periods; or, if these are the periods, name the index: rename_axis('time')."
        )
    return series


def _as_frame(cov: Any, labels: pd.Index, without_reference: pd.Index) -> Any:
    """An unlabelled matrix follows the estimates as they were given."""
    if hasattr(cov, "columns"):
        cov = as_pandas(cov, "cov")
        cov = cov.set_index(cov.columns[0]) if cov.shape[1] == len(cov) + 1 else cov
        if not all(map(_is_numbered, cov.axes)):
            return cov
    matrix = np.asarray(cov, dtype=float)
    for axis in (labels, without_reference):
        if matrix.shape == (len(axis), len(axis)):
            return pd.DataFrame(matrix, axis, axis)
    return matrix


def _is_numbered(axis: pd.Index) -> bool:
    return isinstance(axis, pd.RangeIndex) and axis.start == 0


def _check_spacing(labels: list[Any], s: np.ndarray) -> None:
    """Name a code such as -99, or a time on another scale, that lies far from all others."""
    order = np.argsort(s)
    gaps = np.diff(s[order])
    for end in (0, -1) if len(gaps) > 1 else ():
        is_code = _CODE.fullmatch(str(labels[order[end]])) or gaps[end] > OTHER_SCALE
        if is_code and gaps[end] > FAR * (gaps.sum() - gaps[end]):
            remedy = (
                "Give the reference on the same scale as the labels."
                if s[order[end]] == 0
                else "If it is a code for the never treated, set their event time to the "
                "reference period instead."
            )
            raise DataError(f"{labels[order[end]]} is far from all other periods. {remedy}")


def _check_usable(cov: np.ndarray, labels: pd.Index, pre: int) -> None:
    if len(exact := labels[np.diag(cov) == 0]):
        raise DataError(
            f"Period {listing(exact)} has no variance, as if the regression had left it out. Name "
            "it as reference; the model allows only one such period."
        )
    values, vectors = np.linalg.eigh(_correlation(cov[:pre, :pre]))
    if pre and values[0] < SINGULAR:
        raise DataError(
            f"cov is singular in the pre-periods {_heaviest(labels[:pre], vectors[:, 0])}, as when "
            "there are fewer clusters than periods. Drop the earliest periods, or narrow the "
            "window of from_panel."
        )


def _correlation(cov: np.ndarray) -> np.ndarray:
    variances = np.diag(cov)
    sd = np.sqrt(np.where(variances > 0, variances, variances.max(initial=0) or 1))
    return cov / np.outer(sd, sd)


def _heaviest(labels: pd.Index, vector: np.ndarray) -> str:
    return listing(labels[np.abs(vector) >= np.abs(vector).max() / 2])
