"""Each unit's group: how it is read and checked."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.frames import as_frame, factorize_labels
from bayesjax.data.grid import Grid
from bayesjax.errors import DataError, DataWarning, counted, listing, warn


@dataclass(frozen=True)
class Grouping:
    """A grid holds each row's group as its place among the `labels`."""

    column: Hashable
    labels: tuple[Any, ...] = ()

    def including(self, data: Any) -> "Grouping":
        """With any further groups of these data after its own."""
        column = as_frame(data, [self.column])[self.column]
        found, known = factorize_labels(column[_is_given(column)])[1].tolist(), set(self.labels)
        if known and not known & {*found} and {*map(str, known)} & {*map(str, found)}:
            raise DataError(
                f"{self.column!r} is text in one of the fit and the new rows, and numbers in the "
                "other."
            )
        return replace(self, labels=(*self.labels, *(own for own in found if own not in known)))

    def codes(self, frame: pd.DataFrame) -> np.ndarray:
        """By row, and NaN where the cell is empty."""
        places = pd.Index(self.labels, object, tupleize_cols=False).get_indexer(
            frame[self.column].astype(object)
        )
        return np.where(places >= 0, places, np.nan)

    def completed(self, grid: Grid, row: int) -> Grid:
        """With each unit's one group in all of its periods."""
        codes = grid.values[row]
        least, most = np.fmin.reduce(codes, axis=0), np.fmax.reduce(codes, axis=0)
        if (moves := least < most).any():
            first = self.labels[int(least[moves][0])], self.labels[int(most[moves][0])]
            raise DataError(
                f"{self.column!r} changes within {counted(moves.sum(), 'unit')} "
                f"({listing(grid.units[moves])}), such as between {first[0]!r} and {first[1]!r}. "
                "Give each unit one group, such as its first; or if the same id stands for "
                f"different units, pass unit=[{self.column!r}, {grid.units.name!r}]."
            )
        if (lacks := np.isnan(least)).any():
            raise DataError(
                f"{self.column!r} is empty in every row of {counted(lacks.sum(), 'unit')} "
                f"({listing(grid.units[lacks])}). Give each a group, which may be its own, or "
                "drop it."
            )
        if empty := np.sum(np.isnan(codes) & grid.has_row & ~np.isnan(grid.values[0])):
            warn(
                f"{self.column!r} is empty in {counted(empty, 'row')}, which take the group of "
                "their unit.",
                DataWarning,
            )
        codes[:] = least
        return grid

    def check(self, codes: np.ndarray) -> None:
        """Refuse (N,) groups whose effects nothing could tell from others."""
        sizes = np.bincount(codes)
        if np.sum(sizes > 0) == 1:
            raise DataError(
                f"{self.column!r} has a single group, whose effect is the intercept and whose "
                "shocks are the period effects. Leave groups out."
            )
        if sizes.max() == 1:
            raise DataError(
                f"Every unit has a {self.column!r} of its own, so the groups' effects are the "
                "units'. Leave groups out."
            )


def _is_given(column: pd.Series) -> pd.Series:
    return column.notna() & (column.astype(object) != "")
