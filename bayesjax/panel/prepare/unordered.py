"""Rows that have no order within their units, as pupils within teachers. They are just numbered."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from bayesjax.data.frames import as_frame, as_pandas


def numbered(
    data: Any, unit: Hashable, name: Hashable, before: pd.Series | int = 0
) -> pd.DataFrame:
    """With a column that counts each unit's rows, after the number that it had `before`."""
    data = as_pandas(data)
    units = as_frame(data, [unit])[unit].reset_index(drop=True)
    if isinstance(before, pd.Series):
        before = before.reindex(units, fill_value=0).to_numpy()
    numbers = units.groupby(units, sort=False, dropna=False, observed=True).cumcount() + 1 + before
    return data.assign(**{str(name): numbers.to_numpy()})
