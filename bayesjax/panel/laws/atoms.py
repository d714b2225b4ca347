"""A law with atoms beside it, as a sticky outcome has at its last value; and one that is moved."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesjax.data.memory import check_memory
from bayesjax.panel.laws.categories import CategoryLaw
from bayesjax.panel.laws.law import Law, is_at

CRPS_NODES, MOST_HALVINGS = 8, 64


def with_atoms(base: Law, atoms: np.ndarray, weights: np.ndarray) -> Law:
    """The base has the probability that the (atom, unit) weights leave."""
    if not isinstance(base, CategoryLaw):
        return WithAtoms(base, atoms, weights)
    added = np.array([np.sum(weights * (atoms == value), axis=0) for value in base.outcome.values])
    return replace(base, probabilities=(1 - weights.sum(axis=0)) * base.probabilities + added)


@dataclass(frozen=True)
class WithAtoms(Law):
    """The first atom is a unit's last outcome. Only counts have others, from simulated pasts."""

    base: Law
    atoms: np.ndarray  # (atom, unit)
    weights: np.ndarray

    def select(self, columns: np.ndarray | slice) -> "WithAtoms":
        base = self.base.select(columns)
        return WithAtoms(base, self.atoms[:, columns], self.weights[:, columns])

    def mean(self) -> np.ndarray:
        return self._rest * self.base.mean() + self._total(self.atoms)

    def sd(self) -> np.ndarray:
        mean = self.mean()
        of_base = self.base.sd() ** 2 + (self.base.mean() - mean) ** 2
        return np.sqrt(self._rest * of_base + self._total((self.atoms - mean) ** 2))

    def logpdf(self, values: np.ndarray) -> np.ndarray:
        of_atoms = self._total(is_at(values, self.atoms))
        of_base = np.log(self._rest) + self.base.logpdf(values)
        if not self.is_discrete:  # Beside a mass, a density counts for nothing.
            of_base = np.where((of_atoms > 0) & (self.base.mass(values) == 0), -np.inf, of_base)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.logaddexp(of_base, np.log(of_atoms))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        of_atoms = self._total((self.atoms < values) | is_at(values, self.atoms))
        return np.minimum(self._rest * self.base.cdf(values) + of_atoms, 1)

    def mass(self, values: np.ndarray) -> np.ndarray:
        return self._rest * self.base.mass(values) + self._total(is_at(values, self.atoms))

    def quantile(self, probability: float) -> np.ndarray:
        """The atom, or else the base's own at the probability which that leaves."""
        if len(self.atoms) > 1:
            return self._whole_quantile(probability)
        (atom,), (weight,) = self.atoms, self.weights
        up_to = self.cdf(atom)
        left = np.where(probability > up_to, probability - weight, probability)
        is_atom = (up_to - weight < probability) & (probability <= up_to)
        of_base = self.base.quantile(np.where(is_atom, 0.5, left / self._rest).clip(max=1 - 1e-12))
        return np.where(is_atom, atom, of_base)

    def crps(self, values: np.ndarray) -> np.ndarray:
        """r c(y) - r sum w c(a) + sum w |a - y| - sum sum w w' |a - a'| / 2.

        Here c is the base's score and r its weight. Beyond the first atom, the sum of c(a) is a
        midpoint rule in the atoms' quantiles.
        """
        at_atoms = self.weights[0] * self.base.crps(self.atoms[0])
        if len(self.atoms) > 1:
            atoms, weights = _ascending(self.atoms[1:], self.weights[1:])
            cumulative = weights.cumsum(axis=0)
            for share in (np.arange(CRPS_NODES) + 0.5) / CRPS_NODES:
                places = np.sum(cumulative < share * cumulative[-1], axis=0, keepdims=True)
                node = np.take_along_axis(atoms, places, axis=0)[0]
                at_atoms += cumulative[-1] / CRPS_NODES * self.base.crps(node)
        atoms, weights = _ascending(self.atoms, self.weights)
        ranks = 2 * weights.cumsum(axis=0) - weights - weights.sum(axis=0)
        of_atoms = self._total(abs(self.atoms - values)) - np.sum(weights * ranks * atoms, axis=0)
        return self._rest * (self.base.crps(values) - at_atoms) + of_atoms

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        values = self.base.sample(size, rng)
        uniform = rng.uniform(size=values.shape)
        for atom, edge in zip(self.atoms[::-1], self.weights.cumsum(axis=0)[::-1], strict=True):
            values = np.where(uniform < edge, atom, values)
        return values

    @property
    def is_discrete(self) -> bool:
        return self.base.is_discrete

    @property
    def last_outcomes(self) -> np.ndarray:
        return self.atoms[0]

    @property
    def support(self) -> np.ndarray:
        return self.base.support

    def held(self, outcomes: np.ndarray) -> np.ndarray:
        """A repeat is exact, though the model's scale leaves rounding error."""
        return np.where(is_at(outcomes, self.atoms[0]), self.atoms[0], self.base.held(outcomes))

    def bound_sides(self, values: np.ndarray) -> np.ndarray:
        return self.base.bound_sides(values)

    def table(self) -> pd.DataFrame:
        of_base = self.base.table().to_numpy()
        table = np.zeros((len(of_base), max(of_base.shape[1], int(self.atoms.max()) + 1)))
        table[:, : of_base.shape[1]] = self._rest[:, None] * of_base
        np.add.at(table, (np.arange(len(table)), self.atoms.astype(int)), self.weights)
        return pd.DataFrame(table)

    def own_scores(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {"rps": self.crps(values)} if self.is_discrete else {}

    @cached_property
    def _rest(self) -> np.ndarray:
        return np.maximum(1 - self.weights.sum(axis=0), 1e-12)

    def _total(self, by_atom: np.ndarray) -> np.ndarray:
        return np.sum(self.weights * by_atom, axis=0)

    def _whole_quantile(self, probability: float) -> np.ndarray:
        """By bisection."""
        high = np.maximum(self.base.quantile(probability), self.atoms.max(axis=0))
        return least_whole_number(lambda counts: self.cdf(counts) >= probability, high)


@dataclass(frozen=True)
class Moved(Law):
    """That of an outcome plus a number for each unit, as a total is its last value plus a rise."""

    base: Law
    offsets: np.ndarray

    def select(self, columns: np.ndarray | slice) -> "Moved":
        return Moved(self.base.select(columns), self.offsets[columns])

    def mean(self) -> np.ndarray:
        return self.base.mean() + self.offsets

    def sd(self) -> np.ndarray:
        return self.base.sd()

    def logpdf(self, values: np.ndarray) -> np.ndarray:
        return self.base.logpdf(self._less(values))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return self.base.cdf(self._less(values))

    def mass(self, values: np.ndarray) -> np.ndarray:
        return self.base.mass(self._less(values))

    def quantile(self, probability: float | np.ndarray) -> np.ndarray:
        return self.base.quantile(probability) + self.offsets

    def crps(self, values: np.ndarray) -> np.ndarray:
        return self.base.crps(self._less(values))

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return self.base.sample(size, rng) + self.offsets

    @property
    def is_discrete(self) -> bool:
        return self.base.is_discrete

    @property
    def last_outcomes(self) -> np.ndarray | None:
        last = self.base.last_outcomes
        return None if last is None else last + self.offsets

    @property
    def support(self) -> np.ndarray:
        return self.base.support + self.offsets

    def bound_sides(self, values: np.ndarray) -> np.ndarray:
        return self.base.bound_sides(self._less(values))

    def table(self) -> pd.DataFrame:
        rises = self.base.table()
        totals = np.rint(self.offsets[:, None] + rises.columns.to_numpy()).astype(int)
        columns, places = np.unique(totals, return_inverse=True)
        check_memory(16.0 * len(columns) * len(rises), "A column for every total", "Use cdf().")
        table = np.zeros((len(rises), len(columns)))
        np.put_along_axis(table, places.reshape(totals.shape), rises.to_numpy(), axis=1)
        return pd.DataFrame(table, columns=columns)

    def own_scores(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return self.base.own_scores(self._less(values))

    def _less(self, values: np.ndarray) -> np.ndarray:
        return values - self.offsets


def least_whole_number(
    is_enough: Callable[[np.ndarray], np.ndarray], high: np.ndarray
) -> np.ndarray:
    """From zero up, by unit, given one that is enough."""
    low = np.full(len(high), -1.0)
    for _ in range(MOST_HALVINGS):
        if (high - low <= 1).all():
            break
        middle = np.ceil((low + high) / 2)
        reached = is_enough(middle)
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high


def _ascending(atoms: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(atoms, axis=0)
    return np.take_along_axis(atoms, order, axis=0), np.take_along_axis(weights, order, axis=0)
