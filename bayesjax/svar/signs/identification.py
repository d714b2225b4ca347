"""Whether structural draws meet the restrictions, and their importance weights, in JAX.

Arrays have the candidates on their last axis, and each variable is divided by its residuals' sd.
The coefficients enter only through a few linear functions of them, the `functionals`: the first
lags, their sum over all lags, and the fitted values on the narrative's dates.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.compiling.compiler import materialised
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import GENERATOR, Noise, with_noise
from bayesjax.numerics.types import Array
from bayesjax.svar.signs.restrictions import LONG_RUN, Restrictions

# Fresh shocks are drawn until this many meet the narrative, in at most so many batches.
NARRATIVE_HITS, NARRATIVE_BATCH, MOST_BATCHES = 50, 256, 512


class Data(NamedTuple):
    """The posterior of the reduced form: coefficients + chol(Omega) noise regressor_root'."""

    coefficients: Array  # (n, k)
    regressor_root: Array  # (k, k). The functionals need only its first columns.
    squares: Array  # (n, n), the scale of Omega's inverse Wishart
    df: Array
    signs: Array  # (horizon, variable, shock)
    functionals: Array  # (k, f)
    outcomes: Array  # (n, date), on the narrative's dates
    scales: Array  # (n + k,), of the variables and the regressors
    sizes: Array | None = None  # (date,), of the shocks on those dates, under volatility


def reduced_form(triangle: Array, root: Array, functionals: Array) -> tuple[Array, Array, Array]:
    """The first three of `Data`, from the R of the QR of [x | y] and the inverse of its x part."""
    k = len(root)
    basis = root.__array_namespace__().linalg.qr(root.T @ functionals, mode="complete")[0]
    return (root @ triangle[:k, k:]).T, root @ basis, triangle[k:, k:].T @ triangle[k:, k:]


