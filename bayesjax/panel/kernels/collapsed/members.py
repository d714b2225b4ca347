"""Steps for a mixture and its members' (d, N) values, under any likelihood of those.

They need a normal guess at that likelihood, h = root values + N(0, I), only to propose.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from bayesjax.mcmc import metropolis
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.kernels import population
from bayesjax.panel.kernels.regression import Observations
from bayesjax.panel.mixtures import mixture as mixtures
from bayesjax.panel.mixtures import walks
from bayesjax.panel.mixtures.arrays import Mixture
from bayesjax.panel.mixtures.kind import MixtureKind
from bayesjax.panel.mixtures.weights import Setting


class Steps(NamedTuple):
    """For one mixture, given all else."""

    kind: MixtureKind
    setting: Setting
    log_likelihood: Callable[[Array], jax.Array]  # by unit
    guess: Observations

    def round(
        self, noise: Noise, mixture: Mixture, values: Array, gain: Array
    ) -> tuple[Mixture, Array, jax.Array]:
        """All of them once. Also returns the mean acceptance of the members' new values."""
        kind, prior = self.kind, self.setting.prior
        if kind.has_latents:
            mixture, values = self._reshape(
                noise, mixtures.draw_inflation(noise, mixture, prior), values
            )
        mixture, values, acceptance = self._renew(noise, mixture, values)
        mixture = mixtures.update_weights(noise, kind, mixture, self.setting, gain)
        return mixtures.spread_given(noise, kind, mixture, self.setting, values), values, acceptance

    def _reshape(self, noise: Noise, mixture: Mixture, values: Array) -> tuple[Mixture, Array]:
        """The components' means and sizes, first with their members and then given them."""
        kind, setting, log_likelihood, guess = self
        gaps = values - mixtures.own_centres(mixture, setting.conditions.c)
        mixture = walks.shift_means(
            noise, kind, mixture, setting, lambda centre: log_likelihood(centre + gaps), guess.root
        )
        centre = mixtures.own_centres(mixture, setting.conditions.c)
        if not kind.spread:
            return mixture, centre
        mixture, multipliers = walks.stretch_shapes(
            noise, mixture, lambda own: log_likelihood(centre + own * gaps)
        )
        values = centre + multipliers * gaps
        return mixtures.draw_means_given(noise, kind, mixture, setting, values), values

    def _renew(
        self, noise: Noise, mixture: Mixture, values: Array
    ) -> tuple[Mixture, Array, jax.Array]:
        """Propose each unit's membership and value from their posterior under the guess.

        This also gives the unit a new lattice.
        """
        conditions, one, (root, h, _) = self.setting.conditions, jnp.ones(1), self.guess
        proposed = population.draw_memberships(self.kind, mixture, conditions, h, one, noise, root)
        proposal = population.draw_given_memberships(noise, proposed, conditions, root, h, one)
        new, old = (
            self.log_likelihood(own) + self.guess.misfit(own) / 2 for own in (proposal, values)
        )
        is_taken = metropolis.accept(noise, new - old)
        labels, half_normals, values = metropolis.chosen(
            is_taken,
            (proposed.labels, proposed.half_normals, proposal),
            (mixture.labels, mixture.half_normals, values),
        )
        mixture = mixture._replace(labels=labels, half_normals=half_normals)
        return mixture, values, jnp.mean(is_taken * 1.0)
