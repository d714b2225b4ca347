"""A panel made ready for sampling: checked, standardised, and paired with its terms and priors."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.formulas import Formula
from bayesjax.data.frames import as_frame, label_order
from bayesjax.data.grid import Grid
from bayesjax.data.stored import DERIVED
from bayesjax.errors import DataError, DataWarning, listing, warn
from bayesjax.mcmc.kernel import Kernel
from bayesjax.mcmc.nuts import nuts
from bayesjax.numerics.types import PyTree
from bayesjax.panel.blocks.arrays import Data, Equations, Hyperparameters
from bayesjax.panel.blocks.coefficients import compacted
from bayesjax.panel.blocks.volatility import in_single_precision
from bayesjax.panel.families.family import Family
from bayesjax.panel.kernels import samplers
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures.arrays import Conditions
from bayesjax.panel.prepare import screening, shared
from bayesjax.panel.prepare.checks import check_identified
from bayesjax.panel.prepare.conditioning import Conditioning
from bayesjax.panel.prepare.design import Design, places_among
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.sample import Sample
from bayesjax.panel.prepare.scaling import Scaling, period_levels, winsorised
from bayesjax.panel.prepare.shapes import padding, tiling
from bayesjax.panel.prepare.unordered import numbered
from bayesjax.panel.specification import Specification
from bayesjax.panel.terms.listing import terms_of
from bayesjax.panel.terms.term import Draws, Terms
from bayesjax.results.sampled import Footprint


@dataclass(frozen=True)
class Problem:
    """What the samplers and the results need to know of a model and its data."""

    specification: Specification
    scaling: Scaling
    sample: Sample
    conditioning: Conditioning | None
    hyper: Hyperparameters
    beta_guess: np.ndarray
    terms: Terms = field(metadata=DERIVED)
    bridges_gaps: bool = field(metadata=DERIVED)
    # The rows and units of the sampler's state, or the tiles that take their place.
    padded_shape: tuple[int, int] | None = field(metadata=DERIVED)
    tiles: tiling.Plan | None = field(metadata=DERIVED)
    is_sliced: bool = False  # whether its Dirichlet processes are not truncated
    formula: Formula | None = field(default=None, metadata=DERIVED)
    # The data's columns behind that formula's terms, in the calendar's own periods.
    inputs: Grid | None = field(default=None, metadata=DERIVED)

    @classmethod
    def of(cls, grid: Grid, layout: Layout, given: Specification) -> "Problem":
        """Check the data, and derive the terms and the priors from them."""
        family = layout.family
        switches = given.switches(family.likelihood(given))
        if not layout.is_unordered:
            layout = replace(layout, shared=shared.found(layout, grid))
        grid = shared.filled(layout, grid)
        scaling = Scaling.of(layout, grid, switches.time_effects, centre_y=not given.priors.paper)
        sample = Sample.of(layout, switches, scaling.standardise(grid))
        check_identified(layout, switches, sample, ~screening.is_shrunk(layout, given.priors))
        levels = np.zeros(len(sample.periods))
        if switches.time_effects and family.detrends_lags:
            levels = period_levels(winsorised(sample.grid.at(sample.periods)[0]))
        complete = Design(given, switches, scaling, sample, sample.periods, levels, False)
        conditioning = None
        if complete.initial_values is not None:
            conditioning = Conditioning.of(complete.initial_values, given.priors.knots)
        # Without unit effects, or with free ones, an outcome after a gap tells nothing of them.
        has_population = not (switches.pooled_effects or switches.flat_effects)
        bridges_gaps = layout.draws_gaps and has_population and layout.lags > 0
        design = replace(complete, bridges_gaps=True) if bridges_gaps else complete
        if bridges_gaps:
            design.rows.check_restarts(layout, sample)
        terms = terms_of(design)
        hyper, guess = family.hyperparameters(design, terms, conditioning)
        shape = padding.next_shape(*design.rows.y.shape)
        tiles = tiling.plan(design.rows.has_equation, shape)
        return cls(
            given, scaling, sample, conditioning, hyper, guess, terms, bridges_gaps, shape, tiles
        )

    @property
    def layout(self) -> Layout:
        """Which column plays which part."""
        return self.scaling.layout

    @property
    def family(self) -> Family:
        """The kind of outcome."""
        return self.layout.family

    @cached_property
    def switches(self) -> Switches:
        """What the compiled code depends on."""
        switches = self.specification.switches(self.family.likelihood(self.specification))
        return replace(switches, sliced=self.is_sliced)

    @cached_property
    def design(self) -> Design:
        """The fitted units' equations."""
        periods = self.sample.periods
        with_effect = periods[0] + np.cumsum([0, *self.hyper.period_gaps]).astype(int)
        is_seen = np.isin(with_effect, periods)
        levels = np.asarray(self.hyper.period_anchors)[is_seen]
        parts = self.specification, self.switches, self.scaling, self.sample
        return Design(*parts, periods, levels, self.bridges_gaps, tuple(with_effect[~is_seen]))

    @cached_property
    def data(self) -> Data:
        """The kernels' arrays for the fitted units."""
        return self.data_for(self.design)

    def data_for(self, design: Design) -> Data:
        """The same for any units."""
        rows, switches, hyper = design.rows, self.switches, self.hyper
        plain = conditional = Conditions(np.ones((1, len(design.sample.grid.units))), None)
        if self.conditioning is not None and design.initial_values is not None:
            conditional = self.conditioning.at(design.initial_values)
        sds = np.array([sd for term in self.terms for sd in term.priors(design).values()])
        means = [
            term.prior_means(design).get(name, 0.0)
            for term in self.terms
            for name in term.priors(design)
        ]
        if switches.beta_scales_with_sigma2:
            sds = sds / np.sqrt(hyper.sigma2[1])
        explained = [*rows.periods[~np.isnan(rows.y).all(axis=1)], *design.missing_waves]
        hyper = hyper._replace(
            beta_mean=np.append(hyper.beta_mean, means),
            beta_sd=np.append(hyper.beta_sd, sds),
            period_is_free=np.append(False, np.isin(design.effect_periods[1:], explained)),
        )
        equations = Equations(
            rows.y,
            self.terms.in_rows(design, self.terms.regressors, self.terms.size(design)),
            rows.kept(rows.w),
            rows.has_equation.astype(float),
            places_among(rows.periods[None], design.effect_periods),
        )
        data = Data(
            self.family.with_outcomes(equations, design, self.terms),
            conditional if switches.conditional_effects else plain,
            conditional if switches.conditional_variances else plain,
            hyper,
            np.append(self.beta_guess, means),
        )
        for term in self.terms:
            data = term.in_kernel(data, design, self.terms)
        return data

    def transition(self, sampler: str, warmup: int) -> tuple[Kernel, PyTree]:
        """The kernel, and the arrays that it takes."""
        data = self.data
        if sampler == "nuts":
            return nuts(samplers.density(self.switches), data, warmup)
        kernel = samplers.gibbs_kernel(self.switches, data.equations)
        model = Assembly.of(self.switches, data.equations)
        tiles = None if model.is_conjugate else self.tiles
        if tiles is None and self.padded_shape is not None:
            data = padding.padded(data, model.blocks, self.padded_shape)
        if not model.is_conjugate:
            data = in_single_precision(compacted(data))
        if tiles is not None:
            data = tiling.tiled(data, tiles)
            del vars(self)["data"]  # It is as large as the tiles, and quick to build again.
        return kernel, data

    def laid_out(self, draws: Draws, design: Design) -> Draws:
        """Recorded draws, with the terms' own arranged for the rows of these units."""
        for term in self.terms:
            draws = draws | term.laid_out(draws, self.design, design)
        return draws

    @property
    def footprint(self) -> Footprint:
        """The memory that a chain takes."""
        effects, periods, units = self.design.rows.w.shape
        mixtures = (self.switches.effect_mixture, self.switches.variance_mixture)
        components = sum(kind.components for kind in mixtures if kind is not None)
        coefficients = self.terms.size(self.design)
        groups = len(self.layout.groups.labels) if self.layout.groups else 0
        # A draw may have a level and a variance for each period, and some two dozen scalars.
        return Footprint(
            per_draw=coefficients + effects**2 + 2 * len(self.sample.periods) + 24,
            per_detail=units * (effects + 1) + groups * (periods + 1),
            per_sweep=3 * units * (components * effects**2 + periods * (coefficients + effects)),
        )

    @property
    def notes(self) -> list[str]:
        """All that a printed model or fit says below its title."""
        direct, design = self.layout.direct, self.design
        spacing = (
            f"This is a direct model of {direct} periods ahead. It uses one period in {direct}, "
            f"counted back from the last, so each lag is {direct} periods long."
        )
        return [
            *self.specification.picked.values(),
            *[spacing] * (direct > 1),
            *self.family.notes(design),
            *(note for term in self.terms for note in term.notes(design, self.terms)),
            *design.account("the fit"),
        ]

    def warn_of_data(self) -> None:
        """Warn of what was left out, and of what the data leave to the prior."""
        design = self.design
        messages = [" ".join(design.account("the fit")), *self.family.warnings(design)]
        messages += [message for term in self.terms for message in term.warnings(design)]
        for message in filter(None, messages):
            warn(message, DataWarning)

    def other_units(self, data: Any) -> Design:
        """Another data frame, coded and scaled as the fitted one was."""
        layout = self.layout
        data = data if self.formula is None else self.formula.with_terms(data)
        data = numbered(data, layout.unit, layout.time) if layout.is_unordered else data
        layout.check_phase(data, "data ends", "Fit a model whose data end there too.")
        grid = self.scaling.standardise(layout.with_groups_of(data).read(data))
        sample = Sample.of(layout, self.switches, shared.filled(layout, grid, self.sample.grid))
        unknown = np.setdiff1d(sample.periods, self.sample.periods)
        if self.switches.time_effects and len(unknown):
            raise DataError(
                f"The fit has no period effect for {listing(map(layout.label, unknown))}. "
                "Drop those rows from data, or fit the model again with them."
            )
        is_flat = self.switches.flat_effects or not self.switches.variance_prior.pools
        if is_flat and not sample.observed.any():
            raise DataError(
                "Flat priors learn nothing from other units, and no unit in data has enough "
                "periods of its own. Add periods, or fit a model that pools."
            )
        return replace(self.design, sample=sample)

    def with_formula(self, formula: Formula, data: Any, earlier: Grid | None = None) -> "Problem":
        """Knowing the columns behind its terms, in these rows and in any `earlier` ones."""
        layout = self.layout
        frame = as_frame(data, [layout.unit, layout.time, *formula.inputs])
        values = np.reshape(
            [formula.coded(frame[name]) for name in formula.inputs], (-1, len(frame))
        )
        inputs = Grid.of(frame, layout.unit, layout.time, layout.calendar, values)
        return replace(
            self, formula=formula, inputs=inputs if earlier is None else earlier.overlaid(inputs)
        )

    def refitted_to(self, sample: Sample) -> "Problem":
        """Other units under the same scales and priors."""
        return replace(self, sample=sample, tiles=None)

    def as_stored(self, stored: "Problem") -> "Problem":
        """The variant of this problem that a file of the same model would hold."""
        variant = {name: getattr(stored, name) for name in ("padded_shape", "tiles", "is_sliced")}
        is_same = all(getattr(self, name) == value for name, value in variant.items())
        return self if is_same else replace(self, **variant)

    def has_data_of(self, other: "Problem") -> bool:
        """Whether both have the same units and outcomes, whatever their priors and switches."""

        def outcomes(problem: Problem) -> pd.DataFrame:
            grid = problem.sample.grid
            values = problem.scaling.observed(grid, grid.periods)
            return pd.DataFrame(values, columns=grid.units).iloc[:, label_order(grid.units)]

        ours, theirs = outcomes(self), outcomes(other)
        is_alike = ours.shape == theirs.shape and list(ours) == list(theirs)
        return is_alike and np.allclose(ours, theirs, equal_nan=True)
