"""The spatial panel's posterior as pure functions of arrays: a Gibbs kernel and a log density.

With Z_i = [X, lags, y] for unit i after removing its fixed effect, and v = [-beta, -rho, 1],

    log p = sum_r T_r log det(I - rho_r W_r) - sum_i (df log omega_i + v' Z_i'Z_i v / omega_i) / 2

where omega_i = sigma2 v_i is the unit's variance. So a sweep touches neither the periods nor W,
except that period effects under unequal variances are weighted means, taken in every sweep.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.mcmc import linalg, metropolis, variates
from bayesjax.mcmc.kernel import Kernel, Record
from bayesjax.mcmc.noise import Noise, repeat, with_noise
from bayesjax.mcmc.nuts import Target
from bayesjax.mcmc.types import Array
from bayesjax.spatial.determinants import Determinants, log_determinants

RHO_SHAPE = 1.1  # of the symmetric beta prior that is stretched over rho's support
VARIANCE_SHAPE = 1.5  # v_i ~ inverse-gamma(3/2, 3/2)
# A step costs a small part of a sweep, and this many make successive draws nearly independent.
RHO_STEPS = 8


class Data(NamedTuple):
    """N is one when the variance is common: the units are then summed."""

    grams: Array  # (P, P, N)
    df: Array  # the observations behind each Gram matrix, less the fixed effects
    columns: Array | None  # (P, T, N), only for period effects under unequal variances
    regime_periods: Array  # (R,)
    determinants: Determinants
    support: Array  # (R, 2)
    beta_precision: Array  # (k,), zero for a flat prior
    sigma2_prior: Array  # shape and rate (if v_i) or scale (if common); zeros for 1 / sigma2
    rho_guess: Array  # (R,)


class State(NamedTuple):
    """beta and sigma2 are drawn afresh in each sweep, and need no place here."""

    rho: Array
    variances: Array  # (N,), omega
    log_steps: Array


def rho_log_density(data: Data, rho: Array) -> jax.Array:
    """Each regime's determinants and prior. Outside the support it is NaN."""
    low, high = data.support.T
    prior = (RHO_SHAPE - 1) * (jnp.log(rho - low) + jnp.log(high - rho))
    return prior + data.regime_periods * log_determinants(data.determinants, rho)


def weighted_gram(data: Data, variances: Array) -> jax.Array:
    """sum_i Z_i'Z_i / omega_i, with any period effects integrated out."""
    gram = jnp.matmul(data.grams, 1 / variances)
    if data.columns is None:
        return gram
    sums = data.columns @ (1 / variances)
    return gram - sums @ sums.T / jnp.sum(1 / variances)


