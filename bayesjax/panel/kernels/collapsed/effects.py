"""The steps for the units' effects and their distribution, between two moves of the block."""

from functools import reduce
from operator import mul
from typing import Any

import jax
import jax.numpy as jnp

from bayesjax.compiling.compiler import materialised
from bayesjax.mcmc import metropolis
from bayesjax.numerics import elementary, linalg
from bayesjax.numerics.noise import Noise, loop
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Cells, Data, Equations, State
from bayesjax.panel.kernels import population, regression
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed.guide import Guide, Shocks
from bayesjax.panel.kernels.slopes import Slopes
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.kernels.tiles import Parts, by_tile, drawn_by_tile
from bayesjax.panel.mixtures import mixture as mixtures
from bayesjax.panel.mixtures import walks
from bayesjax.panel.mixtures.arrays import Mixture

# A mixture's shape is what mixes last, so after warm-up it gets this many rounds in a sweep.
ROUNDS = 3
# Their cost grows with the square of the coefficients that they draw, so these are only the first.
MOST_COEFFICIENTS = 12


def update(
    noise: Noise, switches: Switches, state: State, data: Data, guide: Guide, gain: Array
) -> tuple[State, Shocks]:
    """The effects, and what the block leaves of their distribution. Also returns the shocks."""
    kind = switches.effect_mixture
    has_latents = kind is not None and kind.has_latents
    if has_latents:
        state = _reshape(noise, switches, state, data, gain)
    if has_latents or switches.pooled_effects:
        shocks = shocks_of(switches, state, data)
    else:
        effects, shocks, _ = _renewed(noise, switches, state, data, guide)
        state = state._replace(effects=effects)
    if kind is None or state.mixture is None:
        return state, shocks
    mixture = mixtures.spread_given(noise, kind, state.mixture, data.effect_setting, state.effects)
    return state._replace(mixture=mixture), shocks


def shocks_of(switches: Switches, state: State, data: Data) -> Shocks:
    """As the state stands."""
    model = Assembly.of(switches, data.equations)

    def of_tile(equations: Equations, effects: Array) -> Parts:
        return Parts(cells=Shocks.of(model.cells(state.shared, equations), equations, effects))

    return by_tile(of_tile, data, state.effects).cells


def _renewed(noise: Noise, switches: Switches, state: State, data: Data, guide: Guide) -> Parts:
    """Propose each unit's effects from their posterior under the guide, for a new lattice."""
    model, mixture, one = Assembly.of(switches, data.equations), state.mixture, jnp.ones(1)

    def renew(
        noise: Noise, equations: Equations, guide: Guide, old: Array, sigma2: Array, prior: Any
    ) -> Parts:
        cells = Cells(*map(materialised, model.cells(state.shared, equations)))
        seen = guide.observations(equations, cells.residuals, inverse := materialised(1 / sigma2))
        if mixture is None:  # Padding has a standard normal prior in place of the flat one.
            root = seen.root + linalg.identity(len(seen.h), 1) * ~prior
            proposal = regression.draw_flat_effects(noise, root, seen.h, one)
        else:
            proposal = population.draw_around(noise, prior[0], prior[1], seen.root, seen.h, one)
        precisions = materialised(cells.precisions(equations) * inverse)

        def log_weight(effects: Array) -> Array:
            squares = precisions * (cells.residuals - linalg.dot(equations.w, effects)) ** 2
            return model.continuous.log_fit(state.shared, squares) + seen.misfit(effects) / 2

        proposal = materialised(proposal)
        is_taken = metropolis.accept(noise, log_weight(proposal) - log_weight(old))
        effects = materialised(jnp.where(is_taken, proposal, old))
        return Parts(effects, Shocks.of(cells, equations, effects))

    prior: Any = data.is_real
    if mixture is not None:
        prior = (
            mixtures.own_centres(mixture, data.effect_conditions.c),
            mixtures.own_factors(mixture),
        )
    return drawn_by_tile(noise, renew, data, guide, state.effects, state.variances.sigma2, prior)


