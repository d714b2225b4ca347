"""The units' effects given the distribution that they come from, with memberships summed out."""

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp

from bayesjax.mcmc import linalg, variates
from bayesjax.mcmc.noise import Noise
from bayesjax.mcmc.types import Array
from bayesjax.panel.kernels import regression
from bayesjax.panel.mixtures.report import Components, pick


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
