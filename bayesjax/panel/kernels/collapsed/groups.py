"""The steps for the groups' effects, their shocks and the two sds.

Each proposal would be an exact draw if the likelihood were the guide's normal guess, and is
accepted by how the two differ. A rise in a group's level takes its units' own effects down as their
posterior means would go, and an sd takes along the values that it is the sd of. So the steps mix
as if all of those were integrated out, whether an sd is large or near zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from bayesjax.mcmc import metropolis
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Equations, State
from bayesjax.panel.blocks.block import Values
from bayesjax.panel.blocks.groups import Groups, by_cell, prior_scale, sd_log_prior, summed
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed.guide import Guide
from bayesjax.panel.kernels.tiles import Parts, by_tile
from bayesjax.panel.mixtures import mixture as mixtures
from bayesjax.panel.mixtures.report import Draw

# The random walk on a log sd takes this many steps, whose lengths lie between these.
SD_STEPS, SD_STEP_LENGTHS = 10, (0.03, 3.0)


class Guess(NamedTuple):
    """The log likelihood of a change d in some values is taken as score d - precision d^2 / 2."""

    precision: Array
    score: Array

    def after(self, change: Array) -> "Guess":
        """From the changed values."""
        return Guess(self.precision, self.score - self.precision * change)

    def posterior(self, values: Array, sd: Array) -> tuple[Array, Array]:
        """The means and variances of values whose prior is N(0, sd^2)."""
        variance = sd**2 / (1 + self.precision * sd**2)
        return variance * (self.score + self.precision * values), variance

    def renewal(self, noise: Noise, values: Array, sd: Array) -> Array:
        """The change to a draw from that."""
        mean, variance = self.posterior(values, sd)
        return mean + jnp.sqrt(variance) * noise.normal(values.shape) - values

    def rescaling(
        self, noise: Noise, values: Array, sd: Array, scale: Array
    ) -> tuple[Array, Array]:
        """A new sd with the values integrated out, and the change that keeps their quantiles."""

        def log_density(own: Array) -> Array:
            mean, variance = self.posterior(values, own)
            return (
                sd_log_prior(own, scale)
                + jnp.sum(mean**2 / variance + jnp.log(variance / own**2)) / 2
            )

        def step(carry: tuple[Array, Array], drawn: tuple[Array, Array]) -> tuple[tuple, None]:
            height = log_density(proposal := carry[0] * jnp.exp(drawn[0]))
            return metropolis.chosen(height - carry[1] > drawn[1], (proposal, height), carry), None

        (short, long), shape = SD_STEP_LENGTHS, (SD_STEPS,)
        lengths = short * (long / short) ** noise.uniform(shape)
        drawn = lengths * noise.normal(shape), jnp.log(noise.uniform(shape))
        (new, _), _ = jax.lax.scan(step, (sd, log_density(sd)), drawn)
        (mean, variance), (new_mean, new_variance) = (
            self.posterior(values, own) for own in (sd, new)
        )
        return new, new_mean + jnp.sqrt(new_variance / variance) * (values - mean) - values


class Change(NamedTuple):
    """From the values before the steps."""

    effects: Array  # (G,)
    shocks: Array  # (T, G)
    level: Array  # (G,): the rise that the units' own effects offset in part
    excess: Array  # (T, G): the log likelihood there, less its guess
    scores: Array  # (T, G): the guess's


class Steps:
    """Given all else. `prior` has the precision and the score of each unit's intercept."""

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
        assert data.equations.groups is not None
        self.codes, self.shape = jnp.asarray(data.equations.groups), draw["group_shocks"].shape

        def prepared(equations: Equations, effects: Array, sigma2: Array, guide: Guide) -> Parts:
            cells = model.cells(draw, equations)
            shocks = cells.residuals - linalg.dot(equations.w, effects)
            guess = Guess(guide.weights / sigma2, guide.pulls / sigma2)
            by_unit = guess.precision, guess.score + guess.precision * shocks
            own = shocks, cells.precisions(equations) / sigma2, guess
            totals = self._summed(guess.precision * equations.observed, equations)
            return Parts(
                Guess(*(linalg.total(each * equations.observed, axis=0) for each in by_unit)),
                own,
                totals,
            )

        units, self.cells, self.precisions = by_tile(prepared, data, effects, sigma2, guide)
        self.shares = (
            0 * units.score
            if prior is None
            else units.precision / (units.precision + prior.precision)
        )
        score = (1 - self.shares) * units.score - (
            0 if prior is None else self.shares * prior.score
        )
        parts = (1 - self.shares) * units.precision, score
        self.of_level = Guess(*(jnp.zeros(self.shape[1]).at[self.codes].add(own) for own in parts))
        self.change = self._at(
            *(jnp.zeros(own) for own in (self.shape[1], self.shape, self.shape[1]))
        )

    def values(self) -> Values:
        """As they stand."""
        return {
            "group_effects": self.draw["group_effects"] + self.change.effects,
            "group_shocks": self.draw["group_shocks"] + self.change.shocks,
        }

    def fall_of_intercepts(self) -> Array:
        """(N,)."""
        return self.shares * self.change.level[self.codes]

    def renew_effects(self, noise: Noise, sd: Array, is_free: Array | bool = True) -> None:
        """Each a_g. Its shocks offset a share of its rise."""
        guess, share = self._of_effects()
        rise = guess.renewal(noise, self.values()["group_effects"], sd) * is_free
        self._try(noise, rise, -share * rise * self._has_data, (1 - share) * rise, axis=0)

    def rescale_effects(self, noise: Noise) -> Array:
        """Their new sd."""
        (guess, share), old = self._of_effects(), self.draw["group_sd"]
        new, rise = guess.rescaling(
            noise, self.values()["group_effects"], old, prior_scale("group_sd", self.data)
        )
        return jnp.where(
            self._try(noise, rise, -share * rise * self._has_data, (1 - share) * rise, None),
            new,
            old,
        )

    def renew_mean_shocks(self, noise: Noise) -> None:
        """The mean of each group's shocks."""
        count = jnp.maximum(jnp.sum(self._has_data, axis=0), 1)
        mean = jnp.sum(self.values()["group_shocks"] * self._has_data, axis=0) / count
        rise = self.of_level.after(self.change.level).renewal(
            noise, mean, self.draw["group_shock_sd"] / jnp.sqrt(count)
        )
        self._try(noise, 0, rise * self._has_data, rise, axis=0)

    def renew_shocks(self, noise: Noise, sd: Array, is_free: Array | bool = True) -> None:
        """Each c_gt."""
        rise = Guess(self.precisions, self.change.scores).renewal(
            noise, self.values()["group_shocks"], sd
        )
        self._try(noise, 0, rise * is_free, 0, axis=())

    def rescale_shocks(self, noise: Noise) -> Array:
        """Their new sd."""
        guess, old = Guess(self.precisions, self.change.scores), self.draw["group_shock_sd"]
        new, rise = guess.rescaling(
            noise, self.values()["group_shocks"], old, prior_scale("group_shock_sd", self.data)
        )
        return jnp.where(self._try(noise, 0, rise, 0, None), new, old)

    @property
    def _has_data(self) -> Array:
        return self.precisions > 0

    def _of_effects(self) -> tuple[Guess, Array]:
        """The guess along a rise in a_g, and the share of that rise which the shocks offset."""
        level, variance = self.of_level.after(self.change.level), self.draw["group_shock_sd"] ** 2
        precision = jnp.maximum(jnp.sum(self._has_data, axis=0), 1) / variance
        pull = jnp.sum(self.values()["group_shocks"] * self._has_data, axis=0) / variance
        share = level.precision / (level.precision + precision)
        return Guess((1 - share) * level.precision, (1 - share) * level.score + share * pull), share

    def _try(
        self, noise: Noise, effects: Any, shocks: Array, level: Any, axis: int | tuple[()] | None
    ) -> Array:
        """Accept further changes by cell, by group or all at once."""
        old = self.change
        new = self._at(old.effects + effects, old.shocks + shocks, old.level + level)
        is_taken = (
            metropolis.accept(noise, jnp.sum(new.excess - old.excess, axis=axis)) | self.is_exact
        )
        kept = old[:1] + new[1:2] + old[2:3] + new[3:] if axis == () else new
        self.change = Change(
            *(
                own if own is before else jnp.where(is_taken, own, before)
                for own, before in zip(kept, old, strict=True)
            )
        )
        return is_taken

    def _at(self, effects: Array, shocks: Array, level: Array) -> Change:
        def evaluate(equations: Equations, cells: tuple[Array, Array, Guess], fall: Array) -> Parts:
            (own, precisions, (weights, pulls)), observed = cells, equations.observed
            own = own - by_cell(effects + shocks, equations) + fall * observed
            logs = self.model.family.log_cells(self.draw, equations, own, precisions)
            parts = (
                logs + observed * own * (weights * own / 2 + pulls),
                observed * (weights * own + pulls),
            )
            return Parts(total=[self._summed(each, equations) for each in parts])

        totals = by_tile(evaluate, self.data, self.cells, self.shares * level[self.codes]).total
        return Change(effects, shocks, level, *totals)

    def _summed(self, cells: Array, equations: Equations) -> jax.Array:
        """(T, G)."""
        own = summed(cells, equations.groups, self.shape[1])
        return own if equations.rows is None else jnp.zeros(self.shape).at[equations.rows].set(own)


