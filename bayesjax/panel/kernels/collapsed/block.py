"""The collapsed block: a Hamiltonian move of all that the units share, with their own summed out.

It conditions on the mixtures' memberships and on the latent outcomes. Besides the blocks'
parameters it moves the location and the scale of the effects' and the variances' distributions.
"""

from collections.abc import Callable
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
from bayesjax.panel.blocks.arrays import Data, State
from bayesjax.panel.blocks.block import InterceptPrior, least_sd
from bayesjax.panel.blocks.groups import in_all_cells
from bayesjax.panel.blocks.variances.prior import at_levels
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed.guide import Guide
from bayesjax.panel.kernels.collapsed.lattice import INNER
from bayesjax.panel.kernels.collapsed.units import Deviations, Fixed, Populations, Units
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.kernels.tiles import by_tile
from bayesjax.panel.mixtures import affine
from bayesjax.panel.mixtures.affine import Members
from bayesjax.panel.mixtures.arrays import Mixture
from bayesjax.panel.mixtures.report import Draw

# In one sweep of the climb, a variance changes by no more than this factor.
LARGEST_RATIO = 8.0


class Shifted(NamedTuple):
    """The model at a shift of the shared parameters."""

    state: State  # whose units still have their old values
    populations: Populations
    log_prior: Array

    @property
    def draw(self) -> Draw:
        """All that the units' likelihoods share."""
        shared = {name: own for name, own in self.state.shared.items() if "group_" not in name}
        return shared | {"inverse_gamma": jnp.asarray(self.state.variances.inverse_gamma)}


def sizes(switches: Switches, data: Data) -> list[int]:
    """The number of coordinates of each block, of the effects and of the variances."""
    kind, blocks = switches.effect_mixture, Assembly.of(switches, data.equations).blocks
    of_effects = 0 if kind is None else affine.size(kind, data.hyper.effects)
    return [*(block.size(data) for block in blocks), of_effects, switches.variance_prior.size(data)]


def rough_sds(switches: Switches, data: Data) -> np.ndarray:
    """Of all the coordinates, from which warm-up starts."""
    of_blocks = [own.rough_sds(data) for own in Assembly.of(switches, data.equations).blocks]
    return np.concatenate([*of_blocks, np.full(sum(sizes(switches, data)[-2:]), least_sd(data))])


def intercept_prior(switches: Switches, mixture: Mixture | None, data: Data) -> InterceptPrior:
    """What the effects' prior says of a rise in every intercept."""
    if (kind := switches.effect_mixture) is None or mixture is None:
        return InterceptPrior(jnp.zeros(()), jnp.zeros(()))
    return InterceptPrior(*affine.intercept_prior(kind, mixture, data.hyper.effects))


