"""The spatial panel's Gibbs sweep."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.mcmc import metropolis
from bayesjax.mcmc.kernel import Clock, Kernel, Record
from bayesjax.numerics import linalg, variates
from bayesjax.numerics.noise import Noise, repeat, with_noise
from bayesjax.numerics.types import Array
from bayesjax.spatial.kernels import missing, terms
from bayesjax.spatial.kernels.arrays import Data, Switches

# A step costs a small part of a sweep, and this many make successive draws nearly independent.
RHO_STEPS, ERROR_STEPS = 8, 6


class State(NamedTuple):
    """The other coefficients and sigma2 are drawn afresh in each sweep, and need no place here."""

    rho: Array  # all of the spillovers
    variances: Array  # (N,) or (1,), omega
    log_steps: Array  # for each spillover, and then for error_rho
    error_rho: Array | None = None
    latent: Array | None = None


class Regression(NamedTuple):
    """The posterior at one error_rho, with the normal coefficients integrated out."""

    factor: Array  # of those coefficients' precision
    whitened: Array
    form: Array  # in [-spillovers, 1]
    log_height: Array

    @classmethod
    def of(
        cls, switches: Switches, moments: terms.Moments, data: Data, error_rho: Array | None
    ) -> "Regression":
        """At this error_rho."""
        gram, log_height = moments.form(data, error_rho)
        order, size = terms.sweep_order(switches, data), len(gram) - len(data.guess) - 1
        gram = gram[np.ix_(order, order)]
        factor = linalg.cholesky(gram[:size, :size])
        whitened = linalg.solve(factor, gram[:size, size:])
        log_height -= jnp.sum(jnp.log(jnp.diagonal(factor)))
        form = gram[size:, size:] - whitened.T @ whitened
        return cls(factor, whitened, form, jnp.asarray(log_height))

    def spread(self, data: Data) -> jax.Array:
        """The Cholesky factor of roughly the spillovers' precision."""
        return linalg.cholesky(self.form[:-1, :-1] + jnp.diag(data.curvatures))

    def centre(self, data: Data) -> jax.Array:
        """Roughly the spillovers' mode."""
        factor = self.spread(data)
        return linalg.solve(factor, linalg.solve(factor, self.form[:-1, -1]), transposed=True)

    def log_density(self, switches: Switches, data: Data, spillovers: Array) -> jax.Array:
        """Of the spillovers."""
        contrast = jnp.append(-spillovers, 1)
        misfit = linalg.dot(linalg.matvec(self.form, contrast), contrast)
        return terms.spillover_terms(switches, data, spillovers) - misfit / 2


@dataclass(frozen=True)
class Gibbs(Kernel):
    """error_rho and the spillovers, the other coefficients, the variances, the missing values."""

    switches: Switches

    def start(self, rng: np.random.Generator, data: Data) -> State:
        data = jax.device_get(data)
        spillovers, _, variances, error_rho = terms.near_least_squares(rng, self.switches, data)
        latent = None if data.missing is None else rng.normal(size=len(data.missing.cells)) / 2
        steps = np.zeros(len(spillovers) + (error_rho is not None))
        return State(spillovers, variances, steps, error_rho, latent)

    def step(self, key: jax.Array, state: State, data: Data, clock: Clock) -> tuple[State, Record]:
        return with_noise(self._sweep, key, state, data, clock.gain)

    def _sweep(self, noise: Noise, state: State, given: Data, gain: Array) -> tuple[State, Record]:
        switches, data = self.switches, missing.completed(self.switches, given, state.latent)
        moments = terms.Moments.of(switches, data, state.variances)
        rates: Array = jnp.zeros(0)
        if state.error_rho is not None:
            state, rates = _move_error_rho(noise, switches, state, data, moments)
        fitted, spillovers = Regression.of(switches, moments, data, state.error_rho), state.rho
        if len(spillovers):
            spillovers, own_rates = _move_spillovers(noise, switches, state, data, fitted)
            rates = jnp.append(own_rates, rates)
        centre = fitted.whitened @ jnp.append(-spillovers, 1)
        beta = linalg.solve(fitted.factor, centre + noise.normal(centre.shape), transposed=True)

        order = np.argsort(terms.sweep_order(switches, data))
        contrast = terms.contrast_of(beta, spillovers)[order]
        squares = _squares(noise, switches, state, data, contrast)
        variances, sigma2 = _draw_variances(noise, switches, state, data, squares)
        latent = state.latent
        if latent is not None:
            parameters = contrast, state.error_rho, variances
            latent = missing.draw(noise, switches, given, latent, *parameters)
        log_steps = metropolis.adapt(state.log_steps, rates, gain)
        state = State(spillovers, variances, log_steps, state.error_rho, latent)
        rate = jnp.mean(rates) if len(rates) else jnp.ones(())
        record = recorded(switches, state, contrast, sigma2)
        return state, record._replace(stats={"acceptance_rate": rate})


def recorded(switches: Switches, state: State, contrast: Array, sigma2: Array) -> Record:
    """tau and eta are reported among the coefficients."""
    rho = terms.rhos_of(switches, state.rho)
    trace = {"beta": -contrast[: -1 - len(rho)], "sigma2": sigma2}
    if switches.has_lag:
        trace["rho"] = rho
    if state.error_rho is not None:
        trace["error_rho"] = state.error_rho
    latent = {} if state.latent is None else {"latent": state.latent}
    return Record(trace, {"variances": state.variances, **latent}, {})


