"""The Gibbs steps for everything in the mean: beta, period effects and the units' effects.

Memberships, beta and period effects are drawn with lambda integrated out, and the last two with
the component means integrated out as well. lambda comes last, so it never holds them back.
"""

import jax
import jax.numpy as jnp

from bayesjax.mcmc import linalg, variates
from bayesjax.mcmc.noise import Noise
from bayesjax.mcmc.types import Array
from bayesjax.panel.kernels import periods, regression, scale, skew
from bayesjax.panel.kernels.arrays import Data, Reduced, State
from bayesjax.panel.mixtures import mixture as mixtures
from bayesjax.panel.mixtures.arrays import Conditions, Mixture
from bayesjax.panel.mixtures.kind import MixtureKind
from bayesjax.panel.mixtures.labels import own
from bayesjax.panel.mixtures.report import Components
from bayesjax.panel.switches import Switches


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

    def between_units(projected: Array) -> mixtures.MeanPosterior | None:
        """What the pseudo-observations say about a regression; nothing, under flat effects."""
        if kind is None or mixture is None:
            return None
        factor = regression.marginal_factor(reduced.root, mixtures.own_factors(mixture), sigma2)
        design, whitened = linalg.solve(factor, reduced.root), linalg.solve(factor, projected)
        c = mixtures.regressors(mixture, conditions.c)
        return mixtures.integrate_means(kind, mixture, prior, c, design, whitened)

    between = between_units(reduced.projected)
    gram = regression.within_gram(reduced, sigma2) + (0 if between is None else between.gram)
    precision = data.hyper.beta_sd**-2 / (sigma2[0] if switches.beta_scales_with_sigma2 else 1)
    shift = gram[:-1, -1] + precision * data.hyper.beta_mean
    has_latents = switches.student or (kind is not None and kind.has_latents)
    precision = gram[:-1, :-1] + jnp.diag(precision)
    beta = variates.gaussian(noise, precision, shift, state.beta if has_latents else None)
    state = state._replace(beta=beta)
    projected, contrast = reduced.projected, regression.contrast(state.beta)

    if state.periods is not None:
        projected, gram = periods.regression_on_intercepts(state, data, reduced)
        between = between_units(projected)
        gram = gram + (0 if between is None else between.gram)
        drawn, intercepts = periods.draw(noise, state.periods, state.beta, data, gram)
        state, contrast = state._replace(periods=drawn), regression.contrast(intercepts)

    h = linalg.matvec(projected, contrast)
    if kind is None or mixture is None or between is None:
        return state._replace(effects=regression.draw_flat_effects(noise, reduced.root, h, sigma2))
    state = state._replace(mixture=mixtures.draw_means(noise, mixture, between, contrast))
    return _draw_effects(noise, kind, state, data, reduced.root, h, gain)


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
    noise: Noise, kind: MixtureKind, state: State, data: Data, root: Array, h: Array, gain: Array
) -> State:
    """lambda, with the components' covariances around it."""
    mixture, sigma2, prior = state.mixture, state.variances.sigma2, data.hyper.effects
    assert mixture is not None
    c = mixtures.regressors(mixture, data.effect_conditions.c)
    centre = mixtures.own_means(mixture.means, mixture.labels, c)
    factors, common = mixtures.own_factors(mixture), mixture.scale
    if factors is None or mixture.shapes is None or common is None:
        return state._replace(effects=centre)
    surprise = h - linalg.matvec(root, centre)
    if kind.learns_scale:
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
