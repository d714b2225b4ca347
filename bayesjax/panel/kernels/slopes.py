"""beta under normal shocks, with lambda and the components' means integrated out."""

from functools import reduce
from operator import mul
from typing import NamedTuple

import jax
import jax.numpy as jnp

from bayesjax.numerics import elementary, linalg, variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Reduced
from bayesjax.panel.kernels import regression
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures import mixture as mixtures
from bayesjax.panel.mixtures.arrays import Mixture
from bayesjax.panel.mixtures.kind import MixtureKind


class Slopes(NamedTuple):
    """At one value of the memberships and of the components' covariances."""

    between: mixtures.MeanPosterior | None
    factor: Array  # of the precision
    centre: Array  # whitened
    log_likelihood: Array  # of the covariances

    @classmethod
    def of(
        cls,
        switches: Switches,
        data: Data,
        reduced: Reduced,
        within: Array,
        sigma2: Array,
        mixture: Mixture | None,
    ) -> "Slopes":
        """`within` is from `regression.within_gram`."""
        precision = data.hyper.beta_sd**-2
        if switches.beta_scales_with_sigma2:
            precision /= jnp.where(data.hyper.tied_betas, sigma2[0], 1)
        between, log_height = between_units(
            switches.effect_mixture, mixture, data, reduced.root, reduced.projected, sigma2
        )
        gram = within + (0 if between is None else between.gram)
        factor = linalg.cholesky(gram[:-1, :-1] + jnp.diag(precision))
        centre = linalg.solve(factor, gram[:-1, -1] + precision * data.hyper.beta_mean)
        fit = (centre @ centre - gram[-1, -1]) / 2 - jnp.sum(jnp.log(jnp.diagonal(factor)))
        return cls(between, factor, centre, log_height + fit)

    def deviation(self, beta: Array) -> Array:
        """Standardised."""
        return self.factor.T @ beta - self.centre

    def draw(self, noise: Noise, away_from: Array | None) -> jax.Array:
        """beta, which can be overrelaxed away from a `deviation`."""
        deviation = variates.standard_normal(noise, self.centre.shape, away_from)
        return linalg.solve(self.factor, self.centre + deviation, transposed=True)


def between_units(
    kind: MixtureKind | None,
    mixture: Mixture | None,
    data: Data,
    root: Array,
    projected: Array,
    sigma2: Array,
) -> tuple[mixtures.MeanPosterior | None, Array | float]:
    """What the pseudo-observations say about a regression; nothing, under flat effects.

    Also the determinants' part of their log likelihood, with the components' means integrated out.
    """
    if kind is None or mixture is None:
        return None, 0.0
    factor = regression.marginal_factor(root, mixtures.unit_factors(mixture), sigma2)
    design, whitened = linalg.solve(factor, root), linalg.solve(factor, projected)
    c = mixtures.regressors(mixture, data.effect_conditions.c)
    means = mixtures.integrate_means(kind, mixture, data.hyper.effects, c, design, whitened)
    of_units = linalg.total(elementary.log(reduce(mul, linalg.diagonal(factor))))
    return means, -of_units - jnp.sum(jnp.log(linalg.diagonal(means.factor)))
