"""The value labels of Stata and SPSS files, and the numbers behind them."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from bayesjax.errors import counted, listing

# The entry of a frame's `attrs` with {column: {label: number}}.
STORED = "stored_numbers"
_NO_ANSWER = re.compile(
    r"missing|refus|don.?t know|do not know|unknown|inappl|no (answer|response|data)|skip"
    r"|not (appl|avail|asked|ascert|stated|reported|in univ)|^(dk|n[/.]?a\.?|niu)$"
    r"|keine angabe|wei(ss|ß) nicht|ne sait pas|no sabe|no contesta",
    re.IGNORECASE,
)
_NINES = re.compile(r"9+[5-9]?(\.9+)?")


def labelled(
    table: pd.DataFrame,
    sets: Mapping[Hashable, Mapping[float, str]],
    uses_labels: bool,
    remarks: list[str],
) -> pd.DataFrame:
    """Categories for the columns whose labels tell all of their values apart."""
    stored, doubts = {}, []
    for name, own in sets.items():
        if table[name].dtype.kind not in "iuf":
            continue
        values = sorted(table[name].dropna().unique())
        if codes := _missing_codes(values, own):
            quoted = listing((f"{code:.15g} ({own[code]!r})" for code in codes), 3)
            doubts.append(
                f"{name!r} has {quoted} in {counted(table[name].isin(codes).sum(), 'row')}"
            )
        if uses_labels and len({own[value] for value in values if value in own}) == len(values):
            table[name] = pd.Categorical(table[name].map(own), [own[value] for value in values])
            stored[str(name)] = {own[value]: value.item() for value in values}
    if doubts:
        remarks.append(
            f"Some codes look like missing values, but are kept as data: {'; '.join(doubts)}. "
            "Empty those cells before you use the column."
        )
    if stored:
        table.attrs[STORED] = stored
    return table


def _missing_codes(values: list[float], labels: Mapping[float, str]) -> list[float]:
    """Known by their labels, or by lying apart from the plain numbers as -9 and 999 do."""
    plain = [value for value in values if value not in labels]

    def lies_apart(value: float) -> bool:
        is_nines = _NINES.fullmatch(f"{abs(value):.15g}") is not None
        is_outside = value < min(plain) - 1 or value > max(plain) + 1
        return value < 0 <= min(plain) or (is_nines and is_outside)

    return [
        value
        for value in values
        if value in labels and (_NO_ANSWER.search(labels[value]) or (plain and lies_apart(value)))
    ]


def stored_numbers(column: pd.Series) -> pd.Series:
    """The numbers behind a column of value labels, or else the column as it is."""
    sets = column.attrs.get(STORED)
    if not sets or not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    labels = set(column.cat.categories)
    # A column that was renamed is known by its labels.
    options = [sets[str(column.name)]] if str(column.name) in sets else list(sets.values())
    fits = [own for own in options if labels <= own.keys()]
    if not fits or any(own[label] != fits[0][label] for own in fits for label in labels):
        return column
    return column.astype(object).map(fits[0]).astype(np.float64)
