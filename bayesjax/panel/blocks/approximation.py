"""A Gaussian approximation to each unit's likelihood, and the Metropolis correction for it.

Warm-up learns the approximation from the unit's draws, and it is then fixed. A step that would be
reversible if the approximation were the likelihood is exact, once it is accepted with probability
min(1, exp(r' - r)), where the remainder r is the log likelihood less its approximation. So a poor
approximation slows the chain down, and leaves the posterior as it is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import linalg
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Cells, Data, Equations, State
from bayesjax.panel.blocks.tiles import Parts, by_tile
from bayesjax.panel.mixtures import affine
from bayesjax.panel.mixtures import mixture as mixtures
from bayesjax.panel.mixtures.arrays import Mixture
from bayesjax.panel.mixtures.kind import MixtureKind
from bayesjax.panel.mixtures.report import Draw


class Approximation(NamedTuple):
    """In a unit's shocks u_t and its log variance l, the log likelihood is taken to be

    -sum_t (weights_t u_t^2 / 2 + pulls_t u_t) / sigma2 and level_pull l - information l^2 / 2.

    So the pulls are scores at zero. Checkpoints store these names.
    """

    weights: Array  # (T, N)
    pulls: Array  # (T, N)
    information: Array  # (N,)
    level_pull: Array  # (N,)

    def toward(
        self, score: Array, information: Array, shocks: Array, gain: Array
    ) -> "Approximation":
        """A Robbins-Monro step toward each cell's score and information at these shocks."""
        weights = self.weights + gain * (information - self.weights)
        pulls = self.pulls + gain * (score - weights * shocks - self.pulls)
        return self._replace(weights=weights, pulls=pulls)


class Quadratic(NamedTuple):
    """The log density of a change d in some values: score d - precision d^2 / 2."""

    precision: Array
    score: Array

    def after(self, change: Array) -> "Quadratic":
        """The same, measured from the changed values."""
        return Quadratic(self.precision, self.score - self.precision * change)

    def posterior(self, values: Array, prior_variance: Array) -> tuple[Array, Array]:
        """The means and variances of the values, under the prior N(0, prior_variance)."""
        variance = prior_variance / (1 + self.precision * prior_variance)
        return variance * (self.score + self.precision * values), variance


class Correction(NamedTuple):
    """Both sides of the Metropolis correction, by cell. Cells with no equation hold zeros."""

    shocks: Array
    precisions: Array  # the shocks' own
    quadratic: Quadratic  # the approximation, for a rise in the cell's mean

    def by_unit(self, prior: Quadratic | None) -> tuple[Quadratic, Array]:
        """For a rise in all of a unit's means; and the share of it that its intercept offsets.

        The intercept falls as its posterior mean would, by precision / (precision + the prior's).
        Without a `prior` it stays.
        """
        precision, score = (linalg.total(values, axis=0) for values in self.quadratic)
        if prior is None:
            return Quadratic(precision, score), jnp.zeros_like(score)
        shares = precision / jnp.where(precision > 0, precision + prior.precision, 1)
        return Quadratic((1 - shares) * precision, score - shares * (score + prior.score)), shares


class Context(NamedTuple):
    """What a block's own step knows of the rest of the model."""

    data: Data  # with the latent outcomes filled in
    approximation: Approximation
    cells: Callable[[Draw, Equations], Cells]  # of all blocks together
    log_cells: Callable[[Draw, Equations, Array, Array], Array]  # the likelihood's
    effect_mixture: MixtureKind | None
    gain: Array | float = 0.0  # the rate of adaptation
    is_settling: Array | bool = False  # whether warm-up is still climbing to a mode

    def correction(
        self,
        draw: Draw,
        equations: Equations,
        effects: Array,
        sigma2: Array,
        approximation: Approximation,
    ) -> Correction:
        """For one tile, as the state stands."""
        cells = self.cells(draw, equations)
        inverse = materialised(1 / sigma2)
        shocks = materialised(cells.residuals - linalg.dot(equations.w, effects))
        precision = approximation.weights * inverse * equations.observed
        score = approximation.pulls * inverse * equations.observed + precision * shocks
        quadratic = Quadratic(materialised(precision), materialised(score))
        return Correction(shocks, materialised(cells.precisions(equations) * inverse), quadratic)

    def remainder(self, draw: Draw, equations: Equations, cells: Correction, rise: Any) -> Array:
        """r by cell, up to a constant, after the cells' means have risen by so much."""
        exact = self.log_cells(draw, equations, cells.shocks - rise, cells.precisions)
        return exact - rise * (cells.quadratic.score - cells.quadratic.precision * rise / 2)

    def log_ratio(
        self, draw: Draw, cells: Correction, rise: Callable[..., Array], *arrays: Array
    ) -> jax.Array:
        """r' - r over all the data, if a tile's means rise by `rise(equations, *arrays)`."""

        def of_tile(equations: Equations, cells: Correction, *arrays: Array) -> Parts:
            after = self.remainder(draw, equations, cells, rise(equations, *arrays))
            before = self.remainder(draw, equations, cells, 0)
            return Parts(total=jnp.sum(linalg.total(after - before)))

        return by_tile(of_tile, self.data, cells, *arrays).total


def prior_of_each_intercept(state: State, data: Data) -> Quadratic | None:
    """For a rise in one unit's intercept, given its other effects. Atoms cannot move: None."""
    if state.mixture is None:
        return Quadratic(*jnp.zeros((2, state.effects.shape[1])))
    if (factors := mixtures.unit_factors(state.mixture)) is None:
        return None
    factor = linalg.cholesky(linalg.matmul(factors, linalg.transpose(factors)))
    gaps = state.effects - mixtures.unit_centres(state.mixture, data.effect_conditions.c)
    first = linalg.solve(factor, jnp.zeros(gaps.shape).at[0].set(1))
    return Quadratic(linalg.dot(first, first), -linalg.dot(first, linalg.solve(factor, gaps)))


def prior_of_all_intercepts(
    kind: MixtureKind | None, mixture: Mixture | None, data: Data
) -> Quadratic:
    """For one rise in every unit's intercept, and in that of every occupied component."""
    if kind is None or mixture is None:
        return Quadratic(jnp.zeros(()), jnp.zeros(()))
    return Quadratic(*affine.intercept_prior(kind, mixture, data.hyper.effects))
