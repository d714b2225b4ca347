"""Covariates that respond to past outcomes, modelled together with them (Moral-Benito 2013).

Each has its own dynamic regression, with a normal effect for each unit:

    x_i,t+1 = psi' r_it + mu_i + e_it,    mu_i ~ N(0, tau^2),    e_it ~ N(0, omega^2)

where r_it has the outcome of period t. All that the unit's path of x then says of its effects is in
the mean of its residuals, and the outcome's intercept gets delta times that mean. mu is integrated
out, so this likelihood needs only a few Gram matrices.

`feedback` has a row for each covariate: psi, and then delta, log omega and tau, whose sign is free.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.numerics import linalg
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.approximation import Quadratic
from bayesjax.panel.blocks.arrays import Cells, CovariatePaths, Data, Equations, grown
from bayesjax.panel.blocks.block import Block, Flow, Values
from bayesjax.panel.mixtures.report import Draw


@dataclass(frozen=True)
class Feedback(Block):
    """Its parameters have independent normal priors."""

    reported: ClassVar[tuple[str, ...]] = ("feedback",)
    unconstrained: ClassVar[tuple[str, ...]] = ("feedback",)

    def start(self, rng: np.random.Generator, data: Data) -> Values:
        guess = _paths(data).guess
        return {"feedback": guess * rng.uniform(0.8, 1.0, guess.shape)}

    def log_prior(self, draw: Draw, data: Data) -> Array:
        """With the covariates' log likelihood. A unit of n rows with the mean residual m adds

        -[(n - 1) log omega^2 + sum (e - m)^2 / omega^2 + log v + n m^2 / v] / 2,

        where v = omega^2 + n tau^2.
        """
        paths, values = _paths(data), draw["feedback"]
        contrasts, log_omega, tau = _contrasts(values), values[:, -2], values[:, -1]
        within = jnp.einsum("ja,ab,jb->j", contrasts, paths.within, contrasts)
        between = jnp.einsum("ja,nab,jb->nj", contrasts, paths.between, contrasts)
        v = jnp.exp(2 * log_omega) + paths.lengths[:, None] * tau**2
        of_shocks = 2 * log_omega * (paths.counts @ (paths.lengths - 1))
        of_shocks += within * jnp.exp(-2 * log_omega)
        of_means = paths.counts[:, None] * jnp.log(v) + paths.lengths[:, None] * between / v
        of_prior = ((values - paths.prior_mean) / paths.prior_sd) ** 2
        return -(jnp.sum(of_shocks) + jnp.sum(of_means) + jnp.sum(of_prior)) / 2

    def size(self, data: Data) -> int:
        return _paths(data).guess.size

    def flow(self, draw: Draw, data: Data) -> Flow:
        """psi is nearly linear in tau^2, which is knee softplus(x / knee) in its coordinate x.

        The knee is about its posterior sd, where it is zero. tau keeps its sign.
        """
        paths, values = _paths(data), jnp.asarray(draw["feedback"])
        knees = jnp.exp(2 * paths.guess[:, -2]) * jnp.sqrt(2 / (paths.counts @ paths.lengths**2))

        def in_knees(values: Array) -> Array:
            return values[:, -1] ** 2 / knees

        start = in_knees(values) + jnp.log(-jnp.expm1(-in_knees(values)))

        def at(shift: Array, _: Draw) -> Values:
            shift = shift.reshape(values.shape)
            size = jnp.sqrt(knees * jax.nn.softplus(start + shift[:, -1] / knees))
            return {"feedback": (values + shift).at[:, -1].set(jnp.sign(values[:, -1]) * size)}

        def log_prior(moved: Draw, _: Quadratic) -> Array:
            squares = in_knees(moved["feedback"])
            slopes = -jnp.expm1(-squares) / jnp.sqrt(squares)
            return self.log_prior(moved, data) + jnp.sum(jnp.log(slopes))

        return Flow(at, log_prior)

    def rough_sds(self, data: Data) -> np.ndarray:
        sds = super().rough_sds(data).reshape(_paths(data).guess.shape)
        sds[:, -1] *= _paths(data).guess[:, -1]
        return sds.ravel()

    def contribute(self, cells: Cells, draw: Draw, equations: Equations) -> Cells:
        assert equations.path_means is not None
        intercepts = jnp.matmul(weights(draw["feedback"]), equations.path_means)
        fitted = equations.observed * linalg.spread(intercepts, len(equations.y))
        return cells._replace(residuals=cells.residuals - fitted)

    def padded(self, equations: Equations, rows: int, units: int) -> Equations:
        assert equations.path_means is not None
        return equations._replace(path_means=grown(equations.path_means, units))


def weights(values: Any) -> Any:
    """(..., column): what multiplies a unit's means of x and of r in its intercept."""
    library = np if isinstance(values, np.ndarray) else jnp
    psi, delta = values[..., :-3], values[..., -3]
    return library.concatenate([delta, -(delta[..., None] * psi).sum(axis=-2)], axis=-1)


def _contrasts(values: Array) -> Array:
    """From the columns [x, r] to each covariate's residual."""
    return jnp.hstack([jnp.eye(len(values)), -values[:, :-3]])


def _paths(data: Data) -> CovariatePaths:
    assert data.paths is not None
    return data.paths
