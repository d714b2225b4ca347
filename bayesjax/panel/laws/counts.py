"""Mixtures of Poisson or negative binomial distributions with extra zeros, one per unit.

Small counts are tabulated by the recurrence of their probabilities. Large ones take the incomplete
beta or gamma function, which is a hundred times as slow.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayesjax.data.memory import check_memory
from bayesjax.numerics import coupled
from bayesjax.panel.laws.law import Law, by_block, unit_blocks

RUN = 64  # the counts that one run of the recurrence covers
# What a unit's row of the table may leave out, and the tail that its score may.
LEFT_OUT, SCORED_TAIL = 1e-9, 1e-3
# A table that is longer than this is refused if it has more terms than these.
LONG_TABLE, MOST_TERMS = 10_000, 1e10
SCORE_NODES, NODE_RANGE, MOST_ITERATIONS = 48, 4.0, 200


@dataclass(frozen=True)
class CountLaw(Law):
    """Components are equally likely posterior draws."""

    components: np.ndarray  # (3, component, unit): the mean, size and probability of an extra zero

    def select(self, columns: np.ndarray | slice) -> "CountLaw":
        return CountLaw(self.components[..., columns])

    def mean(self) -> np.ndarray:
        return np.mean((1 - self.components[2]) * self.components[0], axis=0)

    def sd(self) -> np.ndarray:
        def variance(block: CountLaw) -> np.ndarray:
            (mean, size, extra), centre = block.components, block.mean()
            own = mean + mean**2 / size + (mean - centre) ** 2
            return np.mean((1 - extra) * own + extra * centre**2, axis=0)

        return np.sqrt(self._by_block(variance))

    def logpdf(self, values: np.ndarray) -> np.ndarray:
        def of_block(block: CountLaw, counts: np.ndarray) -> np.ndarray:
            logs, extra = block._log_probabilities(counts), block.components[2]
            with np.errstate(divide="ignore"):
                logs = np.logaddexp(logs + np.log1p(-extra), np.log(extra * (counts == 0)))
            return special.logsumexp(logs, axis=0) - np.log(len(logs))

        is_count = (values >= 0) & (np.floor(values) == values) & np.isfinite(values)
        logs = self._by_block(of_block, np.where(is_count, values, 0))
        return np.where(is_count, logs, np.where(np.isnan(values), np.nan, -np.inf))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        counts, head = np.floor(np.clip(values, -1, 1e300)), self._head
        units = np.broadcast_to(np.arange(head.shape[1]), counts.shape)
        found = head[np.nan_to_num(counts).clip(0, RUN - 1).astype(int), units] * (counts >= 0)
        if (is_large := counts >= RUN).any():
            found[is_large] = self.select(units[is_large])._exact_cdf(counts[is_large])
        return np.where(np.isnan(values), np.nan, np.minimum(found, 1))

    def mass(self, values: np.ndarray) -> np.ndarray:
        return np.exp(self.logpdf(values))

    def quantile(self, probability: float | np.ndarray) -> np.ndarray:
        found = np.sum(self._head < probability, axis=0).astype(float)
        if (is_large := found == RUN).any():
            found[is_large] = self.select(is_large)._search(
                np.broadcast_to(probability, found.shape)[is_large]
            )
        return found

    def crps(self, values: np.ndarray) -> np.ndarray:
        counts, head = np.floor(values), self._head
        total = np.sum((head - (counts <= np.arange(RUN)[:, None])) ** 2, axis=0)
        if (is_large := (head[-1] < 1 - SCORED_TAIL) | (counts >= RUN)).any():
            total[is_large] += self.select(is_large)._score_of_the_tail(counts[is_large])
        if (is_between := (values > counts) & (values > 0)).any():
            total += is_between * (values - counts) * (2 * self.cdf(values) - 1)
        return total - np.minimum(values, 0)

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        _, components, units = self.components.shape
        rows = rng.integers(components, size=(size, units))
        return draw_counts(rng, *self.components[:, rows, np.arange(units)])

    @property
    def is_discrete(self) -> bool:
        return True

    def table(self) -> pd.DataFrame:
        """Up to the count beyond which no unit has more than `LEFT_OUT`."""
        left, runs = np.ones(self.components.shape[2]), list[np.ndarray]()
        ends = self.mean() + 20 * self.sd()
        if (far := self.mean().max() + 20 * self.sd().max()) > RUN:
            what = f"A column for every count up to about {far:,.0f}"
            check_memory(32 * far * len(left), what, "Use cdf() or quantile().")
            if far > LONG_TABLE and len(self.components[0]) * ends.sum() > MOST_TERMS:
                raise ValueError(f"{what} would take minutes. Use cdf() or quantile().")
        while len(active := np.flatnonzero(left > LEFT_OUT)) and len(runs) * RUN < 10 * far + RUN:
            runs.append(np.zeros((RUN, len(left))))
            runs[-1][:, active] = self.select(active)._run(RUN * (len(runs) - 1))
            left -= runs[-1].sum(axis=0)
        table = np.concatenate(runs)
        last = np.flatnonzero(table[::-1].cumsum(axis=0)[::-1].max(axis=1) > LEFT_OUT)[-1]
        return pd.DataFrame(table[: last + 1].T)

    def own_scores(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {"rps": self.crps(values)}

    @cached_property
    def _head(self) -> np.ndarray:
        """(RUN, unit): the cdf of the smallest counts."""
        return self._run(0).cumsum(axis=0)

    def _run(self, first: int) -> np.ndarray:
        """(RUN, unit): the probabilities of the counts from `first`."""

        def of_block(block: CountLaw) -> np.ndarray:
            mean, size, extra = block.components
            own = (1 - extra) * np.exp(block._log_probabilities(np.array([float(first)])))
            found, ratio = np.zeros((RUN, mean.shape[1])), mean / (1 + mean / size)
            found[0], slope = extra.mean(axis=0) * (first == 0), ratio / size
            for count in range(first, first + RUN):
                found[count - first] += own.mean(axis=0)
                if found.sum(axis=0).min() > 1 - 1e-13:
                    break
                own *= (ratio + count * slope) / (count + 1)
            return found

        return self._by_block(of_block)

    def _log_probabilities(self, counts: np.ndarray) -> np.ndarray:
        """By component, without the extra zeros."""
        mean, size, _ = self.components
        common = special.xlogy(counts, mean) - special.gammaln(counts + 1)
        if np.isinf(size).any():
            return common - mean
        ways = special.gammaln(counts + size) - special.gammaln(size) if counts.any() else 0.0
        return common + ways - counts * np.log(size) - (counts + size) * np.log1p(mean / size)

    def _exact_cdf(self, counts: np.ndarray) -> np.ndarray:
        def of_block(block: CountLaw, counts: np.ndarray) -> np.ndarray:
            mean, size, extra = block.components
            if np.isinf(size).any():
                own = special.gammaincc(counts + 1, mean)
            else:
                own = special.betainc(size, counts + 1, size / (size + mean))
            return np.mean(extra + (1 - extra) * own, axis=0)

        return self._by_block(of_block, counts)

    def _search(self, probability: np.ndarray) -> np.ndarray:
        """Newton's method on the whole numbers from `RUN` up, within a bracket."""
        mean, variance = self.mean(), np.log1p((self.sd() / self.mean()) ** 2)
        guess = mean * np.exp(variance**0.5 * special.ndtri(probability) - variance / 2)
        low, high = np.full(len(mean), RUN - 1.0), np.full(len(mean), np.inf)
        for _ in range(MOST_ITERATIONS):
            if not len(own := np.flatnonzero(high - low > np.maximum(1, 1e-12 * low))):
                break
            law, counts = self.select(own), np.clip(np.ceil(guess), low + 1, high - 1)[own]
            excess = law._exact_cdf(counts) - probability[own]
            low[own], high[own] = np.where(excess < 0, [counts, high[own]], [low[own], counts])
            newton = counts - excess / np.maximum(law.mass(counts), 1e-300)
            is_inside = (low[own] - 1 < newton) & (newton < np.minimum(high[own] + 1, 4 * counts))
            guess[own] = np.where(is_inside, newton, np.minimum((low + high)[own] / 2, 4 * counts))
        return high

    def _score_of_the_tail(self, counts: np.ndarray) -> np.ndarray:
        """The sum of (F - 1{count <= k})^2 over k from `RUN` up, as an integral in asinh."""
        centre, spread = self.quantile(0.5), np.maximum(self.quantile(0.9) - self.quantile(0.1), 4)
        top = np.maximum(centre + spread * np.sinh(NODE_RANGE), 2 * RUN)
        ends = np.array([0 * top + RUN, np.clip(counts, RUN, top), top]) - 0.5
        ends, total = np.arcsinh(4 * (ends - centre) / spread), np.maximum(counts - top, 0)
        for side in (0, 1):
            width = ends[side + 1] - ends[side]
            for node, weight in zip(*special.roots_legendre(SCORE_NODES // 2), strict=True):
                t = ends[side] + width * (node + 1) / 2
                error = self._exact_cdf(centre + spread * np.sinh(t) / 4) - side
                total += weight * width * spread * np.cosh(t) / 8 * error**2
        return total

    def _by_block(self, function: Callable[..., np.ndarray], *values: np.ndarray) -> np.ndarray:
        return by_block(self, unit_blocks(*self.components.shape[1:]), function, *values)


def draw_counts(
    rng: np.random.Generator, mean: np.ndarray, size: np.ndarray, extra: np.ndarray
) -> np.ndarray:
    """An infinite size is Poisson's. Close arguments give close counts from the same generator."""
    if np.isfinite(size).all():
        mean = mean * coupled.gamma(rng, size) / size
    return coupled.poisson(rng, mean) * (rng.uniform(size=mean.shape) >= extra)
