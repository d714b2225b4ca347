"""One variance for all units, with an inverse-gamma prior."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.numerics import linalg, variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Hyperparameters, Variances
from bayesjax.panel.blocks.block import Params
from bayesjax.panel.blocks.variances.prior import (
    Options,
    Shifted,
    Squares,
    Updated,
    VariancePrior,
    placeholders,
)
from bayesjax.panel.mixtures.affine import Members


@dataclass(frozen=True)
class Common(VariancePrior):
    """sigma2 ~ inverse-gamma."""

    scales_beta: bool  # the paper's normal-inverse-gamma prior, where beta's sd is times sigma
    overrelaxed: bool  # for units' effects that were drawn given the old value, and pull toward it
    is_common: ClassVar[bool] = True

    def update(
        self, noise: Noise, old: Variances, beta: Array, data: Data, shocks: Squares, gain: Array
    ) -> Updated:
        shape, scale = self._prior_given(beta, data.hyper)
        shape = shape + linalg.total(shocks.length)[None] / 2
        scale = scale + linalg.total(shocks.squares) / 2
        if self.overrelaxed:
            gamma = variates.gamma_away_from(noise, shape, scale / old.sigma2)
        else:
            gamma = variates.gamma_above_one(noise, shape)
        return old._replace(sigma2=scale / gamma), {}

    def size(self, data: Data) -> int:
        return 1

    def flow(self, old: Variances, data: Data) -> Callable[[Array], Shifted]:
        def at(shift: Array) -> Shifted:
            level, (shape, scale) = jnp.log(old.sigma2) + shift, data.hyper.sigma2
            members = Members(jnp.broadcast_to(level, (1, len(old.level))), None)
            new = old._replace(sigma2=jnp.exp(level))
            return new, members, -shape * level[0] - scale / new.sigma2[0]

        return at

    def variance_at(self, level: Array, bounds: Array) -> jax.Array:
        return jnp.exp(level)

    def initial_params(self, rng: np.random.Generator, start: Variances) -> Params:
        return {"log_sigma2": np.log(start.sigma2[0])}

    def density(self, params: Params, data: Data) -> Options:
        log_sigma2, (shape, scale) = params["log_sigma2"], data.hyper.sigma2
        density = -shape * log_sigma2 - scale * jnp.exp(-log_sigma2)
        return Options(placeholders(), jnp.exp(log_sigma2)[None, None], jnp.zeros((1, 1)), density)

    def _prior_given(self, beta: Array, hyper: Hyperparameters) -> tuple[Array, Array]:
        """The shape and the scale."""
        shape, scale = hyper.sigma2
        if not self.scales_beta:
            return shape, scale
        squares = jnp.sum(hyper.tied_betas * ((beta - hyper.beta_mean) / hyper.beta_sd) ** 2)
        return shape + hyper.tied_betas.sum() / 2, scale + squares / 2
