"""A move of nu and of the variances' distribution, with each unit's own variance summed out.

Large shocks can be put down to fat tails, to volatility or to a wide spread of the variances, and
given the units' levels l these change places slowly. So each l is spread into a lattice of values
across its component, one of which is its own. The sum of the posterior over a unit's lattice is
close to the integral, and is an exact target all the same (ensemble MCMC, Neal 2011). After the
move, each unit picks a point of its lattice.
"""

from functools import partial, reduce
from operator import add, mul
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import digamma

from bayesjax.compiling.compiler import materialised
from bayesjax.mcmc import scoring
from bayesjax.numerics import elementary, linalg, variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.kernels import tails, volatility
from bayesjax.panel.kernels.arrays import Data, State, Tails, Volatility
from bayesjax.panel.kernels.variances.mixed import Mixed
from bayesjax.panel.kernels.variances.prior import VariancePrior, at_levels, variance_at
from bayesjax.panel.mixtures import mixture as mixtures
from bayesjax.panel.mixtures.report import pick

# The lattice, in standard deviations of the unit's component.
POINTS, SPACING = 6, 1.4
# With more rows a unit's own data fix its level, and a lattice this coarse would miss it.
MOST_ROWS = 16
# A product of this many factors, each kept below this, is finite in float64.
FACTORS_AT_ONCE, LARGEST_FACTOR = 8, 1e36


class Lattice(NamedTuple):
    """A unit's levels are centre + sd * standard."""

    centre: Array  # (N,)
    sd: Array  # (N,)
    standard: Array  # (K, N)


class Shift(NamedTuple):
    """What the move adds to each parameter."""

    log_df: Array  # in which the likelihood is much nearer to normal than in log(nu - 2)
    location: Array  # of all the components
    log_spread: Array
    volatility: Array  # the coefficients of the terms that vary by cell

    @classmethod
    def of(cls, position: Array) -> "Shift":
        """From one vector."""
        return cls(position[0], position[1], position[2], position[3:])


def suits(prior: VariancePrior, data: Data) -> bool:
    """Whether the variances come from normal components with a learned scale, and rows are few."""
    is_normal = isinstance(prior, Mixed) and prior.kind.learns_scale
    return is_normal and len(data.equations.y) <= MOST_ROWS


def update(
    noise: Noise, state: State, data: Data, shocks: Array, gain: Array
) -> tuple[State, jax.Array]:
    """Move the population, let each unit pick its level, and draw the weights tau."""
    assert state.tails is not None and state.variances.mixture is not None
    lattice, terms = _lattice(state, data), data.equations.volatility
    size = len(Shift._fields) - 1 + (0 if terms is None else len(terms.by_cell))
    evaluate = partial(_evaluate, state, data, lattice, materialised(shocks**2))
    log_step = jnp.minimum(state.tails.log_step, 0)
    move, (table, squares) = scoring.step(noise, evaluate, size, log_step, gain)

    shift, mixture = Shift.of(move.position), state.variances.mixture
    picked = pick(lattice.standard, variates.categorical(noise, table))
    level = lattice.centre + shift.location + jnp.exp(shift.log_spread) * lattice.sd * picked
    mixture = mixture._replace(
        means=jnp.asarray(mixture.means).at[0, 0].add(shift.location),
        scale=None if mixture.scale is None else mixture.scale * jnp.exp(shift.log_spread),
    )
    variances = at_levels(state.variances._replace(mixture=mixture), level, data.hyper)
    log_excess = _log_excess(state.tails, shift)
    weights = tails.draw_weights(
        noise, tails.degrees_of_freedom(log_excess), squares / variances.sigma2
    )
    return state._replace(
        variances=variances,
        tails=Tails(log_excess, weights, move.log_step),
        volatility=_shifted(state.volatility, shift),
    ), move.acceptance


def _lattice(state: State, data: Data) -> Lattice:
    mixture = state.variances.mixture
    assert mixture is not None
    factors = mixtures.own_factors(mixture)
    assert factors is not None
    centre = mixtures.own_means(mixture.means, mixture.labels, data.variance_conditions.c)[0]
    own = materialised((state.variances.level - centre) / factors[0, 0])
    # Lattices tile the line, so that every point of one has the same lattice.
    place = materialised(jnp.floor(own / SPACING + POINTS / 2) % POINTS)
    standard = materialised(own + SPACING * (jnp.arange(POINTS)[:, None] - place))
    return Lattice(centre, factors[0, 0], standard)


