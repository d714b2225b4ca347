"""Moves on B, the scale that all components of the effects share.

Drawing B given lambda (`mixture.draw_spread`) crawls when the effects are small beside the
shocks, since lambda then follows its prior. No move here conditions on lambda.
"""

from collections.abc import Callable
from functools import reduce
from operator import itemgetter, mul
from typing import Any

import jax
import jax.numpy as jnp

from bayesjax.mcmc import metropolis
from bayesjax.numerics import elementary, linalg, variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.kernels import regression
from bayesjax.panel.mixtures.arrays import Mixture

# The distance between the three heights that a parabola is laid through, in logs.
SPAN = 0.05
# A proposal lies across the parabola's top, at most this many times as far as the top itself.
LONGEST = 1.9
LEAST_CURVATURE, TARGET_ACCEPTANCE = 2.0, 0.7
# Far from the mode a full step cannot be retraced and is refused, so some steps are short.
SHORT_STEP, SHORT_SHARE = 0.03, 0.1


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
    place. The step is overrelaxed, since the latent variables pull it back to where it was.
    `regress` gives a `log_likelihood`. Returns its results at the old B and at the new.
    """
    scale, size = mixture.scale, len(prior_sd)
    assert scale is not None
    is_moved = jnp.arange(size) == jnp.floor(size * noise.uniform())
    length = LONGEST * jnp.exp(jnp.minimum(jnp.sum(is_moved * log_steps), 0))
    length *= jnp.where(noise.uniform() < SHORT_SHARE, SHORT_STEP, 1)
    normal = noise.normal()

    def proposal(heights: Array) -> tuple[Array, Array]:
        """The mean and sd of a step, from the heights below, at and above a point."""
        below, middle, above = heights
        curvature = jnp.maximum((2 * middle - below - above) / SPAN**2, LEAST_CURVATURE)
        slope = (above - below) / (2 * SPAN)
        return length * slope / curvature, jnp.sqrt(length * (2 - length) / curvature)

    # One loop finds all six heights, so that `regress` is compiled once.
    def turn(heights: jax.Array, number: jax.Array) -> tuple[jax.Array, Any]:
        mean, sd = proposal(heights[:3])
        position = jnp.where(number < 3, 0, mean + sd * normal) + SPAN * (number % 3 - 1)
        moved = jnp.exp(is_moved * position)[:, None] * scale
        fitted = regress(mixture._replace(scale=moved))
        height = fitted.log_likelihood - jnp.sum((moved / prior_sd[:, None]) ** 2) / 2
        return heights.at[number].set(height + size * position), (position, fitted)

    heights, (positions, fits) = jax.lax.scan(turn, jnp.zeros(6), jnp.arange(6))
    (_, sd), (back, back_sd), step = proposal(heights[:3]), proposal(heights[3:]), positions[4]
    log_ratio = heights[4] - heights[1] + jnp.log(sd / back_sd)
    acceptance = metropolis.acceptance_probability(
        log_ratio + (normal**2 - ((step + back) / back_sd) ** 2) / 2
    )
    reached = jnp.where(noise.uniform() < acceptance, 4, 1)
    first, last = (jax.tree.map(itemgetter(place), fits) for place in (1, reached))
    adapted = metropolis.adapt(log_steps, acceptance, is_moved * gain, TARGET_ACCEPTANCE)
    stretched = mixture._replace(scale=jnp.exp(is_moved * positions[reached])[:, None] * scale)
    return stretched, (first, last), jnp.minimum(adapted, 0)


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
