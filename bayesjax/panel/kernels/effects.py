"""The Gibbs steps for everything in the mean: beta, period effects and the units' effects.

Memberships, beta and period effects are drawn with lambda integrated out, and the last two with
the component means integrated out as well. lambda comes last, so it never holds them back.
"""

from functools import reduce
from operator import mul
from typing import NamedTuple

import jax
import jax.numpy as jnp

from bayesjax.numerics import elementary, linalg, variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.kernels import periods, regression, scale, skew
from bayesjax.panel.kernels.arrays import Data, Reduced, State
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures import mixture as mixtures
from bayesjax.panel.mixtures.arrays import Conditions, Mixture
from bayesjax.panel.mixtures.kind import MixtureKind
from bayesjax.panel.mixtures.labels import own
from bayesjax.panel.mixtures.report import Components


class Regression(NamedTuple):
    """The conditional of beta at one value of the components' covariances."""

    between: mixtures.MeanPosterior | None
    factor: Array  # of the precision
    centre: Array  # whitened
    deviation: Array  # of the current beta from it
    log_likelihood: Array  # of the covariances


def update(
    noise: Noise, switches: Switches, state: State, data: Data, reduced: Reduced, gain: Array
) -> State:
    """One pass over the mean's parameters, given the variances."""
    kind, mixture, sigma2 = switches.effect_mixture, state.mixture, state.variances.sigma2
    prior, conditions = data.hyper.effects, data.effect_conditions
    if kind is not None and mixture is not None and kind.has_latents:
        draw = _draw_skewed_labels if kind.skew else _draw_labels
        mixture = draw(noise, kind, mixture, conditions, reduced, state)
        mixture = mixtures.update_weights(noise, kind, mixture, data.effect_setting, gain)
        mixture = mixtures.draw_inflation(noise, mixture, prior)

    within, start = regression.within_gram(reduced, sigma2), state.beta
    precision = data.hyper.beta_sd**-2
    if switches.beta_scales_with_sigma2:
        precision /= jnp.where(data.hyper.tied_betas, sigma2[0], 1)

    def regress(mixture: Mixture | None) -> Regression:
        between, log_height = _between_units(
            kind, mixture, data, reduced.root, reduced.projected, sigma2
        )
        gram = within + (0 if between is None else between.gram)
        factor = linalg.cholesky(gram[:-1, :-1] + jnp.diag(precision))
        centre = linalg.solve(factor, gram[:-1, -1] + precision * data.hyper.beta_mean)
        fit = (centre @ centre - gram[-1, -1]) / 2 - jnp.sum(jnp.log(jnp.diagonal(factor)))
        deviation = factor.T @ start - centre
        return Regression(between, factor, centre, deviation, log_height + fit)

    # Where the sweep is cheap, this move would cost more than it gains.
    stretches_first = kind is not None and kind.learns_scale and data.reduced is None
    if stretches_first and mixture is not None:
        mixture, (first, fitted), log_steps = scale.stretch_marginally(
            noise, mixture, prior.scale, regress, state.scale_log_steps, gain
        )
        state = state._replace(scale_log_steps=log_steps)
    else:
        first = fitted = regress(mixture)
    has_latents = switches.student or (kind is not None and kind.has_latents)
    # beta's standardised deviation is independent of the scale, so it outlasts that move.
    deviation = variates.standard_normal(
        noise, start.shape, first.deviation if has_latents else None
    )
    state = state._replace(
        beta=linalg.solve(fitted.factor, fitted.centre + deviation, transposed=True)
    )
    between, projected, contrast = (
        fitted.between,
        reduced.projected,
        regression.contrast(state.beta),
    )

    if state.periods is not None:
        projected, gram = periods.regression_on_intercepts(state, data, reduced)
        between, _ = _between_units(kind, mixture, data, reduced.root, projected, sigma2)
        gram = gram + (0 if between is None else between.gram)
        drawn, intercepts = periods.draw(noise, state.periods, state.beta, data, gram)
        state, contrast = state._replace(periods=drawn), regression.contrast(intercepts)

    h = linalg.matvec(projected, contrast)
    if kind is None or mixture is None or between is None:
        root = reduced.root + linalg.identity(len(h), 1) * ~data.is_real
        return state._replace(effects=regression.draw_flat_effects(noise, root, h, sigma2))
    state = state._replace(mixture=mixtures.draw_means(noise, mixture, between, contrast))
    return _draw_effects(
        noise, kind, state, data, reduced.root, h, None if stretches_first else gain
    )