def update(
    noise: Noise, model: Assembly, state: State, data: Data, guide: Guide, gain: Array
) -> State:
    """All of the steps once. The equations have their latent outcomes filled in."""
    draw, prior = state.shared, _prior_of_intercepts(state, data)
    steps = Steps(model, draw, data, state.effects, state.variances.sigma2, guide, prior)
    steps.renew_mean_shocks(noise)
    sds = {"group_sd": steps.rescale_effects(noise)}
    steps.renew_effects(noise, sds["group_sd"])
    sds["group_shock_sd"] = steps.rescale_shocks(noise)
    steps.renew_shocks(noise, sds["group_shock_sd"])
    inverses = (
        1 / jnp.maximum(own, 1e-9)
        for own in (steps.of_level.precision, jnp.sum(steps.precisions, axis=0))
    )
    learned = {
        "group_precisions": steps.precisions,
        "group_noise": jnp.maximum(jnp.subtract(*inverses), 0),
    }
    learned = {name: draw[name] + gain * (own - draw[name]) for name, own in learned.items()}
    effects = jnp.asarray(state.effects).at[0].add(-steps.fall_of_intercepts())
    return state._replace(shared=draw | steps.values() | sds | learned, effects=effects)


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
    steps.renew_effects(noise, draw["group_sd"], is_new["group_effects"])
    steps.renew_shocks(noise, draw["group_shock_sd"], is_new["group_shocks"])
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


def _prior_of_intercepts(state: State, data: Data) -> Guess | None:
    """None for atoms, which cannot move."""
    assert state.mixture is not None
    if (factors := mixtures.own_factors(state.mixture)) is None:
        return None
    factor = linalg.cholesky(linalg.matmul(factors, linalg.transpose(factors)))
    gaps = state.effects - mixtures.own_centres(state.mixture, data.effect_conditions.c)
    first = linalg.solve(factor, jnp.zeros(gaps.shape).at[0].set(1))
    return Guess(linalg.dot(first, first), -linalg.dot(first, linalg.solve(factor, gaps)))
