"""Hamiltonian Monte Carlo as one step of a Gibbs sweep, with a metric that it learns.

The target may change between sweeps, so positions are shifts from the current state. In the
metric's coordinates a step kicks by tan(angle / 2) times the force, drifts by sin(angle) times
the momentum, and kicks again. For a standard normal that is an exact rotation, wherever its
centre lies, so a nearly normal target needs only a few steps.

Warm-up first climbs to a mode, and measures the curvature along every axis a few times on the way.
It then learns the metric again from how the force changed over the moves that it made. The metric
is dense, or else dense within a `Frame`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.mcmc import metropolis
from bayesjax.mcmc.frames import Frame
from bayesjax.mcmc.kernel import Clock
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array, PyTree

TARGET_ACCEPTANCE = 0.8
FIRST_ANGLE, LARGEST_ANGLE, MOST_STEPS = 0.5, 1.0, 32
# The range of a path's whole angle. A quarter turn would do for a normal target, but a skewed one
# is wider than its curvature says. Warm-up needs only short paths.
PATH, WARMUP_PATH = (1.8, 4.2), 1.2
# Some paths take short steps, which get out of places where the curvature is high.
SHORT_SHARE, SHORT_ANGLE = 0.1, 0.3
CLIMBING_SWEEPS, CLIMBING_STEPS, SPREADING_SWEEPS = 40, 4, 10
PROBING_SWEEPS, PROBE_LENGTH = (0, 1, 5, 11, 19, 39), 0.3
WINDOW_ENDS = (0.12, 0.25, 0.45, 0.8)  # as shares of the warm-up
# With more coordinates a window has too few moves to say much, and the mode is far from typical.
# So the curvature is measured less often on the climb, and again at the ends of some windows.
MANY, EARLY_PROBING_SWEEPS, PROBING_WINDOWS = 100, (0, 5), 3
LARGEST_GROWTH = 8.0  # of the metric in any direction, each time that it is learned


class Point(NamedTuple):
    """The target at one shift."""

    terms: tuple[Array, ...]  # of the log density. Their changes are summed, which suits float32.
    gradient: Array
    extra: PyTree
    # False beyond where the climb may go in one sweep, lest it overshoot onto a plateau.
    is_near: Array | bool = True


class Tuning(NamedTuple):
    """What warm-up learns. The two sums are in the metric's coordinates."""

    root: Array  # (D, D), of the covariance that the metric stands for
    log_angle: Array  # of one step
    moves: Array  # (D, D), the sum of the outer products of this window's moves
    # (D, D), the same of the changes in the force; or, in a sweep that probes, those by axis.
    forces: Array
    frame: Frame | None = None  # With one, those three matrices are of its subspace.

    @classmethod
    def start(cls, size: int, sd: float | np.ndarray, paths: Sequence[slice] = ()) -> "Tuning":
        """An `sd` may be far too small, but not far too large. Those of `paths` must be near."""
        if (frame := Frame.of(np.broadcast_to(sd, size), paths)) is not None:
            size, sd = len(frame.basis), 1.0
        zeros = np.zeros((size, size))
        return cls(sd * np.eye(size), np.log(FIRST_ANGLE), zeros, zeros, frame)

    def shift(self, position: Array) -> Array:
        """From the metric's coordinates."""
        if self.frame is None:
            return self.root @ position
        return self.frame.sds * self.frame.scaled(self.root, position)

    def force(self, gradient: Array) -> Array:
        """To them."""
        if self.frame is None:  # Written as a product from the left, it would copy the matrix.
            return jnp.tensordot(self.root, gradient, (0, 0))
        return self.frame.scaled(self.root.T, self.frame.sds * gradient)

    def within(self, vector: Array) -> Array:
        """Its part of which the matrices speak."""
        return vector if self.frame is None else self.frame.within(vector)

    def axis(self, number: Array) -> Array:
        """The matrices' axis with this number, from one. Zero gives the origin."""
        axis = 1.0 * (jnp.arange(1, len(self.root) + 1) == number)
        return axis if self.frame is None else self.frame.outside(axis)


class Visit(NamedTuple):
    """A point on a path."""

    position: Array
    force: Array
    rise: Array  # in the log density, from the path's start
    extra: PyTree


