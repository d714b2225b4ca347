"""Data augmentation for outcomes that are missing inside a gap, or censored (Chib 1992).

A censored y* enters only its own equation, since the observed outcome is what serves as a lag.
A missing one enters its own and, once it is held to any bounds, the next `lags` equations.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr

from bayesjax.compiling.compiler import materialised
from bayesjax.mcmc import metropolis
from bayesjax.numerics import elementary, variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks import tiles
from bayesjax.panel.blocks.arrays import Data, Equations, Latent
from bayesjax.panel.blocks.likelihoods.scale_mixture import ScaleMixture
from bayesjax.panel.mixtures.report import Draw

LEAST_PERSISTENCE = 0.01  # which `_trade_shocks` divides by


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
    x = equations.x
    carried = _as_lag(latent, outcomes)
    places = jnp.arange(len(x))[:, None, None]
    for lag, is_missing in enumerate(latent.missing_lags):
        x = jnp.where((places == lag) & is_missing, _moved(carried, lag + 1), x)
    for side in latent.sides:
        is_drawn = (places == len(x) + side.column) & latent.missing_lags[0]
        x = jnp.where(is_drawn, _moved(side.holds(outcomes), 1), x)
    return equations._replace(y=outcomes, x=materialised(x))


def draw_with_weights(
    noise: Noise,
    family: ScaleMixture,
    shared: Draw,
    equations: Equations,
    shocks: Array,
    precisions: Array,
) -> tuple[Array, Array]:
    """New outcomes under any law of the shocks, and the weights tau that they were drawn with.

    Two halves of a normal are drawn as if both were the wider, and corrected by Metropolis.
    """
    beta, latent = shared["beta"], equations.latent
    assert latent is not None
    if family.has_weights and latent.missing_lags is not None:
        equations, shocks = _trade_shocks(noise, family, shared, equations, shocks, precisions)
    weights = family.draw_weights(noise, shared, family.squares(shared, shocks, precisions), shocks)
    if (pieces := family.pieces(shared)) is None:
        return draw(noise, equations, beta, shocks, weights * precisions), weights
    shocks = family.folded(shared, shocks, precisions)[0]
    wider = jnp.maximum(pieces.below, pieces.above) ** -2

    def remainder(shocks: Array) -> Array:
        excess = jnp.where(shocks > 0, pieces.above**-2, pieces.below**-2) - wider
        return -weights * precisions * excess * shocks**2 / 2

    return draw(noise, equations, beta, shocks, wider * weights * precisions, remainder), weights


def _trade_shocks(
    noise: Noise,
    family: ScaleMixture,
    shared: Draw,
    equations: Equations,
    shocks: Array,
    precisions: Array,
) -> tuple[Equations, Array]:
    """A Metropolis step that reflects missing outcomes, so that two shocks in a row trade places.

    Under fat tails a jump across a gap is one large shock. The weights would keep it where it is.
    """
    latent, beta, old = equations.latent, shared["beta"], equations.y
    assert latent is not None and latent.missing is not None and latent.missing_lags is not None
    classes = len(latent.missing_lags) + 1
    turn = (classes * noise.uniform()).astype(jnp.int32)
    is_drawn = latent.missing & (jnp.arange(len(old)) % classes == turn)[:, None]
    is_drawn &= _moved(latent.missing_lags[0], -1) & (abs(beta[0]) > LEAST_PERSISTENCE)
    reflected = old - shocks + _moved(shocks, -1) / beta[0]
    for side in latent.sides:  # Beyond a bound, a second reflection would not lead back.
        is_drawn &= ~side.holds(old) & ~side.holds(reflected)
    proposed = materialised(jnp.where(is_drawn, reflected, old))
    after = shocks + _change_in_shocks(equations, beta, old, proposed)
    fits = [family.log_cells(shared, equations, own, precisions) for own in (shocks, after)]
    gains = materialised(fits[1] - fits[0])
    log_ratio = gains + sum(_moved(gains, -later) for later in range(1, classes))
    new = materialised(jnp.where(metropolis.accept(noise, log_ratio), proposed, old))
    return equations._replace(y=new), shocks + _change_in_shocks(equations, beta, old, new)


def draw(
    noise: Noise,
    equations: Equations,
    beta: Array,
    shocks: Array,
    precision: Array,
    remainder: Callable[[Array], Array] | None = None,
) -> Array:
    """New outcomes, given completed equations, their shocks u and the precision of each u.

    The `remainder` is what each equation's log density has besides that normal's, given its u.
    """
    latent = equations.latent
    outcomes = equations.y
    assert latent is not None
    precision = jnp.broadcast_to(precision, outcomes.shape)

    def corrected(drawn: Array, change: Array, rows: int) -> Array:
        """Each cell's outcome changes the shocks of so many rows, which no other one does."""
        if remainder is None:
            return drawn
        gains = remainder(shocks + change) - remainder(shocks)
        log_ratio = gains + sum(_moved(gains, -later) for later in range(1, rows))
        return jnp.where(metropolis.accept(noise, log_ratio), drawn, outcomes)

    if latent.missing is not None and latent.missing_lags is not None:
        # Rows that are more than `lags` apart share no equation, and are drawn together.
        classes = len(latent.missing_lags) + 1
        for turn in range(classes):
            is_drawn = latent.missing & (jnp.arange(len(outcomes)) % classes == turn)[:, None]
            drawn: Array = _draw_missing(noise, latent, beta, outcomes, shocks, precision)
            drawn = jnp.where(is_drawn, drawn, outcomes)
            drawn = corrected(drawn, _change_in_shocks(equations, beta, outcomes, drawn), classes)
            shocks += _change_in_shocks(equations, beta, outcomes, drawn)
            outcomes = drawn
    mean = outcomes - shocks
    sd = elementary.rsqrt(precision)
    drawn = outcomes
    for sign, bound, censored, _ in latent.sides:
        if censored is not None:
            excess = variates.normal_above(
                noise, jnp.where(censored, sign * (mean - bound) / sd, 0)
            )
            drawn = jnp.where(censored, mean - sign * sd * excess, drawn)
    return corrected(drawn, drawn - outcomes, 1)


