"""The truncated Pitman-Yor process (Pitman and Yor 1997; Ishwaran and James 2001).

Its weights fall like a power of k, where the Dirichlet process's fall exponentially, so it expects
more small clusters.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln, gammaln

from bayesjax.mcmc import metropolis
from bayesjax.numerics import variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.mixtures.dirichlet import Dirichlet, Sticks, alpha_log_prior
from bayesjax.panel.mixtures.labels import counts, later_counts, swap_neighbours
from bayesjax.panel.mixtures.weights import Params, Setting, weights_from_breaks

# Of the random walks on log alpha: one for a few clusters, and one for many.
STEP_WIDTHS = (1.5, 0.5)


@dataclass(frozen=True)
class PitmanYor(Dirichlet):
    """V_k ~ Beta(1 - discount, alpha + k discount), for k = 1, ..., K - 1."""

    discount: float

    def update(
        self, noise: Noise, state: Sticks, labels: Array, setting: Setting, gain: Array
    ) -> tuple[Sticks, jax.Array]:
        """Reorder the components and move alpha, with the sticks integrated out; then draw those.

        The counts have probability prod_{k<K} Beta(a + n_k, b_k + n_{>k}) / Beta(a, b_k), where a
        and b_k are the parameters of V_k's prior.
        """
        members = counts(labels, self.components)
        order = swap_neighbours(noise, self._swap_log_ratios(members, state.alpha))
        members, log_alpha = members[order], jnp.log(state.alpha)

        def log_density(log_alpha: Array) -> jax.Array:
            prior = alpha_log_prior(log_alpha, setting.prior.concentration)
            return prior + self._counts_log_likelihood(members, jnp.exp(log_alpha))

        for width in STEP_WIDTHS:
            zero = jnp.zeros(())
            move = metropolis.random_walk(noise, log_density, log_alpha, zero, zero, width)
            log_alpha = move.position
        alpha = jnp.exp(log_alpha)
        shapes = [1 - self.discount + members, self._second_shapes(alpha) + later_counts(members)]
        log_broken, log_left = variates.log_beta(*variates.log_gamma(noise, jnp.stack(shapes)))
        return Sticks(log_broken, log_left, alpha), order

    def density(self, params: Params, setting: Setting) -> tuple[Sticks, jax.Array]:
        # `sticks` holds the logits of the V_k.
        log_alpha, logits = params["log_alpha"], jnp.append(params["sticks"], 0)
        sticks = Sticks(jax.nn.log_sigmoid(logits), jax.nn.log_sigmoid(-logits), jnp.exp(log_alpha))
        first, second = 1 - self.discount, self._second_shapes(sticks.alpha)
        each = first * sticks.log_broken + second * sticks.log_left - betaln(first, second)
        return sticks, jnp.sum(each[:-1]) + alpha_log_prior(log_alpha, setting.prior.concentration)

    def draw_prior(self, rng: np.random.Generator, setting: Setting) -> tuple[Sticks, np.ndarray]:
        shape, rate = setting.prior.concentration
        alpha, k = rng.gamma(shape) / rate, np.arange(1, self.components + 1)
        first, second = (
            rng.gamma(1 - self.discount, size=len(k)),
            rng.gamma(alpha + k * self.discount),
        )
        broken, left = first / (first + second), second / (first + second)
        sticks = Sticks(np.log(broken), np.log(left), np.array(alpha))
        return sticks, weights_from_breaks(broken[:-1, None])

    def _second_shapes(self, alpha: Array) -> Array:
        """b_k."""
        return alpha + self.discount * jnp.arange(1, self.components + 1)

    def _swap_log_ratios(self, members: jax.Array, alpha: Array) -> jax.Array:
        second = self._second_shapes(alpha)[:-1]
        beyond = second + later_counts(members)[1:]
        log_ratios = jnp.log((beyond + members[1:]) / (beyond + members[:-1]))
        ends = gammaln(1 - self.discount + members[-2:]) - gammaln(second[-1] + members[-2:])
        return jnp.append(log_ratios[:-1], ends[1] - ends[0])

    def _counts_log_likelihood(self, members: jax.Array, alpha: Array) -> jax.Array:
        """The terms in alpha that are left once the product of beta functions has telescoped."""
        second = self._second_shapes(alpha)[:-1]
        inner = jnp.sum(jnp.log1p(later_counts(members)[:-2] / second[:-1]))
        last = gammaln(second[-1] + members[-1]) - gammaln(second[-1])
        return last + betaln(1 + alpha, jnp.sum(members)) - inner
