"""Non-centred Metropolis steps for the components, which carry their members along.

Given its members' values a narrow component can hardly move, so these hold their deviations fixed,
or integrate them out.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from bayesjax.mcmc import metropolis
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.mixtures.arrays import Mixture
from bayesjax.panel.mixtures.kind import MixtureKind
from bayesjax.panel.mixtures.labels import by_member, component_sums, counts
from bayesjax.panel.mixtures.mixture import (
    EXTRA_DF,
    SHAPE_SCALE,
    integrate_means,
    mean_precision,
    regressors,
    unit_means,
)
from bayesjax.panel.mixtures.weights import Setting

# On the log of its component's size. It is 2 where the data fix a unit's value, and often far less.
MEMBERS_INFORMATION = 0.15


def shift_means(
    noise: Noise,
    kind: MixtureKind,
    mixture: Mixture,
    setting: Setting,
    log_likelihood: Callable[[Array], Array],
    root: Array,
) -> Mixture:
    """A random walk on each component's mean that carries its members. Empty ones are drawn anew.

    `log_likelihood` takes the units' (d, N) centres, and root' root is roughly its curvature.
    """
    prior, labels, shape = setting.prior, mixture.labels, mixture.means.shape
    c, precision = regressors(mixture, setting.conditions.c), mean_precision(kind, mixture, prior)
    factor = integrate_means(kind, mixture, prior, c, root, root[:, :1]).factor
    steps = linalg.solve(factor, noise.normal(factor.shape[1:]), transposed=True).reshape(shape)
    proposal = mixture.means + metropolis.WIDTH / len(factor) ** 0.5 * steps

    def log_density(means: Array) -> jax.Array:
        gaps = (means - prior.mean[..., None]).reshape(factor.shape[1:])
        fit = component_sums(labels, shape[-1], log_likelihood(unit_means(means, labels, c)))
        return fit - linalg.dot(gaps, linalg.matvec(precision, gaps)) / 2

    taken = metropolis.accept(noise, log_density(proposal) - log_density(mixture.means))
    means, is_empty = jnp.where(taken, proposal, mixture.means), counts(labels, shape[-1]) == 0
    return mixture._replace(means=jnp.where(is_empty, prior.mean[..., None] + steps, means))


def stretch_shapes(
    noise: Noise, mixture: Mixture, log_likelihood: Callable[[Array], Array]
) -> tuple[Mixture, jax.Array]:
    """A random walk on the size of each S_k. Also returns what multiplied each unit's.

    `log_likelihood` takes those (N,) multipliers.
    """
    assert mixture.shapes is not None
    (size, _, components), labels = mixture.shapes.shape, mixture.labels
    df = size * (size + EXTRA_DF)
    steps = noise.normal((components,)) * metropolis.WIDTH
    steps *= jax.lax.rsqrt(2 * df + counts(labels, components) * MEMBERS_INFORMATION)
    ones = jnp.ones(len(labels))
    rises = log_likelihood(by_member(jnp.exp(steps), labels)) - log_likelihood(ones)
    squares = SHAPE_SCALE * jnp.sum(linalg.invert(mixture.shapes) ** 2, axis=(0, 1))
    log_ratios = (
        component_sums(labels, components, rises) - df * steps - squares * jnp.expm1(-2 * steps) / 2
    )
    multipliers = jnp.exp(steps * metropolis.accept(noise, log_ratios))
    return mixture._replace(shapes=mixture.shapes * multipliers), by_member(multipliers, labels)
