"""Each unit's log-likelihood, with its own effects and variance integrated out.

Leaving a unit out of a hierarchical model leaves out its own parameters too; conditioning on
them gives importance weights too wild for `arviz.loo`. With normal shocks and a common variance
the integral is exact. Otherwise it is estimated by importance sampling with the posterior's own
draw as one of the particles, which makes 1 / likelihood unbiased, as leave-one-out needs. A
particle also holds the unit's missing outcomes, and the weight tau of each censored one.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logsumexp

from bayesjax.compiling.compiler import tuned_jit
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise, as_key, seed_words, with_noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Equations
from bayesjax.panel.kernels import outcomes, population
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.regression import Observations
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures.report import Components, Draw

# The estimate's noise leaves elpd_loo right, but adds about 1 / PARTICLES per unit to p_loo.
PARTICLES = 128
# Under t shocks, lambda is proposed as if shocks were normal with this share of their mean
# precision, which makes the proposal wider than the target.
PROPOSAL_PRECISION = 0.5
# A fit does not keep the latent outcomes. These many sweeps draw them again for each draw.
FIRST_SWEEPS, SWEEPS_PER_DRAW = 100, 10


class Latents(NamedTuple):
    """What belongs to single observations, each (T, N)."""

    outcomes: Array
    weights: Array  # tau


def unit_log_likelihoods(
    switches: Switches, draws: dict[str, np.ndarray], data: Data, seed: int, is_whole: bool = True
) -> np.ndarray:
    """(draw, N), for standardised outcomes.

    Unless the data are the `whole` of those fitted, all particles are fresh.
    """
    with jax.enable_x64(True):
        return np.asarray(_map_draws(switches, draws, data, seed_words(seed), np.array(is_whole)))


@tuned_jit
def _map_draws(
    switches: Switches, draws: Draw, data: Data, words: Array, is_whole: Array
) -> jax.Array:
    size, equations = len(draws["beta"]), data.equations
    keys, ones = jax.random.split(as_key(words), size), jnp.ones(equations.y.shape)
    model, start, typical = Assembly.of(switches, equations), Latents(equations.y, ones), None

    def redraw(latents: Latents, key: Array, draw: Draw, sweeps: int) -> Latents:
        def sweep(number: Array, latents: Latents) -> Latents:
            fresh = jax.random.fold_in(key, number)
            return with_noise(partial(_draw_latents, model), fresh, latents, draw, equations)

        return latents if equations.latent is None else jax.lax.fori_loop(0, sweeps, sweep, latents)

    start = redraw(start, as_key(words), jax.tree.map(lambda all: all[0], draws), FIRST_SWEEPS)
    if model.continuous.has_weights or equations.latent is not None:

        def add(carry: tuple[Latents, Latents], step: tuple[Array, Draw]) -> tuple[tuple, None]:
            (total, latents), (key, draw) = carry, step
            latents = redraw(latents, key, draw, 1)
            squares = _shocks(model, equations, latents.outcomes, draw, draw["effects"]) ** 2
            squares *= _factors(model, equations, draw) / draw["sigma2"]
            weights = model.continuous.expected_weights(draw, squares)
            return (Latents(total[0] + latents.outcomes, total[1] + weights), latents), None

        total = jax.lax.scan(add, (Latents(0 * ones, 0 * ones), start), (keys, draws))[0][0]
        typical = Latents(total.outcomes / size, PROPOSAL_PRECISION * total.weights / size)

    def visit(latents: Latents, step: tuple[Array, Draw]) -> tuple[Latents, jax.Array]:
        key, draw = step
        latents = redraw(latents, jax.random.fold_in(key, PARTICLES), draw, SWEEPS_PER_DRAW)
        return latents, _one_draw(switches, data, typical, latents, key, draw, is_whole)

    return jax.lax.scan(visit, start, (keys, draws))[1]


def _one_draw(
    switches: Switches,
    data: Data,
    typical: Latents | None,
    own: Latents,
    key: Array,
    draw: Draw,
    is_whole: Array,
) -> jax.Array:
    """lambda is proposed as if shocks were normal, and the cells had their `typical` values."""
    equations, model = data.equations, Assembly.of(switches, data.equations)
    factors: Array = _factors(model, equations, draw)
    weights = factors
    if typical is not None:
        equations, weights = (
            outcomes.completed(equations, typical.outcomes),
            typical.weights * factors,
        )
    if equations.latent is not None:
        weights *= _share_of_information(equations)
    seen = Observations.of(equations, model.cells(draw, equations).residuals, weights)
    kind, prior = switches.effect_mixture, switches.variance_prior
    assert kind is not None
    mixture = Components.recorded(kind, draw, "effects", data.effect_conditions)

    def log_weight(noise: Noise, is_own: Array) -> jax.Array:
        sigma2 = jnp.where(is_own, draw["sigma2"], prior.draw_sigma2(noise, draw, data))
        effects, evidence = population.draw_effects(noise, mixture, seen.root, seen.h, sigma2)
        evidence += len(effects) * jnp.log(sigma2) / 2
        if typical is None:
            logs = equations.observed * jnp.log(2 * jnp.pi * sigma2 / factors)
            return evidence - (seen.within / sigma2 + linalg.total(logs, axis=0)) / 2
        effects, variances = jnp.where(is_own, draw["effects"], effects), sigma2 / factors
        fit = _log_likelihood(noise, model, data.equations, draw, effects, variances, own, is_own)
        return evidence + fit + seen.misfit(effects) / sigma2 / 2

    is_closed = typical is None or (switches.pooled_effects and equations.latent is None)
    particles = 1 if prior.is_common and is_closed else PARTICLES
    steps = (jax.random.split(key, particles), (jnp.arange(particles) == 0) & is_whole)
    log_weights = jax.lax.map(lambda step: with_noise(log_weight, *step), steps)
    return logsumexp(log_weights, axis=0) - jnp.log(particles)


def _log_likelihood(
    noise: Noise,
    model: Assembly,
    equations: Equations,
    draw: Draw,
    effects: Array,
    variances: Array,
    own: Latents,
    is_own: Array,
) -> jax.Array:
    """Of the observed outcomes, with the latent cells from their prior or as the draw's `own`."""
    latent, counted = equations.latent, equations.observed
    shocks: Array = _shocks(model, equations, own.outcomes, draw, effects)
    total = jnp.zeros(())
    if latent is not None:
        fresh = model.continuous.draw_weights(noise, draw, None, shocks)
        weights = jnp.where(is_own, own.weights, fresh)
        sd, y = jnp.sqrt(variances / weights), own.outcomes
        if latent.missing is not None:
            wanted = jnp.where(is_own, shocks, sd * noise.normal(shocks.shape))
            y, shocks = outcomes.simulate_missing(
                equations._replace(y=y), draw["beta"], shocks, wanted
            )
            counted = counted * ~latent.missing
        for sign, bound, censored, _ in latent.sides:
            if censored is not None:
                masses = log_ndtr(sign * (bound - y + shocks) / sd)
                total += linalg.total(jnp.where(censored, masses, 0), axis=0)
                counted = counted * ~censored
    squares = counted * shocks**2 / variances
    total -= linalg.total(counted * jnp.log(variances), axis=0) / 2
    return total + model.continuous.log_density(draw, squares, counted)


