"""Student-t shocks: their degrees of freedom, and a gamma weight per observation.

nu is kept above two, so that forecasts have a variance.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from bayesjax.mcmc import metropolis, variates
from bayesjax.mcmc.noise import Noise
from bayesjax.mcmc.types import Array
from bayesjax.panel.kernels.arrays import Tails

LEAST_DF = 2.0


def degrees_of_freedom(log_excess_df: Array) -> jax.Array:
    """nu."""
    return LEAST_DF + jnp.exp(log_excess_df)


def df_log_prior(log_excess_df: Array, prior: Array) -> jax.Array:
    """The density of log(nu - 2), when nu - 2 is gamma with this shape and rate."""
    return prior[0] * log_excess_df - prior[1] * jnp.exp(log_excess_df)


def log_likelihood(df: Array, squares: Array, observed: Array) -> jax.Array:
    """The standard t log density of (T, ..., N) squared residuals, summed over periods."""
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(jnp.pi * df) / 2
    kernel = jnp.sum(jnp.log1p(squares / df), axis=0)
    return constant * jnp.sum(observed, axis=0) - (df + 1) / 2 * kernel


def draw_weights(noise: Noise, df: Array, squares: Array) -> jax.Array:
    """tau ~ Gamma((nu + 1) / 2, (nu + u^2 / sigma2) / 2). Cells with no equation ignore it."""
    return 2 * variates.many_gammas(noise, (df + 1) / 2, squares.shape) / (df + squares)


def update(
    noise: Noise, tails: Tails, squares: Array, observed: Array, prior: Array, gain: Array
) -> tuple[Tails, jax.Array]:
    """nu with the weights integrated out, then the weights. Also returns nu's acceptance."""

    def log_density(log_excess_df: Array) -> jax.Array:
        fit = log_likelihood(degrees_of_freedom(log_excess_df), squares, observed)
        return jnp.sum(fit) + df_log_prior(log_excess_df, prior)

    move = metropolis.random_walk(noise, log_density, tails.log_excess_df, tails.log_step, gain)
    weights = draw_weights(noise, degrees_of_freedom(move.position), squares)
    return Tails(move.position, weights, move.log_step), move.acceptance
