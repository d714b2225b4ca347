"""What a forecast asks of its distributions. Arrays have one entry per unit."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesjax.data.frames import numbers
from bayesjax.mcmc.devices import usable_cores

# Units are taken in blocks of about this many values, which keeps temporaries in the cache.
BLOCK = 2**16
LARGEST_COUNT, ROUNDING = 1e100, 1e-10


class Law(ABC):
    """The units' marginal distributions, in the data's units.

    A method that takes `values` takes one per unit, or many if there is one unit.
    """

    @abstractmethod
    def select(self, columns: np.ndarray | slice) -> Self:
        """Some of the units."""

    @abstractmethod
    def mean(self) -> np.ndarray:
        """The expected value."""

    @abstractmethod
    def sd(self) -> np.ndarray:
        """The standard deviation."""

    @abstractmethod
    def logpdf(self, values: np.ndarray) -> np.ndarray:
        """The log density or, at a value that has one, the log probability."""

    @abstractmethod
    def cdf(self, values: np.ndarray) -> np.ndarray:
        """The probability of at most each value."""

    @abstractmethod
    def mass(self, values: np.ndarray) -> np.ndarray:
        """The probability of exactly each value."""

    @abstractmethod
    def quantile(self, probability: Any) -> np.ndarray:
        """The least value whose `cdf` reaches the probability, which may be one for each unit."""

    @abstractmethod
    def crps(self, values: np.ndarray) -> np.ndarray:
        """The integral of (F(y) - 1{y >= value})^2."""

    @abstractmethod
    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """(size, unit) outcomes."""

    @property
    def is_discrete(self) -> bool:
        """Whether there is a `table`."""
        return False

    @property
    def labels(self) -> tuple[Any, ...]:
        """Those of any categories."""
        return ()

    @property
    def support(self) -> np.ndarray:
        """(2, unit or 1): the least and the greatest value."""
        return np.array([[0 if self.is_discrete else -LARGEST_COUNT], [LARGEST_COUNT]])

    @property
    def last_outcomes(self) -> np.ndarray | None:
        """Where a sticky outcome has its atom."""
        return None

    @property
    def keeps_draws(self) -> bool:
        """Whether its components are posterior draws, so that its samples are joint."""
        return False

    @property
    def is_whole(self) -> bool:
        """Whether all of its values are whole numbers."""
        return self.is_discrete

    def name_of_a_sum(self, outcome: str) -> str:
        """What a sum of the outcomes counts."""
        return outcome

    def held(self, outcomes: np.ndarray) -> np.ndarray:
        """Simulated (..., unit) outcomes, within the limits that the law's moments have."""
        return outcomes

    def bound_sides(self, values: np.ndarray) -> np.ndarray:
        """-1 for a continuous outcome at its lower bound, 1 at its upper one, and else 0."""
        return np.zeros(len(values), int)

    def table(self) -> pd.DataFrame:
        """The probabilities, with a row per unit and a column per value."""
        raise ValueError(
            "Only a discrete outcome has a probability for each value, and only sums of it with "
            "equal weights. Use cdf() here, or fit with a family."
        )

    def own_scores(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Those that only this kind of law has."""
        return {}

    def read(self, actual: pd.Series) -> np.ndarray:
        """The user's outcomes as numbers."""
        return numbers(actual)

    def labelled(self, values: np.ndarray) -> np.ndarray | pd.Categorical:
        """Numbers as the user's outcomes. Only a vector can be a Categorical."""
        return values


def is_at(values: np.ndarray, points: np.ndarray, unit: float | None = None) -> np.ndarray:
    """Up to the rounding error of numbers as large as `unit`, or else as the points are."""
    size = np.nanmean(abs(points)) / 1000 if unit is None else unit
    return abs(values - points) <= ROUNDING * (abs(points) + size)


def unit_blocks(components: int, units: int) -> list[slice]:
    """The units of a mixture, a few at a time."""
    width = max(1, BLOCK // components)
    return [slice(first, first + width) for first in range(0, units, width)]


def by_block(
    law: Law, blocks: list[slice], function: Callable[..., np.ndarray], *values: np.ndarray
) -> np.ndarray:
    """The function of each block's law, with its part of the values."""
    if len(blocks) <= 1:
        return function(law, *values)

    def of_block(columns: slice) -> np.ndarray:
        return function(law.select(columns), *(by_unit[columns] for by_unit in values))

    with ThreadPoolExecutor(usable_cores()) as threads:  # NumPy and SciPy release the GIL.
        return np.concatenate(list(threads.map(of_block, blocks)), axis=-1)
