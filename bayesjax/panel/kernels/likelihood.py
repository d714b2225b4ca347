"""Each unit's log-likelihood, with its own effects and variance integrated out.

Leaving a unit out of a hierarchical model leaves out its own parameters too; conditioning on
them gives importance weights too wild for `arviz.loo`. With normal shocks and a common variance
the integral is exact. Otherwise it is estimated by importance sampling with the posterior's own
draw as one of the particles, which makes 1 / likelihood unbiased, as leave-one-out needs. A
particle also holds the unit's missing outcomes, and the weight tau of each censored one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logsumexp

from bayesjax.compiling.compiler import tuned_jit
from bayesjax.numerics import linalg, variates
from bayesjax.numerics.noise import Noise, as_key, seed_words, with_noise
from bayesjax.numerics.types import Array
from bayesjax.panel.kernels import outcomes, population, regression, tails, volatility
from bayesjax.panel.kernels.arrays import Data, Equations
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures.report import Components, Draw

# The estimate's noise leaves elpd_loo right, but adds about 1 / PARTICLES per unit to p_loo.
PARTICLES = 128
# Under t shocks, lambda is proposed as if shocks were normal with this share of their mean
# precision, which makes the proposal wider than the target.
PROPOSAL_PRECISION = 0.5
# A fit does not keep the latent outcomes. These many sweeps draw them again for each draw.
FIRST_SWEEPS, SWEEPS_PER_DRAW = 100, 10


class Cells(NamedTuple):
    """What belongs to single observations, each (T, N)."""

    outcomes: Array
    weights: Array  # tau


def unit_log_likelihoods(
    switches: Switches, draws: dict[str, np.ndarray], data: Data, seed: int
) -> np.ndarray:
    """(draw, N), for standardised outcomes."""
    with jax.enable_x64(True):
        return np.asarray(_map_draws(switches, draws, data, seed_words(seed)))


@tuned_jit
def _map_draws(switches: Switches, draws: Draw, data: Data, words: Array) -> jax.Array:
    size, equations = len(draws["beta"]), data.equations
    keys, ones = jax.random.split(as_key(words), size), jnp.ones(equations.y.shape)
    start, typical = Cells(equations.y, ones), None

    def redraw(cells: Cells, key: Array, draw: Draw, sweeps: int) -> Cells:
        def sweep(number: Array, cells: Cells) -> Cells:
            fresh = jax.random.fold_in(key, number)
            return with_noise(_draw_cells, fresh, cells, draw, equations)

        return cells if equations.latent is None else jax.lax.fori_loop(0, sweeps, sweep, cells)

    start = redraw(start, as_key(words), jax.tree.map(lambda all: all[0], draws), FIRST_SWEEPS)
    if switches.student or equations.latent is not None:

        def add(carry: tuple[Cells, Cells], step: tuple[Array, Draw]) -> tuple[tuple, None]:
            (total, cells), (key, draw) = carry, step
            cells, weights = redraw(cells, key, draw, 1), ones
            if switches.student:
                squares = _shocks(equations, cells.outcomes, draw, draw["effects"]) ** 2
                squares *= _factors(equations, draw) / draw["sigma2"]
                weights = (draw["nu"] + 1) / (draw["nu"] + squares)
            return (Cells(total[0] + cells.outcomes, total[1] + weights), cells), None

        total = jax.lax.scan(add, (Cells(0 * ones, 0 * ones), start), (keys, draws))[0][0]
        typical = Cells(total.outcomes / size, PROPOSAL_PRECISION * total.weights / size)

    def visit(cells: Cells, step: tuple[Array, Draw]) -> tuple[Cells, jax.Array]:
        key, draw = step
        cells = redraw(cells, jax.random.fold_in(key, PARTICLES), draw, SWEEPS_PER_DRAW)
        return cells, _one_draw(switches, data, typical, cells, key, draw)

    return jax.lax.scan(visit, start, (keys, draws))[1]


def _one_draw(
    switches: Switches, data: Data, typical: Cells | None, own: Cells, key: Array, draw: Draw
) -> jax.Array:
    """lambda is proposed as if shocks were normal, and the cells had their `typical` values."""
    equations, weights = data.equations, None
    factors = _factors(equations, draw)
    if typical is not None:
        equations, weights = outcomes.completed(equations, typical.outcomes), typical.weights
    if equations.volatility is not None:
        weights = factors if weights is None else weights * factors
    if equations.latent is not None and weights is not None:
        weights *= _share_of_information(equations)
    net = regression.without_periods(equations, draw.get("period_effects"))
    reduced = regression.reduce_units(net, weights)
    h = regression.pseudo_observations(reduced, draw["beta"])
    kind, prior = switches.effect_mixture, switches.variance_prior
    assert kind is not None
    mixture = Components.recorded(kind, draw, "effects", data.effect_conditions)

    def log_weight(noise: Noise, is_own: Array) -> jax.Array:
        sigma2 = jnp.where(is_own, draw["sigma2"], prior.draw_sigma2(noise, draw, data))
        effects, evidence = population.draw_effects(noise, mixture, reduced.root, h, sigma2)
        evidence += len(h) * jnp.log(sigma2) / 2
        if typical is None:
            squares = regression.within_squares(reduced, draw["beta"]) / sigma2
            logs = equations.observed * jnp.log(2 * jnp.pi * sigma2 / factors)
            return evidence - (squares + linalg.total(logs, axis=0)) / 2
        effects = jnp.where(is_own, draw["effects"], effects)
        misfit = h - linalg.matvec(reduced.root, effects)
        fit = _log_likelihood(noise, data.equations, draw, effects, sigma2 / factors, own, is_own)
        return evidence + fit + linalg.dot(misfit, misfit) / sigma2 / 2

    is_closed = typical is None or (switches.pooled_effects and equations.latent is None)
    particles = 1 if prior.is_common and is_closed else PARTICLES
    steps = (jax.random.split(key, particles), jnp.arange(particles) == 0)
    log_weights = jax.lax.map(lambda step: with_noise(log_weight, *step), steps)
    return logsumexp(log_weights, axis=0) - jnp.log(particles)


def _log_likelihood(
    noise: Noise,
    equations: Equations,
    draw: Draw,
    effects: Array,
    variances: Array,
    own: Cells,
    is_own: Array,
) -> jax.Array:
    """Of the observed outcomes, with the latent cells from their prior or as the draw's `own`."""
    latent, df, counted = equations.latent, draw.get("nu"), equations.observed
    shocks: Array = _shocks(equations, own.outcomes, draw, effects)
    total = jnp.zeros(())
    if latent is not None:
        weights = own.weights
        if df is not None:
            fresh = variates.many_gammas(noise, df / 2, weights.shape) / (df / 2)
            weights = jnp.where(is_own, weights, fresh)
        sd, y = jnp.sqrt(variances / weights), own.outcomes
        if latent.missing is not None:
            wanted = jnp.where(is_own, shocks, sd * noise.normal(shocks.shape))
            y, shocks = outcomes.simulate_missing(
                equations._replace(y=y), draw["beta"], shocks, wanted
            )
            counted = counted * ~latent.missing
        if latent.censored is not None and latent.bound is not None:
            masses = log_ndtr((latent.bound - y + shocks) / sd)
            total = linalg.total(jnp.where(latent.censored, masses, 0), axis=0)
            counted = counted * ~latent.censored
    squares = counted * shocks**2 / variances
    total -= linalg.total(counted * jnp.log(variances), axis=0) / 2
    if df is None:
        return total - linalg.total(squares + counted * jnp.log(2 * jnp.pi), axis=0) / 2
    return total + tails.log_likelihood(df, squares, counted)


