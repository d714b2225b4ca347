"""Period effects: y_it = g_t + z_it, where g is a random walk with drift.

The data see g only through each row's intercept, g_t - sum_l beta_l g_t-l, and cannot tell a rise
in all of those from a rise in every unit's own. So the collapsed sampler moves the rows'
intercepts with that direction and the drift integrated out, and then draws those two.

A period in which no outcome is observed has no effect. Its drawn outcomes move in its place, by
the `outcome_shifts` in a draw, which the sampler then folds into them.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.numerics import linalg, variates
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array
from bayesjax.panel.blocks.arrays import Cells, Data, Equations, Sizes
from bayesjax.panel.blocks.block import Block, Flow, InterceptPrior, Outlook, Params, Row, Values
from bayesjax.panel.mixtures.report import Draw

# The walk's parameters hold one another in place when periods are few, and a round is cheap.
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
        equations, own, lagged = (
            data.equations,
            data.equations.periods[0],
            data.equations.periods[1:],
        )
        is_used, is_free = jnp.any(equations.observed > 0, axis=1), data.hyper.period_is_free
        has_effect = jnp.append(is_free, False)[own] & is_used
        rows = jnp.full(len(is_free) + 1, len(own)).at[jnp.where(has_effect, own, -1)]
        # A bound would not move with the outcomes.
        is_gap = (own < 0) & is_used & (equations.latent is None or not equations.latent.sides)
        moves, lags = has_effect | is_gap, len(lagged)
        before = np.arange(len(own)) - np.arange(1, lags + 1)[:, None]
        earlier, can_move = (jnp.asarray(a)[before.clip(0)] for a in (own, moves))
        links = (lagged[:, None] == earlier) & (
            (earlier >= 0) | np.eye(lags, dtype=bool)[..., None]
        )
        links &= moves & can_move & (before >= 0)
        return cls(
            rows.set(np.arange(len(own)))[:-1],
            is_gap,
            moves,
            links * 1.0,
            jnp.all(moves == is_used),
        )

    def behind(self, intercepts: Array, beta: Array) -> jax.Array:
        """The (T,) change in the rows' effects that changes their intercepts by so much."""
        return linalg.recurrence(
            linalg.dot(self.links, beta[: len(self.links), None, None]), intercepts
        )

    def by_period(self, change: Array) -> jax.Array:
        """That change in the (G,) period effects."""
        return jnp.append(change, 0)[self.rows]


class Rises(NamedTuple):
    """The prior of a pair of rises: in every unit's intercept, offset by g, and in the drift."""

    path: Array  # (T,): the change in the rows' effects that offsets a rise of one
    innovations: Array  # (3, G - 1): the walk's are these times [pair, 1]
    gram: Array  # (3, 3), of those
    precisions: Array  # (2,), of the pair's own priors
    pulls: Array  # (2,), likewise

    @classmethod
    def of(cls, draw: Draw, data: Data, grid: Grid, intercept: InterceptPrior) -> "Rises":
        """Unless the grid is whole, the first of the pair is a standard normal dummy."""
        hyper, drift = data.hyper, draw["period_drift"]
        path = -grid.behind(grid.is_whole * grid.moves * 1.0, draw["beta"])
        gaps, level, precision = hyper.period_gaps, draw["period_effects"], hyper.drift_sd**-2
        innovations = _innovations(
            gaps,
            jnp.stack([grid.by_period(path), 0 * level, level]),
            jnp.stack([0, 1, drift])[:, None],
        )
        precisions = jnp.stack([jnp.where(grid.is_whole, intercept.precision, 1), precision])
        pulls = jnp.stack([grid.is_whole * intercept.pull, -precision * drift])
        return cls(
            path,
            innovations,
            jnp.sum(innovations[:, None] * innovations, axis=-1),
            precisions,
            pulls,
        )

    def squares(self, pair: Array) -> jax.Array:
        """The sum of the squared innovations after these rises."""
        return jnp.sum(linalg.dot(self.innovations, jnp.append(pair, 1)) ** 2)

    def posterior(self, variance: Array) -> tuple[jax.Array, jax.Array]:
        """The factor of the pair's precision and its whitened mean, given the walk's variance."""
        factor = linalg.cholesky(np.eye(2) * self.precisions + self.gram[:2, :2] / variance)
        return factor, linalg.solve(factor, self.pulls - self.gram[:2, 2] / variance)


