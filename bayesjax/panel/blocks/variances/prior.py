"""The interface of a prior on the variances, and what priors with a variance per unit share.

A unit's variance lies between two bounds, and its prior is placed on the unbounded level
l = log(hi (sigma2 - lo) / (hi - sigma2)). Between the bounds l is close to log sigma2.

A few periods say little about l, so the units' levels follow their prior closely and would pin
its parameters in place. Each step given l is therefore interwoven (Yu and Meng 2011) with a
non-centred one, which holds the units' standardised deviations fixed and carries l along.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.mcmc import metropolis
from bayesjax.mcmc.kernel import Record
from bayesjax.numerics import elementary
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Hyperparameters, Variances
from bayesjax.panel.blocks.block import Params, Values
from bayesjax.panel.mixtures.affine import Members
from bayesjax.panel.mixtures.report import Draw

LogDensity = Callable[..., jax.Array]  # of each unit's level, with any leading axes
Updated = tuple[Variances, Values]  # with the step's statistics
Shifted = tuple[Variances, Members, Array]  # with the log prior, times the move's Jacobian


class Squares(NamedTuple):
    """All that the data say of the variances."""

    squares: Array  # (N,), each unit's weighted sum of squared shocks
    length: Array  # (N,), their number


class Options(NamedTuple):
    """The variances at a point of the log density."""

    state: Variances  # with placeholders for what is integrated out
    sigma2: Array  # (J, N), those that each unit may have
    log_shares: Array  # (J, N), their probabilities
    log_prior: Array


def variance_at(level: Array, bounds: Array) -> jax.Array:
    """sigma2 = lo + (hi - lo) / (1 + hi exp(-l))."""
    low, high = bounds
    return low + (high - low) / (1 + jnp.exp(jnp.minimum(jnp.log(high) - level, 80)))


def level_log_likelihood(
    bounds: Array, shocks: Squares, level: Array, coarse: bool = False
) -> jax.Array:
    """-(count log sigma2 + squares / sigma2) / 2. `coarse` works in float32."""
    squares, count = shocks
    if coarse:
        bounds, squares, count, level = (
            a.astype(jnp.float32) for a in (bounds, squares, count, level)
        )
    sigma2 = variance_at(level, bounds)
    return -(count * elementary.log(sigma2) + squares / sigma2) / 2


def placeholders(**known: Any) -> Variances:
    """A state for `Options`, with zeros for all but the parts given."""
    zero = jnp.zeros(())
    return Variances(zero, zero, zero, None, zero, zero)._replace(**known)


@dataclass(frozen=True)
class VariancePrior(ABC):
    """The defaults suit one variance for all units. Compiled code is keyed by an instance."""

    is_common: ClassVar[bool] = False  # whether all units have one variance
    pools: ClassVar[bool] = True  # whether a unit learns from the others

    def starting_levels(self, rng: np.random.Generator, data: Data, units: int) -> np.ndarray:
        """The l with which a chain starts. This runs on the host."""
        centre = float(data.hyper.variances.mean[0, 0])
        return centre + rng.uniform(-1, 0) + rng.normal(0, 0.3, units)

    def update(
        self, noise: Noise, old: Variances, beta: Array, data: Data, shocks: Squares, gain: Array
    ) -> Updated:
        """The variances and the prior's parameters, given the shocks."""
        return old, {}

    def move_levels(
        self,
        noise: Noise,
        old: Variances,
        data: Data,
        log_likelihood: LogDensity,
        information: Array,
        gain: Array,
    ) -> Updated:
        """A step for each l under any likelihood, whose curvature is about `information`."""
        return old, {}

    def size(self, data: Data) -> int:
        """The number of coordinates in `flow`."""
        return 0

    @abstractmethod
    def flow(self, old: Variances, data: Data) -> Callable[[Array], Shifted]:
        """How the Hamiltonian move shifts the prior's parameters from their `old` values."""

    def variance_at(self, level: Array, bounds: Array) -> jax.Array:
        """sigma2 as a function of l."""
        return variance_at(level, bounds)

    def standard_log_prior(self, draw: Draw, hyper: Hyperparameters, deviations: Array) -> Array:
        """The density of (l - centre) / sd, for the `Members` that `flow` gives."""
        return -(deviations**2) / 2

    @abstractmethod
    def initial_params(self, rng: np.random.Generator, start: Variances) -> Params:
        """Unconstrained parameters for `density`."""

    @abstractmethod
    def density(self, params: Params, data: Data) -> Options:
        """The variances at unconstrained `params`."""

    def report(self, record: Record, state: Variances, is_real: Array) -> None:
        """Add to the record what a new unit's variance is drawn from."""
        return None

    def draw_sigma2(self, noise: Noise, draw: Draw, data: Data) -> Array:
        """Each unit's variance from a recorded draw of the population, ignoring its outcomes."""
        return draw["sigma2"]

    def move_new_units(
        self, noise: Noise, level: Array, draw: Draw, data: Data, log_likelihood: LogDensity
    ) -> Array:
        """A step for the l of units that do not revise the population."""
        return level


