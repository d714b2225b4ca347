"""The Gibbs and Metropolis steps for the shocks' variances.

A unit's variance lies between two bounds, and its prior is placed on the unbounded level
l = log(hi (sigma2 - lo) / (hi - sigma2)). Between the bounds l is close to log sigma2.

A few periods say little about l, so the units' levels follow their prior closely and would pin
its parameters in place. Each step given l therefore has a twin that holds the units'
standardised deviations fixed and carries l along. Atoms have only the twins.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from bayesjax.mcmc import elementary, linalg, metropolis, variates
from bayesjax.mcmc.noise import Noise
from bayesjax.mcmc.types import Array
from bayesjax.panel.kernels import mixture as mixtures
from bayesjax.panel.kernels.arrays import Data, Hyperparameters, Mixture, State, Variances
from bayesjax.panel.kernels.labels import component_sums, counts, own
from bayesjax.panel.switches import MixtureKind, Switches

LogLikelihood = Callable[..., jax.Array]  # of each unit's level, with any leading axes
Updated = tuple[Variances, jax.Array | None]  # with the mean acceptance of the units' moves


def variance_at(level: Array, bounds: Array) -> jax.Array:
    """sigma2 as a function of l."""
    low, high = bounds
    return low + (high - low) / (1 + jnp.exp(jnp.minimum(jnp.log(high) - level, 80)))


def level_log_likelihood(
    bounds: Array, squares: Array, count: Array, level: Array, coarse: bool = False
) -> jax.Array:
    """The likelihood of l, given a unit's shocks. `coarse` works in float32."""
    if coarse:
        bounds, squares, count, level = (
            a.astype(jnp.float32) for a in (bounds, squares, count, level)
        )
    sigma2 = variance_at(level, bounds)
    log_sigma2 = elementary.log(sigma2)
    return -(count * log_sigma2 + squares / sigma2) / 2


def flat_log_prior(level: Array, bounds: Array) -> jax.Array:
    """The density of l when log sigma2 is uniform between the bounds."""
    centred = level - jnp.log(bounds[1])
    distance = jnp.abs(centred)  # The slope of sigma2 in l is the logistic density.
    return -distance - elementary.log((1 + jnp.exp(-distance)) ** 2 * variance_at(level, bounds))


def inverse_gamma_log_prior(level: Array, parameters: Array) -> jax.Array:
    """The density of l when exp(l) ~ inverse-gamma(a, b), given log a and log(b / a)."""
    shape, log_ratio = jnp.exp(parameters[0]), parameters[0] + parameters[1] - level
    return shape * log_ratio - jnp.exp(log_ratio) - gammaln(shape)


def exponential_log_prior(log_value: Array, mean: Array) -> Array:
    """The density of the log of an exponential variate."""
    return log_value - jnp.exp(log_value) / mean


def update(
    noise: Noise,
    switches: Switches,
    state: State,
    data: Data,
    squares: Array,
    count: Array,
    gain: Array,
) -> Updated:
    """The variances, given each unit's weighted sum of squared shocks and their number."""
    hyper, old, kind = data.hyper, state.variances, switches.variance_mixture
    if switches.variances == "common":
        shape, scale = _common_prior(switches, state.beta, hyper)
        shape, scale = shape + linalg.total(count)[None] / 2, scale + linalg.total(squares) / 2
        if switches.effects == "pooled":
            gamma = variates.gamma_above_one(noise, shape)
        else:  # The units' effects were drawn given the old value, and pull toward it.
            gamma = variates.gamma_away_from(noise, shape, scale / old.sigma2)
        return old._replace(sigma2=scale / gamma), None

    log_likelihood = partial(level_log_likelihood, hyper.bounds, squares, count)
    new, acceptance = move_levels(noise, switches, old, data, log_likelihood, count / 2, gain)
    if kind is not None:
        new = _update_mixture(noise, kind, new, data, log_likelihood, count, gain)
    elif switches.variances == "inverse-gamma":
        new = _update_inverse_gamma(noise, new, hyper, log_likelihood, gain)
    return new._replace(sigma2=variance_at(new.level, hyper.bounds)), acceptance


