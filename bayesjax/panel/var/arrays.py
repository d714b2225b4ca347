"""The panel VAR's arrays and parameters, which its sampler and its density share.

y_it = C x_it + eta_i + e_it, where x holds the lags, the covariates, the initial terms and the
intercepts. eta_i is N(0, O), and e_it is Student t with scale matrix s_i S. Both matrices are
U diag(v) U' with a unit lower triangle U.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import materialised
from bayesjax.mcmc.kernel import Record
from bayesjax.numerics import elementary, linalg, variates
from bayesjax.numerics.types import Array

# The prior sds of log v of S, and of the entries of the two U, relative to the shocks' sds.
LOG_VARIANCE_SD, LOADING_SD = 2.0, 1.5
# Each v of O is chi-square in units of a shock's variance. With one degree of freedom its root
# would be half-normal, which in a short panel leaves too little room for a persistence near one.
EFFECT_DF = 0.7
DF_PRIOR = (2.0, 0.1)  # the shape and rate of nu - 2, as in `PanelModel`
SCALE_SD_PRIOR = 1.0  # half-normal, of the sd of log s


@dataclass(frozen=True)
class Switches:
    """What the compiled code depends on, besides shapes."""

    lags: int
    student: bool
    unit_scales: bool
    time_effects: bool


class Data(NamedTuple):
    """In standard units. Cells with no equation hold zeros."""

    y: Array  # (K, lags + T, N), with a guess where an outcome is missing
    others: Array  # (m, T, N): the regressors after the lags
    observed: Array  # (T, N), 1 where there is an equation
    cells: Array  # (2, M): the row in y, and the unit, of each cell with an outcome missing
    is_missing: Array  # (K, M)
    prior_mean: Array  # (K, p)
    prior_sd: Array  # (K, p), zero for a coefficient that is held at its mean
    sds: Array  # (K,): about those of the shocks
    guess: Array  # (K, p), around which chains start


class Shared(NamedTuple):
    """What the units share, unconstrained."""

    coefficients: Array  # (K, p)
    shock_logs: Array  # (K,): log v
    shock_loadings: Array  # below the diagonal of U
    effect_sizes: Array  # (K,): v, which turns into its log below a knee
    effect_loadings: Array

    @classmethod
    def start(cls, rng: np.random.Generator, data: Data) -> "Shared":
        """With enough scatter for R-hat to mean something."""
        size, below = len(data.sds), np.zeros(len(data.sds) * (len(data.sds) - 1) // 2)
        coefficients = data.guess * rng.uniform(0.8, 1, data.guess.shape)
        sizes = rng.uniform(0.05, 0.3, size) * data.sds**2
        return cls(
            coefficients, 2 * np.log(data.sds) + rng.normal(0, 0.2, size), below, sizes, below
        )

    def factors(self, data: Data) -> tuple[jax.Array, jax.Array]:
        """The Cholesky factors of S and of O."""
        ones, variances = (
            jnp.ones(len(data.sds)),
            _knee(data) * jax.nn.softplus(self.effect_sizes / _knee(data)),
        )
        return (
            variates.lower_triangle(ones, self.shock_loadings) * jnp.exp(self.shock_logs / 2),
            variates.lower_triangle(ones, self.effect_loadings) * jnp.sqrt(variances),
        )

    def log_prior(self, data: Data) -> Array:
        """Each v of O has its mode at zero, so that O may be singular."""
        sds, (rows, columns) = jnp.asarray(data.sds), np.tril_indices(len(data.sds), -1)
        loading_sd, position = (
            LOADING_SD * sds[rows] / sds[columns],
            self.effect_sizes / _knee(data),
        )
        variances = _knee(data) * jax.nn.softplus(position)
        standard = [
            (self.coefficients - data.prior_mean) / jnp.where(data.prior_sd > 0, data.prior_sd, 1),
            (self.shock_logs - 2 * jnp.log(sds)) / LOG_VARIANCE_SD,
            self.shock_loadings / loading_sd,
            self.effect_loadings / loading_sd,
        ]
        of_variances = (EFFECT_DF / 2 - 1) * jnp.log(variances) - variances / sds**2 / 2
        of_sizes = of_variances + jax.nn.log_sigmoid(position)
        return jnp.sum(of_sizes) - sum(jnp.sum(own**2) for own in standard) / 2


class Tails(NamedTuple):
    """The shocks' law besides S. A model that lacks a part holds it still."""

    log_excess_df: Array
    log_scale_sd: Array
    log_scales: Array  # (N,)

    @property
    def df(self) -> Array:
        """nu."""
        return 2 + jnp.exp(self.log_excess_df)

    def log_prior(self) -> Array:
        """Of the two scalars."""
        shape, rate = DF_PRIOR
        of_df = shape * self.log_excess_df - rate * jnp.exp(self.log_excess_df)
        return of_df + self.log_scale_sd - (jnp.exp(self.log_scale_sd) / SCALE_SD_PRIOR) ** 2 / 2

    def information(self, switches: Switches, data: Data) -> Array:
        """(N,): Fisher's, on each log scale."""
        size, counts = len(data.sds), linalg.total(data.observed, axis=0)
        return counts * size / 2 * (self.df / (self.df + size + 2) if switches.student else 1)

    def log_likelihoods(self, switches: Switches, squares: Array, data: Data) -> Array:
        """By unit, from (T, N) values of e' S^-1 e, and less the determinant of S."""
        size, counts = len(data.sds), linalg.total(data.observed, axis=0)
        squares, df = squares * jnp.exp(-self.log_scales), self.df
        if not switches.student:
            return -(counts * size * self.log_scales + linalg.total(squares, axis=0)) / 2
        constant = jax.lax.lgamma((df + size) / 2) - jax.lax.lgamma(df / 2) - size * jnp.log(df) / 2
        penalties = linalg.total(elementary.log(materialised(1 + squares / df)), axis=0)
        return counts * (constant - size * self.log_scales / 2) - (df + size) / 2 * penalties


