"""Counts whose log mean is the index: Poisson or negative binomial, with or without extra zeros.

The parameters are the log of the size r, where the variance is mean + mean^2 / r, and then the
logit of an extra zero. If the family remembers, each is followed by its slope in the recent size.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, gammaln

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import coupled, elementary
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Responses
from bayesjax.panel.blocks.likelihoods.discrete import DiscreteLikelihood, Elsewhere, Named, Recent

SIZE_PRIORS, ZERO_PRIORS = [(1.5, 2.0), (0.0, 0.7)], [(-2.5, 1.5), (-0.5, 1.0)]
SPREAD, LONGEST_SHOCK = 0.6, 60.0
# A size beyond these is no different from Poisson's, or from all zeros.
LOG_SIZES = (-15.0, 15.0)
LOG_MEANS = (-300.0, 40.0)
# Stirling's series is taken this far up, from where a product comes back.
STIRLING_SHIFT, STIRLING = 6, (1 / 12, -1 / 360, 1 / 1260, -1 / 1680)


@dataclass(frozen=True)
class Counts(DiscreteLikelihood):
    """The terms of the responses are log y!, and then the recent size."""

    is_dispersed: bool
    has_zeros: bool

    @property
    def spread(self) -> float:
        return SPREAD

    def precision_of(self, effects: Array) -> Any:
        """Large counts multiply any rounding error."""
        return float

    def prior(self, outcomes: np.ndarray) -> np.ndarray:
        each = 1 + self.remembers
        pairs = SIZE_PRIORS[:each] * self.is_dispersed + ZERO_PRIORS[:each] * self.has_zeros
        return np.reshape(pairs, (-1, 2)).T

    def responses(self, outcomes: np.ndarray, recent: Recent) -> Responses:
        counts = np.nan_to_num(outcomes)
        terms = np.array([gammaln(counts + 1), recent.size][: 1 + self.remembers])
        return Responses(counts, np.log(counts + min(0.5, np.nanmean(outcomes) + 1e-3)), terms)

    def by_cell(
        self, own: Array, responses: Responses
    ) -> tuple[tuple[Array, ...], Elsewhere | None]:
        (y, guess, terms), mean = responses, jnp.exp(responses.guess)
        log_size, logit = self._linear(own, terms[-1])
        cells: tuple[Array, ...] = (y * guess - mean - terms[0], y, mean)
        if self.is_dispersed:
            log_size = jnp.clip(log_size, *LOG_SIZES)
            size = materialised(jnp.exp(log_size))
            log_total = materialised(elementary.log(size + mean))
            ways = _log_gamma(y + size) - _log_gamma(size) - terms[0]
            constant = ways + size * (log_size - log_total) + y * (guess - log_total)
            cells = constant, y, y + size, size / (size + mean), mean / (size + mean)
        if not self.has_zeros:
            return cells, None
        extra = 1 / (1 + jnp.exp(-jnp.clip(logit, *LOG_SIZES)))
        return cells, Elsewhere(1 - extra, extra * (y == 0))

    def log_probability(self, cells: tuple[Array, ...], shocks: Array) -> jax.Array:
        constant, y, weight, *shares = cells
        ratio = materialised(jnp.exp(jnp.minimum(-shocks, LONGEST_SHOCK)))
        if not self.is_dispersed:
            return constant - y * shocks - weight * (ratio - 1)
        return (
            constant
            - y * shocks
            - weight * elementary.log(materialised(shares[0] + shares[1] * ratio))
        )

    def ahead(self, own: np.ndarray, index: np.ndarray, recent: Recent) -> np.ndarray:
        """The mean, the size and the probability of an extra zero."""
        log_size, logit = self._linear(own.T[..., None], recent.size)
        size = np.exp(np.clip(log_size, *LOG_SIZES)) if self.is_dispersed else np.inf
        return np.array(
            np.broadcast_arrays(
                np.exp(np.clip(index, *LOG_MEANS)), size, self.has_zeros * expit(logit)
            )
        )

    def simulate(self, rng: np.random.Generator, ahead: np.ndarray) -> np.ndarray:
        return draw_counts(rng, *ahead)

    def moments(
        self, ahead: np.ndarray, values: tuple[float, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        mean, size, extra = ahead
        return (1 - extra) * mean, (1 - extra) * mean * (1 + mean / size + extra * mean)

    def named(self, own: np.ndarray, categories: list[str]) -> dict[str, Named]:
        (log_size, logit), at_one = (self._linear(np.moveaxis(own, -1, 0), size) for size in (0, 1))
        found = {}
        if self.is_dispersed:
            found["size"] = Named(np.exp(log_size))
            found |= {"size_slope": Named(at_one[0] - log_size)} if self.remembers else {}
        if self.has_zeros:
            found["zero_probability"] = Named(expit(logit))
            found |= {"zero_slope": Named(at_one[1] - logit)} if self.remembers else {}
        return found

    def latent_variance(self, own: np.ndarray) -> np.ndarray:
        return np.exp(-own[..., 0]) if self.is_dispersed else np.zeros(own.shape[:-1])

    def _linear(self, own: Array, recent_size: Any) -> tuple[Any, Any]:
        """The log size and the logit, from (k, ...) parameters."""
        each = 1 + self.remembers

        def line(first: int) -> Any:
            return own[first] + own[first + 1] * recent_size if self.remembers else own[first]

        logit = line(each * self.is_dispersed) if self.has_zeros else 0.0
        return line(0) if self.is_dispersed else 0.0, logit


def draw_counts(
    rng: np.random.Generator, mean: np.ndarray, size: np.ndarray, extra: np.ndarray
) -> np.ndarray:
    """An infinite size is Poisson's. Close arguments give close counts from the same generator."""
    if np.isfinite(size).all():
        mean = mean * coupled.gamma(rng, size) / size
    return coupled.poisson(rng, mean) * (rng.uniform(size=mean.shape) >= extra)


def _log_gamma(x: Array) -> Array:
    """Right to 1e-10. XLA's own, and its derivative, take several times as long."""
    far = x + STIRLING_SHIFT
    inverse = materialised(1 / far)
    ratio = materialised(math.prod((x + step) * inverse for step in range(STIRLING_SHIFT)))
    series = sum(weight * inverse ** (2 * k + 1) for k, weight in enumerate(STIRLING))
    logs = (x - 0.5) * elementary.log(materialised(far)) - elementary.log(ratio)
    return logs - far + series + math.log(2 * math.pi) / 2