class Target:
    """The posterior of a shift from one state, on the lattice through that state's units."""

    def __init__(
        self, switches: Switches, state: State, data: Data, guide: Guide, uniform: Array
    ) -> None:
        self.switches, self.origin, self.data = switches, state, data
        self.model, self.sizes = Assembly.of(switches, data.equations), sizes(switches, data)
        self.flows = [block.flow(state.shared, data) for block in self.model.blocks]
        self.count = jnp.sum(linalg.total(data.equations.observed))
        self.variances_at = switches.variance_prior.flow(state.variances, data)
        kind, (size, units) = switches.effect_mixture, state.effects.shape
        self.effects_at: Callable[[Array], tuple[Mixture | None, Members, Array]]
        if kind is None or state.mixture is None:
            flat = Members.alike(0.0, 1.0, (size, units))
            self.effects_at = lambda _: (None, flat, jnp.zeros(()))
            prior_precision = 1.0 - data.is_real
        else:
            # About the posterior sd of the effects' variance, where that is near zero.
            knee = data.hyper.sigma2[1] / jnp.sqrt(1 + self.count)
            self.effects_at = affine.flow(kind, state.mixture, data.effect_setting, knee)
            prior_precision = jnp.ones(1)
        self.units = Units(self.model, switches.variance_prior, data.hyper)
        guide = guide._replace(weights=guide.weights.astype(INNER), pulls=guide.pulls.astype(INNER))
        self.fixed = Fixed(guide, prior_precision, materialised(uniform.astype(INNER)))
        effects = self.effects_at(jnp.zeros(self.sizes[-2]))[1]
        self.before = state.shared | self.model.beside_groups(state.shared, data, effects)
        origin = self.at(jnp.zeros(sum(self.sizes)))
        through = partial(self.units.nodes_through, origin.draw)
        current = state.effects, state.variances.level, state.variances.sigma2
        self.nodes = by_tile(through, data, origin.populations, self.fixed, current).units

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
        given = {"sigma2": variances.sigma2} | self.model.beside_groups(shared, self.data, effects)
        for flow in self.flows:
            if flow.follow is not None:
                shared |= flow.follow(self.before, shared | given)
        intercept, draw = intercept_prior(self.switches, mixture, self.data), shared | given
        log_prior = sum(
            flow.log_prior(draw, intercept) if flow.log_prior else block.log_prior(draw, self.data)
            for block, flow in zip(self.model.blocks, self.flows, strict=True)
        )
        state = self.origin._replace(shared=shared, mixture=mixture, variances=variances)
        log_prior += effects_prior + variances_prior
        of_groups = None
        if self.data.by_group is not None:
            of_groups = in_all_cells(shared["group_effects"] + shared["group_shocks"], self.data)
        return Shifted(state, Populations(effects, levels, of_groups), jnp.asarray(log_prior))

    def evaluate(self, shift: Array) -> hamiltonian.Point:
        """The log density by unit, its gradient, and the `Deviations` of the points picked."""

        def shared_part(shift: Array) -> tuple[tuple[Array, Draw, Populations], Array]:
            shifted = self.at(shift)
            constant = self.count * self.model.likelihood.log_constant(shifted.draw)
            parts = shifted.log_prior + constant, shifted.draw, shifted.populations
            return parts, self._scales(shifted.state) / self._scales(self.origin)

        parts, pulled_back, ratios = jax.vjp(shared_part, shift, has_aux=True)
        shared, draw, populations = parts
        of_tile = partial(self.units.with_gradients, draw)
        (by_unit, picked, (of_effects, of_levels)), of_groups, of_draw = by_tile(
            of_tile, self.data, populations, self.fixed, self.nodes
        )
        of_populations = Populations(of_effects, of_levels, of_groups)
        (gradient,) = pulled_back((jnp.ones_like(shared), of_draw, of_populations))
        is_near = jnp.all((ratios > 1 / LARGEST_RATIO) & (ratios < LARGEST_RATIO))
        return hamiltonian.Point((shared, by_unit), gradient, picked, is_near)

    def _scales(self, state: State) -> jax.Array:
        """Those whose coordinates turn into logs near the end of their range."""
        mixtures = (state.mixture, state.variances.mixture)
        sizes = [jnp.sum(own.scale**2, axis=1) for own in mixtures if own and own.scale is not None]
        logs = [jnp.ravel(state.shared[name]) for own in self.model.blocks for name in own.logs]
        sds = [jnp.ravel(state.shared[name]) for own in self.model.blocks for name in own.spreads]
        return jnp.concatenate([jnp.ones(1), *sizes, *map(jnp.square, sds), *map(jnp.exp, logs)])

    def reached(self, shift: Array, picked: Deviations) -> State:
        """The state at a shift, where each unit takes the point that it picked."""
        state, (effects, levels, _), _ = self.at(shift)
        state = state._replace(effects=effects.values(picked.effects))
        if self.switches.variance_prior.is_common:
            return state
        (level,) = levels.values(picked.levels)
        return state._replace(variances=at_levels(state.variances, level, self.data.hyper))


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
    target = Target(switches, state, data, guide, noise.uniform(state.effects.shape[1:]))
    shift, picked, tuning, stats = hamiltonian.move(
        noise, target.evaluate, target.is_free, tuning, clock
    )
    return target.reached(shift, picked), tuning, stats
