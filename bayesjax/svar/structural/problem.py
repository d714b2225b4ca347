"""A structural VAR made ready for sampling."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import jax
import numpy as np

from bayesjax.data.stored import NOT_STORED
from bayesjax.mcmc.adaptive_metropolis import AdaptiveMetropolis, Modes, find_modes
from bayesjax.mcmc.kernel import Kernel
from bayesjax.mcmc.nuts import Target, nuts
from bayesjax.mcmc.user import NEEDS_MODEL
from bayesjax.numerics.types import PyTree
from bayesjax.results.sampled import Footprint
from bayesjax.svar.series import Series
from bayesjax.svar.structural.conjugate import Conjugate
from bayesjax.svar.structural.density import Data, Density
from bayesjax.svar.structural.instruments import Instruments
from bayesjax.svar.structural.structure import Structure
from bayesjax.svar.structural.volatile import Rows, VolatileDensity, VolatileWalk
from bayesjax.svar.volatility.laws import LAWS, Counts
from bayesjax.svar.volatility.regressions import Regressions


@dataclass(frozen=True)
class Problem:
    """What the samplers and the results need to know of a model and its data."""

    series: Series
    shocks: list[str]
    names: list[str]  # the parameters, then the derived quantities
    prior: Conjugate
    posterior: Conjugate
    signature: np.ndarray
    proper: bool  # False only for a stored fit, from when improper priors on A were accepted
    notes: list[str]
    structure: Structure | None = field(default=None, metadata=NOT_STORED)
    instruments: Instruments | None = None
    volatility: str | None = None
    # With it: the equations' rows and each one's prior rows, and then each instrument's likewise.
    rows: list[list[np.ndarray]] | None = None

    @property
    def title(self) -> str:
        """The data and the shocks, in two lines."""
        return f"Structural VAR of {self.series.summary}\nshocks: {', '.join(self.shocks)}"

    @cached_property
    def without_data(self) -> "Problem":
        """The problem whose posterior is this one's prior."""
        return replace(self, posterior=self.prior, instruments=None, volatility=None, rows=None)

    def density(self, standardised: bool) -> tuple[Density, Data]:
        """Samplers see the parameters standardised by their prior; users see them as they are."""
        structure = self.structure
        if structure is None:
            raise ValueError(NEEDS_MODEL)
        centre, spread = structure.centre, structure.spread
        if not standardised:
            centre, spread = jax.tree.map(np.zeros_like, centre), jax.tree.map(np.ones_like, spread)
        starts = {name: (structure.starts[name] - centre[name]) / spread[name] for name in centre}
        squares = self.posterior.squares.transpose(1, 2, 0)
        instruments = self.instruments[1:] if self.instruments else None
        data = Data(*self.posterior[:4], squares, centre, spread, starts, instruments)
        return Density(structure.function), data

    @cached_property
    def modes(self) -> Modes:
        """Of the standardised density."""
        target, data = self.density(standardised=True)
        rows = zip(*data.starts.values(), strict=True)
        starts = [dict(zip(data.starts, map(np.array, row), strict=True)) for row in rows]
        return find_modes(target, starts, data)

    def transition(self, sampler: str, warmup: int) -> tuple[Kernel, PyTree]:
        """The kernel, and the arrays that it takes. Chains start at the modes."""
        target, data = self.density(standardised=True)
        if sampler == "nuts":
            return nuts(*self.with_scales(target, data._replace(starts=self.modes.points)), warmup)
        if self.volatility is None:
            return AdaptiveMetropolis(target), (data._replace(starts={}), self.modes)
        data, rows = self.with_scales(target, data._replace(starts={}))[1]
        return VolatileWalk(AdaptiveMetropolis(target), LAWS[self.volatility]), (
            (data, self.modes),
            rows,
        )

    def with_scales(self, target: Density, data: Data) -> tuple[Target, PyTree]:
        """The density of any scales too. That of A alone leaves out the wild periods."""
        if self.volatility is None or self.rows is None:
            return target, data
        wild = self.series.wild
        equations, *others = (Regressions.of(own[0], own[1:], wild) for own in self.rows)
        counts = np.full(len(self.series.y), len(self.shocks))
        counts += sum(own[0].any(axis=1) for own in self.rows[1:])
        data = data._replace(length=np.array(data.length + len(wild)))
        rows = Rows(equations, tuple(others), Counts.of(counts))
        return VolatileDensity(target, LAWS[self.volatility]), (data, rows)

    @property
    def footprint(self) -> Footprint:
        """The memory that a chain takes."""
        n, k = len(self.shocks), len(self.series.regressors)
        scales = len(self.series.y) * (self.volatility is not None)
        return Footprint(n * (n + k + 1) + len(self.names) + scales + 8, 0, 0)
