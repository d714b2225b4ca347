"""Open hyperparameters: fitted by empirical Bayes, or integrated out on a grid."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from bayesjax.trends.event_study.study import EventStudy
from bayesjax.trends.exact import pre_likelihood
from bayesjax.trends.priors import AR1, SCALE_NAMES, Gaussian, Prior, RandomWalk, moments

# The hyperprior on the sd of the violation's change over one unit of time is half-t.
STEP_DF = 3
# Scales are tried on a grid that is even in logs, this far either way from the typical step.
REACH, SPACING = 12.0, 0.05
RHO_NODES, LARGEST_RHO = 24, 0.999


def open_names(prior: Prior) -> list[str]:
    """The hyperparameters that are not given."""
    return [name for name, value in vars(prior).items() if value is None]


def typical_step(study: EventStudy) -> float:
    """How much the pre-period estimates change around their trend, noise included.

    The root mean square, per unit of time, of the changes and of their standard errors. Without
    pre-periods, the smallest standard error stands in.
    """
    pre, (s, moves) = study.pre, study.from_last_pre_period()
    if pre == 0:
        return float(np.sqrt(np.diag(study.cov).min()))
    s, b, cov = s[:pre], moves[:pre] @ study.estimates, moves[:pre] @ study.cov @ moves[:pre].T
    differences, gaps = np.eye(pre, k=1) - np.eye(pre), np.diff(s, append=0)
    squares = (differences @ (b - s * b[0] / s[0])) ** 2
    variances = np.diag(differences @ cov @ differences.T)
    return float(np.sqrt(np.mean((squares + variances) / gaps)))


def scale_per_step(prior: Prior, xp: Any = np) -> Any:
    """The prior's scale, as a multiple of the sd of the violation's change in one unit of time."""
    return 1 / xp.sqrt(2 * (1 - prior.rho)) if isinstance(prior, AR1) else 1.0


def empirical_bayes(study: EventStudy, prior: Prior) -> tuple[Prior, float]:
    """The prior under which the pre-period estimates are likeliest, and that log-likelihood."""
    names = open_names(prior)
    if "rho" in names:

        def best(rho: float) -> tuple[Prior, float]:
            return empirical_bayes(study, _with(prior, rho=float(rho)))

        rhos = np.linspace(0, LARGEST_RHO, RHO_NODES)
        return best(_argmax(np.vectorize(lambda rho: best(rho)[1]), rhos))

    def likelihood(**values: Any) -> tuple[np.ndarray, np.ndarray]:
        filled = _with(prior, **dict.fromkeys(names, 0.0) | values)
        return pre_likelihood(
            study.estimates,
            study.cov,
            study.s,
            study.pre,
            *moments(filled, study.s, np),
            "drift" in names,
        )

    fitted = {}
    if (name := SCALE_NAMES.get(type(prior))) in names:
        # The search is in the variance, in which a maximum at zero has a slope.
        squares = (scale_per_step(prior) * typical_step(study)) ** 2 * np.exp(
            np.arange(-18, 18, 0.3)
        )
        top = _argmax(
            lambda square: likelihood(**{name: np.sqrt(square)})[0], np.append(0, squares)
        )
        fitted[name] = float(np.sqrt(top))
    loglik, drift = likelihood(**fitted)
    return _with(prior, **fitted | ({"drift": float(drift)} if "drift" in names else {})), float(
        loglik
    )


def grid(study: EventStudy, prior: Prior) -> tuple[Prior, np.ndarray]:
    """The prior at every node, with no drift if that is open; and the log weights of the nodes."""
    names, log_weights = open_names(prior), np.zeros(1)
    if isinstance(prior, Gaussian):
        return prior, log_weights
    if isinstance(prior, RandomWalk) and prior.drift is None:
        prior = replace(prior, drift=0.0)
    if "rho" in names:
        nodes, weights = np.polynomial.legendre.leggauss(RHO_NODES)
        prior, log_weights = _with(prior, rho=(nodes + 1) / 2), np.log(weights)
    if (name := SCALE_NAMES[type(prior)]) in names:
        logs = np.arange(-REACH, REACH, SPACING * (3 if "rho" in names else 1))[:, None]
        log_weights = log_weights + logs - (STEP_DF + 1) / 2 * np.log1p(np.exp(2 * logs) / STEP_DF)
        prior = _with(prior, **{name: np.exp(logs) * typical_step(study) * scale_per_step(prior)})
    flat = {k: np.broadcast_to(v, log_weights.shape).ravel() for k, v in vars(prior).items()}
    return _with(prior, **flat), log_weights.ravel()


def _with(prior: Any, **values: Any) -> Prior:
    return replace(prior, **values)


def _argmax(function: Callable[[Any], np.ndarray], points: np.ndarray) -> float:
    """The best of the points, refined between its neighbours. Ends win ties."""
    heights = function(points)
    best = int(np.argmax(heights))
    low, high = points[max(best - 1, 0)], points[min(best + 1, len(points) - 1)]
    options = {"xatol": 1e-10 * (high - low)}
    refined = minimize_scalar(lambda x: -function(x), bounds=(low, high), options=options)
    at_end = best in (0, len(points) - 1) and -refined.fun < heights[best] + 1e-10
    return float(points[best] if at_end else refined.x)
