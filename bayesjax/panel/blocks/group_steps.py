"""Metropolis-Hastings steps for the groups' effects a_g and shocks c_gt.

Each proposal is their full conditional under the Gaussian approximation. A rise in a group's level
takes its units' own intercepts down as their posterior means would go, so the steps mix as if those
were integrated out.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from bayesjax.compiling.compiler import materialised
from bayesjax.mcmc import metropolis
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.approximation import Context, Correction, Quadratic
from bayesjax.panel.blocks.arrays import Equations
from bayesjax.panel.blocks.block import Values
from bayesjax.panel.blocks.group_sums import in_all_cells, summed, totals
from bayesjax.panel.blocks.tiles import Parts, by_tile
from bayesjax.panel.mixtures.report import Draw


class Change(NamedTuple):
    """From the values before the steps."""

    effects: Array  # (G,)
    shocks: Array  # (T, G)
    level: Array  # (G,): the rise that the units' own intercepts offset in part
    remainder: Array  # (T, G): the log likelihood there, less its approximation


class Steps:
    """Given all else. `prior` is that of each unit's intercept, or None if those are to stay."""

    def __init__(
        self,
        context: Context,
        draw: Draw,
        effects: Array,
        sigma2: Array,
        prior: Quadratic | None,
        is_exact: bool = False,
    ) -> None:
        self.context = context
        self.draw = draw
        self.is_exact = is_exact  # whether the approximation is the likelihood
        data = context.data
        self.groups = jnp.asarray(data.equations.groups)

        def of_tile(equations: Equations, prior: Quadratic | None, *units: Any) -> Parts:
            cells = context.correction(draw, equations, *units)
            of_units, shares = cells.by_unit(prior)
            remainder = context.remainder(draw, equations, cells, 0)
            return Parts((of_units, shares), (cells, shares * cells.quadratic.precision, remainder))

        parts = by_tile(of_tile, data, prior, effects, sigma2, context.approximation)
        of_units, self.shares = parts.units
        self.cells, offsets, remainder = parts.cells
        zeros = jnp.zeros(draw["group_effects"].shape)
        # The approximation for a rise in one period's means, and for a rise in the group's level.
        self.of_cells = Quadratic(*(totals(values, data) for values in self.cells.quadratic))
        self.of_level = Quadratic(*summed(jnp.stack(of_units), self.groups, len(zeros)))
        # What a fall in the intercepts by their shares adds to each period's score.
        self.offsets = totals(offsets, data)
        self.change = Change(zeros, jnp.zeros(self.offsets.shape), zeros, totals(remainder, data))

    def values(self) -> Values:
        """As they stand."""
        return {
            "group_effects": self.draw["group_effects"] + self.change.effects,
            "group_shocks": self.draw["group_shocks"] + self.change.shocks,
        }

    def fall_of_intercepts(self) -> Array:
        """(N,)."""
        return self.shares * self.change.level[self.groups]

    def draw_levels(self, noise: Noise, is_free: Array | bool = True) -> None:
        """Each a_g with the mean of the group's shocks integrated out, and then that mean.

        This step comes first.
        """
        draw = self.draw
        has_data = self.of_cells.precision > 0
        count = jnp.maximum(linalg.total(has_data * 1.0, axis=0), 1)
        mean = linalg.total(draw["group_shocks"] * has_data, axis=0) / count
        variance = draw["group_shock_sd"] ** 2 / count
        precision, score = self.of_level
        share = 1 / (1 + precision * variance)
        marginal = Quadratic(share * precision, share * (score + precision * mean))
        effects = is_free * _change(noise, marginal, draw["group_effects"], draw["group_sd"] ** 2)
        shocks = is_free * _change(noise, self.of_level.after(effects), mean, variance)
        new = self._at(effects, shocks * has_data, effects + shocks)
        is_taken = self._accept(noise, linalg.total(new.remainder - self.change.remainder, axis=0))
        self.change = metropolis.chosen(is_taken, new, self.change)

    def draw_shocks(self, noise: Noise, is_free: Array | bool = True) -> None:
        """Each c_gt."""
        old = self.change
        precision, score = self.of_cells.after(old.effects + old.shocks)
        likelihood = Quadratic(precision, score + self.offsets * old.level)
        variance = self.draw["group_shock_sd"] ** 2
        rise = is_free * _change(noise, likelihood, self.values()["group_shocks"], variance)
        new = self._at(old.effects, old.shocks + rise, old.level)
        is_taken = self._accept(noise, new.remainder - old.remainder)
        self.change = old._replace(
            shocks=jnp.where(is_taken, new.shocks, old.shocks),
            remainder=jnp.where(is_taken, new.remainder, old.remainder),
        )

    def learned(self, draw: Draw) -> Values:
        """The constants of `groups.Posterior` that suit the approximation before the steps."""
        of_periods = self.of_cells
        whole = Quadratic(*(linalg.total(values, axis=0) for values in of_periods))

        def variance(quadratic: Quadratic) -> Array:
            return 1 / jnp.where(quadratic.precision > 0, quadratic.precision, jnp.inf)

        def mode(quadratic: Quadratic) -> Array:
            return quadratic.score * variance(quadratic)

        fitted = draw["group_fitted"] + draw["group_effects"] + draw["group_shocks"]
        return {
            "group_outcomes": fitted + mode(of_periods) - mode(whole) + mode(self.of_level),
            "group_precisions": of_periods.precision,
            "group_noise": jnp.maximum(variance(self.of_level) - variance(whole), 0),
            "group_noise_at": draw["intercept_variance"],
        }

    def _accept(self, noise: Noise, log_ratios: Array) -> Array:
        return metropolis.accept(noise, log_ratios) | self.is_exact

    def _at(self, effects: Array, shocks: Array, level: Array) -> Change:
        def of_tile(equations: Equations, cells: Correction, rise: Array, fall: Array) -> Parts:
            rise = materialised(rise - fall * equations.observed)
            return Parts(cells=self.context.remainder(self.draw, equations, cells, rise))

        data = self.context.data
        rise = in_all_cells(effects + shocks, data)
        fall = materialised(self.shares * level[self.groups])
        remainder = by_tile(of_tile, data, self.cells, rise, fall).cells
        return Change(effects, shocks, level, totals(remainder, data))


def _change(noise: Noise, likelihood: Quadratic, values: Array, prior_variance: Array) -> Array:
    """From the values to a draw from their posterior."""
    mean, variance = likelihood.posterior(values, prior_variance)
    return mean + jnp.sqrt(variance) * noise.normal(values.shape) - values
