"""The collapsed block: a Hamiltonian move of all that the units share, with their own summed out.

It conditions on the mixtures' memberships and on the latent outcomes. Besides the blocks'
parameters it moves the location and the scale of the effects' and the variances' distributions.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import materialised
from bayesjax.mcmc import hamiltonian
from bayesjax.mcmc.kernel import Clock
from bayesjax.numerics import linalg, variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Cells, Data, State
from bayesjax.panel.blocks.block import InterceptPrior
from bayesjax.panel.blocks.variances.prior import at_levels
from bayesjax.panel.families.family import Histories
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed import lattice
from bayesjax.panel.kernels.collapsed.guide import Guide
from bayesjax.panel.kernels.collapsed.lattice import INNER, EffectsGuess, LevelGuess, Nodes
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures import affine
from bayesjax.panel.mixtures.affine import Members
from bayesjax.panel.mixtures.arrays import Mixture


class Shifted(NamedTuple):
    """The model at a shift of the shared parameters."""

    state: State  # whose units still have their old values
    effects: Members
    levels: Members
    log_prior: Array


class Table(NamedTuple):
    """Each unit's points. Arrays end in (Q, N), and are None where a unit has no such freedom."""

    log_weights: Array
    deviations: Array | None
    level_deviations: Array | None


def sizes(switches: Switches, data: Data) -> list[int]:
    """The number of coordinates of each block, of the effects and of the variances."""
    kind, blocks = switches.effect_mixture, Assembly.of(switches, data.equations).blocks
    of_effects = 0 if kind is None else affine.size(kind, data.hyper.effects)
    return [*(block.size(data) for block in blocks), of_effects, switches.variance_prior.size(data)]


def intercept_prior(switches: Switches, mixture: Mixture | None, data: Data) -> InterceptPrior:
    """What the effects' prior says of a rise in every intercept."""
    if (kind := switches.effect_mixture) is None or mixture is None:
        return InterceptPrior(jnp.zeros(()), jnp.zeros(()))
    return InterceptPrior(*affine.intercept_prior(kind, mixture, data.hyper.effects))


