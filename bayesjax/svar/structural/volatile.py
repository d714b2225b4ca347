"""The structural VAR with a scale for each period. Given the scales, it is the plain model."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.mcmc.adaptive_metropolis import AdaptiveMetropolis
from bayesjax.mcmc.kernel import Clock, Kernel, Record
from bayesjax.mcmc.nuts import Target
from bayesjax.numerics import variates
from bayesjax.numerics.noise import Noise, with_noise
from bayesjax.numerics.types import Array, PyTree
from bayesjax.svar.structural.density import Data, Density
from bayesjax.svar.structural.instruments import RELEVANCE, regression
from bayesjax.svar.volatility.laws import Counts, Law, LevelPrior, Scales
from bayesjax.svar.volatility.regressions import Regressions

FREE = ("free log variances", "free volatility")  # their keys among the parameters of NUTS
Triangles = list[jax.Array]  # of the equations, and then of each instrument


class Rows(NamedTuple):
    """What the scales divide."""

    equations: Regressions  # of [x | y, fixed part]
    instruments: tuple[Regressions, ...]  # each of [x | y, m], zero where m is missing
    counts: Counts

    def triangles(self, log_variances: Array) -> Triangles:
        """Given the scales."""
        return [own.triangles(log_variances) for own in (self.equations, *self.instruments)]


def _given(triangles: Triangles, data: Data) -> Data:
    size = len(data.squares)
    squares = [own[:, -size:, -size:] for own in triangles]
    if data.instruments is not None:
        roots, (shocks, _, periods) = jnp.concatenate(squares[1:]), data.instruments
        data = data._replace(instruments=(shocks, roots.mT @ roots, periods))
    return data._replace(squares=squares[0].transpose(1, 2, 0))


def _completed(
    noise: Noise, a: Array, triangles: Triangles, rows: Rows, data: Data
) -> tuple[dict[str, Array], Array, LevelPrior]:
    """Draws of what the density of A integrates out, and what the scales' steps need of them.

    That is each period's sum of squared shocks, and the part of the variances' inverse-gamma
    conditionals that the scaled rows do not give.
    """
    n, tails = len(a), jnp.hstack([a, jnp.ones((len(a), 1))])
    k = triangles[0].shape[1] - n - 1
    rates = jnp.sum((triangles[0][:, k:, k:] @ tails[..., None]) ** 2, axis=(1, 2)) / 2
    d = rates * jnp.exp(-variates.log_gamma(noise, jnp.ones(n) * data.kappa + data.length / 2))
    b, shocks = rows.equations.drawn(triangles[0], tails, noise.normal((n, k)) * d[:, None] ** 0.5)
    drawn: dict[str, Array] = {"D": d, "B": b}
    squares = (1 / d) @ shocks**2
    shape = jnp.sum(jnp.ones(n) * data.kappa + (data.length + k) / 2) - rows.counts.shocks.sum() / 2
    rate = jnp.sum(rows.equations.prior_squares(b, tails) / d) / 2
    if data.instruments is not None:
        owners, products, periods = data.instruments
        prior_precision, precision, mean, left = regression(a[owners], products, data.s_root)
        sd = jnp.sqrt(left / 2 * jnp.exp(-variates.log_gamma(noise, (periods - 1) / 2)))
        gamma = mean + sd * noise.normal(sd.shape) / jnp.sqrt(precision)
        shape += jnp.sum(periods + k) / 2
        rate += jnp.sum(prior_precision * (gamma / sd) ** 2) / 2
        for j, instrument in enumerate(rows.instruments):
            tail = jnp.append(-gamma[j] * a[owners[j]], 1)[None]
            c, errors = instrument.drawn(triangles[1 + j], tail, sd[j] * noise.normal((1, k)))
            rate += instrument.prior_squares(c, tail)[0] / (2 * sd[j] ** 2)
            squares += (errors[0] / sd[j]) ** 2
        signal = gamma * jnp.sqrt(d[owners]) / sd
        drawn[RELEVANCE] = signal / jnp.sqrt(1 + signal**2)
    return drawn, squares, LevelPrior(shape, rate)


def _with_scales(record: Record, drawn: dict[str, Array], law: Law, scales: Scales) -> Record:
    reported, typical = law.reported(scales)
    return record._replace(trace=record.trace | drawn | reported | {"D": drawn["D"] * typical**2})


@dataclass(frozen=True)
class VolatileWalk(Kernel):
    """The plain model's walk, then D and B, and then the scales and their level."""

    plain: AdaptiveMetropolis
    law: Law

    def start(self, rng: np.random.Generator, data: tuple[PyTree, Rows]) -> PyTree:
        return self.plain.start(rng, data[0]), self.law.start(rng, len(data[1].counts.shocks))

    def step(
        self, key: jax.Array, state: PyTree, data: tuple[PyTree, Rows], clock: Clock
    ) -> tuple[PyTree, Record]:
        (position, scales), ((plain, modes), rows), keys = state, data, jax.random.split(key)
        triangles = rows.triangles(scales.log_variances)
        given = _given(triangles, plain)
        position, record = self.plain.step(keys[0], position, (given, modes), clock)

        def rest(noise: Noise) -> tuple[dict[str, Array], Scales, Array]:
            drawn, squares, prior = _completed(noise, record.trace["A"], triangles, rows, given)
            updated = self.law.update(noise, scales, squares, rows.counts)
            return drawn, updated, self.law.level_step(noise, updated, prior)

        drawn, scales, level_step = with_noise(rest, keys[1])
        moved = scales._replace(log_variances=scales.log_variances + level_step)
        return (position, moved), _with_scales(record, drawn, self.law, scales)


@dataclass(frozen=True)
class VolatileDensity(Target):
    """Of A's parameters and the scales together."""

    plain: Density
    law: Law

    def initial_params(self, rng: np.random.Generator, data: tuple[Data, Rows]) -> PyTree:
        free = self.law.start(rng, len(data[1].counts.shocks))
        return self.plain.initial_params(rng, data[0]) | dict(zip(FREE, free, strict=True))

    def log_density(self, params: PyTree, data: tuple[Data, Rows]) -> jax.Array:
        (own, scales, height), (plain, rows) = self._split(params), data
        triangles = rows.triangles(scales.log_variances)
        pivots = jnp.diagonal(jnp.concatenate(triangles), 0, 1, 2)[:, : -len(plain.squares)]
        height -= jnp.sum(jnp.log(abs(pivots))) + rows.counts.shocks @ scales.log_variances / 2
        return self.plain.log_density(own, _given(triangles, plain)) + height

    def record(self, key: jax.Array, params: PyTree, data: tuple[Data, Rows]) -> Record:
        (own, scales, _), (plain, rows) = self._split(params), data
        record, triangles = self.plain.record(key, own, plain), rows.triangles(scales.log_variances)
        given = _given(triangles, plain)
        drawn, *_ = with_noise(_completed, key, record.trace["A"], triangles, rows, given)
        return _with_scales(record, drawn, self.law, scales)

    def _split(self, params: PyTree) -> tuple[PyTree, Scales, Array]:
        own = {name: value for name, value in params.items() if name not in FREE}
        return own, *self.law.from_free(Scales(*(params[name] for name in FREE)))
