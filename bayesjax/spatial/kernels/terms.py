"""The terms of the spatial panel's log posterior, which both samplers share.

Z_i is unit i's columns less its fixed effect, v = [-coefs, -rho, 1], and omega_i its variance:

    log p = sum_r power_r log|I - rho_r W_r| - sum_i (df log omega_i + v' Z_i'Z_i v / omega_i) / 2

So a sweep touches neither the periods nor W. Spatial errors put Z - error_rho M Z in the place of
Z, whose Gram matrices follow from those of [Z, M Z]. Only period effects can need the columns:
they are weighted means, which change with the variances and with error_rho.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.numerics import linalg
from bayesjax.numerics.types import Array
from bayesjax.spatial.kernels.arrays import Data, Switches
from bayesjax.spatial.kernels.corrections import memory_term
from bayesjax.spatial.kernels.determinants import log_determinants


def contrast_of(coefs: Array, rho: Array) -> jax.Array:
    """v."""
    return jnp.concatenate([-coefs, -rho, jnp.ones(1)])


def rhos_of(switches: Switches, spillovers: Array) -> Array:
    """One per regime, or none."""
    return spillovers[len(switches.time_lags) :]


def sweep_order(switches: Switches, data: Data) -> np.ndarray:
    """The places in Z of the normal coefficients, then of the spillovers, then of y."""
    size = len(data.prior_gram)
    first_rho = size - 1 - len(data.powers) * switches.has_lag
    normal = [place for place in range(first_rho) if place not in switches.time_lags]
    return np.array([*normal, *switches.time_lags, *range(first_rho, size)])


def spillovers_of(switches: Switches, data: Data, contrast: Array) -> Array:
    """From v."""
    return -linalg.taken(contrast, sweep_order(switches, data)[-1 - len(data.guess) : -1])


def spillover_terms(switches: Switches, data: Data, spillovers: Array) -> jax.Array:
    """The determinants, the corrections and the prior of rho. Outside its support this is NaN."""
    rho, total = rhos_of(switches, spillovers), jnp.zeros(())
    if switches.has_lag:
        logs = log_determinants(data.determinants, rho)
        if data.period_table is not None:
            logs -= log_determinants(data.period_table, rho)
        total += jnp.sum(data.powers * logs + _stretched_beta(data, rho, data.support.T))
    if data.memory is not None:
        rho = rho if switches.has_lag else jnp.zeros(len(data.powers))
        eta = spillovers[1] if len(switches.time_lags) > 1 else jnp.zeros(())
        total += memory_term(data.memory, spillovers[0], eta, rho)
    return total


def error_terms(data: Data, error_rho: Array | None) -> Array | float:
    """The determinant and the prior of any error_rho. Outside its support this is NaN."""
    if data.errors is None or error_rho is None:
        return 0.0
    determinant = log_determinants(data.errors.determinants, error_rho[None])[0]
    return data.errors.power * determinant + _stretched_beta(data, error_rho, data.errors.support)


def _stretched_beta(data: Data, value: Array, ends: Array) -> jax.Array:
    return (data.shapes[1] - 1) * (jnp.log(value - ends[0]) + jnp.log(ends[1] - value))


def filter_weights(error_rho: Array | None) -> jax.Array:
    """Those of Z and of M Z."""
    return jnp.ones(1) if error_rho is None else jnp.stack([jnp.ones(()), -error_rho])


def period_loadings(data: Data) -> Array:
    """(1 or 2, N): how a period effect enters Z and M Z."""
    assert data.columns is not None
    ones = np.ones((1, data.columns.shape[-1]), np.float32)
    return ones if data.errors is None else jnp.concatenate([ones, data.errors.row_sums[None]])


def weighs_periods(switches: Switches, data: Data) -> bool:
    """Whether the period effects are still in the columns, to be taken out in every sweep."""
    return switches.fixed_effects == "both" and data.columns is not None


class Moments(NamedTuple):
    """Sums over the units, weighted by their precisions. They hold for any error_rho."""

    gram: Array  # (Q, Q)
    by_period: Array | None  # (Q, T, 1 or 2): with the period loadings
    of_loadings: Array | None

    @classmethod
    def of(cls, switches: Switches, data: Data, variances: Array) -> "Moments":
        """At these variances."""
        gram = jnp.matmul(data.grams, 1 / variances)
        if not weighs_periods(switches, data):
            return cls(gram, None, None)
        weighted = (loadings := period_loadings(data)) / variances
        return cls(gram, jnp.einsum("qtn,dn->qtd", data.columns, weighted), weighted @ loadings.T)

    def form(self, data: Data, error_rho: Array | None) -> tuple[jax.Array, Array | float]:
        """The (P, P) form in v with the priors, and the log of the period effects' integral."""
        weights, size = filter_weights(error_rho), len(data.prior_gram)
        gram = self.gram.reshape(len(weights), size, len(weights), size)
        gram = jnp.sum(weights[:, None, None, None] * gram * weights[:, None], (0, 2))
        if self.by_period is None or self.of_loadings is None:
            return gram + data.prior_gram, 0.0
        sums = jnp.tensordot(weights, (self.by_period @ weights).reshape(len(weights), size, -1), 1)
        precision = weights @ self.of_loadings @ weights
        log_integral = -(sums.shape[1] - 1) * jnp.log(precision) / 2
        return gram + data.prior_gram - sums @ sums.T / precision, log_integral


def near_least_squares(
    rng: np.random.Generator, switches: Switches, data: Data
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
    """Scattered spillovers and error_rho, with the v and the variances that suit them."""
    rho, (low, high) = rhos_of(switches, data.guess), np.transpose(data.support)
    room = np.minimum(rho - low, high - rho) if switches.has_lag else []
    lags_room = [0.2, 0.2 * np.abs(data.support).max(axis=1).min()]
    room = np.append(lags_room[: len(switches.time_lags)], room)
    spillovers = data.guess + rng.uniform(-0.3, 0.3, len(room)) * room
    grams = np.asarray(data.grams)[: len(data.prior_gram), : len(data.prior_gram)]
    order, size = sweep_order(switches, data), len(grams) - len(spillovers) - 1
    gram = (grams.sum(axis=-1) + data.prior_gram)[np.ix_(order, order)]
    beta = np.linalg.solve(gram[:size, :size], gram[:size, size:] @ np.append(-spillovers, 1))
    contrast = np.concatenate([-beta, -spillovers, [1]])[np.argsort(order)]
    variances = np.einsum("a,abn,b->n", contrast, grams, contrast) / data.df
    error_rho = data.errors and np.array(rng.uniform(0.05, 0.4) * data.errors.support[1])
    return spillovers, contrast, (variances + variances.mean()) / 2, error_rho
