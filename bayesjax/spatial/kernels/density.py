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
        spillovers, contrast, variances, error_rho = terms.near_least_squares(rng, switches, data)
        rho = terms.rhos_of(switches, spillovers)
        params = {"beta": -contrast[: -1 - len(rho)], "log_sigma2": np.log(variances).mean()}
        if switches.has_lag:
            params["logit_rho"] = logit_within(rho, data.support.T)
        if data.errors is not None and error_rho is not None:
            params["logit_error_rho"] = logit_within(error_rho, data.errors.support)
        if data.missing is not None:
            params["missing"] = rng.normal(size=len(data.missing.cells)) / 2
        return params | ({"log_variances": np.log(variances)} if switches.unit_variances else {})

    def log_density(self, params: dict[str, Any], data: Data) -> jax.Array:
        switches, (state, contrast) = self.switches, self._constrain(params, data)
        data = missing.completed(switches, data, state.latent)
        form, total = terms.Moments.of(switches, data, state.variances).form(data, state.error_rho)
        total += terms.spillover_terms(switches, data, state.rho) - contrast @ form @ contrast / 2
        total += terms.error_terms(data, state.error_rho)
        if data.missing is not None:
            total -= jnp.sum(missing.prior_residuals(data.missing, params["missing"]) ** 2) / 2
        total += sum(log_jacobian(params[name]) for name in params if name.startswith("logit_"))

        log_sigma2, (shape, rate) = params["log_sigma2"], data.sigma2_prior
        if not switches.unit_variances:
            return total - (shape + data.df / 2) * log_sigma2 - rate * jnp.exp(-log_sigma2)
        log_v = params["log_variances"] - log_sigma2
        total -= data.df * jnp.sum(params["log_variances"]) / 2
        total -= data.shapes[0] * jnp.sum(log_v + jnp.exp(-log_v))
        return total + shape * log_sigma2 - rate * jnp.exp(log_sigma2)

    def record(self, key: jax.Array, params: dict[str, Any], data: Data) -> Record:
        state, contrast = self._constrain(params, data)
        return recorded(self.switches, state, contrast, jnp.exp(params["log_sigma2"]))

    def _constrain(self, params: dict[str, Any], data: Data) -> tuple[State, Array]:
        """The state, and v."""
        rho, error_rho = jnp.zeros(0), None
        if self.switches.has_lag:
            rho = within(params["logit_rho"], data.support.T)
        contrast = terms.contrast_of(params["beta"], rho)
        spillovers = terms.spillovers_of(self.switches, data, contrast)
        if data.errors is not None:
            error_rho = within(params["logit_error_rho"], data.errors.support)
        variances = jnp.exp(params.get("log_variances", params["log_sigma2"][None]))
        state = State(spillovers, variances, jnp.zeros(0), error_rho, params.get("missing"))
        return state, contrast


def logit_within(value: Array, ends: Array) -> np.ndarray:
    """The unconstrained value of one between two ends."""
    return np.log((value - ends[0]) / (ends[1] - value))


def within(logit: Array, ends: Array) -> jax.Array:
    """The inverse of `logit_within`."""
    return ends[0] + (ends[1] - ends[0]) * jax.nn.sigmoid(logit)


def log_jacobian(logits: Array) -> jax.Array:
    """Of `within`, but for the widths of the intervals."""
    return jnp.sum(jax.nn.log_sigmoid(logits) + jax.nn.log_sigmoid(-logits))
