"""Which column plays which part in a panel model, and the regressors that follow from that."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.frames import REGRESSOR_COPIES, Covariate, as_frame
from bayesjax.data.grid import Grid
from bayesjax.data.memory import check_memory
from bayesjax.data.time.calendar import Calendar
from bayesjax.errors import DataError, check_count, counted, listing, suggestion
from bayesjax.panel.prepare.discrete.outcome import DiscreteOutcome
from bayesjax.panel.prepare.grouping import Grouping
from bayesjax.panel.prepare.outcome import Outcome

INTERCEPT = "intercept"
CovariateLag = int | Mapping[Hashable, int | Sequence[int]]


@dataclass(frozen=True)
class Layout:
    """A grid's variables are y, the common, varying and conditioning regressors, and any group and
    offset.

    A covariate with several lags is listed once for each.
    """

    y: Hashable
    unit: Hashable
    time: Hashable
    calendar: Calendar
    common: tuple[Covariate, ...]
    varying: tuple[Covariate, ...]
    conditioning: tuple[Covariate, ...]
    lags: int
    covariate_lag: int | tuple[int, ...]  # for all, or for each common and varying covariate
    predetermined: tuple[Hashable, ...] = ()
    outcome: Outcome | None = None  # None where y is modelled as it is
    # A direct model's period k is the calendar's period k * direct + phase.
    direct: int = 1
    phase: int = 0
    groups: Grouping | None = None

    @classmethod
    def of(
        cls,
        data: Any,
        keys: tuple[Hashable, Hashable, Hashable],
        covariates: tuple[Sequence[Hashable], Sequence[Hashable], Sequence[Hashable]],
        lags: int,
        covariate_lag: CovariateLag,
        predetermined: tuple[Hashable, ...] = (),
    ) -> "Layout":
        """From the columns (y, unit, time) and (common, varying, conditioning)."""
        (y, unit, time), (common, varying, conditioning) = keys, covariates
        if len(set(keys)) < len(keys):
            raise DataError(f"y, unit and time must be three different columns, not {keys}.")
        regressors = pd.Index([y, *common, *varying], tupleize_cols=False)
        if regressors.has_duplicates:
            raise DataError(
                f"{listing(map(repr, regressors[regressors.duplicated()]))} is listed twice "
                "among y, common and varying. List it once; `lags` adds the lags of y."
            )
        frame = as_frame(data, [*keys, *common, *varying, *conditioning])
        coded = [
            tuple(Covariate(y) if name == y else Covariate.of(frame[name]) for name in names)
            for names in covariates
        ]
        calendar = Calendar.of(frame[time], frame[unit])
        if lags > (periods := frame[time].nunique()):
            raise DataError(
                f"There are too few periods for lags={lags}: {time!r} has {periods}. Use fewer."
            )
        by_column = _lags_by_column(covariate_lag, [*common, *varying])
        coded[:2] = (tuple(c for c in own for _ in by_column[c.column]) for own in coded[:2])
        size = lags + len(_names(coded[0] + coded[1]))
        if size > 1:
            check_memory(
                8.0 * REGRESSOR_COPIES * size * len(frame),
                f"A model with lags={lags} and {counted(size - lags, 'other regressor')}",
                "Use fewer lags or covariates.",
            )
        _check_covariates("predetermined", predetermined, [*common, *varying])
        each = tuple(lag for own in by_column.values() for lag in own)
        usual = 1 if isinstance(covariate_lag, Mapping) else int(covariate_lag)
        delays = each if len(set(each)) > 1 else max(each, default=usual)
        layout = cls(
            y, unit, time, calendar, coded[0], coded[1], coded[2], lags, delays, predetermined
        )
        names = pd.Index(layout.common_names + layout.varying_names)
        if names.has_duplicates:
            raise DataError(
                f"Two coefficients would be named {names[names.duplicated()][0]!r}. Rename that "
                "column; the intercept and the lags of y are added for you."
            )
        return layout

    def with_outcome(self, outcome: Outcome) -> "Layout":
        """The same columns, with y on this scale."""
        return replace(self, outcome=None if outcome == Outcome() else outcome)

    def with_groups_of(self, data: Any) -> "Layout":
        """The same, knowing the groups of these data too."""
        return self if self.groups is None else replace(self, groups=self.groups.including(data))

    def group_codes(self, grid: Grid) -> np.ndarray | None:
        """(N,)."""
        if self.groups is None:
            return None
        return np.fmax.reduce(grid.values[self.conditioning_rows.stop], axis=0).astype(np.int32)

    def in_steps_of(self, direct: int, data: Any) -> "Layout":
        """With only every `direct`-th period, counted back from the last outcome."""
        if direct == 1:
            return self
        return replace(self, direct=direct, phase=self.last_outcome(data) % direct)

    def last_outcome(self, data: Any) -> int:
        """The calendar's last period in which some unit has a value of y."""
        frame = as_frame(data, [self.y, self.time])
        periods = self.calendar.locate(frame[self.time])
        return int(periods[frame[self.y].notna().to_numpy()].max(initial=periods.min()))

    def label(self, period: int) -> Any:
        """The user's name for one of the model's periods."""
        return self.calendar.label(period * self.direct + self.phase)

    def labels(self, periods: np.ndarray) -> list[Any]:
        """The same for several, all of one kind."""
        return self.calendar.labels(periods * self.direct + self.phase)

    def steps(self, horizon: int) -> int:
        """How many of the model's periods a horizon spans."""
        if horizon % self.direct:
            raise ValueError(
                f"A model with direct={self.direct} forecasts {self.direct} periods ahead, or a "
                f"multiple of that, but not {horizon}. Use horizon={self.direct}."
            )
        return horizon // self.direct

    @property
    def scale(self) -> Outcome:
        """How y is transformed and bounded, if at all."""
        return self.outcome or Outcome()

    @property
    def discrete(self) -> DiscreteOutcome | None:
        """None for a continuous outcome."""
        return self.outcome if isinstance(self.outcome, DiscreteOutcome) else None

    @property
    def exposure(self) -> list[Hashable]:
        """Its column, if there is one."""
        return (
            []
            if self.discrete is None or self.discrete.exposure is None
            else [self.discrete.exposure]
        )

    @property
    def covariate_columns(self) -> list[Hashable]:
        """The column behind each of the `covariate_rows`."""
        return [own.column for own in self.common + self.varying for _ in own.names]

    @property
    def covariate_lags(self) -> np.ndarray:
        """The lag of each of the `covariate_rows`."""
        sizes = [len(own.names) for own in self.common + self.varying]
        return np.repeat(np.broadcast_to(self.covariate_lag, len(sizes)), np.array(sizes, int))

    @property
    def variable_names(self) -> list[str]:
        """The names of a grid's variables."""
        return [str(self.y), *_names(self.common + self.varying + self.conditioning)]

    @property
    def common_names(self) -> list[str]:
        """The names of beta's entries."""
        return [f"{self.y}.L{lag + 1}" for lag in range(self.lags)] + self._lagged_names[
            : self.common_rows.stop - 1
        ]

    @property
    def varying_names(self) -> list[str]:
        """The names of lambda's entries."""
        return [INTERCEPT, *self._lagged_names[self.common_rows.stop - 1 :]]

    @property
    def _lagged_names(self) -> list[str]:
        names = _names(self.common + self.varying)
        is_repeated = pd.Index(names).duplicated(False)
        rows = zip(names, self.covariate_lags, is_repeated, strict=True)
        return [f"{name}.L{lag}" if repeats else name for name, lag, repeats in rows]

    def timing(self) -> list[str]:
        """A sentence for each lag, with the covariates that enter at it."""
        columns: dict[int, dict[Hashable, None]] = {}
        for column, lag in zip(self.covariate_columns, self.covariate_lags, strict=True):
            columns.setdefault(int(lag), {})[column] = None
        when = {0: "In the outcome's own period"}
        return [
            f"{when.get(lag, 'Lagged by ' + counted(lag, 'period'))}: {listing(names, 12)}."
            for lag, names in sorted(columns.items())
        ]

    def rows_of(self, name: str) -> np.ndarray:
        """Which of the `covariate_rows` hold this regressor, at any lag."""
        return np.flatnonzero(np.array(self.variable_names[self.covariate_rows], object) == name)

    @property
    def covariate_names(self) -> list[str]:
        """The covariates' regressors, each once whatever its lags."""
        return list(dict.fromkeys(self.variable_names[self.covariate_rows]))

    @property
    def common_rows(self) -> slice:
        """Where the common covariates are among a grid's variables."""
        return slice(1, 1 + len(_names(self.common)))

    @property
    def varying_rows(self) -> slice:
        """Where the varying covariates are."""
        return slice(self.common_rows.stop, self.common_rows.stop + len(_names(self.varying)))

    @property
    def covariate_rows(self) -> slice:
        """Where the common and the varying covariates are."""
        return slice(1, self.varying_rows.stop)

    @property
    def conditioning_rows(self) -> slice:
        """Where the conditioning variables are."""
        return slice(
            self.varying_rows.stop, self.varying_rows.stop + len(_names(self.conditioning))
        )

    def read(self, data: Any) -> Grid:
        """All of the model's variables, with y on the model's scale."""
        covariates = (Covariate(self.y), *self.common, *self.varying, *self.conditioning)
        grid = self._read(data, covariates, "data", bool(self.exposure), self.groups)
        return (
            grid
            if self.groups is None
            else self.groups.completed(grid, self.conditioning_rows.stop)
        )

    def read_future(self, future: Any) -> Grid:
        """The common and varying covariates alone."""
        return self._read(future, self.common + self.varying, "future")

    def read_future_offsets(self, future: Any) -> Grid:
        """The offset alone."""
        return self._read(future, (), "future", has_offset=True)

    def offsets(self, grid: Grid, periods: np.ndarray) -> np.ndarray:
        """(period, unit): the log of the relative exposure."""
        return grid.at(periods)[-1] if self.exposure else np.zeros((len(periods), len(grid.units)))

    def lagged_outcomes(self, grid: Grid, periods: np.ndarray) -> np.ndarray:
        """(lag, period, unit). A lag is looked up by its period, so it never crosses a gap.

        A discrete outcome's lags are the unit's last observed ones instead.
        """
        if self.discrete is not None:
            y, before = grid.values[0], np.searchsorted(grid.periods, periods)
            in_order = np.take_along_axis(y, np.argsort(np.isnan(y), axis=0, kind="stable"), axis=0)
            counts = np.pad(np.cumsum(~np.isnan(y), axis=0), ((1, 0), (0, 0)))[before]
            places = counts - np.arange(1, self.lags + 1)[:, None, None]
            return np.where(
                places >= 0, np.take_along_axis(in_order[None], places.clip(0), 1), np.nan
            )
        lagged = [grid.at(periods - lag - 1)[0] for lag in range(self.lags)]
        return np.reshape(lagged, (self.lags, len(periods), len(grid.units)))

    def covariates(self, grid: Grid, periods: np.ndarray, first_row: int = 1) -> np.ndarray:
        """(covariate, period, unit), as they enter the equations of these periods."""
        values = np.empty((len(self.covariate_lags), len(periods), len(grid.units)))
        for lag in np.unique(self.covariate_lags):
            rows = np.flatnonzero(self.covariate_lags == lag)
            values[rows] = grid.at(periods - lag)[first_row + rows]
        return values

    def split_covariates(self, covariates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The common covariates, and w with its intercept, from the `covariate_rows`."""
        common, varying = np.split(covariates, [self.common_rows.stop - 1])
        return common, np.concatenate([np.ones((1, *varying.shape[1:])), varying])

    def _read(
        self,
        data: Any,
        covariates: tuple[Covariate, ...],
        name: str,
        has_offset: bool = False,
        groups: Grouping | None = None,
    ) -> Grid:
        columns = [own.column for own in covariates] + self.exposure * has_offset
        columns += [] if groups is None else [groups.column]
        frame = as_frame(data, [self.unit, self.time, *columns], name)
        is_used = True
        if self.direct > 1:
            is_used = self.calendar.locate(frame[self.time]) % self.direct == self.phase
        parts = [
            self.scale.read(frame, self.y, is_used)[None]
            if own.column == self.y
            else own.encode(frame)
            for own in covariates
        ]
        parts += [] if groups is None else [groups.codes(frame)[None]]
        if has_offset and self.discrete is not None:
            parts.append(self.discrete.offsets(frame)[None])
        values = np.concatenate(parts)
        grid = Grid.of(frame, self.unit, self.time, self.calendar, values)
        if self.direct == 1:
            return grid
        periods, phases = np.divmod(grid.periods, self.direct)
        if not (kept := phases == self.phase).any():
            raise DataError(
                f"With direct={self.direct} the model uses the periods {self.label(0)}, "
                f"{self.label(1)} and so on, and {name} has none of them."
            )
        return Grid(grid.units, periods[kept], grid.values[:, kept], grid.has_row[kept])


def _lags_by_column(lag: CovariateLag, columns: list[Hashable]) -> dict[Hashable, list[int]]:
    """Those that a mapping omits have a lag of one."""
    if not isinstance(lag, Mapping):
        if pd.api.types.is_list_like(lag):
            raise ValueError(
                f"For several lags, name the covariate: covariate_lag={{'w': {lag!r}}}."
            )
        check_count("covariate_lag", lag, 0)
        return {name: [int(lag)] for name in columns}
    _check_covariates("covariate_lag", list(lag), columns)
    found: dict[Hashable, list[int]] = {}
    for name in columns:
        given: Any = lag.get(name, 1)
        lags = list(given) if pd.api.types.is_list_like(given) else [given]
        for own in lags:
            check_count(f"covariate_lag[{name!r}]", own, 0)
        if not lags or len(set(lags)) < len(lags):
            raise ValueError(f"covariate_lag[{name!r}] must list some lags, each once, not {lags}.")
        found[name] = [int(own) for own in lags]
    return found


def _check_covariates(argument: str, names: Sequence[Hashable], known: list[Hashable]) -> None:
    for name in names:
        if name not in known:
            raise ValueError(
                f"{argument} names {name!r}, which is not among the common and varying "
                f"covariates.{suggestion(name, known)}"
            )


def _names(covariates: tuple[Covariate, ...]) -> list[str]:
    return [name for covariate in covariates for name in covariate.names]
