"""Data augmentation for outcomes that are missing inside a gap, or censored (Chib 1992).

A censored y* enters only its own equation, since the observed outcome is what serves as a lag.
A missing one enters its own and, once it is raised to any bound, the next `lags` equations.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import elementary, variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Equations, Latent
from bayesjax.panel.kernels import tiles


def completed_data(data: Data, outcomes: Array | None) -> Data:
    """The data with `completed` equations."""
    return data if outcomes is None else tiles.changed(completed, data, outcomes)


def completed(equations: Equations, outcomes: Array | None) -> Equations:
    """The equations with these outcomes, and with the missing ones among the lags too."""
    latent = equations.latent
    if latent is None or outcomes is None:
        return equations
    if latent.missing_lags is None:
        return equations._replace(y=outcomes)
    x, carried = equations.x, _as_lag(latent, outcomes)
    places = jnp.arange(len(x))[:, None, None]
    for lag, is_missing in enumerate(latent.missing_lags):
        x = jnp.where((places == lag) & is_missing, _moved(carried, lag + 1), x)
    if latent.bound is not None:
        is_drawn = (places == len(x) - 1) & latent.missing_lags[0]
        x = jnp.where(is_drawn, _moved(outcomes <= latent.bound, 1), x)
    return equations._replace(y=outcomes, x=materialised(x))


def draw(noise: Noise, equations: Equations, beta: Array, shocks: Array, precision: Array) -> Array:
    """New outcomes, given completed equations, their shocks u and the precision of each u."""
    latent, outcomes = equations.latent, equations.y
    assert latent is not None
    precision = jnp.broadcast_to(precision, outcomes.shape)
    if latent.missing is not None and latent.missing_lags is not None:
        # Rows that are more than `lags` apart share no equation, and are drawn together.
        classes = len(latent.missing_lags) + 1
        for turn in range(classes):
            is_drawn = latent.missing & (jnp.arange(len(outcomes)) % classes == turn)[:, None]
            drawn = _draw_missing(noise, latent, beta, outcomes, shocks, precision)
            drawn = jnp.where(is_drawn, drawn, outcomes)
            shocks += _change_in_shocks(equations, beta, outcomes, drawn)
            outcomes = drawn
    if latent.censored is None or latent.bound is None:
        return outcomes
    mean, sd = outcomes - shocks, elementary.rsqrt(precision)
    least = jnp.where(latent.censored, (mean - latent.bound) / sd, 0)
    return jnp.where(latent.censored, mean - sd * variates.normal_above(noise, least), outcomes)


def simulate_missing(
    equations: Equations, beta: Array, shocks: Array, wanted: Array
) -> tuple[Array, Array]:
    """The outcomes and all shocks, once the missing outcomes' own shocks are those `wanted`."""
    latent = equations.latent
    assert latent is not None and latent.missing is not None

    def settle(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        outcomes, shocks, unsettled = carry
        is_next = unsettled & ~_moved(jnp.cumsum(unsettled, axis=0) > 0, 1)
        moved = jnp.where(is_next, outcomes + wanted - shocks, outcomes)
        shocks += _change_in_shocks(equations, beta, outcomes, moved)
        return moved, shocks, unsettled & ~is_next

    start = (equations.y, shocks, latent.missing)
    return jax.lax.while_loop(lambda carry: jnp.any(carry[2]), settle, start)[:2]


def _draw_missing(
    noise: Noise, latent: Latent, beta: Array, outcomes: Array, shocks: Array, precision: Array
) -> jax.Array:
    """Each cell given all the others: a normal, or two pieces of normals that meet at the bound."""
    assert latent.missing is not None and latent.missing_lags is not None
    mean, carried = outcomes - shocks, _as_lag(latent, outcomes)
    # The later equations' precisions, and their shocks if this outcome were `mean` and uncensored.
    later = [_moved(precision * own, -lag - 1) for lag, own in enumerate(latent.missing_lags)]
    misfits = [_moved(shocks, -lag - 1) + beta[lag] * (carried - mean) for lag in range(len(later))]
    if latent.bound is not None:
        misfits[0] += beta[-1] * (outcomes <= latent.bound)
    total = precision + sum(beta[lag] ** 2 * own for lag, own in enumerate(later))
    pull = sum(beta[lag] * own * misfits[lag] for lag, own in enumerate(later))
    centre, sd = mean + pull / total, elementary.rsqrt(total)
    if latent.bound is None:
        return centre + sd * noise.normal(mean.shape)

    at_bound = [misfit - beta[lag] * (latent.bound - mean) for lag, misfit in enumerate(misfits)]
    at_bound[0] -= beta[-1]
    gain = sum(own * (b**2 - a**2) for own, a, b in zip(later, misfits, at_bound, strict=True))
    own_sd = elementary.rsqrt(precision)
    above, below = (centre - latent.bound) / sd, (latent.bound - mean) / own_sd
    log_odds = (gain + pull**2 / total) / 2 + jnp.log(sd / own_sd)
    log_odds += log_ndtr(above) - log_ndtr(below)
    is_above = noise.uniform(mean.shape) < jax.nn.sigmoid(log_odds)
    least = jnp.where(latent.missing, -jnp.where(is_above, above, below), 0)
    excess = variates.normal_above(noise, least)
    return jnp.where(is_above, centre + sd * excess, mean - own_sd * excess)


def _change_in_shocks(equations: Equations, beta: Array, old: Array, new: Array) -> Array:
    """What other values of the missing outcomes add to the shocks."""
    latent = equations.latent
    assert latent is not None and latent.missing_lags is not None
    change, carried = new - old, _as_lag(latent, new) - _as_lag(latent, old)
    for lag, is_missing in enumerate(latent.missing_lags):
        change -= beta[lag] * is_missing * _moved(carried, lag + 1)
    if latent.bound is not None:
        crossed = (new <= latent.bound).astype(change.dtype) - (old <= latent.bound)
        change -= beta[-1] * latent.missing_lags[0] * _moved(crossed, 1)
    return change


def _as_lag(latent: Latent, outcomes: Array) -> Array:
    return outcomes if latent.bound is None else jnp.maximum(outcomes, latent.bound)


def _moved(values: Array, rows: int) -> jax.Array:
    """(T, N) values that many rows later, or earlier if it is negative, with zeros let in."""
    values = jnp.asarray(values)
    zeros = jnp.zeros_like(values[: abs(rows)])
    kept = materialised(values[:-rows] if rows > 0 else values[-rows:])
    return materialised(jnp.concatenate([zeros, kept] if rows > 0 else [kept, zeros]))
