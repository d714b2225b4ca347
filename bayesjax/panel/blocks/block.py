"""The interface of a part of the model. Samplers, densities and forecasts walk a list of these."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Cells, Data, Equations, Sizes
from bayesjax.panel.mixtures.report import Draw

Params = dict[str, Any]
Values = dict[str, Array]


class InterceptPrior(NamedTuple):
    """The prior's log density, pull m - precision m^2 / 2, if every intercept rose by m."""

    precision: Array
    pull: Array


class Flow(NamedTuple):
    """Coordinates in which Hamiltonian dynamics moves a block, measured from its current values.

    Two shifts in a row must equal their sum.
    """

    # The block's values at a shift, given the draw in which the earlier blocks have moved.
    at: Callable[[Array, Draw], Values]
    # The shift's log prior at a draw, if a Jacobian or an integral makes it other than the block's.
    log_prior: Callable[[Draw, InterceptPrior], Array] | None = None
    is_free: Array | bool = True  # False for a coordinate that stays at zero
    holds_intercept: Array | bool = False  # True where the data cannot tell the two apart
    # More of its values, given the draws before and after the shift, with `Assembly.beside_groups`.
    follow: Callable[[Draw, Draw], Values] | None = None


class Row(NamedTuple):
    """What is known of one period in a forecast. Arrays broadcast to (draw, unit)."""

    regressors: list[np.ndarray]  # in the order of beta
    period_effects: list[np.ndarray]  # of the period, and of each lag
    noise_terms: list[np.ndarray]  # centred; none if the noise is steady
    period_volatility: np.ndarray
    group_effects: np.ndarray | float = 0.0  # with the period's shocks


class Outlook(NamedTuple):
    """An outcome's law in a forecast, before the unit's own effects and variance."""

    mean: np.ndarray | float = 0.0
    log_factor: np.ndarray | float = 0.0


@dataclass(frozen=True)
class Block(ABC):
    """Some shared parameters. An instance holds no arrays, since compiled code is keyed by it.

    A `draw` maps names to values. It is part of a chain's state, or one of a fit's records.
    """

    reported: ClassVar[tuple[str, ...]] = ()
    detailed: ClassVar[tuple[str, ...]] = ()  # kept only as often as the units' own parameters
    # Prior scales that `redraw` draws. They wait while warm-up climbs, or they would go to zero.
    scales: ClassVar[tuple[str, ...]] = ()
    # Logs and sds that the climb changes only a little at a time.
    logs: ClassVar[tuple[str, ...]] = ()
    spreads: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def start(self, rng: np.random.Generator, data: Data) -> Values:
        """Values that fit the data roughly, with enough scatter for R-hat to mean something."""

    @abstractmethod
    def log_prior(self, draw: Draw, data: Data) -> Array:
        """Up to a constant, and with respect to the unconstrained parameters."""

    @abstractmethod
    def initial_params(self, rng: np.random.Generator, start: Draw) -> Params:
        """Unconstrained parameters for `constrain`. Their names are public."""

    @abstractmethod
    def constrain(self, params: Params, data: Data) -> tuple[Values, Array | float]:
        """The values at `params`, and the log density of any parameters that are dummies."""

    @abstractmethod
    def size(self, data: Data) -> int:
        """The number of coordinates in `flow`."""

    @abstractmethod
    def flow(self, draw: Draw, data: Data) -> Flow:
        """How the collapsed sampler moves the block from this draw."""

    def rough_sds(self, data: Data) -> np.ndarray:
        """About those coordinates' posterior sds, or less. This runs on the host."""
        return np.full(self.size(data), least_sd(data))

    def contribute(self, cells: Cells, draw: Draw, equations: Equations) -> Cells:
        """Add the block's part to the fitted equations."""
        return cells

    def forward(self, outlook: Outlook, draws: dict[str, np.ndarray], row: Row) -> Outlook:
        """Add the same part to a period of a forecast. This runs on the host."""
        return outlook

    def redraw(
        self, noise: Noise, draw: Draw, data: Data, intercept: InterceptPrior
    ) -> tuple[Values, Array | float]:
        """Draw what `flow` integrates out. Also returns what that adds to every intercept."""
        return {}, 0.0

    def padded(self, equations: Equations, rows: int, units: int) -> Equations:
        """With the block's own arrays grown to this shape."""
        return equations

    def unpadded(self, sizes: Sizes) -> Values:
        """The real lengths of the values that padding lengthens."""
        return {}


def least_sd(data: Data) -> float:
    """That of a standardised regressor's coefficient."""
    return float(np.sqrt(min(data.hyper.sigma2[1], 1) / (1 + data.equations.observed.sum())))