def move_levels(
    noise: Noise,
    switches: Switches,
    old: Variances,
    data: Data,
    log_likelihood: LogLikelihood,
    information: Array,
    gain: Array,
) -> Updated:
    """A random walk on each l, as wide as its likelihood's `information` and its prior allow."""
    if switches.variances in ("common", "dp"):
        return old, None
    if old.mixture is not None:
        mean = mixtures.own_means(
            old.mixture.means, old.mixture.labels, data.variance_conditions.c
        )[0]
        precision = own(_sds(old.mixture) ** -2, old.mixture.labels)
    else:
        precision = jnp.exp(old.inverse_gamma[0]) * (switches.variances == "inverse-gamma")

    def log_density(level: Array) -> jax.Array:
        if switches.variances == "flat":
            return log_likelihood(level) + flat_log_prior(level, data.hyper.bounds)
        if switches.variances == "inverse-gamma":
            return log_likelihood(level) + inverse_gamma_log_prior(level, old.inverse_gamma)
        return log_likelihood(level) - precision * (level - mean) ** 2 / 2

    width = metropolis.WIDTH * elementary.rsqrt(information + precision)
    move = metropolis.random_walk(noise, log_density, old.level, old.log_steps, gain, width)
    sigma2 = variance_at(move.position, data.hyper.bounds)
    new = old._replace(sigma2=sigma2, level=move.position, log_steps=move.log_step)
    return new, jnp.mean(move.acceptance)


def shifted(
    switches: Switches, beta: Array, old: Variances, hyper: Hyperparameters, shift: Array
) -> tuple[Variances, Array]:
    """Add `shift` to every log variance and to their prior's location; also the log prior there.

    Terms that the shift leaves unchanged are dropped from the prior.
    """
    if switches.variances == "common":
        sigma2 = old.sigma2 * jnp.exp(shift)
        shape, scale = _common_prior(switches, beta, hyper)
        return old._replace(sigma2=sigma2), -shape * shift - scale / sigma2[0]
    level = old.level + shift
    new = old._replace(sigma2=variance_at(level, hyper.bounds), level=level)
    if old.mixture is not None:
        means = jnp.asarray(old.mixture.means).at[0, 0].add(shift)
        offsets = (means[0, 0] - hyper.variances.mean[0, 0]) / hyper.variances.sd[0, 0]
        return new._replace(mixture=old.mixture._replace(means=means)), -jnp.sum(offsets**2) / 2
    if switches.variances == "flat":
        return new, jnp.sum(flat_log_prior(level, hyper.bounds))
    parameters = jnp.asarray(old.inverse_gamma).at[1].add(shift)
    log_prior = exponential_log_prior(parameters[1], hyper.inverse_gamma[1])
    return new._replace(inverse_gamma=parameters), log_prior


def _common_prior(switches: Switches, beta: Array, hyper: Hyperparameters) -> tuple[Array, Array]:
    """The shape and scale of a common variance's inverse-gamma prior, given beta."""
    shape, scale = hyper.sigma2
    if not switches.beta_scales_with_sigma2:
        return shape, scale
    return shape + len(beta) / 2, scale + jnp.sum(
        ((beta - hyper.beta_mean) / hyper.beta_sd) ** 2
    ) / 2


def _update_inverse_gamma(
    noise: Noise, old: Variances, hyper: Hyperparameters, log_likelihood: LogLikelihood, gain: Array
) -> Variances:
    """Algorithm C.6, with a and b / a moved together with the levels as well as given them."""
    level, parameters = old.level, jnp.asarray(old.inverse_gamma)
    log_steps = jnp.asarray(old.hyper_log_steps)

    def carried(proposed: Array, level: Array, current: Array) -> jax.Array:
        return proposed[1] + (level - current[1]) * jnp.exp((current[0] - proposed[0]) / 2)

    def log_posterior(level: Array, parameters: Array) -> jax.Array:
        units = log_likelihood(level) + inverse_gamma_log_prior(level, parameters)
        return linalg.total(units) + jnp.sum(exponential_log_prior(parameters, hyper.inverse_gamma))

    for twin in (0, 1):
        # Given the levels, log(b / a) is known a times as well as log a.
        width = jnp.array([1.0, 0.4]) * jnp.exp(log_steps[twin]) / len(level) ** 0.5
        proposed = parameters + width * noise.normal((2,))
        moved = carried(proposed, level, parameters) if twin else level
        log_jacobian = twin * len(level) * (parameters[0] - proposed[0]) / 2
        log_ratio = log_posterior(moved, proposed) - log_posterior(level, parameters) + log_jacobian
        taken = metropolis.accept(noise, log_ratio)
        level, parameters = jnp.where(taken, moved, level), jnp.where(taken, proposed, parameters)
        probability = metropolis.acceptance_probability(log_ratio)
        log_steps = log_steps.at[twin].set(metropolis.adapt(log_steps[twin], probability, gain))
    return old._replace(level=level, inverse_gamma=parameters, hyper_log_steps=log_steps)


