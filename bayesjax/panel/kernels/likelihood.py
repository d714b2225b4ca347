"""Each unit's log-likelihood, with its own effects and variance integrated out.

Leaving a unit out of a hierarchical model leaves out its own parameters too; conditioning on
them gives importance weights too wild for `arviz.loo`. With normal shocks and a common variance
the integral is exact. Otherwise it is estimated by importance sampling with the posterior's own
draw as one of the particles, which makes 1 / likelihood unbiased, as leave-one-out needs.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from bayesjax.mcmc import linalg
from bayesjax.mcmc.compiler import tuned_jit
from bayesjax.mcmc.noise import Noise, as_key, seed_words, with_noise
from bayesjax.mcmc.types import Array
from bayesjax.panel.kernels import population, regression, tails
from bayesjax.panel.kernels.arrays import Data
from bayesjax.panel.mixtures.report import Components, Draw
from bayesjax.panel.switches import Switches

PARTICLES = 32
# Under t shocks, lambda is proposed as if shocks were normal with this share of their mean
# precision, which makes the proposal wider than the target.
PROPOSAL_PRECISION = 0.5


def unit_log_likelihoods(
    switches: Switches, draws: dict[str, np.ndarray], data: Data, seed: int
) -> np.ndarray:
    """(draw, N), for standardised outcomes."""
    with jax.enable_x64(True):
        return np.asarray(_map_draws(switches, draws, data, seed_words(seed)))


@tuned_jit
def _map_draws(switches: Switches, draws: Draw, data: Data, words: Array) -> jax.Array:
    size, weights = len(draws["beta"]), None
    if switches.student:

        def add_weights(total: jax.Array, draw: Draw) -> tuple[jax.Array, None]:
            equations = regression.without_periods(data.equations, draw.get("period_effects"))
            squares = regression.residuals(equations, draw["beta"], draw["effects"]) ** 2
            return total + (draw["nu"] + 1) / (draw["nu"] + squares / draw["sigma2"]), None

        total = jax.lax.scan(add_weights, jnp.zeros(data.equations.y.shape), draws)[0]
        weights = PROPOSAL_PRECISION * total / size
    keys = jax.random.split(as_key(words), size)
    return jax.lax.map(lambda step: _one_draw(switches, data, weights, *step), (keys, draws))


def _one_draw(
    switches: Switches, data: Data, weights: Array | None, key: jax.Array, draw: Draw
) -> jax.Array:
    equations = regression.without_periods(data.equations, draw.get("period_effects"))
    reduced = regression.reduce_units(equations, weights)
    h = regression.pseudo_observations(reduced, draw["beta"])
    kind, prior = switches.effect_mixture, switches.variance_prior
    assert kind is not None
    mixture = Components.recorded(kind, draw, "effects", data.effect_conditions)

    def log_weight(noise: Noise, is_own: Array) -> jax.Array:
        sigma2 = jnp.where(is_own, draw["sigma2"], prior.draw_sigma2(noise, draw, data))
        effects, evidence = population.draw_effects(noise, mixture, reduced.root, h, sigma2)
        evidence -= (reduced.length - len(h)) * jnp.log(sigma2) / 2
        if not switches.student:
            squares = regression.within_squares(reduced, draw["beta"]) / sigma2
            return evidence - (squares + reduced.length * jnp.log(2 * jnp.pi)) / 2
        effects = jnp.where(is_own, draw["effects"], effects)
        misfit = h - linalg.matvec(reduced.root, effects)
        squares = regression.residuals(equations, draw["beta"], effects) ** 2 / sigma2
        fit = tails.log_likelihood(draw["nu"], squares, equations.observed)
        return evidence + fit + linalg.dot(misfit, misfit) / sigma2 / 2

    exact = prior.is_common and (switches.pooled_effects or not switches.student)
    particles = 1 if exact else PARTICLES
    steps = (jax.random.split(key, particles), jnp.arange(particles) == 0)
    log_weights = jax.lax.map(lambda step: with_noise(log_weight, *step), steps)
    return logsumexp(log_weights, axis=0) - jnp.log(particles)
