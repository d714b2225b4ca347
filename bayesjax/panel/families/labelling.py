"""Finds the categories of a column, and their order."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import pandas as pd

from bayesjax.data.frames import describe_rows
from bayesjax.data.labels import is_negation, words_of
from bayesjax.data.value_labels import stored_numbers
from bayesjax.data.values import MISSING, is_number
from bayesjax.errors import DataError, DataWarning, counted, warn
from bayesjax.panel.laws.categories import FLAG_WORDS, Labels, named

MOST_CATEGORIES = 50
_WHOLE_COLUMN: ContextVar[pd.Series | None] = ContextVar("whole_column", default=None)


def labels_of(column: pd.Series, is_binary: bool) -> Labels:
    """Numbers are their own values. Other labels count from zero, or as a file numbers them.

    Two words count as 0 and 1 in any case, so that a mean is a probability.
    """
    column = whole_column(column)
    labels = _two_labels(column) if is_binary else _ordered_labels(column)
    if len(labels) < 2:
        raise DataError(f"{column.name!r} is constant or empty. There is nothing to forecast.")
    stored = labels if is_binary else _stored(labels, column)
    are_numbers = all(isinstance(value, int | float) for value in stored)
    values = stored if are_numbers and stored == sorted(stored) else range(len(labels))
    return Labels(tuple(labels), tuple(map(float, values)))


@contextlib.contextmanager
def categories_of(column: pd.Series) -> Iterator[None]:
    """Have parts of the data know all of this column's categories, though they lack some."""
    token = _WHOLE_COLUMN.set(column)
    try:
        yield
    finally:
        _WHOLE_COLUMN.reset(token)


def whole_column(column: pd.Series) -> pd.Series:
    """That of `categories_of`, if this is a part of it."""
    whole = _WHOLE_COLUMN.get()
    return whole if whole is not None and whole.name == column.name else column


def has_categories(column: pd.Series) -> bool:
    """Whether the column has two values, or a few that it declares to be ordered."""
    count = len(answers(column))
    return count == 2 or (is_ordered(column) and 2 < count <= MOST_CATEGORIES)


def distinct(column: pd.Series) -> list[Any]:
    """The values that occur, in any order that the column declares, and else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().cat.categories.tolist()
    found = pd.Index(column.dropna().unique()).infer_objects()
    return sorted(found.tolist(), key=str if found.dtype.kind == "O" else None)


def answers(column: pd.Series) -> list[Any]:
    """The distinct values, without text such as NA if there are two besides."""
    found = distinct(column)
    real = [own for own in found if not (isinstance(own, str) and own.strip() in MISSING)]
    return real if len(real) == 2 else found


def _two_labels(column: pd.Series) -> list[Any]:
    labels = answers(column)
    if len(labels) > 2:
        counts = column.value_counts()
        rare = ~column.isin(counts.index[:2]) & column.notna()
        raise DataError(
            f"A binary outcome has two values, but {column.name!r} has {len(labels)}: besides "
            f"{named(counts.index[:2])} it has {named(column[rare])} "
            f"in {describe_rows(column, rare)}. Correct those cells, or use another family."
        )
    if (is_empty := ~column.isin(labels) & column.notna()).any():
        warn(
            f"{named(column[is_empty])} in {column.name!r} is taken as missing, in "
            f"{counted(is_empty.sum(), 'row')}.",
            DataWarning,
        )
    if not all(isinstance(label, str) for label in labels):
        return labels
    if set(stored := _stored(labels, column)) == {0, 1}:
        return [labels[stored.index(number)] for number in (0, 1)]
    # pandas orders a Stata file's labels by their codes, which often puts yes first.
    is_yes_first = tuple(map(words_of, reversed(labels))) in FLAG_WORDS
    if getattr(column.dtype, "ordered", False) and not is_yes_first:
        return labels
    return sorted(labels, key=is_negation, reverse=True)


def _stored(labels: list[Any], column: pd.Series) -> list[Any]:
    """The numbers behind a column's value labels, or else those labels."""
    as_column = pd.Series(pd.Categorical(labels), name=column.name)
    as_column.attrs = column.attrs
    return stored_numbers(as_column).astype(object).tolist()


def _ordered_labels(column: pd.Series) -> list[Any]:
    labels = distinct(column)
    if getattr(column.dtype, "ordered", False):
        labels = column.cat.categories.tolist()
    elif not is_ordered(column):
        if any(isinstance(own, str) for own in labels):
            raise _unknown_order(column, labels)
        labels = sorted(labels)
    if len(labels) > MOST_CATEGORIES:
        raise DataError(
            f"{column.name!r} has {len(labels):,} values, and an ordinal outcome may have "
            f"{MOST_CATEGORIES}. Combine some, or use another family or none."
        )
    return labels


def check_not_words(column: pd.Series) -> None:
    """Refuse a few words that declare no order."""
    labels = answers(column)
    are_words = (isinstance(own, str) and not is_number(own.strip()) for own in labels)
    if 2 < len(labels) <= MOST_CATEGORIES and all(are_words) and not is_ordered(column):
        raise _unknown_order(column, labels)


def _unknown_order(column: pd.Series, labels: list[Any]) -> DataError:
    return DataError(
        f"The order of {column.name!r} is unknown: it has {named(labels)}. Make it an ordered "
        "category, by pandas.Categorical(values, [lowest, ...], ordered=True), or number the "
        "categories."
    )


def is_ordered(column: pd.Series) -> bool:
    """Whether the column declares an order. Value labels have that of their numbers."""
    return getattr(column.dtype, "ordered", False) or stored_numbers(column) is not column
