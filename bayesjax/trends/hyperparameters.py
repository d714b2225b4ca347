"""Open hyperparameters: fitted by empirical Bayes, or integrated out on a grid."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from bayesjax.trends.event_study.study import EventStudy
from bayesjax.trends.exact import pre_likelihood
from bayesjax.trends.priors import AR1, SCALE_NAMES, Gaussian, Prior, RandomWalk, moments

# The hyperprior on the sd of the violation's change over one unit of time is half-t.
STEP_DF = 3
# Few changes may all be small by chance, and a hyperprior scaled to them would count them twice.
# This widens it so that intervals come close to Student's where the steps dwarf the noise.
SLACK = 24
# An open drift fits a single change exactly, so the hyperprior alone carries its size to the
# posterior. This multiple of it comes as close to Student's interval.
LONE_CHANGE = 2
# Scales are tried on a grid that is even in logs, this far either way from the typical step.
REACH, SPACING = 12.0, 0.05
RHO_NODES, LARGEST_RHO = 24, 0.999


def open_names(prior: Prior) -> list[str]:
    """The hyperparameters that are not given."""
    return [name for name, value in vars(prior).items() if value is None]


class Yardstick(NamedTuple):
    """The units of the default hyperpriors, which free them of those of the outcome and of time.

    The sd of the violation's change over `spacing` is half-t with the scale step * sqrt(spacing).
    An AR(1)'s autocorrelation over `spacing` is uniform on (0, 1).
    """

    step: Any
    spacing: Any  # the usual distance between two periods

    @classmethod
    def of(cls, study: EventStudy, prior: Prior | None) -> "Yardstick":
        """step^2 = mean(((1 + SLACK / df^2) change^2 + var(change)) / gap), over the pre-periods.

        The changes are net of the prior's drift. An open drift is their mean, at the cost of one
        degree of freedom. Without pre-periods, the smallest standard error stands in.
        """
        pre = study.pre
        s, moves = study.from_last_pre_period()
        all_gaps = np.diff(np.insert(s, pre, 0))
        spacing = float(np.quantile(all_gaps, 0.5, method="lower"))
        if pre == 0:
            return cls(float(np.sqrt(np.diag(study.cov).min() / spacing)), spacing)
        gaps = all_gaps[:pre]
        differences = (np.eye(pre, k=1) - np.eye(pre)) @ moves[:pre]
        changes = differences @ study.estimates
        variances = np.diag(differences @ study.cov @ differences.T)
        drift = prior.drift if isinstance(prior, RandomWalk) else 0.0
        if drift is not None:
            squares = (1 + SLACK / pre**2) * (changes - drift * gaps) ** 2
        elif pre > 1:
            drift = changes.sum() / gaps.sum()
            squares = (1 + SLACK / (pre - 1) ** 2) * (changes - drift * gaps) ** 2
        else:
            squares = (LONE_CHANGE * changes) ** 2
        return cls(float(np.sqrt(np.mean((squares + variances) / gaps))), spacing)

    def rho(self, between_periods: Any) -> Any:
        """An autocorrelation over one unit of time, from that over `spacing`."""
        return between_periods ** (1 / self.spacing)

    def scale(self, prior: Prior, xp: Any = np) -> Any:
        """The prior's scale at which the violation moves by the typical step."""
        if isinstance(prior, AR1):
            return self.step * xp.sqrt(self.spacing / (2 * (1 - prior.rho**self.spacing)))
        return self.step


def empirical_bayes(study: EventStudy, prior: Prior, yardstick: Yardstick) -> tuple[Prior, float]:
    """The prior under which the pre-period estimates are likeliest, and that log-likelihood."""
    names = open_names(prior)
    if "rho" in names:

        def best(rho: float) -> tuple[Prior, float]:
            return empirical_bayes(study, _with(prior, rho=float(yardstick.rho(rho))), yardstick)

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
        squares = yardstick.scale(prior) ** 2 * np.exp(np.arange(-18, 18, 0.3))
        top = _argmax(
            lambda square: likelihood(**{name: np.sqrt(square)})[0], np.append(0, squares)
        )
        fitted[name] = float(np.sqrt(top))
    loglik, drift = likelihood(**fitted)
    return _with(prior, **fitted | ({"drift": float(drift)} if "drift" in names else {})), float(
        loglik
    )


def grid(prior: Prior, yardstick: Yardstick) -> tuple[Prior, np.ndarray]:
    """The prior at every node, with no drift if that is open; and the log weights of the nodes."""
    names, log_weights = open_names(prior), np.zeros(1)
    if isinstance(prior, Gaussian):
        return prior, log_weights
    if isinstance(prior, RandomWalk) and prior.drift is None:
        prior = replace(prior, drift=0.0)
    if "rho" in names:
        nodes, weights = np.polynomial.legendre.leggauss(RHO_NODES)
        prior, log_weights = _with(prior, rho=yardstick.rho((nodes + 1) / 2)), np.log(weights)
    if (name := SCALE_NAMES[type(prior)]) in names:
        logs = np.arange(-REACH, REACH, SPACING * (3 if "rho" in names else 1))[:, None]
        log_weights = log_weights + logs - (STEP_DF + 1) / 2 * np.log1p(np.exp(2 * logs) / STEP_DF)
        prior = _with(prior, **{name: np.exp(logs) * yardstick.scale(prior)})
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
