"""The sign-restricted VAR with a scale for each period.

Given the scales, the plain kernel draws a reduced form and a rotation together. The scales then
follow from the shocks' sizes, which no rotation changes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from bayesjax.mcmc import metropolis
from bayesjax.mcmc.kernel import Clock, Kernel, Record
from bayesjax.numerics.noise import with_noise
from bayesjax.numerics.types import Array, PyTree
from bayesjax.svar.signs.identification import Data, reduced_form
from bayesjax.svar.signs.rotations import Rotations
from bayesjax.svar.volatility.laws import Counts, Law, LevelPrior, Scales
from bayesjax.svar.volatility.regressions import Regressions


class Rows(NamedTuple):
    """The plain kernel's arrays, and what the scales divide, in the same units."""

    plain: Data
    equations: Regressions  # of [x | y]
    counts: Counts


class State(NamedTuple):
    """The plain kernel's state, and the scales."""

    plain: PyTree
    scales: Scales
    log_rarity: Array  # the narrative's part in the weight of the current draw


@dataclass(frozen=True)
class VolatileRotations(Kernel):
    """A Gibbs sampler, so unlike the plain kernel it needs a warm-up."""

    plain: Rotations
    law: Law

    def start(self, rng: np.random.Generator, data: Rows) -> State:
        scales = self.law.start(rng, len(data.counts.shocks))
        return State(self.plain.start(rng, data.plain), scales, np.zeros(()))

    def step(self, key: jax.Array, state: State, data: Rows, clock: Clock) -> tuple[State, Record]:
        keys, identification = jax.random.split(key, 5), self.plain.identification
        # The first draw is given the calm periods alone, where the restrictions are known to hold.
        given = self._given(data, state.scales)
        given = metropolis.chosen(clock.sweep > 0, given, data.plain._replace(sizes=given.sizes))
        plain, record = self.plain.step(keys[0], state.plain, given, clock)
        impact, coefficients = record.trace["impact"], record.trace["coefficients"]
        errors = jnp.hstack([-coefficients, jnp.eye(len(impact))]) @ data.equations.rows.T
        squares = jnp.sum(jnp.linalg.solve(impact, errors) ** 2, axis=0)
        scales = with_noise(self.law.update, keys[1], state.scales, squares, data.counts)
        after = State(plain, scales, state.log_rarity)
        if identification.longest_span:  # Its weight then depends on the scales within the span.
            has_moved = jnp.any(plain.impact != state.plain.impact)
            old = jnp.where(has_moved, record.stats["log_weight_narrative"], state.log_rarity)
            values = coefficients @ given.functionals
            new = identification.log_rarity(keys[2], impact, values, self._sizes(scales))
            after = metropolis.chosen(
                with_noise(metropolis.accept, keys[3], new - old),
                State(plain._replace(log_weight=plain.log_weight + new - old), scales, new),
                State(plain, state.scales, old),
            )
        reported, typical = self.law.reported(after.scales)
        record = record._replace(trace=record.trace | reported | {"impact": impact * typical})
        if zeros := len(identification.restrictions.zeros):
            # Weights are compared across sweeps, so they must not follow the scales' level.
            log_typical = jnp.log(self.law.reported(state.scales)[1])
            log_weight = record.stats["log_weight_zeros"] + zeros * log_typical
            record = record._replace(stats=record.stats | {"log_weight_zeros": log_weight})
        return self._with_new_level(keys[4], after, impact, coefficients, data), record

    def _with_new_level(
        self, key: jax.Array, state: State, impact: Array, coefficients: Array, data: Rows
    ) -> State:
        """The scales trade their level against Omega's. Each zero's weight grows as its root."""
        (n, k), restrictions = coefficients.shape, self.plain.identification.restrictions
        zeros, a = len(restrictions.zeros), jnp.linalg.inv(impact)
        prior = LevelPrior(
            shape=(n * (data.plain.df + k) - zeros - data.counts.shocks.sum()) / 2,
            rate=data.equations.prior_squares(a @ coefficients, a).sum() / 2,
        )
        step = with_noise(self.law.level_step, key, state.scales, prior)
        scales = state.scales._replace(log_variances=state.scales.log_variances + step)
        plain = state.plain
        if restrictions.has_weights:
            plain = plain._replace(
                impact=plain.impact * jnp.exp(-step / 2),
                log_weight=plain.log_weight - zeros * step / 2,
            )
        return State(plain, scales, state.log_rarity)

    def _sizes(self, scales: Scales) -> jax.Array:
        rows = np.array(self.plain.identification.restrictions.rows, int)
        return jnp.exp(scales.log_variances[rows] / 2)

    def _given(self, data: Rows, scales: Scales) -> Data:
        (triangle,) = data.equations.triangles(scales.log_variances)
        k = len(data.plain.functionals)
        root = solve_triangular(triangle[:k, :k], jnp.eye(k))
        posterior = reduced_form(triangle, root, data.plain.functionals)
        return Data(*posterior, *data.plain[3:-1], self._sizes(scales))
