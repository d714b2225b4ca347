"""The steps that follow the Hamiltonian move, where the outcome is continuous."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import elementary, linalg
from bayesjax.numerics.noise import Noise, loop
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks import outcomes
from bayesjax.panel.blocks.approximation import Approximation
from bayesjax.panel.blocks.arrays import Data, Equations, State
from bayesjax.panel.blocks.block import Values
from bayesjax.panel.blocks.likelihoods.scale_mixture import ScaleMixture
from bayesjax.panel.blocks.tiles import Parts, by_tile, drawn_by_tile
from bayesjax.panel.blocks.variances.prior import Updated, at_levels, variance_at
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed import effects, members
from bayesjax.panel.kernels.collapsed.effects import Shocks
from bayesjax.panel.kernels.regression import Observations
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures.arrays import Mixture

# The likelihood of a log variance is skewed, so its approximation is wider than its curvature says.
LEVEL_SHARE = 0.85
# A draw far out in the tail is taken to say that the level is no further away than this.
LONGEST_CORRECTION = 3.0


def update(
    noise: Noise, switches: Switches, state: State, data: Data, gain: Array
) -> tuple[State, Callable[[], Approximation], Values]:
    """The effects, the variances and the latent outcomes.

    Also returns how warm-up revises the approximation, and the statistics.
    """
    family = Assembly.of(switches, data.equations).continuous
    data = outcomes.completed_data(data, state.outcomes)
    state, shocks = effects.update(noise, switches, state, data, gain)
    variances, stats = update_variances(noise, switches, state, data, shocks, gain)
    state = state._replace(variances=variances)

    def draw_outcomes(noise: Noise, equations: Equations, shocks: Shocks, sigma2: Array) -> Parts:
        given = state.shared, equations, shocks.values, shocks.precisions / sigma2
        return Parts(cells=outcomes.draw_with_weights(noise, family, *given)[0])

    if state.outcomes is not None:
        drawn = drawn_by_tile(noise, draw_outcomes, data, shocks, variances.sigma2)
        state = state._replace(outcomes=drawn.cells)
    return state, partial(_revised, family, state, data, shocks, gain), stats


def update_variances(
    noise: Noise, switches: Switches, state: State, data: Data, shocks: Shocks, gain: Array
) -> Updated:
    """The units' own, and their distribution."""
    family = Assembly.of(switches, data.equations).continuous
    old = state.variances
    information = state.tuning.guide.information

    def of_tile(equations: Equations, precision: Array, shocks: Shocks) -> Parts:
        count = linalg.total(equations.observed, axis=0)
        precisions = equations.observed * shocks.precisions * precision
        fit = family.log_fit(state.shared, family.squares(state.shared, shocks.values, precisions))
        return Parts(fit + count * elementary.log(precision) / 2)

    def log_likelihood(level: Array) -> jax.Array:
        precision = materialised(1 / variance_at(jnp.ravel(level), data.hyper.bounds))
        return by_tile(of_tile, data, precision, shocks).units

    if (kind := switches.variance_mixture) is None or old.mixture is None:
        prior = switches.variance_prior
        return prior.move_levels(noise, old, data, log_likelihood, information, gain)
    root = jnp.sqrt(information)[None, None]
    h = state.tuning.guide.level_pull / jnp.where(root > 0, root, 1)[0]
    approximation = Observations(root, h, jnp.zeros(()))
    steps = members.Steps(kind, data.variance_setting, log_likelihood, approximation)

    def one_round(
        noise: Noise, carry: tuple[Mixture, Array, Array]
    ) -> tuple[Mixture, Array, Array]:
        return steps.round(noise, *carry[:2], gain)

    start: tuple[Mixture, Array, Array] = old.mixture, old.level[None], jnp.zeros(())
    if kind.has_latents and not kind.conditional:  # Probit sticks make a round too dear.
        rounds = jnp.where(gain > 0, 1, members.ROUNDS)
        mixture, level, acceptance = loop(noise, one_round, start, rounds)
    else:
        mixture, level, acceptance = one_round(noise, start)
    new = at_levels(old._replace(mixture=mixture), level[0], data.hyper)
    return new, {"variances_acceptance": acceptance} if kind.spread else {}


def _revised(
    family: ScaleMixture, state: State, data: Data, shocks: Shocks, gain: Array
) -> Approximation:
    """The approximation, moved by `gain` toward the likelihood's own scores at this draw.

    Its curvatures go toward the Fisher information. For l that is count times a shock's own, and
    its score is sum_t (u_t score_t - 1) / 2; d log sigma2 / dl scales both.
    """
    of_level = family.information(state.shared)[1]
    low, high = data.hyper.bounds

    def of_tile(
        equations: Equations, old: Approximation, shocks: Shocks, sigma2: Array, level: Array
    ) -> Parts:
        precisions = equations.observed * shocks.precisions / sigma2
        scores, informations = family.slopes(state.shared, equations, shocks.values, precisions)
        new = old.toward(sigma2 * scores, sigma2 * informations, shocks.values, gain)

        count = linalg.total(equations.observed, axis=0)
        slope = jnp.clip((1 - low / sigma2) * (1 - sigma2 / high), 0.1, 1)
        information = LEVEL_SHARE * of_level * jnp.maximum(count - 0.5, 0) * slope**2
        score = slope * (linalg.total(scores * shocks.values, axis=0) - count) / 2
        limit = LONGEST_CORRECTION * jnp.maximum(information, 1)
        score_at_zero = information * level + jnp.clip(score, -limit, limit)
        of_units = (
            old.information + gain * (information - old.information),
            old.level_pull + gain * (score_at_zero - old.level_pull),
        )
        return Parts(of_units, (new.weights, new.pulls))

    variances = state.variances
    new = by_tile(of_tile, data, state.tuning.guide, shocks, variances.sigma2, variances.level)
    return Approximation(*new.cells, *new.units)