class Target:
    """The posterior of a shift from one state, on the lattice through that state's units."""

    def __init__(self, switches: Switches, state: State, data: Data, guide: Guide) -> None:
        self.switches, self.origin, self.data, self.guide = switches, state, data, guide
        self.model, self.sizes = Assembly.of(switches, data.equations), sizes(switches, data)
        self.flows = [block.flow(state.shared, data) for block in self.model.blocks]
        self.count = linalg.total(data.equations.observed, axis=0)
        self.variances_at = switches.variance_prior.flow(state.variances, data)
        kind, (size, units) = switches.effect_mixture, state.effects.shape
        self.effects_at: Callable[[Array], tuple[Mixture | None, Members, Array]]
        if kind is None or state.mixture is None:
            flat = Members.alike(0.0, 1.0, (size, units))
            self.effects_at = lambda _: (None, flat, jnp.zeros(()))
            self.prior_precision = 1.0 - data.is_real
        else:
            # About the posterior sd of the effects' variance, where that is near zero.
            knee = data.hyper.sigma2[1] / jnp.sqrt(1 + jnp.sum(self.count))
            self.effects_at = affine.flow(kind, state.mixture, data.effect_setting, knee)
            self.prior_precision = jnp.ones(units)
        self.nodes = self._nodes_through_origin()

    @property
    def is_free(self) -> jax.Array:
        """Which coordinates move."""
        parts = [flow.is_free for flow in self.flows]
        holds = jnp.any(jnp.array([flow.holds_intercept for flow in self.flows]))
        parts += [(np.arange(self.sizes[-2]) > 0) | ~holds, True]
        return jnp.concatenate(
            [jnp.broadcast_to(*pair) for pair in zip(parts, self.sizes, strict=True)]
        )

    def at(self, shift: Array) -> Shifted:
        """The shared parameters after a shift."""
        *of_blocks, of_effects, of_variances = jnp.split(shift, np.cumsum(self.sizes)[:-1])
        shared = dict(self.origin.shared)
        for flow, own in zip(self.flows, of_blocks, strict=True):
            shared |= flow.at(own, shared)
        mixture, effects, effects_prior = self.effects_at(of_effects)
        variances, levels, variances_prior = self.variances_at(of_variances)
        intercept = intercept_prior(self.switches, mixture, self.data)
        draw = shared | {"sigma2": variances.sigma2}
        log_prior = sum(
            flow.log_prior(draw, intercept) if flow.log_prior else block.log_prior(draw, self.data)
            for block, flow in zip(self.model.blocks, self.flows, strict=True)
        )
        state = self.origin._replace(shared=shared, mixture=mixture, variances=variances)
        return Shifted(state, effects, levels, log_prior + effects_prior + variances_prior)

    def evaluate(self, shift: Array) -> hamiltonian.Point:
        """The log density, its gradient, and the units' `Table`."""
        terms, pulled_back, table = jax.vjp(self.log_densities, shift, has_aux=True)
        (gradient,) = pulled_back(jax.tree.map(jnp.ones_like, terms))
        return hamiltonian.Point(terms, gradient, table)

    def log_densities(self, shift: Array) -> tuple[tuple[Array, Array], Table]:
        """The log prior and each unit's log likelihood; and the table behind those."""
        shifted, equations, nodes = self.at(shift), self.data.equations, self.nodes
        family, prior, draw = self.model.family, self.switches.variance_prior, shifted.state.shared
        cells, of_level, of_effects = self._guesses(shifted)

        level, level_deviations, volume = of_level.at(nodes)
        precision = materialised(1 / prior.variance_at(level, self.data.hyper.bounds.astype(INNER)))
        table = nodes.log_weights + self.count.astype(INNER) * jnp.log(precision) / 2
        if level_deviations is not None:
            table += prior.standard_log_prior(
                shifted.state.variances, self.data, level_deviations[0]
            )
        effects: Array = jnp.zeros((len(equations.w), *precision.shape), INNER)
        deviations = None
        if of_effects is not None:
            effects, deviations, own_volume = of_effects.at(nodes, precision)
            table -= self.prior_precision.astype(INNER) * linalg.dot(deviations, deviations) / 2
            volume *= own_volume

        log_factors = materialised((equations.observed * cells.log_factors).astype(INNER))
        precisions = materialised(equations.observed.astype(INNER) * jnp.exp(-log_factors))
        histories = Histories(cells.residuals, precisions, equations.w[1:].astype(INNER))
        table += jnp.log(volume) + family.log_kernel(draw, histories, effects, precision)
        table = materialised(table)
        by_unit = lattice.log_sum(table) - linalg.total(log_factors, axis=0) / 2
        shared = shifted.log_prior + jnp.sum(self.count) * family.log_constant(draw)
        return (shared, by_unit.astype(shift.dtype)), Table(table, deviations, level_deviations)

    def picked(self, noise: Noise, shift: Array, table: Table) -> State:
        """The state at a shift, where each unit takes one of its points."""
        state, effects, levels, _ = self.at(shift)
        is_picked = np.arange(lattice.POINTS)[:, None] == variates.categorical(noise, table[0])
        deviations, level_deviations = jax.tree.map(
            lambda values: linalg.total(jnp.where(is_picked, values, 0), axis=1), table[1:]
        )
        state = state._replace(effects=effects.values(deviations))
        if self.switches.variance_prior.is_common:
            return state
        (level,) = levels.values(level_deviations)
        return state._replace(variances=at_levels(state.variances, level, self.data.hyper))

    def _guesses(self, shifted: Shifted) -> tuple[Cells, LevelGuess, EffectsGuess | None]:
        """The cells, net of the effects' centres, and where they put each unit's points."""
        equations, (centre, factor), of_effects = self.data.equations, shifted.effects, None
        cells = self.model.cells(shifted.state.shared, equations)
        centres = linalg.dot(equations.w, linalg.spread(centre, len(equations.y)))
        residuals = materialised((cells.residuals - centres).astype(INNER))
        if factor is not None:
            of_effects = EffectsGuess.of(
                self.guide, equations.w, residuals, factor, self.prior_precision
            )
        of_level = LevelGuess.of(self.guide, shifted.levels)
        return cells._replace(residuals=residuals), of_level, of_effects

    def _nodes_through_origin(self) -> Nodes:
        state, shifted = self.origin, self.at(jnp.zeros(sum(self.sizes)))
        _, of_level, of_effects = self._guesses(shifted)
        standard = of_level.standardised(shifted.levels.deviations(state.variances.level[None]))
        deviations = shifted.effects.deviations(state.effects)
        if of_effects is not None and deviations is not None:
            standard += of_effects.standardised(deviations, 1 / state.variances.sigma2)
        return Nodes.through(jnp.reshape(jnp.array(standard), (len(standard), len(self.count))))


def update(
    noise: Noise,
    switches: Switches,
    state: State,
    data: Data,
    guide: Guide,
    tuning: hamiltonian.Tuning,
    clock: Clock,
) -> tuple[State, hamiltonian.Tuning, dict[str, Array]]:
    """Move the shared parameters, and draw the units' own anew."""
    target = Target(switches, state, data, guide)
    shift, table, tuning, stats = hamiltonian.move(
        noise, target.evaluate, target.is_free, tuning, clock
    )
    return target.picked(noise, shift, table), tuning, stats
