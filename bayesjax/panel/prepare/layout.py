"""Which column plays which part in a panel model, and the regressors that follow from that."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesjax.data.frames import REGRESSOR_COPIES, Covariate, as_frame, numbers
from bayesjax.data.grid import Grid
from bayesjax.data.keys import UNIT_JOINT, key_name
from bayesjax.data.memory import check_memory
from bayesjax.data.time.calendar import Calendar
from bayesjax.errors import DataError, counted, listing, suggestion
from bayesjax.panel.prepare import absent, rises
from bayesjax.panel.prepare.grouping import Grouping
from bayesjax.panel.prepare.unordered import numbered
from bayesjax.panel.specification import ROW, Specification

if TYPE_CHECKING:
    from bayesjax.panel.families.family import Family

INTERCEPT = "intercept"


@dataclass(frozen=True)
class Layout:
    """A grid's variables are y, the common, varying and conditioning regressors, and any group,
    recorded outcome and log exposure.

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
    family: "Family"
    predetermined: tuple[Hashable, ...] = ()
    # A direct model's period k is the calendar's period k * direct + phase.
    direct: int = 1
    phase: int = 0
    groups: Grouping | None = None
    is_sticky: bool = False
    is_total: bool = False  # whether y is the rise in the column's running total
    absent_is_zero: bool = False
    shared: tuple[int, ...] = ()  # the `covariate_rows` that are the same for all units

    @classmethod
    def of(cls, data: Any, given: Specification, family: "Family") -> "Layout":
        """With the covariates coded, and the calendar read, from these data."""
        keys = (given.y, given.unit, given.time)
        covariates = [*given.common, *given.varying]
        if len(set(keys)) < len(keys):
            raise DataError(f"y, unit and time must be three different columns, not {keys}.")
        regressors = pd.Index([given.y, *covariates], tupleize_cols=False)
        if regressors.has_duplicates:
            raise DataError(
                f"{listing(map(repr, regressors[regressors.duplicated()]))} is listed twice "
                "among y, common and varying. List it once; `lags` adds the lags of y."
            )
        frame = as_frame(data, [*keys, *covariates, *given.conditioning])
        columns = dict.fromkeys([*covariates, *given.conditioning])
        coded = {name: Covariate.of(frame[name]) for name in columns if name != given.y}
        calendar = Calendar.of(frame[given.time], frame[given.unit])
        if given.lags > (periods := frame[given.time].nunique()):
            raise DataError(
                f"There are too few periods for lags={given.lags}: {given.time!r} has {periods}. "
                "Use fewer."
            )
        _check_covariates("predetermined", given.predetermined or (), covariates)
        lags_of, usual_lag = _lags_by_column(given)
        each_lag = tuple(lag for name in covariates for lag in lags_of[name])
        layout = cls(
            *keys,
            calendar,
            tuple(coded[name] for name in given.common for _ in lags_of[name]),
            tuple(coded[name] for name in given.varying for _ in lags_of[name]),
            tuple(coded.get(name, Covariate(name)) for name in given.conditioning),
            given.lags,
            each_lag if len(set(each_lag)) > 1 else max(each_lag, default=usual_lag),
            family,
            tuple(dict.fromkeys(given.predetermined or ())),
            is_sticky=bool(given.sticky),
            is_total=bool(given.increments),
            absent_is_zero=given.absent_rows == "zero",
        )
        layout._check_regressors(len(frame))
        if given.groups is not None:
            if (name := key_name(given.groups, UNIT_JOINT, data)) in keys:
                raise DataError(f"groups must be a column of its own, and not {name!r}.")
            layout = replace(layout, groups=Grouping(name).including(data))
        if given.direct == 1:
            return layout
        return replace(layout, direct=given.direct, phase=layout.last_outcome(data) % given.direct)

    def _check_regressors(self, rows: int) -> None:
        others = len(self.covariate_lags)
        if self.lags + others > 1:
            check_memory(
                8.0 * REGRESSOR_COPIES * (self.lags + others) * rows,
                f"A model with lags={self.lags} and {counted(others, 'other regressor')}",
                "Use fewer lags or covariates.",
            )
        names = pd.Index(self.common_names + self.varying_names)
        if names.has_duplicates:
            raise DataError(
                f"Two coefficients would be named {names[names.duplicated()][0]!r}. Rename that "
                "column; the intercept and the lags of y are added for you."
            )

    def of_family(self, family: "Family") -> "Layout":
        """The same columns, for another kind of outcome."""
        if family.exposure is not None and family.exposure in (self.y, self.unit, self.time):
            raise DataError(
                f"The {family.exposure_noun} must be a column of its own, and not "
                f"{family.exposure!r}."
            )
        if self.is_total and family.is_bounded and family.is_discrete:
            raise ValueError(
                f"increments=True needs counts or a continuous outcome, not {family.distribution}."
            )
        return replace(self, family=family)

    def check_phase(self, data: Any, subject: str, remedy: str) -> None:
        """Refuse further data that end in a period which a direct model skips."""
        if self.direct > 1 and (last := self.last_outcome(data)) % self.direct != self.phase:
            raise DataError(
                f"{subject} in {self.calendar.label(last)}, which is not among the periods of this "
                f"direct model ({self.label(0)}, {self.label(1)} and so on). {remedy}"
            )

    def with_groups_of(self, data: Any) -> "Layout":
        """The same, knowing the groups of these data too."""
        return self if self.groups is None else replace(self, groups=self.groups.including(data))

    def group_codes(self, grid: Grid) -> np.ndarray | None:
        """(N,)."""
        if self.groups is None:
            return None
        return np.fmax.reduce(grid.values[self.conditioning_rows.stop], axis=0).astype(np.int32)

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
    def exposure(self) -> list[Hashable]:
        """Its column, if there is one."""
        return [] if self.family.exposure is None else [self.family.exposure]

    @property
    def outcome_label(self) -> str:
        """What is modelled, such as 'log(sales)'."""
        return self.family.label(f"the rise in {self.y}" if self.is_total else self.y)

    @property
    def is_unordered(self) -> bool:
        """Whether a unit's periods are just the numbers of its rows."""
        return self.time == ROW

    @property
    def draws_gaps(self) -> bool:
        """Whether the outcomes in a gap are drawn. Otherwise the lags are the last observed."""
        return self.family.draws_gaps and not self.is_sticky

    @property
    def recorded(self) -> list[Hashable]:
        """y, if a grid also has it exactly as the data do."""
        return [self.y] * (self.is_sticky or self.is_total)

    def as_recorded(self, grid: Grid) -> np.ndarray:
        """(period, unit): that variable, or else the outcome."""
        return grid.values[-1 - len(self.exposure) if self.recorded else 0]

    def rises_left_out(self, grid: Grid) -> list[str]:
        """An account of the totals whose rises are not known."""
        if not self.is_total:
            return []
        return rises.account(self.as_recorded(grid), grid, self.label)

    def outcomes(self, data: Any, earlier: Grid | None = None, name: str = "data") -> pd.DataFrame:
        """A frame with the column y, or with its rises since these rows or an `earlier` grid's."""
        if not self.is_total:
            return as_frame(data, [self.y], name)
        frame = as_frame(data, [self.unit, self.time, self.y], name)
        totals = numbers(frame[self.y])[None]
        known = [Grid.of(frame, self.unit, self.time, self.calendar, totals)]
        if earlier is not None:
            periods = earlier.periods * self.direct + self.phase
            known.append(replace(earlier, periods=periods, values=self.as_recorded(earlier)[None]))
        before = self.calendar.locate(frame[self.time]) - self.direct
        found = rises.since(totals[0], frame[self.unit], before, known)
        return pd.DataFrame({self.y: found}, frame.index)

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
        lags = [f"{self.y}.L{lag + 1}" for lag in range(self.lags)]
        return lags + self._lagged_names[: self.common_rows.stop - 1]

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

    def read(self, data: Any, earlier: Grid | None = None) -> Grid:
        """All of the model's variables, with y on the model's scale.

        The rows may go on from an `earlier` grid.
        """
        covariates = (Covariate(self.y), *self.common, *self.varying, *self.conditioning)
        grid = self._read(data, covariates, "data", bool(self.exposure), self.groups, earlier)
        if self.absent_is_zero:
            grid = absent.as_zeros(self, grid, earlier)
        return self.with_whole_groups(grid)

    def with_whole_groups(self, grid: Grid) -> Grid:
        """With each unit's one group in all of its periods."""
        if self.groups is None:
            return grid
        return self.groups.completed(grid, self.conditioning_rows.stop)

    def with_times(self, future: Any, origin: int) -> Any:
        """Rows in no order follow the last that any unit has."""
        if future is None or not self.is_unordered:
            return future
        return numbered(future, self.unit, self.time, int(self.label(origin)))

    def read_future(self, future: Any) -> Grid:
        """The common and varying covariates alone."""
        return self._read(future, self.common + self.varying, "future")

    def read_future_exposures(self, future: Any) -> Grid:
        """The log exposure alone."""
        return self._read(future, (), "future", has_exposure=True)

    def log_exposures(self, grid: Grid, periods: np.ndarray) -> np.ndarray:
        """(period, unit), relative to the usual one."""
        return grid.at(periods)[-1] if self.exposure else np.zeros((len(periods), len(grid.units)))

    def lagged_outcomes(self, grid: Grid, periods: np.ndarray) -> np.ndarray:
        """(lag, period, unit). A lag is looked up by its period, so it never crosses a gap.

        Where the family draws no missing outcome, they are the unit's last observed ones instead.
        """
        if not self.draws_gaps:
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
        has_exposure: bool = False,
        groups: Grouping | None = None,
        earlier: Grid | None = None,
    ) -> Grid:
        columns = [own.column for own in covariates] + self.exposure * has_exposure
        columns += [] if groups is None else [groups.column]
        frame = as_frame(data, [self.unit, self.time, *columns], name)
        is_used = True
        if self.direct > 1:
            is_used = self.calendar.locate(frame[self.time]) % self.direct == self.phase
        outcomes, has_y = frame, self.y in columns
        if has_y and self.is_total:
            outcomes = frame.copy()
            outcomes[self.y] = self.outcomes(frame, earlier)[self.y].to_numpy()
        parts = [
            self.family.read(outcomes, self.y, is_used)[None]
            if own.column == self.y
            else own.encode(frame)
            for own in covariates
        ]
        parts += [] if groups is None else [groups.codes(frame)[None]]
        if has_y and self.recorded:
            parts.append(self.family.recorded(frame, self.y)[None])
        if has_exposure:
            parts.append(self.family.log_exposures(frame)[None])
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


def _lags_by_column(given: Specification) -> tuple[dict[Hashable, Any], int]:
    """Each covariate's lags, and the lag of those that a mapping omits."""
    columns = [*given.common, *given.varying]
    if not isinstance(given.covariate_lag, Mapping):
        return dict.fromkeys(columns, (given.covariate_lag,)), given.covariate_lag
    _check_covariates("covariate_lag", list(given.covariate_lag), columns)
    return {name: given.covariate_lag.get(name, (1,)) for name in columns}, 1


def _check_covariates(argument: str, names: Sequence[Hashable], known: list[Hashable]) -> None:
    for name in names:
        if name not in known:
            raise ValueError(
                f"{argument} names {name!r}, which is not among the common and varying "
                f"covariates.{suggestion(name, known)}"
            )


def _names(covariates: tuple[Covariate, ...]) -> list[str]:
    return [name for covariate in covariates for name in covariate.names]
