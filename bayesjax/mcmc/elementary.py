"""Logarithms and sines that vectorise, right to a few units in the last place.

On a CPU, XLA calls the C library once per number for these in float64, which takes four to ten
times as long. Small arrays are left to it, since these take longer to compile.
"""

import math

import jax
import jax.numpy as jnp

from bayesjax.mcmc.types import Array

SMALL = 200
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_TWO_TO_52_BITS = 0x4330000000000000


@jax.custom_jvp
def log(x: Array) -> jax.Array:
    """For positive, finite x; a NaN stays one.

    With x = 2^e m and m near one, log m = 2 atanh(s), for s = (m - 1) / (m + 1) below 0.172.
    """
    x = jnp.asarray(x)
    if not _pays(x):
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.uint64) + ((1023 << 52) - _SQRT_HALF_BITS)
    mantissa = jax.lax.bitcast_convert_type((bits & (2**52 - 1)) + _SQRT_HALF_BITS, float)
    # Most CPUs cannot convert vectors of 64-bit integers, so the exponent goes in as bits.
    exponent = jax.lax.bitcast_convert_type((bits >> 52) | _TWO_TO_52_BITS, float) - (
        2.0**52 + 1023
    )
    s = (mantissa - 1) / (mantissa + 1)
    series = _polynomial(s * s, [2 / (2 * k + 1) for k in range(10)])
    return jnp.where(x < jnp.inf, exponent * math.log(2) + s * series, x)


log.defjvps(lambda tangent, _, x: tangent / x)


def log1p(x: Array) -> jax.Array:
    """log(1 + x) for x above -1. Near zero its error is 1e-16, rather than relative to x."""
    return log(1 + x) if _pays(x) else jnp.log1p(x)


def on_circle(turn: Array) -> tuple[jax.Array, jax.Array]:
    """The cosine and the sine of (turn - 1/2) full turns, for `turn` in [0, 1]."""
    half = math.pi * (jnp.asarray(turn) - 0.5)
    sine, cosine = (
        _polynomial(half * half, [(-1) ** k / math.factorial(2 * k + odd) for k in range(11)])
        for odd in (1, 0)
    )
    sine *= half
    return (cosine - sine) * (cosine + sine), 2 * sine * cosine


def _pays(x: Array) -> bool:
    return x.size > SMALL and x.dtype == jnp.float64 and jax.default_backend() == "cpu"


def _polynomial(x: jax.Array, coefficients: list[float]) -> jax.Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