def simulate_missing(
    equations: Equations, beta: Array, shocks: Array, wanted: Array
) -> tuple[Array, Array]:
    """The outcomes and all shocks, once the missing outcomes' own shocks are those `wanted`."""
    latent = equations.latent
    assert latent is not None and latent.missing is not None

    def settle(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        outcomes, shocks, unsettled = carry
        is_next = unsettled & ~_moved(jnp.cumsum(unsettled, axis=0) > 0, 1)
        settled = jnp.where(is_next, outcomes + wanted - shocks, outcomes)
        shocks += _change_in_shocks(equations, beta, outcomes, settled)
        return settled, shocks, unsettled & ~is_next

    start = (equations.y, shocks, latent.missing)
    return jax.lax.while_loop(lambda carry: jnp.any(carry[2]), settle, start)[:2]


def _draw_missing(
    noise: Noise, latent: Latent, beta: Array, outcomes: Array, shocks: Array, precision: Array
) -> jax.Array:
    """Each cell given all the others: a normal, or pieces of normals that meet at the bounds.

    Inside the bounds its precision is p_t + sum_l beta_l^2 p_t+l, over the later equations in which
    it is a lag. Beyond a bound the lag stays at that bound, so only its own equation shapes it.
    """
    assert latent.missing is not None and latent.missing_lags is not None
    mean = outcomes - shocks
    carried = _as_lag(latent, outcomes)
    # The later equations' precisions, and their shocks if this outcome were `mean` and uncensored.
    later = [_moved(precision * is_lag, -lag - 1) for lag, is_lag in enumerate(latent.missing_lags)]
    misfits = [_moved(shocks, -lag - 1) + beta[lag] * (carried - mean) for lag in range(len(later))]
    for side in latent.sides:
        misfits[0] += beta[side.column] * side.holds(outcomes)
    total = precision + sum(beta[lag] ** 2 * weight for lag, weight in enumerate(later))
    score = sum(beta[lag] * weight * misfits[lag] for lag, weight in enumerate(later))
    centre = mean + score / total
    sd = elementary.rsqrt(total)
    if not (sides := latent.sides):
        return centre + sd * noise.normal(mean.shape)

    # The inner piece is cut at the bound that cuts off more. A draw beyond the other is rejected.
    depths = [side.sign * (centre - side.bound) / sd for side in sides]
    depth = jnp.minimum(depths[0], depths[-1])
    sign = jnp.where(depths[0] <= depths[-1], sides[0].sign, -1)
    outer_sd = elementary.rsqrt(precision)
    pieces = [(centre, sign * sd, depth)]
    log_masses = [jnp.log(sd / outer_sd) + score**2 / total / 2]
    for side in sides:
        at_bound = [misfit - beta[lag] * (side.bound - mean) for lag, misfit in enumerate(misfits)]
        at_bound[0] -= beta[side.column]
        pairs = zip(later, misfits, at_bound, strict=True)
        log_masses.append(jnp.asarray(sum(weight * (a**2 - b**2) for weight, a, b in pairs)) / 2)
        pieces.append((mean, -side.sign * outer_sd, side.sign * (side.bound - mean) / outer_sd))
    table = jnp.stack(
        [mass + log_ndtr(piece[2]) for mass, piece in zip(log_masses, pieces, strict=True)]
    )
    picked = variates.categorical(noise, table.reshape(len(table), -1)).reshape(mean.shape)
    start, step, depth = (
        jnp.select([picked == k for k in range(len(part))], part)
        for part in zip(*pieces, strict=True)
    )
    drawn = start + step * variates.normal_above(noise, jnp.where(latent.missing, -depth, 0))
    return jnp.where((picked == 0) & (drawn != _as_lag(latent, drawn)), outcomes, drawn)


def _change_in_shocks(equations: Equations, beta: Array, old: Array, new: Array) -> Array:
    """What other values of the missing outcomes add to the shocks."""
    latent = equations.latent
    assert latent is not None and latent.missing_lags is not None
    change = new - old
    carried = _as_lag(latent, new) - _as_lag(latent, old)
    for lag, is_missing in enumerate(latent.missing_lags):
        change -= beta[lag] * is_missing * _moved(carried, lag + 1)
    for side in latent.sides:
        crossed = side.holds(new).astype(change.dtype) - side.holds(old)
        change -= beta[side.column] * latent.missing_lags[0] * _moved(crossed, 1)
    return change


def _as_lag(latent: Latent, outcomes: Array) -> Array:
    return jnp.clip(outcomes, latent.bound, latent.ceiling) if latent.sides else outcomes


def _moved(values: Array, rows: int) -> jax.Array:
    """(T, N) values that many rows later, or earlier if it is negative, with zeros let in."""
    values = jnp.asarray(values)
    zeros = jnp.zeros_like(values[: abs(rows)])
    kept = materialised(values[:-rows] if rows > 0 else values[-rows:])
    return materialised(jnp.concatenate([zeros, kept] if rows > 0 else [kept, zeros]))
