"""Logarithms, sines and normal quantiles that vectorise, right to rounding error.

On a CPU, XLA calls the C library once per number for these in float64, which takes four to ten
times as long. Small arrays are left to it, since these take longer to compile.
"""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from scipy import special

from bayesjax.compiling.compiler import materialised
from bayesjax.compiling.target import has_gpu_layout
from bayesjax.numerics.types import Array

SMALL = 200
_LONGEST_HORNER = 6
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_TWO_TO_52_BITS = 0x4330000000000000
# The quantile's polynomial covers -log(4 p (1 - p)) from zero to this, or p down to 2e-27.
_QUANTILE_LIMIT, _QUANTILE_OFFSET, _QUANTILE_DEGREE = 60.0, 6.0, 36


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
    s = materialised((mantissa - 1) / (mantissa + 1))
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


def rsqrt(x: Array) -> jax.Array:
    """1 / sqrt(x). XLA turns that expression into a call that takes four times as long."""
    return jnp.sqrt(1 / x) if _pays(x) else jax.lax.rsqrt(x)


def normal_quantile(p: Array) -> jax.Array:
    """For p in [1e-26, 1), with a relative error below 1e-13.

    With w = -log(4 p (1 - p)), the quantile over (2 p - 1) sqrt(w + 6) is a smooth, bounded
    function of 1 / sqrt(w + 6), so one polynomial serves in the centre and both tails.
    """
    if not _pays(p):
        return ndtri(p)
    root = materialised(jnp.sqrt(_QUANTILE_OFFSET - log(4 * p * (1 - p))))
    shift, slope, coefficients = _quantile_polynomial()
    return (2 * p - 1) * root * _polynomial(shift + slope / root, coefficients)


@cache
def _quantile_polynomial() -> tuple[float, float, list[float]]:
    """The linear map of its argument to [-1, 1], and its coefficients there."""

    def ratio(inverse_root: np.ndarray) -> np.ndarray:
        w = inverse_root**-2.0 - _QUANTILE_OFFSET
        centred = np.sqrt(-np.expm1(-w))  # |2 p - 1|
        tail = -special.ndtri(np.exp(-w) / (1 + centred) / 2)
        return np.where(w < 1, 2**0.5 * special.erfinv(centred), tail) * inverse_root / centred

    domain = (_QUANTILE_OFFSET + np.array([_QUANTILE_LIMIT, 0])) ** -0.5
    series = np.polynomial.Chebyshev.interpolate(ratio, _QUANTILE_DEGREE, domain)
    return *series.mapparms(), np.polynomial.chebyshev.cheb2poly(series.coef).tolist()


def _pays(x: Array) -> bool:
    is_large = jnp.size(x) > SMALL
    return is_large and x.dtype == jnp.float64 and not has_gpu_layout()


def _polynomial(x: jax.Array, coefficients: list[float]) -> jax.Array:
    if len(coefficients) > _LONGEST_HORNER:  # Two short chains of products overlap in a CPU.
        even, odd = (_polynomial(x * x, coefficients[first::2]) for first in (0, 1))
        return even + x * odd
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
