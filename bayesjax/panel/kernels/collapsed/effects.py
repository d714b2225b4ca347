"""The steps for the units' effects and their distribution, where the outcome is continuous."""

from functools import reduce
from operator import mul
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from bayesjax.compiling.compiler import materialised
from bayesjax.mcmc import metropolis
from bayesjax.numerics import elementary, linalg
from bayesjax.numerics.noise import Noise, loop
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.approximation import Approximation
from bayesjax.panel.blocks.arrays import Cells, Data, Equations, State
from bayesjax.panel.blocks.tiles import Parts, by_tile, drawn_by_tile
from bayesjax.panel.kernels import population, regression
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed import members
from bayesjax.panel.kernels.regression import Observations
from bayesjax.panel.kernels.slopes import Slopes
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures import mixture as mixtures
from bayesjax.panel.mixtures import noncentred
from bayesjax.panel.mixtures.arrays import Mixture

# A round's cost grows with the square of the coefficients, so it draws only the first of them.
MOST_COEFFICIENTS = 12


class Shocks(NamedTuple):
    """The shocks at one draw, by cell."""

    values: Array
    precisions: Array  # times the unit's variance

    @classmethod
    def of(cls, cells: Cells, equations: Equations, effects: Array) -> "Shocks":
        """Given the units' (d, N) effects."""
        precisions = materialised(jnp.broadcast_to(jnp.exp(-cells.log_factors), equations.y.shape))
        return cls(materialised(cells.residuals - linalg.dot(equations.w, effects)), precisions)


def update(
    noise: Noise, switches: Switches, state: State, data: Data, gain: Array
) -> tuple[State, Shocks]:
    """The effects, and what the move leaves of their distribution. Also returns the shocks."""
    kind = switches.effect_mixture
    has_latents = kind is not None and kind.has_latents
    if has_latents and switches.likelihood.is_normal_given_weights:
        state = _conjugate_rounds(noise, switches, state, data, gain)
    elif has_latents:
        state = members.update_effects(noise, switches, state, data, gain)[0]
    if has_latents or switches.pooled_effects:
        shocks = shocks_of(switches, state, data)
    else:
        effects, shocks, _ = _independence_step(noise, switches, state, data)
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


def _independence_step(noise: Noise, switches: Switches, state: State, data: Data) -> Parts:
    """Propose each unit's effects from their approximate posterior, which renews its lattice."""
    model = Assembly.of(switches, data.equations)
    one = jnp.ones(1)

    def of_tile(
        noise: Noise,
        equations: Equations,
        approximation: Approximation,
        old: Array,
        sigma2: Array,
        prior: Any,
    ) -> Parts:
        cells = Cells(*map(materialised, model.cells(state.shared, equations)))
        inverse = materialised(1 / sigma2)
        seen = Observations.approximate(approximation, equations, cells.residuals, inverse)
        if state.mixture is None:  # Padding has a standard normal prior in place of the flat one.
            root = seen.root + linalg.identity(len(seen.h), 1) * ~prior
            proposal = regression.draw_flat_effects(noise, root, seen.h, one)
        else:
            proposal = population.draw_around(noise, prior[0], prior[1], seen.root, seen.h, one)
        precisions = materialised(cells.precisions(equations) * inverse)

        def log_weight(effects: Array) -> Array:
            shocks = cells.residuals - linalg.dot(equations.w, effects)
            squares = model.continuous.squares(state.shared, shocks, precisions)
            return model.continuous.log_fit(state.shared, squares) + seen.misfit(effects) / 2

        proposal = materialised(proposal)
        is_taken = metropolis.accept(noise, log_weight(proposal) - log_weight(old))
        effects = materialised(jnp.where(is_taken, proposal, old))
        return Parts(effects, Shocks.of(cells, equations, effects))

    prior: Any = data.is_real
    if state.mixture is not None:
        centres = mixtures.unit_centres(state.mixture, data.effect_conditions.c)
        prior = centres, mixtures.unit_factors(state.mixture)
    units = state.tuning.guide, state.effects, state.variances.sigma2, prior
    return drawn_by_tile(noise, of_tile, data, *units)


