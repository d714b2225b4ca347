"""The log posterior density, with the memberships summed out.

Each unit's likelihood is a sum over the pairs of a variance and a component of the effects. Where
the shocks are normal given their weights, lambda is integrated out too. Under t shocks the weights
are then parameters, unless lambda takes only a few values. So are the outcomes that are missing in
a gap, or censored. Under any other likelihood lambda is non-centred: it is its component's mean,
plus that component's factor times parameters of the unit's own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp

from bayesjax.mcmc.kernel import Record
from bayesjax.mcmc.nuts import Target
from bayesjax.numerics import linalg, variates
from bayesjax.numerics.noise import Noise, with_noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks import outcomes
from bayesjax.panel.blocks.arrays import Data, Equations, State
from bayesjax.panel.blocks.block import Params, Values
from bayesjax.panel.blocks.likelihoods.likelihood import Histories
from bayesjax.panel.kernels import population, regression, report, start
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.regression import Observations
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures import density as mixture_density
from bayesjax.panel.mixtures.report import Components, pick


class Point(NamedTuple):
    """All that the units share, at some parameters."""

    model: Assembly
    shared: Values
    equations: Equations  # with the latent outcomes filled in
    options: Array  # (J, N): the variances
    components: Components | None


class Units(NamedTuple):
    """The units' side of the density."""

    table: Array  # (J, K, N): the log density of a unit's data and component, given its variance
    log_density: Array | float  # what is not in the table
    draw_effects: Callable[[Noise, Array, Array], Array]  # given the labels and sigma2


@dataclass(frozen=True)
class Density(Target):
    """The panel model as a target for NUTS and for optimisers."""

    switches: Switches

    @property
    def _has_weights(self) -> bool:
        kind = self.switches.effect_mixture
        likelihood = self.switches.likelihood
        is_mixed = likelihood.is_normal_given_weights and not likelihood.is_conjugate
        return is_mixed and (kind is None or kind.spread)

    def initial_params(self, rng: np.random.Generator, data: Data) -> Params:
        switches = self.switches
        data = jax.device_get(data)
        state = start.initial_state(rng, switches, data)
        kind = switches.effect_mixture

        def of_blocks() -> Params:
            params: Params = {}
            for block in Assembly.of(switches, data.equations).blocks:
                params |= block.initial_params(rng, state.shared)
            return params

        def of_mixture() -> Params:
            if kind is None or state.mixture is None:
                return {}
            return {"effects": mixture_density.initial_params(rng, kind, state.mixture)}

        params = of_blocks() | of_mixture()
        if not switches.likelihood.is_normal_given_weights:
            if kind is None or kind.spread:
                params["deviations"] = rng.normal(0, 0.3, state.effects.shape)
            if kind is not None and kind.skew:
                params["half_normals"] = rng.normal(0, 0.3, state.effects.shape[1])
        params |= switches.variance_prior.initial_params(rng, state.variances)
        if self._has_weights:
            params["weights"] = rng.normal(0, 0.3, data.equations.y.shape)
        if state.outcomes is not None:
            params["outcomes"] = rng.normal(0, 0.3, state.outcomes.shape)
        return params

    def log_density(self, params: Params, data: Data) -> jax.Array:
        _, _, units = self._evaluate(params, data)
        return jnp.sum(logsumexp(units.table, axis=(0, 1))) + units.log_density

    def record(self, key: jax.Array, params: Params, data: Data) -> Record:
        state = with_noise(_complete, key, *self._evaluate(params, data))
        return report.record(self.switches, state, data)

    def _evaluate(self, params: Params, data: Data) -> tuple[State, Point, Units]:
        """The state has placeholders for what is summed out, and the units have all the priors."""
        switches = self.switches
        equations = data.equations
        model = Assembly.of(switches, equations)
        variances, options, log_shares, log_prior = switches.variance_prior.density(params, data)
        shared: Values = {}
        for block in model.blocks:
            values, density = block.constrain(params, data)
            shared |= values
            log_prior += density
        draw = shared | {"sigma2": options[0]}
        log_prior += sum(block.log_prior(draw, data) for block in model.blocks)
        if equations.latent is not None:
            drawn, density = _outcomes(params["outcomes"], data)
            equations = outcomes.completed(equations, drawn)
            log_prior += density
        mixture = components = None
        if (kind := switches.effect_mixture) is not None:
            setting = data.effect_setting
            mixture, density = mixture_density.constrain(kind, params["effects"], setting)
            components = Components.of(kind, mixture, setting.conditions)
            log_prior += density

        point = Point(model, shared, equations, options, components)
        method = self._integrated if model.likelihood.is_normal_given_weights else _noncentred
        table, density, draw_effects = method(params, point)
        units = Units(table + log_shares[:, None], log_prior + density, draw_effects)
        return State(shared, jnp.zeros(()), mixture, variances), point, units

    def _integrated(self, params: Params, point: Point) -> Units:
        model, shared, equations, options, components = point
        cells = model.cells(shared, equations)
        length = linalg.total(equations.observed, axis=0)
        log_density = -jnp.sum(equations.observed * cells.log_factors) / 2
        weights = jnp.exp(-cells.log_factors)
        if self._has_weights:
            tau, density = _weights(params["weights"], shared["nu"], equations.observed)
            weights *= tau
            log_density += density
        seen = Observations.of(equations, cells.residuals, weights)
        if model.continuous.has_weights and components is not None and not self._has_weights:
            fitted = linalg.dot(equations.w[:, :, None], components.means)
            squares = (cells.residuals[:, None] - fitted) ** 2 * weights[:, None]
            squares = squares[:, None] / options[:, None]
            table = model.continuous.log_density(shared, squares, equations.observed)
            table += components.log_weights - (length * jnp.log(options) / 2)[:, None]
        else:
            table = _gaussian_table(seen, length, options, components)

        def draw_effects(noise: Noise, labels: Array, sigma2: Array) -> Array:
            root, h, _ = seen
            if components is None:
                return regression.draw_flat_effects(noise, root, h, sigma2)
            return population.effects_given_labels(noise, components, labels, root, h, sigma2)

        return Units(table, log_density, draw_effects)


