"""The panel VAR's log posterior, for NUTS and for optimisers. The units' own are non-centred."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.mcmc.kernel import Record
from bayesjax.mcmc.nuts import Target
from bayesjax.numerics.types import Array
from bayesjax.panel.var import arrays
from bayesjax.panel.var.arrays import Data, Shared, Switches, Tails

Params = dict[str, Any]


@dataclass(frozen=True)
class Density(Target):
    """A parameter that the model lacks follows its prior."""

    switches: Switches

    def initial_params(self, rng: np.random.Generator, data: Data) -> Params:
        data = jax.device_get(data)
        size, _, units = data.y.shape
        return Shared.start(rng, data)._asdict() | {
            "log_excess_df": np.array(rng.normal(1.5, 0.5)),
            "log_scale_sd": np.array(rng.normal(-0.7, 0.2)),
            "scales": rng.normal(0, 0.1, units),
            "effects": rng.normal(0, 0.1, (size, units)),
            "outcomes": rng.normal(0, 0.1, data.is_missing.shape),
        }

    def log_density(self, params: Params, data: Data) -> jax.Array:
        shared, tails, effects, drawn = self._constrained(params, data)
        coefficients = jnp.where(data.prior_sd > 0, shared.coefficients, data.prior_mean)
        shocks = (
            arrays.residuals(coefficients, arrays.completed(data, drawn), data)
            - effects[:, None] * data.observed
        )
        fit = tails.log_likelihoods(
            self.switches, arrays.squares(shared.factors(data)[0], shocks), data
        )
        standard = params["scales"], params["effects"], params["outcomes"] * ~data.is_missing
        squares = sum(jnp.sum(own**2) for own in standard) + jnp.sum(data.observed) * jnp.sum(
            shared.shock_logs
        )
        return jnp.sum(fit) + shared.log_prior(data) + tails.log_prior() - squares / 2

    def record(self, key: jax.Array, params: Params, data: Data) -> Record:
        return arrays.record(*self._constrained(params, data), data)

    def _constrained(self, params: Params, data: Data) -> tuple[Shared, Tails, Array, Array]:
        shared, log_sd = Shared(*(params[name] for name in Shared._fields)), params["log_scale_sd"]
        tails = Tails(
            params["log_excess_df"],
            log_sd,
            self.switches.unit_scales * jnp.exp(log_sd) * params["scales"],
        )
        guesses = jnp.asarray(data.y)[:, data.cells[0], data.cells[1]]
        drawn = guesses + data.is_missing * data.sds[:, None] * params["outcomes"]
        return shared, tails, shared.factors(data)[1] @ params["effects"], drawn
