"""Moves on B, the scale that all components of the effects share.

Drawing B given lambda (`mixture.draw_spread`) crawls when the effects are small beside the
shocks, since lambda then follows its prior. No move here conditions on lambda.
"""

from collections.abc import Callable
from functools import reduce
from operator import mul
from typing import Any

import jax
import jax.numpy as jnp

from bayesjax.mcmc import elementary, linalg, metropolis, variates
from bayesjax.mcmc.noise import Noise, repeat
from bayesjax.mcmc.types import Array
from bayesjax.panel.kernels import regression
from bayesjax.panel.mixtures.arrays import Mixture

MARGINAL_STEPS = 3
# Steps keep their direction until one is refused (Gustafson 1998), and are seldom short.
STEP_SPREAD, TARGET_ACCEPTANCE = 0.3, 0.65


def stretch_marginally(
    noise: Noise,
    mixture: Mixture,
    prior_sd: Array,
    regress: Callable[[Mixture], Any],
    log_steps: Array,
    gain: Array,
) -> tuple[Mixture, tuple[Any, Any], Array]:
    """Stretch one row of B, with beta and the components' means integrated out too.

    Persistence and the effects' spread explain the same data, so each would hold the other in
    place. `regress` gives a `log_likelihood`. Returns its results at the old B and at the new.
    """
    scale, size = mixture.scale, len(prior_sd)
    assert scale is not None
    is_moved = jnp.arange(size) == jnp.floor(size * noise.uniform())

    def at(position: Array) -> tuple[Any, Array]:
        moved = jnp.exp(is_moved * position)[:, None] * scale
        fitted = regress(mixture._replace(scale=moved))
        prior = -jnp.sum((moved / prior_sd[:, None]) ** 2) / 2
        return fitted, fitted.log_likelihood + prior + size * position

    # The first turn stays put and finds the height, so that `regress` is compiled once.
    def turn(noise: Noise, number: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        position, height, stride, acceptance, first, current = carry
        proposal = position + (number > 0) * stride * (1 + STEP_SPREAD * noise.normal())
        fitted, proposed = at(proposal)
        probability = metropolis.acceptance_probability(proposed - height)
        taken = (number == 0) | (noise.uniform() < probability)
        return (
            *metropolis.chosen(taken, (proposal, proposed, stride), (position, height, -stride)),
            acceptance + (number > 0) * probability / MARGINAL_STEPS,
            metropolis.chosen(number == 0, fitted, first),
            metropolis.chosen(taken, fitted, current),
        )

    zero, blank = jnp.zeros(()), jax.tree.map(jnp.zeros_like, jax.eval_shape(regress, mixture))
    stride = jnp.sum(is_moved * jnp.exp(log_steps)) * jnp.where(noise.uniform() < 0.5, -1, 1)
    start = (zero, zero, stride, zero, blank, blank)
    position, _, _, acceptance, first, last = repeat(noise, turn, start, 1 + MARGINAL_STEPS)
    adapted = metropolis.adapt(log_steps, acceptance, is_moved * gain, TARGET_ACCEPTANCE)
    stretched = mixture._replace(scale=jnp.exp(is_moved * position)[:, None] * scale)
    return stretched, (first, last), adapted


def stretch(
    noise: Noise,
    scale: Array,
    prior_sd: Array,
    factors: Array,
    observations: tuple[Array, Array, Array],
    log_steps: Array,
    gain: Array,
) -> tuple[jax.Array, jax.Array]:
    """Multipliers for the rows of B, and so of each unit's F, with the adapted steps.

    One row, chosen at random, takes a random walk in logs with lambda integrated out.
    `observations` are the units' R, surprise h - R m, and sigma2.
    """
    (root, surprise, sigma2), size = observations, len(scale)
    is_moved = jnp.arange(size) == jnp.floor(size * noise.uniform())
    step = is_moved * jnp.exp(log_steps) * noise.normal()

    def misfit(factors: Array) -> tuple[Array, Array]:
        """Each unit's squared distance, and the pivots whose product is its determinant."""
        if size == 1:
            variance = sigma2 + (root[0, 0] * factors[0, 0]) ** 2
            return surprise[0] ** 2 / variance, variance[None]
        factor = regression.marginal_factor(root, factors, sigma2)
        whitened = linalg.solve(factor, surprise)
        return linalg.dot(whitened, whitened), linalg.diagonal(factor) ** 2

    old, new = misfit(factors), misfit(jnp.exp(step)[:, None, None] * factors)
    fit = -linalg.total(new[0] - old[0] + elementary.log(reduce(mul, new[1] / old[1]))) / 2
    prior = -jnp.sum(jnp.expm1(2 * step) * jnp.sum(scale**2, axis=1) / prior_sd**2) / 2
    acceptance = metropolis.acceptance_probability(fit + prior + size * jnp.sum(step))
    multipliers = jnp.exp(jnp.where(noise.uniform() < acceptance, step, 0))
    return multipliers, metropolis.adapt(log_steps, acceptance, is_moved * gain)


def regress(
    noise: Noise, prior_sd: Array, root: Array, surprise: Array, sigma2: Array, deviations: Array
) -> jax.Array:
    """B as the coefficients of the regression surprise = R B deviation + noise.

    Its Wishart prior is that of a matrix of independent normals, so this step is exact.
    """
    size = len(root)
    regressors = (root[:, :, None] * deviations).reshape(size, size**2, -1)
    precision = jnp.einsum("apn,aqn->pq", regressors / sigma2, regressors)
    shift = jnp.einsum("apn,an->p", regressors / sigma2, surprise)
    prior = jnp.diag(jnp.repeat(prior_sd**-2, size))
    return variates.gaussian(noise, precision + prior, shift).reshape(size, size)