def _noncentred(params: Params, point: Point) -> Units:
    model, shared, equations, options, components = point
    log_weights, effects, factors, skews = components or (
        0,
        params["deviations"][:, None],
        None,
        None,
    )
    effects = jnp.broadcast_to(effects, (*effects.shape[:2], equations.y.shape[1]))
    log_prior = jnp.zeros(())
    if factors is not None:
        effects += linalg.matvec(factors[..., None], params["deviations"])
        log_prior -= jnp.sum(params["deviations"] ** 2) / 2
    if skews is not None:
        half_normals = jax.nn.softplus(params["half_normals"])
        effects += skews[..., None] * half_normals
        log_prior += jnp.sum(jax.nn.log_sigmoid(params["half_normals"]) - half_normals**2 / 2)
    cells = model.cells(shared, equations)
    precisions = cells.precisions(equations)
    histories = Histories(cells.residuals, precisions, equations.w[1:], equations.responses)

    def log_likelihoods(sigma2: Array) -> Array:
        precision = jnp.broadcast_to(1 / sigma2, effects.shape[1:])
        by_equation = model.likelihood.log_constant(shared) - jnp.log(sigma2) / 2
        kernel = model.likelihood.log_kernel(shared, histories, effects, precision)
        return kernel + linalg.total(equations.observed, axis=0) * by_equation

    log_prior -= jnp.sum(equations.observed * cells.log_factors) / 2
    table = log_weights + jax.lax.map(log_likelihoods, options)
    return Units(table, log_prior, lambda _, labels, __: pick(effects, labels))


def has_jumps(data: Data) -> bool:
    """Whether a missing outcome can cross the bound, and so switch the next `at_bound` term."""
    latent = data.equations.latent
    return latent is not None and latent.missing is not None and bool(latent.sides)


def _gaussian_table(
    observations: Observations, length: Array, options: Array, components: Components | None
) -> jax.Array:
    """A unit's h is N(R m, sigma2 I + R F F' R'), and the rest of its residuals N(0, sigma2)."""
    root, h, squares = observations
    within = -((length - len(h)) * jnp.log(options) + squares / options)[:, None] / 2
    if components is None:
        return within - jnp.sum(jnp.log(linalg.diagonal(root)), axis=0)
    between = jax.vmap(partial(population.log_likelihoods, components, root, h))(options)
    return within + between + components.log_weights


def _outcomes(standardised: Array, data: Data) -> tuple[jax.Array, jax.Array]:
    """y, from offsets in units of a typical shock, and their Jacobian. Other cells are dummies."""
    latent = data.equations.latent
    assert latent is not None
    scale = jnp.sqrt(data.hyper.sigma2[1])
    drawn = jnp.asarray(data.equations.y)
    density = -(standardised**2) / 2
    if latent.missing is not None:
        drawn = jnp.where(latent.missing, drawn + scale * standardised, drawn)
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


def _complete(noise: Noise, state: State, point: Point, units: Units) -> State:
    """Draw the memberships, and then the effects, from their exact conditionals."""
    pairs = variates.categorical(noise, units.table.reshape(-1, units.table.shape[-1]))
    variance_labels, labels = jnp.divmod(pairs, units.table.shape[1])
    sigma2 = point.options[0] if len(point.options) == 1 else pick(point.options, variance_labels)
    of_variances = state.variances.mixture
    of_variances = of_variances and of_variances._replace(labels=variance_labels)
    return state._replace(
        effects=units.draw_effects(noise, labels, sigma2),
        mixture=state.mixture and state.mixture._replace(labels=labels),
        variances=state.variances._replace(sigma2=sigma2, mixture=of_variances),
    )