def start_near_least_squares(
    rng: np.random.Generator, data: Data
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """rho scattered around its guess, with the beta and the variances that suit it."""
    low, high = np.transpose(data.support)
    rho = data.rho_guess + rng.uniform(-0.3, 0.3, len(low)) * np.minimum(
        data.rho_guess - low, high - data.rho_guess
    )
    gram, size = np.sum(data.grams, axis=-1), len(data.beta_precision)
    beta = np.linalg.solve(gram[:size, :size], gram[:size, size:] @ np.append(-rho, 1))
    contrast = np.concatenate([-beta, -rho, [1]])
    variances = np.einsum("a,abn,b->n", contrast, data.grams, contrast) / data.df
    return rho, beta, (variances + variances.mean()) / 2


@dataclass(frozen=True)
class Gibbs(Kernel):
    """rho with beta integrated out, then beta given rho, then the variances."""

    unit_variances: bool

    def start(self, rng: np.random.Generator, data: Data) -> State:
        rho, _, variances = start_near_least_squares(rng, jax.device_get(data))
        return State(rho, variances, np.zeros(len(rho)))

    def step(self, key: jax.Array, state: State, data: Data, gain: Array) -> tuple[State, Record]:
        return with_noise(self._sweep, key, state, data, gain)

    def _sweep(self, noise: Noise, state: State, data: Data, gain: Array) -> tuple[State, Record]:
        size, gram = len(data.beta_precision), weighted_gram(data, state.variances)
        factor = linalg.cholesky(gram[:size, :size] + jnp.diag(data.beta_precision))
        whitened = linalg.solve(factor, gram[:size, size:])
        move = _move_rho(noise, state, data, gram[size:, size:] - whitened.T @ whitened, gain)
        centre = whitened @ jnp.append(-move.position, 1)
        beta = linalg.solve(factor, centre + noise.normal((size,)), transposed=True)

        contrast = jnp.concatenate([-beta, -move.position, jnp.ones(1)])
        squares = _squares(noise, data, state.variances, contrast)
        units, (shape, rate) = len(squares), data.sigma2_prior
        if self.unit_variances:
            # sigma2 is drawn given the omega_i: given the v_i, the two would trade off slowly.
            shapes = jnp.append(
                jnp.full(units, data.df / 2 + VARIANCE_SHAPE), shape + units * VARIANCE_SHAPE
            )
            gammas = variates.gamma_above_one(noise, shapes)
            sigma2 = gammas[-1] / (rate + VARIANCE_SHAPE * jnp.sum(1 / state.variances))
            variances = (VARIANCE_SHAPE * sigma2 + squares / 2) / gammas[:-1]
        else:
            variances = (rate + squares / 2) / variates.gamma_above_one(
                noise, shape + data.df[None] / 2
            )
            sigma2 = variances[0]
        trace: dict[str, Array] = {"rho": move.position, "beta": beta, "sigma2": sigma2}
        record = Record(
            trace, {"variances": variances}, {"acceptance_rate": jnp.mean(move.acceptance)}
        )
        return State(move.position, variances, move.log_step), record


def _move_rho(noise: Noise, state: State, data: Data, form: Array, gain: Array) -> metropolis.Move:
    """Random walks on each rho in turn. `form` is the quadratic form in [-rho, 1]."""
    regimes = len(state.rho)
    widths = metropolis.WIDTH * jax.lax.rsqrt(jnp.diag(form)[:-1])

    def log_density(rho: Array) -> jax.Array:
        contrast = jnp.append(-rho, 1)
        return (
            jnp.sum(rho_log_density(data, rho))
            - linalg.dot(linalg.matvec(form, contrast), contrast) / 2
        )

    def step(noise: Noise, turn: Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        rho, density, acceptance = carry
        is_moved = jnp.arange(regimes) == turn % regimes
        proposal = rho + is_moved * widths * jnp.exp(state.log_steps) * noise.normal()
        proposed = log_density(proposal)
        probability = metropolis.acceptance_probability(proposed - density)
        taken = noise.uniform() < probability
        acceptance += is_moved * probability / RHO_STEPS
        return jnp.where(taken, proposal, rho), jnp.where(taken, proposed, density), acceptance

    first: tuple[jax.Array, ...] = (
        jnp.asarray(state.rho),
        log_density(state.rho),
        jnp.zeros(regimes),
    )
    rho, _, acceptance = repeat(noise, step, first, RHO_STEPS * regimes)
    return metropolis.Move(rho, metropolis.adapt(state.log_steps, acceptance, gain), acceptance)


def _squares(noise: Noise, data: Data, variances: Array, contrast: Array) -> jax.Array:
    """Each unit's sum of squared residuals, after drawing the period effects if there are any."""
    if data.columns is None:
        return linalg.dot(linalg.matvec(data.grams, contrast), contrast)
    residuals, total = linalg.dot(data.columns, contrast), jnp.sum(1 / variances)
    shocks = noise.normal(residuals.shape[:1])
    effects = residuals @ (1 / variances) / total + (shocks - shocks.mean()) / jnp.sqrt(total)
    return jnp.sum((residuals - effects[:, None]) ** 2, axis=0)


@dataclass(frozen=True)
class Density(Target):
    """The posterior of rho, beta and the variances, with the fixed effects integrated out."""

    unit_variances: bool

    def initial_params(self, rng: np.random.Generator, data: Data) -> dict[str, Any]:
        data = jax.device_get(data)
        (rho, beta, variances), (low, high) = (
            start_near_least_squares(rng, data),
            np.transpose(data.support),
        )
        params = {
            "logit_rho": np.log((rho - low) / (high - rho)),
            "beta": beta,
            "log_sigma2": np.log(variances).mean(),
        }
        return params | ({"log_variances": np.log(variances)} if self.unit_variances else {})

    def log_density(self, params: dict[str, Any], data: Data) -> jax.Array:
        rho, log_variances = self._constrain(params, data)
        beta, log_sigma2, variances = params["beta"], params["log_sigma2"], jnp.exp(log_variances)
        contrast = jnp.concatenate([-beta, -rho, jnp.ones(1)])
        total = (
            jnp.sum(rho_log_density(data, rho))
            - contrast @ weighted_gram(data, variances) @ contrast / 2
        )
        total += jnp.sum(
            jax.nn.log_sigmoid(params["logit_rho"]) + jax.nn.log_sigmoid(-params["logit_rho"])
        )
        total -= (data.df * jnp.sum(log_variances) + jnp.sum(data.beta_precision * beta**2)) / 2
        if data.columns is not None:
            total -= data.df * jnp.log(jnp.sum(1 / variances)) / 2
        shape, rate = data.sigma2_prior
        if not self.unit_variances:
            return total - shape * log_sigma2 - rate * jnp.exp(-log_sigma2)
        log_v = log_variances - log_sigma2
        return (
            total
            - VARIANCE_SHAPE * jnp.sum(log_v + jnp.exp(-log_v))
            + shape * log_sigma2
            - rate * jnp.exp(log_sigma2)
        )

    def record(self, key: jax.Array, params: dict[str, Any], data: Data) -> Record:
        rho, log_variances = self._constrain(params, data)
        trace = {"rho": rho, "beta": params["beta"], "sigma2": jnp.exp(params["log_sigma2"])}
        return Record(trace, {"variances": jnp.exp(log_variances)}, {})

    def _constrain(self, params: dict[str, Any], data: Data) -> tuple[jax.Array, jax.Array]:
        low, high = data.support.T
        rho = jax.nn.sigmoid(params["logit_rho"]) * (high - low) + low
        return rho, params["log_variances"] if self.unit_variances else params["log_sigma2"][None]
