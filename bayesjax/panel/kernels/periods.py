"""Period effects: y_it = g_t + z_it, where g is a random walk with drift.

Given beta, a change in g shifts the intercept of each period's equations by
dg_t - sum_l beta_l dg_t-l, so g is drawn as a regression on period dummies.
"""

import jax
import jax.numpy as jnp

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import elementary, linalg, variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.kernels import regression
from bayesjax.panel.kernels.arrays import Data, Periods, Reduced, State


def innovation_matrix(gaps: Array) -> jax.Array:
    """Maps [g, drift] to the walk's innovations, scaled to one step each."""
    differences = jnp.diff(jnp.eye(len(gaps) + 1), axis=0)
    return (
        jnp.column_stack([differences, -gaps])
        / jnp.sqrt(jnp.where(gaps > 0, gaps, jnp.inf))[:, None]
    )


def regression_on_intercepts(
    state: State, data: Data, reduced: Reduced
) -> tuple[jax.Array, jax.Array]:
    """Reduce the columns [period dummies, y - X beta] as `reduce_units` does [X, y].

    Returns their projections (d, T + 1, N) and their summed within Gram matrix, whose last
    diagonal entry no step needs and is left wrong.
    """
    assert state.periods is not None and reduced.basis is not None
    equations = regression.without_periods(data.equations, state.periods.level)
    weights = equations.observed * (1 if reduced.weights is None else reduced.weights)
    sigma2 = state.variances.sigma2
    h = regression.pseudo_observations(reduced, state.beta)
    projected = jnp.concatenate([reduced.basis * jnp.sqrt(weights), h[:, None]], axis=1)
    outcome = equations.y - linalg.dot(equations.x, state.beta)
    sums = linalg.total(weights * outcome / sigma2)
    total = jnp.diag(jnp.append(linalg.total(weights / sigma2), 0))
    total = total.at[:-1, -1].set(sums).at[-1, :-1].set(sums)
    return projected, total - linalg.gram(materialised(projected * elementary.rsqrt(sigma2)))


def draw(
    noise: Noise, periods: Periods, beta: Array, data: Data, gram: Array
) -> tuple[Periods, jax.Array]:
    """g with its drift, then the walk's variance. Also returns the change in the intercepts."""
    hyper, places = data.hyper, data.equations.periods
    current = jnp.append(periods.level, periods.drift)
    dummies = jax.nn.one_hot(places, len(current))
    loading = dummies[0] - linalg.dot(dummies[1:], beta[: len(places) - 1])
    walk = innovation_matrix(hyper.period_gaps)
    prior = (walk.T @ walk / periods.variance).at[-1, -1].add(hyper.drift_sd**-2)
    precision = loading.T @ gram[:-1, :-1] @ loading + prior
    shift = loading.T @ gram[:-1, -1] - prior @ current

    free = jnp.append(hyper.period_is_free, True)
    precision = jnp.where(jnp.outer(free, free), precision, jnp.eye(len(free)))
    change = free * variates.gaussian(noise, precision, free * shift)
    drawn = current + change

    shape, scale = hyper.period_variance
    gamma = variates.gamma_above_one(noise, shape + jnp.sum(hyper.period_gaps > 0) / 2)
    variance = (scale + jnp.sum((walk @ drawn) ** 2) / 2) / gamma
    return Periods(drawn[:-1], drawn[-1], variance), loading @ change