def _update_mixture(
    noise: Noise,
    kind: MixtureKind,
    old: Variances,
    data: Data,
    log_likelihood: LogLikelihood,
    count: Array,
    gain: Array,
) -> Variances:
    assert old.mixture is not None
    prior, conditions = data.hyper.variances, data.variance_conditions
    new, mixture = old, old.mixture
    table = mixtures.all_means(mixture.means, conditions.c)[0]

    def centre(mixture: Mixture) -> jax.Array:
        return mixtures.own_means(mixture.means, mixture.labels, conditions.c)[0]

    standard = jnp.zeros(count.shape)
    if kind.spread:
        sds = _sds(mixture)
        fits = -(((new.level - table) / sds[:, None]) ** 2) / 2 - jnp.log(jnp.abs(sds))[:, None]
        mixture = mixtures.draw_labels(noise, mixture, conditions, fits)
        standard = (new.level - centre(mixture)) / own(sds, mixture.labels)
        table = table + sds[:, None] * standard
    mixture = mixtures.draw_labels(noise, mixture, conditions, log_likelihood(table, coarse=True))
    mixture = mixtures.update_weights(noise, kind, mixture, prior, conditions, gain)
    offset = own(_sds(mixture), mixture.labels) * standard if kind.spread else standard
    mixture = _shift_means(noise, mixture, data, lambda mean: log_likelihood(mean + offset), count)
    level = centre(mixture) + offset
    if not kind.spread:
        return new._replace(level=level, mixture=mixture)

    whiten = 1 / own(_sds(mixture), mixture.labels)[None, None]
    posterior = mixtures.integrate_means(kind, mixture, prior, conditions.c, whiten, whiten * level)
    mixture = mixtures.draw_means(noise, mixture, posterior, jnp.ones(1))
    assert mixture.scale is not None
    mean, scale = centre(mixture), mixture.scale[0, 0]
    deviations = (level - mean) / scale
    if kind.learns_scale:

        def log_density(scale: Array) -> jax.Array:
            fit = linalg.total(log_likelihood(mean + scale * deviations))
            return fit - (scale / prior.scale[0]) ** 2 / 2

        width = metropolis.WIDTH * jax.lax.rsqrt(
            jnp.sum(count * deviations**2) / 2 + prior.scale[0] ** -2
        )
        move = metropolis.random_walk(
            noise, log_density, scale, old.hyper_log_steps[0], gain, width
        )
        level, mixture = (
            mean + move.position * deviations,
            mixture._replace(scale=move.position[None, None]),
        )
        new = new._replace(hyper_log_steps=jnp.append(move.log_step, old.hyper_log_steps[1]))
    mixture = mixtures.draw_spread(noise, kind, mixture, prior, deviations[None])
    return new._replace(level=level, mixture=mixture)


def _sds(mixture: Mixture) -> jax.Array:
    """The components' standard deviations, up to sign."""
    factors = mixtures.factors(mixture)
    assert factors is not None
    return factors[0, 0]


def _shift_means(
    noise: Noise, mixture: Mixture, data: Data, log_likelihood: LogLikelihood, count: Array
) -> Mixture:
    """Move each component's mean together with its members. Empty ones come from the prior."""
    prior, c, labels = data.hyper.variances, data.variance_conditions.c, mixture.labels
    _, size, components = mixture.means.shape
    centre, sd = prior.mean[..., None], prior.sd[..., None]
    information = component_sums(labels, components, linalg.outer(c, c) * count / 2)
    factor = linalg.cholesky(information + jnp.diag(prior.sd[0] ** -2)[..., None])
    normal = noise.normal((size, components))
    proposal = mixture.means + metropolis.WIDTH / size**0.5 * linalg.solve(
        factor, normal, transposed=True
    )

    def log_density(means: Array) -> jax.Array:
        fit = log_likelihood(mixtures.own_means(means, labels, c)[0])
        penalty = jnp.sum(((means - centre) / sd) ** 2, axis=(0, 1)) / 2
        return component_sums(labels, components, fit) - penalty

    taken = metropolis.accept(noise, log_density(proposal) - log_density(mixture.means))
    means = jnp.where(taken, proposal, mixture.means)
    return mixture._replace(
        means=jnp.where(counts(labels, components) > 0, means, centre + sd * normal)
    )
