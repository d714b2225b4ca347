"""The distributions of effects and variances across units, rebuilt from one recorded draw."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp

from bayesjax.mcmc import linalg, variates
from bayesjax.mcmc.noise import Noise
from bayesjax.mcmc.types import Array
from bayesjax.panel.kernels import probits, regression, variances
from bayesjax.panel.kernels.arrays import Conditions, Data
from bayesjax.panel.kernels.mixture import all_means
from bayesjax.panel.switches import Switches

Draw = Mapping[str, Array]


class Components(NamedTuple):
    """A mixture as each unit sees it. The unit axis has length one where c plays no part."""

    log_weights: Array  # (K, N)
    means: Array  # (d, K, N)
    factors: Array | None  # (d, d, K)


def components(draw: Draw, name: str, conditions: Conditions) -> Components:
    """The mixture for "effects" or "variances"."""
    factors, log_weights = draw.get(f"{name}_factors"), jnp.zeros((1, 1))
    if f"{name}_probits" in draw:
        log_weights = probits.log_weights(draw[f"{name}_probits"], conditions)
    elif f"{name}_weights" in draw:
        weights = draw[f"{name}_weights"]
        log_weights = jnp.log(weights)[:, None]
        if factors is not None:  # Draws from before the slice sampler's arrays grew end in zeros.
            factors = jnp.where(weights > 0, factors, linalg.identity(len(factors), 1))
    return Components(log_weights, all_means(draw[f"{name}_means"], conditions.c), factors)


def draw_effects(
    noise: Noise, mixture: Components, root: Array, h: Array, sigma2: Array
) -> tuple[jax.Array, jax.Array]:
    """lambda from its exact conditional, and log p(h) + (d / 2) log 2 pi."""
    table = mixture.log_weights + regression.component_log_likelihoods(
        root, h, sigma2, mixture.means, mixture.factors
    )
    labels = variates.categorical(noise, table)
    return effects_given_labels(noise, mixture, labels, root, h, sigma2), logsumexp(table, axis=0)


def effects_given_labels(
    noise: Noise, mixture: Components, labels: Array, root: Array, h: Array, sigma2: Array
) -> jax.Array:
    """lambda from its exact conditional within each unit's component."""
    centre = pick(mixture.means, labels)
    if mixture.factors is None:
        return centre
    factors = jnp.asarray(mixture.factors)[..., labels]
    surprise = h - linalg.matvec(root, centre)
    deviations = regression.draw_deviations(noise, root, surprise, sigma2, factors)
    return centre + linalg.matvec(factors, deviations)


def pick(table: Array, labels: Array) -> jax.Array:
    """(..., K, N) -> (..., N), taking each unit's own component."""
    table = jnp.broadcast_to(table, (*table.shape[:-1], len(labels)))
    return table[..., labels, jnp.arange(len(labels))]


def draw_levels(noise: Noise, switches: Switches, draw: Draw, data: Data) -> jax.Array:
    """Each unit's l from the population, ignoring its outcomes."""
    shape, bounds = data.equations.y.shape[1:], data.hyper.bounds
    if switches.variances == "flat":
        sigma2 = bounds[0] * (bounds[1] / bounds[0]) ** noise.uniform(shape)
        return jnp.log(bounds[1] * (sigma2 - bounds[0]) / (bounds[1] - sigma2))
    if switches.variances == "inverse-gamma":
        log_shape, log_ratio = draw["inverse_gamma"]
        return (
            log_shape + log_ratio - variates.log_gamma(noise, jnp.full(shape, jnp.exp(log_shape)))
        )
    log_weights, means, factors = components(draw, "variances", data.variance_conditions)
    labels = variates.categorical(noise, jnp.broadcast_to(log_weights, (len(log_weights), *shape)))
    spread = 0 if factors is None else factors[0, 0][labels] * noise.normal(shape)
    return pick(means[0], labels) + spread


def level_log_density(switches: Switches, draw: Draw, data: Data, level: Array) -> jax.Array:
    """The population's density of l, up to a constant. Atoms have none."""
    if switches.variances == "flat":
        return variances.flat_log_prior(level, data.hyper.bounds)
    if switches.variances == "inverse-gamma":
        return variances.inverse_gamma_log_prior(level, draw["inverse_gamma"])
    log_weights, means, factors = components(draw, "variances", data.variance_conditions)
    assert factors is not None
    sds = jnp.abs(factors[0, 0])[:, None]
    return logsumexp(log_weights - jnp.log(sds) - ((level - means[0]) / sds) ** 2 / 2, axis=0)
