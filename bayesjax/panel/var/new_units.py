"""The effects, scales and missing outcomes of units that a panel VAR's fit has not seen.

For each posterior draw of what all units share, a few sweeps draw the new units' own parameters
given their rows. Each run starts where the last ended.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import tuned_jit
from bayesjax.compiling.target import on_host
from bayesjax.numerics.noise import Noise, as_key, seed_words, with_noise
from bayesjax.numerics.types import Array
from bayesjax.panel.terms.term import Draws
from bayesjax.panel.var import arrays, scales, sweep
from bayesjax.panel.var.arrays import Data, Switches, Tails

FIRST_SWEEPS, SWEEPS_PER_DRAW = 200, 5


class Given(NamedTuple):
    """One draw of what the units share, with the factors of S and of O."""

    coefficients: Array
    shocks: Array
    spread: Array
    tails: Tails


def infer(switches: Switches, draws: Draws, data: Data, seed: int) -> Draws:
    """Draws of `effects`, `scales` and `drawn` for the units in `data`."""
    # A fit records the scales over their mean, so their logs are not centred at zero.
    median = np.exp(np.log(draws["scales"]).mean(axis=1))
    values, vectors = np.linalg.eigh(draws["effects_cov"])  # It may be singular.
    given = Given(
        draws["coefficients"],
        np.linalg.cholesky(draws["shock_cov"] * median[:, None, None]),
        vectors * np.sqrt(np.maximum(values, 0))[:, None],
        Tails(np.log(draws["nu"] - 2), np.log(draws["scale_sd"]), np.zeros(len(median))),
    )
    with on_host():
        effects, log_scales, drawn = jax.device_get(_scan(switches, given, data, seed_words(seed)))
    return {"effects": effects, "scales": median[:, None] * np.exp(log_scales), "drawn": drawn}


@tuned_jit
def _scan(switches: Switches, draws: Given, data: Data, words: Array) -> tuple[Array, ...]:
    def visit(state: tuple, step: tuple[Array, Given]) -> tuple[tuple, tuple]:
        index, given = step
        key, one_sweep = (
            jax.random.fold_in(as_key(words), index),
            partial(_sweep, switches, given, data),
        )
        state = jax.lax.fori_loop(
            0,
            jnp.where(index == 0, FIRST_SWEEPS, SWEEPS_PER_DRAW),
            lambda number, state: with_noise(one_sweep, jax.random.fold_in(key, number), *state),
            state,
        )
        return state, state

    size, _, units = data.y.shape
    start = jnp.zeros((size, units)), jnp.zeros(units), data.y[:, data.cells[0], data.cells[1]]
    return jax.lax.scan(visit, start, (jnp.arange(len(draws.shocks)), draws))[1]


def _sweep(
    switches: Switches,
    given: Given,
    data: Data,
    noise: Noise,
    effects: Array,
    log_scales: Array,
    drawn: Array,
) -> tuple[Array, Array, Array]:
    left = arrays.residuals(given.coefficients, arrays.completed(data, drawn), data)
    squares = arrays.squares(given.shocks, left - effects[:, None] * data.observed)
    tails = given.tails._replace(log_scales=log_scales)
    if switches.unit_scales:
        fit = partial(Tails.log_likelihoods, switches=switches, squares=squares, data=data)
        tails = scales.move_each(noise, tails, fit(tails), fit, tails.information(switches, data))[
            0
        ]
    weights = sweep.draw_weights(noise, switches, tails, squares, data)
    sums = sweep.Sums.of(left[:0], left, weights)
    effects = sweep.draw_effects(noise, given.shocks, given.spread, sums.between, sums.weights)
    drawn = sweep.draw_missing(
        noise, given.coefficients, given.shocks, effects, drawn, data, weights
    )
    return effects, tails.log_scales, drawn
