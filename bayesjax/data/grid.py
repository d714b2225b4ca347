"""A long data frame laid out by period and unit."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesjax.data.frames import LINE, factorize_labels, label_order
from bayesjax.data.lookalikes import check_split_units
from bayesjax.data.memory import check_memory
from bayesjax.data.time.calendar import Calendar
from bayesjax.data.time.zones import repeated_hour_hint
from bayesjax.errors import DataError, counted, listing

# A model holds its variables as given, standardised, lagged, and as the samplers take them.
GRID_COPIES = 6


@dataclass(frozen=True)
class Grid:
    """Variables by (variable, period, unit), NaN where a cell is empty or has no row."""

    units: pd.Index
    periods: np.ndarray  # those that occur, ascending
    values: np.ndarray
    has_row: np.ndarray  # (period, unit)

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        unit: Hashable,
        time: Hashable,
        calendar: Calendar,
        values: np.ndarray,
    ) -> "Grid":
        """Place `values`, shaped (variable, row). The order of the rows has no effect."""
        periods, rows = np.unique(calendar.locate(frame[time]), return_inverse=True)
        units, placed, has_row = place_rows(frame, unit, time, rows, values)
        return cls(units, periods, placed, has_row)

    def at(self, periods: np.ndarray) -> np.ndarray:
        """The values in the given periods, NaN in those that do not occur."""
        rows = np.minimum(np.searchsorted(self.periods, periods), len(self.periods) - 1)
        return np.where((self.periods[rows] == periods)[:, None], self.values[:, rows], np.nan)

    def beside(self, other: "Grid") -> tuple["Grid", "Grid"]:
        """Both, on all the units and periods of either."""
        units = self.units.append(other.units.difference(self.units, sort=False))
        units = pd.Index(units[label_order(units)], name=self.units.name)
        periods = np.union1d(self.periods, other.periods)
        return self._spread(units, periods), other._spread(units, periods)

    def overlaid(self, other: "Grid") -> "Grid":
        """With the other's values, wherever it has any."""
        old, new = self.beside(other)
        values = np.where(np.isnan(new.values), old.values, new.values)
        return Grid(old.units, old.periods, values, old.has_row | new.has_row)

    def _spread(self, units: pd.Index, periods: np.ndarray) -> "Grid":
        rows, columns = np.ix_(
            np.searchsorted(periods, self.periods), units.get_indexer(self.units)
        )
        has_row = np.zeros((len(periods), len(units)), bool)
        values = np.full((len(self.values), *has_row.shape), np.nan)
        values[:, rows, columns], has_row[rows, columns] = self.values, self.has_row
        return Grid(units, periods, values, has_row)

    def select(self, columns: np.ndarray) -> "Grid":
        """Some of the units, by position or mask."""
        return Grid(
            self.units[columns], self.periods, self.values[..., columns], self.has_row[:, columns]
        )


def place_rows(
    frame: pd.DataFrame, unit: Hashable, time: Hashable, rows: np.ndarray, values: np.ndarray
) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """The sorted units, the values by (variable, period, unit), and which cells have a row.

    `rows` gives each row's period, numbered from zero.
    """
    columns, units = factorize_labels(frame[unit])
    repeated = pd.Index(rows * len(units) + columns).duplicated(keep=False)
    if repeated.any():
        pairs = frame.loc[repeated, [unit, time]].drop_duplicates()
        named = (f"({a}, {b})" for a, b in pairs.itertuples(index=False, name=None))
        raise DataError(
            f"Each ({unit}, {time}) must have one row, but there are duplicates of "
            f"{counted(len(pairs), 'pair')}: {listing(named)}, in "
            f"{'lines' if frame.index.name == LINE else 'rows'} "
            f"{listing(frame.index[repeated], 10)}. Drop or combine the duplicates."
            f"{repeated_hour_hint(pairs[time])}"
        )
    check_memory(
        GRID_COPIES * 8 * len(values) * len(units) * (int(rows.max()) + 1),
        f"Laying out {counted(len(units), 'unit')} by {counted(int(rows.max()) + 1, 'period')}",
        f"Check that {time!r} holds periods that the units share, such as years.",
    )
    has_row = np.zeros((rows.max() + 1, len(units)), dtype=bool)
    has_row[rows, columns] = True
    check_split_units(units, has_row)
    placed = np.full((len(values), *has_row.shape), np.nan)
    placed[:, rows, columns] = values
    return units, placed, has_row
