"""Period effects: y_it = g_t + z_it, where g is a random walk with drift.

    g_j - g_j-1 ~ N(h_j mu, h_j s^2),    mu ~ N(0, drift_sd^2),    s^2 ~ inverse-gamma

h_j is the gap between two periods. The data see g only through each row's intercept,
m_t = g_t - sum_l beta_l g_t-l, and cannot tell a rise in all of those from a rise in every unit's
own. So the Hamiltonian move shifts the m_t with that direction and the drift integrated out, and
those two are drawn after it.

A period in which no outcome is observed has no effect. Its drawn outcomes move in its place, by
the `outcome_shifts` in a draw, which are folded into them after the move. A bound would not move
with them, so a model with one gives that period an effect after all.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.numerics import linalg, variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks import outcomes, period_sd
from bayesjax.panel.blocks.approximation import Context, Quadratic, prior_of_all_intercepts
from bayesjax.panel.blocks.arrays import Cells, Data, Equations, State
from bayesjax.panel.blocks.block import Block, Flow, Params, Values
from bayesjax.panel.blocks.tiles import Parts, by_tile
from bayesjax.panel.mixtures import affine
from bayesjax.panel.mixtures.kind import MixtureKind
from bayesjax.panel.mixtures.report import Draw

# The drift and the sd hold one another in place when periods are few, and a round is cheap.
ROUNDS = 6


class Grid(NamedTuple):
    """How the rows of equations hang together."""

    rows: Array  # (G,): the row of each period whose effect is free, and otherwise T
    is_gap: Array  # (T,), where a row's drawn outcomes stand in for an effect
    moves: Array  # (T,), the rows of those two kinds, whose intercepts can change
    links: Array  # (lag, k, T), 1 where a row's lag is the outcome of the row k + 1 before it
    is_whole: Array  # whether every row moves

    @classmethod
    def of(cls, data: Data) -> "Grid":
        """From the places of each row's periods."""
        equations = data.equations
        periods = equations.periods[0]
        lagged = equations.periods[1:]
        count = len(periods)
        is_free = data.hyper.period_is_free
        is_used = jnp.any(equations.observed > 0, axis=1)
        has_effect = jnp.append(is_free, False)[periods] & is_used
        rows = jnp.full(len(is_free) + 1, count)
        rows = rows.at[jnp.where(has_effect, periods, -1)].set(np.arange(count))[:-1]
        # A bound would not move with the outcomes.
        is_unbounded = equations.latent is None or not equations.latent.sides
        is_gap = (periods < 0) & is_used & is_unbounded
        moves = has_effect | is_gap
        before = np.arange(count) - np.arange(1, len(lagged) + 1)[:, None]
        earlier = jnp.asarray(periods)[before.clip(0)]
        is_same_lag = np.eye(len(lagged), dtype=bool)[..., None]
        links = (lagged[:, None] == earlier) & ((earlier >= 0) | is_same_lag)
        links &= moves & moves[before.clip(0)] & (before >= 0)
        return cls(rows, is_gap, moves, links * 1.0, jnp.all(moves == is_used))

    def behind(self, intercepts: Array, beta: Array) -> jax.Array:
        """The (T,) change in the rows' effects behind a change dm: dm_t + sum_l beta_l dg_t-l."""
        weights = linalg.dot(self.links, beta[: len(self.links), None, None])
        return linalg.recurrence(weights, intercepts)

    def by_period(self, change: Array) -> jax.Array:
        """That change in the (G,) period effects."""
        return jnp.asarray(linalg.taken(jnp.append(change, 0), self.rows))


class Rises(NamedTuple):
    """The two directions that only the prior identifies.

    The pair z has a rise in every unit's intercept, which g offsets, and a rise in the drift. The
    random walk's innovations e = E' [z, 1] are linear in it, so its log density is the quadratic

        -|e|^2 / (2 s^2) + sum_k (score_k z_k - precision_k z_k^2 / 2).
    """

    path: Array  # (T,): the change in the rows' effects that offsets a rise of one
    innovations: Array  # (3, G - 1): E
    gram: Array  # (3, 3): E E'
    prior: Quadratic  # (2,), the pair's own

    @classmethod
    def of(cls, draw: Draw, data: Data, grid: Grid, intercepts: Quadratic) -> "Rises":
        """Unless the grid is whole, the first of the pair is a standard normal dummy."""
        level = draw["period_effects"]
        drift = draw["period_drift"]
        path = -grid.behind(grid.is_whole * grid.moves * 1.0, draw["beta"])
        levels = jnp.stack([grid.by_period(path), 0 * level, level])
        innovations = _innovations(
            data.hyper.period_gaps, levels, jnp.stack([0, 1, drift])[:, None]
        )
        drift_precision = data.hyper.drift_sd**-2
        prior = Quadratic(
            jnp.stack([jnp.where(grid.is_whole, intercepts.precision, 1), drift_precision]),
            jnp.stack([grid.is_whole * intercepts.score, -drift_precision * drift]),
        )
        return cls(path, innovations, jnp.sum(innovations[:, None] * innovations, axis=-1), prior)

    def squares(self, pair: Array) -> jax.Array:
        """|e|^2."""
        return jnp.sum(linalg.dot(self.innovations, jnp.append(pair, 1)) ** 2)

    def posterior(self, variance: Array) -> tuple[jax.Array, jax.Array]:
        """The Cholesky factor L of z's precision given s^2, and L' times z's mean."""
        factor = linalg.cholesky(np.eye(2) * self.prior.precision + self.gram[:2, :2] / variance)
        return factor, linalg.solve(factor, self.prior.score - self.gram[:2, 2] / variance)

    def log_integral(self, variance: Array) -> Array:
        """The log density at z's mode, less log det L. In this form nothing large cancels."""
        factor, centre = self.posterior(variance)
        mode = linalg.solve(factor, centre, transposed=True)
        log_prior = mode * (self.prior.score - self.prior.precision * mode / 2)
        log_pivots = jnp.log(linalg.diagonal(factor))
        return jnp.sum(log_prior - log_pivots) - self.squares(mode) / variance / 2


