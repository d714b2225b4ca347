"""The steps for the groups' effects and shocks.

Each proposal would be an exact draw if the likelihood were the guide's normal guess. A rise in a
group's level takes its units' own effects down as their posterior means would go, so the steps mix
as if those were integrated out.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from bayesjax.compiling.compiler import materialised
from bayesjax.mcmc import metropolis
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Equations, State
from bayesjax.panel.blocks.block import Values
from bayesjax.panel.blocks.groups import Groups, in_all_cells, summed, totals
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed.guide import Guide
from bayesjax.panel.kernels.collapsed.surrogate import Guess, Surrogate, prior_of_intercepts
from bayesjax.panel.kernels.tiles import Parts, by_tile
from bayesjax.panel.mixtures import mixture as mixtures
from bayesjax.panel.mixtures.affine import Members
from bayesjax.panel.mixtures.report import Draw


class Change(NamedTuple):
    """From the values before the steps."""

    effects: Array  # (G,)
    shocks: Array  # (T, G)
    level: Array  # (G,): the rise that the units' own effects offset in part
    excess: Array  # (T, G): the log likelihood there, less its guess


class Steps:
    """Given all else. `prior` is that of each unit's intercept."""

    def __init__(
        self,
        model: Assembly,
        draw: Draw,
        data: Data,
        effects: Array,
        sigma2: Array,
        guide: Guide,
        prior: Guess | None,
        is_exact: bool = False,
    ) -> None:
        self.is_exact = is_exact  # if the guide is the likelihood, given the observations' weights
        self.model, self.draw, self.data = model, draw, data
        self.codes, self.shape = jnp.asarray(data.equations.groups), draw["group_shocks"].shape

        def prepared(equations: Equations, *units: Any) -> Parts:
            cells = Surrogate.of(model, draw, equations, *units[:-1])
            levels, shares = cells.of_levels(units[-1])
            excess = cells.excess(model, draw, equations, 0)
            return Parts((levels, shares), (cells, shares * cells.guess.precision, excess))

        parts = by_tile(prepared, data, effects, sigma2, guide, prior)
        (levels, self.shares), (self.cells, *others) = parts.units, parts.cells
        sums = [totals(own, data) for own in (*self.cells.guess, *others)]
        # `offsets` are what a fall in the intercepts by their shares adds to each cell's score.
        self.of_cells, (self.offsets, excess) = Guess(*sums[:2]), sums[2:]
        self.of_level = Guess(*summed(jnp.stack(levels), self.codes, self.shape[1]))
        zeros = jnp.zeros(self.shape[1])
        self.change = Change(zeros, jnp.zeros(self.shape), zeros, excess)

    def values(self) -> Values:
        """As they stand."""
        return {
            "group_effects": self.draw["group_effects"] + self.change.effects,
            "group_shocks": self.draw["group_shocks"] + self.change.shocks,
        }

    def fall_of_intercepts(self) -> Array:
        """(N,)."""
        return self.shares * self.change.level[self.codes]

    def renew_levels(self, noise: Noise, is_free: Array | bool = True) -> None:
        """Each a_g together with the mean of the group's shocks. This comes first."""
        draw, has_data = self.draw, self.of_cells.precision > 0
        count = jnp.maximum(linalg.total(has_data * 1.0, axis=0), 1)
        mean = linalg.total(draw["group_shocks"] * has_data, axis=0) / count
        variance = draw["group_shock_sd"] ** 2 / count
        precision, score = self.of_level
        share = 1 / (1 + precision * variance)
        of_effects = Guess(share * precision, share * (score + precision * mean))
        effects = is_free * _renewal(
            noise, of_effects, draw["group_effects"], draw["group_sd"] ** 2
        )
        shocks = is_free * _renewal(noise, self.of_level.after(effects), mean, variance)
        new = self._at(effects, shocks * has_data, effects + shocks)
        is_taken = self._accept(noise, linalg.total(new.excess - self.change.excess, axis=0))
        self.change = metropolis.chosen(is_taken, new, self.change)

    def renew_shocks(self, noise: Noise, is_free: Array | bool = True) -> None:
        """Each c_gt."""
        old, variance = self.change, self.draw["group_shock_sd"] ** 2
        precision, score = self.of_cells.after(old.effects + old.shocks)
        guess = Guess(precision, score + self.offsets * old.level)
        rise = is_free * _renewal(noise, guess, self.values()["group_shocks"], variance)
        new = self._at(old.effects, old.shocks + rise, old.level)
        is_taken = self._accept(noise, new.excess - old.excess)
        shocks, excess = metropolis.chosen(is_taken, new[1::2], old[1::2])
        self.change = old._replace(shocks=shocks, excess=excess)

    def learned(self, beside: Values) -> Values:
        """What the guess before the steps says for `blocks.groups.Posterior`."""
        level, cells = self.of_level, self.of_cells
        whole = Guess(*(linalg.total(own, axis=0) for own in cells))

        def peak(guess: Guess) -> Array:
            return guess.score * inverse(guess)

        def inverse(guess: Guess) -> Array:
            return 1 / jnp.where(guess.precision > 0, guess.precision, jnp.inf)

        fitted = beside["group_fitted"] + self.draw["group_effects"] + self.draw["group_shocks"]
        return {
            "group_outcomes": fitted + peak(cells) - peak(whole) + peak(level),
            "group_precisions": cells.precision,
            "group_noise": jnp.maximum(inverse(level) - inverse(whole), 0),
            "group_noise_at": beside["intercept_variance"],
        }

    def _accept(self, noise: Noise, gains: Array) -> Array:
        return metropolis.accept(noise, gains) | self.is_exact

    def _at(self, effects: Array, shocks: Array, level: Array) -> Change:
        def evaluate(equations: Equations, cells: Surrogate, rise: Array, fall: Array) -> Parts:
            rise = materialised(rise - fall * equations.observed)
            return Parts(cells=cells.excess(self.model, self.draw, equations, rise))

        rise, fall = in_all_cells(effects + shocks, self.data), self.shares * level[self.codes]
        excess = by_tile(evaluate, self.data, self.cells, rise, materialised(fall)).cells
        return Change(effects, shocks, level, totals(excess, self.data))


