"""Refuses outcomes whose codes, order or missing rows would silently give a wrong model."""

import itertools
from collections.abc import Hashable

import numpy as np
import pandas as pd

from bayesjax.data.frames import describe_rows, numbers
from bayesjax.data.grid import Grid
from bayesjax.data.value_labels import stored_numbers
from bayesjax.errors import DataError, counted, listing
from bayesjax.panel.families.labelling import answers

LONGEST_SCALE, MOST_STRAYS, STRAY_SHARE, WELL_USED = 25, 3, 0.1, 20
MOST_ORDERED, FEWEST_MOVES = 7, 30
# Absent zeros: the least share of the rows, and the least noise beside that of Poisson counts.
MANY_ZEROS, FEWEST_ABSENT, LEAST_DISPERSION = 0.02, 10, 0.7


def check_no_stray_codes(column: pd.Series) -> None:
    """A few cells lie far beyond a short scale whose end is well used, as a 9 among 0s and 1s."""
    y = numbers(column)
    values, counts = np.unique(y[~np.isnan(y)], return_counts=True)
    if len(values) > LONGEST_SCALE + MOST_STRAYS or (values % 1).any():
        return
    runs = np.split(np.arange(len(values)), np.flatnonzero(np.diff(values) > 1) + 1)
    scale = max(runs, key=lambda run: counts[run].sum())
    if len(scale) < 2:
        return
    low, high = values[scale[[0, -1]]]
    is_above = (values > high) & (counts[scale[-1]] >= WELL_USED)
    is_below = (values < min(low, 0)) & (counts[scale[0]] >= WELL_USED)
    distances = np.maximum(values - high, low - values)
    is_stray = (is_above | is_below) & ((distances > 2) | np.isin(abs(values), (8, 9)))
    is_alone = (is_stray | np.isin(values, values[scale])).all() and is_stray.sum() <= MOST_STRAYS
    if is_stray.any() and is_alone and counts[is_stray].sum() <= STRAY_SHARE * counts.sum():
        raise DataError(
            f"{column.name!r} runs from {low:g} to {high:g}, but is "
            f"{listing(f'{value:g}' for value in values[is_stray])} in "
            f"{describe_rows(column, np.isin(y, values[is_stray]))}. If that is a code for no "
            "answer, leave those cells empty. If it is right, pass family='count' or 'ordinal'."
        )


def check_order(column: pd.Series, codes: np.ndarray) -> None:
    """Words in the order of the alphabet need the (period, unit) codes' moves to bear that out.

    A file's labels are often numbered so by accident. An order that was declared in pandas is
    refused only if the units' moves contradict it.
    """
    labels = answers(column)
    are_words = all(isinstance(own, str) and own[:1].isalpha() and len(own) > 2 for own in labels)
    if len(labels) < 3 or not are_words or labels not in (sorted(labels), _sorted_folded(labels)):
        return
    verdict = _moves_support(codes)
    if verdict or (verdict is None and stored_numbers(column) is column):
        return
    evidence = "do not confirm" if verdict is None else "contradict"
    raise DataError(
        f"The order of {column.name!r} is that of the alphabet, {' < '.join(labels)}, and the "
        f"units' moves {evidence} it. Give the order, by pandas.Categorical(values, [lowest, ...], "
        "ordered=True), or number the categories."
    )


def check_zeros_have_rows(grid: Grid, name: Hashable) -> None:
    """Counts from one up, with as many rows absent as the zeros that they should have.

    With f_k rows at k, a mixture of Poisson laws has at least f_1^2 / (2 f_2) at zero (Chao 1987).
    """
    y = grid.values[0]
    absent = (np.ptp(grid.periods) + 1) * len(grid.units) - grid.has_row.sum()
    if absent < FEWEST_ABSENT or np.nanmin(y) != 1 or np.nansum(y % 1):
        return
    zeros = np.sum(y == 1) ** 2 / (2 * np.sum(y == 2) + 2)
    dispersion = np.nansum(np.diff(y, axis=0) ** 2) / max(np.nansum(y[1:] + y[:-1] - 2), 1)
    is_like_counts = zeros >= MANY_ZEROS * grid.has_row.sum() and dispersion >= LEAST_DISPERSION
    if is_like_counts and absent >= zeros / 3:
        raise DataError(
            f"{name!r} is often 1 but never 0, and {counted(absent, 'pair')} of unit and period "
            "have no row, as when counts come from a GROUP BY. If nothing happened there, pass "
            "absent_rows='zero'. If it is not known what did, pass absent_rows='unobserved'."
        )


def _sorted_folded(labels: list[str]) -> list[str]:
    return sorted(labels, key=str.casefold)


def _moves_support(codes: np.ndarray) -> bool | None:
    """Whether no other order makes the moves clearly shorter; None if they show no order."""
    both = np.array([codes[:-1], codes[1:]]).reshape(2, -1)
    before, after = pd.factorize(both[:, ~np.isnan(both).any(axis=0)].ravel(), sort=True)[
        0
    ].reshape(2, -1)
    if len(before) < FEWEST_MOVES or (size := max(before.max(), after.max()) + 1) < 3:
        return None
    table = np.zeros((size, size))
    np.add.at(table, (before, after), 1)
    shares = (table + table.T).sum(axis=0) / (2 * len(before))

    def correlation(order: np.ndarray) -> float:
        centred = order - shares @ order
        return float(centred @ table @ centred / len(before) / (shares @ centred**2))

    if size <= MOST_ORDERED:
        others = [np.array(order) for order in itertools.permutations(range(size))]
    else:  # The second eigenvector of the transitions orders them best.
        vectors = np.linalg.eigh((table + table.T) / np.sqrt(np.outer(shares, shares)))[1]
        others = [np.argsort(np.argsort(vectors[:, -2] / np.sqrt(shares)))]
    own, best = correlation(np.arange(size)), max(map(correlation, others))
    if best < 4 / np.sqrt(len(before)):
        return None
    return bool(best - own < 2 * (1 - best**2) / np.sqrt(len(before)))
