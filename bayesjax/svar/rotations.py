"""The traditional algorithm (Rubio-Ramirez, Waggoner and Zha 2010) as a kernel.

A candidate is a reduced form from its posterior with a rotation that is uniform on the orthogonal
group. Both are drawn again until the signs hold, so reduced forms that admit few rotations are
kept less often, as Bayes's rule has it. Arrays have the candidates on their last axis.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.mcmc import linalg, variates
from bayesjax.mcmc.compiler import tuned_jit
from bayesjax.mcmc.kernel import Kernel, Record
from bayesjax.mcmc.noise import Noise, with_noise
from bayesjax.mcmc.types import Array

CANDIDATES = 256


class Data(NamedTuple):
    """The least-squares reduced form, with each variable divided by its residuals' sd."""

    coefficients: Array  # (n, k)
    regressor_root: Array  # (k, k), the lower Cholesky factor of (X'X)^-1
    squares: Array  # (n, n), of the residuals
    length: Array
    signs: Array  # (variable, shock)


class Candidates(NamedTuple):
    """Those parts of many draws that the signs depend on."""

    impact: Array  # (variable, shock, candidate)
    noise: Array  # (n, regressor, candidate), of the coefficients on the first lags
    broken: Array  # (horizon, variable, shock, candidate)


@dataclass(frozen=True)
class Rotations(Kernel):
    """Independent draws. `fixed` holds the reduced form at least squares."""

    lags: int
    horizons: tuple[int, ...]
    cumulative: bool
    fixed: bool

    def start(self, rng: np.random.Generator, data: Data) -> np.ndarray:
        return np.zeros(())

    def step(self, key: jax.Array, state: Array, data: Data, gain: Array) -> tuple[Array, Record]:
        def search(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            tried = with_noise(self.candidates, jax.random.fold_in(key, carry[0] + 1), data)
            holds = ~tried.broken.any(axis=(0, 1, 2))
            first = jnp.argmax(holds).astype(jnp.int32)
            return (
                carry[0] + 1,
                holds.any(),
                first,
                tried.impact[..., first],
                tried.noise[..., first],
            )

        n, k = data.coefficients.shape
        checked, zero = n * min(self.lags, max(self.horizons)), jnp.zeros((), jnp.int32)
        start: tuple[Array, ...] = (
            zero,
            jnp.array(False),
            zero,
            jnp.zeros((n, n)),
            jnp.zeros((n, checked)),
        )
        rounds, _, first, impact, noise = jax.lax.while_loop(lambda carry: ~carry[1], search, start)
        rest = with_noise(Noise.normal, jax.random.fold_in(key, 0), (n, k - checked))
        spread = impact @ jnp.hstack([noise, rest]) @ data.regressor_root.T
        trace = {
            "impact": impact,
            "coefficients": data.coefficients + (0 if self.fixed else spread),
        }
        return state, Record(trace, {}, {"candidates": (rounds - 1.0) * CANDIDATES + first + 1})

    def candidates(self, noise: Noise, data: Data) -> Candidates:
        """Draw a batch, and check its signs."""
        (n, k), last = data.coefficients.shape, max(self.horizons)
        checked = n * min(self.lags, last)
        if self.fixed:
            factor = linalg.cholesky(data.squares / data.length)[..., None]
        else:
            triangle = variates.bartlett(noise, jnp.full(CANDIDATES, data.length - k), n)
            factor = variates.inverse_wishart_factor(triangle, data.squares[..., None])
        impact = linalg.matmul(factor, linalg.orthogonalised(noise.normal((n, n, CANDIDATES)))[0])
        normals = noise.normal((n, checked, CANDIDATES))
        lagged = data.coefficients[:, :checked, None]
        if not self.fixed:
            # The root is triangular, so the first lags need only the first of the noise.
            root = data.regressor_root[:checked, :checked]
            lagged += linalg.matmul(impact, jnp.einsum("ikc,jk->ijc", normals, root))
        responses = _responses(impact, lagged, last)
        responses = jnp.cumsum(responses, axis=0) if self.cumulative else responses
        agreement = jnp.sign(responses[np.array(self.horizons)]) * data.signs[..., None]
        # A shock and its negative are equally likely, so take whichever fits better.
        flips = jnp.where(agreement.sum(axis=(0, 1)) < 0, -1, 1)
        broken = (agreement * flips <= 0) & (data.signs[..., None] != 0)
        return Candidates(impact * flips, normals * flips[:, None], broken)


def _responses(impact: Array, lagged: Array, last: int) -> jax.Array:
    if last == 0:
        return jnp.asarray(impact)[None]

    def advance(recent: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        response = linalg.matmul(lagged, recent)
        return jnp.concatenate([response, recent[: -len(impact)]]), response

    recent = jnp.zeros((lagged.shape[1], *impact.shape[1:])).at[: len(impact)].set(impact)
    return jnp.concatenate([impact[None], jax.lax.scan(advance, recent, length=last)[1]])


@tuned_jit
def survey(kernel: Rotations, key: jax.Array, data: Data, rounds: int) -> tuple[Array, Array]:
    """Over some rounds, how many candidates fit and how often each restriction is broken."""

    def add(turn: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        broken = with_noise(kernel.candidates, jax.random.fold_in(key, turn), data).broken
        return totals[0] + jnp.sum(~broken.any(axis=(0, 1, 2))), totals[1] + broken.sum(axis=-1)

    none = jnp.zeros((len(kernel.horizons), *data.signs.shape), int)
    return jax.lax.fori_loop(0, rounds, add, (jnp.zeros((), int), none))