def _conjugate_rounds(
    noise: Noise, switches: Switches, state: State, data: Data, gain: Array
) -> State:
    """Given the observations' weights the shocks are normal, so lambda can be integrated out.

    beta is drawn with the components' means integrated out too. That lets a small group of units
    trade a component of its own for another beta, which the Hamiltonian move does only slowly.
    """
    kind = switches.effect_mixture
    assert kind is not None and state.mixture is not None
    model = Assembly.of(switches, data.equations)
    sigma2 = state.variances.sigma2
    conditions = data.effect_conditions
    all_betas = jnp.asarray(state.shared["beta"])
    places = data.equations.beta_of_x(jnp.arange(len(all_betas)))[:MOST_COEFFICIENTS]
    old_beta = all_betas[places]

    def of_tile(noise: Noise, equations: Equations, effects: Array, sigma2: Array) -> Parts:
        cells = model.cells(state.shared, equations)
        shocks = cells.residuals - linalg.dot(equations.w, effects)
        precisions = cells.precisions(equations)
        squares = precisions * shocks**2 / sigma2
        weights = model.continuous.draw_weights(noise, state.shared, squares, shocks)
        equations = equations._replace(x=equations.x[: len(places)])
        x = regression.without_periods(equations, state.shared.get("period_effects")).x
        equations = equations._replace(y=cells.residuals + linalg.dot(x, old_beta), x=x)
        reduced = regression.reduce_units(equations, precisions * weights)
        within = regression.within_gram(reduced, sigma2)
        return Parts(reduced._replace(remainder=None), total=within)

    reduced, _, within = drawn_by_tile(noise, of_tile, data, state.effects, sigma2)
    root = reduced.root
    hyper = data.hyper._replace(beta_sd=model.coefficients.sds(state.shared, data))
    data = data._replace(hyper=hyper.of_betas(places))

    def one_round(noise: Noise, carry: tuple[Array, Mixture]) -> tuple[Array, Mixture]:
        old, mixture = carry
        mixture = mixtures.draw_inflation(noise, mixture, data.hyper.effects)
        slopes = Slopes.of(switches, data, reduced, within, sigma2, mixture)
        assert slopes.between is not None
        beta = slopes.draw(noise, slopes.deviation(old))
        contrasts = regression.contrast(beta), regression.contrast(old)
        mixture = mixtures.draw_means(noise, mixture, slopes.between, *contrasts)
        h = regression.pseudo_observations(reduced, beta)
        if kind.spread and not kind.conjugate:
            surprise = h - linalg.matvec(root, mixtures.unit_centres(mixture, conditions.c))
            mixture = _stretch_components(noise, mixture, root, surprise, sigma2)
        fits = population.fits_of(kind, mixture, conditions, root, h, sigma2)
        setting = data.effect_setting
        mixture = mixtures.update_labels_and_weights(noise, kind, mixture, setting, fits, gain)
        return beta, population.with_half_normals(noise, kind, mixture, conditions, root, h, sigma2)

    start: tuple[Array, Mixture] = old_beta, state.mixture
    beta, mixture = loop(noise, one_round, start, jnp.where(gain > 0, 1, members.ROUNDS))
    h = regression.pseudo_observations(reduced, beta)
    effects = population.draw_given_memberships(noise, mixture, conditions, root, h, sigma2)
    shared = state.shared | {"beta": all_betas.at[places].set(beta)}
    return state._replace(shared=shared, effects=effects, mixture=mixture)


def _stretch_components(
    noise: Noise, mixture: Mixture, root: Array, surprise: Array, sigma2: Array
) -> Mixture:
    """With lambda integrated out, so that the surprise is N(0, sigma2 I + R F F' R')."""
    factors = mixtures.unit_factors(mixture)
    assert factors is not None

    def log_likelihood(multipliers: Array) -> jax.Array:
        factor = regression.marginal_factor(root, factors * multipliers, sigma2)
        gaps = linalg.solve(factor, surprise)
        return -linalg.dot(gaps, gaps) / 2 - elementary.log(reduce(mul, linalg.diagonal(factor)))

    return noncentred.stretch_shapes(noise, mixture, log_likelihood)[0]
