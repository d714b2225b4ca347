"""The posterior under a Gaussian prior, in closed form. Periods ascend, so the pre ones lead.

With b ~ N(delta + (0, tau), Sigma), delta ~ N(m, V) and a flat prior on tau, only b_pre is
informative about delta and the sampling errors, and tau is b_post less their post-period values.
Only (Sigma + V)_pre is inverted, so V may be singular. The functions take NumPy or jax.numpy as
`xp`, and any leading axes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayesjax.trends.priors import Gaussian, Prior, moments


class Normal(NamedTuple):
    """The posterior of [tau, delta, an unknown drift], and the log evidence of the prior."""

    mean: Any
    cov: Any
    log_evidence: Any


def exact_posterior(
    estimates: Any, cov: Any, periods: Any, prior: Prior, effects_prior: Gaussian | None = None
) -> tuple[jax.Array, jax.Array]:
    """The posterior mean and covariance of the effects, as a pure JAX function.

    It checks shapes, not values. `jit`, `grad` and `vmap` work over all arguments but `periods`,
    and the precision is the caller's.

    Args:
        estimates: (K,), without the reference period.
        cov: (K, K).
        periods: time - reference, ascending, as a NumPy array or a list.
        prior: An `AR1`, `RandomWalk` or `Gaussian`, with every hyperparameter given.
        effects_prior: A `Gaussian` of arrays, or None for a flat prior.

    Returns:
        The vector of means and the covariance matrix, over the post-periods.

    Raises:
        ValueError: If the shapes do not match, a hyperparameter is not given, or `periods` does not
            ascend, includes 0 or has no post-period.
    """
    s = np.asarray(periods, dtype=float)
    if s.ndim != 1 or (np.diff(s) <= 0).any() or (s == 0).any() or not (s > 0).any():
        raise ValueError("periods must ascend, leave out 0, and have at least one above it.")
    if any(value is None for value in vars(prior).values()):
        raise ValueError(f"Every hyperparameter must be given, but the prior is {prior}.")
    b, sigma, size = jnp.asarray(estimates), jnp.asarray(cov), len(s)
    if b.shape[-1:] != (size,) or sigma.shape[-2:] != (size, size):
        raise ValueError(
            f"With {size} periods, estimates must have shape ({size},) and cov ({size}, {size}), "
            f"not {b.shape} and {sigma.shape}. Leave out the reference period."
        )
    joint = condition(b, sigma, s, int((s < 0).sum()), *moments(prior, s, jnp), jnp)
    post = int((s > 0).sum())
    if effects_prior is not None:
        joint = with_effects_prior(joint, *moments(effects_prior, s[-post:], jnp), jnp)
    return joint.mean[..., :post], joint.cov[..., :post, :post]


def pre_likelihood(
    b: np.ndarray,
    sigma: np.ndarray,
    s: np.ndarray,
    pre: int,
    m: np.ndarray,
    v: np.ndarray,
    drifts: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The log density of b_pre, at the best further drift if `drifts`; and that drift."""
    c, gap = (sigma + v)[..., :pre, :pre], (b - m)[..., :pre]
    drift = np.zeros(c.shape[:-2])
    if drifts:
        weights = _solve(c, s[:pre], np)
        drift = np.sum(weights * gap, axis=-1) / (weights @ s[:pre])
    return _log_density(gap - drift[..., None] * s[:pre], c, np), drift


def condition(
    b: Any, sigma: Any, s: np.ndarray, pre: int, m: Any, v: Any, xp: Any, drifts: bool = False
) -> Normal:
    """Under a flat prior on tau and, if `drifts`, a flat prior on a further drift in delta."""
    size = len(s)
    eye, none = np.eye(size), np.zeros((1, size))
    # [tau - b_post, delta, drift] = on_delta delta + on_errors errors
    on_delta, on_errors = np.vstack([-eye[pre:], eye, none]), np.vstack([-eye[pre:], 0 * eye, none])
    c, gap = (sigma + v)[..., :pre, :pre], (b - m)[..., :pre]
    shared = (on_delta @ v + on_errors @ sigma)[..., :pre]
    gain = xp.linalg.solve(c, shared.mT).mT
    mean = m @ on_delta.T - b @ on_errors.T + (gain @ gap[..., None])[..., 0]
    cov = on_delta @ v @ on_delta.T + on_errors @ sigma @ on_errors.T - gain @ shared.mT
    log_evidence = _log_density(gap, c, xp)
    if not drifts:
        return Normal(mean, cov, log_evidence)
    weights = _solve(c, s[:pre], xp)
    precision, score = weights @ s[:pre], xp.sum(weights * gap, axis=-1)
    slope = on_delta @ s + np.eye(len(on_delta))[-1] - gain @ s[:pre]
    return Normal(
        mean + slope * (score / precision)[..., None],
        cov + slope[..., :, None] * slope[..., None, :] / precision[..., None, None],
        log_evidence + (score**2 / precision - xp.log(precision)) / 2,
    )


def with_effects_prior(flat: Normal, mean: Any, cov: Any, xp: Any) -> Normal:
    """tau ~ N(mean, cov) acts as one more observation of tau (the appendix's section 3)."""
    post = cov.shape[-1]
    total, gap = flat.cov[..., :post, :post] + cov, mean - flat.mean[..., :post]
    gain = xp.linalg.solve(total, flat.cov[..., :post, :]).mT
    return Normal(
        flat.mean + (gain @ gap[..., None])[..., 0],
        flat.cov - gain @ flat.cov[..., :post, :],
        flat.log_evidence + _log_density(gap, total, xp),
    )


def _solve(matrix: Any, vector: Any, xp: Any) -> Any:
    return xp.linalg.solve(matrix, vector[..., None])[..., 0]


def _log_density(gap: Any, cov: Any, xp: Any) -> Any:
    squares = xp.sum(gap * _solve(cov, gap, xp), axis=-1)
    return -(squares + xp.linalg.slogdet(cov)[1] + cov.shape[-1] * np.log(2 * np.pi)) / 2