def _move_spillovers(
    noise: Noise, switches: Switches, state: State, data: Data, fitted: Regression
) -> tuple[Array, Array]:
    """Random walks in turn along directions in which the spillovers are about independent."""
    size = len(state.rho)
    directions = metropolis.WIDTH * linalg.invert(fitted.spread(data))
    directions *= jnp.exp(state.log_steps[:size, None])

    def step(noise: Noise, turn: Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        spillovers, density, rates = carry
        is_moved = jnp.arange(size) == turn % size
        proposal = spillovers + linalg.dot(is_moved[:, None], directions) * noise.normal()
        proposed = fitted.log_density(switches, data, proposal)
        probability = metropolis.acceptance_probability(proposed - density)
        moved = metropolis.chosen(noise.uniform() < probability, (proposal, proposed), carry[:2])
        return *moved, rates + is_moved * probability / RHO_STEPS

    first: Any = (
        jnp.asarray(state.rho),
        fitted.log_density(switches, data, state.rho),
        jnp.zeros(size),
    )
    spillovers, _, rates = repeat(noise, step, first, RHO_STEPS * size)
    return spillovers, rates


def _move_error_rho(
    noise: Noise, switches: Switches, state: State, data: Data, moments: terms.Moments
) -> tuple[State, Array]:
    """A random walk that carries the spillovers along, since rho and error_rho trade off.

    With weak regressors the two can also change places, so the last step proposes that.
    """
    assert data.errors is not None and state.error_rho is not None
    size, can_swap = len(state.rho), switches.has_lag and len(data.powers) == 1
    width = data.errors.support[1] * jnp.exp(state.log_steps[-1])
    width *= 2 * metropolis.WIDTH * jax.lax.rsqrt(data.errors.power * len(data.errors.row_sums))

    # The first turn stays put and finds the height, so that the regression is compiled once.
    def step(noise: Noise, turn: Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        error_rho, spillovers, centre, density, rate = carry
        is_walk = (turn > 0) & (turn <= ERROR_STEPS)
        proposal = error_rho + is_walk * width * noise.normal()
        if can_swap:
            proposal = jnp.where(turn > ERROR_STEPS, spillovers[-1], proposal)
        fitted = Regression.of(switches, moments, data, proposal)
        new_centre = fitted.centre(data) if size else centre
        carried = spillovers + is_walk * (new_centre - centre)
        if can_swap:
            carried = jnp.where(turn > ERROR_STEPS, spillovers.at[-1].set(error_rho), carried)
        proposed = fitted.log_density(switches, data, carried) + fitted.log_height
        proposed += terms.error_terms(data, proposal)
        probability = metropolis.acceptance_probability(proposed - density)
        taken = (turn == 0) | (noise.uniform() < probability)
        moved = metropolis.chosen(taken, (proposal, carried, new_centre, proposed), carry[:4])
        return *moved, rate + is_walk * probability / ERROR_STEPS

    first: Any = state.error_rho, state.rho, jnp.zeros(size), jnp.zeros(()), jnp.zeros(1)
    error_rho, spillovers, *_, rate = repeat(noise, step, first, 1 + ERROR_STEPS + can_swap)
    return state._replace(rho=spillovers, error_rho=error_rho), rate


def _squares(noise: Noise, switches: Switches, state: State, data: Data, contrast: Array) -> Array:
    """The sums of squared shocks behind each variance, after drawing any period effects."""
    weights = terms.filter_weights(state.error_rho)
    contrast = jnp.kron(weights, contrast)
    if data.columns is None or not terms.weighs_periods(switches, data):
        return linalg.dot(linalg.matvec(data.grams, contrast), contrast)
    residuals, loadings = linalg.dot(data.columns, contrast), weights @ terms.period_loadings(data)
    weighted, shocks = loadings / state.variances, noise.normal(residuals.shape[:1])
    precision = weighted @ loadings
    effects = residuals @ weighted / precision + (shocks - shocks.mean()) / jnp.sqrt(precision)
    squares = jnp.sum((residuals - effects[:, None] * loadings) ** 2, axis=0)
    return squares if switches.unit_variances else jnp.sum(squares, keepdims=True)


def _draw_variances(
    noise: Noise, switches: Switches, state: State, data: Data, squares: Array
) -> tuple[Array, Array]:
    """omega and sigma2."""
    units, (shape, rate), own_shape = len(squares), data.sigma2_prior, data.shapes[0]
    if not switches.unit_variances:
        gamma = variates.gamma_above_one(noise, shape + data.df[None] / 2)
        variances = (rate + squares / 2) / gamma
        return variances, variances[0]
    # sigma2 is drawn given the omega_i: given the v_i, the two would trade off slowly.
    shapes = jnp.append(jnp.full(units, data.df / 2 + own_shape), shape + units * own_shape)
    gammas = variates.gamma_above_one(noise, shapes)
    sigma2 = gammas[-1] / (rate + own_shape * jnp.sum(1 / state.variances))
    return (own_shape * sigma2 + squares / 2) / gammas[:-1], sigma2
