"""The Gibbs sweep around the Hamiltonian move.

- Move all blocks, and the location and scale of both distributions, by `pseudo_marginal.py`. Each
  unit then picks one of its lattice's points by weight.
- Propose new values for each unit from a Gaussian approximation to its likelihood, which gives it a
  new lattice. A mixture of effects instead gets the observations' weights, and three rounds of
  conjugate steps. A likelihood with no variances has only Metropolis steps, and ends here.
- Move the components of the variances with their members and given them, in three rounds, and draw
  the latent outcomes. Under fat tails, the two shocks around a missing one may first trade places.

A block has steps of its own, before or after the move, where that does not suffice.

Warm-up climbs to a mode from each chain's own start, measures the curvature there, and learns the
dense metric again in four windows. Beyond 100 coordinates a window says too little, so the first
three end by measuring the curvature anew. In one sweep of the climb a variance changes by no more
than a factor of eight, or the chain could overshoot onto a plateau.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from bayesjax.mcmc import hamiltonian
from bayesjax.mcmc.kernel import Clock
from bayesjax.numerics.noise import Noise
from bayesjax.panel.blocks.approximation import Approximation
from bayesjax.panel.blocks.arrays import Data, Equations, State
from bayesjax.panel.blocks.block import Values
from bayesjax.panel.blocks.tiles import Parts, on_host
from bayesjax.panel.kernels import waves
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed import continuous, members, pseudo_marginal
from bayesjax.panel.kernels.sweep import Sweep


class Tuning(NamedTuple):
    """What warm-up learns. Checkpoints store these names."""

    dynamics: hamiltonian.Tuning
    guide: Approximation


@dataclass(frozen=True)
class Collapsed(Sweep):
    """One sweep moves all that is shared, then each unit, the mixtures and the latent outcomes."""

    @property
    def compiles_slowly(self) -> bool:
        return True

    def untuned(self, state: State, data: Data) -> Tuning:
        def of_tile(equations: Equations) -> Parts:
            return Parts(equations.observed.sum(axis=0) / 6, equations.observed)

        information, observed, _ = on_host(of_tile, data)
        level_score = information * state.variances.level
        approximation = Approximation(observed, np.zeros(observed.shape), information, level_score)
        return Tuning(pseudo_marginal.untuned(self.switches, data), approximation)

    def sweep(self, noise: Noise, state: State, data: Data, clock: Clock) -> tuple[State, Values]:
        switches = self.switches
        model = Assembly.of(switches, data.equations)
        context = model.context(switches, data, state.tuning.guide)
        context = context._replace(gain=clock.gain, is_settling=hamiltonian.is_settling(clock))
        stats: Values = {}
        for block in reversed(model.blocks):
            state, of_block = block.before_move(noise, state, context)
            stats |= of_block
        state, of_move = pseudo_marginal.update(noise, switches, state, data, clock)
        for block in model.blocks:
            state = block.after_move(noise, state, context)
            stats |= dict.fromkeys(block.acceptances, of_move["acceptance_rate"])

        update = continuous.update if model.likelihood.has_variances else members.update_effects
        state, revised, of_units = update(noise, switches, state, data, clock.gain)
        state = waves.update(noise, model, state, data)
        approximation = jax.lax.cond(clock.gain > 0, revised, lambda: context.approximation)
        tuning = state.tuning._replace(guide=approximation)
        return state._replace(tuning=tuning), stats | of_move | of_units
