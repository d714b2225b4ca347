"""The Gibbs sweep around the collapsed block."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.mcmc import hamiltonian
from bayesjax.mcmc.kernel import Clock
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Equations, State
from bayesjax.panel.blocks.likelihoods.scale_mixture import ScaleMixture
from bayesjax.panel.kernels import outcomes
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed import block, effects, groups, jumps, levels, walk
from bayesjax.panel.kernels.collapsed.guide import Guide, Shocks
from bayesjax.panel.kernels.sweep import Stats, Sweep
from bayesjax.panel.kernels.tiles import Parts, by_tile, drawn_by_tile
from bayesjax.panel.mixtures import affine
from bayesjax.panel.mixtures.report import Draw


class Tuning(NamedTuple):
    """What warm-up learns."""

    dynamics: hamiltonian.Tuning
    guide: Guide


@dataclass(frozen=True)
class Collapsed(Sweep):
    """One sweep moves the block, then each unit, the mixtures and the latent outcomes."""

    @property
    def compiles_slowly(self) -> bool:
        return True

    def untuned(self, state: State, data: Data) -> Tuning:
        sds = block.rough_sds(self.switches, data)
        return Tuning(hamiltonian.Tuning.start(len(sds), sds), Guide.start(state, data))

    def sweep(self, noise: Noise, state: State, data: Data, clock: Clock) -> tuple[State, Stats]:
        (dynamics, guide), model = state.tuning, Assembly.of(self.switches, data.equations)
        is_settling = hamiltonian.is_settling(clock)
        if data.by_group is not None:  # The block needs what this learns.
            state = groups.update(noise, model, state, data, guide, clock.gain)
        state, of_jumps = jumps.update(noise, model, state, data, guide, is_settling)
        state, dynamics, stats = block.update(
            noise, self.switches, state, data, guide, dynamics, clock
        )
        state = self._redraw_blocks(noise, model, state, data, is_settling)
        completed = outcomes.completed_data(data, state.outcomes)
        state = walk.update(noise, model, state, completed, guide, is_settling)
        state, revised, own = self.move_units(noise, model, state, data, clock.gain)
        # The block moves these parameters, and reports under their names too.
        for name in {"nu", "volatility"} & state.shared.keys():
            stats[f"{name}_acceptance"] = stats["acceptance_rate"]
        tuning = Tuning(dynamics, jax.lax.cond(clock.gain > 0, revised, lambda: guide))
        return state._replace(tuning=tuning), stats | of_jumps | own

    def move_units(
        self, noise: Noise, model: Assembly, state: State, data: Data, gain: Array
    ) -> tuple[State, Callable[[], Guide], Stats]:
        """All that follows the block. Also returns how warm-up revises the guide."""
        switches, family, guide = self.switches, model.continuous, state.tuning.guide
        data = outcomes.completed_data(data, state.outcomes)
        state, shocks = effects.update(noise, switches, state, data, guide, gain)
        variances, acceptance = levels.update(
            noise, switches, family, state, data, guide, shocks.squares, gain
        )
        state = state._replace(variances=variances)
        if state.outcomes is not None:
            draw = partial(_draw_outcomes, family, state.shared)
            drawn = drawn_by_tile(noise, draw, data, shocks, variances.sigma2)
            state = state._replace(outcomes=drawn.cells)
        stats = {} if acceptance is None else {"variances_acceptance": acceptance}
        return state, partial(guide.revised, family, state, data, shocks, gain), dict(stats)

    def _redraw_blocks(
        self, noise: Noise, model: Assembly, state: State, data: Data, is_settling: Array
    ) -> State:
        """What the block integrated out, because only the prior identifies it."""
        shared, mixture, own_effects = dict(state.shared), state.mixture, state.effects
        intercepts = (np.arange(len(own_effects))[:, None] == 0) & (
            mixture is not None or data.is_real
        )
        for own in model.blocks:
            prior = block.intercept_prior(self.switches, mixture, data)
            drawn, rise = own.redraw(noise, shared, data, prior)
            for name in own.scales:
                drawn[name] = jnp.where(is_settling, shared[name], drawn[name])
            if drawn:
                shared, mixture = shared | drawn, mixture and affine.raised(mixture, rise)
                own_effects += rise * intercepts
        shifts, drawn_outcomes = shared.pop("outcome_shifts", None), state.outcomes
        if shifts is not None and drawn_outcomes is not None:
            moved = by_tile(lambda own: Parts(cells=own.own(shifts)[:, None] * own.observed), data)
            drawn_outcomes -= moved.cells
        return state._replace(
            shared=shared, effects=own_effects, mixture=mixture, outcomes=drawn_outcomes
        )


def _draw_outcomes(
    family: ScaleMixture,
    draw: Draw,
    noise: Noise,
    equations: Equations,
    shocks: Shocks,
    sigma2: Array,
) -> Parts:
    weights = family.draw_weights(noise, draw, shocks.squares / sigma2, shocks.values)
    precisions = weights * shocks.precisions / sigma2
    return Parts(cells=outcomes.draw(noise, equations, draw["beta"], shocks.values, precisions))
