"""y = index + sigma u. Given a weight tau on its precision, u is normal, or two halves of one."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Equations
from bayesjax.panel.blocks.likelihoods.likelihood import Histories, Index, Likelihood
from bayesjax.panel.mixtures.report import Draw

# Sums over up to this many periods are written out, so that XLA makes one loop of them.
MOST_UNROLLED = 16


class Pieces(NamedTuple):
    """A standard shock plus the offset has its mode at zero, and a scale on either side of that."""

    offset: Array
    below: Array
    above: Array


@dataclass(frozen=True)
class ScaleMixture(Likelihood):
    """A standard shock has log density `log_constant` - `steepness` * penalty(u^2 / `width`)."""

    has_variances: ClassVar[bool] = True
    is_normal_given_weights: ClassVar[bool] = True
    has_weights: ClassVar[bool]  # whether tau varies

    @abstractmethod
    def steepness_and_width(self, draw: Draw) -> tuple[Array, Array]:
        """With the standard log density at zero, the constants of the log density."""

    @abstractmethod
    def penalties(self, squares: Callable[[Index], Array], periods: int) -> jax.Array:
        """The penalty summed over periods, whose arguments `squares` gives row by row."""

    @abstractmethod
    def penalty_slope(self, square: Array) -> Array:
        """The penalty's derivative."""

    @abstractmethod
    def information(self, draw: Draw) -> tuple[Array | float, Array | float]:
        """A standard shock's Fisher information on its location, and on its log variance."""

    @abstractmethod
    def draw_weights(self, noise: Noise, draw: Draw, squares: Array | None, like: Array) -> Array:
        """tau given the standard shocks' squares, or from its prior, in the shape of `like`."""

    def pieces(self, draw: Draw) -> Pieces | None:
        """None if the law is symmetric."""
        return None

    def folded(self, draw: Draw, shocks: Array, precisions: Array) -> tuple[Array, Array]:
        """The shocks and precisions at which a symmetric law has the same density."""
        if (pieces := self.pieces(draw)) is None:
            return shocks, precisions
        shocks = shocks + pieces.offset * jax.lax.rsqrt(jnp.where(precisions > 0, precisions, 1))
        return shocks, precisions * jnp.where(shocks > 0, pieces.above**-2, pieces.below**-2)

    def squares(self, draw: Draw, shocks: Array, precisions: Array) -> Array:
        """Those of the standard shocks, once they are folded."""
        shocks, precisions = self.folded(draw, shocks, precisions)
        return precisions * shocks**2

    def slopes(
        self, draw: Draw, equations: Equations, shocks: Array, precisions: Array
    ) -> tuple[Array, Array]:
        shocks, precisions = self.folded(draw, shocks, precisions)
        precisions *= self.expected_weights(draw, precisions * shocks**2)
        return precisions * shocks, self.information(draw)[0] * precisions

    def expected_weights(self, draw: Draw, squares: Array) -> Array:
        """E tau given the standard shocks' squares."""
        steepness, width = self.steepness_and_width(draw)
        return 2 * steepness / width * self.penalty_slope(squares / width)

    def log_density(self, draw: Draw, squares: Array, counted: Array) -> jax.Array:
        """Of the standard shocks with these (T, ..., N) squares, summed over the periods."""
        return self.log_constant(draw) * linalg.total(counted, axis=0) + self.log_fit(draw, squares)

    def log_fit(self, draw: Draw, squares: Array) -> Array:
        """The part of that which depends on the squares."""
        if not len(squares):  # New units may have no equations yet.
            return jnp.zeros(squares.shape[1:])
        steepness, width = self.steepness_and_width(draw)
        inverse = 1 / width
        return -steepness * self.penalties(lambda rows: squares[rows] * inverse, len(squares))

    def log_cells(
        self, draw: Draw, equations: Equations, shocks: Array, precisions: Array
    ) -> Array:
        return self.log_fit(draw, self.squares(draw, shocks, precisions)[None])

    def log_kernel(
        self, draw: Draw, histories: Histories, effects: Array, precision: Array
    ) -> Array:
        """(Q, N): the part of the same that depends on the shocks, at Q points for each unit.

        This is where the collapsed sampler spends its time. It works in the precision of `effects`.
        """
        steepness, width = (
            linalg.spread(
                jnp.broadcast_to(value, precision.shape[-1:]).astype(effects.dtype), len(precision)
            )
            for value in self.steepness_and_width(draw)
        )
        return -steepness * _penalties(self, histories, effects, materialised(precision / width))


def over_periods(values: Callable[[Index], Array], periods: int) -> jax.Array:
    """The sum of values(row) over the rows."""
    if periods <= MOST_UNROLLED:
        return jnp.asarray(reduce(add, map(values, range(periods))))
    return linalg.total(values(slice(None)), axis=0)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _penalties(
    family: ScaleMixture, histories: Histories, effects: Array, precision: Array
) -> jax.Array:
    squares = partial(histories.squares, effects, precision)
    return materialised(family.penalties(squares, len(histories.residuals)))


def _penalties_forward(family: ScaleMixture, *arguments: Any) -> tuple[jax.Array, tuple[Any, ...]]:
    return _penalties(family, *arguments), arguments


def _penalties_backward(family: ScaleMixture, arguments: tuple[Any, ...], weights: Array) -> tuple:
    """By hand, since the sums that JAX derives over periods and points do not vectorise."""
    histories, effects, precision = arguments
    slopes = family.penalty_slope(histories.squares(effects, precision))
    scores = materialised(materialised(weights * precision) * slopes * histories.shocks(effects))

    def by_unit(values: Callable[[Index], Array], cells: Array = histories.precisions) -> jax.Array:
        return materialised(over_periods(lambda t: cells[t][..., None, :] * values(t), len(scores)))

    by_effects = [
        by_unit(lambda t: scores[t], histories.precisions * w) for w in (1, *histories.slopes)
    ]
    by_precision = by_unit(lambda t: scores[t] * histories.shocks(effects, t)) / precision
    points = range(len(precision))
    by_shocks = reduce(add, (scores[:, k] for k in points))
    by_precisions = reduce(
        add, (scores[:, k] * histories.shocks(effects[:, k : k + 1])[:, 0] for k in points)
    )
    by_histories = Histories(
        materialised(2 * histories.precisions * by_shocks),
        materialised(by_precisions),
        jnp.zeros_like(histories.slopes),
    )
    return by_histories, -2 * jnp.stack(by_effects), by_precision


_penalties.defvjp(_penalties_forward, _penalties_backward)
