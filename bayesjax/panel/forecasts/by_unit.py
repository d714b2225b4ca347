"""The arguments of a forecast that give something for each unit."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayesjax.data.frames import factorize_labels, numbers
from bayesjax.data.keys import UNIT_JOINT, joined_index
from bayesjax.errors import DataError, DataWarning, check_choice, counted, listing, warn
from bayesjax.panel.forecasts.groups import Groups

Actual: TypeAlias = pd.Series | Mapping[Hashable, Any] | float | str
Reader: TypeAlias = Callable[[pd.Series], np.ndarray]


def groups_of(units: pd.Index, by: Any, weights: Any, how: str) -> tuple[Groups, pd.Index]:
    """From the arguments of `Forecast.aggregate`, with the groups' labels."""
    check_choice("how", how, ("mean", "sum"))
    names = pd.Series("all", units) if by is None else for_all(by, "by", "group", units)
    codes, labels = factorize_labels(names.rename(names.name or "group"))
    own = np.ones(len(codes))
    if weights is not None:
        own = numbers(for_all(weights, "weights", "weight", units).rename("weights"))
    if how == "mean" and (own < 0).any():
        raise DataError(
            f"A mean needs weights of zero or more, but those of "
            f"{listing(units[own < 0])} are negative. Use how='sum' for a contrast."
        )
    if (totals := np.bincount(codes, np.abs(own))).min() == 0:
        raise DataError(f"All weights are zero in {listing(labels[totals == 0])}.")
    return Groups(codes, own / totals[codes] if how == "mean" else own), labels


def for_all(values: Any, name: str, noun: str, units: pd.Index) -> pd.Series:
    """The argument `name`, with a value for each unit in turn."""
    series = _by_unit(values, name, units)
    if series.index.name is None and isinstance(values, pd.Series):
        strangers = series.index.difference(units, sort=False)
        if len(strangers):  # Most likely a column of the long frame, indexed by row.
            raise DataError(
                f"{name} must be indexed by unit, but its unnamed index has "
                f"{listing(strangers)}. "
                f"Build it like data.groupby({units.name!r})[column].first()."
            )
    series = series.reindex(units)
    if series.isna().any():
        raise DataError(
            f"{name} gives no {noun} for {counted(series.isna().sum(), 'unit')} "
            f"({listing(units[series.isna()])}). Give each a {noun}, indexed by unit."
        )
    return series


def as_actual(actual: Actual, units: pd.Index, read: Reader = numbers) -> pd.Series:
    """Realised values as floats, restricted to the given units with a warning."""
    if isinstance(actual, int | float | str | np.number | np.bool_):
        actual = pd.Series(actual, units)
    series = _by_unit(actual, "actual", units)
    values = pd.Series(read(series.rename("actual")), series.index.rename(units.name))
    known = units.get_indexer(values.index) >= 0
    if values[known].isna().all():
        raise DataError(
            f"actual has no value for any unit that has a forecast. Its index has "
            f"{listing(map(repr, values.index), 3)}, and the units are "
            f"{listing(map(repr, units), 3)}. "
            f"Index it by {units.name!r}."
        )
    unknown = values[~known].dropna().index
    if len(unknown):
        warn(
            f"Left out of actual: {counted(len(unknown), 'unit')} with no forecast "
            f"({listing(unknown)}).",
            DataWarning,
        )
    return values[known]


def _by_unit(values: Any, name: str, units: pd.Index) -> pd.Series:
    if not isinstance(values, pd.Series | Mapping):
        raise DataError(f"{name} must be a Series indexed by unit, not {type(values).__name__}.")
    series = pd.Series(values)
    if isinstance(series.index, pd.MultiIndex):
        if series.index.nlevels != len(str(units.name).split(UNIT_JOINT)):
            raise DataError(f"{name} must be indexed by unit alone. Drop the index's other levels.")
        series.index = joined_index(series.index, units.name)
    if series.index.has_duplicates:
        repeated = series.index[series.index.duplicated()].unique()
        raise DataError(f"{name} has several values for {listing(repeated)}. Keep one per unit.")
    return series