def _reshape(noise: Noise, switches: Switches, state: State, data: Data, gain: Array) -> State:
    """Given the observations' weights the shocks are normal, so lambda can be integrated out.

    beta is drawn with the components' means integrated out too. That lets a small group of units
    trade a component of its own for another beta, which the block alone does only slowly.
    """
    kind, model = switches.effect_mixture, Assembly.of(switches, data.equations)
    assert kind is not None and state.mixture is not None
    sigma2, conditions = state.variances.sigma2, data.effect_conditions
    hyper = data.hyper._replace(beta_sd=model.coefficients.sds(state.shared, data))
    whole = jnp.asarray(state.shared["beta"])
    places = data.equations.beta_of_x(jnp.arange(len(whole)))[:MOST_COEFFICIENTS]
    moved = whole[places]

    def reduce_tile(noise: Noise, equations: Equations, effects: Array, sigma2: Array) -> Parts:
        cells = model.cells(state.shared, equations)
        shocks = cells.residuals - linalg.dot(equations.w, effects)
        factors = cells.precisions(equations)
        weights = model.continuous.draw_weights(
            noise, state.shared, factors * shocks**2 / sigma2, shocks
        )
        own = equations._replace(x=equations.x[: len(moved)])
        x = regression.without_periods(own, state.shared.get("period_effects")).x
        net = own._replace(y=cells.residuals + linalg.dot(x, moved), x=x)
        reduced = regression.reduce_units(net, factors * weights)
        return Parts(
            reduced._replace(remainder=None), total=regression.within_gram(reduced, sigma2)
        )

    reduced, _, within = drawn_by_tile(noise, reduce_tile, data, state.effects, sigma2)
    root, data = reduced.root, data._replace(hyper=hyper.of_betas(places))

    def one_round(noise: Noise, carry: tuple[Array, Mixture]) -> tuple[Array, Mixture]:
        old, mixture = carry[0], mixtures.draw_inflation(noise, carry[1], data.hyper.effects)
        slopes = Slopes.of(switches, data, reduced, within, sigma2, mixture)
        assert slopes.between is not None
        beta = slopes.draw(noise, slopes.deviation(old))
        mixture = mixtures.draw_means(
            noise, mixture, slopes.between, *map(regression.contrast, (beta, old))
        )
        h = regression.pseudo_observations(reduced, beta)
        if kind.spread and not kind.conjugate:
            surprise = h - linalg.matvec(root, mixtures.own_centres(mixture, conditions.c))
            mixture = _resized(noise, mixture, root, surprise, sigma2)
        mixture = population.draw_memberships(kind, mixture, conditions, h, sigma2, noise, root)
        return beta, mixtures.update_weights(noise, kind, mixture, data.effect_setting, gain)

    start: tuple[Array, Mixture] = moved, state.mixture
    beta, mixture = loop(noise, one_round, start, jnp.where(gain > 0, 1, ROUNDS))
    h = regression.pseudo_observations(reduced, beta)
    effects = population.draw_given_memberships(noise, mixture, conditions, root, h, sigma2)
    return state._replace(
        shared=state.shared | {"beta": whole.at[places].set(beta)}, effects=effects, mixture=mixture
    )


def _resized(
    noise: Noise, mixture: Mixture, root: Array, surprise: Array, sigma2: Array
) -> Mixture:
    factors = mixtures.own_factors(mixture)
    assert factors is not None

    def log_likelihood(multipliers: Array) -> jax.Array:
        factor = regression.marginal_factor(root, factors * multipliers, sigma2)
        gaps = linalg.solve(factor, surprise)
        return -linalg.dot(gaps, gaps) / 2 - elementary.log(reduce(mul, linalg.diagonal(factor)))

    return walks.stretch_shapes(noise, mixture, log_likelihood)[0]
