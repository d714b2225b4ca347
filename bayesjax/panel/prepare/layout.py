"""Which column plays which part in a panel model, and the regressors that follow from that."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.calendar import Calendar
from bayesjax.data.frames import Covariate, as_frame, numbers
from bayesjax.data.grid import Grid
from bayesjax.errors import DataError, listing

INTERCEPT = "intercept"


@dataclass(frozen=True)
class Layout:
    """A grid's variables are y, then the common, varying and conditioning regressors."""

    y: Hashable
    unit: Hashable
    time: Hashable
    calendar: Calendar
    common: tuple[Covariate, ...]
    varying: tuple[Covariate, ...]
    conditioning: tuple[Covariate, ...]
    lags: int
    covariate_lag: int

    @classmethod
    def of(
        cls,
        data: Any,
        keys: tuple[Hashable, Hashable, Hashable],
        covariates: tuple[Sequence[Hashable], Sequence[Hashable], Sequence[Hashable]],
        lags: int,
        covariate_lag: int,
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
        numbers(frame[y])
        coded = [
            tuple(Covariate(y) if name == y else Covariate.of(frame[name]) for name in names)
            for names in covariates
        ]
        calendar = Calendar.of(frame[time])
        layout = cls(y, unit, time, calendar, coded[0], coded[1], coded[2], lags, covariate_lag)
        names = pd.Index(layout.common_names + layout.varying_names)
        if names.has_duplicates:
            raise DataError(
                f"Two coefficients would be named {names[names.duplicated()][0]!r}. Rename that "
                "column; the intercept and the lags of y are added for you."
            )
        return layout

    @property
    def variable_names(self) -> list[str]:
        """The names of a grid's variables."""
        return [str(self.y), *_names(self.common + self.varying + self.conditioning)]

    @property
    def common_names(self) -> list[str]:
        """The names of beta's entries."""
        return [f"{self.y}.L{lag + 1}" for lag in range(self.lags)] + _names(self.common)

    @property
    def varying_names(self) -> list[str]:
        """The names of lambda's entries."""
        return [INTERCEPT, *_names(self.varying)]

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
        return slice(self.varying_rows.stop, None)

    def read(self, data: Any) -> Grid:
        """All of the model's variables, in the data's units."""
        covariates = (Covariate(self.y), *self.common, *self.varying, *self.conditioning)
        return self._read(data, covariates, "data")

    def read_future(self, future: Any) -> Grid:
        """The common and varying covariates alone."""
        return self._read(future, self.common + self.varying, "future")

    def lagged_outcomes(self, grid: Grid, periods: np.ndarray) -> np.ndarray:
        """(lag, period, unit). A lag is looked up by its period, so it never crosses a gap."""
        lagged = [grid.at(periods - lag - 1)[0] for lag in range(self.lags)]
        return np.reshape(lagged, (self.lags, len(periods), len(grid.units)))

    def split_covariates(self, covariates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The common covariates, and w with its intercept, from the `covariate_rows`."""
        common, varying = np.split(covariates, [self.common_rows.stop - 1])
        return common, np.concatenate([np.ones((1, *varying.shape[1:])), varying])

    def _read(self, data: Any, covariates: tuple[Covariate, ...], name: str) -> Grid:
        frame = as_frame(data, [self.unit, self.time, *(c.column for c in covariates)], name)
        values = np.concatenate([covariate.encode(frame) for covariate in covariates])
        return Grid.of(frame, self.unit, self.time, self.calendar, values)


def _names(covariates: tuple[Covariate, ...]) -> list[str]:
    return [name for covariate in covariates for name in covariate.names]