def move(
    noise: Noise, evaluate: Callable[[Array], Point], is_free: Array, tuning: Tuning, clock: Clock
) -> tuple[Array, PyTree, Tuning, dict[str, Array]]:
    """One path from the origin: the shift that it reaches, its `extra`, the tuning and statistics.

    A coordinate that is not free is left at zero. A standard normal dummy takes its place.
    """
    size, at = len(is_free), jax.jit(evaluate)  # Traced once, for the shapes and for the loop.
    is_climbing, is_probing = _climbs(clock), _probes(clock, len(tuning.root))
    angle, steps = _plan(noise, tuning, clock, size)
    momentum, dummies = noise.normal((size,)) * ~is_climbing, noise.normal((size,)) * ~is_free
    threshold, kick, drift = jnp.log(noise.uniform()), jnp.tan(angle / 2), jnp.sin(angle)

    # Turn zero stays put and finds the force, so that the target is compiled once.
    def turn(number: Array, carry: tuple) -> tuple:
        position, velocity, first, kept, forces, _ = carry
        axis = PROBE_LENGTH * tuning.axis(number)
        position = jnp.where(is_probing, axis, position + (number > 0) * drift * velocity)
        shift = tuning.shift(position)
        point, displaced = at(shift * is_free), dummies + shift * ~is_free
        terms = (*point.terms, -(displaced**2) / 2)
        force = tuning.force(jnp.where(is_free, point.gradient, -displaced))
        first = metropolis.chosen(number == 0, (terms, force), first)
        rise = sum(
            linalg.total(jnp.ravel(new - old).astype(float))
            for new, old in zip(terms, first[0], strict=True)
        )
        velocity += (number > 0) * kick * force
        log_ratio = rise - (velocity @ velocity - momentum @ momentum) / 2
        is_better = jnp.where(
            is_climbing, rise > kept.rise, (number == steps) & (threshold < log_ratio)
        )
        is_better &= point.is_near | ~is_settling(clock)
        is_kept = (number == 0) | is_better & ~is_probing & jnp.isfinite(log_ratio)
        kept = metropolis.chosen(
            is_kept, Visit(position, force, jnp.asarray(rise), point.extra), kept
        )
        row = jax.lax.dynamic_index_in_dim(forces, place := jnp.maximum(number - 1, 0), 0, False)
        row = jnp.where(is_probing, tuning.within(force - first[1]), row)
        forces = jax.lax.dynamic_update_index_in_dim(forces, row, place, 0)
        return position, velocity + kick * force, first, kept, forces, log_ratio

    origin, zero = jnp.zeros(size), jnp.zeros(())
    blank = jax.tree.map(jnp.zeros_like, at.eval_shape(origin))
    first, kept = ((*blank.terms, origin), origin), Visit(origin, origin, zero, blank.extra)
    _, _, first, kept, forces, log_ratio = jax.lax.fori_loop(
        0, steps + 1, turn, (origin, momentum, first, kept, tuning.forces, zero)
    )
    acceptance = metropolis.acceptance_probability(log_ratio)
    shift, change = tuning.shift(kept.position) * is_free, kept.force - first[1]
    log_angle = _adapted_angle(tuning, clock, kept.rise, acceptance)
    adapted = _learned(tuning._replace(log_angle=log_angle, forces=forces), clock, kept, change)
    stats: dict[str, Array] = {
        "acceptance_rate": acceptance,
        "n_steps": steps * 1.0,
        "step_size": angle,
    }
    return shift, kept.extra, adapted, stats


def _climb_ends(clock: Clock) -> jax.Array:
    return jnp.minimum(CLIMBING_SWEEPS, (clock.warmup + 1) >> 1)


def _climbs(clock: Clock) -> jax.Array:
    return _climb_ends(clock) > clock.sweep


def is_settling(clock: Clock) -> jax.Array:
    """Whether the chain is climbing, or has yet to spread out from the mode."""
    return jnp.minimum(_climb_ends(clock) + SPREADING_SWEEPS, clock.warmup) > clock.sweep


def _window_ends(clock: Clock) -> jax.Array:
    return (jnp.array(WINDOW_ENDS) * clock.warmup).astype(jnp.int32)


def _probes(clock: Clock, size: int) -> jax.Array:
    if size > MANY:
        is_listed = jnp.any(clock.sweep == jnp.array(EARLY_PROBING_SWEEPS))
        ends = jnp.maximum(_window_ends(clock), _climb_ends(clock))[:PROBING_WINDOWS]
        return (is_listed | jnp.any(clock.sweep == ends)) & (clock.sweep < clock.warmup)
    is_listed = jnp.any(clock.sweep == jnp.array(PROBING_SWEEPS))
    return _climbs(clock) & is_listed | (clock.sweep == _climb_ends(clock) - 1)


