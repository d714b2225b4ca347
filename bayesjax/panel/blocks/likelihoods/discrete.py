"""What the families of whole numbers share.

An outcome follows the family's own law at the index, or with some probability is drawn from
elsewhere: an extra zero, a category that the unit has had before, or its last outcome. The family's
parameters are one vector, `family`, with independent normal priors.
"""

import math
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
from bayesjax.panel.blocks.block import Values
from bayesjax.panel.blocks.likelihoods.likelihood import Histories, Likelihood
from bayesjax.panel.mixtures.report import Draw

LEAST_INFORMATION, LONGEST_ODDS = 1e-3, 15.0
# Stirling's series is taken this far up, from where a product comes back.
STIRLING_SHIFT, STIRLING = 6, (1 / 12, -1 / 360, 1 / 1260, -1 / 1680)


class Elsewhere(NamedTuple):
    """By cell."""

    kept: Array  # the probability that the family's own law gives the outcome
    given: Array  # the probability that this outcome comes from elsewhere


class Given(NamedTuple):
    """What a law depends on besides the index, on the host. Arrays have the units last."""

    size: np.ndarray = np.zeros(1)  # the log of one plus the unit's recent mean, centred
    shares: np.ndarray = np.zeros(1)  # (category, ...) of its recent outcomes; zero with no past
    exposures: np.ndarray = np.ones(1)  # such as the number of trials


@dataclass(frozen=True)
class DiscreteLikelihood(Likelihood):
    """With `remembers`, the law also depends on the unit's recent outcomes."""

    remembers: bool
    has_variances: ClassVar[bool] = False
    unconstrained: ClassVar[tuple[str, ...]] = ("family",)
    reported: ClassVar[tuple[str, ...]] = ("family",)

    @abstractmethod
    def prior(self, outcomes: np.ndarray) -> np.ndarray:
        """(2, k): the means and sds of `family`, for a panel with these outcomes."""

    @abstractmethod
    def responses(self, outcomes: np.ndarray, given: Given) -> Responses:
        """The kernels' arrays for (T, N) outcomes."""

    @abstractmethod
    def by_cell(
        self, parameters: Array, responses: Responses
    ) -> tuple[tuple[Array, ...], Elsewhere | None]:
        """What `log_probability` needs of the parameters and the data."""

    @abstractmethod
    def log_probability(self, cells: tuple[Array, ...], shocks: Array) -> jax.Array:
        """Under the family's own law, where the index is its guess less the shock."""

    @abstractmethod
    def ahead(self, parameters: np.ndarray, index: np.ndarray, given: Given) -> np.ndarray:
        """(k, draw, unit): the law in a forecast, from (draw, k) parameters. On the host."""

    @abstractmethod
    def simulate(self, rng: np.random.Generator, ahead: np.ndarray) -> np.ndarray:
        """(draw, unit) outcomes."""

    @abstractmethod
    def latent_variance(self, parameters: np.ndarray) -> np.ndarray:
        """That of the noise which the family adds to the index, for (..., k) parameters."""

    def precision_of(self, effects: Array) -> Any:
        """The type in which the sums over a unit's points are taken."""
        return effects.dtype

    def start(self, rng: np.random.Generator, data: Data) -> Values:
        return {"family": rng.normal(_prior(data)[0], _prior(data)[1] / 4)}

    def log_prior(self, draw: Draw, data: Data) -> Array:
        mean, sd = _prior(data)
        return -jnp.sum(((draw["family"] - mean) / sd) ** 2) / 2

    def size(self, data: Data) -> int:
        return _prior(data).shape[1]

    def log_constant(self, draw: Draw) -> float:
        return 0.0

    def log_kernel(
        self, draw: Draw, histories: Histories, effects: Array, precision: Array
    ) -> Array:
        rows, points = len(histories.residuals), effects.shape[1]
        dtype = self.precision_of(effects)

        def for_all_points(values: Array) -> jax.Array:
            cells = jnp.broadcast_to(values, histories.residuals.shape).astype(dtype)
            return linalg.spread(materialised(cells), points)

        shocks = for_all_points(histories.residuals)
        for w, effect in zip((histories.precisions, *histories.slopes), effects, strict=True):
            shocks -= for_all_points(w) * linalg.spread(effect.astype(dtype), rows, 0)
        assert histories.responses is not None
        parts = self._parts(draw, histories.responses)
        cells, elsewhere = jax.tree.map(for_all_points, parts)
        logs = for_all_points(histories.precisions) * self._mixed(
            cells, elsewhere, materialised(shocks)
        )
        return linalg.total(logs, axis=0).astype(effects.dtype)

    def log_probabilities(self, draw: Draw, equations: Equations, shocks: Array) -> Array:
        """(T, N), and zero where there is no equation."""
        assert equations.responses is not None
        return equations.observed * self._mixed(*self._parts(draw, equations.responses), shocks)

    def log_cells(
        self, draw: Draw, equations: Equations, shocks: Array, precisions: Array
    ) -> Array:
        return self.log_probabilities(draw, equations, shocks)

    def slopes(
        self, draw: Draw, equations: Equations, shocks: Array, precisions: Array
    ) -> tuple[Array, Array]:
        score = jax.grad(lambda own: -jnp.sum(self.log_probabilities(draw, equations, own)))
        below, here, above = jax.vmap(score)(shocks + np.array([0.5, 0, -0.5])[:, None, None])
        # Far from its outcome, an index is taken to be no more than about two away.
        information = jnp.maximum(below - above, (abs(here) - 1) / 2)
        return here, equations.observed * jnp.maximum(information, LEAST_INFORMATION)

    def _parts(
        self, draw: Draw, responses: Responses
    ) -> tuple[tuple[Array, ...], Elsewhere | None]:
        """`by_cell`, with the last outcome as one more place from which this one may come."""
        cells, elsewhere = self.by_cell(draw["family"], responses)
        if responses.repeats is None:
            return cells, elsewhere
        is_repeat, s = responses.repeats[0], responses.repeats[1:]
        log_odds = jnp.clip(linalg.combination(draw["stickiness"], s), -LONGEST_ODDS, LONGEST_ODDS)
        stays = s[0] / (1 + jnp.exp(-log_odds))
        kept, given = elsewhere or (1, 0)
        return cells, Elsewhere((1 - stays) * kept, (1 - stays) * given + stays * is_repeat)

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


def log_gamma(x: Array) -> Array:
    """Right to 1e-10. XLA's own, and its derivative, take several times as long."""
    far = x + STIRLING_SHIFT
    inverse = materialised(1 / far)
    ratio = materialised(math.prod((x + step) * inverse for step in range(STIRLING_SHIFT)))
    series = sum(weight * inverse ** (2 * k + 1) for k, weight in enumerate(STIRLING))
    logs = (x - 0.5) * elementary.log(materialised(far)) - elementary.log(ratio)
    return logs - far + series + math.log(2 * math.pi) / 2
