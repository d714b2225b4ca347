"""The conjugate steps for everything in the mean: beta, period effects and the units' effects.

Memberships, beta and period effects are drawn with lambda integrated out, and the last two with
the component means integrated out as well. lambda comes last, so it never holds them back.
"""

from functools import partial

import jax

from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Reduced, State
from bayesjax.panel.kernels import population, regression
from bayesjax.panel.kernels.conjugate import periods, scale
from bayesjax.panel.kernels.slopes import Slopes, between_units
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures import mixture as mixtures
from bayesjax.panel.mixtures.arrays import Mixture
from bayesjax.panel.mixtures.kind import MixtureKind
from bayesjax.panel.mixtures.labels import by_member


def update(
    noise: Noise, switches: Switches, state: State, data: Data, reduced: Reduced, gain: Array
) -> State:
    """One pass over the mean's parameters, given the variances."""
    kind, mixture, sigma2 = switches.effect_mixture, state.mixture, state.variances.sigma2
    prior = data.hyper.effects
    if kind is not None and mixture is not None and kind.has_latents:
        mixture = _draw_labels(noise, kind, mixture, data, reduced, state)
        mixture = mixtures.update_weights(noise, kind, mixture, data.effect_setting, gain)
        mixture = mixtures.draw_inflation(noise, mixture, prior)

    regress = partial(
        Slopes.of, switches, data, reduced, regression.within_gram(reduced, sigma2), sigma2
    )
    # Where the sweep is cheap, this move would cost more than it gains.
    stretches_first = kind is not None and kind.learns_scale and data.reduced is None
    if stretches_first and mixture is not None:
        mixture, (first, fitted), log_steps = scale.stretch_marginally(
            noise, mixture, prior.scale, regress, state.tuning, gain
        )
        state = state._replace(tuning=log_steps)
    else:
        first = fitted = regress(mixture)
    has_latents = kind is not None and kind.has_latents
    # beta's standardised deviation is independent of the scale, so it outlasts that move.
    beta = fitted.draw(noise, first.deviation(state.shared["beta"]) if has_latents else None)
    state = state._replace(shared=state.shared | {"beta": beta})
    between, projected, contrast = fitted.between, reduced.projected, regression.contrast(beta)

    if switches.time_effects:
        projected, gram = periods.regression_on_intercepts(state, data, reduced)
        between, _ = between_units(kind, mixture, data, reduced.root, projected, sigma2)
        gram = gram + (0 if between is None else between.gram)
        drawn, intercepts = periods.draw(noise, state.shared, data, gram)
        state, contrast = (
            state._replace(shared=state.shared | drawn),
            regression.contrast(intercepts),
        )

    h = linalg.matvec(projected, contrast)
    if kind is None or mixture is None or between is None:
        root = reduced.root + linalg.identity(len(h), 1) * ~data.is_real
        return state._replace(effects=regression.draw_flat_effects(noise, root, h, sigma2))
    state = state._replace(mixture=mixtures.draw_means(noise, mixture, between, contrast))
    return _draw_effects(
        noise, kind, state, data, reduced.root, h, None if stretches_first else gain
    )


def _draw_labels(
    noise: Noise, kind: MixtureKind, mixture: Mixture, data: Data, reduced: Reduced, state: State
) -> Mixture:
    """Memberships, with lambda integrated out."""
    h, sigma2 = (
        regression.pseudo_observations(reduced, state.shared["beta"]),
        state.variances.sigma2,
    )
    draw = partial(population.draw_memberships, kind, mixture, data.effect_conditions, h, sigma2)
    if reduced.balanced is None or len(sigma2) > 1 or not kind.spread or kind.skew:
        return draw(noise, reduced.root)
    # Units with equal regressors and variances share each component's variance. Only one branch
    # runs, so both may take the same variates.
    variates = {"uniform": noise.uniform(h.shape[-1:])}
    labels = jax.lax.cond(
        reduced.balanced,
        lambda: draw(Noise(variates), reduced.root[..., :1], reduced.length > 0).labels,
        lambda: draw(Noise(variates), reduced.root).labels,
    )
    return mixture._replace(labels=labels)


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
    centre = mixtures.unit_means(mixture.means, mixture.labels, c)
    factors, common = mixtures.unit_factors(mixture), mixture.scale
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
            state.tuning,
            gain,
        )
        common, factors = multipliers[:, None] * common, multipliers[:, None, None] * factors
        state = state._replace(tuning=log_steps)
    standard = regression.draw_deviations(noise, root, surprise, sigma2, factors)
    deviations = linalg.matvec(by_member(mixture.shapes, mixture.labels), standard)
    if kind.learns_scale and len(root) > 1:  # Stretching leaves the correlations as they are.
        common = scale.regress(noise, prior.scale, root, surprise, sigma2, deviations)
    return state._replace(
        effects=centre + linalg.matvec(common[..., None], deviations),
        mixture=mixtures.draw_spread(
            noise, kind, mixture._replace(scale=common), prior, deviations
        ),
    )
