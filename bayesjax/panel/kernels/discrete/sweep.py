"""The collapsed sweep for a discrete outcome, which has no variances and no latent outcomes."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise, loop
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Equations, State
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed import members
from bayesjax.panel.kernels.collapsed.effects import ROUNDS
from bayesjax.panel.kernels.collapsed.guide import Guide
from bayesjax.panel.kernels.collapsed.sweep import Collapsed
from bayesjax.panel.kernels.sweep import Stats
from bayesjax.panel.kernels.tiles import Parts, by_tile
from bayesjax.panel.mixtures.arrays import Mixture


@dataclass(frozen=True)
class DiscreteSweep(Collapsed):
    """After the block, each unit's effects and their mixture move by Metropolis steps."""

    def move_units(
        self, noise: Noise, model: Assembly, state: State, data: Data, gain: Array
    ) -> tuple[State, Callable[[], Guide], Stats]:
        kind, guide, draw = self.switches.effect_mixture, state.tuning.guide, state.shared
        assert kind is not None and state.mixture is not None

        def prepared(equations: Equations, guide: Guide) -> Parts:
            residuals = materialised(model.cells(draw, equations).residuals)
            return Parts(guide.observations(equations, residuals, 1.0), residuals)

        def fits(equations: Equations, residuals: Array, effects: Array) -> Parts:
            shocks = materialised(residuals - linalg.dot(equations.w, effects))
            return Parts(
                linalg.total(model.discrete.log_probabilities(draw, equations, shocks), axis=0)
            )

        def revise(equations: Equations, guide: Guide, residuals: Array, effects: Array) -> Parts:
            shocks = residuals - linalg.dot(equations.w, effects)
            slopes = model.discrete.slopes(draw, equations, shocks)
            return Parts(cells=guide.toward(*slopes, shocks, gain)[:2])

        guess, residuals, _ = by_tile(prepared, data, guide)
        steps = members.Steps(
            kind, data.effect_setting, lambda own: by_tile(fits, data, residuals, own).units, guess
        )

        def one_round(noise: Noise, carry: tuple[Mixture, Array]) -> tuple[Mixture, Array]:
            return steps.round(noise, *carry, gain)[:2]

        mixture, effects = state.mixture, state.effects
        if kind.has_latents:
            rounds = jnp.where(gain > 0, 1, ROUNDS)
            mixture, effects = loop(noise, one_round, (mixture, effects), rounds)
        elif kind.spread:
            mixture, effects = one_round(noise, (mixture, effects))

        def revised() -> Guide:
            return Guide(*by_tile(revise, data, guide, residuals, effects).cells, *guide[2:])

        return state._replace(mixture=mixture, effects=effects), revised, {}
