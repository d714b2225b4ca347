"""The traditional algorithm (Rubio-Ramirez, Waggoner and Zha 2010) as a kernel.

A candidate is a reduced form from its posterior with a rotation that is uniform among those that
have the zeros. Both are drawn again until the signs and the narrative hold, so reduced forms that
admit few rotations are kept less often, as Bayes's rule has it.

Zeros and dominance give each hit an importance weight. The hits are then the proposals of an
independence Metropolis chain, so that its draws need no weights and its repeats lower the ESS.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import tuned_jit
from bayesjax.mcmc import metropolis
from bayesjax.mcmc.kernel import Clock, Kernel, Record
from bayesjax.numerics import linalg, variates
from bayesjax.numerics.noise import Noise, with_noise
from bayesjax.numerics.types import Array
from bayesjax.svar.signs.identification import Data, Identification

BATCHES = (16, 72, 264)  # Sizes that are powers of two would collide in the processor's cache.
# A weighted chain's first draw is the last of this many, so that it needs no warm-up.
FIRST_PROPOSALS = 100
_UNSET = -1e30  # the log weight before that


class Candidates(NamedTuple):
    """Those parts of many draws that the restrictions depend on, with the draws last."""

    impact: Array  # (variable, shock, candidate)
    shifts: Array  # (n, f, candidate): chol(Omega) times the first of the coefficients' noise
    log_lengths: Array  # of the zeros' rows, each beyond those before it
    broken_signs: Array  # (horizon, variable, followed shock, candidate)
    broken_narrative: Array  # (restriction, candidate)

    @property
    def hold(self) -> Array:
        """Which meet every restriction."""
        return ~(jnp.any(self.broken_signs, (0, 1, 2)) | jnp.any(self.broken_narrative, 0))


class State(NamedTuple):
    """A weighted chain's last draw."""

    impact: Array
    coefficients: Array
    log_weight: Array


