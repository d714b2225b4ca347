"""The interface of a part of the model. Samplers and densities go through a list of these."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.approximation import Context, Quadratic
from bayesjax.panel.blocks.arrays import Cells, Data, Equations, State
from bayesjax.panel.mixtures.affine import Members
from bayesjax.panel.mixtures.report import Draw

Params = dict[str, Any]
Values = dict[str, Array]


class Flow(NamedTuple):
    """Coordinates in which the Hamiltonian move shifts a block, measured from its current values.

    Two shifts in a row must equal their sum. The draws here also have `of_population`.
    """

    # The block's values at a shift, given the draw in which the earlier blocks have moved. Any
    # that are not part of the state are removed by the block's `after_move`.
    at: Callable[[Array, Draw], Values]
    # The shift's log prior, if a Jacobian or an integral makes it other than the block's. It takes
    # the moved draw and `prior_of_all_intercepts`.
    log_prior: Callable[[Draw, Quadratic], Array] | None = None
    is_free: Array | bool = True  # False for a coordinate that stays at zero
    holds_intercept: Array | bool = False  # True where the data cannot tell the two apart
    # In place of `contribute`, where the block has too many values for each tile to return a
    # gradient in them all: its part of every cell's mean.
    by_cell: Callable[[Draw], Array] | None = None


@dataclass(frozen=True)
class Block(ABC):
    """Some shared parameters. An instance holds no arrays, since compiled code is keyed by it.

    A `draw` maps names to values. It is part of a chain's state, or one of a fit's records. The
    defaults suit a block whose parameters are one `unconstrained` vector, or none.
    """

    unconstrained: ClassVar[tuple[str, ...]] = ()  # the values that NUTS takes as they are
    reported: ClassVar[tuple[str, ...]] = ()
    detailed: ClassVar[tuple[str, ...]] = ()  # kept only as often as the units' own parameters
    acceptances: ClassVar[tuple[str, ...]] = ()  # further names for the move's acceptance rate
    # Logs and sds that warm-up's climb changes only a little at a time.
    logs: ClassVar[tuple[str, ...]] = ()
    spreads: ClassVar[tuple[str, ...]] = ()
    is_conjugate: ClassVar[bool] = False  # whether the paper's sampler can draw the block

    @abstractmethod
    def start(self, rng: np.random.Generator, data: Data) -> Values:
        """Values that fit the data roughly, with enough scatter for R-hat to mean something."""

    @abstractmethod
    def log_prior(self, draw: Draw, data: Data) -> Array:
        """Up to a constant, and with respect to the unconstrained parameters."""

    @abstractmethod
    def size(self, data: Data) -> int:
        """The number of coordinates in `flow`."""

    def contribute(self, cells: Cells, draw: Draw, equations: Equations) -> Cells:
        """Add the block's part to the fitted equations."""
        return cells

    def initial_params(self, rng: np.random.Generator, start: Draw) -> Params:
        """Unconstrained parameters for `constrain`. Their names are public."""
        return {name: start[name] for name in self.unconstrained}

    def constrain(self, params: Params, data: Data) -> tuple[Values, Array | float]:
        """The values at `params`, and the log density of any parameters that are dummies."""
        return {name: params[name] for name in self.unconstrained}, 0.0

    def flow(self, draw: Draw, data: Data) -> Flow:
        """How the Hamiltonian move shifts the block from this draw."""
        return Flow(lambda shift, _: {name: draw[name] + shift for name in self.unconstrained})

    def path_length(self, data: Data) -> int:
        """How many of the last of those coordinates belong to the periods in turn."""
        return 0

    def rough_sds(self, data: Data) -> np.ndarray:
        """About those coordinates' posterior sds, or less. This runs on the host."""
        return np.full(self.size(data), least_sd(data))

    def before_move(self, noise: Noise, state: State, context: Context) -> tuple[State, Values]:
        """A step of the block's own that comes before the Hamiltonian move, with its statistics."""
        return state, {}

    def after_move(self, noise: Noise, state: State, context: Context) -> State:
        """One that comes after it, such as a draw of what `flow` integrates out."""
        return state

    def padded(self, equations: Equations, rows: int, units: int) -> Equations:
        """With the block's own arrays grown to this shape."""
        return equations


def of_population(effects: Members) -> Values:
    """What a flow may read of the effects' distribution: (d, N) centres, and a mean variance."""
    variance = jnp.ones(())
    if effects.factor is not None:
        variance = jnp.mean(linalg.dot(effects.factor[0], effects.factor[0]))
    return {"effect_centres": effects.centre, "intercept_variance": variance}


def least_sd(data: Data) -> float:
    """The posterior sd of a standardised regressor's coefficient."""
    return float(np.sqrt(min(data.hyper.sigma2[1], 1) / (1 + data.equations.observed.sum())))