@dataclass(frozen=True)
class UnitVariances(VariancePrior):
    """A variance per unit."""

    @abstractmethod
    def level_prior(self, state: Variances, data: Data) -> tuple[LogDensity, Array | float]:
        """The density of each l given the rest of the state, and roughly its precision."""

    @abstractmethod
    def draw_levels(self, noise: Noise, draw: Draw, data: Data) -> jax.Array:
        """Each unit's l from a recorded draw of the population."""

    @abstractmethod
    def population_log_density(self, draw: Draw, data: Data, level: Array) -> jax.Array:
        """The density of what `draw_levels` draws, up to a constant."""

    def update_population(
        self, noise: Noise, old: Variances, data: Data, shocks: Squares, gain: Array
    ) -> Variances:
        """The prior's parameters, which may carry the levels along."""
        return old

    def update(
        self, noise: Noise, old: Variances, beta: Array, data: Data, shocks: Squares, gain: Array
    ) -> Updated:
        log_likelihood = partial(level_log_likelihood, data.hyper.bounds, shocks)
        new, stats = self.move_levels(noise, old, data, log_likelihood, shocks.length / 2, gain)
        new = self.update_population(noise, new, data, shocks, gain)
        return at_levels(new, new.level, data.hyper), stats

    def move_levels(
        self,
        noise: Noise,
        old: Variances,
        data: Data,
        log_likelihood: LogDensity,
        information: Array,
        gain: Array,
    ) -> Updated:
        """A random walk on each l, as wide as its likelihood and its prior allow."""
        log_prior, precision = self.level_prior(old, data)
        move = metropolis.random_walk(
            noise,
            lambda level: log_likelihood(level) + log_prior(level),
            old.level,
            old.log_steps,
            gain,
            metropolis.WIDTH * elementary.rsqrt(information + precision),
        )
        new = at_levels(old._replace(log_steps=move.log_step), move.position, data.hyper)
        return new, {"variances_acceptance": jnp.mean(move.acceptance)}

    def draw_sigma2(self, noise: Noise, draw: Draw, data: Data) -> Array:
        return variance_at(self.draw_levels(noise, draw, data), data.hyper.bounds)

    def move_new_units(
        self, noise: Noise, level: Array, draw: Draw, data: Data, log_likelihood: LogDensity
    ) -> Array:
        """A proposal from the population, for short histories; then a random walk, for long."""
        proposal = self.draw_levels(noise, draw, data)
        taken = metropolis.accept(noise, log_likelihood(proposal) - log_likelihood(level))
        return metropolis.random_walk(
            noise,
            lambda level: log_likelihood(level) + self.population_log_density(draw, data, level),
            jnp.where(taken, proposal, level),
            log_step=jnp.zeros(()),
            gain=jnp.zeros(()),
            width=metropolis.WIDTH
            * jax.lax.rsqrt(1 + jnp.sum(data.equations.observed, axis=0) / 2),
        ).position


def at_levels(state: Variances, level: Array, hyper: Hyperparameters) -> Variances:
    """The state with these levels, and the variances that go with them."""
    return state._replace(level=level, sigma2=variance_at(level, hyper.bounds))
