"""Adaptive Metropolis on all of a small posterior at once, begun at its modes."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.special import softmax

from bayesjax.compiling.compiler import tuned_jit
from bayesjax.compiling.target import on_host
from bayesjax.mcmc import metropolis
from bayesjax.mcmc.kernel import Clock, Kernel, Record
from bayesjax.mcmc.mode import maximise
from bayesjax.mcmc.nuts import Target, evaluate
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise, with_noise
from bayesjax.numerics.types import Array, PyTree

MOST_MODES = 4
# A mode with less of the mass than this is not worth a chain or a proposal.
SMALLEST_MASS = 1e-4
# For parameters of order one, a flatter direction than this means that the optimiser stalled.
SMALLEST_CURVATURE = 0.01
# A random walk needs about this many steps per dimension to cross a curved ridge.
STEPS_PER_DIMENSION = 16
# Step lengths vary by this log standard deviation, since no one length suits tails and ridges.
STEP_SPREAD = 0.7
# The curvature at the mode counts as this many sweeps in the proposal's covariance.
PRIOR_SWEEPS = 20


class Modes(NamedTuple):
    """Normal approximations at the highest modes, padded with copies to a fixed number."""

    points: PyTree  # each leaf has a leading mode axis
    factors: Array  # (mode, d, d), lower Cholesky factors of the covariances
    whiteners: Array  # their inverses


def find_modes(target: Target, starts: list[PyTree], data: PyTree) -> Modes:
    """Optimise from every start, each of finite density. The first mode holds the most mass."""
    found = []
    with on_host():
        for start in starts:
            ends = [jax.device_get(maximise(target, start, data)[0]), start]
            # An optimiser run that meets the edge of the support can end outside it.
            for point in ends:
                height, hessian = jax.device_get(_curvature(target, point, data))
                if np.isfinite(height):
                    break
            values, vectors = np.linalg.eigh(-np.nan_to_num(hessian, posinf=0, neginf=0))
            values = np.maximum(np.abs(values), SMALLEST_CURVATURE)
            factor = np.transpose(np.linalg.qr((vectors / np.sqrt(values)).T, mode="r"))
            factor *= np.sign(np.diag(factor))
            found.append((height - np.log(values).sum() / 2, point, factor))
    found.sort(key=lambda mode: -mode[0])
    kept = found[:1]
    for mode, mass in zip(found, softmax([mode[0] for mode in found]), strict=True):
        gaps = [np.linalg.solve(factor, _flat(mode[1]) - _flat(point)) for _, point, factor in kept]
        if mass > SMALLEST_MASS / len(found) and min(map(np.linalg.norm, gaps)) > 1:
            kept.append(mode)
    _, points, factors = zip(*(kept[k % len(kept)] for k in range(MOST_MODES)), strict=True)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *points)
    return Modes(stacked, np.stack(factors), np.linalg.inv(factors))


@tuned_jit
def _curvature(target: Target, params: PyTree, data: PyTree) -> tuple[jax.Array, jax.Array]:
    position, unravel = ravel_pytree(params)
    gradient = jax.value_and_grad(lambda x: evaluate(target, unravel(x), data))
    (height, _), derivative = jax.linearize(gradient, position)
    return height, jax.lax.map(derivative, jnp.eye(len(position)))[1]


def _flat(params: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)])


def a_mode(rng: np.random.Generator, modes: Modes) -> tuple[PyTree, np.ndarray]:
    """One of the modes at random, and its factor. Chains that start apart reveal poor mixing."""
    which = rng.integers(MOST_MODES)
    point = jax.tree.map(lambda leaf: np.asarray(leaf)[which], modes.points)
    return point, np.asarray(modes.factors)[which]


class State(NamedTuple):
    """A position, and what the proposal has learned so far."""

    params: PyTree
    mean: Array
    covariance: Array
    weight: Array  # the sweeps behind the mean and the covariance
    log_step: Array


@dataclass(frozen=True)
class AdaptiveMetropolis(Kernel):
    """A sweep is one jump between the modes and many random-walk steps.

    The walk's covariance and length adapt during warm-up. The data are (the target's, `Modes`).
    """

    target: Target

    def start(self, rng: np.random.Generator, data: tuple[PyTree, Modes]) -> State:
        params, factor = a_mode(rng, data[1])
        log_step = np.array(np.log(metropolis.WIDTH / np.sqrt(len(factor))))
        return State(
            params, _flat(params), factor @ factor.T, np.array(1.0 * PRIOR_SWEEPS), log_step
        )

    def step(
        self, key: jax.Array, state: State, data: tuple[PyTree, Modes], clock: Clock
    ) -> tuple[State, Record]:
        state, stats = with_noise(self._sweep, key, state, data, clock.gain)
        record = self.target.record(jax.random.fold_in(key, 1), state.params, data[0])
        return state, record._replace(stats=record.stats | stats)

    def _sweep(
        self, noise: Noise, state: State, data: tuple[PyTree, Modes], gain: Array
    ) -> tuple[State, dict[str, Array]]:
        position, unravel = ravel_pytree(state.params)
        size, modes = len(position), data[1]
        steps = STEPS_PER_DIMENSION * size
        centres = jax.vmap(lambda point: ravel_pytree(point)[0])(modes.points)
        jump = _propose_jump(noise, centres, modes.factors)
        log_ratio = jnp.subtract(*(_log_jump_density(x, centres, modes) for x in (position, jump)))
        lengths = jnp.exp(state.log_step + STEP_SPREAD * noise.normal((steps, 1)))
        walks = lengths * (noise.normal((steps, size)) @ linalg.cholesky(state.covariance).T)
        # The first move stays put and finds the height, so that the density is compiled once.
        moves = jnp.vstack([jnp.zeros(size), jump - position, walks])
        thresholds = jnp.log(noise.uniform((steps + 2,))).at[1].add(-log_ratio)

        def move(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[PyTree, Array]:
            (position, height), (change, threshold) = carry, inputs
            proposed = evaluate(self.target, unravel(jnp.add(position, change)), data[0])
            taken = (proposed - height > threshold) & (proposed < jnp.inf)
            return (position + taken * change, jnp.where(taken, proposed, height)), taken

        (position, height), taken = jax.lax.scan(
            move, (position, jnp.array(-jnp.inf, position.dtype)), (moves, thresholds)
        )
        acceptance = jnp.mean(taken[2:], dtype=position.dtype)
        weight = state.weight + (gain > 0)
        # Twice the running average's rate, so that the first sweeps are forgotten.
        rate, gap = 2 * (gain > 0) / weight, position - state.mean
        state = State(
            unravel(position),
            state.mean + rate * gap,
            state.covariance + rate * ((1 - rate) * jnp.outer(gap, gap) - state.covariance),
            weight,
            metropolis.adapt(state.log_step, acceptance, gain),
        )
        return state, {"lp": height, "acceptance_rate": acceptance}


def _propose_jump(noise: Noise, centres: Array, factors: Array) -> jax.Array:
    """From an equal mixture of t distributions with two degrees of freedom at the modes."""
    which = jnp.minimum(noise.uniform() * MOST_MODES, MOST_MODES - 1).astype(int)
    standard = noise.normal(centres.shape[1:]) * jax.lax.rsqrt(-jnp.log(noise.uniform()))
    return jnp.asarray(centres)[which] + jnp.asarray(factors)[which] @ standard


def _log_jump_density(position: Array, centres: Array, modes: Modes) -> jax.Array:
    standard = jnp.einsum("mij,mj->mi", modes.whiteners, position - centres)
    log_volumes = jnp.log(jnp.diagonal(modes.whiteners, axis1=1, axis2=2)).sum(axis=1)
    tails = (2 + len(position)) / 2 * jnp.log1p(jnp.sum(standard**2, axis=1) / 2)
    return jax.nn.logsumexp(log_volumes - tails)