def _evaluate(
    state: State, data: Data, lattice: Lattice, squares: Array, position: Array
) -> scoring.Point:
    """The target, with the (K, N) log weights of the lattice and the shocks' steadied squares."""
    assert state.tails is not None
    shift, terms, (low, high) = Shift.of(position), data.equations.volatility, data.hyper.bounds
    observed, varying = data.equations.observed, _shifted(state.volatility, shift)
    count, fit = linalg.total(observed, axis=0), jnp.zeros(())
    if terms is not None and varying is not None:
        log_factors = materialised(volatility.log_factors(terms, varying.coefficients))
        squares = materialised(squares * jnp.exp(-log_factors))
        fit = -linalg.total(observed * log_factors, axis=0) / 2
    df = tails.degrees_of_freedom(_log_excess(state.tails, shift))
    offsets = jnp.exp(shift.log_spread) * lattice.sd * lattice.standard
    sigma2 = materialised(variance_at(lattice.centre + shift.location + offsets, data.hyper.bounds))
    inverse = materialised(1 / (df * sigma2))
    logs = _sum_of_logs(squares, inverse)
    table = materialised(
        -(count * elementary.log(sigma2) + (df + 1) * logs + lattice.standard**2) / 2
    )
    top = materialised(reduce(jnp.maximum, table))
    weights = materialised(jnp.exp(table - top))
    total = materialised(linalg.total(weights, axis=0))
    fit = linalg.total(fit + top + elementary.log(total) + count * tails.log_constant(df))

    # Each unit's scores only shape the proposal, so they may be rough.
    def expected(values: Array) -> jax.Array:
        return materialised(linalg.dot(weights, values) / total)

    shares = materialised(1 - 1 / (1 + squares[:, None] * inverse))
    summed = materialised(linalg.total(shares, axis=0))
    by_level = (1 - low / sigma2) * (1 - sigma2 / high) * ((df + 1) * summed - count) / 2
    by_df = expected((1 + 1 / df) * summed - logs)
    by_df += count * (digamma((df + 1) / 2) - digamma(df / 2) - 1 / df)
    own = [
        materialised(df * by_df / 2),
        expected(by_level),
        expected(by_level * offsets),
    ]
    scores = jnp.stack(own)
    if terms is not None:
        by_cell = materialised(((df + 1) * expected(shares.swapaxes(0, 1)) - 1) / 2)
        by_term = materialised(linalg.dot(terms.by_cell.swapaxes(0, 1), by_cell))
        scores = jnp.concatenate([scores, by_term])
    log_prior, pulls, curvatures = _prior(state, data, shift)
    # The scores' outer product stands in for the information (Berndt et al. 1974).
    factor = linalg.cholesky(linalg.gram(scores[None]) + jnp.diag(curvatures))
    return scoring.Point(fit + log_prior, linalg.total(scores) + pulls, factor, (table, squares))


def _prior(state: State, data: Data, shift: Shift) -> tuple[Array, Array, Array]:
    """Its log density, its gradient, and roughly its curvature in each coordinate."""
    mixture, prior, (shape, rate) = state.variances.mixture, data.hyper.variances, data.hyper.df
    assert state.tails is not None and mixture is not None and mixture.scale is not None
    log_excess, sd = _log_excess(state.tails, shift), prior.sd[0, 0]
    means = (mixture.means[0, 0] + shift.location - prior.mean[0, 0]) / sd
    spread = (mixture.scale[0, 0] * jnp.exp(shift.log_spread) / prior.scale[0]) ** 2
    df = tails.degrees_of_freedom(log_excess)
    ratio = df / jnp.exp(log_excess)
    log_prior = tails.df_log_prior(log_excess, data.hyper.df) + jnp.log(ratio) + shift.log_spread
    log_prior -= (jnp.sum(means**2) + spread) / 2
    pulls = jnp.array([(shape - 1) * ratio + 1 - rate * df, -jnp.sum(means) / sd, 1 - spread])
    of_df = jnp.abs(shape - 1) * ratio * (ratio - 1) + rate * df
    curvatures = jnp.array([1 + of_df, len(means) / sd**2, 1 + 2 * spread])
    terms, varying = data.equations.volatility, _shifted(state.volatility, shift)
    if terms is None or varying is None:
        return log_prior, pulls, curvatures
    precision = terms.prior_sd[: len(terms.by_cell)] ** -2
    return (
        log_prior + volatility.log_prior(terms, varying.coefficients),
        jnp.append(pulls, -precision * varying.coefficients[: len(precision)]),
        jnp.append(curvatures, precision),
    )


def _log_excess(old: Tails, shift: Shift) -> Array:
    """log(nu - 2) after the shift. Below two it is NaN, and so the move is refused."""
    excess = jnp.exp(old.log_excess_df)
    return old.log_excess_df + jnp.log1p((1 + tails.LEAST_DF / excess) * jnp.expm1(shift.log_df))


def _shifted(old: Volatility | None, shift: Shift) -> Volatility | None:
    if old is None:
        return None
    change = jnp.pad(shift.volatility, (0, len(old.coefficients) - len(shift.volatility)))
    return old._replace(coefficients=old.coefficients + change)


def _sum_of_logs(squares: Array, inverse: Array) -> jax.Array:
    """Over periods, of log(1 + x) for x = squares (T, N) times inverse (K, N).

    Multiplying before taking the log saves most of the time, where the precision allows it.
    """
    factors = [jnp.minimum(1 + row * inverse, LARGEST_FACTOR) for row in squares]
    at_once = FACTORS_AT_ONCE if inverse.dtype == jnp.float64 else 1
    products = [
        reduce(mul, factors[row : row + at_once]) for row in range(0, len(factors), at_once)
    ]
    return materialised(reduce(add, map(elementary.log, products)))