def _renewal(noise: Noise, guess: Guess, values: Array, prior_variance: Array) -> Array:
    """The change to a draw from their posterior."""
    mean, variance = guess.posterior(values, prior_variance)
    return mean + jnp.sqrt(variance) * noise.normal(values.shape) - values


def update(
    noise: Noise, model: Assembly, state: State, data: Data, guide: Guide, gain: Array
) -> State:
    """Both steps. The equations have their latent outcomes filled in."""
    assert state.mixture is not None
    draw, prior = state.shared, prior_of_intercepts(state, data)
    steps = Steps(model, draw, data, state.effects, state.variances.sigma2, guide, prior)
    steps.renew_levels(noise)
    steps.renew_shocks(noise)
    centres = mixtures.own_centres(state.mixture, data.effect_conditions.c)
    members = Members(centres, mixtures.own_factors(state.mixture))
    learned = steps.learned(model.beside_groups(draw, data, members))
    learned = {name: draw[name] + gain * (own - draw[name]) for name, own in learned.items()}
    effects = jnp.asarray(state.effects).at[0].add(-steps.fall_of_intercepts())
    return state._replace(shared=draw | steps.values() | learned, effects=effects)


def of_new_units(
    noise: Noise,
    model: Assembly,
    draw: Draw,
    data: Data,
    own: tuple[Array, Array, Guide],
    is_new: Values,
    is_exact: bool,
) -> Values:
    """The values that the fit lacks, given those units' `own` effects, variances and guide."""
    steps = Steps(model, draw, data, *own, None, is_exact)
    steps.renew_levels(noise, is_new["group_effects"])
    steps.renew_shocks(noise, is_new["group_shocks"])
    return steps.values()


def unknown(draws: Draw) -> Values:
    """The values from which those of new groups start. There are none without groups."""
    return {name: jnp.zeros(draws[name].shape[1:]) for name in Groups.detailed if name in draws}


def filled(draw: Draw, values: Values) -> tuple[Draw, Values]:
    """The draw with these values where it has NaN, and where that is."""
    is_new: Values = {name: jnp.isnan(draw[name]) for name in values}
    return {
        **draw,
        **{name: jnp.where(is_new[name], own, draw[name]) for name, own in values.items()},
    }, is_new


def kept(values: Values) -> Values:
    """What a forecast needs of them."""
    return {name: own for name, own in values.items() if name == "group_effects"}
