"""The guide's normal guess, as a stand-in for the likelihood of a change in the equations' means.

A step that would be reversible under the guess is exact, once it is accepted by the rise in the
`excess` of the log likelihood over the guess.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import linalg
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Equations, State
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed.guide import Guide
from bayesjax.panel.mixtures import mixture as mixtures
from bayesjax.panel.mixtures.report import Draw


class Guess(NamedTuple):
    """The log density of a change d in some values is taken as score d - precision d^2 / 2."""

    precision: Array
    score: Array

    def after(self, change: Array) -> "Guess":
        """From the changed values."""
        return Guess(self.precision, self.score - self.precision * change)

    def posterior(self, values: Array, prior_variance: Array) -> tuple[Array, Array]:
        """The means and variances of values whose prior is normal around zero."""
        variance = prior_variance / (1 + self.precision * prior_variance)
        return variance * (self.score + self.precision * values), variance


class Surrogate(NamedTuple):
    """By cell, as the state stands. Where there is no equation, all of it is zero."""

    shocks: Array
    precisions: Array  # the shocks' own
    guess: Guess  # of a rise in the mean

    @classmethod
    def of(
        cls,
        model: Assembly,
        draw: Draw,
        equations: Equations,
        effects: Array,
        sigma2: Array,
        guide: Guide,
    ) -> "Surrogate":
        """For equations whose latent outcomes are filled in."""
        cells, inverse = model.cells(draw, equations), materialised(1 / sigma2)
        shocks = materialised(cells.residuals - linalg.dot(equations.w, effects))
        weights, pulls = (own * inverse * equations.observed for own in guide[:2])
        guess = Guess(materialised(weights), materialised(pulls + weights * shocks))
        return cls(shocks, materialised(cells.precisions(equations) * inverse), guess)

    def excess(self, model: Assembly, draw: Draw, equations: Equations, rise: Any) -> jax.Array:
        """After the means have risen by so much, and up to a constant."""
        logs = model.likelihood.log_cells(draw, equations, self.shocks - rise, self.precisions)
        return jnp.asarray(logs - rise * (self.guess.score - self.guess.precision * rise / 2))

    def of_levels(self, prior: Guess | None) -> tuple[Guess, Array]:
        """For a rise in all of a unit's means, and the share of it that its intercept offsets.

        The intercept goes as its posterior mean would, under this `prior`.
        """
        precision, score = (linalg.total(own, axis=0) for own in self.guess)
        if prior is None:
            return Guess(precision, score), jnp.zeros_like(score)
        shares = precision / jnp.where(precision > 0, precision + prior.precision, 1)
        return Guess((1 - shares) * precision, score - shares * (score + prior.score)), shares


def prior_of_intercepts(state: State, data: Data) -> Guess | None:
    """None for atoms, which cannot move."""
    if state.mixture is None:
        return Guess(*jnp.zeros((2, state.effects.shape[1])))
    if (factors := mixtures.own_factors(state.mixture)) is None:
        return None
    factor = linalg.cholesky(linalg.matmul(factors, linalg.transpose(factors)))
    gaps = state.effects - mixtures.own_centres(state.mixture, data.effect_conditions.c)
    first = linalg.solve(factor, jnp.zeros(gaps.shape).at[0].set(1))
    return Guess(linalg.dot(first, first), -linalg.dot(first, linalg.solve(factor, gaps)))