@dataclass(frozen=True)
class Periods(Block):
    """The first effect is fixed. The walk's variance is inverse-gamma, and its drift normal."""

    flat_effects: bool  # whether the units' effects take up any constant without being moved
    reported: ClassVar[tuple[str, ...]] = ("period_effects", "period_drift", "period_sd")
    scales: ClassVar[tuple[str, ...]] = ("period_sd",)

    def start(self, rng: np.random.Generator, data: Data) -> Values:
        anchors, gaps = data.hyper.period_anchors, data.hyper.period_gaps
        steps = np.diff(anchors)[gaps > 0] / gaps[gaps > 0]
        drift, count = steps.sum() / max(len(steps), 1), max(len(steps), 1)
        variance = data.hyper.period_variance[1] + np.sum((steps - drift) ** 2) / count
        return walk(anchors, drift, variance**0.5)

    def log_prior(self, draw: Draw, data: Data) -> Array:
        hyper, drift, sd = data.hyper, draw["period_drift"], draw["period_sd"]
        shape, scale = variance_conditional(data, jnp.append(draw["period_effects"], drift))
        return -2 * shape * jnp.log(sd) - scale / sd**2 - (drift / hyper.drift_sd) ** 2 / 2

    def initial_params(self, rng: np.random.Generator, start: Draw) -> Params:
        offsets, log_variance = (
            np.zeros(len(start["period_effects"]) - 1),
            2 * np.log(start["period_sd"]),
        )
        return {
            "periods": {
                "offsets": offsets,
                "drift": start["period_drift"],
                "log_variance": log_variance,
            }
        }

    def constrain(self, params: Params, data: Data) -> tuple[Values, Array | float]:
        """Offsets are from the anchors, in units of a typical shock to g."""
        hyper, own = data.hyper, params["periods"]
        offsets, unit = jnp.append(0, own["offsets"]), jnp.sqrt(hyper.period_variance[1])
        level = hyper.period_anchors + hyper.period_is_free * offsets * unit
        dummies = -jnp.sum(jnp.where(hyper.period_is_free, 0, offsets**2)) / 2
        return walk(level, own["drift"], jnp.exp(own["log_variance"] / 2)), dummies

    def size(self, data: Data) -> int:
        return len(data.equations.y)

    def rough_sds(self, data: Data) -> np.ndarray:
        counts, hyper = np.sum(data.equations.observed, axis=1), data.hyper
        return (counts / hyper.sigma2[1] + 1 / hyper.period_variance[1]) ** -0.5

    def flow(self, draw: Draw, data: Data) -> Flow:
        """The coordinates are the rows' mean fitted values, which beta then leaves alone."""
        equations, grid, level = data.equations, Grid.of(data), draw["period_effects"]
        sums = linalg.total(equations.x)
        if data.row_sums is not None:
            sums = jnp.asarray(data.row_sums).at[equations.columns].set(sums)
        means = sums / jnp.maximum(linalg.total(equations.observed), 1)
        lagged = jnp.append(level, 0)[equations.periods[1:]]
        means -= jnp.pad(lagged, ((0, len(means) - len(lagged)), (0, 0)))
        moves = is_free = grid.moves
        if self.flat_effects:
            is_free &= ~(grid.is_whole & (jnp.cumsum(moves) == 1))

        def at(shift: Array, moved: Draw) -> Values:
            intercepts = moves * (shift - (moved["beta"] - draw["beta"]) @ means)
            change = grid.behind(intercepts, moved["beta"])
            return _changed(draw, grid, change, equations)

        def log_integral(moved: Draw, intercept: InterceptPrior) -> Array:
            """Over the two rises. It is taken from their mode, so that nothing large cancels."""
            rises, variance = Rises.of(moved, data, grid, intercept), moved["period_sd"] ** 2
            factor, centre = rises.posterior(variance)
            pair = linalg.solve(factor, centre, transposed=True)
            own = pair * (rises.pulls - rises.precisions * pair / 2)
            volume = jnp.log(linalg.diagonal(factor))
            return jnp.sum(own - volume) - rises.squares(pair) / variance / 2

        return Flow(at, log_integral, is_free, grid.is_whole)

    def contribute(self, cells: Cells, draw: Draw, equations: Equations) -> Cells:
        own, *lagged = jnp.append(draw["period_effects"], 0)[equations.periods]
        if (shifts := draw.get("outcome_shifts")) is not None:
            own += (shifts := equations.own(shifts))
            lagged = [
                values + jnp.pad(shifts, (lag, 0))[:-lag] for lag, values in enumerate(lagged, 1)
            ]
        intercepts = own - sum(draw["beta"][lag] * values for lag, values in enumerate(lagged))
        by_cell = linalg.across(intercepts, equations.y.shape[1]) * equations.observed
        return cells._replace(residuals=cells.residuals - by_cell)

    def forward(self, outlook: Outlook, draws: dict[str, np.ndarray], row: Row) -> Outlook:
        intercept, *lagged = row.period_effects
        for lag, level in enumerate(lagged):
            intercept = intercept - draws["beta"][:, lag, None] * level
        return outlook._replace(mean=outlook.mean + intercept)

    def redraw(
        self, noise: Noise, draw: Draw, data: Data, intercept: InterceptPrior
    ) -> tuple[Values, Array | float]:
        """The walk's variance in turn with the pair of its drift and a rise in every intercept."""
        grid, scale = Grid.of(data), data.hyper.period_variance[1]
        rises = Rises.of(draw, data, grid, intercept)

        def turn(carry: tuple[Array, Array], drawn: tuple[Array, Array]) -> tuple[tuple, None]:
            (factor, centre), (normals, gamma) = rises.posterior(carry[1]), drawn
            pair = linalg.solve(factor, centre + normals, transposed=True)
            return (pair, (scale + rises.squares(pair) / 2) / gamma), None

        gammas = variates.gamma_above_one(noise, jnp.full(ROUNDS, _shape(data)))
        start, drawn = (jnp.zeros(2), draw["period_sd"] ** 2), (noise.normal((ROUNDS, 2)), gammas)
        ((rise, change), variance), _ = jax.lax.scan(turn, start, drawn)
        changed = _changed(draw, grid, rise * rises.path, data.equations)
        drift, sd = draw["period_drift"] + change, jnp.sqrt(variance)
        return changed | walk(changed["period_effects"], drift, sd), grid.is_whole * rise

    def unpadded(self, sizes: Sizes) -> Values:
        return {"period_effects": sizes.periods}


