"""A step for the sd of the period effects' walk, where many periods have few units.

The data then say little of each effect, so the effects and their sd hold each other in place. This
step changes the sd, and keeps the effects at their quantiles under the guide's normal guess.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from bayesjax.mcmc import metropolis
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Equations, State
from bayesjax.panel.blocks.periods import innovation_matrix
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed.guide import Guide
from bayesjax.panel.kernels.tiles import Parts, by_tile
from bayesjax.panel.mixtures.report import Draw

# The step is taken if at least so many periods have no more than so many units.
THIN_PERIODS, FEW_UNITS = 16, 50
STEP_LENGTHS = (0.1, 0.8)  # of the log sd


def update(
    noise: Noise, model: Assembly, state: State, data: Data, guide: Guide, is_settling: Array
) -> State:
    """The equations have their latent outcomes filled in."""
    if "period_sd" not in state.shared or len(data.equations.y) < THIN_PERIODS:
        return state
    counts, (short, long) = linalg.total(data.equations.observed), STEP_LENGTHS
    stretch = jnp.exp(short * (long / short) ** noise.uniform() * noise.normal())
    threshold = jnp.log(noise.uniform())

    def moved() -> Draw:
        old, (logs, precisions, scores) = state.shared, _by_row(model, state, data, guide)
        sd = stretch * old["period_sd"]
        change, log_jacobian = _keeping_quantiles(old, data, precisions, scores, sd)
        new = old | {"period_effects": old["period_effects"] + change, "period_sd": sd}
        rise = _by_row(model, state._replace(shared=new), data, guide)[0] - logs
        sigma2 = {"sigma2": state.variances.sigma2}
        priors = model.log_prior(new | sigma2, data) - model.log_prior(old | sigma2, data)
        return metropolis.chosen(jnp.sum(rise) + priors + log_jacobian > threshold, new, old)

    is_needed = ~is_settling & (jnp.sum((counts > 0) & (counts <= FEW_UNITS)) >= THIN_PERIODS)
    return state._replace(shared=jax.lax.cond(is_needed, moved, lambda: state.shared))


def _by_row(model: Assembly, state: State, data: Data, guide: Guide) -> jax.Array:
    """(3, T): each row's log likelihood, and the guess's precision and score for its intercept."""

    def of_tile(equations: Equations, effects: Array, sigma2: Array, guide: Guide) -> Parts:
        cells, weights = model.cells(state.shared, equations), guide.weights / sigma2
        shocks = cells.residuals - linalg.dot(equations.w, effects)
        precisions = cells.precisions(equations) / sigma2
        logs = model.family.log_cells(state.shared, equations, shocks, precisions)
        guess = equations.observed * jnp.stack([weights, weights * shocks + guide.pulls / sigma2])
        own = linalg.total(jnp.concatenate([logs[None], guess]))
        if equations.rows is None:
            return Parts(total=own)
        return Parts(total=jnp.zeros((3, len(data.equations.y))).at[:, equations.rows].set(own))

    return by_tile(of_tile, data, state.effects, state.variances.sigma2, guide).total


def _keeping_quantiles(
    draw: Draw, data: Data, precisions: Array, scores: Array, sd: Array
) -> tuple[Array, Array]:
    """The change in the effects that goes with a new sd, and the log of its Jacobian."""
    is_free = data.hyper.period_is_free
    own, *lagged = jax.nn.one_hot(data.equations.periods, len(is_free)) * is_free
    intercepts = own - sum(draw["beta"][lag] * values for lag, values in enumerate(lagged))
    steps = innovation_matrix(data.hyper.period_gaps)
    innovations = steps @ jnp.append(draw["period_effects"], draw["period_drift"])
    steps = steps[:, :-1] * is_free
    of_data = (intercepts.T * precisions) @ intercepts + jnp.diag(1.0 - is_free)

    def posterior(sd: Array) -> tuple[jax.Array, jax.Array]:
        """The factor of the change's precision, and its whitened mean."""
        factor = jnp.linalg.cholesky(of_data + steps.T @ steps / sd**2)
        pulls = scores @ intercepts - innovations @ steps / sd**2
        return factor, solve_triangular(factor, pulls, lower=True)

    (old, old_centre), (new, centre) = posterior(draw["period_sd"]), posterior(sd)
    change = solve_triangular(new, centre - old_centre, trans=1, lower=True)
    return change, jnp.sum(jnp.log(jnp.diag(old) / jnp.diag(new)))
