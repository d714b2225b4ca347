"""The log posterior density of a discrete outcome, with the memberships summed out.

A unit's effects are its component's mean plus that component's factor times parameters of its own.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from bayesjax.mcmc.kernel import Record
from bayesjax.mcmc.nuts import Target
from bayesjax.numerics import linalg, variates
from bayesjax.numerics.noise import with_noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, State
from bayesjax.panel.blocks.block import Params
from bayesjax.panel.blocks.likelihoods.likelihood import Histories
from bayesjax.panel.kernels import report, start
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures import density as mixture_density
from bayesjax.panel.mixtures.report import Components, pick


@dataclass(frozen=True)
class DiscreteDensity(Target):
    """For NUTS and for optimisers."""

    switches: Switches

    def initial_params(self, rng: np.random.Generator, data: Data) -> Params:
        kind, data = self.switches.effect_mixture, jax.device_get(data)
        state = start.initial_state(rng, self.switches, data)
        assert kind is not None and state.mixture is not None
        params: Params = {"effects": mixture_density.initial_params(rng, kind, state.mixture)}
        for block in Assembly.of(self.switches, data.equations).blocks:
            params |= block.initial_params(rng, state.shared)
        if kind.spread:
            params["deviations"] = rng.normal(0, 0.3, state.effects.shape)
        if kind.skew:
            params["half_normals"] = rng.normal(0, 0.3, state.effects.shape[1])
        return params

    def log_density(self, params: Params, data: Data) -> jax.Array:
        _, log_prior, table = self._evaluate(params, data)
        return jnp.sum(logsumexp(table, axis=0)) + log_prior

    def record(self, key: jax.Array, params: Params, data: Data) -> Record:
        state, _, table = self._evaluate(params, data)
        labels = with_noise(variates.categorical, key, table)
        mixture = state.mixture and state.mixture._replace(labels=labels)
        state = state._replace(effects=pick(state.effects, labels), mixture=mixture)
        return report.record(self.switches, state, data)

    def _evaluate(self, params: Params, data: Data) -> tuple[State, Array, Array]:
        """A state with (d, K, N) effects, the log prior, and each unit's (K, N) log densities."""
        kind, equations, shared = self.switches.effect_mixture, data.equations, dict[str, Array]()
        model = Assembly.of(self.switches, equations)
        assert kind is not None
        mixture, log_prior = mixture_density.constrain(kind, params["effects"], data.effect_setting)
        for block in model.blocks:
            values, density = block.constrain(params, data)
            shared, log_prior = shared | values, log_prior + density
        log_weights, effects, factors, skews = Components.of(kind, mixture, data.effect_conditions)
        effects = jnp.broadcast_to(effects, (*effects.shape[:2], equations.y.shape[1]))
        if factors is not None:
            effects += linalg.matvec(factors[..., None], params["deviations"])
            log_prior -= jnp.sum(params["deviations"] ** 2) / 2
        if skews is not None:
            half_normals = jax.nn.softplus(params["half_normals"])
            effects += skews[..., None] * half_normals
            log_prior += jnp.sum(jax.nn.log_sigmoid(params["half_normals"]) - half_normals**2 / 2)
        residuals = model.cells(shared, equations).residuals
        histories = Histories(residuals, equations.observed, equations.w[1:], equations.responses)
        table = log_weights + model.likelihood.log_kernel(shared, histories, effects, jnp.ones(1))
        state = State(
            shared, effects, mixture, self.switches.variance_prior.density(params, data).state
        )
        return state, log_prior + model.log_prior(shared, data), table
