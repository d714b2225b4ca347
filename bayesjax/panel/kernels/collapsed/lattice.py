"""Each unit's likelihood, with its effects and its variance summed over a few points.

The points are a shifted lattice in the unit cube, carried to the unit's approximate posterior with
logistic tails: randomised quasi-Monte Carlo. Their weighted mean density is unbiased for the
integral, so a move that takes it for the likelihood is exact for any number of points (Andrieu and
Roberts 2009). The shift is the one that puts the unit's current values on the lattice, and a point
that is picked by its weight is a draw of the new ones.
"""

from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import linalg
from bayesjax.numerics.types import Array, PyTree
from bayesjax.panel.blocks.approximation import Approximation
from bayesjax.panel.mixtures.affine import Members

# Point k lies at k (1, 3, 2, 4, 1, ...) / 5. In two dimensions that is a Fibonacci lattice.
POINTS = 5
GENERATOR = (1, 3, 2, 4)
LOGISTIC_SCALE = 0.6  # which gives an sd of 1.09
# Sums over the points lose nothing that matters in single precision, and take half the time.
INNER = jnp.float32
_EDGE = 1e-7


class Nodes(NamedTuple):
    """Standardised points. The level is the first dimension, if it has one."""

    standard: Array  # (dimension, Q, N)
    log_weights: Array  # (Q, N): minus the log of their density

    @classmethod
    def through(cls, standard: Array) -> "Nodes":
        """The lattice whose first point is this (dimension, N) node."""
        logits = standard.astype(INNER)[:, None] / LOGISTIC_SCALE
        steps = np.outer(np.resize(GENERATOR, len(standard)), np.arange(POINTS)) % POINTS / POINTS
        cube = materialised(jax.nn.sigmoid(logits)) + steps[..., None].astype(INNER)
        cube = jnp.clip(cube - (cube >= 1), _EDGE, 1 - _EDGE)
        # The first point may be too far out to come back from the cube.
        logits = materialised(jnp.where(steps[..., None] == 0, logits, jnp.log(cube / (1 - cube))))
        # Together these would become log1p, which does not vectorise.
        each = materialised(abs(logits) + 2 * jnp.log(materialised(1 + jnp.exp(-abs(logits)))))
        return cls(
            LOGISTIC_SCALE * logits, materialised(sum(each, jnp.zeros(each.shape[1:], INNER)))
        )


class LevelPosterior(NamedTuple):
    """The approximate posterior of l = centre + factor e, in which e has this mean and sd."""

    centre: Array
    factor: Array | None = None
    mean: Array | None = None
    sd: Array | None = None

    @classmethod
    def of(cls, approximation: Approximation, levels: Members) -> "LevelPosterior":
        """With (N,) arrays."""
        centre = levels.centre[0]
        if levels.factor is None:
            return cls(centre)
        factor = levels.factor[0, 0]
        variance = 1 / (1 + factor**2 * approximation.information)
        mean = factor * (approximation.level_pull - approximation.information * centre) * variance
        return cls(centre, factor, mean, jnp.sqrt(variance))

    def standardised(self, deviations: Array | None) -> list[Array]:
        """The coordinates of the node that is carried to (1, N) deviations e."""
        if deviations is None or self.mean is None or self.sd is None:
            return []
        return [(deviations[0] - self.mean) / self.sd]

    def at(self, nodes: Nodes) -> tuple[Array, Array | None, Array]:
        """l, e and the map's slope at the nodes."""
        centre, factor, mean, sd = jax.tree.map(_for_all_points, self)
        if factor is None:
            return centre, None, jnp.ones((), INNER)
        deviations = mean + sd * nodes.standard[:1]
        return centre + factor * deviations[0], deviations, sd


class EffectsPosterior(NamedTuple):
    """The same for lambda = centre + factor eta, where eta has precision prior + gram / sigma2."""

    factor: Array  # (d, d, N)
    prior: Array  # (N,): one, or zero under flat effects
    gram: Array  # (d, d, N)
    score: Array  # (d, N): eta's precision times its mean, times sigma2

    @classmethod
    def of(
        cls, approximation: Approximation, w: Array, residuals: Array, factor: Array, prior: Array
    ) -> "EffectsPosterior":
        """`residuals` are net of the effects' centres."""
        scores = approximation.weights * residuals + approximation.pulls
        score = jnp.stack(
            [linalg.total(term * scores, axis=0) for term in (1, *w[1:].astype(INNER))]
        )
        if len(w) == 1:
            gram = linalg.total(approximation.weights, axis=0)[None, None]
        else:  # Single precision would not keep it positive.
            gram = linalg.total(linalg.outer(w, w) * approximation.weights, axis=2)
        loading = linalg.transpose(factor)
        gram = linalg.matmul(loading, linalg.matmul(gram, factor))
        return cls(factor, prior, gram, linalg.matvec(loading, score))

    def standardised(self, deviations: Array, precision: Array) -> list[Array]:
        """The coordinates of the node that is carried to eta, given 1 / sigma2."""
        factor = linalg.cholesky(
            linalg.identity(len(deviations), 1) * self.prior + precision * self.gram
        )
        centre = linalg.solve(factor, precision * self.score)
        return list(linalg.matvec(linalg.transpose(factor), deviations) - centre)

    def at(self, nodes: Nodes, precision: Array) -> tuple[Array, Array, Array]:
        """lambda less its centre, eta and the map's volume at the nodes, given their 1 / sigma2."""
        factor, prior, gram, score = map(_for_all_points, self)
        size = len(self.score)
        total = linalg.identity(size, 2) * prior + precision * gram
        inverse = jax.lax.rsqrt(total) if size == 1 else linalg.invert(linalg.cholesky(total))
        inverse = materialised(inverse)
        whitened = linalg.matvec(inverse, precision * score) + nodes.standard[-size:]
        deviations = materialised(linalg.matvec(linalg.transpose(inverse), whitened))
        effects = materialised(linalg.matvec(factor, deviations))
        return effects, deviations, reduce(jnp.multiply, linalg.diagonal(inverse))


def _for_all_points(values: Array) -> jax.Array:
    return linalg.spread(materialised(values.astype(INNER)), POINTS)


@jax.custom_vjp
def log_sum(table: Array) -> tuple[jax.Array, jax.Array]:
    """The (N,) log of the sum of (Q, N) exponentials, and their shares, which have no gradient."""
    return _log_sum_forward(table)[0]


def _log_sum_forward(table: Array) -> tuple[tuple[jax.Array, jax.Array], Array]:
    top = materialised(reduce(jnp.maximum, table))
    weights = materialised(jnp.exp(table - top))
    total = materialised(linalg.total(weights, axis=0))
    shares = materialised(weights / total)
    return (top + jnp.log(total), shares), shares


log_sum.defvjp(_log_sum_forward, lambda shares, slopes: (materialised(shares * slopes[0]),))


def picked(values: PyTree, shares: Array, uniform: Array) -> PyTree:
    """(..., Q, N) values at the point in whose share each unit's uniform variate falls."""
    # The first point is the current one, and takes what rounding leaves over.
    edges = list(accumulate(shares[1:]))

    def pick(points: Array) -> Array:
        chosen = points[..., 0, :]
        for point in reversed(range(1, POINTS)):
            chosen = jnp.where(uniform < edges[point - 1], points[..., point, :], chosen)
        return chosen

    return jax.tree.map(pick, values)
