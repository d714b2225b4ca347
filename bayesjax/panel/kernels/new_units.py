"""The effects and variances of units that the fit has not seen, and of their groups.

For each posterior draw of what all units share, a few sweeps draw the new units' own parameters
given their rows. Each run starts where the last ended, and successive draws differ little, so
the runs are close to equilibrium from the start. With normal shocks and a common or discrete
distribution of variances, nothing is approximate but that start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from bayesjax.compiling.compiler import tuned_jit
from bayesjax.mcmc import metropolis
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise, as_key, with_noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks import group_steps, outcomes
from bayesjax.panel.blocks.approximation import Approximation
from bayesjax.panel.blocks.arrays import Data
from bayesjax.panel.blocks.block import Values
from bayesjax.panel.blocks.variances.prior import variance_at
from bayesjax.panel.kernels import population, regression
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.proposal import PRIOR_SHARE, Proposal, first_approximation
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures.report import Components, Draw

FIRST_SWEEPS = 200
SWEEPS_PER_DRAW = 5


class Local(NamedTuple):
    """The new units' own parameters. Each kind of sweep leaves alone what only the other needs."""

    effects: Array
    level: Array
    weights: Array  # tau
    outcomes: Array  # y, with the latent ones drawn
    approximation: Approximation
    groups: Values  # the effects and shocks of any groups


@tuned_jit
def scan_draws(switches: Switches, draws: Draw, data: Data, words: Array) -> Values:
    """See `samplers.new_units`."""
    model = Assembly.of(switches, data.equations)
    has_variances = model.likelihood.has_variances
    is_conjugate = model.likelihood.is_normal_given_weights

    def sweep(noise: Noise, local: Local, draw: Draw, index: Array, number: Array) -> Local:
        is_new = {name: jnp.isnan(draw[name]) for name in local.groups}
        filled = {name: jnp.where(is_new[name], local.groups[name], draw[name]) for name in is_new}
        draw = {**draw, **filled}

        def variances(local: Local) -> Array:
            return _sigma2(switches, local.level, draw, data) if has_variances else jnp.ones(1)

        completed = data._replace(equations=outcomes.completed(data.equations, local.outcomes))
        if is_conjugate:
            local = _gibbs_step(noise, switches, local, draw, completed)
        else:
            is_learning = (index == 0) & (number < FIRST_SWEEPS // 2)
            proposal = Proposal(switches, draw, completed, local.approximation, variances(local))
            local = _independence_step(noise, proposal, local, is_learning, (number + 1.0) ** -0.6)
        if has_variances:
            local = _variances_and_outcomes(noise, switches, local, draw, completed)
        if not is_new:
            return local
        completed = data._replace(equations=outcomes.completed(data.equations, local.outcomes))
        approximation = local.approximation
        if is_conjugate:
            exact = local.weights * model.cells(draw, data.equations).precisions(data.equations)
            approximation = approximation._replace(weights=exact)
        context = model.context(switches, completed, approximation)
        sigma2 = variances(local)
        steps = group_steps.Steps(context, draw, local.effects, sigma2, None, is_conjugate)
        steps.draw_levels(noise, is_new["group_effects"])
        steps.draw_shocks(noise, is_new["group_shocks"])
        return local._replace(groups=steps.values())

    def visit(local: Local, step: tuple[Array, Draw]) -> tuple[Local, Values]:
        index, draw = step
        key = jax.random.fold_in(as_key(words), index)

        def one_sweep(number: Array, local: Local) -> Local:
            return with_noise(sweep, jax.random.fold_in(key, number), local, draw, index, number)

        sweeps = jnp.where(index == 0, FIRST_SWEEPS, SWEEPS_PER_DRAW)
        local = jax.lax.fori_loop(0, sweeps, one_sweep, local)
        kept = {"effects": local.effects}
        if has_variances:
            kept["sigma2"] = _sigma2(switches, local.level, draw, data)
        if local.groups:
            kept["group_effects"] = local.groups["group_effects"]
        return local, kept

    size, periods, units = data.equations.w.shape
    names = [name for block in model.blocks for name in block.detailed]
    start = Local(
        effects=jnp.zeros((size, units)),
        level=jnp.full(units, data.hyper.variances.mean[0, 0]),
        weights=jnp.ones((periods, units)),
        outcomes=data.equations.y,
        approximation=first_approximation(data),
        groups={name: jnp.zeros(draws[name].shape[1:]) for name in names},
    )
    return jax.lax.scan(visit, start, (jnp.arange(len(draws["beta"])), draws))[1]


def _sigma2(switches: Switches, level: Array, draw: Draw, data: Data) -> Array:
    if switches.variance_prior.is_common:
        return draw["sigma2"]
    return variance_at(level, data.hyper.bounds)


def _gibbs_step(noise: Noise, switches: Switches, local: Local, draw: Draw, data: Data) -> Local:
    """The effects, where the shocks are normal given tau."""
    cells = Assembly.of(switches, data.equations).cells(draw, data.equations)
    sigma2 = _sigma2(switches, local.level, draw, data)
    weights = local.weights * jnp.exp(-cells.log_factors)
    root, h, _ = regression.Observations.of(data.equations, cells.residuals, weights)
    if (kind := switches.effect_mixture) is None:
        return local._replace(effects=regression.draw_flat_effects(noise, root, h, sigma2))
    mixture = Components.recorded(kind, draw, "effects", data.effect_conditions)
    return local._replace(effects=population.draw_effects(noise, mixture, root, h, sigma2)[0])


def _variances_and_outcomes(
    noise: Noise, switches: Switches, local: Local, draw: Draw, data: Data
) -> Local:
    """The variances with tau integrated out; then tau, and any latent outcomes."""
    equations = data.equations
    model = Assembly.of(switches, equations)
    family = model.continuous
    cells = model.cells(draw, equations)
    shocks = cells.residuals - linalg.dot(equations.w, local.effects)

    def log_likelihood(level: Array) -> jax.Array:
        sigma2 = variance_at(level, data.hyper.bounds)
        squares = family.squares(draw, shocks, cells.precisions(equations) / sigma2)
        count = jnp.sum(equations.observed, axis=0)
        return -jnp.log(sigma2) * count / 2 + family.log_fit(draw, squares)

    level = switches.variance_prior.move_new_units(noise, local.level, draw, data, log_likelihood)
    precisions = jnp.exp(-cells.log_factors) / _sigma2(switches, level, draw, data)
    if equations.latent is None:
        weights = family.draw_weights(noise, draw, family.squares(draw, shocks, precisions), shocks)
        return local._replace(level=level, weights=weights)
    y, weights = outcomes.draw_with_weights(noise, family, draw, equations, shocks, precisions)
    return local._replace(level=level, weights=weights, outcomes=y)


def _independence_step(
    noise: Noise, proposal: Proposal, local: Local, is_learning: Array, gain: Array
) -> Local:
    """For any other likelihood. While the approximation is learned, every proposal is taken."""
    proposed = proposal.draw_effects(noise, PRIOR_SHARE * ~is_learning)
    log_ratio = proposal.log_weight(proposed) - proposal.log_weight(local.effects)
    is_taken = metropolis.accept(noise, log_ratio) | is_learning | proposal.switches.pooled_effects
    effects = jnp.where(is_taken, proposed, local.effects)
    approximation = jax.lax.cond(
        is_learning, lambda: proposal.revised(effects, gain), lambda: local.approximation
    )
    return local._replace(effects=effects, approximation=approximation)
