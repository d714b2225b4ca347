"""The log posterior density, with memberships summed out and unit effects integrated out.

Each unit's likelihood is a sum over the pairs of a variance and a component of the effects. Under
t shocks lambda has no closed-form integral, so unless it takes only a few values the gamma
weights are parameters too. So are the outcomes that are missing in a gap, or censored.
"""

from dataclasses import dataclass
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
from bayesjax.panel.kernels import (
    outcomes,
    periods,
    population,
    regression,
    report,
    start,
    tails,
    volatility,
)
from bayesjax.panel.kernels.arrays import Data, Periods, Reduced, State, Tails, Volatility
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
    reduced: Reduced


@dataclass(frozen=True)
class Density(Target):
    """The panel model as a target for NUTS and for optimisers."""

    switches: Switches

    @property
    def _has_weights(self) -> bool:
        kind = self.switches.effect_mixture
        return self.switches.student and (kind is None or kind.spread)

    def initial_params(self, rng: np.random.Generator, data: Data) -> Params:
        switches, data = self.switches, jax.device_get(data)
        state = start.initial_state(rng, switches, data)
        params: Params = {"beta": state.beta}
        if switches.effect_mixture is not None and state.mixture is not None:
            params["effects"] = mixture_density.initial_params(
                rng, switches.effect_mixture, state.mixture
            )
        params |= switches.variance_prior.initial_params(rng, state.variances)
        if state.tails is not None:
            params["log_excess_df"] = state.tails.log_excess_df
        if self._has_weights:
            params["weights"] = rng.normal(0, 0.3, data.equations.y.shape)
        if state.periods is not None:
            params["periods"] = {
                "offsets": np.zeros(len(state.periods.level) - 1),
                "drift": state.periods.drift,
                "log_variance": np.log(state.periods.variance),
            }
        if state.volatility is not None:
            params["volatility"] = rng.normal(0, 0.02, len(state.volatility.coefficients))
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
        switches, hyper, beta = self.switches, data.hyper, params["beta"]
        placeholder = jnp.zeros(())
        spread, options, log_shares, log_prior = switches.variance_prior.density(params, data)

        sd = hyper.beta_sd
        if switches.beta_scales_with_sigma2:
            sd = sd * jnp.where(hyper.tied_betas, jnp.sqrt(options[0, 0]), 1)
        log_prior -= jnp.sum(((beta - hyper.beta_mean) / sd) ** 2 / 2 + jnp.log(sd))
        walk, equations = None, data.equations
        if equations.latent is not None:
            drawn, density = _outcomes(params["outcomes"], data)
            equations = outcomes.completed(equations, drawn)
            log_prior += density
        if switches.time_effects:
            walk, density = _periods(params["periods"], data)
            equations = regression.without_periods(equations, walk.level)
            log_prior += density
        shocks, weights = None, None
        if switches.student:
            shocks = Tails(params["log_excess_df"], placeholder, placeholder)
            df = tails.degrees_of_freedom(shocks.log_excess_df)
            log_prior += tails.df_log_prior(shocks.log_excess_df, hyper.df)
        if self._has_weights:
            weights, density = _weights(params["weights"], df, equations.observed)
            log_prior += density
        varying, factors = None, jnp.ones((1, 1))
        if (terms := equations.volatility) is not None:
            varying = Volatility(params["volatility"], placeholder)
            logs = volatility.log_factors(terms, varying.coefficients)
            factors = jnp.exp(-logs)
            weights = factors if weights is None else factors * weights
            log_prior += volatility.log_prior(terms, varying.coefficients)
            log_prior -= jnp.sum(equations.observed * logs) / 2
        mixture, components = None, None
        if (kind := switches.effect_mixture) is not None:
            mixture, density = mixture_density.constrain(
                kind, params["effects"], data.effect_setting
            )
            components = Components.of(kind, mixture, data.effect_conditions)
            log_prior += density

        reduced = regression.reduce_units(equations, weights)
        if switches.student and components is not None and not self._has_weights:
            outcome = equations.y - linalg.dot(equations.x, beta)
            misfit = outcome[:, None] - linalg.dot(equations.w[:, :, None], components.means)
            squares = (misfit**2 * factors[:, None])[:, None] / options[:, None]
            table = tails.log_likelihood(df, squares, equations.observed) + components.log_weights
            table -= (reduced.length * jnp.log(options) / 2)[:, None]
        else:
            table = _gaussian_table(reduced, beta, options, components)
        state = State(beta, placeholder, mixture, spread, shocks, walk, placeholder, varying)
        return Evaluation(
            state, log_prior, table + log_shares[:, None], options, components, reduced
        )


