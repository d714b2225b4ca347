"""Noise that depends on what is known a period ahead: Var(u_it) is sigma2_i exp(gamma' v_it).

gamma takes a Metropolis step whose proposal comes from Fisher scoring, with the
observations' weights integrated out. Terms that hardly vary within a unit would be held in place
by its own variance, so the step carries the units' levels l along.
"""

import jax
import jax.numpy as jnp

from bayesjax.compiling.compiler import materialised
from bayesjax.mcmc import scoring
from bayesjax.numerics import elementary, linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.kernels import tails
from bayesjax.panel.kernels.arrays import Data, State, Variances, Volatility, VolatilityTerms
from bayesjax.panel.kernels.variances.prior import VariancePrior, at_levels

# Without a limit, a term that picks out outcomes that never change has no finite coefficient.
LOG_FACTOR_LIMIT = 8.0


def log_factors(terms: VolatilityTerms, coefficients: Array) -> jax.Array:
    """gamma' v, shaped (T, N)."""
    size = len(terms.by_cell)
    by_period = jnp.matmul(coefficients[size:], terms.by_period)[:, None]
    total = linalg.dot(terms.by_cell, coefficients[:size]) + by_period
    return jnp.clip(total, -LOG_FACTOR_LIMIT, LOG_FACTOR_LIMIT)


def inverse_sds(terms: VolatilityTerms | None, coefficients: Array | None) -> Array | float:
    """What makes the shocks' variance sigma2_i."""
    if terms is None or coefficients is None:
        return 1.0
    return jnp.exp(-log_factors(terms, coefficients) / 2)


def log_prior(terms: VolatilityTerms, coefficients: Array) -> jax.Array:
    """Independent normals around zero."""
    return -jnp.sum((coefficients / terms.prior_sd) ** 2) / 2


def update(
    noise: Noise, prior: VariancePrior, state: State, data: Data, residuals: Array, gain: Array
) -> tuple[State, jax.Array]:
    """gamma, with the units' levels. Also returns the acceptance probability."""
    terms, old = data.equations.volatility, state.volatility
    assert terms is not None and old is not None
    df = None if state.tails is None else tails.degrees_of_freedom(state.tails.log_excess_df)
    observed, information = data.equations.observed, 0.5 if df is None else df / (df + 3) / 2
    count = linalg.total(observed, axis=0)
    precision = information * terms.gram + jnp.diag(terms.prior_sd**-2)
    if prior.has_free_levels:
        level_prior, level_precision = prior.level_prior(state.variances, data)
        # How far each l_i is expected to fall as gamma rises.
        root = materialised(elementary.rsqrt(information * count + level_precision + 1e-6))
        coupling = materialised(information * terms.unit_sums * root)
        precision, carried = precision - linalg.gram(coupling[None]), coupling * root
    factor = linalg.cholesky(precision)

    def log_density(shift: Array) -> tuple[jax.Array, Variances]:
        coefficients, variances = old.coefficients + shift, state.variances
        total = log_prior(terms, coefficients)
        if prior.has_free_levels:
            variances = at_levels(variances, variances.level - shift @ carried, data.hyper)
            total += linalg.total(level_prior(variances.level))
        logs = log_factors(terms, coefficients)
        squares = residuals**2 * jnp.exp(-logs) / variances.sigma2
        misfit = squares if df is None else (df + 1) * elementary.log1p(squares / df)
        by_unit = linalg.total(observed * logs + misfit, axis=0)
        return total - linalg.total(
            by_unit + count * elementary.log(variances.sigma2)
        ) / 2, variances

    def evaluate(shift: Array) -> scoring.Point:
        (value, moved), gradient = jax.value_and_grad(log_density, has_aux=True)(shift)
        return scoring.Point(value, gradient, factor, (moved.level, moved.sigma2))

    move, (level, sigma2) = scoring.step(noise, evaluate, len(factor), old.log_step, gain)
    return state._replace(
        volatility=Volatility(old.coefficients + move.position, move.log_step),
        variances=state.variances._replace(level=level, sigma2=sigma2),
    ), move.acceptance
