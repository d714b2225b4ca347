"""The distribution functions behind a logit and a probit."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from scipy import special

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import elementary
from bayesjax.numerics.types import Array

_TAIL_DEGREE = 10


class Link(NamedTuple):
    """A symmetric distribution. The first two run on the host."""

    cdf: Callable[[np.ndarray], np.ndarray]
    quantile: Callable[[np.ndarray], np.ndarray]
    log_cdf: Callable[[Array], jax.Array]
    variance: float


@jax.custom_jvp
def _log_logistic(z: jax.Array) -> jax.Array:
    return jnp.minimum(z, 0) - elementary.log(materialised(1 + jnp.exp(-abs(z))))


@jax.custom_jvp
def _log_normal(z: jax.Array) -> jax.Array:
    if z.dtype != jnp.float32:
        return log_ndtr(z)
    # JAX's own takes three branches, which do not vectorise.
    t = materialised(1 / (1 + abs(z) / 3))
    ratio = jnp.polyval(jnp.asarray(_TAIL, z.dtype), 2 * t - 1, unroll=_TAIL_DEGREE + 1) * t
    is_low, exponent = z < 0, -(z**2) / 2
    inside = materialised(jnp.where(is_low, ratio, 1 - ratio * jnp.exp(exponent)))
    return jnp.where(is_low, exponent, 0) + jnp.log(inside)


def _tail_polynomial() -> np.ndarray:
    """Phi(-z) exp(z^2 / 2) / t in powers of 2 t - 1, for t = 1 / (1 + z / 3). Right to 1e-7."""

    def ratio(position: Any) -> Any:
        t = (position + 1) / 2
        return special.erfcx(3 * (1 / t - 1) / 2**0.5) / 2 / t

    series = np.polynomial.chebyshev.chebinterpolate(ratio, _TAIL_DEGREE)
    return np.polynomial.chebyshev.cheb2poly(series)[::-1]


def _normal_hazard(value: Array, z: Array) -> jax.Array:
    """Far down the tail the two terms would cancel, and the slope is -z."""
    return jnp.where(
        z < -30, -z, jnp.exp(jnp.minimum(-(z**2) / 2 - value, 9)) / math.sqrt(2 * math.pi)
    )


_TAIL = _tail_polynomial()
_log_logistic.defjvps(lambda tangent, value, z: tangent * materialised(jnp.exp(value - z)))
_log_normal.defjvps(lambda tangent, value, z: tangent * materialised(_normal_hazard(value, z)))
LINKS = {
    "logit": Link(special.expit, special.logit, _log_logistic, math.pi**2 / 3),
    "probit": Link(special.ndtr, special.ndtri, _log_normal, 1.0),
}
