"""A discrete outcome's values as people have them, and as the model numbers them."""

import contextlib
from collections.abc import Hashable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.frames import describe_rows, numbers
from bayesjax.data.labels import as_text, is_negation, words_of
from bayesjax.data.value_labels import stored_numbers
from bayesjax.data.values import MISSING
from bayesjax.errors import DataError, DataWarning, counted, listing, warn
from bayesjax.panel.prepare.outcome import Outcome

MOST_CATEGORIES = 50
# Of these words alone is it plain which one a flag of 0 or 1 stands for.
FLAG_WORDS = (("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t"))
_WHOLE_COLUMN: ContextVar[pd.Series | None] = ContextVar("whole_column", default=None)


@dataclass(frozen=True)
class DiscreteOutcome(Outcome):
    """On the model's scale a category is its number, and a count is log(1 + count / exposure).

    The exposure is relative to `usual_exposure`.
    """

    labels: tuple[Any, ...] = ()  # of the categories, in order; none for counts
    values: tuple[float, ...] = ()  # what each counts as in a mean
    exposure: Hashable = None
    usual_exposure: float = 1.0

    @classmethod
    def of_categories(cls, column: pd.Series, is_binary: bool) -> "DiscreteOutcome":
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
        return cls(labels=tuple(labels), values=tuple(map(float, values)))

    @classmethod
    def of_counts(cls, exposure: pd.Series | None) -> "DiscreteOutcome":
        """The usual exposure is the median."""
        if exposure is None or not ((sizes := numbers(exposure)) > 0).any():
            return cls(exposure=None if exposure is None else exposure.name)
        return cls(exposure=exposure.name, usual_exposure=float(np.median(sizes[sizes > 0])))

    @property
    def step(self) -> float:
        """What the prior sd of a coefficient on a past outcome is multiplied by, for its range."""
        return 2 / max(len(self.labels) - 1, 2) if self.labels else 2 / 3

    @property
    def takes_numbers(self) -> bool:
        """Whether the `values` mean something to the user, and are more than the labels' places."""
        words = tuple(words_of(str(label)) for label in self.labels)
        are_numbers = all(isinstance(label, int | float) for label in self.labels)
        are_places = self.values == tuple(range(len(self.labels)))
        return are_numbers or not are_places or words in FLAG_WORDS

    def event(self, name: Hashable) -> str | None:
        """Of two words, the one that counts as 1: "member = yes"."""
        is_named = self.values == (0, 1) and isinstance(self.labels[1], str)
        return f"{name} = {self.labels[1]}" if is_named else None

    def label(self, name: Hashable) -> str:
        return self.event(name) or super().label(name)

    def read(self, frame: pd.DataFrame, name: Hashable, is_used: Any = True) -> np.ndarray:
        column = frame[name]
        if self.labels:
            codes = self.codes(column)
            if (is_new := (codes < 0) & is_used).any():
                raise DataError(
                    f"Column {name!r} has {named(column[is_new])}, which the model has not seen. "
                    f"It knows {listing(map(repr, self.labels), 12)}. Write the cells as those."
                )
            return np.where(is_used, codes, np.nan)
        y, offsets = np.where(is_used, numbers(column), np.nan), self.offsets(frame)
        for fault, is_wrong in {"negative": y < 0, "a fraction": y % 1 > 0}.items():
            if is_wrong.any():
                raise DataError(
                    f"A count must be a whole number from zero up, but {name!r} is {fault} in "
                    f"{describe_rows(column, is_wrong)}, such as {y[is_wrong][0]:g}. For a rate, "
                    "model the count with Count(exposure=); otherwise leave family out."
                )
        if (is_wrong := (y > 0) & np.isnan(offsets)).any():
            raise DataError(
                f"The exposure {self.exposure!r} is empty or zero in "
                f"{describe_rows(column, is_wrong)}, where {name!r} is above zero. Fill it in, or "
                f"leave {name!r} empty there."
            )
        if (is_certain := (y == 0) & np.isnan(offsets)).any():
            warn(
                f"Left out: {describe_rows(column, is_certain)} with no exposure and a count of "
                "zero, which says nothing about the rate.",
                DataWarning,
            )
        return self.level(y, offsets)

    def offsets(self, frame: pd.DataFrame) -> np.ndarray:
        """The log of each row's relative exposure, and NaN where it has none."""
        if self.exposure is None:
            return np.zeros(len(frame))
        if ((sizes := numbers(frame[self.exposure])) < 0).any():
            rows = describe_rows(frame[self.exposure], sizes < 0)
            raise DataError(f"The exposure {self.exposure!r} is negative in {rows}. Correct that.")
        return np.log(np.where(sizes > 0, sizes, np.nan) / self.usual_exposure)

    def level(self, outcomes: np.ndarray, offsets: np.ndarray | float) -> np.ndarray:
        """Counts, or categories' numbers, on the model's scale."""
        return outcomes * 1.0 if self.labels else np.log1p(outcomes * np.exp(-offsets))

    def whole(self, levels: np.ndarray, offsets: np.ndarray | float) -> np.ndarray:
        """The inverse of `level`."""
        return np.rint(levels if self.labels else np.expm1(levels) * np.exp(offsets)) + 0.0

    def forward(self, y: np.ndarray) -> np.ndarray:
        """To the model's scale, at the usual exposure."""
        return np.interp(y, self.values, range(len(self.values))) if self.labels else np.log1p(y)

    def observed(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `forward`."""
        return self.valued(np.rint(values)) if self.labels else np.expm1(values)

    def valued(self, outcomes: np.ndarray) -> np.ndarray:
        """Categories' numbers as their `values`. Counts stay as they are."""
        if not self.labels:
            return outcomes
        return np.append(self.values, np.nan)[np.nan_to_num(outcomes, nan=-1).astype(int)]

    def codes(self, column: pd.Series) -> np.ndarray:
        """Each cell's category, known by its label or its value; NaN if empty, and -1 if new."""
        places, cells = pd.factorize(column)
        values = self.values if self.takes_numbers else ()
        known = {as_text(value): code for code, value in enumerate(values)}
        known |= {as_text(label): code for code, label in enumerate(self.labels)}
        texts = [
            as_text(int(own) if isinstance(own, bool) and "True" not in known else own)
            for own in cells.tolist()
        ]
        found = [known.get(text, np.nan if text.strip() in MISSING else -1) for text in texts]
        return np.append(found, np.nan)[places]


@contextlib.contextmanager
def categories_of(column: pd.Series) -> Iterator[None]:
    """Have parts of the data know all of this column's categories, though they lack some."""
    token = _WHOLE_COLUMN.set(column)
    try:
        yield
    finally:
        _WHOLE_COLUMN.reset(token)


def named(values: Any) -> str:
    """The distinct ones, for a message."""
    return listing(map(repr, pd.Index(values).unique().tolist()))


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
            raise DataError(
                f"The order of {column.name!r} is unknown: it has {named(labels)}. Make it an "
                "ordered category, by pandas.Categorical(values, [lowest, ...], ordered=True), "
                "or number the categories."
            )
        labels = sorted(labels)
    if len(labels) > MOST_CATEGORIES:
        raise DataError(
            f"{column.name!r} has {len(labels):,} values, and an ordinal outcome may have "
            f"{MOST_CATEGORIES}. Combine some, or use another family or none."
        )
    return labels


def is_ordered(column: pd.Series) -> bool:
    """Whether the column declares an order. Value labels have that of their numbers."""
    return getattr(column.dtype, "ordered", False) or stored_numbers(column) is not column
