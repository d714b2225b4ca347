"""The log posterior density, with memberships summed out and unit effects integrated out.

Each unit's likelihood is a sum over the pairs of a variance and a component of the effects. Under
t shocks lambda has no closed-form integral, so unless it takes only a few values the gamma
weights are parameters too. So are the outcomes that are missing in a gap, or censored.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp

from bayesjax.mcmc.kernel import Record
from bayesjax.mcmc.nuts import Target
from bayesjax.numerics import linalg, variates
from bayesjax.numerics.noise import Noise, with_noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, State
from bayesjax.panel.kernels import outcomes, population, regression, report, start
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.regression import Observations
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures import density as mixture_density
from bayesjax.panel.mixtures.report import Components, pick

Params = dict[str, Any]


class Evaluation(NamedTuple):
    """The model at one point."""

    state: State  # with placeholders for what is integrated out
    log_prior: Array
    table: Array  # (J, K, N): the joint log density of a unit's data, variance and component
    options: Array  # (J, N): the variances
    components: Components | None
    observations: Observations


@dataclass(frozen=True)
class Density(Target):
    """The panel model as a target for NUTS and for optimisers."""

    switches: Switches

    @property
    def _has_weights(self) -> bool:
        kind = self.switches.effect_mixture
        return not self.switches.likelihood.is_conjugate and (kind is None or kind.spread)

    def initial_params(self, rng: np.random.Generator, data: Data) -> Params:
        switches, data = self.switches, jax.device_get(data)
        state = start.initial_state(rng, switches, data)
        params: Params = {}
        for block in Assembly.of(switches, data.equations).blocks:
            params |= block.initial_params(rng, state.shared)
        if switches.effect_mixture is not None and state.mixture is not None:
            params["effects"] = mixture_density.initial_params(
                rng, switches.effect_mixture, state.mixture
            )
        params |= switches.variance_prior.initial_params(rng, state.variances)
        if self._has_weights:
            params["weights"] = rng.normal(0, 0.3, data.equations.y.shape)
        if state.outcomes is not None:
            params["outcomes"] = rng.normal(0, 0.3, state.outcomes.shape)
        return params

    def log_density(self, params: Params, data: Data) -> jax.Array:
        evaluation = self._evaluate(params, data)
        return jnp.sum(logsumexp(evaluation.table, axis=(0, 1))) + evaluation.log_prior

    def record(self, key: jax.Array, params: Params, data: Data) -> Record:
        state = with_noise(_complete, key, self._evaluate(params, data))
        return report.record(self.switches, state, data)

    def _evaluate(self, params: Params, data: Data) -> Evaluation:
        switches, equations, shared = self.switches, data.equations, dict[str, Array]()
        model = Assembly.of(switches, equations)
        variances, options, log_shares, log_prior = switches.variance_prior.density(params, data)
        for block in model.blocks:
            values, density = block.constrain(params, data)
            shared, log_prior = shared | values, log_prior + density
        log_prior += model.log_prior(shared | {"sigma2": options[0]}, data)
        if equations.latent is not None:
            drawn, density = _outcomes(params["outcomes"], data)
            equations, log_prior = outcomes.completed(equations, drawn), log_prior + density
        mixture, components = None, None
        if (kind := switches.effect_mixture) is not None:
            mixture, density = mixture_density.constrain(
                kind, params["effects"], data.effect_setting
            )
            components = Components.of(kind, mixture, data.effect_conditions)
            log_prior += density

        cells, length = model.cells(shared, equations), linalg.total(equations.observed, axis=0)
        log_prior -= jnp.sum(equations.observed * cells.log_factors) / 2
        weights = jnp.exp(-cells.log_factors)
        if self._has_weights:
            own, density = _weights(params["weights"], shared["nu"], equations.observed)
            weights, log_prior = weights * own, log_prior + density
        observations = Observations.of(equations, cells.residuals, weights)
        if model.continuous.has_weights and components is not None and not self._has_weights:
            shocks = cells.residuals[:, None] - linalg.dot(
                equations.w[:, :, None], components.means
            )
            squares = (shocks**2 * weights[:, None])[:, None] / options[:, None]
            table = model.continuous.log_density(shared, squares, equations.observed)
            table += components.log_weights - (length * jnp.log(options) / 2)[:, None]
        else:
            table = _gaussian_table(observations, length, options, components)
        state = State(shared, jnp.zeros(()), mixture, variances)
        table += log_shares[:, None]
        return Evaluation(state, log_prior, table, options, components, observations)


def has_jumps(data: Data) -> bool:
    """Whether a missing outcome can cross the bound, and so switch the next `at_bound` term."""
    latent = data.equations.latent
    return latent is not None and latent.missing is not None and bool(latent.sides)


def _gaussian_table(
    observations: Observations, length: Array, options: Array, components: Components | None
) -> jax.Array:
    root, h, squares = observations
    within = -((length - len(h)) * jnp.log(options) + squares / options)[:, None] / 2
    if components is None:
        return within - jnp.sum(jnp.log(linalg.diagonal(root)), axis=0)
    between = jax.vmap(partial(population.log_likelihoods, components, root, h))(options)
    return within + between + components.log_weights


def _outcomes(standardised: Array, data: Data) -> tuple[jax.Array, jax.Array]:
    """y, from offsets in units of a typical shock, and their Jacobian. Other cells are dummies."""
    latent, guess, scale = data.equations.latent, data.equations.y, jnp.sqrt(data.hyper.sigma2[1])
    assert latent is not None
    drawn, density = jnp.asarray(guess), -(standardised**2) / 2
    if latent.missing is not None:
        drawn = jnp.where(latent.missing, guess + scale * standardised, drawn)
        density = jnp.where(latent.missing, 0, density)
    for sign, bound, censored, _ in latent.sides:
        if censored is not None:
            drawn = jnp.where(censored, bound - sign * scale * jax.nn.softplus(standardised), drawn)
            density = jnp.where(censored, jax.nn.log_sigmoid(standardised), density)
    return drawn, jnp.sum(density)


def _weights(standardised: Array, df: Array, observed: Array) -> tuple[jax.Array, jax.Array]:
    """tau, from log(tau) over its rough spread, with its prior and its factor in the likelihood."""
    half = df / 2
    log_weights = standardised / jnp.sqrt(half)
    weights = jnp.exp(log_weights)
    prior = (half - 0.5) * jnp.log(half) - gammaln(half) + half * (log_weights - weights)
    return weights, jnp.sum(
        jnp.where(observed > 0, prior + log_weights / 2, -(standardised**2) / 2)
    )


def _complete(noise: Noise, evaluation: Evaluation) -> State:
    """Draw the memberships, and then the effects, from their exact conditionals."""
    state, _, table, options, components, (root, h, _) = evaluation
    pairs = variates.categorical(noise, table.reshape(-1, table.shape[-1]))
    variance_labels, labels = jnp.divmod(pairs, table.shape[1])
    sigma2 = options[0] if len(options) == 1 else pick(options, variance_labels)
    spread = state.variances._replace(sigma2=sigma2)
    if spread.mixture is not None:
        spread = spread._replace(mixture=spread.mixture._replace(labels=variance_labels))
    state = state._replace(variances=spread)
    if components is None or state.mixture is None:
        return state._replace(effects=regression.draw_flat_effects(noise, root, h, sigma2))
    effects = population.effects_given_labels(noise, components, labels, root, h, sigma2)
    return state._replace(effects=effects, mixture=state.mixture._replace(labels=labels))