def _draw_latents(
    model: Assembly, noise: Noise, latents: Latents, draw: Draw, equations: Equations
) -> Latents:
    shocks = _shocks(model, equations, latents.outcomes, draw, draw["effects"])
    precision = _factors(model, equations, draw) / draw["sigma2"]
    weights = model.continuous.draw_weights(noise, draw, precision * shocks**2, shocks)
    completed = outcomes.completed(equations, latents.outcomes)
    drawn = outcomes.draw(noise, completed, draw["beta"], shocks, precision * weights)
    return Latents(drawn, weights)


def _share_of_information(equations: Equations) -> jax.Array:
    """Outcomes that were filled in must not make the proposal as narrow as observed ones."""
    latent = equations.latent
    assert latent is not None
    masks = [mask for mask in (latent.missing, latent.censored, latent.capped) if mask is not None]
    return jnp.where(sum(masks) > 0, 0.25, 1.0)


def _shocks(model: Assembly, equations: Equations, y: Array, draw: Draw, effects: Array) -> Array:
    return model.shocks(draw, outcomes.completed(equations, y), effects)


def _factors(model: Assembly, equations: Equations, draw: Draw) -> jax.Array:
    """What the volatility multiplies each shock's precision by."""
    return jnp.exp(-model.cells(draw, equations).log_factors)