def _draw_cells(noise: Noise, cells: Cells, draw: Draw, equations: Equations) -> Cells:
    shocks, weights = _shocks(equations, cells.outcomes, draw, draw["effects"]), cells.weights
    precision = _factors(equations, draw) / draw["sigma2"]
    if "nu" in draw:
        weights = tails.draw_weights(noise, draw["nu"], precision * shocks**2)
    completed = outcomes.completed(equations, cells.outcomes)
    return Cells(
        outcomes.draw(noise, completed, draw["beta"], shocks, precision * weights), weights
    )


def _share_of_information(equations: Equations) -> jax.Array:
    """Outcomes that were filled in must not make the proposal as narrow as observed ones."""
    assert equations.latent is not None
    masks = [
        mask for mask in (equations.latent.missing, equations.latent.censored) if mask is not None
    ]
    return jnp.where(sum(masks) > 0, 0.25, 1.0)


def _shocks(equations: Equations, y: Array, draw: Draw, effects: Array) -> jax.Array:
    net = regression.without_periods(outcomes.completed(equations, y), draw.get("period_effects"))
    return regression.residuals(net, draw["beta"], effects)


def _factors(equations: Equations, draw: Draw) -> jax.Array:
    """What the volatility multiplies each shock's precision by."""
    return jnp.square(volatility.inverse_sds(equations.volatility, draw.get("volatility")))
