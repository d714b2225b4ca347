"""The posterior under a Gaussian prior, in closed form. Periods ascend, so the pre ones lead.

The estimates are b = delta + (0, tau) + e, with e ~ N(0, Sigma) and delta ~ N(m, V). So tau is
b_post - delta_post - e_post, and it is enough to regress delta and e on the estimates that are
informative about them: b_pre under a flat prior on tau, and all of b under a normal one. Only
those estimates' covariance is inverted, so V may be singular. The functions take NumPy or
jax.numpy as `xp`, and any leading axes.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bayesjax.trends.event_study.study import EventStudy
from bayesjax.trends.priors import Gaussian, Prior, moments, open_names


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
    if open_names(prior):
        raise ValueError(f"Every hyperparameter must be given, but the prior is {prior}.")
    b, sigma, size = jnp.asarray(estimates), jnp.asarray(cov), len(s)
    if b.shape[-1:] != (size,) or sigma.shape[-2:] != (size, size):
        raise ValueError(
            f"With {size} periods, estimates must have shape ({size},) and cov ({size}, {size}), "
            f"not {b.shape} and {sigma.shape}. Leave out the reference period."
        )
    study = EventStudy(pd.Index(s), 0, s, cast(Any, b), cast(Any, sigma))
    joint = posterior(study, prior, effects_prior, jnp)
    post = len(study.post)
    return joint.mean[..., :post], joint.cov[..., :post, :post]


def informative(
    study: EventStudy, prior: Prior, effects: Gaussian | None, xp: Any = np
) -> tuple[Any, Any]:
    """The informative estimates less their prior mean, and their prior covariance."""
    m, v = moments(prior, study.s, xp)
    gap = study.estimates - m
    total = study.cov + v
    if effects is None:
        return gap[..., : study.pre], total[..., : study.pre, : study.pre]
    mean, cov = moments(effects, study.s[study.pre :], xp)
    post = np.eye(len(study.s))[study.pre :]
    return gap - mean @ post, total + post.T @ cov @ post


def pre_likelihood(study: EventStudy, prior: Prior) -> tuple[np.ndarray, Any]:
    """The log density of b_pre, at the best drift if that is open; and that drift."""
    gap, total = informative(study, prior, None)
    if "drift" not in open_names(prior):
        return _log_density(gap, total, np), None
    s = study.s[: study.pre]
    drift = _best_drift(gap, total, s)[0]
    return _log_density(gap - drift[..., None] * s, total, np), drift


def posterior(study: EventStudy, prior: Prior, effects: Gaussian | None, xp: Any = np) -> Normal:
    """Of [tau, delta, drift]. An open drift has a flat prior; a given one is reported as zero."""
    m, v = moments(prior, study.s, xp)
    gap, total = informative(study, prior, effects, xp)
    s = study.s[: gap.shape[-1]]
    eye = np.eye(len(study.s))
    # [tau - b_post, delta, drift] = on_delta delta + on_errors e
    on_delta = np.vstack([-eye[study.pre :], eye, 0 * eye[:1]])
    on_errors = np.vstack([-eye[study.pre :], 0 * eye, 0 * eye[:1]])
    shared = (on_delta @ v + on_errors @ study.cov)[..., : len(s)]
    gain = xp.linalg.solve(total, shared.mT).mT
    mean = m @ on_delta.T - study.estimates @ on_errors.T + (gain @ gap[..., None])[..., 0]
    cov = on_delta @ v @ on_delta.T + on_errors @ study.cov @ on_errors.T - gain @ shared.mT
    log_evidence = _log_density(gap, total, xp)
    if "drift" in open_names(prior):
        drift, precision = _best_drift(gap, total, s)
        slope = on_delta @ study.s + np.eye(len(on_delta))[-1] - gain @ s
        mean = mean + slope * drift[..., None]
        cov = cov + slope[..., :, None] * slope[..., None, :] / precision[..., None, None]
        log_evidence += (drift**2 * precision - np.log(precision)) / 2
    return Normal(mean, cov, log_evidence)


def _best_drift(gap: np.ndarray, total: np.ndarray, s: np.ndarray) -> tuple[Any, Any]:
    """The slope of gap on s by generalised least squares, and its precision."""
    weights = np.linalg.solve(total, s)
    return np.vecdot(weights, gap) / (weights @ s), weights @ s


def _log_density(gap: Any, cov: Any, xp: Any) -> Any:
    squares = xp.sum(gap * xp.linalg.solve(cov, gap[..., None])[..., 0], axis=-1)
    return -(squares + xp.linalg.slogdet(cov)[1] + cov.shape[-1] * np.log(2 * np.pi)) / 2
