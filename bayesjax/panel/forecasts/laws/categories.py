"""The probability of each category, for each unit."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesjax.data.frames import numbers
from bayesjax.errors import DataError, listing
from bayesjax.panel.forecasts.laws.law import Law
from bayesjax.panel.prepare.discrete.outcome import DiscreteOutcome, named

TINY = 1e-300


@dataclass(frozen=True)
class CategoryLaw(Law):
    """A category counts as its outcome's `values`."""

    probabilities: np.ndarray  # (category, unit)
    outcome: DiscreteOutcome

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
