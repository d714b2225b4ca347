"""Inverse-gamma variances, whose two parameters are learned (Liu 2018, Algorithm C.6)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from bayesjax.mcmc import metropolis
from bayesjax.mcmc.kernel import Record
from bayesjax.numerics import linalg, variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Hyperparameters, Variances
from bayesjax.panel.blocks.block import Params
from bayesjax.panel.blocks.variances.prior import (
    LogDensity,
    Options,
    Shifted,
    Squares,
    UnitVariances,
    level_log_likelihood,
    placeholders,
    variance_at,
)
from bayesjax.panel.mixtures.affine import Members
from bayesjax.panel.mixtures.report import Draw


def inverse_gamma_log_prior(level: Array, parameters: Array) -> jax.Array:
    """The density of l when exp(l) ~ inverse-gamma(a, b), given log a and log(b / a)."""
    shape, log_ratio = jnp.exp(parameters[0]), parameters[0] + parameters[1] - level
    return shape * log_ratio - jnp.exp(log_ratio) - gammaln(shape)


def exponential_log_prior(log_value: Array, mean: Array) -> Array:
    """The density of the log of an exponential variate."""
    return log_value - jnp.exp(log_value) / mean


@dataclass(frozen=True)
class InverseGamma(UnitVariances):
    """exp(l) ~ inverse-gamma(a, b), with exponential priors on a and on b / a."""

    def level_prior(self, state: Variances, data: Data) -> tuple[LogDensity, Array | float]:
        parameters = state.inverse_gamma
        return partial(inverse_gamma_log_prior, parameters=parameters), jnp.exp(parameters[0])

    def update_population(
        self, noise: Noise, old: Variances, data: Data, shocks: Squares, gain: Array
    ) -> Variances:
        """Two random walks on a and b / a: one given the levels, and one that carries them."""
        level, parameters, hyper = old.level, jnp.asarray(old.inverse_gamma), data.hyper
        log_steps = jnp.asarray(old.hyper_log_steps)

        def carried(proposed: Array, level: Array, current: Array) -> jax.Array:
            return proposed[1] + (level - current[1]) * jnp.exp((current[0] - proposed[0]) / 2)

        def log_posterior(level: Array, parameters: Array) -> jax.Array:
            fit = level_log_likelihood(hyper.bounds, shocks, level)
            units = linalg.total(fit + inverse_gamma_log_prior(level, parameters))
            return units + jnp.sum(exponential_log_prior(parameters, hyper.inverse_gamma))

        for step, is_non_centred in enumerate((False, True)):
            # Given the levels, log(b / a) is known a times as well as log a.
            width = jnp.array([1.0, 0.4]) * jnp.exp(log_steps[step]) / len(level) ** 0.5
            proposed = parameters + width * noise.normal((2,))
            moved = carried(proposed, level, parameters) if is_non_centred else level
            log_jacobian = is_non_centred * len(level) * (parameters[0] - proposed[0]) / 2
            log_ratio = (
                log_posterior(moved, proposed) - log_posterior(level, parameters) + log_jacobian
            )
            taken = metropolis.accept(noise, log_ratio)
            level, parameters = (
                jnp.where(taken, moved, level),
                jnp.where(taken, proposed, parameters),
            )
            probability = metropolis.acceptance_probability(log_ratio)
            log_steps = log_steps.at[step].set(metropolis.adapt(log_steps[step], probability, gain))
        return old._replace(level=level, inverse_gamma=parameters, hyper_log_steps=log_steps)

    def size(self, data: Data) -> int:
        return 2

    def flow(self, old: Variances, data: Data) -> Callable[[Array], Shifted]:
        def at(shift: Array) -> Shifted:
            parameters = old.inverse_gamma + shift
            members = Members.alike(*_moments(parameters), (1, len(old.level)))
            log_prior = jnp.sum(exponential_log_prior(parameters, data.hyper.inverse_gamma))
            return old._replace(inverse_gamma=parameters), members, log_prior

        return at

    def standard_log_prior(self, draw: Draw, hyper: Hyperparameters, deviations: Array) -> Array:
        centre, sd = _moments(draw["inverse_gamma"])
        log_density = inverse_gamma_log_prior(centre + sd * deviations, draw["inverse_gamma"])
        return (log_density + jnp.log(sd)).astype(deviations.dtype)

    def initial_params(self, rng: np.random.Generator, start: Variances) -> Params:
        return {
            "levels": rng.normal(0, 0.3, len(start.level)),
            "inverse_gamma": start.inverse_gamma,
        }

    def density(self, params: Params, data: Data) -> Options:
        log_shape, log_ratio = parameters = params["inverse_gamma"]
        level = log_ratio + params["levels"] * jnp.exp(-log_shape / 2)
        density = jnp.sum(inverse_gamma_log_prior(level, parameters) - log_shape / 2)
        density += jnp.sum(exponential_log_prior(parameters, data.hyper.inverse_gamma))
        sigma2 = variance_at(level, data.hyper.bounds)[None]
        return Options(placeholders(inverse_gamma=parameters), sigma2, jnp.zeros((1, 1)), density)

    def report(self, record: Record, state: Variances, is_real: Array) -> None:
        record.detail["inverse_gamma"] = state.inverse_gamma

    def draw_levels(self, noise: Noise, draw: Draw, data: Data) -> jax.Array:
        log_shape, log_ratio = draw["inverse_gamma"]
        shapes = jnp.full(data.equations.y.shape[1:], jnp.exp(log_shape))
        return log_shape + log_ratio - variates.log_gamma(noise, shapes)

    def population_log_density(self, draw: Draw, data: Data, level: Array) -> jax.Array:
        return inverse_gamma_log_prior(level, draw["inverse_gamma"])


def _moments(parameters: Array) -> tuple[Array, Array]:
    """The mode of l, and roughly its sd."""
    inverse = jnp.exp(-parameters[0])
    return parameters[1], jnp.sqrt(inverse * (1 + inverse))
