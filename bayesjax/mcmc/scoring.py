"""Metropolis steps whose proposals come from Fisher scoring (Gamerman 1997).

For a normal target the proposal is an autoregression that is always accepted, and with a full step
it is an independent draw.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from bayesjax.mcmc import metropolis
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise, repeat
from bayesjax.numerics.types import Array

TARGET_ACCEPTANCE = 0.6
# Far from the mode a full step cannot be retraced and is refused, so some steps are short.
SHORT_STEP, SHORT_SHARE = 0.03, 0.1


class Point(NamedTuple):
    """The target at one position."""

    log_density: Array
    gradient: Array
    factor: Array  # the Cholesky factor of the information, or of any guess at it
    extra: Any = None


def step(
    noise: Noise,
    evaluate: Callable[[Array], Point],
    size: int,
    log_step: Array,
    gain: Array,
) -> tuple[metropolis.Move, Any]:
    """One step from the origin. Also returns the `extra` of the position that is reached."""
    at = jax.jit(evaluate)  # Traced once, for the shapes and for the loop.

    # The first turn stays put and finds the height, so that the target is compiled once.
    def turn(noise: Noise, number: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        position, here, _ = carry
        length = jnp.exp(log_step) * jnp.where(noise.uniform() < SHORT_SHARE, SHORT_STEP, 1)
        sd, normal = jnp.sqrt(length * (2 - length)), noise.normal((size,))
        shift = linalg.solve(here.factor, length * here.gradient + sd * normal, transposed=True)
        shift = jnp.where(number > 0, shift, 0)
        there = at(position + shift)
        there = there._replace(gradient=linalg.solve(there.factor, there.gradient))
        back = (there.factor.T @ shift + length * there.gradient) / sd
        volumes = jnp.sum(jnp.log(jnp.diagonal(there.factor) / jnp.diagonal(here.factor)))
        probability = metropolis.acceptance_probability(
            there.log_density - here.log_density + volumes + jnp.sum(normal**2 - back**2) / 2
        )
        taken = (number == 0) | (noise.uniform() < probability)
        position, here = metropolis.chosen(taken, (position + shift, there), (position, here))
        return position, here, probability

    origin = jnp.zeros(size)
    blank = jax.tree.map(jnp.zeros_like, at.eval_shape(origin))
    position, end, acceptance = repeat(noise, turn, (origin, blank, jnp.zeros(())), 2)
    log_step = jnp.minimum(metropolis.adapt(log_step, acceptance, gain, TARGET_ACCEPTANCE), 0)
    return metropolis.Move(position, log_step, acceptance), end.extra
