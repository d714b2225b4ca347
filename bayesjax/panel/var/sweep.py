"""The panel VAR's Gibbs sweep.

Given each observation's weight the shocks are normal, and the units' effects integrate out. The
coefficients and both covariances then make one Hamiltonian move, whose steps cost nothing per
period. The tails and the units' scales move with the weights integrated out.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from bayesjax.compiling.compiler import materialised
from bayesjax.mcmc import hamiltonian, metropolis
from bayesjax.mcmc.kernel import Clock, Kernel, Record
from bayesjax.numerics import elementary, linalg, variates
from bayesjax.numerics.noise import Noise, repeat, with_noise
from bayesjax.numerics.types import Array
from bayesjax.panel.var import arrays, scales
from bayesjax.panel.var.arrays import Data, Shared, Switches, Tails

ROUNDS = 3  # of the steps for the tails and the scales
LONGEST_CLIMB = 2.0  # in a log variance, in one sweep


class State(NamedTuple):
    """One point of the chain."""

    shared: Shared
    tails: Tails
    effects: Array  # (K, N)
    drawn: Array  # (K, M)
    dynamics: hamiltonian.Tuning
    log_steps: Array  # (3,), of the random walks on the scalars


@dataclass(frozen=True)
class Sweep(Kernel):
    """The tails, the weights, what is shared, the effects and the missing outcomes in turn."""

    switches: Switches
    compiles_slowly = True

    def start(self, rng: np.random.Generator, data: Data) -> State:
        data = jax.device_get(data)
        shared, (size, _, units) = Shared.start(rng, data), data.y.shape
        tails = Tails(
            np.array(rng.normal(1.5, 0.5)), np.array(rng.normal(-0.7, 0.2)), np.zeros(units)
        )
        count, error = sum(map(np.size, shared)), data.sds.min() / np.sqrt(1 + data.observed.sum())
        dynamics, drawn = (
            hamiltonian.Tuning.start(count, float(error)),
            data.y[:, data.cells[0], data.cells[1]],
        )
        return State(shared, tails, np.zeros((size, units)), drawn, dynamics, np.full(3, -2.0))

    def step(self, key: jax.Array, state: State, data: Data, clock: Clock) -> tuple[State, Record]:
        state, stats = with_noise(self._sweep, key, state, data, clock)
        record = arrays.record(state.shared, state.tails, state.effects, state.drawn, data)
        return state, record._replace(stats=stats)

    def _sweep(
        self, noise: Noise, state: State, data: Data, clock: Clock
    ) -> tuple[State, dict[str, Array]]:
        y = arrays.completed(data, state.drawn)
        left = arrays.residuals(state.shared.coefficients, y, data)
        squares: Array = arrays.squares(
            state.shared.factors(data)[0], left - state.effects[:, None] * data.observed
        )
        if self.switches.student or self.switches.unit_scales:
            state, squares = self._move_tails(noise, state, squares, data, clock.gain)
        weights = draw_weights(noise, self.switches, state.tails, squares, data)
        state, stats = _move_shared(
            noise, state, data, Sums.of(arrays.regressors(y, data), left, weights), clock
        )
        coefficients, factor = state.shared.coefficients, state.shared.factors(data)[0]
        drawn = draw_missing(noise, coefficients, factor, state.effects, state.drawn, data, weights)
        return state._replace(drawn=drawn), stats

    def _move_tails(
        self, noise: Noise, state: State, squares: Array, data: Data, gain: Array
    ) -> tuple[State, Array]:
        """Also moves the overall size of S, and returns the squares under that."""
        switches, logs, size = self.switches, state.shared.shock_logs, len(data.sds)
        counts = linalg.total(data.observed, axis=0)

        def prior_of(rise: Array) -> Array:
            return (
                -jnp.sum(((logs + rise - 2 * jnp.log(data.sds)) / arrays.LOG_VARIANCE_SD) ** 2) / 2
            )

        def fit(tails: Tails, rise: Array) -> Array:
            return tails._replace(log_scales=tails.log_scales + rise).log_likelihoods(
                switches, squares, data
            )

        def one_round(noise: Noise, _: Array, carry: tuple) -> tuple:
            tails, rise, fits, log_steps = carry
            steps, rates = jnp.exp(log_steps) * noise.normal((3,)), [jnp.zeros(())] * 3
            for place in [0] * switches.student + [1]:
                df = tails.log_excess_df + steps[0] * (place == 0)
                new = tails._replace(log_excess_df=df), rise + steps[1] * (place == 1)
                gains = jnp.sum((own := fit(*new)) - fits) + new[0].log_prior() - tails.log_prior()
                gains += prior_of(new[1]) - prior_of(rise)
                rates[place], is_taken = (
                    metropolis.acceptance_probability(gains),
                    metropolis.accept(noise, gains),
                )
                tails, rise, fits = metropolis.chosen(is_taken, (*new, own), (tails, rise, fits))
            if switches.unit_scales:
                information = tails.information(switches, data)
                tails, fits = scales.move(noise, tails, fits, partial(fit, rise=rise), information)
                # The likelihood cannot tell a rise in S from a fall in every scale.
                of_logs, of_scales = arrays.LOG_VARIANCE_SD**-2, jnp.exp(-2 * tails.log_scale_sd)
                precision = len(counts) * of_scales + size * of_logs
                pull = of_scales * jnp.sum(tails.log_scales) - of_logs * jnp.sum(
                    logs + rise - 2 * jnp.log(data.sds)
                )
                shift = pull / precision + noise.normal() / jnp.sqrt(precision)
                tails, rise = tails._replace(log_scales=tails.log_scales - shift), rise + shift
                tails, rates[2] = scales.move_sd(noise, tails, steps[2])
            return tails, rise, fits, metropolis.adapt(log_steps, jnp.stack(rates), gain)

        start: tuple = state.tails, jnp.zeros(()), fit(state.tails, jnp.zeros(())), state.log_steps
        tails, rise, _, log_steps = repeat(noise, one_round, start, ROUNDS)
        shared = state.shared._replace(shock_logs=logs + rise)
        return state._replace(shared=shared, tails=tails, log_steps=log_steps), squares * jnp.exp(
            -rise
        )


class Sums(NamedTuple):
    """Of the columns [x, residuals], given the weights."""

    weights: Array  # (N,), each unit's total
    between: Array  # (p + K, N): a unit's weighted means, times the root of that total
    within: Array  # (p + K, p + K): the Gram matrix around those means

    @classmethod
    def of(cls, x: Array, left: Array, weights: Array) -> "Sums":
        """From (p, T, N) and (K, T, N) arrays."""
        columns, totals = jnp.concatenate([x, left]), linalg.total(weights, axis=0)
        means = materialised(
            linalg.total(columns * weights, axis=1) / jnp.where(totals > 0, totals, 1)
        )
        centred = materialised((columns - means[:, None]) * jnp.sqrt(weights)).reshape(
            len(columns), -1
        )
        return cls(totals, means * jnp.sqrt(totals), centred @ centred.T)


def _move_shared(
    noise: Noise, state: State, data: Data, sums: Sums, clock: Clock
) -> tuple[State, dict[str, Array]]:
    """With the effects integrated out, which are then drawn."""
    (origin, unravel), size = ravel_pytree(state.shared), len(data.sds)

    def parts(shared: Shared) -> tuple[Array, Array, Array, Array]:
        """The two factors, and the residuals' between and within sums."""
        contrast = jnp.hstack([state.shared.coefficients - shared.coefficients, jnp.eye(size)])
        return *shared.factors(data), contrast @ sums.between, contrast @ sums.within @ contrast.T

    def log_density(shift: Array) -> tuple[Array, tuple[Array, Array]]:
        shared = unravel(origin + shift)
        shocks, spread, between, within = parts(shared)
        inverse = linalg.invert(shocks)
        ratio, between = inverse @ spread, materialised(inverse @ between)
        of_units = _between_units(ratio @ ratio.T, between, sums.weights)
        own = shared.log_prior(data) - jnp.trace(inverse @ within @ inverse.T) / 2
        own -= jnp.sum(data.observed) * jnp.sum(shared.shock_logs) / 2
        return own + linalg.total(of_units), (own, of_units)

    def evaluate(shift: Array) -> hamiltonian.Point:
        gradient, terms = jax.grad(log_density, has_aux=True)(shift)
        is_near = jnp.all(abs(unravel(jnp.asarray(shift)).shock_logs) < LONGEST_CLIMB)
        return hamiltonian.Point(terms, gradient, None, is_near)

    is_free = jnp.ones(len(origin), bool).at[: data.prior_sd.size].set(jnp.ravel(data.prior_sd) > 0)
    shift, _, dynamics, stats = hamiltonian.move(noise, evaluate, is_free, state.dynamics, clock)
    shocks, spread, between, _ = parts(shared := unravel(origin + shift))
    effects = draw_effects(noise, shocks, spread, between, sums.weights)
    return state._replace(shared=shared, effects=effects, dynamics=dynamics), stats


