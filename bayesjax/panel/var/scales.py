"""The panel VAR's steps for the units' log scales, and for the sd of those."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from bayesjax.mcmc import metropolis
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.approximation import Quadratic
from bayesjax.panel.var.arrays import SCALE_SD_PRIOR, Tails

# The random walk on the log sd takes this many steps, whose lengths lie between these.
SD_STEPS, SD_STEP_LENGTHS = 10, (0.03, 3.0)


def move(
    noise: Noise, tails: Tails, fits: Array, fit: Callable[[Tails], Array], information: Array
) -> tuple[Tails, Array]:
    """Their sd with them, which matters where that is near zero; and then each by itself."""
    old = tails.log_scales
    at_zero = jax.grad(lambda own: jnp.sum(fit(tails._replace(log_scales=own))))(0 * old)
    guess = Quadratic(information, at_zero).after(old)
    sd, change = _rescaling(noise, guess, old, jnp.exp(tails.log_scale_sd))
    own = fit(new := Tails(tails.log_excess_df, jnp.log(sd), old + change))
    excess = jnp.sum(own - fits - change * (guess.score - information * change / 2))
    tails, fits = metropolis.chosen(metropolis.accept(noise, excess), (new, own), (tails, fits))
    return move_each(noise, tails, fits, fit, information)


def move_each(
    noise: Noise, tails: Tails, fits: Array, fit: Callable[[Tails], Array], information: Array
) -> tuple[Tails, Array]:
    """A random-walk step for every unit's log scale. `fits` are the units' log likelihoods."""
    old, precision = tails.log_scales, jnp.exp(-2 * tails.log_scale_sd)
    scales = old + metropolis.WIDTH * noise.normal(old.shape) / jnp.sqrt(information + precision)
    own = fit(tails._replace(log_scales=scales))
    is_taken = metropolis.accept(noise, own - fits - precision * (scales**2 - old**2) / 2)
    scales, fits = metropolis.chosen(is_taken, (scales, own), (old, fits))
    return tails._replace(log_scales=scales), fits


def move_sd(noise: Noise, tails: Tails, step: Array) -> tuple[Tails, jax.Array]:
    """Given the scales."""

    def log_density(own: Tails) -> Array:
        total = jnp.sum(own.log_scales**2) * jnp.exp(-2 * own.log_scale_sd)
        return own.log_prior() - len(own.log_scales) * own.log_scale_sd - total / 2

    gains = log_density(
        new := tails._replace(log_scale_sd=tails.log_scale_sd + step)
    ) - log_density(tails)
    return metropolis.chosen(
        metropolis.accept(noise, gains), new, tails
    ), metropolis.acceptance_probability(gains)


def _rescaling(noise: Noise, guess: Quadratic, values: Array, sd: Array) -> tuple[Array, Array]:
    """A new sd with the values integrated out, and the change that keeps their quantiles."""

    def log_density(own: Array) -> Array:
        mean, variance = guess.posterior(values, own**2)
        prior = jnp.log(own) - (own / SCALE_SD_PRIOR) ** 2 / 2
        return prior + jnp.sum(mean**2 / variance + jnp.log(variance / own**2)) / 2

    def step(carry: tuple[Array, Array], drawn: tuple[Array, Array]) -> tuple[tuple, None]:
        height = log_density(proposal := carry[0] * jnp.exp(drawn[0]))
        return metropolis.chosen(height - carry[1] > drawn[1], (proposal, height), carry), None

    (short, long), shape = SD_STEP_LENGTHS, (SD_STEPS,)
    lengths = short * (long / short) ** noise.uniform(shape)
    drawn = lengths * noise.normal(shape), jnp.log(noise.uniform(shape))
    (new, _), _ = jax.lax.scan(step, (sd, log_density(sd)), drawn)
    (mean, variance), (new_mean, new_variance) = (
        guess.posterior(values, own**2) for own in (sd, new)
    )
    return new, new_mean + jnp.sqrt(new_variance / variance) * (values - mean) - values
