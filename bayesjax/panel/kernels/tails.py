"""Student-t shocks: their degrees of freedom, and a gamma weight per observation.

nu is kept above two, so that forecasts have a variance.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from bayesjax.mcmc import metropolis
from bayesjax.numerics import elementary, linalg, variates
from bayesjax.numerics.noise import Noise, repeat
from bayesjax.numerics.types import Array
from bayesjax.panel.kernels.arrays import Data, State, Tails, Variances
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.kernels.variances.prior import variance_at

LEAST_DF = 2.0
ROUNDS = 2


def degrees_of_freedom(log_excess_df: Array) -> jax.Array:
    """nu."""
    return LEAST_DF + jnp.exp(log_excess_df)


def df_log_prior(log_excess_df: Array, prior: Array) -> jax.Array:
    """The density of log(nu - 2), when nu - 2 is gamma with this shape and rate."""
    return prior[0] * log_excess_df - prior[1] * jnp.exp(log_excess_df)


def log_constant(df: Array) -> jax.Array:
    """The standard t log density at zero."""
    return gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(jnp.pi * df) / 2


def log_likelihood(df: Array, squares: Array, observed: Array) -> jax.Array:
    """The standard t log density of (T, ..., N) squared residuals, summed over periods."""
    kernel = linalg.total(elementary.log1p(squares / df), axis=0)
    return log_constant(df) * linalg.total(observed, axis=0) - (df + 1) / 2 * kernel


def draw_weights(noise: Noise, df: Array, squares: Array) -> jax.Array:
    """tau ~ Gamma((nu + 1) / 2, (nu + u^2 / sigma2) / 2). Cells with no equation ignore it."""
    return 2 * variates.many_gammas(noise, (df + 1) / 2, squares.shape) / (df + squares)


def update(
    noise: Noise, switches: Switches, state: State, data: Data, shocks: Array, gain: Array
) -> tuple[State, jax.Array]:
    """The variances and nu with the weights integrated out, then the weights.

    A unit's large shocks can be put down to its variance or to the tails, and given the weights
    the two change places slowly. Also returns nu's acceptance.
    """
    assert state.tails is not None
    hyper, observed, squares = data.hyper, data.equations.observed, shocks**2
    count, prior = linalg.total(observed, axis=0), switches.variance_prior

    def fit(position: Array, sigma2: Array) -> jax.Array:
        df = degrees_of_freedom(position)
        standard = log_likelihood(df, squares / sigma2, observed)
        return standard - count * elementary.log(sigma2) / 2

    def level_fit(position: Array, level: Array) -> jax.Array:
        return fit(position, variance_at(level, hyper.bounds))

    def log_density(position: Array, spread: Variances, shift: Array) -> tuple[Variances, Array]:
        moved, log_prior = prior.shifted(spread, state.beta, hyper, shift)
        return moved, linalg.total(fit(position, moved.sigma2)) + log_prior + df_log_prior(
            position, hyper.df
        )

    def one_round(noise: Noise, _: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        position, log_step, spread, _ = carry
        df = degrees_of_freedom(position)
        spread, _acceptance = prior.move_levels(
            noise,
            spread,
            data,
            partial(level_fit, position),
            count / 2 * df / (df + 3),
            jnp.zeros(()),
        )
        # By the Fisher information, the best-fitting scale is proportional to nu / (nu + 1).
        proposal = position + jnp.exp(log_step) * noise.normal()
        shift = 2 * (jnp.log1p(1 / df) - jnp.log1p(1 / degrees_of_freedom(proposal)))
        moved, density = log_density(proposal, spread, shift)
        acceptance = metropolis.acceptance_probability(
            density - log_density(position, spread, 0 * shift)[1]
        )
        taken = noise.uniform() < acceptance
        position, spread = metropolis.chosen(taken, (proposal, moved), (position, spread))
        return position, metropolis.adapt(log_step, acceptance, gain), spread, acceptance

    start = (state.tails.log_excess_df, state.tails.log_step, state.variances, jnp.zeros(()))
    position, log_step, spread, acceptance = repeat(noise, one_round, start, ROUNDS)
    weights = draw_weights(noise, degrees_of_freedom(position), squares / spread.sigma2)
    return state._replace(variances=spread, tails=Tails(position, weights, log_step)), acceptance
