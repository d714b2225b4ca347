"""Baumeister and Hamilton's priors for the entries of A, as NumPyro distributions."""

from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from numpyro.distributions import Distribution, constraints
from scipy import integrate, special

from bayesjax.errors import check_choice, check_finite, check_positive

# A prior that keeps less of the t distribution than this is surely a slip of sign.
SMALLEST_MASS = 1e-4
_SUPPORTS = {0: constraints.real, 1: constraints.positive, -1: constraints.less_than(0.0)}


def student_t(
    loc: float, scale: float, df: float = 3, sign: Literal["+", "-"] | None = None
) -> Distribution:
    """Student's t distribution, which may be truncated at zero.

    Args:
        loc: The centre of the t distribution.
        scale: Its scale.
        df: Its degrees of freedom.
        sign: "+" allows only positive values, and "-" only negative ones.

    Returns:
        A NumPyro distribution.

    Raises:
        ValueError: If `scale` or `df` is not positive, or almost no mass has the given sign.
    """
    _check(loc, scale, df)
    if sign is None:
        return _WeightedT(loc, scale, df, 0, 0.0, 1.0)
    check_choice("sign, unless None,", sign, ("+", "-"))
    side = 1 if sign == "+" else -1
    return _WeightedT(loc, scale, df, side, 0.0, special.stdtr(df, side * loc / scale))


def asymmetric_t(loc: float, scale: float, df: float = 3, skew: float = 0.0) -> Distribution:
    """The density proportional to t_df((h - loc) / scale) Phi(skew h / scale).

    Args:
        loc: The centre of the t distribution.
        scale: Its scale.
        df: Its degrees of freedom.
        skew: The paper's lambda. A positive one makes negative values unlikely without ruling them
            out.

    Returns:
        A NumPyro distribution.

    Raises:
        ValueError: If `scale` or `df` is not positive, or `skew` leaves almost no mass.
    """
    _check(loc, scale, df)
    check_finite("skew", skew)

    def weight(quantile: float) -> float:
        return special.ndtr(skew * (loc / scale + special.stdtrit(df, quantile)))

    turn = special.stdtr(df, -loc / scale)
    mass = integrate.quad(weight, 0, turn)[0] + integrate.quad(weight, turn, 1)[0]
    return _WeightedT(loc, scale, df, 0, skew, mass * (1 if skew else 2))


def _check(loc: float, scale: float, df: float) -> None:
    check_finite("loc", loc)
    check_positive("scale", scale)
    check_positive("df", df)


class _WeightedT(Distribution):
    """A t density times a weight in [0, 1], over its remaining `mass`."""

    pytree_aux_fields = ("loc", "scale", "df", "side", "skew", "mass")

    def __init__(self, *values: float) -> None:
        self.loc, self.scale, self.df, self.side, self.skew, self.mass = map(float, values)
        if self.mass < SMALLEST_MASS:
            raise ValueError(
                f"A t distribution at loc={self.loc:g} with scale={self.scale:g} has almost no "
                "mass on the side of zero that is asked for. Check the sign of loc."
            )
        super().__init__()

    @property
    def support(self) -> Any:
        return _SUPPORTS[int(self.side)]

    def log_prob(self, value: Any, intermediates: Any = None) -> jax.Array:
        df, standard = self.df, (value - self.loc) / self.scale
        constant = special.betaln(df / 2, 0.5) + np.log(np.sqrt(df) * self.scale * self.mass)
        density = -(df + 1) / 2 * jnp.log1p(standard**2 / df) - float(constant)
        if self.skew:
            density += log_ndtr(jnp.asarray(self.skew * value / self.scale, float))
        return jnp.where(self.side * value < 0, -jnp.inf, density)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return _sample(key, self.loc, self.scale, self.df, self.side, self.skew, sample_shape)

    def __repr__(self) -> str:
        shape = f"{self.loc:g}, {self.scale:g}, df={self.df:g}"
        if self.skew:
            return f"asymmetric_t({shape}, skew={self.skew:g})"
        return f"student_t({shape}, sign={(None, '+', '-')[int(self.side)]!r})"


@partial(jax.jit, static_argnums=6)
def _sample(
    key: jax.Array, loc: float, scale: float, df: float, side: float, skew: float, shape: Any
) -> jax.Array:
    """By rejection, from t variates by Bailey's (1994) polar formula."""

    def again(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        key, fresh = jax.random.split(carry[0])
        radius, angle, coin = 1 - jax.random.uniform(fresh, (3, *shape))
        t = jnp.sqrt(df * jnp.expm1(-2 / df * jnp.log(radius))) * jnp.cos(2 * jnp.pi * angle)
        value = loc + scale * t
        kept = (side * value >= 0) & (coin <= jax.scipy.special.ndtr(skew * value / scale))
        return key, jnp.where(jnp.isnan(carry[1]) & kept, value, carry[1])

    start = key, jnp.full(shape, jnp.nan, float)
    return jax.lax.while_loop(lambda carry: jnp.isnan(carry[1]).any(), again, start)[1]
