"""A structural VAR made ready for sampling."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import jax
import numpy as np

from bayesjax.data.stored import NOT_STORED
from bayesjax.mcmc.kernel import Kernel
from bayesjax.mcmc.nuts import nuts
from bayesjax.mcmc.user import NEEDS_MODEL
from bayesjax.mcmc.walk import Modes, Walk, find_modes
from bayesjax.numerics.types import PyTree
from bayesjax.results.sampled import Footprint
from bayesjax.svar.series import Series
from bayesjax.svar.structural.conjugate import Conjugate
from bayesjax.svar.structural.density import Data, Density
from bayesjax.svar.structural.instruments import Instruments
from bayesjax.svar.structural.structure import Structure


@dataclass(frozen=True)
class Problem:
    """What the samplers and the results need to know of a model and its data."""

    series: Series
    shocks: list[str]
    names: list[str]  # the parameters, then the derived quantities
    prior: Conjugate
    posterior: Conjugate
    signature: np.ndarray
    proper: bool
    notes: list[str]
    structure: Structure | None = field(default=None, metadata=NOT_STORED)
    instruments: Instruments | None = None
    flat_d: tuple[int, ...] = ()  # the equations whose d has an improper prior
    flat_b: tuple[int, ...] = ()  # likewise for b

    @property
    def title(self) -> str:
        """The data and the shocks, in two lines."""
        return f"Structural VAR of {self.series.summary}\nshocks: {', '.join(self.shocks)}"

    @cached_property
    def without_data(self) -> "Problem":
        """The problem whose posterior is this one's prior."""
        return replace(self, posterior=self.prior, instruments=None)

    def density(self, standardised: bool) -> tuple[Density, Data]:
        """Samplers see the parameters standardised by their prior; users see them as they are."""
        structure = self.structure
        if structure is None:
            raise ValueError(NEEDS_MODEL)
        centre, spread = structure.centre, structure.spread
        if not standardised:
            centre, spread = jax.tree.map(np.zeros_like, centre), jax.tree.map(np.ones_like, spread)
        starts = {
            name: np.stack(
                [(start[name] - centre[name]) / spread[name] for start in structure.starts]
            )
            for name in centre
        }
        data = Data.of(self.posterior, centre, spread, starts)
        if (own := self.instruments) is not None:
            data = data._replace(instruments=(own.shocks, own.squares, own.periods))
        return Density(structure.function), data

    @cached_property
    def modes(self) -> Modes:
        """Of the standardised density."""
        target, data = self.density(standardised=True)
        starts = [
            dict(zip(data.starts, row, strict=True))
            for row in zip(*data.starts.values(), strict=True)
        ]
        return find_modes(target, jax.tree.map(np.array, starts), data)

    def transition(self, sampler: str, warmup: int) -> tuple[Kernel, PyTree]:
        """The kernel, and the arrays that it takes. Chains start at the modes."""
        target, data = self.density(standardised=True)
        if sampler == "nuts":
            return nuts(target, data._replace(starts=self.modes.points), warmup)
        return Walk(target), (data._replace(starts={}), self.modes)

    @property
    def footprint(self) -> Footprint:
        """The memory that a chain takes."""
        n, k = len(self.shocks), len(self.series.regressors)
        return Footprint(n * (n + k + 1) + len(self.names) + 8, 0, 0)