def _plan(noise: Noise, tuning: Tuning, clock: Clock, size: int) -> tuple[jax.Array, jax.Array]:
    """The angle of a step, and the number of steps."""
    path = PATH[0] + (PATH[1] - PATH[0]) * noise.uniform()
    # With many coordinates the error builds up along a path, so the last window has whole ones.
    is_short = clock.sweep < (_window_ends(clock)[-1] if size > MANY else clock.warmup)
    path *= jnp.where(is_short, 2 * WARMUP_PATH / sum(PATH), 1)
    angle = jnp.exp(tuning.log_angle)
    steps = jnp.clip(jnp.floor(path / angle + noise.uniform()), 1, MOST_STEPS).astype(jnp.int32)
    steps = jnp.where(_climbs(clock), CLIMBING_STEPS, steps)
    steps = jnp.where(_probes(clock, len(tuning.root)), len(tuning.root), steps)
    return angle * jnp.where(noise.uniform() < SHORT_SHARE, SHORT_ANGLE, 1), steps


def _adapted_angle(tuning: Tuning, clock: Clock, rise: Array, acceptance: Array) -> jax.Array:
    is_probing = _probes(clock, len(tuning.root))
    climbed = tuning.log_angle + jnp.where(rise > 0, 0.4, -1.2)
    climbed = jnp.where(is_probing, 0, jnp.minimum(climbed - np.log(FIRST_ANGLE), 0))
    tuned = metropolis.adapt(
        tuning.log_angle, acceptance, 2 * clock.gain * ~is_probing, TARGET_ACCEPTANCE
    )
    # A poor metric may have made the steps far too short for the new one.
    tuned = jnp.where(is_probing, jnp.maximum(tuned, np.log(FIRST_ANGLE)), tuned)
    log_angle = jnp.where(_climbs(clock), climbed + np.log(FIRST_ANGLE), tuned)
    return jnp.minimum(log_angle, np.log(LARGEST_ANGLE))


def _learned(tuning: Tuning, clock: Clock, kept: Visit, change: Array) -> Tuning:
    """After a move, over which the force changed by so much.

    The branches are loops of one pass or none, since a `cond` would copy the matrices every time.
    """
    root, log_angle, moves, forces, frame = tuning
    size, ends = len(root), _window_ends(clock)
    is_probing = _probes(clock, size)
    position, turned = tuning.within(kept.position), tuning.within(change)
    if size > MANY:
        ends = ends[-2:]
    is_counted = ~is_probing & ~_climbs(clock) & (clock.sweep <= ends[-1])
    is_counted &= (clock.sweep < clock.warmup) & ((size <= MANY) | (clock.sweep > ends[0]))

    def counted(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        one = number + 1  # It keeps XLA from lifting the products out of the loop.
        return (
            sums[0] + linalg.outer(one * position, position),
            sums[1] + linalg.outer(one * turned, turned),
        )

    def relearned(
        number: Array, matrices: tuple[Array, Array, Array]
    ) -> tuple[Array, Array, Array]:
        root, moves, forces = matrices
        eye = 1.0 * (jnp.arange(size)[:, None] == jnp.arange(size) + number)  # Likewise.
        prior = eye * (1 + jnp.trace(moves) / size / 20)
        curvature = (forces + forces.T) / 2 / PROBE_LENGTH
        step = _inverse_root(
            jnp.where(is_probing, eye, moves + prior),
            jnp.where(is_probing, curvature @ curvature, forces + prior),
        )
        return root @ jnp.where(jnp.isfinite(step).all(), step, eye / 4), 0 * eye, 0 * eye

    is_due = is_probing | is_counted & jnp.any(clock.sweep == ends)
    moves, forces = jax.lax.fori_loop(0, is_counted * 1, counted, (moves, forces))
    root, moves, forces = jax.lax.fori_loop(0, is_due * 1, relearned, (root, moves, forces))
    if frame is not None:
        frame = frame.counted(kept.position, change, is_counted).relearned(is_due)
    return Tuning(root, log_angle, moves, forces, frame)


def _inverse_root(moves: Array, forces: Array) -> jax.Array:
    """A root of H^-1, for the positive H with H moves H = forces: a normal target's precision."""
    factor = jnp.linalg.cholesky(moves)
    values, vectors = jnp.linalg.eigh(factor.T @ forces @ factor)
    least = (jnp.trace(moves) / len(moves)) ** 2 / LARGEST_GROWTH**4
    least = jnp.maximum(least, jnp.finfo(values.dtype).eps * values[-1])
    # The symmetric root does not depend on how rounding error turns nearly equal eigenvectors.
    return factor @ (vectors * jnp.maximum(values, least) ** -0.25) @ vectors.T
