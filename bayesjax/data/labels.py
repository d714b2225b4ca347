"""Labels as they are shown and stored."""

from typing import Any

import pandas as pd


def short(label: Any) -> str:
    """A time as text, without a midnight that says nothing."""
    return str(label).removesuffix(" 00:00:00")


def storable(label: Any) -> Any:
    """A time, or an index of them, as xarray and netCDF can hold it: Periods become text."""
    if isinstance(label, pd.PeriodIndex):
        return label.astype(str)
    return str(label) if isinstance(label, pd.Period) else label


def as_text(label: Any) -> str:
    """A label as a file would write it: 7.0 is 7."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)
