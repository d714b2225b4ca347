"""A normal guess at each unit's likelihood, which says where to look for its effects and variance.

It is learned in warm-up from the unit's draws, and then fixed. A poor guess slows the chain down,
and leaves the posterior as it is.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import linalg
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Cells, Data, Equations, State
from bayesjax.panel.blocks.likelihoods.scale_mixture import ScaleMixture
from bayesjax.panel.kernels.regression import Observations
from bayesjax.panel.kernels.tiles import Parts, by_tile, on_host

# The likelihood of a log variance is skewed, so the guess is wider than its curvature says.
LEVEL_SHARE = 0.85
# A draw far out in the tail is taken to say that the level is no further away than this.
LONGEST_CORRECTION = 3.0


class Shocks(NamedTuple):
    """The shocks at one draw, by cell."""

    values: Array
    precisions: Array  # times the unit's variance
    squares: Array  # times those precisions

    @classmethod
    def of(cls, cells: Cells, equations: Equations, effects: Array) -> "Shocks":
        """Given the units' (d, N) effects."""
        precisions = materialised(jnp.broadcast_to(jnp.exp(-cells.log_factors), equations.y.shape))
        values = materialised(cells.residuals - linalg.dot(equations.w, effects))
        return cls(values, precisions, materialised(precisions * values**2))


class Guide(NamedTuple):
    """The shocks are taken as normal, and each log variance l as observed with a normal error."""

    weights: Array  # (T, N): each shock's precision, times its unit's variance
    pulls: Array  # (T, N): what the guess adds to the weight times the residual
    information: Array  # (N,): the precision of that error
    level_pull: Array  # (N,): that precision times the observed l

    @classmethod
    def start(cls, state: State, data: Data) -> "Guide":
        """On the host."""
        information, observed, _ = on_host(
            lambda equations: Parts(equations.observed.sum(axis=0) / 6, equations.observed), data
        )
        return cls(
            observed, np.zeros(observed.shape), information, information * state.variances.level
        )

    def observations(
        self, equations: Equations, residuals: Array, precision: Array | float
    ) -> Observations:
        """What the guess says of the units' effects, given 1 / sigma2."""
        if len(equations.w) == 1:
            parts = self.weights, self.weights * residuals + self.pulls
            information, pull = (precision * linalg.total(own, axis=0) for own in parts)
            root = jnp.sqrt(information)
            h = pull / jnp.where(root > 0, root, jnp.inf)
            return Observations(root[None, None], h[None], jnp.zeros(()))
        working = residuals + self.pulls / jnp.where(self.weights > 0, self.weights, 1)
        return Observations.of(equations, working, self.weights * precision)

    def toward(self, score: Array, information: Array, shocks: Array, gain: Array) -> "Guide":
        """Moved by `gain` toward the guess that has this score and information at these shocks."""
        weights = self.weights + gain * (information - self.weights)
        return self._replace(
            weights=weights, pulls=self.pulls + gain * (score - weights * shocks - self.pulls)
        )

    def revised(
        self, family: ScaleMixture, state: State, data: Data, shocks: Shocks, gain: Array
    ) -> "Guide":
        """Moved by `gain` toward the guess whose slopes at this draw are the likelihood's own."""
        (of_location, of_level), (low, high) = family.information(state.shared), data.hyper.bounds

        def revise(
            equations: Equations, old: Guide, shocks: Shocks, sigma2: Array, level: Array
        ) -> Parts:
            count, squares = linalg.total(equations.observed, axis=0), shocks.squares / sigma2
            expected = family.expected_weights(state.shared, squares)
            precisions = expected * shocks.precisions * equations.observed
            score = precisions * shocks.values
            weights, pulls, *_ = old.toward(score, of_location * precisions, shocks.values, gain)

            slope = jnp.clip((1 - low / sigma2) * (1 - sigma2 / high), 0.1, 1)
            information = LEVEL_SHARE * of_level * jnp.maximum(count - 0.5, 0) * slope**2
            score = slope * (linalg.total(expected * squares, axis=0) - count) / 2
            limit = LONGEST_CORRECTION * jnp.maximum(information, 1)
            level_pull = information * level + jnp.clip(score, -limit, limit)
            of_units = (
                old.information + gain * (information - old.information),
                old.level_pull + gain * (level_pull - old.level_pull),
            )
            return Parts(of_units, (weights, pulls))

        new = by_tile(revise, data, self, shocks, state.variances.sigma2, state.variances.level)
        return Guide(*new.cells, *new.units)
