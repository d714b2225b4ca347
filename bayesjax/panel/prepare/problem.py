"""A panel made ready for sampling: checked, standardised, and paired with its priors."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.formulas import Formula
from bayesjax.data.frames import label_order
from bayesjax.data.grid import Grid
from bayesjax.data.stored import DERIVED
from bayesjax.errors import DataError, listing
from bayesjax.mcmc.kernel import Kernel
from bayesjax.mcmc.nuts import Target, nuts
from bayesjax.numerics.types import PyTree
from bayesjax.panel.blocks.arrays import Data, Equations, Hyperparameters, Shrinking
from bayesjax.panel.blocks.coefficients import compacted
from bayesjax.panel.blocks.shrinkage import SHRINKAGE
from bayesjax.panel.blocks.volatility import in_single_precision
from bayesjax.panel.kernels import samplers
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.mixtures.arrays import Conditions
from bayesjax.panel.prepare import grouping, many, widening
from bayesjax.panel.prepare.checks import check_identified
from bayesjax.panel.prepare.conditioning import Conditioning, initial_values
from bayesjax.panel.prepare.discrete.design import DiscreteDesign
from bayesjax.panel.prepare.discrete.doubts import meanings
from bayesjax.panel.prepare.discrete.memory import Recall
from bayesjax.panel.prepare.discrete.priors import between_units, discrete_hyperparameters
from bayesjax.panel.prepare.gaps import Rows
from bayesjax.panel.prepare.history import Yardsticks
from bayesjax.panel.prepare.hyperparameters import (
    hyperparameters,
    pooled_regression,
    with_free_slopes,
    without_covariates,
)
from bayesjax.panel.prepare.initial import PRIOR_SD, InitialTerms, assumptions
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.sample import Sample
from bayesjax.panel.prepare.scaling import Scaling, large_change_and_span, period_levels, winsorised
from bayesjax.panel.prepare.shapes import padding, tiling
from bayesjax.panel.prepare.stored_switches import Switches
from bayesjax.panel.prepare.terms import Design, Terms
from bayesjax.panel.priors import Priors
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
    terms: Terms = field(metadata=DERIVED)
    formula: Formula | None = field(default=None, metadata=DERIVED)

    @classmethod
    def of(
        cls,
        grid: Grid,
        layout: Layout,
        switches: Switches,
        priors: Priors,
        adds_initial_terms: bool,
    ) -> "Problem":
        """Check the data and derive the priors from them."""
        scaling = Scaling.of(layout, grid, switches.time_effects, centre_y=not priors.paper)
        sample = Sample.of(layout, switches, scaling.standardise(grid))
        given = tuple(
            place for place, name in enumerate(layout.common_names) if name in priors.beta
        )
        is_open = many.is_shrunk(layout, given) & bool(switches.shrinkage)
        check_identified(layout, switches, sample, ~is_open)
        is_kept = many.screened(sample, is_open) if is_open.any() else ~is_open
        levels = np.zeros(len(sample.periods))
        if switches.time_effects and layout.discrete is None:
            levels = period_levels(winsorised(sample.grid.at(sample.periods)[0]))
        conditioning = None
        if layout.conditioning:
            values = initial_values(layout, sample, Rows.complete(sample), sample.periods, levels)
            conditioning = Conditioning.of(values, priors.knots)
        knots = conditioning.knots if conditioning else None
        terms = Terms(given_betas=given)
        collinearity = widening.for_collinearity(
            sample, layout.lags, is_open, switches.time_effects
        )
        if layout.discrete is None:
            pooled = pooled_regression(many.only(sample, is_kept), layout.lags, levels)
            hyper = hyperparameters(
                priors, switches, sample, scaling, pooled, levels, knots, collinearity
            )
            # Without unit effects, or with free ones, an outcome after a gap tells nothing of them.
            has_population = not (switches.pooled_effects or switches.flat_effects)
            guess, terms = (
                pooled.beta,
                replace(terms, bridges_gaps=has_population and layout.lags > 0),
            )
        else:
            hyper, guess = discrete_hyperparameters(
                priors, switches, sample, scaling, knots, adds_initial_terms, is_kept, collinearity
            )
            is_stale = np.isnan(sample.grid.at(sample.outcome_periods - 1)[0]) & sample.observed
            terms = replace(terms, has_gaps=layout.lags > 0 and bool(is_stale.any()))
        beta = np.zeros(len(is_kept))
        beta[is_kept] = guess
        problem = cls(layout, switches, scaling, sample, conditioning, hyper, beta, terms)
        if terms.bridges_gaps:
            problem.design.rows.check_restarts(layout, sample)
        problem = problem._with_terms(adds_initial_terms)
        return problem if priors.paper else problem._widened(collinearity, priors.effect_scale)

    def _widened(self, collinearity: np.ndarray, effect_scale: float) -> "Problem":
        """With priors on the effects' links to the initial conditions that the data can move."""
        layout, initial = self.layout, self.terms.initial
        if initial is not None:
            factors = np.ones(layout.covariate_rows.stop)
            factors[layout.common_rows] = collinearity[layout.lags :]
            if layout.discrete is not None:
                factors *= between_units(self.switches, self.sample, self.scaling)
            return replace(
                self, terms=replace(self.terms, initial=initial.widened(layout, factors))
            )
        if self.conditioning is None or layout.discrete or not self.switches.conditional_effects:
            return self
        # The slope on a first outcome gets the prior of an initial term, and any other that of a
        # variable which may explain all of y.
        names = layout.variable_names[layout.conditioning_rows]
        sds = self.conditioning.scales[:, 0].copy()
        sds[np.flatnonzero(np.array(names) != str(layout.y))] = 1.0
        hyper = with_free_slopes(self.hyper, effect_scale * PRIOR_SD * sds)
        if layout.lags and str(layout.y) in names and not layout.covariate_columns:
            hyper = without_covariates(hyper)
        return replace(self, hyper=hyper)

    def _with_terms(self, adds_initial_terms: bool) -> "Problem":
        layout, switches, sample, design = self.layout, self.switches, self.sample, self.design
        shape = padding.next_shape(*design.rows.y.shape)
        terms = replace(
            self.terms, padded_shape=shape, tiling=tiling.plan(design.rows.has_equation, shape)
        )
        if not layout.discrete and (
            switches.history or switches.volatility or switches.averages_trends
        ):
            levels = design.levels if switches.time_effects else None
            terms = replace(
                terms, yardsticks=Yardsticks.of(sample.grid.at(sample.periods)[0], levels)
            )
        if adds_initial_terms:
            initial = InitialTerms.of(layout, sample, design.rows, design.first_outcomes, switches)
            terms = replace(terms, initial=initial)
        return replace(
            self, terms=replace(terms, noise=replace(design, terms=terms).centred_noise())
        )

    @cached_property
    def design(self) -> Design:
        """The fitted units' equations."""
        return self.design_for(self.sample)

    @property
    def complete_design(self) -> Design:
        """Those of them in which everything is observed."""
        return replace(self.design, rows=Rows.complete(self.sample))

    @cached_property
    def data(self) -> Data:
        """The kernels' arrays for the fitted units."""
        return self.data_for(self.design)

    @cached_property
    def model(self) -> Assembly:
        """The blocks and the family."""
        return Assembly.of(self.switches.kernel, self.data.equations)

    @property
    def density(self) -> Target:
        """The log posterior, for NUTS and for optimisers."""
        return samplers.density(self.switches.kernel)

    def transition(self, sampler: str, warmup: int) -> tuple[Kernel, PyTree]:
        """The kernel, and the arrays that it takes."""
        if sampler == "nuts":
            return nuts(self.density, self.data, warmup)
        data, terms, is_conjugate = self.data, self.terms, self.model.is_conjugate
        tiles = None if is_conjugate else terms.tiling
        if tiles is None and terms.padded_shape is not None:
            data = padding.padded(data, self.model.blocks, terms.padded_shape)
        kernel = samplers.gibbs_kernel(self.switches.kernel, data.equations)
        if is_conjugate:
            return kernel, data
        data = in_single_precision(compacted(data, self.coefficients["initial_conditions"]))
        if tiles is not None:
            data = tiling.tiled(data, tiles)
            del vars(self)["data"]  # It is as large as the tiles, and quick to build again.
        return kernel, data

    def padded_to(self, shape: tuple[int, int] | None) -> "Problem":
        """The same problem, which the sampler pads to these many rows and units."""
        return replace(self, terms=replace(self.terms, padded_shape=shape))

    @property
    def footprint(self) -> Footprint:
        """The memory that a chain takes."""
        (effects, periods, units), noise = self.design.rows.w.shape, self.terms.noise
        mixtures = (self.switches.effect_mixture, self.switches.variance_mixture)
        components = sum(kind.components for kind in mixtures if kind is not None)
        coefficients = self.coefficients["at_bound"].stop
        coefficients += len(noise.names) + len(noise.periods) if noise else 0
        cells = periods * units * (self.coefficients["at_bound"].stop + effects)
        return Footprint(
            per_draw=coefficients + effects**2 + len(self.sample.periods) + 16,
            per_detail=units * (effects + 1)
            + len(self.layout.groups.labels if self.layout.groups else ()) * (periods + 1),
            per_sweep=3 * (units * components * effects**2 + cells),
        )

    @cached_property
    def coefficients(self) -> dict[str, slice]:
        """Where each reported variable lies in the kernels' beta."""
        places, stop = {"beta": slice(len(self.sample.x))}, len(self.sample.x)
        for name, priors in self.design.priors().items():
            places[name], stop = slice(stop, stop + len(priors)), stop + len(priors)
        return places

    @cached_property
    def large_change_and_span(self) -> tuple[float, np.ndarray]:
        """Of the fitted outcomes, on the model's scale. They limit a transformed forecast."""
        return large_change_and_span(
            self.scaling.outcome(self.sample.grid.at(self.sample.periods)[0])
        )

    @property
    def data_notes(self) -> list[str]:
        """What was left out of the data and why, and what was filled in."""
        left_out = self.design.rows.left_out(self.layout, self.sample)
        notes = [f"Left out of the fit: {'; '.join(left_out)}."] * bool(left_out)
        return notes + self.design.rows.filled_in()

    @property
    def notes(self) -> list[str]:
        """All that a printed model or fit says below its title."""
        assumed = assumptions(self.layout, self.switches, self.terms.initial)
        direct = self.layout.direct
        spacing = (
            f"This is a direct model of {direct} periods ahead. It uses one period in {direct}, "
            f"counted back from the last, so each lag is {direct} periods long."
        )
        if (outcome := self.layout.discrete) is not None:
            assumed = [*meanings(outcome, self.layout, self.switches), *assumed]
        timing = self.layout.timing()
        return [*self.terms.choices, *[spacing] * (direct > 1), *timing, *assumed, *self.data_notes]

    def design_for(self, sample: Sample) -> Design:
        """The equations of any units."""
        layout, periods, levels = (
            self.layout,
            self.sample.periods,
            np.asarray(self.hyper.period_anchors),
        )
        rows = Rows.bridged(layout, sample) if self.terms.bridges_gaps else Rows.complete(sample)
        values = (
            initial_values(layout, sample, rows, periods, levels) if layout.conditioning else None
        )
        centre = self.scaling.centres[0]
        bounds = (layout.scale.bounds - centre) / self.scaling.scales[0]
        parts = layout, self.switches, self.terms, sample, rows, periods, levels, values, bounds
        if (outcome := layout.discrete) is None:
            return Design(*parts)
        recall = Recall(
            outcome, str(layout.y), layout.lags, self.switches.history, centre, self.terms.has_gaps
        )
        return DiscreteDesign(*parts, recall)

    def data_for(self, design: Design) -> Data:
        """The kernels' arrays for any units."""
        plain = conditional = Conditions(np.ones((1, len(design.sample.grid.units))), None)
        if self.conditioning is not None and design.initial_values is not None:
            conditional = self.conditioning.at(design.initial_values)
        priors = design.priors().values()
        sds = np.array([sd for own in priors for sd in own.values()])
        if self.switches.beta_scales_with_sigma2:
            sds = sds / np.sqrt(self.hyper.sigma2[1])
        rows = design.rows
        is_explained = np.isin(self.sample.periods, rows.periods[~np.isnan(rows.y).all(axis=1)])
        hyper = self.hyper._replace(
            beta_mean=np.append(self.hyper.beta_mean, 0 * sds),
            beta_sd=np.append(self.hyper.beta_sd, sds),
            period_is_free=np.append(False, is_explained[1:]),
        )
        if self.switches.beta_scales_with_sigma2 and self.terms.given_betas:
            is_given = np.isin(np.arange(len(hyper.beta_sd)), self.terms.given_betas)
            as_given = hyper.beta_sd * np.where(is_given, np.sqrt(hyper.sigma2[1]), 1)
            hyper = hyper._replace(beta_sd=as_given, beta_is_tied=~is_given)
        equations = design.equations()._replace(groups=self.layout.group_codes(design.sample.grid))
        return Data(
            equations,
            conditional if self.switches.conditional_effects else plain,
            conditional if self.switches.conditional_variances else plain,
            hyper,
            np.append(self.beta_guess, 0 * sds),
            by_group=self._by_group(equations),
            shrinking=self._shrinking(equations) if design is self.design else None,
        )

    def _by_group(self, equations: Equations) -> Equations | None:
        if self.layout.groups is None or equations.groups is None:
            return None
        return grouping.means(
            equations, max(len(self.layout.groups.labels), int(equations.groups.max()) + 1)
        )

    @cached_property
    def shrunk(self) -> np.ndarray:
        """(2, p): which betas are shrunk, as covariates or as initial terms."""
        sets, initial = np.zeros((2, self.coefficients["at_bound"].stop), bool), self.terms.initial
        if self.switches.shrinkage:
            own = many.is_shrunk(self.layout, self.terms.given_betas)
            sets[0, : len(own)] = own
            # The terms of an unshrunk covariate keep its coefficient free of bias, so stay too.
            rows = np.flatnonzero(own) - self.layout.lags + 1
            sets[1, self.coefficients["initial_conditions"]] = np.isin(
                initial.variables(self.layout) if initial else [], rows
            )
        return sets

    def _shrinking(self, equations: Equations) -> Shrinking | None:
        if not (name := self.switches.shrinkage):
            return None
        variance, scale = float(self.hyper.sigma2[1]), SHRINKAGE[name].relative_scale
        return many.shrinking(equations, self.shrunk, variance, scale, self.switches.time_effects)

    def other_units(self, data: Any) -> Sample:
        """The sample of another data frame, coded and scaled as the fitted one was."""
        layout = self.layout
        data = data if self.formula is None else self.formula.with_terms(data)
        if (
            layout.direct > 1
            and (last := layout.last_outcome(data)) % layout.direct != layout.phase
        ):
            raise DataError(
                f"data ends in {layout.calendar.label(last)}, which is not among the periods of "
                f"this direct model ({layout.label(0)}, {layout.label(1)} and so on). Fit a model "
                "whose data end there too."
            )
        grid = layout.with_groups_of(data).read(data)
        sample = Sample.of(layout, self.switches, self.scaling.standardise(grid))
        unknown = np.setdiff1d(sample.periods, self.sample.periods)
        if self.switches.time_effects and len(unknown):
            raise DataError(
                f"The fit has no period effect for "
                f"{listing(map(self.layout.label, unknown))}. "
                "Drop those rows from data, or fit the model again with them."
            )
        is_flat = self.switches.flat_effects or not self.switches.variance_prior.pools
        if is_flat and not sample.observed.any():
            raise DataError(
                "Flat priors learn nothing from other units, and no unit in data has enough "
                "periods of its own. Add periods, or fit a model that pools."
            )
        return sample

    def refitted_to(self, data: Any) -> "Problem":
        """Other data under the same scales and priors, as a calibration or a refit needs."""
        return replace(self, sample=self.other_units(data), terms=replace(self.terms, tiling=None))

    def sliced(self) -> "Problem":
        """The same problem, with no truncation of its Dirichlet processes."""
        return replace(self, switches=replace(self.switches, sliced=True))

    def as_stored(self, stored: "Problem") -> "Problem":
        """The variant of this problem that a file of the same model would hold."""
        problem = self
        laid_out = {name: getattr(stored.terms, name) for name in ("padded_shape", "tiling")}
        if any(getattr(problem.terms, name) != own for name, own in laid_out.items()):
            problem = replace(problem, terms=replace(problem.terms, **laid_out))
        return problem.sliced() if stored.switches.sliced else problem

    def has_data_of(self, other: "Problem") -> bool:
        """Whether both have the same units and outcomes, whatever their priors and switches."""

        def outcomes(problem: Problem) -> pd.DataFrame:
            grid = problem.sample.grid
            values = problem.scaling.observed(grid, grid.periods)
            return pd.DataFrame(values, columns=grid.units).iloc[:, label_order(grid.units)]

        ours, theirs = outcomes(self), outcomes(other)
        is_alike = ours.shape == theirs.shape and list(ours) == list(theirs)
        return is_alike and np.allclose(ours, theirs, equal_nan=True)
