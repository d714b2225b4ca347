"""A Metropolis step that shifts a missing wave's period effect together with its drawn outcomes.

Each holds the other in place, and under a bound no other step moves both. The shift changes the
likelihood only through the outcomes that are at the bound or cross it.
"""

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks import outcomes
from bayesjax.panel.blocks.arrays import Data, Equations, State
from bayesjax.panel.blocks.periods import Grid, innovation_matrix
from bayesjax.panel.blocks.tiles import Parts, by_tile
from bayesjax.panel.kernels.assembly import Assembly

MOSTLY_DRAWN = 0.9
# A step's sd is between this share of the walk's and all of it: more censoring needs a shorter one.
SHORTEST_STEP = 0.1


def update(noise: Noise, model: Assembly, state: State, data: Data) -> State:
    """The step, where it is needed."""
    draw, latent, rows = state.shared, data.equations.latent, len(data.equations.y)
    if "period_sd" not in draw or not latent or not latent.sides or latent.missing_lags is None:
        return state
    # Rows that are more than `lags` apart share no equation and no innovation.
    classes, grid = len(latent.missing_lags) + 1, Grid.of(data)

    def surplus(equations: Equations) -> Parts:
        cells = _missing(equations) - MOSTLY_DRAWN * equations.observed
        return Parts(total=equations.among(linalg.total(cells), rows))

    is_wave = grid.moves & (by_tile(surplus, data).total > 0)
    is_wave &= np.arange(rows) % classes == (classes * noise.uniform()).astype(jnp.int32)
    sds = draw["period_sd"] * SHORTEST_STEP ** noise.uniform((rows,))
    proposed, thresholds = is_wave * sds * noise.normal((rows,)), jnp.log(noise.uniform((rows,)))

    def shifted(change: Array) -> State:
        def of_tile(equations: Equations, y: Array) -> Parts:
            return Parts(cells=y + equations.in_tile(change)[:, None] * _missing(equations))

        shared = draw | {"period_effects": draw["period_effects"] + grid.by_period(change)}
        return state._replace(shared=shared, outcomes=by_tile(of_tile, data, state.outcomes).cells)

    def moved() -> State:
        old, new = (_log_densities(model, own, data, classes) for own in (state, shifted(proposed)))
        return shifted(proposed * (new - old > thresholds))

    return jax.lax.cond(jnp.any(is_wave), moved, lambda: state)


def _log_densities(model: Assembly, state: State, data: Data, classes: int) -> Array:
    """(T,): of the equations and the innovations that each row's effect enters."""
    draw, rows = state.shared, len(data.equations.y)

    def of_tile(equations: Equations, y: Array, effects: Array, sigma2: Array) -> Parts:
        equations = outcomes.completed(equations, y)
        cells = model.cells(draw, equations)
        shocks = cells.residuals - linalg.dot(equations.w, effects)
        precisions = cells.precisions(equations) / sigma2
        fits = model.likelihood.log_cells(draw, equations, shocks, precisions)
        return Parts(total=equations.among(linalg.total(fits), rows))

    fits = by_tile(of_tile, data, state.outcomes, state.effects, state.variances.sigma2).total
    walk = jnp.append(draw["period_effects"], draw["period_drift"]) / draw["period_sd"]
    squares = jnp.pad((innovation_matrix(data.hyper.period_gaps) @ walk) ** 2, 1)
    priors = -linalg.taken(squares[:-1] + squares[1:], data.equations.periods[0]) / 2
    return priors + sum(jnp.pad(fits, (0, later))[later:] for later in range(classes))


def _missing(equations: Equations) -> Array:
    assert equations.latent is not None and equations.latent.missing is not None
    return equations.latent.missing
