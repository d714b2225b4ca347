"""A griddy Gibbs step (Ritter and Tanner 1992) for the local scales, drawn by Gumbel-max.

Under the horseshoe a coefficient with some evidence has one mode at zero and one where the data put
it, and small steps seldom cross the valley. So each local scale in turn is drawn from a grid, with
its coefficient integrated out under the Gaussian approximation. The coefficient keeps its quantile,
and the units' intercepts offset it. The whole pass is then corrected by Metropolis.

At a point where the coefficient's prior variance is s^2, its conditional is N(v b, v), with b its
score at the prior mean and v = s^2 / (1 + information s^2). The point's log mass is the scale's log
prior + log(v / s^2) / 2 + v b^2 / 2, and the largest log mass plus a Gumbel variate is a draw.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.mcmc import metropolis
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.approximation import Context, Quadratic, prior_of_each_intercept
from bayesjax.panel.blocks.arrays import Cells, Data, Equations, State
from bayesjax.panel.blocks.block import Values
from bayesjax.panel.blocks.shrinkage.shrunk import GLOBAL, LOCAL, Shrunk
from bayesjax.panel.blocks.tiles import Parts, by_tile
from bayesjax.panel.mixtures.report import Draw

POINTS = 6
# The grid reaches this far, in logs, below the global scale and above the standard error.
MARGIN = 2.0


def update(noise: Noise, prior: Shrunk, state: State, context: Context) -> tuple[State, Values]:
    """One pass and its correction. Also returns the acceptance."""
    draw = state.shared
    data = context.data

    def of_tile(equations: Equations, intercepts: Quadratic | None, *units: Any) -> Parts:
        cells = context.correction(draw, equations, *units)
        of_units, shares = cells.by_unit(intercepts)
        means, of_beta = _of_coefficients(equations, cells.quadratic, of_units)
        return Parts(shares * means, cells, of_beta)

    units = state.effects, state.variances.sigma2, context.approximation
    offsets, cells, of_beta = by_tile(of_tile, data, prior_of_each_intercept(state, data), *units)
    new = _one_pass(noise, prior, draw, data, of_beta)
    change = new["beta"] - draw["beta"]
    falls = change @ offsets

    def rise(equations: Equations, falls: Array) -> Array:
        fallen = Cells(falls * equations.observed, jnp.zeros(()))
        return -prior.contribute(fallen, {"beta": change}, equations).residuals

    acceptance = metropolis.acceptance_probability(context.log_ratio(draw, cells, rise, falls))
    is_taken = (noise.uniform() < acceptance) & ~context.is_settling
    return state._replace(
        shared=draw | metropolis.chosen(is_taken, new, {name: draw[name] for name in new}),
        effects=jnp.asarray(state.effects).at[0].add(-jnp.where(is_taken, falls, 0)),
    ), {"shrinkage_acceptance": acceptance}


def _of_coefficients(
    equations: Equations, cells: Quadratic, units: Quadratic
) -> tuple[Array, Quadratic]:
    """The units' (p, N) mean regressors, and the approximation for a change in beta.

    Its precision is a matrix: the sum of a part within the units and a part between them.
    """
    totals = linalg.total(cells.precision, axis=0)
    means = jnp.sum(equations.x * cells.precision, axis=1) / jnp.where(totals > 0, totals, 1)
    within = equations.x - means[:, None]
    precision = _gram(within * jnp.sqrt(cells.precision))
    score = within.reshape(len(within), -1) @ jnp.ravel(cells.score)
    if equations.columns is not None and equations.intercept_terms is not None:
        places = jax.nn.one_hot(equations.columns, len(equations.intercept_terms), dtype=int)
        order = jnp.where(places.any(axis=0), places.argmax(axis=0), len(within))

        def among_betas(values: Array) -> jax.Array:
            return jnp.asarray(values).at[order].get(mode="fill", fill_value=0)

        means = among_betas(means) + equations.intercept_terms
        precision = among_betas(among_betas(precision).T)
        score = among_betas(score)
    precision += _gram(means * jnp.sqrt(units.precision))
    return means, Quadratic(precision, score + means @ units.score)


def _gram(columns: Array) -> jax.Array:
    flat = columns.reshape(len(columns), -1).astype(jnp.float32)
    return flat @ flat.T


def _one_pass(noise: Noise, prior: Shrunk, draw: Draw, data: Data, of_beta: Quadratic) -> Values:
    """Over the coefficients. It goes either way at random, which makes it reversible."""
    assert data.shrinking is not None
    sets = data.shrinking.sets
    information = jnp.diag(of_beta.precision)
    reach = -jnp.log(information + data.hyper.beta_sd**-2) / 2 - draw[GLOBAL] @ sets
    width = jnp.maximum(reach, 0) + 2 * MARGIN
    place = draw[LOCAL] + MARGIN
    is_free = jnp.any(sets > 0, axis=0) & (place >= 0) & (place < width)
    # The grid wraps around, and its first point is the current one.
    grid = (place + np.arange(POINTS)[:, None] / POINTS * width) % width - MARGIN
    grid = jnp.where(is_free, grid, draw[LOCAL])
    prior_variances = prior.sds({**draw, LOCAL: grid}, data) ** 2
    variances = prior_variances / (1 + information * prior_variances)
    gumbels = -jnp.log(-jnp.log(noise.uniform(grid.shape)))
    heights = prior.local_log_prior(grid) + jnp.log(variances / prior_variances) / 2 + gumbels
    # To keep its quantile at a point, the coefficient changes by slope b + constant.
    gaps = draw["beta"] - data.hyper.beta_mean
    ratios = jnp.sqrt(variances / variances[0])
    slopes = variances - ratios * variances[0]
    constants = (ratios - 1) * gaps
    points = jnp.stack([heights, variances / 2, slopes, constants, grid]).transpose(2, 0, 1)

    def visit(scores: Array, column: Array) -> tuple[Array, Array]:
        score = scores[column]
        height, half_variance, slope, constant, log_scale = points[column]
        height += half_variance * score**2
        options = jnp.stack([slope * score + constant, log_scale], 1)
        best = height[0]
        chosen = options[0]
        for point in range(1, POINTS):
            chosen = jnp.where(height[point] > best, options[point], chosen)
            best = jnp.maximum(best, height[point])
        return scores - of_beta.precision[column] * chosen[0], chosen

    forward = np.arange(len(gaps))
    order = jnp.where(noise.uniform() < 0.5, forward[::-1], forward)
    changes, log_scales = jax.lax.scan(visit, of_beta.score + information * gaps, order)[1][order].T
    return {"beta": draw["beta"] + changes, LOCAL: log_scales}
