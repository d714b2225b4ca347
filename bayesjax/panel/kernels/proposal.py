"""A proposal for each unit's effects where no step is conjugate.

It is a defensive mixture (Hesterberg 1995) of their prior p, with the probability a, and their
posterior p g / Z under a Gaussian approximation g to the likelihood L. The importance weight is

    L / (a + (1 - a) g / Z),

which is bounded. That matters for a unit with only zeros, whose L is flat on one side.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp

from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.approximation import Approximation
from bayesjax.panel.blocks.arrays import Data
from bayesjax.panel.kernels import population, regression
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.regression import Observations
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures.report import Components, Draw

# The proposal has this share of the approximation's precision, so it is wider than the target.
PRECISION_SHARE = 0.6
PRIOR_SHARE = 0.15


class Proposal:
    """At one recorded draw of what the units share, and given their variances."""

    def __init__(
        self,
        switches: Switches,
        draw: Draw,
        data: Data,
        approximation: Approximation,
        sigma2: Array | float = 1.0,
    ) -> None:
        self.switches = switches
        self.draw = draw
        self.approximation = approximation
        self.equations = equations = data.equations
        self.model = Assembly.of(switches, equations)
        cells = self.model.cells(draw, equations)
        self.sigma2 = sigma2
        self.precisions = cells.precisions(equations) / sigma2
        share = PRECISION_SHARE / sigma2
        self.seen = Observations.approximate(approximation, equations, cells.residuals, share)
        self.mixture = None  # Flat effects have no prior to draw from.
        if (kind := switches.effect_mixture) is not None:
            self.mixture = Components.recorded(kind, draw, "effects", data.effect_conditions)
            table = population.log_likelihoods(self.mixture, *self.seen[:2], jnp.ones(1))
            self.log_evidence = logsumexp(self.mixture.log_weights + table, axis=0)

    def draw_effects(self, noise: Noise, prior_share: Array | float = PRIOR_SHARE) -> jax.Array:
        """With no observations, the posterior is the prior."""
        root, h, _ = self.seen
        if self.mixture is None:
            return regression.draw_flat_effects(noise, root, h, jnp.ones(1))
        is_seen = noise.uniform(self.log_evidence.shape) >= prior_share
        root, h = root * is_seen, h * is_seen
        return population.draw_effects(noise, self.mixture, root, h, jnp.ones(1))[0]

    def log_weight(self, effects: Array) -> jax.Array:
        """By unit. The weight's mean over the proposal is the unit's marginal likelihood."""
        equations = self.equations
        shocks = self.model.shocks(self.draw, equations, effects)
        logs = self.model.likelihood.log_cells(self.draw, equations, shocks, self.precisions)
        log_density = -self.seen.misfit(effects) / 2
        if self.mixture is not None:
            log_density += math.log1p(-PRIOR_SHARE) - self.log_evidence
            log_density = jnp.logaddexp(math.log(PRIOR_SHARE), log_density)
        return linalg.total(logs, axis=0) - log_density

    def revised(self, effects: Array, gain: Array) -> Approximation:
        """The approximation, after one more draw of the effects."""
        shocks = self.model.shocks(self.draw, self.equations, effects)
        slopes = self.model.likelihood.slopes(self.draw, self.equations, shocks, self.precisions)
        score, information = (self.sigma2 * values for values in slopes)
        return self.approximation.toward(score, information, shocks, gain)


def first_approximation(data: Data) -> Approximation:
    """Standard normal shocks, from which it is learned."""
    observed = data.equations.observed
    return Approximation(observed, 0 * observed, jnp.zeros(()), jnp.zeros(()))
