"""A step for the sd of the period effects' walk, where many periods have few units.

The data then say little of each effect, so the effects and their sd hold each other in place. This
step draws the sd with the effects integrated out under the guide's normal guess, and keeps them at
their quantiles.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.mcmc import metropolis
from bayesjax.numerics import banded, elementary, linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Cells, Data, Equations, State
from bayesjax.panel.blocks.block import Values
from bayesjax.panel.blocks.periods import Periods
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed.guide import Guide
from bayesjax.panel.kernels.collapsed.surrogate import Guess, Surrogate
from bayesjax.panel.kernels.tiles import Parts, by_tile
from bayesjax.panel.mixtures.report import Draw

# The step is taken if at least so many periods have no more than so many units.
THIN_PERIODS, FEW_UNITS = 16, 50
# The log sd is drawn from this many points around its value, whose spacing lies between these.
POINTS, SPACINGS = 8, (0.04, 0.4)


def update(
    noise: Noise, model: Assembly, state: State, data: Data, guide: Guide, is_settling: Array
) -> State:
    """The equations have their latent outcomes filled in."""
    draw, rows = state.shared, len(data.equations.y)
    if "period_sd" not in draw or rows < THIN_PERIODS:
        return state
    (periods,) = (own for own in model.blocks if isinstance(own, Periods))
    uniforms, counts = noise.uniform((4,)), linalg.total(data.equations.observed)

    def prepared(equations: Equations, effects: Array, sigma2: Array, guide: Guide) -> Parts:
        cells = Surrogate.of(model, draw, equations, effects, sigma2, guide)
        sums = jnp.stack([linalg.total(own) for own in cells.guess], axis=1)
        return Parts(cells=cells, total=equations.among(sums, rows))

    def moved() -> Draw:
        _, cells, sums = by_tile(prepared, data, state.effects, state.variances.sigma2, guide)
        new = _proposal(periods, draw, data, Guess(*sums.T), uniforms[:3])
        change = draw | {"period_effects": new["period_effects"] - draw["period_effects"]}

        def gain(equations: Equations, cells: Surrogate) -> Parts:
            rise = -periods.contribute(Cells(*jnp.zeros(2)), change, equations).residuals
            after, before = (cells.excess(model, draw, equations, own) for own in (rise, 0))
            return Parts(total=jnp.sum(linalg.total(after - before)))

        is_taken = by_tile(gain, data, cells).total > jnp.log(uniforms[3])
        return metropolis.chosen(is_taken, draw | new, draw)

    is_needed = ~is_settling & (jnp.sum((counts > 0) & (counts <= FEW_UNITS)) >= THIN_PERIODS)
    return state._replace(shared=jax.lax.cond(is_needed, moved, lambda: draw))


def _proposal(periods: Periods, draw: Draw, data: Data, rows: Guess, uniforms: Array) -> Values:
    """`rows` is the guess for the rows' intercepts."""
    (short, long), own = SPACINGS, jnp.floor(POINTS * uniforms[0]).astype(int) % POINTS
    spacing = short * (long / short) ** uniforms[1]
    sds = draw["period_sd"] * jnp.exp(spacing * (np.arange(POINTS) - own))
    of_data = _of_data(draw, data, rows)
    band, pulls = (
        fixed[..., None] + walked[..., None] / sds**2
        for fixed, walked in zip(of_data, _of_walk(draw, data, of_data[0].shape[1]), strict=True)
    )
    factors, centres = banded.factor_and_whiten(band, pulls)
    heights = periods.log_prior({**draw, "period_sd": sds}, data) + _log_integrals(factors, centres)
    totals = jnp.cumsum(jnp.exp(heights - jnp.max(heights)))
    new = jnp.sum(totals[:-1] < uniforms[2] * totals[-1])
    change = banded.back_substituted(factors[..., new], centres[:, new] - centres[:, own])
    return {"period_effects": draw["period_effects"] + change, "period_sd": sds[new]}


def _log_integrals(factors: Array, centres: Array) -> jax.Array:
    """Over the change in the effects, for each sd."""
    return linalg.total(centres**2 / 2 - elementary.log(factors[:, 0]), axis=0)


def _of_data(draw: Draw, data: Data, rows: Guess) -> tuple[jax.Array, jax.Array]:
    """The band of the precision of a change in the effects, and its score."""
    places, is_free = jnp.asarray(data.equations.periods), data.hyper.period_is_free
    lags = len(places) - 1
    slopes = jnp.append(1, -draw["beta"][:lags])[:, None] * jnp.append(is_free, False)[places]
    later, earlier = np.transpose(list(itertools.combinations_with_replacement(range(lags + 1), 2)))
    band = jnp.zeros((len(is_free), max(lags, 1) + 1)).at[:, 0].set(1.0 - is_free)
    band = band.at[places[earlier], places[later] - places[earlier]].add(
        rows.precision * slopes[later] * slopes[earlier], mode="drop"
    )
    return band, jnp.zeros(len(is_free)).at[places].add(rows.score * slopes)


def _of_walk(draw: Draw, data: Data, width: int) -> tuple[Array, Array]:
    """The same of the prior, if its sd were one."""
    gaps, is_free = data.hyper.period_gaps, data.hyper.period_is_free
    weights = 1 / jnp.where(gaps > 0, gaps, jnp.inf)
    pulls = weights * (jnp.diff(draw["period_effects"]) - gaps * draw["period_drift"])
    before, after = jnp.pad(weights, (1, 0)), jnp.pad(weights, (0, 1))
    band = jnp.stack([before + after, -after * jnp.append(is_free[1:], False)], axis=1)
    band = jnp.pad(band * is_free[:, None], ((0, 0), (0, width - 2)))
    return band, is_free * jnp.diff(jnp.pad(pulls, 1))
