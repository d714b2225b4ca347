"""What the families of whole numbers share.

An outcome follows the family's own law at the index, or with some probability is drawn from
elsewhere: an extra zero, or a category that the unit has had before. The family's parameters are
one vector, `family`, with independent normal priors.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import elementary, linalg
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Equations, Responses
from bayesjax.panel.blocks.block import Flow, Params, Values
from bayesjax.panel.blocks.likelihoods.likelihood import Histories, Likelihood
from bayesjax.panel.mixtures.report import Draw

LEAST_INFORMATION = 1e-3


class Elsewhere(NamedTuple):
    """By cell."""

    kept: Array  # the probability that the family's own law gives the outcome
    given: Array  # the probability that this outcome comes from elsewhere


class Recent(NamedTuple):
    """A discounted summary of a unit's past outcomes, on the host. Arrays have the units last."""

    size: np.ndarray  # the log of one plus their mean, centred
    shares: np.ndarray  # (category, ...), which are all zero where there is no past


class Named(NamedTuple):
    """Some of the family's parameters, as a fit reports them."""

    values: np.ndarray
    labels: list[str] | None = None  # of a last axis


@dataclass(frozen=True)
class DiscreteLikelihood(Likelihood):
    """With `remembers`, the law also depends on the `Recent` outcomes."""

    remembers: bool
    has_variances: ClassVar[bool] = False
    reported: ClassVar[tuple[str, ...]] = ("family",)

    @property
    @abstractmethod
    def spread(self) -> float:
        """The yardstick of the priors on the index. It is one for a logit."""

    @abstractmethod
    def prior(self, outcomes: np.ndarray) -> np.ndarray:
        """(2, k): the means and sds of `family`, for a panel with these outcomes."""

    @abstractmethod
    def responses(self, outcomes: np.ndarray, recent: Recent) -> Responses:
        """The kernels' arrays for (T, N) outcomes."""

    @abstractmethod
    def by_cell(
        self, own: Array, responses: Responses
    ) -> tuple[tuple[Array, ...], Elsewhere | None]:
        """What `log_probability` needs of the parameters and the data."""

    @abstractmethod
    def log_probability(self, cells: tuple[Array, ...], shocks: Array) -> jax.Array:
        """Under the family's own law, where the index is its guess less the shock."""

    @abstractmethod
    def ahead(self, own: np.ndarray, index: np.ndarray, recent: Recent) -> np.ndarray:
        """(k, draw, unit): the law in a forecast, from (draw, k) parameters. On the host."""

    @abstractmethod
    def simulate(self, rng: np.random.Generator, ahead: np.ndarray) -> np.ndarray:
        """(draw, unit) outcomes."""

    @abstractmethod
    def moments(
        self, ahead: np.ndarray, values: tuple[float, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (draw, unit) mean and variance, where categories count as these values."""

    @abstractmethod
    def named(self, own: np.ndarray, categories: list[str]) -> dict[str, Named]:
        """From (..., k) parameters."""

    @abstractmethod
    def latent_variance(self, own: np.ndarray) -> np.ndarray:
        """That of the noise which the family adds to the index, for (..., k) parameters."""

    def precision_of(self, effects: Array) -> Any:
        """The type in which the sums over a unit's points are taken."""
        return effects.dtype

    def start(self, rng: np.random.Generator, data: Data) -> Values:
        return {"family": rng.normal(_prior(data)[0], _prior(data)[1] / 4)}

    def log_prior(self, draw: Draw, data: Data) -> Array:
        mean, sd = _prior(data)
        return -jnp.sum(((draw["family"] - mean) / sd) ** 2) / 2

    def initial_params(self, rng: np.random.Generator, start: Draw) -> Params:
        return {"family": start["family"]}

    def constrain(self, params: Params, data: Data) -> tuple[Values, Array | float]:
        return {"family": params["family"]}, 0.0

    def size(self, data: Data) -> int:
        return _prior(data).shape[1]

    def flow(self, draw: Draw, data: Data) -> Flow:
        return Flow(lambda shift, _: {"family": draw["family"] + shift})

    def log_constant(self, draw: Draw) -> float:
        return 0.0

    def log_kernel(
        self, draw: Draw, histories: Histories, effects: Array, precision: Array
    ) -> Array:
        (rows, _), points, dtype = (
            histories.residuals.shape,
            effects.shape[1],
            self.precision_of(effects),
        )

        def for_all_points(values: Array) -> jax.Array:
            cells = jnp.broadcast_to(values, histories.residuals.shape).astype(dtype)
            return linalg.spread(materialised(cells), points)

        shocks = for_all_points(histories.residuals)
        for w, effect in zip((histories.precisions, *histories.slopes), effects, strict=True):
            shocks -= for_all_points(w) * linalg.spread(effect.astype(dtype), rows, 0)
        assert histories.responses is not None
        parts = self.by_cell(draw["family"], histories.responses)
        cells, elsewhere = jax.tree.map(for_all_points, parts)
        logs = for_all_points(histories.precisions) * self._mixed(
            cells, elsewhere, materialised(shocks)
        )
        return linalg.total(logs, axis=0).astype(effects.dtype)

    def log_probabilities(self, draw: Draw, equations: Equations, shocks: Array) -> Array:
        """(T, N), and zero where there is no equation."""
        assert equations.responses is not None
        return equations.observed * self._mixed(
            *self.by_cell(draw["family"], equations.responses), shocks
        )

    def log_cells(
        self, draw: Draw, equations: Equations, shocks: Array, precisions: Array
    ) -> Array:
        return self.log_probabilities(draw, equations, shocks)

    def slopes(self, draw: Draw, equations: Equations, shocks: Array) -> tuple[Array, Array]:
        """Each cell's score for its index, and about its information."""
        score = jax.grad(lambda own: -jnp.sum(self.log_probabilities(draw, equations, own)))
        below, here, above = jax.vmap(score)(shocks + np.array([0.5, 0, -0.5])[:, None, None])
        # Far from its outcome, an index is taken to be no more than about two away.
        information = jnp.maximum(below - above, (abs(here) - 1) / 2)
        return here, equations.observed * jnp.maximum(information, LEAST_INFORMATION)

    def _mixed(
        self, cells: tuple[Array, ...], elsewhere: Elsewhere | None, shocks: Array
    ) -> jax.Array:
        own = self.log_probability(cells, shocks)
        if elsewhere is None:
            return own
        kept, given = elsewhere
        is_mixed = given > 0
        share = jnp.exp(materialised(jnp.where(is_mixed, own, 0)))
        return jnp.where(is_mixed, 0, own) + elementary.log(materialised(given + kept * share))


def _prior(data: Data) -> Array:
    assert data.hyper.family is not None
    return data.hyper.family
