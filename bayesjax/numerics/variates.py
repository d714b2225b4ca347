"""Exact random variates, drawn a whole array at a time.

They replace `jax.random`'s gamma, beta and categorical, which are 15 to 35 times as costly as
a normal variate inside a loop, and its truncated normal, which overflows in the tail.
"""

import math
from collections.abc import Callable
from functools import reduce
from itertools import accumulate

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, erfinv

from bayesjax.compiling.compiler import materialised
from bayesjax.compiling.target import has_gpu_layout
from bayesjax.numerics import elementary, linalg, philox
from bayesjax.numerics.noise import Noise, Shape, as_key, opened
from bayesjax.numerics.types import Array

REJECTED = -math.inf
LARGEST_UNROLLED = 64
OVERRELAXATION = 0.5
# A category that is this much likelier than the current one, in logs, is treated as no more so.
LARGEST_GAIN = 45.0

# Beyond this bound u * Phi(-bound) can underflow in float32, and rejection is 97% efficient.
NORMAL_TAIL = 6.0


def log_gamma(noise: Noise, shape: Array) -> jax.Array:
    """Logs of Gamma(shape, 1) variates.

    Shapes below one use G(a) = G(a + 1) U^(1/a), which underflows unless it stays in logs.
    """
    shape = jnp.asarray(shape, dtype=float)
    boost = jnp.where(shape < 1, jnp.log(noise.uniform(shape.shape)) / shape, 0)
    return jnp.log(gamma_above_one(noise, jnp.where(shape < 1, shape + 1, shape))) + boost


def gamma_above_one(noise: Noise, shape: Array, tries: int = 3) -> jax.Array:
    """Gamma(shape, 1) variates for shapes of at least one (Marsaglia and Tsang 2000).

    A try fails at most one time in twenty. The fixed tries settle nearly every entry, and a
    loop settles the rest.
    """
    shape = jnp.asarray(shape, dtype=float)
    size = (tries, *shape.shape)
    values = _try_gamma(shape, noise.normal(size), noise.uniform(size))
    first = reduce(lambda kept, fresh: jnp.where(kept == REJECTED, fresh, kept), values)
    return _retry_gamma(noise, shape, first)


