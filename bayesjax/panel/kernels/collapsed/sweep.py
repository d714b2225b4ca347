"""The Gibbs sweep around the collapsed block."""

from dataclasses import dataclass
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
from bayesjax.panel.blocks.arrays import Data, State
from bayesjax.panel.kernels import outcomes
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed import block, effects, levels
from bayesjax.panel.kernels.collapsed.guide import Guide
from bayesjax.panel.kernels.sweep import Stats, Sweep
from bayesjax.panel.mixtures import affine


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
        sd = np.sqrt(min(data.hyper.sigma2[1], 1) / (1 + data.equations.observed.sum()))
        size = sum(block.sizes(self.switches, data))
        return Tuning(hamiltonian.Tuning.start(size, float(sd)), Guide.start(state, data))

    def sweep(self, noise: Noise, state: State, data: Data, clock: Clock) -> tuple[State, Stats]:
        switches, gain, (dynamics, guide) = self.switches, clock.gain, state.tuning
        model = Assembly.of(switches, data.equations)
        state, dynamics, stats = block.update(noise, switches, state, data, guide, dynamics, clock)
        state = self._redraw_blocks(noise, model, state, data)
        equations, family = outcomes.completed(data.equations, state.outcomes), model.family
        data = data._replace(equations=equations)
        state = effects.update(noise, switches, state, data, guide, gain)

        cells = model.cells(state.shared, equations)
        factors = materialised(cells.precisions(equations))
        shocks = materialised(cells.residuals - linalg.dot(equations.w, state.effects))
        squares = materialised(factors * shocks**2)
        variances, acceptance = levels.update(
            noise, switches, family, state, data, guide, squares, gain
        )
        state = state._replace(variances=variances)
        if state.outcomes is not None:
            weights = family.draw_weights(noise, state.shared, squares / variances.sigma2, shocks)
            precisions = weights * jnp.exp(-cells.log_factors) / variances.sigma2
            drawn = outcomes.draw(noise, equations, state.shared["beta"], shocks, precisions)
            state = state._replace(outcomes=drawn)

        revised = partial(guide.revised, family, state, data, shocks, factors, gain)
        tuning = Tuning(dynamics, jax.lax.cond(gain > 0, revised, lambda: guide))
        # The block moves these parameters, and reports under their names too.
        for name in {"nu", "volatility"} & state.shared.keys():
            stats[f"{name}_acceptance"] = stats["acceptance_rate"]
        if acceptance is not None:
            stats["variances_acceptance"] = acceptance
        return state._replace(tuning=tuning), stats

    def _redraw_blocks(self, noise: Noise, model: Assembly, state: State, data: Data) -> State:
        """What the block integrated out, because only the prior identifies it."""
        shared, mixture, own_effects = dict(state.shared), state.mixture, state.effects
        intercepts = (np.arange(len(own_effects))[:, None] == 0) & (
            mixture is not None or data.is_real
        )
        for own in model.blocks:
            prior = block.intercept_prior(self.switches, mixture, data)
            drawn, rise = own.redraw(noise, shared, data, prior)
            if drawn:
                shared, mixture = shared | drawn, mixture and affine.raised(mixture, rise)
                own_effects += rise * intercepts
        shifts, drawn_outcomes = shared.pop("outcome_shifts", None), state.outcomes
        if shifts is not None and drawn_outcomes is not None:
            drawn_outcomes -= shifts[:, None] * data.equations.observed
        return state._replace(
            shared=shared, effects=own_effects, mixture=mixture, outcomes=drawn_outcomes
        )
