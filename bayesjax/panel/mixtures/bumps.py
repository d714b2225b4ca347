"""A Metropolis step for each probit stick, with the memberships summed out.

Given the memberships a weight can move by only about 1 / sqrt(N), though components that overlap
leave it much freer. This step adds to each process a multiple of its covariance with one knot.
That changes its value at the knot, which is standard normal, and nothing that is independent of
it, so no matrix is factorised.

With breaks V_k and likelihoods L_k, a unit's marginal likelihood is head_k + reach_k tail_k, where

    tail_k = V_k L_k + (1 - V_k) tail_k+1

and the other two depend on the earlier sticks alone. So the sticks take turns from last to first.
"""

from itertools import accumulate
from operator import mul

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc

from bayesjax.compiling.compiler import materialised
from bayesjax.mcmc import metropolis
from bayesjax.numerics import linalg
from bayesjax.numerics.noise import Noise
from bayesjax.numerics.types import Array

# What a unit says of a stick depends on how the components overlap, so each step guesses anew.
INFORMATION = (0.003, 0.2)
WIDTH = 2.0
MOST_UNROLLED = 48  # knots


def at_units(values: Array, basis: Array) -> jax.Array:
    """(K - 1, m) values at the knots, as (K - 1, N). XLA is slow at so thin a matrix product."""
    if len(basis) > MOST_UNROLLED:
        return jnp.matmul(values, basis)
    return materialised(linalg.dot(values.T[..., None], basis[:, None]))


def tails(zeta: Array) -> jax.Array:
    """Phi(-|zeta|)."""
    return materialised(erfc(materialised(jnp.abs(zeta) / 2**0.5)) / 2)


def _breaks(zeta: Array) -> tuple[jax.Array, jax.Array]:
    """Phi(zeta) and Phi(-zeta)."""
    tail = tails(zeta)
    return jnp.where(zeta < 0, tail, 1 - tail), jnp.where(zeta < 0, 1 - tail, tail)


def move(
    noise: Noise, values: Array, covariances: Array, knots: Array, basis: Array, likelihoods: Array
) -> tuple[Array, jax.Array]:
    """The new values, and the (K, N) weights times the `likelihoods`.

    Each stick has one of the `knots`, and (K - 1, m) `covariances` with it.
    """
    sticks, single = len(values), likelihoods.dtype
    basis = materialised(basis.astype(single))
    zeta, bumps = (at_units(own.astype(single), basis) for own in (values, covariances))
    broken, left = _breaks(zeta)
    reaches = jnp.stack(_reaches(left)[:-1])
    heads = jnp.stack([*accumulate(reaches * broken * likelihoods[:-1], initial=0 * zeta[0])][:-1])

    low, high = INFORMATION
    information = low * (high / low) ** noise.uniform((sticks,)) * linalg.total(reaches * bumps**2)
    # A Crank-Nicolson step, which leaves the prior as it is.
    shares = jnp.minimum(WIDTH**2 / information, 1)
    own = jnp.take_along_axis(values, knots[:, None], axis=1)[:, 0]
    sd = jnp.sqrt(variances := jnp.take_along_axis(covariances, knots[:, None], axis=1)[:, 0])
    changes = (jnp.sqrt(1 - shares) - 1) * own + jnp.sqrt(shares) * sd * noise.normal((sticks,))
    changes /= variances
    proposed = _breaks(zeta + changes.astype(single)[:, None] * bumps)

    def turn(tail: Array, stick: tuple) -> tuple[Array, Array]:
        head, reach, likelihood, threshold, *both = stick
        old, new = (broken * likelihood + left * tail for broken, left in both)
        ratios = (head + reach * new) / (head + reach * old)
        is_taken = linalg.total(materialised(jnp.log(ratios))) > threshold
        return jnp.where(is_taken, new, old), is_taken

    thresholds = jnp.log(noise.uniform((sticks,)))
    by_stick = heads, reaches, likelihoods[:-1], thresholds, (broken, left), proposed
    is_taken = jax.lax.scan(turn, likelihoods[-1], by_stick, reverse=True)[1][:, None]
    broken, left = metropolis.chosen(is_taken, proposed, (broken, left))
    *earlier, last = _reaches(left)
    weights = jnp.stack([*map(mul, earlier, broken), last])
    return values + is_taken * changes[:, None] * covariances, weights * likelihoods


def _reaches(left: Array) -> list[jax.Array]:
    """What is left of the stick before each of the K components."""
    return [*accumulate(left, mul, initial=jnp.ones_like(left[0]))]
