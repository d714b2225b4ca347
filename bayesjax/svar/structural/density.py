"""The marginal posterior of A, with D and B integrated out.

    log p(A | Y) = log p(A) + (T / 2) log det(A Omega A')
                   + sum_i [kappa log tau_i - (kappa + T / 2) log((2 tau_i + zeta_i) / T)]

Baumeister and Hamilton's slides leave out kappa log tau_i, which depends on A.
"""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.mcmc.kernel import Record
from bayesjax.mcmc.nuts import Target
from bayesjax.mcmc.user import TracedFunction, unstandardised
from bayesjax.numerics import linalg
from bayesjax.numerics.types import Array
from bayesjax.svar.structural.instruments import regression
from bayesjax.svar.structural.structure import Params, Point


class Data(NamedTuple):
    """The unconstrained parameters are centre + spread * params."""

    length: Array
    kappa: Array
    s_root: Array
    log_det_omega: Array
    squares: Array  # (n + 1, n + 1, equation)
    centre: Params
    spread: Params
    starts: Params  # with a leading axis, on the scale of params
    instruments: tuple[Array, Array, Array] | None = None  # their shocks, squares and periods


def log_likelihood(a: Array, data: Data) -> Array:
    """All of the log density but log p(A)."""
    scales = _squared_length(linalg.matvec(data.s_root[..., None], a.T))
    tau = jnp.where(data.kappa > 0, data.kappa, 1) * scales
    squares = _squared_length(linalg.matvec(data.squares, jnp.vstack([a.T, jnp.ones(len(a))])))
    shape = data.kappa + data.length / 2
    terms = data.kappa * jnp.log(tau) - shape * jnp.log(squares / jnp.maximum(data.length, 1))
    volume = data.length * (linalg.log_abs_determinant(a) + data.log_det_omega / 2)
    total = volume + reduce(add, terms)
    if data.instruments is None:
        return total
    shocks, products, periods = data.instruments
    before, after, _, left = regression(a[shocks], products, data.s_root)
    return total + jnp.sum(jnp.log(before / after) - (periods - 1) * jnp.log(left / periods)) / 2


def _squared_length(columns: Array) -> jax.Array:
    return linalg.dot(columns, columns)


@dataclass(frozen=True)
class Density(Target):
    """The target of both samplers. With the prior's factors as its data, it is the prior."""

    function: TracedFunction

    def initial_params(self, rng: np.random.Generator, data: Data) -> Params:
        which = rng.integers(len(next(iter(data.starts.values()))))
        return {name: np.array(values[which]) for name, values in data.starts.items()}

    def log_density(self, params: Params, data: Data) -> jax.Array:
        point = self._point(params, data)
        return jnp.add(point.log_prior, log_likelihood(point.a, data))

    def record(self, key: jax.Array, params: Params, data: Data) -> Record:
        point = self._point(params, data)
        return Record(point.values | {"A": point.a}, {}, {})

    def _point(self, params: Params, data: Data) -> Point:
        return self.function((unstandardised(params, data.centre, data.spread), {}))
