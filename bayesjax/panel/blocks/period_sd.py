"""A griddy Gibbs step (Ritter and Tanner 1992) for the sd of the period effects' innovations.

Where many periods have few units the data say little of each effect, so the effects and their sd
hold each other in place. This step draws the sd with the effects integrated out under the Gaussian
approximation, keeps them at their quantiles, and is then corrected by Metropolis.

A change d in the effects has the log density b'd - d'Qd / 2, where Q = Q_data + Q_prior / sd^2 is
banded and b = b_data + b_prior / sd^2. With Q = L L', its log integral is
|L^-1 b|^2 / 2 - log det L.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.mcmc import metropolis
from bayesjax.numerics import banded, elementary, linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.approximation import Context, Quadratic
from bayesjax.panel.blocks.arrays import Cells, Data, Equations, State
from bayesjax.panel.blocks.block import Block, Values
from bayesjax.panel.blocks.tiles import Parts, by_tile
from bayesjax.panel.mixtures.report import Draw

# The step is taken if at least so many periods have no more than so many units.
THIN_PERIODS = 16
FEW_UNITS = 50
# The grid has this many log sds around the current one, and a spacing between these.
POINTS = 8
SPACINGS = (0.04, 0.4)


def update(noise: Noise, periods: Block, state: State, context: Context) -> State:
    """The step, where it is needed."""
    draw = state.shared
    data = context.data
    rows = len(data.equations.y)
    if rows < THIN_PERIODS:
        return state
    uniforms = noise.uniform((4,))

    def of_tile(equations: Equations, *units: Any) -> Parts:
        cells = context.correction(draw, equations, *units)
        sums = jnp.stack([linalg.total(values) for values in cells.quadratic], axis=1)
        return Parts(cells=cells, total=equations.among(sums, rows))

    def moved() -> Draw:
        parts = by_tile(of_tile, data, state.effects, state.variances.sigma2, context.approximation)
        new = _proposal(periods, draw, data, Quadratic(*parts.total.T), uniforms[:3])
        change = draw | {"period_effects": new["period_effects"] - draw["period_effects"]}

        def rise(equations: Equations) -> Array:
            return -periods.contribute(Cells(*jnp.zeros(2)), change, equations).residuals

        is_taken = context.log_ratio(draw, parts.cells, rise) > jnp.log(uniforms[3])
        return metropolis.chosen(is_taken, draw | new, draw)

    counts = linalg.total(data.equations.observed)
    thin = jnp.sum((counts > 0) & (counts <= FEW_UNITS))
    is_needed = ~context.is_settling & (thin >= THIN_PERIODS)
    return state._replace(shared=jax.lax.cond(is_needed, moved, lambda: draw))


def _proposal(periods: Block, draw: Draw, data: Data, rows: Quadratic, uniforms: Array) -> Values:
    """`rows` is the approximation for a rise in each row's intercept."""
    short, long = SPACINGS
    spacing = short * (long / short) ** uniforms[1]
    old = jnp.floor(POINTS * uniforms[0]).astype(int) % POINTS
    sds = draw["period_sd"] * jnp.exp(spacing * (np.arange(POINTS) - old))
    of_data = _of_data(draw, data, rows)
    of_prior = _of_prior(draw, data, of_data.precision.shape[1])
    band = of_data.precision[..., None] + of_prior.precision[..., None] / sds**2
    scores = of_data.score[..., None] + of_prior.score[..., None] / sds**2
    factors, centres = banded.factor_and_whiten(band, scores)
    heights = periods.log_prior({**draw, "period_sd": sds}, data) + _log_integrals(factors, centres)
    totals = jnp.cumsum(jnp.exp(heights - jnp.max(heights)))
    new = jnp.sum(totals[:-1] < uniforms[2] * totals[-1])
    change = banded.back_substituted(factors[..., new], centres[:, new] - centres[:, old])
    return {"period_effects": draw["period_effects"] + change, "period_sd": sds[new]}


def _log_integrals(factors: Array, centres: Array) -> jax.Array:
    """For each sd."""
    return linalg.total(centres**2 / 2 - elementary.log(factors[:, 0]), axis=0)


def _of_data(draw: Draw, data: Data, rows: Quadratic) -> Quadratic:
    """The band of Q_data, and b_data."""
    places = jnp.asarray(data.equations.periods)
    is_free = data.hyper.period_is_free
    lags = len(places) - 1
    slopes = jnp.append(1, -draw["beta"][:lags])[:, None] * jnp.append(is_free, False)[places]
    later, earlier = np.transpose(list(itertools.combinations_with_replacement(range(lags + 1), 2)))
    size, width = len(is_free), max(lags, 1) + 1
    distances = places[later] - places[earlier]
    products = jnp.where(distances < width, rows.precision * slopes[later] * slopes[earlier], 0)
    # Where a place is -1 its slope is zero, so it may be added anywhere.
    entries = places[earlier].clip(0) * width + distances.clip(0, width - 1)
    band = linalg.sums_by(entries.ravel(), size * width, products.ravel()).reshape(size, width)
    score = linalg.sums_by(places.clip(0).ravel(), size, jnp.ravel(rows.score * slopes))
    return Quadratic(band + np.eye(1, width) * (1.0 - is_free)[:, None], score)


def _of_prior(draw: Draw, data: Data, width: int) -> Quadratic:
    """The band of Q_prior, and b_prior."""
    gaps = data.hyper.period_gaps
    is_free = data.hyper.period_is_free
    weights = 1 / jnp.where(gaps > 0, gaps, jnp.inf)
    surprises = weights * (jnp.diff(draw["period_effects"]) - gaps * draw["period_drift"])
    after = jnp.pad(weights, (0, 1))
    diagonal = jnp.pad(weights, (1, 0)) + after
    band = jnp.stack([diagonal, -after * jnp.append(is_free[1:], False)], axis=1)
    band = jnp.pad(band * is_free[:, None], ((0, 0), (0, width - 2)))
    return Quadratic(band, is_free * jnp.diff(jnp.pad(surprises, 1)))
