"""The Hamiltonian move of all that the units share, with their own parameters summed out.

It is pseudo-marginal, since each unit's likelihood is the unbiased estimate of `lattice.py`. It
conditions on the mixtures' memberships and on the latent outcomes. Besides the blocks' parameters
it moves the location and the scale of the effects' and the variances' distributions.

These choices were measured on the real panels of the benchmark.

- Coordinates are variances and 1 / nu, and turn into logs only near the ends of their ranges, since
  beta and the variances' spread are nearly linear in those.
- The lattice has five points. Eight or thirteen give no more effective draws per second, and three
  give fewer where periods are few.
- A path turns by 1.8 to 4.2 radians. Two thirds of that nearly halves the effective draws of skewed
  parameters, and twice that helps one short panel and hurts another.
- Summing out the memberships gains nothing, since it is the components' means, sizes and weights
  that mix slowly. Moving the drawn outcomes too costs more than it gains.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import materialised
from bayesjax.mcmc import hamiltonian
from bayesjax.mcmc.kernel import Clock
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.approximation import prior_of_all_intercepts
from bayesjax.panel.blocks.arrays import Data, State
from bayesjax.panel.blocks.block import Values, least_sd, of_population
from bayesjax.panel.blocks.tiles import by_tile
from bayesjax.panel.blocks.variances.prior import at_levels
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed.lattice import INNER
from bayesjax.panel.kernels.collapsed.units import Deviations, Fixed, Populations, Units
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures import affine
from bayesjax.panel.mixtures.affine import Members
from bayesjax.panel.mixtures.arrays import Mixture
from bayesjax.panel.mixtures.report import Draw

# In one sweep of the climb, a variance changes by no more than this factor.
LARGEST_RATIO = 8.0


class Shifted(NamedTuple):
    """The model at a shift of the shared parameters."""

    state: State  # whose units still have their old values
    draw: Draw  # what every tile reads
    populations: Populations  # of which each tile reads its part
    log_prior: Array


def sizes(switches: Switches, data: Data) -> list[int]:
    """The number of coordinates of each block, of the effects and of the variances."""
    of_blocks = [block.size(data) for block in Assembly.of(switches, data.equations).blocks]
    kind = switches.effect_mixture
    of_effects = 0 if kind is None else affine.size(kind, data.hyper.effects)
    return [*of_blocks, of_effects, switches.variance_prior.size(data)]


def untuned(switches: Switches, data: Data) -> hamiltonian.Tuning:
    """From which warm-up starts."""
    blocks = Assembly.of(switches, data.equations).blocks
    *of_blocks, of_effects, of_variances = sizes(switches, data)
    sds = [block.rough_sds(data) for block in blocks]
    sds.append(np.full(of_effects + of_variances, least_sd(data)))
    ends = zip(blocks, np.cumsum(of_blocks), strict=True)
    paths = [slice(end - block.path_length(data), end) for block, end in ends]
    return hamiltonian.Tuning.start(sum(map(len, sds)), np.concatenate(sds), paths)


class Target:
    """The posterior of a shift from one state, on the lattice through that state's units."""

    def __init__(self, switches: Switches, state: State, data: Data, uniform: Array) -> None:
        self.switches = switches
        self.origin = state
        self.data = data
        self.model = Assembly.of(switches, data.equations)
        self.sizes = sizes(switches, data)
        self.count = jnp.sum(linalg.total(data.equations.observed))
        self.variances_at = switches.variance_prior.flow(state.variances, data)
        self.effects_at: Callable[[Array], tuple[Mixture | None, Members, Array]]
        if (kind := switches.effect_mixture) is None or state.mixture is None:
            flat = Members.alike(0.0, 1.0, state.effects.shape)
            self.effects_at = lambda _: (None, flat, jnp.zeros(()))
            prior_precision = 1.0 - data.is_real
        else:
            # About the posterior sd of the effects' variance, where that is near zero.
            knee = data.hyper.sigma2[1] / jnp.sqrt(1 + self.count)
            self.effects_at = affine.flow(kind, state.mixture, data.effect_setting, knee)
            prior_precision = jnp.ones(1)
        draw = state.shared | of_population(self.effects_at(jnp.zeros(self.sizes[-2]))[1])
        self.flows = {block: block.flow(draw, data) for block in self.model.blocks}

        in_tiles = tuple(block for block, flow in self.flows.items() if flow.by_cell is None)
        self.units = Units(
            replace(self.model, blocks=in_tiles), switches.variance_prior, data.hyper
        )
        learned = state.tuning.guide
        approximation = learned._replace(
            weights=learned.weights.astype(INNER), pulls=learned.pulls.astype(INNER)
        )
        self.fixed = Fixed(approximation, prior_precision, materialised(uniform.astype(INNER)))
        origin = self.at(jnp.zeros(sum(self.sizes)))
        through = partial(self.units.nodes_through, origin.draw)
        current = state.effects, state.variances.level, state.variances.sigma2
        self.nodes = by_tile(through, data, origin.populations, self.fixed, current).units

    @property
    def is_free(self) -> jax.Array:
        """Which coordinates move."""
        parts = [flow.is_free for flow in self.flows.values()]
        is_held = jnp.any(jnp.array([flow.holds_intercept for flow in self.flows.values()]))
        parts += [(np.arange(self.sizes[-2]) > 0) | ~is_held, True]
        return jnp.concatenate(
            [jnp.broadcast_to(*pair) for pair in zip(parts, self.sizes, strict=True)]
        )

    def at(self, shift: Array) -> Shifted:
        """The shared parameters after a shift."""
        *of_blocks, of_effects, of_variances = jnp.split(shift, np.cumsum(self.sizes)[:-1])
        mixture, effects, effects_prior = self.effects_at(of_effects)
        variances, levels, variances_prior = self.variances_at(of_variances)
        given = {"sigma2": variances.sigma2} | of_population(effects)
        shared = dict(self.origin.shared)
        for_tiles: Values = {"inverse_gamma": jnp.asarray(variances.inverse_gamma)}
        offsets = []
        for flow, part in zip(self.flows.values(), of_blocks, strict=True):
            values = flow.at(part, shared | given)
            shared |= values
            if flow.by_cell is None:
                for_tiles |= values
            else:
                offsets.append(flow.by_cell(shared))

        draw = shared | given
        intercepts = prior_of_all_intercepts(self.switches.effect_mixture, mixture, self.data)
        log_prior = sum(
            flow.log_prior(draw, intercepts) if flow.log_prior else block.log_prior(draw, self.data)
            for block, flow in self.flows.items()
        )
        log_prior += effects_prior + variances_prior
        state = self.origin._replace(shared=shared, mixture=mixture, variances=variances)
        populations = Populations(effects, levels, offsets)
        return Shifted(state, for_tiles, populations, jnp.asarray(log_prior))

    def evaluate(self, shift: Array) -> hamiltonian.Point:
        """The log density by unit, its gradient, and the `Deviations` of the points picked."""

        def shared_part(shift: Array) -> tuple[tuple[Array, Draw, Populations], Array]:
            state, draw, populations, log_prior = self.at(shift)
            log_prior += self.count * self.model.likelihood.log_constant(draw)
            return (log_prior, draw, populations), self._scales(state) / self._scales(self.origin)

        shared, pulled_back, ratios = jax.vjp(shared_part, shift, has_aux=True)
        log_prior, draw, populations = shared
        of_tile = partial(self.units.with_gradients, draw)
        parts = by_tile(of_tile, self.data, populations, self.fixed, self.nodes)
        by_unit, picked, of_effects, of_levels = parts.units
        of_populations = Populations(of_effects, of_levels, parts.cells)
        (gradient,) = pulled_back((jnp.ones_like(log_prior), parts.total, of_populations))
        is_near = jnp.all((ratios > 1 / LARGEST_RATIO) & (ratios < LARGEST_RATIO))
        return hamiltonian.Point((log_prior, by_unit), gradient, picked, is_near)

    def _scales(self, state: State) -> jax.Array:
        """The variances whose coordinates turn into logs near the end of their range."""
        scales = [jnp.ones(1)]
        for mixture in (state.mixture, state.variances.mixture):
            if mixture is not None and mixture.scale is not None:
                # Each is given the earlier effects, so that none may collapse onto the others.
                scales.append(linalg.orthogonalised(mixture.scale.T)[1] ** 2)
        for block in self.model.blocks:
            scales += [jnp.square(jnp.ravel(state.shared[name])) for name in block.spreads]
        for block in self.model.blocks:
            scales += [jnp.exp(jnp.ravel(state.shared[name])) for name in block.logs]
        return jnp.concatenate(scales)

    def reached(self, shift: Array, picked: Deviations) -> State:
        """The state at a shift, where each unit takes the point that it picked."""
        state, _, populations, _ = self.at(shift)
        state = state._replace(effects=populations.effects.values(picked.effects))
        if self.switches.variance_prior.is_common:
            return state
        (level,) = populations.levels.values(picked.levels)
        return state._replace(variances=at_levels(state.variances, level, self.data.hyper))


def update(
    noise: Noise, switches: Switches, state: State, data: Data, clock: Clock
) -> tuple[State, Values]:
    """Move the shared parameters, and draw the units' own anew. Also returns the statistics."""
    target = Target(switches, state, data, noise.uniform(state.effects.shape[1:]))
    shift, picked, dynamics, stats = hamiltonian.move(
        noise, target.evaluate, target.is_free, state.tuning.dynamics, clock
    )
    tuning = state.tuning._replace(dynamics=dynamics)
    return target.reached(shift, picked)._replace(tuning=tuning), stats
