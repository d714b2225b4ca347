"""beta: the coefficients of the lags, of the common covariates and of the terms that we add."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from bayesjax.numerics import linalg
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Cells, Data, Equations, grown
from bayesjax.panel.blocks.block import Block, Values
from bayesjax.panel.mixtures.report import Draw


@dataclass(frozen=True)
class Coefficients(Block):
    """Independent normal priors."""

    scales_with_sigma2: bool  # the paper's normal-inverse-gamma prior
    reported: ClassVar[tuple[str, ...]] = ("beta",)
    unconstrained: ClassVar[tuple[str, ...]] = ("beta",)
    is_conjugate: ClassVar[bool] = True

    def start(self, rng: np.random.Generator, data: Data) -> Values:
        # Pooled least squares overstates persistence when units differ, so chains start below it.
        return {"beta": data.beta_guess * rng.uniform(0.7, 1.0, len(data.beta_guess))}

    def sds(self, draw: Draw, data: Data) -> Array:
        """Those of the priors."""
        return data.hyper.beta_sd

    def log_prior(self, draw: Draw, data: Data) -> Array:
        hyper = data.hyper
        sd = self.sds(draw, data)
        if self.scales_with_sigma2:
            sd = sd * jnp.where(hyper.tied_betas, jnp.sqrt(draw["sigma2"][0]), 1)
        return -jnp.sum(((draw["beta"] - hyper.beta_mean) / sd) ** 2 / 2 + jnp.log(sd))

    def size(self, data: Data) -> int:
        return len(data.hyper.beta_sd)

    def contribute(self, cells: Cells, draw: Draw, equations: Equations) -> Cells:
        fitted = linalg.combination(equations.beta_of_x(draw["beta"]), equations.x)
        if equations.columns is not None and equations.intercept_terms is not None:
            intercepts = jnp.matmul(draw["beta"], equations.intercept_terms)
            fitted += equations.observed * linalg.spread(intercepts, len(fitted))
        return cells._replace(residuals=cells.residuals - fitted)

    def padded(self, equations: Equations, rows: int, units: int) -> Equations:
        terms = equations.intercept_terms
        return equations._replace(
            x=grown(equations.x, rows, units),
            intercept_terms=None if terms is None else grown(terms, units),
        )


def compacted(data: Data) -> Data:
    """Without the regressors that are constant within a unit in x, of which they can be most."""
    equations = data.equations
    if equations.intercept_terms is None:
        return data
    columns = np.flatnonzero(~np.any(equations.intercept_terms, axis=1)).astype(np.int32)
    compact = equations._replace(x=equations.x[columns], columns=columns)
    return data._replace(equations=compact, row_sums=equations.x.sum(axis=-1))
