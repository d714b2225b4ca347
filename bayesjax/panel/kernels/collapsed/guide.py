"""A normal guess at each unit's likelihood, which says where to look for its effects and variance.

It is learned in warm-up from the unit's draws, and then fixed. A poor guess slows the chain down,
and leaves the posterior as it is.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from bayesjax.numerics import linalg
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, State
from bayesjax.panel.families.family import Family

# The likelihood of a log variance is skewed, so the guess is wider than its curvature says.
LEVEL_SHARE = 0.85
# A draw far out in the tail is taken to say that the level is no further away than this.
LONGEST_CORRECTION = 3.0


class Guide(NamedTuple):
    """The shocks are taken as normal, and each log variance l as observed with a normal error."""

    weights: Array  # (T, N): each shock's precision, times its unit's variance
    pulls: Array  # (T, N): what the guess adds to the weight times the residual
    information: Array  # (N,): the precision of that error
    level_pull: Array  # (N,): that precision times the observed l

    @classmethod
    def start(cls, state: State, data: Data) -> "Guide":
        """On the host."""
        observed = data.equations.observed
        information = observed.sum(axis=0) / 6
        return cls(
            observed, np.zeros(observed.shape), information, information * state.variances.level
        )

    def revised(
        self,
        family: Family,
        state: State,
        data: Data,
        shocks: Array,
        precisions: Array,
        gain: Array,
    ) -> "Guide":
        """Moved by `gain` toward the guess whose slopes at this draw are the likelihood's own."""
        sigma2, count = state.variances.sigma2, linalg.total(data.equations.observed, axis=0)
        squares = precisions * shocks**2 / sigma2
        expected = family.expected_weights(state.shared, squares)
        of_location, of_level = family.information(state.shared)
        weights = self.weights + gain * (of_location * expected * precisions - self.weights)
        pulls = self.pulls + gain * ((expected * precisions - weights) * shocks - self.pulls)

        low, high = data.hyper.bounds
        slope = jnp.clip((1 - low / sigma2) * (1 - sigma2 / high), 0.1, 1)
        information = LEVEL_SHARE * of_level * jnp.maximum(count - 0.5, 0) * slope**2
        score = slope * (linalg.total(expected * squares, axis=0) - count) / 2
        limit = LONGEST_CORRECTION * jnp.maximum(information, 1)
        level_pull = information * state.variances.level + jnp.clip(score, -limit, limit)
        return Guide(
            weights,
            pulls,
            self.information + gain * (information - self.information),
            self.level_pull + gain * (level_pull - self.level_pull),
        )