@dataclass(frozen=True)
class Periods(Block):
    """The first effect is fixed."""

    flat_effects: bool  # whether the units' effects take up any constant without being moved
    reported: ClassVar[tuple[str, ...]] = ("period_effects", "period_drift", "period_sd")
    is_conjugate: ClassVar[bool] = True

    def start(self, rng: np.random.Generator, data: Data) -> Values:
        gaps = data.hyper.period_gaps
        steps = np.diff(data.hyper.period_anchors)[gaps > 0] / gaps[gaps > 0]
        count = max(len(steps), 1)
        drift = steps.sum() / count
        variance = data.hyper.period_variance[1] + np.sum((steps - drift) ** 2) / count
        return by_name(data.hyper.period_anchors, drift, variance**0.5)

    def log_prior(self, draw: Draw, data: Data) -> Array:
        drift = draw["period_drift"]
        sd = draw["period_sd"]
        shape, scale = variance_conditional(data, jnp.append(draw["period_effects"], drift))
        return -2 * shape * jnp.log(sd) - scale / sd**2 - (drift / data.hyper.drift_sd) ** 2 / 2

    def initial_params(self, rng: np.random.Generator, start: Draw) -> Params:
        params = {
            "offsets": np.zeros(len(start["period_effects"]) - 1),
            "drift": start["period_drift"],
            "log_variance": 2 * np.log(start["period_sd"]),
        }
        return {"periods": params}

    def constrain(self, params: Params, data: Data) -> tuple[Values, Array | float]:
        """Offsets are from the anchors, in units of a typical innovation."""
        hyper = data.hyper
        params = params["periods"]
        offsets = jnp.append(0, params["offsets"])
        typical = jnp.sqrt(hyper.period_variance[1])
        level = hyper.period_anchors + hyper.period_is_free * offsets * typical
        dummies = -jnp.sum(jnp.where(hyper.period_is_free, 0, offsets**2)) / 2
        return by_name(level, params["drift"], jnp.exp(params["log_variance"] / 2)), dummies

    def size(self, data: Data) -> int:
        return len(data.equations.y)

    def path_length(self, data: Data) -> int:
        return self.size(data)

    def rough_sds(self, data: Data) -> np.ndarray:
        counts = np.sum(data.equations.observed, axis=1)
        return (counts / data.hyper.sigma2[1] + 1 / data.hyper.period_variance[1]) ** -0.5

    def flow(self, draw: Draw, data: Data) -> Flow:
        """The coordinates are the rows' mean fitted values, which beta then leaves alone.

        A row's is g_t + beta' xbar_t, where xbar_t is its mean of x, with the lags net of g.
        """
        equations = data.equations
        grid = Grid.of(data)
        sums = linalg.total(equations.x)
        if data.row_sums is not None:
            sums = jnp.asarray(data.row_sums).at[equations.columns].set(sums)
        means = sums / jnp.maximum(linalg.total(equations.observed), 1)
        lagged = jnp.append(draw["period_effects"], 0)[equations.periods[1:]]
        means -= jnp.pad(lagged, ((0, len(means) - len(lagged)), (0, 0)))
        is_free = grid.moves
        if self.flat_effects:
            is_free &= ~(grid.is_whole & (jnp.cumsum(grid.moves) == 1))

        def at(shift: Array, moved: Draw) -> Values:
            intercepts = grid.moves * (shift - (moved["beta"] - draw["beta"]) @ means)
            return _changed(draw, grid, grid.behind(intercepts, moved["beta"]), equations)

        def log_prior(moved: Draw, intercepts: Quadratic) -> Array:
            return Rises.of(moved, data, grid, intercepts).log_integral(moved["period_sd"] ** 2)

        return Flow(at, log_prior, is_free, grid.is_whole)

    def contribute(self, cells: Cells, draw: Draw, equations: Equations) -> Cells:
        level, *lagged = linalg.taken(jnp.append(draw["period_effects"], 0), equations.periods)
        if "outcome_shifts" in draw:
            shifts = equations.in_tile(draw["outcome_shifts"])
            level += shifts
            lagged = [
                values + jnp.pad(shifts, (lag, 0))[:-lag] for lag, values in enumerate(lagged, 1)
            ]
        intercepts = level - sum(draw["beta"][lag] * values for lag, values in enumerate(lagged))
        by_cell = linalg.across(intercepts, equations.y.shape[1]) * equations.observed
        return cells._replace(residuals=cells.residuals - by_cell)

    def after_move(self, noise: Noise, state: State, context: Context) -> State:
        state = draw_rises(noise, state, context.data, context.effect_mixture, context.is_settling)
        completed = outcomes.completed_data(context.data, state.outcomes)
        return period_sd.update(noise, self, state, context._replace(data=completed))


