"""Levels l from a mixture of normals (dpm and mglrx) or of atoms (dp)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from bayesjax.mcmc import metropolis
from bayesjax.mcmc.kernel import Record
from bayesjax.numerics import linalg, variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data, Variances
from bayesjax.panel.blocks.block import Params
from bayesjax.panel.blocks.variances.prior import (
    LogDensity,
    Options,
    Shifted,
    Squares,
    UnitVariances,
    Updated,
    level_log_likelihood,
    placeholders,
    variance_at,
)
from bayesjax.panel.mixtures import affine, noncentred
from bayesjax.panel.mixtures import density as mixture_density
from bayesjax.panel.mixtures import mixture as mixtures
from bayesjax.panel.mixtures.arrays import Mixture
from bayesjax.panel.mixtures.kind import MixtureKind
from bayesjax.panel.mixtures.labels import by_member
from bayesjax.panel.mixtures.report import Components, Draw, add_mixture, pick
from bayesjax.panel.mixtures.weights import Fits

# Over the root of the number of equations, about the posterior sd of the levels' variance.
KNEE = 6.0


@dataclass(frozen=True)
class Mixed(UnitVariances):
    """Atoms have no spread, so a unit's l moves only with its membership or its component."""

    kind: MixtureKind

    def move_levels(self, noise: Noise, old: Variances, *given: Any, **named: Any) -> Updated:
        return super().move_levels(noise, old, *given, **named) if self.kind.spread else (old, {})

    def level_prior(self, state: Variances, data: Data) -> tuple[LogDensity, Array | float]:
        assert state.mixture is not None
        mean = _centre(state.mixture, data)
        precision = by_member(_sds(state.mixture) ** -2, state.mixture.labels)
        return lambda level: -(precision * (level - mean) ** 2 / 2), precision

    def update_population(
        self, noise: Noise, old: Variances, data: Data, shocks: Squares, gain: Array
    ) -> Variances:
        assert old.mixture is not None
        kind, fit = self.kind, partial(level_log_likelihood, data.hyper.bounds, shocks)
        mixture, standard = _draw_memberships(noise, kind, old.mixture, old.level, data, fit)
        mixture = mixtures.update_weights(noise, kind, mixture, data.variance_setting, gain)
        offset = by_member(_sds(mixture), mixture.labels) * standard if kind.spread else standard
        setting, root = data.variance_setting, jnp.sqrt(shocks.length / 2)[None, None]
        mixture = noncentred.shift_means(
            noise, kind, mixture, setting, lambda mean: fit(mean[0] + offset), root
        )
        new = old._replace(level=_centre(mixture, data) + offset, mixture=mixture)
        if not kind.spread:
            return new
        mixture = mixtures.draw_means_given(noise, kind, mixture, setting, new.level[None])
        return _draw_spread(noise, kind, new._replace(mixture=mixture), data, shocks, gain)

    def size(self, data: Data) -> int:
        return affine.size(self.kind, data.hyper.variances)

    def flow(self, old: Variances, data: Data) -> Callable[[Array], Shifted]:
        assert old.mixture is not None
        knee = KNEE / jnp.sqrt(1 + jnp.sum(data.equations.observed))
        moved = affine.flow(self.kind, old.mixture, data.variance_setting, knee)

        def at(shift: Array) -> Shifted:
            mixture, members, log_prior = moved(shift)
            return old._replace(mixture=mixture), members, log_prior

        return at

    def initial_params(self, rng: np.random.Generator, start: Variances) -> Params:
        assert start.mixture is not None
        params: Params = {
            "variances": mixture_density.initial_params(rng, self.kind, start.mixture)
        }
        if self.kind.spread:
            params["levels"] = rng.normal(0, 0.3, len(start.level))
        return params

    def density(self, params: Params, data: Data) -> Options:
        """A unit's l is its component's mean plus that component's spread times one parameter."""
        setting = data.variance_setting
        mixture, density = mixture_density.constrain(self.kind, params["variances"], setting)
        components = Components.of(self.kind, mixture, setting.conditions)
        levels = components.means[0]
        if components.factors is not None:
            levels = levels + components.factors[0, 0][:, None] * params["levels"]
            density -= jnp.sum(params["levels"] ** 2) / 2
        sigma2 = variance_at(levels, data.hyper.bounds)
        return Options(placeholders(mixture=mixture), sigma2, components.log_weights, density)

    def report(self, record: Record, state: Variances, is_real: Array) -> None:
        assert state.mixture is not None
        add_mixture(record, "variances", self.kind, state.mixture, is_real)

    def draw_levels(self, noise: Noise, draw: Draw, data: Data) -> jax.Array:
        components, shape = self._recorded(draw, data), data.equations.y.shape[1:]
        log_weights, factors = components.log_weights, components.factors
        table = jnp.broadcast_to(log_weights, (len(log_weights), *shape))
        labels = variates.categorical(noise, table)
        spread = 0 if factors is None else factors[0, 0][labels] * noise.normal(shape)
        return pick(components.means[0], labels) + spread

    def population_log_density(self, draw: Draw, data: Data, level: Array) -> jax.Array:
        components = self._recorded(draw, data)
        assert components.factors is not None
        sds = jnp.abs(components.factors[0, 0])[:, None]
        distances = (level - components.means[0]) / sds
        return logsumexp(components.log_weights - jnp.log(sds) - distances**2 / 2, axis=0)

    def move_new_units(
        self, noise: Noise, level: Array, draw: Draw, data: Data, log_likelihood: LogDensity
    ) -> Array:
        if self.kind.spread:
            return super().move_new_units(noise, level, draw, data, log_likelihood)
        components = self._recorded(draw, data)
        table = components.log_weights + jax.vmap(log_likelihood)(components.means[0])
        return pick(components.means[0], variates.categorical(noise, table))

    def _recorded(self, draw: Draw, data: Data) -> Components:
        return Components.recorded(self.kind, draw, "variances", data.variance_conditions)


