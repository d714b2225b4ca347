"""The units' side of the Hamiltonian move: their likelihoods on the lattice, one tile at a time."""

from dataclasses import dataclass
from functools import reduce
from operator import sub
from typing import NamedTuple

import jax
import jax.numpy as jnp

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import linalg
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.approximation import Approximation
from bayesjax.panel.blocks.arrays import Cells, Equations, Hyperparameters
from bayesjax.panel.blocks.likelihoods.likelihood import Histories
from bayesjax.panel.blocks.tiles import Parts
from bayesjax.panel.blocks.variances.prior import VariancePrior
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed import lattice
from bayesjax.panel.kernels.collapsed.lattice import INNER, EffectsPosterior, LevelPosterior, Nodes
from bayesjax.panel.mixtures.affine import Members
from bayesjax.panel.mixtures.report import Draw


class Populations(NamedTuple):
    """What each unit's own parameters are drawn from."""

    effects: Members
    levels: Members
    offsets: list[Array]  # of the cells' means, from the flows that have `by_cell`


class Fixed(NamedTuple):
    """What stays as it is along a path."""

    approximation: Approximation
    prior_precision: Array  # (N,), of the effects' deviations: one, or zero where they are flat
    uniform: Array  # (N,), which picks a point


class Deviations(NamedTuple):
    """From the `Populations`. They are None where a unit has no such freedom."""

    effects: Array | None
    levels: Array | None


@dataclass(frozen=True)
class Units:
    """A `draw` has the blocks' parameters, and the `inverse_gamma` ones of the variances."""

    model: Assembly
    variance_prior: VariancePrior
    hyper: Hyperparameters

    def nodes_through(
        self,
        draw: Draw,
        equations: Equations,
        populations: Populations,
        fixed: Fixed,
        current: tuple[Array, Array, Array],
    ) -> Parts:
        """The lattices on which the `current` effects, levels and variances lie."""
        effects, level, sigma2 = current
        _, of_level, of_effects = self._posteriors(draw, equations, populations, fixed)
        standard = of_level.standardised(populations.levels.deviations(level[None]))
        deviations = populations.effects.deviations(effects)
        if of_effects is not None and deviations is not None:
            standard += of_effects.standardised(deviations, 1 / sigma2)
        return Parts(Nodes.through(jnp.reshape(jnp.array(standard), (len(standard), len(level)))))

    def with_gradients(
        self, draw: Draw, equations: Equations, populations: Populations, fixed: Fixed, nodes: Nodes
    ) -> Parts:
        """The log likelihoods, the picked points, and the gradients in the populations and draw.

        They are taken within the tile, while all that they need is still in the cache.
        """
        values, pulled_back, picked = jax.vjp(
            lambda draw, moved: self._log_likelihoods(draw, equations, moved, fixed, nodes),
            draw,
            populations,
            has_aux=True,
        )
        of_draw, of_populations = pulled_back(jnp.ones_like(values))
        return Parts((values, picked, *of_populations[:2]), of_populations.offsets, of_draw)

    def _log_likelihoods(
        self, draw: Draw, equations: Equations, populations: Populations, fixed: Fixed, nodes: Nodes
    ) -> tuple[Array, Deviations]:
        """log sum_q prior(z_q) likelihood(z_q) / proposal(z_q), less the family's constant."""
        family = self.model.likelihood
        prior = self.variance_prior
        observed = equations.observed.astype(INNER)
        cells, of_level, of_effects = self._posteriors(draw, equations, populations, fixed)

        level, level_deviations, volume = of_level.at(nodes)
        precision = materialised(1 / prior.variance_at(level, self.hyper.bounds.astype(INNER)))
        count = linalg.total(observed, axis=0).astype(INNER)
        table = nodes.log_weights + count * jnp.log(precision) / 2
        if level_deviations is not None:
            table += prior.standard_log_prior(draw, self.hyper, level_deviations[0])
        effects: Array = jnp.zeros((len(equations.w), *precision.shape), INNER)
        deviations = None
        if of_effects is not None:
            effects, deviations, effects_volume = of_effects.at(nodes, precision)
            table -= fixed.prior_precision.astype(INNER) * linalg.dot(deviations, deviations) / 2
            volume *= effects_volume

        log_factors = materialised(observed * cells.log_factors.astype(INNER))
        precisions = materialised(observed * jnp.exp(-log_factors))
        histories = Histories(
            cells.residuals, precisions, equations.w[1:].astype(INNER), equations.responses
        )
        table += jnp.log(volume) + family.log_kernel(draw, histories, effects, precision)
        log_sum, shares = lattice.log_sum(materialised(table))
        picked = lattice.picked(Deviations(deviations, level_deviations), shares, fixed.uniform)
        return log_sum - linalg.total(log_factors, axis=0) / 2, picked

    def _posteriors(
        self, draw: Draw, equations: Equations, populations: Populations, fixed: Fixed
    ) -> tuple[Cells, LevelPosterior, EffectsPosterior | None]:
        """The cells, net of the effects' centres, and where they put each unit's points."""
        centre, factor = populations.effects
        of_effects = None
        cells = self.model.cells(draw, equations)
        residuals = reduce(sub, populations.offsets, cells.residuals)
        centres = linalg.dot(equations.w, linalg.spread(centre, len(equations.y)))
        residuals = materialised((residuals - centres).astype(INNER))
        if factor is not None:
            of_effects = EffectsPosterior.of(
                fixed.approximation, equations.w, residuals, factor, fixed.prior_precision
            )
        of_level = LevelPosterior.of(fixed.approximation, populations.levels)
        return cells._replace(residuals=residuals), of_level, of_effects
