"""Jumps of the horseshoe's coefficients between zero and the values that the data suggest.

A coefficient with some evidence has a mode at each, and small steps seldom cross the valley. So
each local scale in turn is drawn from a lattice with its coefficient integrated out, under the
guide's normal guess. The coefficient keeps its quantile, and the units' intercepts offset it.
"""

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.mcmc import metropolis
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Cells, Data, Equations, State
from bayesjax.panel.blocks.block import Values
from bayesjax.panel.blocks.shrinkage.shrunk import GLOBAL, LOCAL, Shrunk
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed.guide import Guide
from bayesjax.panel.kernels.collapsed.lattice import INNER
from bayesjax.panel.kernels.collapsed.surrogate import Guess, Surrogate, prior_of_intercepts
from bayesjax.panel.kernels.tiles import Parts, by_tile
from bayesjax.panel.mixtures.report import Draw

# The lattice reaches this far, in logs, below the global scale and above the standard error.
POINTS, MARGIN = 6, 2.0


def update(
    noise: Noise, model: Assembly, state: State, data: Data, guide: Guide, is_settling: Array
) -> tuple[State, dict[str, Array]]:
    """The equations have their latent outcomes filled in. Also returns the step's statistics."""
    prior, draw = model.coefficients, state.shared
    if not (isinstance(prior, Shrunk) and prior.has_spike):
        return state, {}

    def prepared(
        equations: Equations, effects: Array, sigma2: Array, guide: Guide, own: Guess | None
    ) -> Parts:
        cells = Surrogate.of(model, draw, equations, effects, sigma2, guide)
        levels, shares = cells.of_levels(own)
        means, guess = _of_coefficients(equations, cells.guess, levels)
        return Parts(shares * means, cells, guess)

    units = state.effects, state.variances.sigma2, guide, prior_of_intercepts(state, data)
    offsets, cells, guess = by_tile(prepared, data, *units)
    new = _scanned(noise, prior, draw, data, guess)
    change = new["beta"] - draw["beta"]
    falls = change @ offsets

    def gain(equations: Equations, cells: Surrogate, falls: Array) -> Parts:
        shocks = Cells(falls * equations.observed, jnp.zeros(()))
        rise = -prior.contribute(shocks, {"beta": change}, equations).residuals
        after, before = (cells.excess(model, draw, equations, own) for own in (rise, 0))
        return Parts(total=jnp.sum(linalg.total(after - before)))

    acceptance = metropolis.acceptance_probability(by_tile(gain, data, cells, falls).total)
    is_taken = (noise.uniform() < acceptance) & ~is_settling
    return state._replace(
        shared=draw | metropolis.chosen(is_taken, new, {name: draw[name] for name in new}),
        effects=jnp.asarray(state.effects).at[0].add(-jnp.where(is_taken, falls, 0)),
    ), {"shrinkage_acceptance": acceptance}


def _of_coefficients(equations: Equations, cells: Guess, levels: Guess) -> tuple[Array, Guess]:
    """The units' (p, N) mean regressors, and the guess for beta, whose precision is a matrix."""
    totals = linalg.total(cells.precision, axis=0)
    means = jnp.sum(equations.x * cells.precision, axis=1) / jnp.where(totals > 0, totals, 1)
    within = equations.x - means[:, None]
    precision = _gram(within * jnp.sqrt(cells.precision))
    score = within.reshape(len(within), -1) @ jnp.ravel(cells.score)
    if equations.columns is not None and equations.intercept_terms is not None:
        places = jax.nn.one_hot(equations.columns, len(equations.intercept_terms), dtype=int)
        order = jnp.where(places.any(axis=0), places.argmax(axis=0), len(within))

        def placed(values: Array) -> jax.Array:
            return jnp.asarray(values).at[order].get(mode="fill", fill_value=0)

        means = placed(means) + equations.intercept_terms
        precision, score = placed(placed(precision).T), placed(score)
    precision += _gram(means * jnp.sqrt(levels.precision))
    return means, Guess(precision, score + means @ levels.score)


def _gram(columns: Array) -> jax.Array:
    flat = columns.reshape(len(columns), -1).astype(INNER)
    return flat @ flat.T


def _scanned(noise: Noise, prior: Shrunk, draw: Draw, data: Data, guess: Guess) -> Values:
    """One pass over the coefficients. It goes either way at random, which makes it reversible."""
    assert data.shrinking is not None
    sets, size, information = data.shrinking.sets, len(guess.score), jnp.diag(guess.precision)
    reach = -jnp.log(information + data.hyper.beta_sd**-2) / 2 - draw[GLOBAL] @ sets
    width, place = jnp.maximum(reach, 0) + 2 * MARGIN, draw[LOCAL] + MARGIN
    is_free = jnp.any(sets > 0, axis=0) & (place >= 0) & (place < width)
    logs = (place + np.arange(POINTS)[:, None] / POINTS * width) % width - MARGIN
    logs = jnp.where(is_free, logs, draw[LOCAL])
    squares = prior.sds({**draw, LOCAL: logs}, data) ** 2
    variances, gaps = squares / (1 + information * squares), draw["beta"] - data.hyper.beta_mean
    gumbels = -jnp.log(-jnp.log(noise.uniform(logs.shape)))
    heights = prior.local_log_prior(logs) + jnp.log(variances / squares) / 2 + gumbels
    # At each point the coefficient changes by these multiples of its pull and of its gap.
    ratios = jnp.sqrt(variances / variances[0])
    slopes = variances - ratios * variances[0], (ratios - 1) * gaps
    points = jnp.stack([heights, variances / 2, *slopes, logs]).transpose(2, 0, 1)
    own_pulls, is_reversed = information * gaps, noise.uniform() < 0.5

    def visit(scores: Array, column: Array) -> tuple[Array, Array]:
        pull, (height, spread, slope, constant, log) = scores[column], points[column]
        height, options = height + spread * pull**2, jnp.stack([slope * pull + constant, log], 1)
        best, chosen = height[0], options[0]
        for point in range(1, POINTS):
            chosen = jnp.where(height[point] > best, options[point], chosen)
            best = jnp.maximum(best, height[point])
        return scores - guess.precision[column] * chosen[0], chosen

    order = jnp.where(is_reversed, np.arange(size)[::-1], np.arange(size))
    changes, logs = jax.lax.scan(visit, guess.score + own_pulls, order)[1][order].T
    return {"beta": draw["beta"] + changes, LOCAL: logs}