def _draw_memberships(
    noise: Noise, kind: MixtureKind, mixture: Mixture, level: Array, data: Data, fit: LogDensity
) -> tuple[Mixture, jax.Array]:
    """Given l, and then given its standardised deviation, which is returned too."""
    conditions, standard = data.variance_conditions, jnp.zeros(level.shape)
    table = mixtures.all_means(mixture.means, conditions.c)[0]
    if kind.spread:
        sds = _sds(mixture)
        fits = -(((level - table) / sds[:, None]) ** 2) / 2 - jnp.log(jnp.abs(sds))[:, None]
        mixture = mixtures.draw_labels(noise, kind, mixture, conditions, Fits(fits))
        standard = (level - _centre(mixture, data)) / by_member(sds, mixture.labels)
        table = table + sds[:, None] * standard
    by_outcomes = Fits(fit(table, coarse=True))
    return mixtures.draw_labels(noise, kind, mixture, conditions, by_outcomes), standard


def _draw_spread(
    noise: Noise, kind: MixtureKind, state: Variances, data: Data, shocks: Squares, gain: Array
) -> Variances:
    """B by a random walk that carries the levels, and then B and the S_k given them."""
    mixture, prior = state.mixture, data.hyper.variances
    assert mixture is not None and mixture.scale is not None
    mean, scale = _centre(mixture, data), mixture.scale[0, 0]
    deviations = (state.level - mean) / scale

    def log_density(scale: Array) -> jax.Array:
        fit = level_log_likelihood(data.hyper.bounds, shocks, mean + scale * deviations)
        return linalg.total(fit) - (scale / prior.scale[0]) ** 2 / 2

    if kind.learns_scale:
        information = jnp.sum(shocks.length * deviations**2) / 2 + prior.scale[0] ** -2
        width, log_steps = metropolis.WIDTH * jax.lax.rsqrt(information), state.hyper_log_steps
        move = metropolis.random_walk(noise, log_density, scale, log_steps[0], gain, width)
        mixture = mixture._replace(scale=move.position[None, None])
        state = state._replace(
            level=mean + move.position * deviations,
            hyper_log_steps=jnp.append(move.log_step, log_steps[1]),
        )
    return state._replace(
        mixture=mixtures.draw_spread(noise, kind, mixture, prior, deviations[None])
    )


def _centre(mixture: Mixture, data: Data) -> jax.Array:
    """The mean of each unit's component."""
    return mixtures.unit_means(mixture.means, mixture.labels, data.variance_conditions.c)[0]


def _sds(mixture: Mixture) -> jax.Array:
    """The components' standard deviations, up to sign."""
    factors = mixtures.factors(mixture)
    assert factors is not None
    return factors[0, 0]
