"""The laws of the periods' log variances h, and their updates.

The data enter through each period's sum of squared standard shocks, which is exp(h) times a
chi-square with that period's count of shocks. Each update is reversible, so that it can also
serve as a Metropolis proposal.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy import special

from bayesjax.mcmc import metropolis
from bayesjax.numerics import variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array, PyTree

STEPS, COMPONENTS = 8, 10
SCALE = "scale"
# What a fit holds beside the summary's parameters, and every name that a law takes.
UNLISTED = (SCALE, "resting_scale")
NAMES = (*UNLISTED, "nu", "scale_persistence", "scale_sd")


class Scales(NamedTuple):
    """The state of a law."""

    log_variances: Array  # (period,)
    parameters: Array  # unconstrained


class Counts(NamedTuple):
    """Each period's number of shocks, with a normal mixture close to the log of its chi-square."""

    shocks: Array  # (period,)
    mixture: Array  # (3, component, period): log weights, means and variances

    @classmethod
    def of(cls, shocks: np.ndarray) -> "Counts":
        """From each period's number, which need not be whole."""
        return cls(1.0 * shocks, np.stack([_mixture(float(count)) for count in shocks], axis=-1))


class LevelPrior(NamedTuple):
    """Dividing all variances by exp(c) adds shape c - rate (exp(c) - 1) to their log prior."""

    shape: Array
    rate: Array


class Law(ABC):
    """Like a kernel, it is a frozen dataclass without data."""

    title: str
    typical: str  # the period whose shocks D describes

    @abstractmethod
    def start(self, rng: np.random.Generator, length: int) -> Scales:
        """Random parameters, and equal scales."""

    @abstractmethod
    def update(self, noise: Noise, scales: Scales, squares: Array, counts: Counts) -> Scales:
        """One step of a chain on the scales and their parameters."""

    def level_step(self, noise: Noise, scales: Scales, prior: LevelPrior) -> Array:
        """A step c for the move that adds c to every h, and divides the variances by exp(c).

        The likelihood does not change. Independent scales hold their own level, and need no step.
        """
        return jnp.zeros(())

    @abstractmethod
    def from_free(self, free: Scales) -> tuple[Scales, Array]:
        """For NUTS: the state that unconstrained numbers stand for, and their log prior."""

    @abstractmethod
    def reported(self, scales: Scales) -> tuple[dict[str, Array], Array]:
        """What a fit holds, and the typical period's sd, which that scale is relative to."""

    @abstractmethod
    def ahead(
        self, draws: dict[str, np.ndarray], horizon: int, rng: np.random.Generator
    ) -> np.ndarray:
        """(..., horizon) scales after the last period."""


