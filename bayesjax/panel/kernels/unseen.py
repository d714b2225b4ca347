"""The effects and variances of units that the fit has not seen.

For each posterior draw of what all units share, a few sweeps draw the new units' own parameters
given their rows. Each run starts where the last ended, and successive draws differ little, so
the runs are close to equilibrium from the start. With normal shocks and a common or discrete
distribution of variances, nothing is approximate but that start.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import tuned_jit
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise, as_key, seed_words, with_noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Data
from bayesjax.panel.blocks.block import Values
from bayesjax.panel.blocks.variances.prior import Shocks, variance_at
from bayesjax.panel.kernels import outcomes, population, regression
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed import groups
from bayesjax.panel.kernels.collapsed.guide import Guide
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures.report import Components, Draw

FIRST_SWEEPS = 200
SWEEPS_PER_DRAW = 5


class Local(NamedTuple):
    """The new units' own parameters."""

    effects: Array
    level: Array
    weights: Array  # tau
    outcomes: Array  # y, with the latent ones drawn
    groups: Values  # the effects and shocks of any groups


def infer(
    switches: Switches, draws: dict[str, np.ndarray], data: Data, seed: int
) -> dict[str, np.ndarray]:
    """`effects` (draw, d, N) and `sigma2` (draw, N) for the units in `data`.

    Where the groups' values in `draws` are NaN, those are inferred too.
    """
    shared = {name: values for name, values in draws.items() if name != "effects"}
    shared["sigma2"] = draws["sigma2"][:, :1]
    with jax.enable_x64(True):
        return jax.device_get(_scan_draws(switches, shared, data, seed_words(seed)))


@tuned_jit
def _scan_draws(switches: Switches, draws: Draw, data: Data, words: Array) -> Values:
    def visit(local: Local, step: tuple[Array, Draw]) -> tuple[Local, Values]:
        index, draw = step
        key = jax.random.fold_in(as_key(words), index)

        def sweep(number: Array, local: Local) -> Local:
            return with_noise(
                partial(_sweep, switches), jax.random.fold_in(key, number), local, draw, data
            )

        sweeps = jnp.where(index == 0, FIRST_SWEEPS, SWEEPS_PER_DRAW)
        local = jax.lax.fori_loop(0, sweeps, sweep, local)
        return local, {
            "effects": local.effects,
            "sigma2": _sigma2(switches, local.level, draw, data),
        } | groups.kept(local.groups)

    size, periods, units = data.equations.w.shape
    level = jnp.full(units, data.hyper.variances.mean[0, 0])
    start = Local(
        jnp.zeros((size, units)),
        level,
        jnp.ones((periods, units)),
        data.equations.y,
        groups.unknown(draws),
    )
    return jax.lax.scan(visit, start, (jnp.arange(len(draws["beta"])), draws))[1]


def _sigma2(switches: Switches, level: Array, draw: Draw, data: Data) -> Array:
    if switches.variance_prior.is_common:
        return draw["sigma2"]
    return variance_at(level, data.hyper.bounds)


def _sweep(switches: Switches, noise: Noise, local: Local, draw: Draw, data: Data) -> Local:
    _, level, weights, y, of_groups = local
    draw, is_new = groups.filled(draw, of_groups)
    equations, model = outcomes.completed(data.equations, y), Assembly.of(switches, data.equations)
    cells, sigma2 = model.cells(draw, equations), _sigma2(switches, level, draw, data)
    factors = jnp.exp(-cells.log_factors)
    root, h, _ = regression.Observations.of(equations, cells.residuals, weights * factors)
    if (kind := switches.effect_mixture) is None:
        effects = regression.draw_flat_effects(noise, root, h, sigma2)
    else:
        mixture = Components.recorded(kind, draw, "effects", data.effect_conditions)
        effects, _ = population.draw_effects(noise, mixture, root, h, sigma2)
    shocks = cells.residuals - linalg.dot(equations.w, effects)
    squares = factors * shocks**2
    summed = Shocks(jnp.sum(weights * squares, axis=0), jnp.sum(equations.observed, axis=0))
    level, sigma2 = switches.variance_prior.move_new_units(noise, level, draw, data, summed)
    weights = model.continuous.draw_weights(noise, draw, squares / sigma2, shocks)
    if equations.latent is not None:
        y = outcomes.draw(noise, equations, draw["beta"], shocks, weights * factors / sigma2)
    if is_new:
        exact = Guide(weights * factors * equations.observed, 0 * y, level, level)
        completed = data._replace(equations=outcomes.completed(data.equations, y))
        of_groups = groups.of_new_units(
            noise, model, draw, completed, (effects, sigma2, exact), is_new, True
        )
    return Local(effects, level, weights, y, of_groups)