def draw_rises(
    noise: Noise, state: State, data: Data, kind: MixtureKind | None, is_settling: Array | bool
) -> State:
    """Gibbs steps for the `Rises` and for s^2 in turn. The outcomes then take their shifts."""
    draw = state.shared
    grid = Grid.of(data)
    intercepts = prior_of_all_intercepts(kind, state.mixture, data)
    rises = Rises.of(draw, data, grid, intercepts)

    def one_round(carry: tuple[Array, Array], drawn: tuple[Array, Array]) -> tuple[tuple, None]:
        normals, gamma = drawn
        factor, centre = rises.posterior(carry[1])
        pair = linalg.solve(factor, centre + normals, transposed=True)
        return (pair, (data.hyper.period_variance[1] + rises.squares(pair) / 2) / gamma), None

    gammas = variates.gamma_above_one(noise, jnp.full(ROUNDS, _shape(data)))
    start = jnp.zeros(2), draw["period_sd"] ** 2
    normals = noise.normal((ROUNDS, 2))
    ((rise, in_drift), variance), _ = jax.lax.scan(one_round, start, (normals, gammas))
    shared = draw | _changed(draw, grid, rise * rises.path, data.equations)
    shared["period_drift"] = draw["period_drift"] + in_drift
    # The sd waits while warm-up climbs, or it would go to zero.
    shared["period_sd"] = jnp.where(is_settling, draw["period_sd"], jnp.sqrt(variance))

    shifts = shared.pop("outcome_shifts", None)
    if shifts is not None and state.outcomes is not None:
        moved = by_tile(
            lambda tile: Parts(cells=tile.in_tile(shifts)[:, None] * tile.observed), data
        )
        state = state._replace(outcomes=state.outcomes - moved.cells)
    rise *= grid.is_whole
    is_intercept = np.arange(len(state.effects))[:, None] == 0
    return state._replace(
        shared=shared,
        effects=state.effects + rise * (is_intercept & (state.mixture is not None or data.is_real)),
        mixture=state.mixture and affine.raised(state.mixture, rise),
    )


def by_name(level: Array, drift: Array, sd: Array) -> Values:
    """The block's values."""
    return {"period_effects": level, "period_drift": drift, "period_sd": sd}


def innovation_matrix(gaps: Array) -> jax.Array:
    """Maps [g, mu] to the innovations."""
    axes = jnp.eye(len(gaps) + 2)
    return _innovations(gaps, axes[:, :-1], axes[:, -1:]).T


def variance_conditional(data: Data, level_and_drift: Array) -> tuple[Array, Array]:
    """The shape and scale of the inverse-gamma law of s^2, given [g, mu]."""
    innovations = _innovations(data.hyper.period_gaps, level_and_drift[:-1], level_and_drift[-1])
    return _shape(data), data.hyper.period_variance[1] + innovations @ innovations / 2


def _innovations(gaps: Array, level: Array, drift: Array) -> jax.Array:
    """(g_j - g_j-1 - h_j mu) / sqrt(h_j), for (..., G) effects."""
    return (jnp.diff(level) - gaps * drift) / jnp.sqrt(jnp.where(gaps > 0, gaps, jnp.inf))


def _shape(data: Data) -> Array:
    return data.hyper.period_variance[0] + jnp.sum(data.hyper.period_gaps > 0) / 2


def _changed(draw: Draw, grid: Grid, change: Array, equations: Equations) -> Values:
    """After a (T,) change in each row's effect."""
    values = {"period_effects": draw["period_effects"] + grid.by_period(change)}
    if equations.latent is not None and equations.latent.missing is not None:
        values["outcome_shifts"] = draw.get("outcome_shifts", 0) + grid.is_gap * change
    return values