@dataclass(frozen=True)
class Student(Law):
    """Independent inverse-gamma variances. nu - 2 is gamma, as in Juarez and Steel (2010)."""

    shape: float = 2.0
    rate: float = 0.1
    title = "Student-t shocks"
    typical = "a period whose scale is one, the centre of the t distribution"

    def start(self, rng: np.random.Generator, length: int) -> Scales:
        return Scales(np.zeros(length), np.log(self.shape / self.rate) + rng.uniform(-1, 0, 1))

    def update(self, noise: Noise, scales: Scales, squares: Array, counts: Counts) -> Scales:
        def marginal(parameters: Array) -> tuple[Array, None]:
            half, more = 1 + jnp.exp(parameters[0]) / 2, counts.shocks / 2
            terms = gammaln(half + more) - gammaln(half) - more * jnp.log(half)
            terms -= (half + more) * jnp.log1p(squares / (2 * half))
            return jnp.sum(terms) + self._log_prior(parameters), None

        parameters, _ = _walk(noise, marginal, scales.parameters, STEPS // 2)
        nu = 2 + jnp.exp(parameters[0])
        gammas = variates.log_gamma(noise, (nu + counts.shocks) / 2)
        return Scales(jnp.log((nu + squares) / 2) - gammas, parameters)

    def from_free(self, free: Scales) -> tuple[Scales, Array]:
        half = 1 + jnp.exp(free.parameters[0]) / 2
        h = free.log_variances / jnp.sqrt(half)
        terms = (half - 0.5) * jnp.log(half) - gammaln(half) - half * (h + jnp.exp(-h))
        return Scales(h, free.parameters), jnp.sum(terms) + self._log_prior(free.parameters)

    def reported(self, scales: Scales) -> tuple[dict[str, Array], Array]:
        nu = 2 + jnp.exp(scales.parameters[0])
        return {"nu": nu, SCALE: jnp.exp(scales.log_variances / 2)}, jnp.ones(())

    def ahead(
        self, draws: dict[str, np.ndarray], horizon: int, rng: np.random.Generator
    ) -> np.ndarray:
        nu = draws["nu"][..., None]
        return np.sqrt(nu / rng.chisquare(nu, (*nu.shape[:-1], horizon)))

    def _log_prior(self, parameters: Array) -> Array:
        return self.shape * parameters[0] - self.rate * jnp.exp(parameters[0])


@dataclass(frozen=True)
class Stochastic(Law):
    """A stationary AR(1), with the priors of Kastner's stochvol on its persistence and its sd.

    Proposals come from the mixture sampler of Kim, Shephard and Chib (1998), with h integrated
    out of the parameters' steps. A Metropolis test then takes away the mixture's error.
    """

    sd_scale: float = 1.0  # of the half-normal prior
    beta: tuple[float, float] = (5.0, 1.5)  # the prior of (1 + persistence) / 2
    title = "stochastic volatility"
    typical = "a period whose scale is the sample's geometric mean"

    def start(self, rng: np.random.Generator, length: int) -> Scales:
        centre = np.array([1, np.log(self.sd_scale / 2)])
        return Scales(np.zeros(length), centre + rng.uniform(-0.5, 0.5, 2))

    def update(self, noise: Noise, scales: Scales, squares: Array, counts: Counts) -> Scales:
        logs, (log_weights, means, variances) = jnp.log(squares), counts.mixture

        def densities(h: Array) -> Array:
            return log_weights - ((logs - h - means) ** 2 / variances + jnp.log(variances)) / 2

        def error(h: Array) -> Array:
            exact = (counts.shocks * (logs - h) - jnp.exp(logs - h)) / 2
            return jnp.sum(exact - jax.nn.logsumexp(densities(h), axis=0))

        below = jnp.cumsum(jax.nn.softmax(densities(scales.log_variances), axis=0), axis=0)
        which = jnp.sum(below[:-1] < noise.uniform(logs.shape), axis=0, keepdims=True)
        mean, variance = (jnp.take_along_axis(own, which, 0)[0] for own in (means, variances))

        def marginal(parameters: Array) -> tuple[Array, PyTree]:
            height, moments = _filtered(*self._values(parameters), logs - mean, variance)
            return height + self._log_prior(parameters), moments

        parameters, moments = _walk(noise, marginal, scales.parameters, STEPS)
        (persistence, sd), (centres, spreads) = self._values(parameters), moments
        h = _smoothed(persistence, sd, centres, spreads, noise.normal(logs.shape))
        taken = metropolis.accept(noise, error(h) - error(scales.log_variances))
        return metropolis.chosen(taken, Scales(h, parameters), scales)

    def level_step(self, noise: Noise, scales: Scales, prior: LevelPrior) -> Array:
        # Given the variances a persistent h's level hardly moves, and holds the persistence still.
        persistence, sd = self._values(scales.parameters)

        def height(step: Array) -> tuple[Array, None]:
            h = scales.log_variances + step[0]
            squares = (1 - persistence**2) * h[0] ** 2
            squares += jnp.sum((h[1:] - persistence * h[:-1]) ** 2)
            of_variances = prior.shape * step[0] - prior.rate * jnp.expm1(step[0])
            return of_variances - squares / (2 * sd**2), None

        return _walk(noise, height, jnp.zeros(1), STEPS)[0][0]

    def from_free(self, free: Scales) -> tuple[Scales, Array]:
        persistence, sd = self._values(free.parameters)
        shocks = sd * jnp.asarray(free.log_variances).at[0].multiply(jnp.cosh(free.parameters[0]))
        _, h = jax.lax.scan(lambda h, shock: (persistence * h + shock,) * 2, 0 * sd, shocks)
        height = self._log_prior(free.parameters) - jnp.sum(free.log_variances**2) / 2
        return Scales(h, free.parameters), height

    def reported(self, scales: Scales) -> tuple[dict[str, Array], Array]:
        # The data cannot tell a persistent h's level from D, so only their product is reported.
        (persistence, sd), level = self._values(scales.parameters), jnp.mean(scales.log_variances)
        return {
            "scale_persistence": persistence,
            "scale_sd": sd,
            "resting_scale": jnp.exp(-level / 2),
            SCALE: jnp.exp((scales.log_variances - level) / 2),
        }, jnp.exp(level / 2)

    def ahead(
        self, draws: dict[str, np.ndarray], horizon: int, rng: np.random.Generator
    ) -> np.ndarray:
        rest = draws["resting_scale"]
        path = [2 * np.log(draws[SCALE][..., -1] / rest)]
        for shock in rng.standard_normal((horizon, *rest.shape)):
            path.append(draws["scale_persistence"] * path[-1] + draws["scale_sd"] * shock)
        return rest[..., None] * np.exp(np.stack(path[1:], axis=-1) / 2)

    def _values(self, parameters: Array) -> tuple[Array, Array]:
        return jnp.tanh(parameters[0]), jnp.exp(parameters[1])

    def _log_prior(self, parameters: Array) -> Array:
        sides = jax.nn.log_sigmoid(parameters[0] * jnp.array([2, -2]))
        of_sd = parameters[1] - jnp.exp(2 * parameters[1]) / (2 * self.sd_scale**2)
        return jnp.array(self.beta) @ sides + of_sd


LAWS: dict[str, Law] = {"student": Student(), "stochastic": Stochastic()}


def _walk(noise: Noise, density: PyTree, start: Array, steps: int) -> tuple[Array, PyTree]:
    """Metropolis steps of random lengths, and what `density` returns beside its height there."""

    def move(carry: PyTree, inputs: tuple[Array, Array]) -> tuple[PyTree, None]:
        proposal = (carry[0] + inputs[0], *density(carry[0] + inputs[0]))
        return metropolis.chosen(proposal[1] - carry[1] > inputs[1], proposal, carry), None

    changes = noise.normal((steps, len(start))) * jnp.exp(0.8 * noise.normal((steps, 1)) - 0.6)
    inputs = changes, jnp.log(noise.uniform((steps,)))
    end, _, extra = jax.lax.scan(move, (start, *density(start)), inputs)[0]
    return end, extra


def _filtered(persistence: Array, sd: Array, y: Array, variances: Array) -> tuple[Array, PyTree]:
    """Kalman's filter for an AR(1) seen with noise: the log likelihood, and each h's moments."""

    def advance(before: PyTree, seen: tuple[Array, Array]) -> tuple[PyTree, PyTree]:
        gap, total = seen[0] - before[0], before[1] + seen[1]
        mean, variance = before[0] + gap * before[1] / total, before[1] * seen[1] / total
        return (persistence * mean, persistence**2 * variance + sd**2), (mean, variance, gap, total)

    first = (0 * sd, sd**2 / (1 - persistence**2))
    *moments, gaps, totals = jax.lax.scan(advance, first, (y, variances))[1]
    return -jnp.sum(gaps**2 / totals + jnp.log(totals)) / 2, moments


def _smoothed(
    persistence: Array, sd: Array, means: Array, variances: Array, normals: Array
) -> Array:
    """A draw of the path, backwards from the filter's moments."""
    predicted = persistence**2 * variances + sd**2
    gains = jnp.asarray(persistence * variances / predicted).at[-1].set(0)
    kept = 1 - gains * persistence
    parts = kept * means + jnp.sqrt(kept * variances) * normals
    return jax.lax.scan(
        lambda later, own: (own[0] + own[1] * later,) * 2, 0 * sd, (parts, gains), reverse=True
    )[1]


@cache
def _mixture(count: float) -> np.ndarray:
    """Fitted by EM on a grid. It is rounded, so that every machine has the same sampler."""
    low, high = np.log(special.chdtri(count, [1 - 1e-9, 1e-12]))
    x = np.linspace(low, high, 400)
    mass = special.softmax((count * x - np.exp(x)) / 2)
    means = np.log(special.chdtri(count, special.ndtr(np.linspace(3.5, -2.5, COMPONENTS))))
    weights, variances = np.interp(means, x, mass), np.gradient(means) ** 2
    for _ in range(500):
        logs = np.log(weights / variances**0.5) - (x[:, None] - means) ** 2 / variances / 2
        shares = mass[:, None] * special.softmax(logs, axis=1)
        weights = shares.sum(axis=0)
        means = x @ shares / weights
        variances = x**2 @ shares / weights - means**2
    return np.round([np.log(weights), means, variances], 4)