def many_gammas(noise: Noise, shape: Array, size: Shape) -> jax.Array:
    """An array of Gamma(shape, 1) variates with one shape of at least one.

    Each entry gets one try, and the few that fail take turns at a short list of spares.
    """
    count = math.prod(size)
    first = _try_gamma(shape, noise.normal((count,)), noise.uniform((count,)))
    spares = gamma_above_one(noise, jnp.full(count // 16 + 16, shape))
    turn = jnp.cumsum(first == REJECTED, dtype=jnp.int32) - 1
    values = jnp.where(
        first == REJECTED, spares.at[turn].get(mode="fill", fill_value=REJECTED), first
    )
    return _retry_gamma(noise, shape, values).reshape(size)


def gamma_away_from(noise: Noise, shape: Array, current: Array) -> jax.Array:
    """A Metropolis step for Gamma(shape, 1), with a shape of at least one, that seldom fails.

    The cube root is nearly normal, so it is proposed as such: half of the time afresh, which
    brings a chain back from anywhere, and otherwise overrelaxed as in `gaussian`.
    """
    centre = shape - 1 / 3
    old = (jnp.cbrt(current / centre) - 1) * jnp.sqrt(9 * centre)
    correlation = OVERRELAXATION * (noise.uniform(current.shape) < 0.5)
    new = jnp.sqrt(1 - correlation**2) * noise.normal(current.shape) - correlation * old
    (value, log_weight), (_, old_log_weight) = (_cubed(shape, z) for z in (new, old))
    is_taken = noise.uniform(value.shape) < jnp.exp(log_weight - old_log_weight)
    return jnp.where(is_taken, value, current)


def _cubed(shape: Array, normal: jax.Array) -> tuple[Array, Array]:
    """A proposed gamma variate, and the log of its density over the proposal's, at most zero."""
    centre = shape - 1 / 3
    step = normal * elementary.rsqrt(9 * centre)
    growth = step * (3 + step * (3 + step))  # (1 + step)^3 - 1, exact for large shapes
    log_weight = normal**2 / 2 + centre * (3 * elementary.log1p(step) - growth)
    return centre * (1 + step) ** 3, jnp.where(step <= -1, -jnp.inf, log_weight)


def _try_gamma(shape: Array, normal: jax.Array, uniform: jax.Array) -> jax.Array:
    value, log_weight = _cubed(shape, normal)
    return jnp.where(uniform >= jnp.exp(log_weight), REJECTED, value)


def _retry_gamma(noise: Noise, shape: Array, values: jax.Array) -> jax.Array:
    return _retry(noise, values, lambda u, v: _try_gamma(shape, 2**0.5 * erfinv(2 * u - 1), v))


def log_beta(log_first: Array, log_second: Array) -> tuple[Array, Array]:
    """log V and log(1 - V) for V ~ Beta(a, b), from logs of Gamma(a) and Gamma(b) variates."""
    log_total = jnp.logaddexp(log_first, log_second)
    return log_first - log_total, log_second - log_total


def categorical(
    noise: Noise, log_weights: Array, factors: Array | float = 1.0, current: Array | None = None
) -> jax.Array:
    """One index per column of the unnormalised (K, N) table, by the inverse CDF.

    `factors` multiply the weights, which saves taking their logs; they must stay within about
    1e15 of each other. The table is float32 once its maximum is subtracted, so probabilities
    are right to 1e-7. In a Gibbs step, the `current` indices' entries serve in place of the
    maximum, which halves the cost.
    """
    return in_proportion(noise, relative_weights(log_weights, factors, current))


def relative_weights(
    log_weights: Array, factors: Array | float, current: Array | None
) -> jax.Array:
    """The float32 table of `categorical`."""
    table, rows = jnp.asarray(log_weights), len(log_weights)
    if current is None and has_gpu_layout():
        top = jnp.max(table, axis=0)
    elif current is None:
        # XLA does not vectorise reductions over a leading axis on a CPU, so this goes row by row.
        top = jax.lax.fori_loop(1, rows, lambda row, top: jnp.maximum(top, table[row]), table[0])
    else:
        own = jnp.take_along_axis(table, jnp.asarray(current)[None], 0, mode="promise_in_bounds")
        top = materialised(jnp.maximum(own[0], -1e30))
    gains = jnp.minimum((table - top).astype(jnp.float32), LARGEST_GAIN)
    return jnp.exp(gains) * jnp.asarray(factors, jnp.float32)


def in_proportion(noise: Noise, weights: Array) -> jax.Array:
    """One index per column of the unnormalised (K, N) weights."""
    uniform = noise.uniform(weights.shape[1:]).astype(weights.dtype)
    if len(weights) > LARGEST_UNROLLED:
        totals = jnp.cumsum(weights, axis=0)
        return jnp.sum(totals[:-1] < uniform * totals[-1], axis=0, dtype=jnp.int32)
    *running, total = accumulate(weights)
    return materialised(
        sum((row < uniform * total for row in running), jnp.zeros(total.shape, jnp.int32))
    )


def normal_above(noise: Noise, bound: Array) -> jax.Array:
    """Standard normal variates conditioned to exceed `bound`, however far out it is."""
    bound = jnp.asarray(bound, dtype=float)
    mass = erfc(jnp.minimum(bound, NORMAL_TAIL) / 2**0.5) / 2
    # In float32 the product can round to one, whose quantile is infinite.
    share = jnp.minimum(noise.uniform(bound.shape) * mass, 1 - jnp.finfo(mass.dtype).epsneg)
    value = jnp.maximum(-elementary.normal_quantile(materialised(share)), bound)

    def propose_in_tail(first: jax.Array, second: jax.Array) -> jax.Array:
        candidate = jnp.hypot(bound, jnp.sqrt(-2 * jnp.log(first)))  # Marsaglia (1964)
        return jnp.where(second * candidate > bound, REJECTED, candidate)

    return _retry(noise, jnp.where(bound > NORMAL_TAIL, REJECTED, value), propose_in_tail)


def bartlett(noise: Noise, df: Array, size: int) -> jax.Array:
    """Lower-triangular T, (size, size, ...), with T T' ~ Wishart(df, I) for each entry of df."""
    df = jnp.asarray(df, dtype=float)
    log_half_chi2 = log_gamma(noise, jnp.stack([(df - i) / 2 for i in range(size)]))
    below = noise.normal((size * (size - 1) // 2, *df.shape))
    return lower_triangle(2**0.5 * jnp.exp(log_half_chi2 / 2), below)


def lower_triangle(diagonal: Array, below: Array) -> jax.Array:
    """The matrix with this diagonal (d, ...) and these entries below it, row by row."""
    size, zero = len(diagonal), jnp.zeros_like(diagonal[0])
    rows = [
        [*below[i * (i - 1) // 2 : i * (i + 1) // 2], diagonal[i], *[zero] * (size - i - 1)]
        for i in range(size)
    ]
    return jnp.stack([jnp.stack(row) for row in rows])


def inverse_wishart_factor(triangle: Array, scale: Array) -> jax.Array:
    """The Cholesky factor of an inverse-Wishart(df, scale) variate, from `bartlett`'s T."""
    # Reversing both axes turns T into an upper factor, whose inverse transpose is lower.
    return linalg.matmul(
        linalg.cholesky(scale), linalg.invert(linalg.transpose(triangle[::-1, ::-1]))
    )


def gaussian(
    noise: Noise, precision: Array, shift: Array, away_from: Array | None = None
) -> jax.Array:
    """N(precision^-1 shift, precision^-1), for precision (d, d, ...) and shift (d, ...).

    The draw can be overrelaxed `away_from` the current value, as in `standard_normal`.
    """
    factor = linalg.cholesky(precision)
    centre, current = linalg.solve(factor, shift), None
    if away_from is not None:
        current = linalg.matvec(linalg.transpose(factor), away_from) - centre
    return linalg.solve(
        factor, centre + standard_normal(noise, shift.shape, current), transposed=True
    )


def standard_normal(noise: Noise, shape: Shape, away_from: Array | None = None) -> jax.Array:
    """In a Gibbs step, the draw can be overrelaxed `away_from` the current value (Adler 1981).

    That leaves the distribution as it is, and offsets the pull of latent variables drawn given it.
    """
    if away_from is None:
        return noise.normal(shape)
    return math.sqrt(1 - OVERRELAXATION**2) * noise.normal(shape) - OVERRELAXATION * away_from


def _retry(
    noise: Noise, values: jax.Array, propose: Callable[[jax.Array, jax.Array], jax.Array]
) -> jax.Array:
    """Propose again, from two uniforms each, until no entry is rejected.

    A NaN is not a rejection, so a broken state surfaces instead of looping for ever.
    """

    words = jax.random.key_data(noise.key())

    def again(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        # Philox's keys give independent streams even if they count up, which compiles fast.
        (words, values), size = carry, carry[1].size
        uniforms = opened(philox.uniform(as_key(words), 2 * size)).reshape(2, *values.shape)
        return words + 1, jnp.where(values == REJECTED, propose(*uniforms), values)

    return jax.lax.while_loop(lambda carry: jnp.any(carry[1] == REJECTED), again, (words, values))[
        1
    ]