@dataclass(frozen=True)
class Identification:
    """The restrictions, as the compiled code knows them."""

    lags: int
    horizons: tuple[int, ...]
    cumulative: bool
    followed: int  # the leading shocks, which have all the signs
    restrictions: Restrictions
    weighs_in_data_units: bool = False

    @property
    def checked_lags(self) -> int:
        """How many the responses that are restricted depend on."""
        last = max(self.horizons[-1], self._last_zero, self.longest_span)
        return min(self.lags, last)

    @property
    def has_long_run(self) -> bool:
        """Whether a zero is in the long run."""
        return any(horizon == LONG_RUN for *_, horizon in self.restrictions.zeros)

    @property
    def _last_zero(self) -> int:
        return max([0, *(horizon for *_, horizon in self.restrictions.zeros)])

    @property
    def longest_span(self) -> int:
        """The most periods after its first that a Dominant covers."""
        return max([0, *(last - first for _, _, first, last, _ in self.restrictions.dominant)])

    def responses(self, impact: Array, values: Array, last: int) -> jax.Array:
        """Those that signs and zeros restrict."""
        plain = self._plain_responses(impact, values, last)
        return jnp.cumsum(plain, axis=0) if self.cumulative else plain

    def _plain_responses(self, impact: Array, values: Array, last: int) -> jax.Array:
        """(horizon, variable, shock, candidate), from the functionals' (n, f, candidate) values."""
        n, found = len(impact), [jnp.asarray(impact)]
        for horizon in range(1, min(last, self.lags) + 1):
            recent = jnp.concatenate(found[::-1])
            found.append(materialised(linalg.matmul(values[:, : n * horizon], recent), values))

        def advance(recent: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            response = linalg.matmul(values[:, : n * self.lags], recent)
            return jnp.concatenate([response, recent[:-n]]), response

        stacked = jnp.stack(found)
        if last > self.lags:
            later = jax.lax.scan(advance, jnp.concatenate(found[:0:-1]), length=last - self.lags)[1]
            stacked = jnp.concatenate([stacked, later])
        return stacked

    def zero_rows(self, impact: Array, values: Array) -> jax.Array:
        """(zero, shock, candidate): every shock's response in the cell of each zero."""
        n, responses = len(impact), self.responses(impact, values, self._last_zero)
        if self.has_long_run:
            summed = values[:, n * self.checked_lags :][:, :n]
            lasting = linalg.solve_general(linalg.identity(n, 1) - summed, impact)
            responses = jnp.concatenate([responses, lasting[None]])
        return jnp.stack([responses[horizon, v] for _, v, horizon in self.restrictions.zeros])

    def agreement(self, impact: Array, values: Array, data: Data) -> jax.Array:
        """(horizon, variable, followed shock, candidate): 1 where a sign holds, -1 where not."""
        responses = self.responses(impact[:, : self.followed], values, self.horizons[-1])
        return jnp.sign(responses[np.array(self.horizons)]) * data.signs[..., None]

    def errors(self, values: Array, data: Data) -> Array:
        """(variable, date, candidate), of the reduced form on the narrative's dates."""
        return data.outcomes[..., None] - values[:, values.shape[1] - data.outcomes.shape[1] :]

    def signs_of_shocks(self, shocks: Array) -> list[Array]:
        """For each ShockSign, 1 where it holds, from (shock, date, candidate) shocks."""
        rows, signs = self.restrictions.rows, self.restrictions.shock_signs
        return [sign * jnp.sign(shocks[shock, rows.index(row)]) for shock, row, sign in signs]

    def dominance(self, impact: Array, values: Array, shocks: Array) -> list[Array]:
        """For each Dominant, whether it holds."""
        if not self.restrictions.dominant:
            return []
        responses = self._plain_responses(impact, values, self.longest_span)
        found = []
        for shock, variable, first, last, is_sum in self.restrictions.dominant:
            start, length = self.restrictions.rows.index(first), last - first + 1
            own = linalg.transpose(shocks[:, start : start + length])
            parts = jnp.abs(linalg.dot(responses[length - 1 :: -1, variable], own))
            others = parts * (np.arange(len(parts)) != shock)[:, None]
            found.append(parts[shock] > (others.sum(axis=0) if is_sum else others.max(axis=0)))
        return found

    def log_volume(self, impact: Array, coefficients: Array, data: Data) -> jax.Array:
        """For one draw: the log size of the zeros' gradient in (A0, A+).

        By the co-area formula, it carries the limit of narrow bands around the zeros to the
        surface measure of Arias, Rubio-Ramirez and Waggoner (2018). That measure depends on the
        variables' units, so unless the data's are wanted each variable's is its residuals' sd.
        """
        n, zeros = len(impact), self.restrictions.zeros

        def at_zeros(structural: Array) -> jax.Array:
            both = jnp.linalg.solve(structural[:, :n], jnp.hstack([jnp.eye(n), structural[:, n:]]))
            rows = self.zero_rows(both[:, :n, None], (both[:, n:] @ data.functionals)[..., None])
            return jnp.stack([rows[place, own[0], 0] for place, own in enumerate(zeros)])

        structural = jnp.linalg.solve(impact, jnp.hstack([jnp.eye(n), coefficients]))
        units = data.scales if self.weighs_in_data_units else 1.0
        gradient = (jax.jacrev(at_zeros)(structural) * units).reshape(len(zeros), -1)
        return jnp.sum(jnp.log(jnp.abs(jnp.diagonal(jnp.linalg.qr(gradient.T, mode="r")))))

    def log_rarity(
        self, key: jax.Array, impact: Array, values: Array, sizes: Array | None = None
    ) -> jax.Array:
        """For one draw: the log of an unbiased estimate of 1 / P(fresh shocks meet the narrative).

        The shocks are given the signs that they must have, whose probability is a constant.
        """
        restrictions, rows = self.restrictions, self.restrictions.rows
        signs = np.zeros((len(impact), len(rows), 1), np.int8)
        for shock, row, sign in restrictions.shock_signs:
            signs[shock, rows.index(row)] = sign

        def batch(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            turn, hits, trials = carry
            shape = (*signs.shape[:2], NARRATIVE_BATCH)
            shocks = with_noise(Noise.normal, jax.random.fold_in(key, turn), shape)
            shocks = jnp.where(signs != 0, signs * jnp.abs(shocks), shocks)
            shocks = shocks if sizes is None else shocks * sizes[:, None]
            dominates = self.dominance(impact[..., None], values[..., None], shocks)
            holds = jnp.stack(dominates).all(axis=0)
            is_needed = hits + jnp.cumsum(holds) - holds < NARRATIVE_HITS
            return turn + 1, hits + jnp.sum(holds & is_needed), trials + jnp.sum(is_needed)

        def goes_on(carry: tuple[Any, ...]) -> Array:
            return (carry[1] < NARRATIVE_HITS) & (carry[0] < MOST_BATCHES)

        _, hits, trials = jax.lax.while_loop(goes_on, batch, (jnp.zeros((), int),) * 3)
        return jnp.log(trials / jnp.maximum(hits, 1))

    @partial(jax.jit, static_argnums=0)
    def log_density(self, a: Array, b: Array, data: Data) -> jax.Array:
        """Of (A, B) in the data's units, up to a constant; minus infinity where it is ruled out."""
        n, own = len(a), self.restrictions
        a, b = a * data.scales[:n], b * data.scales[n:]
        noise = jnp.linalg.solve(data.regressor_root, (b - a @ data.coefficients).T)
        height = (data.df - n) * jnp.linalg.slogdet(a)[1]
        height -= (jnp.sum(a @ data.squares * a) + jnp.sum(noise**2)) / 2
        impact = jax.lax.stop_gradient(jnp.linalg.inv(a))[..., None]
        values = jax.lax.stop_gradient(jnp.linalg.solve(a, b) @ data.functionals)[..., None]
        shocks = linalg.matmul(a[..., None], self.errors(values, data))
        checks = [
            self.agreement(impact, values, data) >= 0,
            *self.dominance(impact, values, shocks),
        ]
        checks += [sign > 0 for sign in self.signs_of_shocks(shocks)]
        if own.zeros:
            rows, tolerance = self.zero_rows(impact, values)[..., 0], jnp.finfo(a.dtype).eps ** 0.4
            sizes = tolerance * jnp.linalg.norm(rows, axis=1)
            checks += [abs(rows[at, zero[0]]) < sizes[at] for at, zero in enumerate(own.zeros)]
        if own.dominant:
            key = jax.random.key(0, impl=GENERATOR)
            height += self.log_rarity(key, impact[..., 0], values[..., 0])
        return jnp.where(jnp.all(jnp.stack([jnp.all(check) for check in checks])), height, -jnp.inf)