def _between_units(
    kind: MixtureKind | None,
    mixture: Mixture | None,
    data: Data,
    root: Array,
    projected: Array,
    sigma2: Array,
) -> tuple[mixtures.MeanPosterior | None, Array | float]:
    """What the pseudo-observations say about a regression; nothing, under flat effects.

    Also the determinants' part of their log likelihood, with the components' means integrated out.
    """
    if kind is None or mixture is None:
        return None, 0.0
    factor = regression.marginal_factor(root, mixtures.own_factors(mixture), sigma2)
    design, whitened = linalg.solve(factor, root), linalg.solve(factor, projected)
    c = mixtures.regressors(mixture, data.effect_conditions.c)
    means = mixtures.integrate_means(kind, mixture, data.hyper.effects, c, design, whitened)
    of_units = linalg.total(elementary.log(reduce(mul, linalg.diagonal(factor))))
    return means, -of_units - jnp.sum(jnp.log(linalg.diagonal(means.factor)))


def _draw_labels(
    noise: Noise,
    kind: MixtureKind,
    mixture: Mixture,
    conditions: Conditions,
    reduced: Reduced,
    state: State,
) -> Mixture:
    """Memberships, with lambda integrated out."""
    h, sigma2 = regression.pseudo_observations(reduced, state.beta), state.variances.sigma2
    means, factors = mixtures.all_means(mixture.means, conditions.c), mixtures.factors(mixture)

    def draw(root: Array, noise: Noise) -> Array:
        fits = regression.component_likelihoods(root, h, sigma2, means, factors, coarse=True)
        if root.shape[-1] == 1:  # Padding has no regressors.
            fits = (
                jnp.where(reduced.length > 0, fits[0], 0),
                jnp.where(reduced.length > 0, fits[1], 1),
            )
        return mixtures.draw_labels(noise, kind, mixture, conditions, *fits).labels

    if reduced.balanced is None or len(sigma2) > 1 or factors is None:
        return mixture._replace(labels=draw(reduced.root, noise))
    # Units with equal regressors and variances share each component's variance. Only one branch
    # runs, so both may take the same variates.
    replayed = noise.replay()
    labels = jax.lax.cond(
        reduced.balanced,
        lambda: draw(reduced.root[..., :1], replayed),
        lambda: draw(reduced.root, noise),
    )
    return mixture._replace(labels=labels)


def _draw_skewed_labels(
    noise: Noise,
    kind: MixtureKind,
    mixture: Mixture,
    conditions: Conditions,
    reduced: Reduced,
    state: State,
) -> Mixture:
    """Memberships with lambda and the half-normals integrated out, and then the half-normals."""
    h, components = (
        regression.pseudo_observations(reduced, state.beta),
        Components.of(kind, mixture, conditions),
    )
    observations = reduced.root, h, state.variances.sigma2
    fits = skew.log_likelihoods(components, *observations)
    mixture = mixtures.draw_labels(noise, kind, mixture, conditions, fits)
    half_normals = skew.draw_half_normals(noise, components, mixture.labels, *observations)
    return mixture._replace(half_normals=half_normals)


def _draw_effects(
    noise: Noise,
    kind: MixtureKind,
    state: State,
    data: Data,
    root: Array,
    h: Array,
    gain: Array | None,
) -> State:
    """lambda, with the components' covariances around it. Without `gain`, B is not stretched."""
    mixture, sigma2, prior = state.mixture, state.variances.sigma2, data.hyper.effects
    assert mixture is not None
    c = mixtures.regressors(mixture, data.effect_conditions.c)
    centre = mixtures.own_means(mixture.means, mixture.labels, c)
    factors, common = mixtures.own_factors(mixture), mixture.scale
    if factors is None or mixture.shapes is None or common is None:
        return state._replace(effects=centre)
    surprise = h - linalg.matvec(root, centre)
    if kind.learns_scale and gain is not None:
        multipliers, log_steps = scale.stretch(
            noise,
            common,
            prior.scale,
            factors,
            (root, surprise, sigma2),
            state.scale_log_steps,
            gain,
        )
        common, factors = multipliers[:, None] * common, multipliers[:, None, None] * factors
        state = state._replace(scale_log_steps=log_steps)
    standard = regression.draw_deviations(noise, root, surprise, sigma2, factors)
    deviations = linalg.matvec(own(mixture.shapes, mixture.labels), standard)
    if kind.learns_scale and len(root) > 1:  # Stretching leaves the correlations as they are.
        common = scale.regress(noise, prior.scale, root, surprise, sigma2, deviations)
    return state._replace(
        effects=centre + linalg.matvec(common[..., None], deviations),
        mixture=mixtures.draw_spread(
            noise, kind, mixture._replace(scale=common), prior, deviations
        ),
    )
