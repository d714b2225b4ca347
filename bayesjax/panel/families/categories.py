"""Ordered categories, of which a binary outcome has two: P(y <= k) = F(cut_k - index).

The first cut point is zero, since the index has an intercept. The parameters are the logs of the
gaps between the others, and then the logit of the probability of repeating a past category.
"""

import itertools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import elementary
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Responses
from bayesjax.panel.blocks.likelihoods.discrete import DiscreteLikelihood, Elsewhere, Named, Recent
from bayesjax.panel.families.links import LINKS

# What the index explains spreads the cut points beyond those of the outcomes' own frequencies.
WIDENING, LOG_GAP_SD = 1.4, 1.0
REPEAT_PRIOR = (-1.5, 1.0)
FAR = 300.0  # stands for the infinite cut points


@dataclass(frozen=True)
class Categories(DiscreteLikelihood):
    """Outcomes are numbered from zero."""

    link: str
    count: int

    @property
    def spread(self) -> float:
        return (LINKS[self.link].variance / LINKS["logit"].variance) ** 0.5

    @property
    def _repeats(self) -> bool:
        """With two categories, the index can do the same."""
        return self.remembers and self.count > 2

    def prior(self, outcomes: np.ndarray) -> np.ndarray:
        gaps = WIDENING * np.diff(LINKS[self.link].quantile(self._cumulative(outcomes)[1:-1]))
        pairs = [(np.log(gap), LOG_GAP_SD) for gap in gaps] + [REPEAT_PRIOR] * self._repeats
        return np.reshape(pairs, (-1, 2)).T

    def responses(self, outcomes: np.ndarray, recent: Recent) -> Responses:
        edges, quantile = self._cumulative(outcomes), LINKS[self.link].quantile
        guesses = WIDENING * (quantile((edges[1:] + edges[:-1]) / 2) - quantile(edges[1]))
        codes, terms = np.nan_to_num(outcomes).astype(int), np.zeros((0, *outcomes.shape))
        if self._repeats:
            own = np.take_along_axis(recent.shares, codes[None], axis=0)[0]
            terms = np.array([recent.shares.sum(axis=0), own])
        return Responses(codes * 1.0, guesses[codes], terms)

    def by_cell(
        self, own: Array, responses: Responses
    ) -> tuple[tuple[Array, ...], Elsewhere | None]:
        values, guess, terms = responses
        if self.count == 2:
            return (2 * values - 1, guess), None
        gaps = jnp.exp(own[: self.count - 2])
        numbers = np.arange(1, self.count - 1)[:, None, None]
        lower, upper = (
            jnp.tensordot(gaps, (numbers < edge) * 1.0, 1) for edge in (values, values + 1)
        )
        lower, upper = (
            jnp.where(values > 0, lower, -FAR),
            jnp.where(values < self.count - 1, upper, FAR),
        )
        if not self._repeats:
            return (lower - guess, upper - guess), None
        repeat = jax.nn.sigmoid(own[-1])
        return (lower - guess, upper - guess), Elsewhere(1 - repeat * terms[0], repeat * terms[1])

    def log_probability(self, cells: tuple[Array, ...], shocks: Array) -> jax.Array:
        log_cdf = LINKS[self.link].log_cdf
        if self.count == 2:
            return log_cdf(materialised(cells[0] * (cells[1] - shocks)))
        # The interval is mirrored into the lower tail, where the difference keeps its digits.
        lower, upper = cells[0] + shocks, cells[1] + shocks
        ends = jnp.minimum(lower, -upper), jnp.minimum(upper, -lower)
        outer, inner = (materialised(log_cdf(materialised(end))) for end in ends)
        return inner + elementary.log(materialised(jnp.maximum(1 - jnp.exp(outer - inner), 1e-7)))

    def ahead(self, own: np.ndarray, index: np.ndarray, recent: Recent) -> np.ndarray:
        """The categories' probabilities."""
        cuts, cdf = self._cuts(own).T[..., None] - index, LINKS[self.link].cdf
        probabilities = np.concatenate([cdf(cuts[:1]), np.diff(cdf(cuts), axis=0), cdf(-cuts[-1:])])
        if not self._repeats:
            return probabilities
        repeat, shares = expit(own[:, -1:]), recent.shares.reshape(self.count, -1, index.shape[1])
        return (1 - repeat * shares.sum(axis=0)) * probabilities + repeat * shares

    def simulate(self, rng: np.random.Generator, ahead: np.ndarray) -> np.ndarray:
        return np.sum(rng.uniform(size=ahead.shape[1:]) > ahead.cumsum(axis=0)[:-1], axis=0)

    def moments(
        self, ahead: np.ndarray, values: tuple[float, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        mean = np.tensordot(values, ahead, 1)
        return mean, np.sum(ahead * np.subtract.outer(values, mean) ** 2, axis=0)

    def named(self, own: np.ndarray, categories: list[str]) -> dict[str, Named]:
        found = {}
        if self.count > 2:
            labels = ["|".join(pair) for pair in itertools.pairwise(categories)]
            found["cutpoints"] = Named(self._cuts(own), labels)
        return found | ({"repeat_probability": Named(expit(own[..., -1]))} if self._repeats else {})

    def latent_variance(self, own: np.ndarray) -> np.ndarray:
        return np.full(own.shape[:-1], LINKS[self.link].variance)

    def _cuts(self, own: np.ndarray) -> np.ndarray:
        gaps = np.exp(own[..., : self.count - 2])
        return np.concatenate([np.zeros((*gaps.shape[:-1], 1)), gaps.cumsum(axis=-1)], axis=-1)

    def _cumulative(self, outcomes: np.ndarray) -> np.ndarray:
        """From zero to one, with half an outcome more in each category."""
        counts = np.bincount(outcomes[~np.isnan(outcomes)].astype(int), minlength=self.count) + 0.5
        return np.append(0, counts.cumsum() / counts.sum())