def draw_weights(
    noise: Noise, switches: Switches, tails: Tails, squares: Array, data: Data
) -> Array:
    """(T, N): what multiplies S^-1 in each equation, given e' S^-1 e."""
    weights = data.observed * jnp.exp(-tails.log_scales)
    if not switches.student:
        return weights
    gammas = variates.many_gammas(noise, (tails.df + len(data.sds)) / 2, weights.shape)
    return materialised(weights * 2 * gammas / (tails.df + squares * weights))


def draw_effects(
    noise: Noise, shocks: Array, spread: Array, between: Array, totals: Array
) -> Array:
    """(K, N), given the factors of S and of O, and the `Sums` of the residuals."""
    inverse = linalg.invert(shocks)
    ratio = inverse @ spread
    precision = linalg.identity(len(shocks), 1) + (ratio.T @ ratio)[..., None] * totals
    return spread @ variates.gaussian(
        noise, precision, ratio.T @ inverse @ between * jnp.sqrt(totals)
    )


@jax.custom_vjp
def _between_units(ratio: Array, between: Array, weights: Array) -> jax.Array:
    """By unit, the log density of `between` under N(0, I + weight * ratio)."""
    return _between_forward(ratio, between, weights)[0]


def _between_forward(ratio: Array, between: Array, weights: Array) -> tuple[jax.Array, tuple]:
    """One rotation makes every unit's covariance diagonal."""
    values, vectors = jnp.linalg.eigh(ratio)
    precisions = materialised(1 / (1 + jnp.maximum(values, 0)[:, None] * weights))
    pulls = materialised((rotated := vectors.T @ between) * precisions)
    terms = elementary.log(precisions) - rotated * pulls
    return linalg.total(terms, axis=0) / 2, (vectors, precisions, pulls, weights)