def completed(data: Data, drawn: Array) -> jax.Array:
    """y, with these (K, M) values where it is missing."""
    y, (rows, units) = jnp.asarray(data.y), data.cells
    return y.at[:, rows, units].set(jnp.where(data.is_missing, drawn, y[:, rows, units]))


def regressors(y: Array, data: Data) -> jax.Array:
    """(p, T, N)."""
    lags = y.shape[1] - len(data.observed)
    return jnp.concatenate(
        [*(y[:, lags - lag : -lag] * data.observed for lag in range(1, lags + 1)), data.others]
    )


def residuals(coefficients: Array, y: Array, data: Data) -> jax.Array:
    """(K, T, N), before the units' effects."""
    fitted = jnp.tensordot(coefficients, regressors(y, data), 1)
    return materialised(y[:, -len(data.observed) :] * data.observed - fitted)


def squares(factor: Array, shocks: Array) -> jax.Array:
    """e' S^-1 e, for (K, ...) shocks."""
    whitened = linalg.matvec(
        linalg.invert(factor).reshape(*factor.shape, *[1] * (shocks.ndim - 1)), shocks
    )
    return materialised(linalg.dot(whitened, whitened))


def record(shared: Shared, tails: Tails, effects: Array, drawn: Array, data: Data) -> Record:
    """What a sweep reports, whichever sampler made it."""
    (shocks, spread), scales = shared.factors(data), jnp.exp(tails.log_scales)
    trace = {
        "coefficients": jnp.where(data.prior_sd > 0, shared.coefficients, data.prior_mean),
        "shock_cov": shocks @ shocks.T * jnp.mean(scales),
        "effects_cov": spread @ spread.T,
        "nu": tails.df,
        "scale_sd": jnp.exp(tails.log_scale_sd),
    }
    return Record(
        trace, {"effects": effects, "scales": scales / jnp.mean(scales), "drawn": drawn}, {}
    )


def _knee(data: Data) -> Array:
    """About the posterior sd of a v of O that is near zero."""
    return data.sds**2 / jnp.sqrt(1 + jnp.sum(data.observed))
