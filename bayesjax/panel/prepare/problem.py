"""A panel made ready for sampling: checked, standardised, and paired with its priors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesjax.errors import DataError, listing
from bayesjax.mcmc.kernel import Kernel
from bayesjax.mcmc.nuts import Nuts
from bayesjax.panel.kernels.arrays import Data, Hyperparameters
from bayesjax.panel.kernels.density import Density
from bayesjax.panel.kernels.gibbs import Gibbs
from bayesjax.panel.mixtures.arrays import Conditions
from bayesjax.panel.prepare.checks import check_identified
from bayesjax.panel.prepare.conditioning import Conditioning, initial_values
from bayesjax.panel.prepare.hyperparameters import hyperparameters, pooled_regression
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.sample import Sample
from bayesjax.panel.prepare.scaling import Scaling, period_levels, winsorised
from bayesjax.panel.priors import Priors
from bayesjax.panel.switches import Switches
from bayesjax.results.sampled import Footprint


@dataclass(frozen=True)
class Problem:
    """What the samplers and the results need to know of a model and its data."""

    layout: Layout
    switches: Switches
    scaling: Scaling
    sample: Sample
    conditioning: Conditioning | None
    hyper: Hyperparameters
    beta_guess: np.ndarray

    @classmethod
    def of(cls, data: Any, layout: Layout, switches: Switches, priors: Priors) -> "Problem":
        """Check the data and derive the priors from them."""
        grid = layout.read(data)
        scaling = Scaling.of(layout, grid, switches.time_effects, centre_y=not priors.paper)
        sample = Sample.of(layout, switches, scaling.standardise(grid))
        check_identified(layout, switches, sample)
        levels = np.zeros(len(sample.periods))
        if switches.time_effects:
            levels = period_levels(winsorised(sample.grid.at(sample.periods)[0]))
        conditioning = None
        if layout.conditioning:
            values = initial_values(layout, sample, sample.periods, levels)
            conditioning = Conditioning.of(values, priors.knots)
        pooled = pooled_regression(sample, layout.lags, levels)
        knots = conditioning.knots if conditioning else None
        hyper = hyperparameters(priors, switches, sample, scaling, pooled, levels, knots)
        return cls(layout, switches, scaling, sample, conditioning, hyper, pooled.beta)

    @cached_property
    def data(self) -> Data:
        """The kernels' arrays for the fitted units."""
        return self.data_for(self.sample)

    def transition(self, sampler: str, warmup: int) -> tuple[Kernel, Data]:
        """The kernel, and the arrays that it takes."""
        nuts = sampler == "nuts"
        return Nuts(Density(self.switches), warmup) if nuts else Gibbs(self.switches), self.data

    @property
    def footprint(self) -> Footprint:
        """The memory that a chain takes."""
        units, effects = len(self.sample.grid.units), len(self.sample.w)
        mixtures = (self.switches.effect_mixture, self.switches.variance_mixture)
        components = sum(kind.components for kind in mixtures if kind is not None)
        return Footprint(
            per_draw=len(self.sample.x) + effects**2 + len(self.sample.periods) + 16,
            per_detail=units * (effects + 1),
            per_sweep=3
            * (units * components * effects**2 + self.sample.x.size + self.sample.w.size),
        )

    def data_for(self, sample: Sample) -> Data:
        """The kernels' arrays for any units."""
        plain = conditional = Conditions(np.ones((1, len(sample.grid.units))), None)
        if self.conditioning is not None:
            conditional = self.conditioning.at(self.initial_values(sample))
        return Data(
            sample.equations(self.layout.lags, self.sample.periods),
            conditional if self.switches.conditional_effects else plain,
            conditional if self.switches.conditional_variances else plain,
            self.hyper,
            self.beta_guess,
        )

    def initial_values(self, sample: Sample) -> np.ndarray:
        """What MGLRx conditions on, (variable, unit), before standardising."""
        levels = np.asarray(self.hyper.period_anchors)
        return initial_values(self.layout, sample, self.sample.periods, levels)

    def other_units(self, data: Any) -> Sample:
        """The sample of another data frame, coded and scaled as the fitted one was."""
        grid = self.scaling.standardise(self.layout.read(data))
        sample = Sample.of(self.layout, self.switches, grid)
        unknown = np.setdiff1d(sample.periods, self.sample.periods)
        if self.switches.time_effects and len(unknown):
            raise DataError(
                f"The fit has no period effect for "
                f"{listing(map(self.layout.calendar.label, unknown))}. "
                "Drop those rows from data, or fit the model again with them."
            )
        is_flat = self.switches.flat_effects or not self.switches.variance_prior.pools
        if is_flat and not sample.observed.any():
            raise DataError(
                "Flat priors learn nothing from other units, and no unit in data has enough "
                "periods of its own. Add periods, or fit a model that pools."
            )
        return sample

    def sliced(self) -> "Problem":
        """The same problem, with no truncation of its Dirichlet processes."""
        return replace(self, switches=replace(self.switches, sliced=True))

    def as_stored(self, stored: "Problem") -> "Problem":
        """The variant of this problem that a file of the same model would hold."""
        return self.sliced() if stored.switches.sliced else self
