"""Each unit's log-likelihood, with its own effects and variance integrated out.

Leaving a unit out of a hierarchical model leaves out its own parameters too; conditioning on
them gives importance weights too wild for `arviz.loo`. With normal shocks and a common variance
the integral is exact. Otherwise it is estimated by importance sampling with the posterior's own
draw as one of the particles, which makes 1 / likelihood unbiased, as leave-one-out needs. A
particle also holds the unit's missing outcomes, and the weight tau of each censored one.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, logsumexp

from bayesjax.compiling.compiler import tuned_jit
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise, as_key, with_noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks import outcomes
from bayesjax.panel.blocks.approximation import Approximation
from bayesjax.panel.blocks.arrays import Data, Equations
from bayesjax.panel.kernels import population
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.proposal import Proposal, first_approximation
from bayesjax.panel.kernels.regression import Observations
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures.report import Components, Draw

# The estimate's noise leaves elpd_loo right, but adds about 1 / PARTICLES per unit to p_loo.
PARTICLES = 128
PARTICLES_WITHOUT_VARIANCES = 32
# Under t shocks, lambda is proposed as if shocks were normal with this share of their mean
# precision, which makes the proposal wider than the target.
PRECISION_SHARE = 0.5
# Outcomes that were filled in must not make the proposal as narrow as observed ones.
LATENT_SHARE = 0.25
# A fit does not keep the latent outcomes. These many sweeps draw them again for each draw.
FIRST_SWEEPS = 100
SWEEPS_PER_DRAW = 10

# The (N,) log weights of one particle. It takes whether that is the posterior's own draw.
LogWeight = Callable[[Noise, Array], jax.Array]


class Latents(NamedTuple):
    """What belongs to single observations, each (T, N)."""

    outcomes: Array
    weights: Array  # tau


@tuned_jit
def map_draws(
    switches: Switches, draws: Draw, data: Data, words: Array, is_whole: Array
) -> jax.Array:
    """See `samplers.unit_log_likelihoods`. Unless the data are whole, all particles are fresh."""
    method = _with_variances if switches.likelihood.has_variances else _without_variances
    return method(switches, draws, data, as_key(words), is_whole)


def _log_mean_weight(
    log_weight: LogWeight, particles: int, key: Array, is_whole: Array
) -> jax.Array:
    is_own = (jnp.arange(particles) == 0) & is_whole
    steps = jax.random.split(key, particles), is_own
    log_weights = jax.lax.map(lambda step: with_noise(log_weight, *step), steps)
    return logsumexp(log_weights, axis=0) - jnp.log(particles)


def _without_variances(
    switches: Switches, draws: Draw, data: Data, key: Array, is_whole: Array
) -> jax.Array:
    """One pass over the draws learns the approximation, and a second proposes from it."""

    def learn(old: Approximation, step: tuple[Array, Draw]) -> tuple[Approximation, None]:
        count, draw = step
        return Proposal(switches, draw, data, old).revised(draw["effects"], 1 / count), None

    size = len(draws["beta"])
    learned, _ = jax.lax.scan(learn, first_approximation(data), (jnp.arange(1.0, size + 1), draws))
    particles = 1 if switches.pooled_effects else PARTICLES_WITHOUT_VARIANCES

    def visit(step: tuple[Array, Draw]) -> jax.Array:
        key, draw = step
        proposal = Proposal(switches, draw, data, learned)

        def log_weight(noise: Noise, is_own: Array) -> jax.Array:
            effects = jnp.where(is_own, draw["effects"], proposal.draw_effects(noise))
            return proposal.log_weight(effects)

        return _log_mean_weight(log_weight, particles, key, is_whole)

    return jax.lax.map(visit, (jax.random.split(key, size), draws))


def _with_variances(
    switches: Switches, draws: Draw, data: Data, key: Array, is_whole: Array
) -> jax.Array:
    """One pass over the draws finds the latents' typical values, and a second proposes at those."""
    equations = data.equations
    model = Assembly.of(switches, equations)
    size = len(draws["beta"])
    keys = jax.random.split(key, size)

    def redraw(latents: Latents, key: Array, draw: Draw, sweeps: int) -> Latents:
        def sweep(number: Array, latents: Latents) -> Latents:
            fresh = jax.random.fold_in(key, number)
            return with_noise(partial(_draw_latents, model), fresh, latents, draw, equations)

        return latents if equations.latent is None else jax.lax.fori_loop(0, sweeps, sweep, latents)

    def add(carry: tuple[Latents, Latents], step: tuple[Array, Draw]) -> tuple[tuple, None]:
        total, latents = carry
        key, draw = step
        latents = redraw(latents, key, draw, 1)
        shocks = _shocks(model, equations, latents.outcomes, draw, draw["effects"])
        precisions = _factors(model, equations, draw) / draw["sigma2"]
        shocks, folded = model.continuous.folded(draw, shocks, precisions)
        weights = model.continuous.expected_weights(draw, folded * shocks**2) * folded / precisions
        return (Latents(total.outcomes + latents.outcomes, total.weights + weights), latents), None

    ones = jnp.ones(equations.y.shape)
    first_draw = jax.tree.map(lambda values: values[0], draws)
    start = redraw(Latents(equations.y, ones), key, first_draw, FIRST_SWEEPS)
    typical = None
    if model.continuous.has_weights or equations.latent is not None:
        (total, _), _ = jax.lax.scan(add, (Latents(0 * ones, 0 * ones), start), (keys, draws))
        typical = Latents(total.outcomes / size, PRECISION_SHARE * total.weights / size)
    is_closed = typical is None or (switches.pooled_effects and equations.latent is None)
    particles = 1 if switches.variance_prior.is_common and is_closed else PARTICLES

    def visit(latents: Latents, step: tuple[Array, Draw]) -> tuple[Latents, jax.Array]:
        key, draw = step
        latents = redraw(latents, jax.random.fold_in(key, PARTICLES), draw, SWEEPS_PER_DRAW)
        log_weight = _particle(switches, data, typical, latents, draw)
        return latents, _log_mean_weight(log_weight, particles, key, is_whole)

    return jax.lax.scan(visit, start, (keys, draws))[1]


