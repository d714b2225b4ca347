"""A user's table of signs, checked and turned into an array."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.errors import DataError, listing, suggestion

_SIGNS = {"+": 1, "-": -1, "\N{MINUS SIGN}": -1, "1": 1, "+1": 1, "-1": -1, "": 0, "?": 0, ".": 0}


def read_signs(signs: Any, variables: list[str], has_zeros: bool) -> tuple[np.ndarray, list[str]]:
    """(variable, shock) of 1, -1 and 0 for no restriction, and the shocks' names.

    `has_zeros` says that the caller has stated the zero restrictions apart.
    """
    if signs is None or (isinstance(signs, Mapping) and not signs):
        return np.zeros((len(variables), 0)), []
    may_be_transposed = isinstance(signs, pd.DataFrame)
    if isinstance(signs, Mapping) and all(isinstance(v, Mapping) for v in signs.values()):
        signs = pd.DataFrame({shock: pd.Series(v, dtype=object) for shock, v in signs.items()})
    if not isinstance(signs, pd.DataFrame):
        raise DataError(
            "signs must be a data frame with a row per variable and a column per shock, or "
            "{shock: {variable: '+' or '-'}}."
        )
    table = signs.rename(index=str, columns=str)
    is_transposed = table.columns.isin(variables).all() and not table.index.isin(variables).any()
    if may_be_transposed and is_transposed:
        table = table.T
    for name in table.index:
        if name not in variables:
            raise DataError(
                f"signs has a row {name!r}, which is not a variable.{suggestion(name, variables)} "
                f"The variables are {listing(map(repr, variables), 12)}."
            )
    if table.index.has_duplicates or table.shape[1] > len(variables):
        raise DataError(
            f"signs must have one row per variable and at most {len(variables)} shocks, but has "
            f"rows {listing(table.index, 12)} and shocks {listing(table.columns, 12)}."
        )
    cells = table.astype(object).reindex(variables)
    values = np.array([[_sign(cell) for cell in row] for row in cells.to_numpy()], dtype=float)
    if np.isnan(values).any() and not has_zeros:
        unclear = [
            f"{variables[row]!r} under {table.columns[column]!r}"
            for row, column in np.argwhere(np.isnan(values))
        ]
        raise DataError(
            f"signs has a 0 for {listing(unclear)}, which some programs read as a response of zero "
            "and others as no restriction. For the first, add zeros={shock: [variables]}. For the "
            "second, leave the cell empty, or pass zeros={}."
        )
    return np.nan_to_num(values), list(table.columns)


def _sign(cell: Any) -> float:
    """NaN stands for a zero, which some programs take for a restriction."""
    if pd.isna(cell):
        return 0
    text = str(cell).strip().removesuffix(".0")
    if text == "0":
        return np.nan
    if text not in _SIGNS:
        raise DataError(f"signs has the cell {cell!r}. Use '+', '-', or leave it empty.")
    return _SIGNS[text]
