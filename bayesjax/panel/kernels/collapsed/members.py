"""Metropolis steps for a mixture and its members' (d, N) values, under any likelihood of those.

They serve for the log variances, and for the effects where no step is conjugate. A Gaussian
approximation to the likelihood, h = root values + N(0, I), makes their proposals.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from bayesjax.compiling.compiler import materialised
from bayesjax.mcmc import metropolis
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise, loop
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.approximation import Approximation
from bayesjax.panel.blocks.arrays import Data, Equations, State
from bayesjax.panel.blocks.block import Values
from bayesjax.panel.blocks.tiles import Parts, by_tile
from bayesjax.panel.kernels import population
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.regression import Observations
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures import mixture as mixtures
from bayesjax.panel.mixtures import noncentred
from bayesjax.panel.mixtures.arrays import Mixture
from bayesjax.panel.mixtures.kind import MixtureKind
from bayesjax.panel.mixtures.weights import Setting

# The shape of a mixture mixes last, so after warm-up it gets this many rounds a sweep.
ROUNDS = 3


class Steps(NamedTuple):
    """For one mixture, given all else."""

    kind: MixtureKind
    setting: Setting
    log_likelihood: Callable[[Array], jax.Array]  # by unit
    approximation: Observations

    def round(
        self, noise: Noise, mixture: Mixture, values: Array, gain: Array
    ) -> tuple[Mixture, Array, jax.Array]:
        """All of them once. Also returns the mean acceptance of the members' new values."""
        if self.kind.has_latents:
            mixture = mixtures.draw_inflation(noise, mixture, self.setting.prior)
            mixture, values = self._move_components(noise, mixture, values)
        mixture, values, acceptance = self._move_members(noise, mixture, values)
        mixture = mixtures.update_weights(noise, self.kind, mixture, self.setting, gain)
        mixture = mixtures.spread_given(noise, self.kind, mixture, self.setting, values)
        return mixture, values, acceptance

    def _move_components(
        self, noise: Noise, mixture: Mixture, values: Array
    ) -> tuple[Mixture, Array]:
        """Their means and sizes, first with their members and then given them."""
        kind, setting, log_likelihood, (root, _, _) = self
        gaps = values - mixtures.unit_centres(mixture, setting.conditions.c)
        mixture = noncentred.shift_means(
            noise, kind, mixture, setting, lambda centre: log_likelihood(centre + gaps), root
        )
        centre = mixtures.unit_centres(mixture, setting.conditions.c)
        if not kind.spread:
            return mixture, centre
        mixture, multipliers = noncentred.stretch_shapes(
            noise, mixture, lambda multipliers: log_likelihood(centre + multipliers * gaps)
        )
        values = centre + multipliers * gaps
        return mixtures.draw_means_given(noise, kind, mixture, setting, values), values

    def _move_members(
        self, noise: Noise, mixture: Mixture, values: Array
    ) -> tuple[Mixture, Array, jax.Array]:
        """An independence step for each unit's membership and value, which renews its lattice."""

        def log_weight(values: Array) -> Array:
            return self.log_likelihood(values) + self.approximation.misfit(values) / 2

        conditions = self.setting.conditions
        root, h, _ = self.approximation
        one = jnp.ones(1)
        proposed = population.draw_memberships(self.kind, mixture, conditions, h, one, noise, root)
        proposal = population.draw_given_memberships(noise, proposed, conditions, root, h, one)
        is_taken = metropolis.accept(noise, log_weight(proposal) - log_weight(values))
        labels, half_normals, values = metropolis.chosen(
            is_taken,
            (proposed.labels, proposed.half_normals, proposal),
            (mixture.labels, mixture.half_normals, values),
        )
        mixture = mixture._replace(labels=labels, half_normals=half_normals)
        return mixture, values, jnp.mean(is_taken * 1.0)


def update_effects(
    noise: Noise, switches: Switches, state: State, data: Data, gain: Array
) -> tuple[State, Callable[[], Approximation], Values]:
    """The effects and their mixture. With no variances, this replaces `continuous.update`."""
    kind = switches.effect_mixture
    assert kind is not None and state.mixture is not None
    model = Assembly.of(switches, data.equations)
    approximation = state.tuning.guide

    def approximated(equations: Equations, approximation: Approximation, sigma2: Array) -> Parts:
        cells = model.cells(state.shared, equations)
        residuals = materialised(cells.residuals)
        seen = Observations.approximate(approximation, equations, residuals, 1 / sigma2)
        return Parts(seen, (residuals, cells.precisions(equations) / sigma2))

    seen, cells, _ = by_tile(approximated, data, approximation, state.variances.sigma2)

    def fits(equations: Equations, cells: tuple[Array, Array], effects: Array) -> Parts:
        shocks = materialised(cells[0] - linalg.dot(equations.w, effects))
        logs = model.likelihood.log_cells(state.shared, equations, shocks, cells[1])
        return Parts(linalg.total(logs, axis=0))

    def log_likelihood(effects: Array) -> jax.Array:
        return by_tile(fits, data, cells, effects).units

    def one_round(noise: Noise, carry: tuple[Mixture, Array]) -> tuple[Mixture, Array]:
        return Steps(kind, data.effect_setting, log_likelihood, seen).round(noise, *carry, gain)[:2]

    carry = state.mixture, state.effects
    if kind.has_latents:
        carry = loop(noise, one_round, carry, jnp.where(gain > 0, 1, ROUNDS))
    elif kind.spread:
        carry = one_round(noise, carry)
    mixture, effects = carry

    def revise(
        equations: Equations, old: Approximation, cells: tuple[Array, Array], effects: Array
    ) -> Parts:
        shocks = cells[0] - linalg.dot(equations.w, effects)
        slopes = model.likelihood.slopes(state.shared, equations, shocks, cells[1])
        new = old.toward(*slopes, shocks, gain)
        return Parts(cells={"weights": new.weights, "pulls": new.pulls})

    def revised() -> Approximation:
        return approximation._replace(**by_tile(revise, data, approximation, cells, effects).cells)

    return state._replace(mixture=mixture, effects=effects), revised, {}