def has_jumps(data: Data) -> bool:
    """Whether a missing outcome can cross the bound, and so switch the next `at_bound` term."""
    latent = data.equations.latent
    return latent is not None and latent.missing is not None and latent.bound is not None


def _gaussian_table(
    reduced: Reduced, beta: Array, options: Array, components: Components | None
) -> jax.Array:
    h = regression.pseudo_observations(reduced, beta)
    squares = regression.within_squares(reduced, beta)
    within = -((reduced.length - len(h)) * jnp.log(options) + squares / options)[:, None] / 2
    if components is None:
        return within - jnp.sum(jnp.log(linalg.diagonal(reduced.root)), axis=0)

    def between(sigma2: Array) -> jax.Array:
        return population.log_likelihoods(components, reduced.root, h, sigma2)

    return within + jax.vmap(between)(options) + components.log_weights


def _periods(params: Params, data: Data) -> tuple[Periods, jax.Array]:
    """Offsets from the anchors, in units of a typical shock to g. Those not free are dummies."""
    hyper, log_variance = data.hyper, params["log_variance"]
    (shape, scale), offsets = hyper.period_variance, jnp.append(0, params["offsets"])
    level = hyper.period_anchors + hyper.period_is_free * offsets * jnp.sqrt(scale)
    innovations = periods.innovation_matrix(hyper.period_gaps) @ jnp.append(level, params["drift"])
    density = (
        -(shape + len(innovations) / 2) * log_variance
        - (scale + jnp.sum(innovations**2) / 2) * jnp.exp(-log_variance)
        - (params["drift"] / hyper.drift_sd) ** 2 / 2
        - jnp.sum(jnp.where(hyper.period_is_free, 0, offsets**2)) / 2
    )
    return Periods(level, params["drift"], jnp.exp(log_variance)), density


def _outcomes(standardised: Array, data: Data) -> tuple[jax.Array, jax.Array]:
    """y, from offsets in units of a typical shock, and their Jacobian. Other cells are dummies."""
    latent, guess, scale = data.equations.latent, data.equations.y, jnp.sqrt(data.hyper.sigma2[1])
    assert latent is not None
    drawn, density = jnp.asarray(guess), -(standardised**2) / 2
    if latent.missing is not None:
        drawn = jnp.where(latent.missing, guess + scale * standardised, drawn)
        density = jnp.where(latent.missing, 0, density)
    if latent.censored is not None and latent.bound is not None:
        below = latent.bound - scale * jax.nn.softplus(standardised)
        drawn = jnp.where(latent.censored, below, drawn)
        density = jnp.where(latent.censored, jax.nn.log_sigmoid(standardised), density)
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
    state, _, table, options, components, reduced = evaluation
    pairs = variates.categorical(noise, table.reshape(-1, table.shape[-1]))
    variance_labels, labels = jnp.divmod(pairs, table.shape[1])
    sigma2 = options[0] if len(options) == 1 else pick(options, variance_labels)
    spread = state.variances._replace(sigma2=sigma2)
    if spread.mixture is not None:
        spread = spread._replace(mixture=spread.mixture._replace(labels=variance_labels))
    state, h = state._replace(variances=spread), regression.pseudo_observations(reduced, state.beta)
    if components is None or state.mixture is None:
        return state._replace(effects=regression.draw_flat_effects(noise, reduced.root, h, sigma2))
    effects = population.effects_given_labels(noise, components, labels, reduced.root, h, sigma2)
    return state._replace(effects=effects, mixture=state.mixture._replace(labels=labels))
