"""A proposal for each unit's effects where the outcome is discrete: their approximate posterior."""

import jax
import jax.numpy as jnp

from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.approximation import Approximation
from bayesjax.panel.blocks.arrays import Data
from bayesjax.panel.kernels import population
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.regression import Observations
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures.report import Components, Draw

# The proposal has this share of the approximation's precision, so it is wider than the target.
PRECISION_SHARE = 0.6


class Proposal:
    """At one recorded draw of what the units share."""

    def __init__(
        self, switches: Switches, draw: Draw, data: Data, approximation: Approximation
    ) -> None:
        assert switches.effect_mixture is not None
        self.switches = switches
        self.draw = draw
        self.approximation = approximation
        self.equations = equations = data.equations
        self.model = Assembly.of(switches, equations)
        self.mixture = Components.recorded(
            switches.effect_mixture, draw, "effects", data.effect_conditions
        )
        residuals = self.model.cells(draw, equations).residuals
        self.seen = Observations.approximate(approximation, equations, residuals, PRECISION_SHARE)

    def draw_effects(self, noise: Noise) -> tuple[jax.Array, jax.Array]:
        """Effects, and the log of the approximate likelihood's integral over them."""
        root, h, _ = self.seen
        return population.draw_effects(noise, self.mixture, root, h, jnp.ones(1))

    def log_weight(self, effects: Array) -> jax.Array:
        """The log likelihood less its approximation."""
        equations = self.equations
        shocks = self.model.shocks(self.draw, equations, effects)
        logs = self.model.likelihood.log_cells(self.draw, equations, shocks, equations.observed)
        return linalg.total(logs, axis=0) + self.seen.misfit(effects) / 2

    def revised(self, effects: Array, gain: Array) -> Approximation:
        """The approximation, after one more draw of the effects."""
        shocks = self.model.shocks(self.draw, self.equations, effects)
        score, information = self.model.discrete.slopes(self.draw, self.equations, shocks)
        return self.approximation.toward(score, information, shocks, gain)


def first_approximation(data: Data) -> Approximation:
    """Standard normal shocks, from which it is learned."""
    observed = data.equations.observed
    return Approximation(observed, 0 * observed, jnp.zeros(()), jnp.zeros(()))