@dataclass(frozen=True)
class Rotations(Kernel):
    """`fixed` holds the reduced form at least squares. Candidates come in batches of `size`."""

    identification: Identification
    fixed: bool
    size: int = 256

    def start(self, rng: np.random.Generator, data: Data) -> State | np.ndarray:
        if not self.identification.restrictions.has_weights:
            return np.zeros(())
        return State(
            np.zeros(data.squares.shape), np.zeros(data.coefficients.shape), np.array(_UNSET)
        )

    def step(self, key: jax.Array, state: Any, data: Data, clock: Clock) -> tuple[Any, Record]:
        def propose(turn: Array, carry: tuple[State, Any]) -> tuple[State, Any]:
            hit_key, test_key = jax.random.split(jax.random.fold_in(key, turn))
            proposal, stats = self._hit(hit_key, data)
            rate = metropolis.acceptance_probability(proposal.log_weight - carry[0].log_weight)
            taken = jax.random.uniform(test_key) < rate
            return metropolis.chosen(taken, proposal, carry[0]), stats | {"acceptance_rate": rate}

        if self.identification.restrictions.has_weights:
            names = ("candidates", "log_weight_zeros", "log_weight_narrative", "acceptance_rate")
            turns = jnp.where(state.log_weight < _UNSET / 2, FIRST_PROPOSALS, 1)
            first = state, dict.fromkeys(names, jnp.zeros(()))
            state, stats = jax.lax.fori_loop(0, turns, propose, first)
            drawn = state
        else:
            drawn, stats = self._hit(key, data)
        return state, Record(
            {"impact": drawn.impact, "coefficients": drawn.coefficients}, {}, stats
        )

    def _hit(self, key: jax.Array, data: Data) -> tuple[State, dict[str, Any]]:
        """The first candidate that meets the restrictions, completed."""
        identification, restrictions = self.identification, self.identification.restrictions
        search_key, rest_key, narrative_key = jax.random.split(key, 3)

        def search(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            tried = with_noise(self.candidates, jax.random.fold_in(search_key, carry[0]), data)
            first = jnp.argmax(holds := tried.hold).astype(jnp.int32)
            return carry[0] + 1, holds.any(), first, *(own[..., first] for own in tried[:3])

        (n, k), zero = data.coefficients.shape, jnp.zeros((), jnp.int32)
        used = min(data.functionals.shape)
        start = zero, jnp.array(False), zero, *map(jnp.zeros, [(n, n), (n, used), ()])
        found = jax.lax.while_loop(lambda carry: ~carry[1], search, start)
        rounds, _, first, impact, shifts, lengths = found
        coefficients = data.coefficients
        if not self.fixed:  # Any root of Omega serves for the noise that no restriction has seen.
            rest = impact @ with_noise(Noise.normal, rest_key, (n, k - used))
            coefficients += jnp.hstack([shifts, rest]) @ data.regressor_root.T
        of_zeros = of_narrative = jnp.zeros(())
        if restrictions.zeros:
            of_zeros = identification.log_volume(impact, coefficients, data) - lengths
        if restrictions.dominant:
            values = coefficients @ data.functionals
            of_narrative = identification.log_rarity(narrative_key, impact, values, data.sizes)
        stats = {"candidates": ((rounds - 1.0) * self.size + first + 1).astype(float)}
        if restrictions.has_weights:
            stats |= {"log_weight_zeros": of_zeros, "log_weight_narrative": of_narrative}
        return State(impact, coefficients, of_zeros + of_narrative), stats

    def candidates(self, noise: Noise, data: Data) -> Candidates:
        """Draw a batch, and check it."""
        identification = self.identification
        n = len(data.coefficients)
        used = min(data.functionals.shape)
        if self.fixed:
            factor = linalg.cholesky(data.squares / data.df)[..., None] * jnp.ones(self.size)
            shifts = jnp.zeros((n, used, self.size))
        else:
            triangle = variates.bartlett(noise, jnp.full(self.size, data.df), n)
            factor = variates.inverse_wishart_factor(triangle, data.squares[..., None])
            shifts = linalg.matmul(factor, noise.normal((n, used, self.size)))
        loadings = data.functionals.T @ data.regressor_root[:, :used]
        values = (data.coefficients @ data.functionals)[..., None] + loadings @ shifts
        rotation, log_lengths = self._rotation(noise, factor, values)
        impact, shocks = linalg.matmul(factor, rotation), jnp.zeros((n, 0, self.size))
        if identification.restrictions.rows:
            whitened = linalg.solve(factor, identification.errors(values, data))
            shocks = linalg.matmul(linalg.transpose(rotation), whitened)
        agreement = identification.agreement(impact, values, data)
        flips = self._flips(impact, agreement, shocks)
        holds = [own > 0 for own in identification.signs_of_shocks(shocks * flips[:, None])]
        holds += identification.dominance(impact, values, shocks)
        agreement *= flips[: identification.followed]
        return Candidates(
            impact * flips,
            shifts,
            log_lengths,
            ~(agreement > 0) & (data.signs[..., None] != 0),
            ~jnp.array(holds, bool).reshape(len(holds), self.size),
        )

    def _rotation(self, noise: Noise, factor: Array, values: Array) -> tuple[Array, Array]:
        """Each column is uniform on what its zeros and the columns before it leave free."""
        zeros, n = self.identification.restrictions.zeros, len(factor)
        normals, log_lengths = noise.normal((n, n, self.size)), jnp.zeros(self.size)
        if not zeros:
            return linalg.orthogonalised(normals)[0], log_lengths
        rows = self.identification.zero_rows(factor, values)
        owners = np.array([shock for shock, *_ in zeros])
        columns: dict[int, Array] = {}
        for shock in sorted(range(n), key=lambda shock: -np.sum(owners == shock)):
            taken = list(columns.values())
            for place in np.flatnonzero(owners == shock):
                direction, length = _beyond(rows[place], taken)
                taken, log_lengths = [*taken, direction], log_lengths + jnp.log(length)
            columns[shock] = _beyond(normals[shock], taken)[0]
        return jnp.stack([columns[shock] for shock in range(n)], axis=1), log_lengths

    def _flips(self, impact: Array, agreement: Array, shocks: Array) -> jax.Array:
        """(shock, candidate). A shock and its negative are equally likely: take the better fit."""
        restrictions = self.identification.restrictions
        votes = jnp.pad(agreement.sum(axis=(0, 1)), [(0, len(impact) - agreement.shape[2]), (0, 0)])
        signs = self.identification.signs_of_shocks(shocks)
        for (shock, *_), holds in zip(restrictions.shock_signs, signs, strict=True):
            votes = votes.at[shock].add(holds / (2 * len(signs)))  # They only break ties.
        for shock, variable in restrictions.turned:
            votes = votes.at[shock].set(impact[variable, shock])
        return jnp.where(votes < 0, -1, 1)


def _beyond(vector: Array, taken: list[Array]) -> tuple[Array, Array]:
    """The direction and the length of what orthonormal vectors leave of one."""
    for other in taken:
        vector = vector - linalg.dot(other, vector) * other
    length = jnp.sqrt(linalg.dot(vector, vector))
    return vector / length, length


@tuned_jit
def survey(kernel: Rotations, key: jax.Array, data: Data, rounds: int) -> tuple[Array, ...]:
    """How many candidates meet all restrictions, and all signs; and how often each one is broken.

    A narrative restriction counts only among the candidates that have the signs.
    """

    def counts(turn: Array) -> tuple[Array, ...]:
        tried = with_noise(kernel.candidates, jax.random.fold_in(key, turn), data)
        has_signs = ~tried.broken_signs.any(axis=(0, 1, 2))
        parts = tried.hold, has_signs, tried.broken_signs, tried.broken_narrative & has_signs
        return tuple(own.sum(axis=-1) for own in parts)

    none = jax.tree.map(jnp.zeros_like, jax.eval_shape(counts, jnp.zeros((), int)))
    return jax.lax.fori_loop(
        0, rounds, lambda at, sums: jax.tree.map(jnp.add, sums, counts(at)), none
    )
