"""The spatial panel's log density, for NUTS and the optimiser."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.mcmc.kernel import Record
from bayesjax.mcmc.nuts import Target
from bayesjax.numerics.types import Array
from bayesjax.spatial.kernels import missing, terms
from bayesjax.spatial.kernels.arrays import Data, Switches
from bayesjax.spatial.kernels.gibbs import State, recorded


@dataclass(frozen=True)
class Density(Target):
    """The posterior with the fixed effects integrated out."""

    switches: Switches

    def initial_params(self, rng: np.random.Generator, data: Data) -> dict[str, Any]:
        data, switches = jax.device_get(data), self.switches
        spillovers, beta, variances, error_rho = terms.start_near_least_squares(rng, switches, data)
        params = {
            "beta": np.append(beta, spillovers[: 2 * switches.is_dynamic]),
            "log_sigma2": np.log(variances).mean(),
        }
        if switches.has_lag:
            params["logit_rho"] = logit_within(terms.rhos_of(switches, spillovers), data.support.T)
        if data.errors is not None and error_rho is not None:
            params["logit_error_rho"] = logit_within(error_rho, data.errors.support)
        if data.missing is not None:
            params["missing"] = rng.normal(size=len(data.missing.cells)) / 2
        return params | ({"log_variances": np.log(variances)} if switches.unit_variances else {})

    def log_density(self, params: dict[str, Any], data: Data) -> jax.Array:
        switches, (state, beta) = self.switches, self._constrain(params, data)
        data = missing.completed(switches, data, state.latent)
        form, total = terms.Moments.of(switches, data, state.variances).form(data, state.error_rho)
        contrast = jnp.concatenate([-beta, -state.rho, jnp.ones(1)])
        total += terms.spillover_terms(switches, data, state.rho) - contrast @ form @ contrast / 2
        if state.error_rho is not None:
            total += terms.error_terms(data, state.error_rho)
        if data.missing is not None:
            total -= jnp.sum(data.missing.has_prior * params["missing"] ** 2) / 2
        for name in sorted(params.keys() & {"logit_rho", "logit_error_rho"}):
            total += jnp.sum(jax.nn.log_sigmoid(params[name]) + jax.nn.log_sigmoid(-params[name]))

        log_sigma2, (shape, rate) = params["log_sigma2"], data.sigma2_prior
        if not switches.unit_variances:
            return total - (shape + data.df / 2) * log_sigma2 - rate * jnp.exp(-log_sigma2)
        log_v = params["log_variances"] - log_sigma2
        total -= data.df * jnp.sum(params["log_variances"]) / 2
        total -= data.shapes[0] * jnp.sum(log_v + jnp.exp(-log_v))
        return total + shape * log_sigma2 - rate * jnp.exp(log_sigma2)

    def record(self, key: jax.Array, params: dict[str, Any], data: Data) -> Record:
        return recorded(
            self.switches, *self._constrain(params, data), jnp.exp(params["log_sigma2"])
        )

    def _constrain(self, params: dict[str, Any], data: Data) -> tuple[State, Array]:
        size = len(params["beta"]) - 2 * self.switches.is_dynamic
        spillovers, error_rho = params["beta"][size:], None
        if self.switches.has_lag:
            spillovers = jnp.append(spillovers, _within(params["logit_rho"], data.support.T))
        if data.errors is not None:
            error_rho = _within(params["logit_error_rho"], data.errors.support)
        variances = jnp.exp(params.get("log_variances", params["log_sigma2"][None]))
        state = State(spillovers, variances, jnp.zeros(0), error_rho, params.get("missing"))
        return state, params["beta"][:size]


def logit_within(value: Array, ends: Array) -> np.ndarray:
    """The unconstrained value of one between two ends."""
    return np.log((value - ends[0]) / (ends[1] - value))


def _within(logit: Array, ends: Array) -> jax.Array:
    return ends[0] + (ends[1] - ends[0]) * jax.nn.sigmoid(logit)