def _particle(
    switches: Switches, data: Data, typical: Latents | None, latents: Latents, draw: Draw
) -> LogWeight:
    """sigma2 comes from its prior, and lambda as if the cells had their `typical` values."""
    equations = data.equations
    model = Assembly.of(switches, equations)
    weights = factors = _factors(model, equations, draw)
    if typical is not None:
        equations = outcomes.completed(equations, typical.outcomes)
        weights = typical.weights * factors
    if (latent := equations.latent) is not None:
        masks = latent.missing, latent.censored, latent.capped
        weights *= jnp.where(sum(mask for mask in masks if mask is not None) > 0, LATENT_SHARE, 1.0)
    residuals = model.cells(draw, equations).residuals
    symmetric = Observations.of(equations, residuals, weights)
    assert switches.effect_mixture is not None
    mixture = Components.recorded(switches.effect_mixture, draw, "effects", data.effect_conditions)

    def log_weight(noise: Noise, is_own: Array) -> jax.Array:
        sigma2 = switches.variance_prior.draw_sigma2(noise, draw, data)
        sigma2 = jnp.where(is_own, draw["sigma2"], sigma2)
        seen = symmetric
        if not model.likelihood.is_normal_given_weights:
            from_mode = model.continuous.folded(draw, residuals, factors / sigma2)[0]
            seen = Observations.of(equations, equations.observed * from_mode, weights)
        effects, evidence = population.draw_effects(noise, mixture, seen.root, seen.h, sigma2)
        evidence += len(effects) * jnp.log(sigma2) / 2
        if typical is None:
            logs = equations.observed * jnp.log(2 * jnp.pi * sigma2 / factors)
            return evidence - (seen.within / sigma2 + linalg.total(logs, axis=0)) / 2
        effects = jnp.where(is_own, draw["effects"], effects)
        fit = _log_likelihood(
            noise, model, data.equations, draw, effects, sigma2 / factors, latents, is_own
        )
        return evidence + fit + seen.misfit(effects) / sigma2 / 2

    return log_weight


def _log_likelihood(
    noise: Noise,
    model: Assembly,
    equations: Equations,
    draw: Draw,
    effects: Array,
    variances: Array,
    latents: Latents,
    is_own: Array,
) -> jax.Array:
    """Of the observed outcomes, with the latent cells from their prior or as the draw has them."""
    family = model.continuous
    counted = equations.observed
    y = latents.outcomes
    shocks = _shocks(model, equations, y, draw, effects)
    total = jnp.zeros(())
    if (latent := equations.latent) is not None:
        fresh = family.draw_weights(noise, draw, None, shocks)
        sd = jnp.sqrt(variances / jnp.where(is_own, latents.weights, fresh))
        offset, below, above = family.pieces(draw) or (0, 1, 1)
        offsets = offset * jnp.sqrt(variances)
        if latent.missing is not None:
            normal = abs(noise.normal(shocks.shape))
            halves = jnp.where(2 * noise.uniform(shocks.shape) < above, above, -below)
            wanted = jnp.where(is_own, shocks, sd * halves * normal - offsets)
            y, shocks = outcomes.simulate_missing(
                equations._replace(y=y), draw["beta"], shocks, wanted
            )
            counted = counted * ~latent.missing
        for sign, bound, censored, _ in latent.sides:
            if censored is not None:
                depths = sign * (bound - y + shocks + offsets) / sd
                masses = _log_cdf_of_halves(depths, *(below, above)[::sign])
                total += linalg.total(jnp.where(censored, masses, 0), axis=0)
                counted = counted * ~censored
    squares = family.squares(draw, shocks, counted / variances)
    total -= linalg.total(counted * jnp.log(variances), axis=0) / 2
    return total + family.log_density(draw, squares, counted)


def _log_cdf_of_halves(z: Array, below: Array | float, above: Array | float) -> jax.Array:
    """Of two halves of a normal, whose scales add up to two."""
    log_tail = log_ndtr(-jnp.abs(z) / jnp.where(z < 0, below, above))
    return jnp.where(z < 0, jnp.log(below) + log_tail, jnp.log1p(-jnp.exp(log_tail) * above))


def _draw_latents(
    model: Assembly, noise: Noise, latents: Latents, draw: Draw, equations: Equations
) -> Latents:
    completed = outcomes.completed(equations, latents.outcomes)
    shocks = model.shocks(draw, completed, draw["effects"])
    precisions = _factors(model, equations, draw) / draw["sigma2"]
    family = model.continuous
    return Latents(*outcomes.draw_with_weights(noise, family, draw, completed, shocks, precisions))


def _shocks(model: Assembly, equations: Equations, y: Array, draw: Draw, effects: Array) -> Array:
    return model.shocks(draw, outcomes.completed(equations, y), effects)


def _factors(model: Assembly, equations: Equations, draw: Draw) -> Array:
    """What the volatility multiplies each shock's precision by."""
    return jnp.exp(-model.cells(draw, equations).log_factors)
