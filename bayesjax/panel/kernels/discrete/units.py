"""New units' effects, and each fitted unit's likelihood, for a discrete outcome.

Both propose a unit's effects from their posterior under a normal guess at its likelihood, as
`kernels/unseen.py` and `kernels/likelihood.py` do for continuous outcomes.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from bayesjax.compiling.compiler import tuned_jit
from bayesjax.mcmc import metropolis
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise, as_key, seed_words, with_noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data
from bayesjax.panel.blocks.block import Values
from bayesjax.panel.kernels import population
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed import groups
from bayesjax.panel.kernels.collapsed.guide import Guide
from bayesjax.panel.kernels.regression import Observations
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.kernels.unseen import FIRST_SWEEPS, SWEEPS_PER_DRAW
from bayesjax.panel.mixtures.report import Components, Draw

# The proposal has this share of the guess's precision, which makes it wider than the target.
PROPOSAL_PRECISION, PARTICLES = 0.6, 32


@dataclass(frozen=True)
class _Proposal:
    """At one draw of what the units share."""

    switches: Switches
    draw: Draw
    data: Data
    guide: Guide

    def __call__(self, noise: Noise) -> tuple[jax.Array, jax.Array]:
        """Effects, and the log of what the guess makes of the unit's likelihood."""
        kind, (root, h, _) = self.switches.effect_mixture, self._seen()
        assert kind is not None
        mixture = Components.recorded(kind, self.draw, "effects", self.data.effect_conditions)
        return population.draw_effects(noise, mixture, root, h, jnp.ones(1))

    def log_weight(self, effects: Array) -> jax.Array:
        """The likelihood over the guess."""
        shocks = self._model.shocks(self.draw, self.data.equations, effects)
        logs = self._model.discrete.log_probabilities(self.draw, self.data.equations, shocks)
        return linalg.total(logs, axis=0) + self._seen().misfit(effects) / 2

    def revised(self, effects: Array, gain: Array) -> Guide:
        """The guide, after one more draw of the effects."""
        shocks = self._model.shocks(self.draw, self.data.equations, effects)
        slopes = self._model.discrete.slopes(self.draw, self.data.equations, shocks)
        return self.guide.toward(*slopes, shocks, gain)

    @property
    def _model(self) -> Assembly:
        return Assembly.of(self.switches, self.data.equations)

    def _seen(self) -> Observations:
        residuals = self._model.cells(self.draw, self.data.equations).residuals
        return self.guide.observations(self.data.equations, residuals, PROPOSAL_PRECISION)


def infer(
    switches: Switches, draws: dict[str, np.ndarray], data: Data, seed: int
) -> dict[str, np.ndarray]:
    """`effects` (draw, d, N) for the units in `data`."""
    shared = {name: values for name, values in draws.items() if name != "effects"}
    with jax.enable_x64(True):
        return jax.device_get(_scan_draws(switches, shared, data, seed_words(seed)))


def unit_log_likelihoods(
    switches: Switches, draws: dict[str, np.ndarray], data: Data, seed: int, is_whole: bool = True
) -> np.ndarray:
    """(draw, N), by importance sampling as in `kernels/likelihood.py`."""
    with jax.enable_x64(True):
        return np.asarray(_map_draws(switches, draws, data, seed_words(seed), np.array(is_whole)))


def _first_guide(data: Data) -> Guide:
    observed, nothing = data.equations.observed, jnp.zeros(())
    return Guide(observed, 0 * observed, nothing, nothing)


@tuned_jit
def _scan_draws(switches: Switches, draws: Draw, data: Data, words: Array) -> Values:
    def visit(carry: tuple[Array, Guide, Values], step: tuple[Array, Draw]) -> tuple[tuple, Values]:
        index, draw = step

        def sweep(
            noise: Noise, number: Array, effects: Array, guide: Guide, of_groups: Values
        ) -> tuple:
            known, is_new = groups.filled(draw, of_groups)
            propose, is_first = _Proposal(switches, known, data, guide), index == 0
            proposal = propose(noise)[0]
            log_ratio = propose.log_weight(proposal) - propose.log_weight(effects)
            # While the guide is learned it is followed, wherever it leads.
            is_learning = is_first & (number < FIRST_SWEEPS // 2)
            is_taken = metropolis.accept(noise, log_ratio) | is_learning | switches.pooled_effects
            effects = jnp.where(is_taken, proposal, effects)
            if is_new:
                model, own = Assembly.of(switches, data.equations), (effects, jnp.ones(1), guide)
                of_groups = groups.of_new_units(noise, model, known, data, own, is_new, False)
            revised = partial(propose.revised, effects, (number + 1.0) ** -0.6)
            return effects, jax.lax.cond(is_learning, revised, lambda: guide), of_groups

        key = jax.random.fold_in(as_key(words), index)
        carry = jax.lax.fori_loop(
            0,
            jnp.where(index == 0, FIRST_SWEEPS, SWEEPS_PER_DRAW),
            lambda number, own: with_noise(sweep, jax.random.fold_in(key, number), number, *own),
            carry,
        )
        return carry, {"effects": carry[0]} | groups.kept(carry[2])

    start = jnp.zeros(data.equations.w.shape[::2]), _first_guide(data), groups.unknown(draws)
    return jax.lax.scan(visit, start, (jnp.arange(len(draws["beta"])), draws))[1]


@tuned_jit
def _map_draws(
    switches: Switches, draws: Draw, data: Data, words: Array, is_whole: Array
) -> jax.Array:
    def learn(guide: Guide, step: tuple[Array, Draw]) -> tuple[Guide, None]:
        count, draw = step
        return _Proposal(switches, draw, data, guide).revised(draw["effects"], 1 / count), None

    size, particles = len(draws["beta"]), 1 if switches.pooled_effects else PARTICLES
    guide = jax.lax.scan(learn, _first_guide(data), (jnp.arange(1.0, size + 1), draws))[0]

    def one_draw(step: tuple[Array, Draw]) -> jax.Array:
        key, draw = step
        propose = _Proposal(switches, draw, data, guide)

        def log_weight(noise: Noise, is_own: Array) -> jax.Array:
            effects, evidence = propose(noise)
            return evidence + propose.log_weight(jnp.where(is_own, draw["effects"], effects))

        steps = jax.random.split(key, particles), (jnp.arange(particles) == 0) & is_whole
        return logsumexp(jax.lax.map(lambda own: with_noise(log_weight, *own), steps), axis=0)

    return jax.lax.map(one_draw, (jax.random.split(as_key(words), size), draws)) - np.log(particles)
