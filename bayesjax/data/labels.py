"""Labels as they are shown and stored."""

import re
from typing import Any

import pandas as pd

_NEGATION = re.compile(r"(no|n|not|non|none|never|false|f|nein|nee|nej|não)($|[\s,:;_-])")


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


def words_of(label: str) -> str:
    """In lower case, without a code in front such as "2. " or "[-1] "."""
    return re.sub(r"^(\[-?\d+\]|\(-?\d+\)|-?\d+ ?[.:)=-](?=\s*[^\W\d]))", "", label).strip().lower()


def is_negation(label: str) -> bool:
    """Whether it begins like "no" or "not employed", so that another label names the event."""
    return _NEGATION.match(words_of(label)) is not None