def _between_backward(kept: tuple, slopes: jax.Array) -> tuple:
    """By hand, since the derivative of the eigenvectors fails where two values meet."""
    vectors, precisions, pulls, weights = kept
    inner = (pulls * (slopes * weights)) @ pulls.T - jnp.diag(precisions @ (slopes * weights))
    return vectors @ inner @ vectors.T / 2, -vectors @ (pulls * slopes), None


_between_units.defvjp(_between_forward, _between_backward)


def draw_missing(
    noise: Noise,
    coefficients: Array,
    factor: Array,
    effects: Array,
    drawn: Array,
    data: Data,
    weights: Array,
) -> Array:
    """(K, M), by turns in every (lags + 1)-th row, whose cells share no equation."""
    (rows, units), size = data.cells, len(factor)
    if not len(rows):
        return drawn
    lags, inverse = data.y.shape[1] - len(weights), linalg.invert(factor)
    places = rows - lags + np.arange(lags + 1)[:, None]
    of_cells = jnp.asarray(weights).at[places, units].get(mode="fill", fill_value=0)
    # How each equation's whitened shocks change with the cell's outcomes.
    by_lag = jnp.split(-coefficients[:, : size * lags], lags, axis=1)
    slopes = inverse @ jnp.stack([jnp.eye(size), *by_lag])
    precision = jnp.einsum("lka,lkb,lm->abm", slopes, slopes, of_cells)
    for turn in range(lags + 1):
        left = arrays.residuals(coefficients, arrays.completed(data, drawn), data)
        shocks = (
            (left - effects[:, None] * data.observed)
            .at[:, places, units]
            .get(mode="fill", fill_value=0)
        )
        score = -jnp.einsum("lka,kj,jlm,lm->am", slopes, inverse, shocks, of_cells)
        is_drawn = data.is_missing & (rows % (lags + 1) == turn)
        restricted = jnp.where(is_drawn & is_drawn[:, None], precision, linalg.identity(size, 1))
        drawn = drawn + is_drawn * variates.gaussian(noise, restricted, score * is_drawn)
    return drawn
