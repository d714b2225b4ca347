"""The probability of each category, for each unit."""

import contextlib
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.frames import numbers
from bayesjax.data.labels import as_text, words_of
from bayesjax.data.values import MISSING
from bayesjax.errors import DataError, listing
from bayesjax.panel.laws.law import Law

TINY = 1e-300
# Of these words alone is it plain which one a flag of 0 or 1 stands for.
FLAG_WORDS = (("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t"))


@dataclass(frozen=True)
class Labels:
    """Categories as people have them. The model numbers them from zero."""

    labels: tuple[Any, ...]  # in order
    values: tuple[float, ...]  # what each counts as in a mean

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

    def valued(self, codes: np.ndarray) -> np.ndarray:
        """Categories' numbers as their `values`."""
        return np.append(self.values, np.nan)[np.nan_to_num(codes, nan=-1).astype(int)]

    def codes(self, column: pd.Series) -> np.ndarray:
        """Each cell's category, known by its label or its value; NaN if empty, and -1 if new."""
        places, cells = pd.factorize(column)
        values = self.values if self.takes_numbers else ()
        known = {as_text(value): code for code, value in enumerate(values)}
        known |= {as_text(label): code for code, label in enumerate(self.labels)}
        texts = [
            as_text(int(cell) if isinstance(cell, bool) and "True" not in known else cell)
            for cell in cells.tolist()
        ]
        found = [known.get(text, np.nan if text.strip() in MISSING else -1) for text in texts]
        return np.append(found, np.nan)[places]


def named(values: Any) -> str:
    """The distinct ones, for a message."""
    return listing(map(repr, pd.Index(values).unique().tolist()))


@dataclass(frozen=True)
class CategoryLaw(Law):
    """A category counts as its value."""

    probabilities: np.ndarray  # (category, unit)
    outcome: Labels

    def select(self, columns: np.ndarray | slice) -> "CategoryLaw":
        return replace(self, probabilities=self.probabilities[:, columns])

    def mean(self) -> np.ndarray:
        return np.sum(self._values * self.probabilities, axis=0)

    def sd(self) -> np.ndarray:
        return np.sqrt(np.sum((self._values - self.mean()) ** 2 * self.probabilities, axis=0))

    def logpdf(self, values: np.ndarray) -> np.ndarray:
        logs = np.log(np.maximum(self.mass(values), TINY))
        return np.where(np.isin(values, self._values) | np.isnan(values), logs, -np.inf)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(self._total(self._values <= values, values), 1)

    def mass(self, values: np.ndarray) -> np.ndarray:
        return self._total(self._values == values, values)

    def quantile(self, probability: float) -> np.ndarray:
        return self._values[np.sum(self._cumulative < probability, axis=0), 0]

    def crps(self, values: np.ndarray) -> np.ndarray:
        distances = np.sum(abs(self._values - values) * self.probabilities, axis=0)
        spreads = self._cumulative * (1 - self._cumulative) * np.diff(self._values, axis=0)
        return distances - spreads.sum(axis=0)

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        uniform = rng.uniform(size=(size, self.probabilities.shape[1]))
        return self._values[sum(uniform > edge for edge in self._cumulative), 0]

    @property
    def is_discrete(self) -> bool:
        return True

    @property
    def labels(self) -> tuple[Any, ...]:
        return self.outcome.labels

    @property
    def support(self) -> np.ndarray:
        return self._values[[0, -1]]

    @property
    def is_whole(self) -> bool:
        return all(value.is_integer() for value in self.outcome.values)

    def name_of_a_sum(self, outcome: str) -> str:
        return self.outcome.event(outcome) or outcome

    def table(self) -> pd.DataFrame:
        labels = pd.Index(self.outcome.labels, tupleize_cols=False)
        return pd.DataFrame(self.probabilities.T, columns=labels, copy=True)

    def own_scores(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """With two categories the Brier score counts only one, as is the custom."""
        squares = np.sum((self.probabilities - (self._values == values)) ** 2, axis=0)
        return {
            "brier": squares / (2 if len(self._values) == 2 else 1),
            "rps": np.sum((self._cumulative - (values <= self._values[:-1])) ** 2, axis=0),
        }

    def read(self, actual: pd.Series) -> np.ndarray:
        """Among numbers, one that is no category stays as it is, so that `cdf` takes any."""
        codes = self.outcome.codes(actual)
        is_new = codes < 0
        values = self.outcome.valued(np.where(is_new, np.nan, codes))
        if not is_new.any():
            return values
        # Beside "no" and "yes", a 2 shows that the 1 may not mean yes either.
        if self.outcome.takes_numbers and self.outcome.event(actual.name) is None:
            with contextlib.suppress(DataError):
                values[is_new] = numbers(actual[is_new])
                return values
        raise DataError(
            f"{actual.name} has {named(actual[is_new])}, but the categories are "
            f"{listing(map(repr, self.outcome.labels), 12)}. Write its values as those."
        )

    def labelled(self, values: np.ndarray) -> np.ndarray | pd.Categorical:
        """Numbers and booleans stay numbers, so that they can be added up."""
        if self.outcome.labels == self.outcome.values:
            return values
        labels, codes = self.table().columns, np.searchsorted(self.outcome.values, values)
        if values.ndim == 1:
            return pd.Categorical.from_codes(codes, labels, ordered=True)
        return labels.to_numpy()[codes]

    @property
    def _values(self) -> np.ndarray:
        return np.array(self.outcome.values)[:, None]

    @property
    def _cumulative(self) -> np.ndarray:
        return self.probabilities[:-1].cumsum(axis=0)

    def _total(self, is_counted: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(values), np.nan, np.sum(is_counted * self.probabilities, axis=0))
