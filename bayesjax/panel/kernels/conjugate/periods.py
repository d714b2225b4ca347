"""The conjugate step for the period effects, under normal shocks.

Given beta, a change in g shifts the intercept of each period's equations by
dg_t - sum_l beta_l dg_t-l, so g is drawn as a regression on period dummies.
"""

import jax
import jax.numpy as jnp

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import elementary, linalg, variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Reduced, State
from bayesjax.panel.blocks.block import Values
from bayesjax.panel.blocks.periods import by_name, innovation_matrix, variance_conditional
from bayesjax.panel.kernels import regression
from bayesjax.panel.mixtures.report import Draw


def regression_on_intercepts(
    state: State, data: Data, reduced: Reduced
) -> tuple[jax.Array, jax.Array]:
    """Reduce the columns [period dummies, y - X beta] as `reduce_units` does [X, y].

    Returns their projections (d, T + 1, N) and their summed within Gram matrix, whose last
    diagonal entry no step needs and is left wrong.
    """
    assert reduced.basis is not None
    equations = regression.without_periods(data.equations, state.shared["period_effects"])
    beta, sigma2 = state.shared["beta"], state.variances.sigma2
    h = regression.pseudo_observations(reduced, beta)
    projected = jnp.concatenate([reduced.basis, h[:, None]], axis=1)
    sums = linalg.total((equations.y - linalg.dot(equations.x, beta)) / sigma2)
    total = jnp.diag(jnp.append(linalg.total(equations.observed / sigma2), 0))
    total = total.at[:-1, -1].set(sums).at[-1, :-1].set(sums)
    return projected, total - linalg.gram(materialised(projected * elementary.rsqrt(sigma2)))


def draw(noise: Noise, old: Draw, data: Data, gram: Array) -> tuple[Values, jax.Array]:
    """g with its drift, then the walk's variance. Also returns the change in the intercepts."""
    hyper, places = data.hyper, data.equations.periods
    current = jnp.append(old["period_effects"], old["period_drift"])
    dummies = jax.nn.one_hot(places, len(current))
    loading = dummies[0] - linalg.dot(dummies[1:], old["beta"][: len(places) - 1])
    innovations = innovation_matrix(hyper.period_gaps) / old["period_sd"]
    prior = (innovations.T @ innovations).at[-1, -1].add(hyper.drift_sd**-2)
    precision = loading.T @ gram[:-1, :-1] @ loading + prior
    shift = loading.T @ gram[:-1, -1] - prior @ current

    free = jnp.append(hyper.period_is_free, True)
    precision = jnp.where(jnp.outer(free, free), precision, jnp.eye(len(free)))
    change = free * variates.gaussian(noise, precision, free * shift)
    drawn = current + change
    shape, scale = variance_conditional(data, drawn)
    sd = jnp.sqrt(scale / variates.gamma_above_one(noise, shape))
    return by_name(drawn[:-1], drawn[-1], sd), loading @ change