def walk(level: Array, drift: Array, sd: Array) -> Values:
    """The block's values, by name."""
    return {"period_effects": level, "period_drift": drift, "period_sd": sd}


def innovation_matrix(gaps: Array) -> jax.Array:
    """Maps [g, drift] to the walk's innovations."""
    axes = jnp.eye(len(gaps) + 2)
    return _innovations(gaps, axes[:, :-1], axes[:, -1:]).T


def variance_conditional(data: Data, walked: Array) -> tuple[Array, Array]:
    """The shape and scale of the inverse-gamma law of the walk's variance, given [g, drift]."""
    innovations = _innovations(data.hyper.period_gaps, walked[:-1], walked[-1])
    return _shape(data), data.hyper.period_variance[1] + innovations @ innovations / 2


def _innovations(gaps: Array, level: Array, drift: Array) -> jax.Array:
    """Of (..., G) effects, scaled to one step each."""
    return (jnp.diff(level) - gaps * drift) / jnp.sqrt(jnp.where(gaps > 0, gaps, jnp.inf))


def _shape(data: Data) -> Array:
    return data.hyper.period_variance[0] + jnp.sum(data.hyper.period_gaps > 0) / 2


def _changed(draw: Draw, grid: Grid, change: Array, equations: Equations) -> Values:
    """After a (T,) change in each row's effect."""
    values = {"period_effects": draw["period_effects"] + grid.by_period(change)}
    if equations.latent is not None and equations.latent.missing is not None:
        values["outcome_shifts"] = draw.get("outcome_shifts", 0) + grid.is_gap * change
    return values
