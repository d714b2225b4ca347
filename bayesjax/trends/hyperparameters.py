"""Open hyperparameters: fitted by empirical Bayes, or integrated out on a grid."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from bayesjax.trends.event_study.study import EventStudy
from bayesjax.trends.exact import pre_likelihood
from bayesjax.trends.priors import AR1, SCALE_NAMES, Prior, RandomWalk, open_names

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


def empirical_bayes(study: EventStudy, prior: Any, yardstick: Yardstick) -> tuple[Prior, float]:
    """The prior under which the pre-period estimates are likeliest, and that log-likelihood."""
    if "rho" in open_names(prior):

        def best(rho: float) -> tuple[Prior, float]:
            return empirical_bayes(study, replace(prior, rho=float(yardstick.rho(rho))), yardstick)

        rhos = np.linspace(0, LARGEST_RHO, RHO_NODES)
        return best(_argmax(np.vectorize(lambda rho: best(rho)[1]), rhos))
    if (name := SCALE_NAMES.get(type(prior))) in open_names(prior):
        # The search is in the variance, in which a maximum at zero has a slope.
        variances = np.append(0, yardstick.scale(prior) ** 2 * np.exp(np.arange(-18, 18, 0.3)))
        variance = _argmax(
            lambda at: pre_likelihood(study, replace(prior, **{name: np.sqrt(at)}))[0], variances
        )
        prior = replace(prior, **{name: float(np.sqrt(variance))})
    loglik, drift = pre_likelihood(study, prior)
    return prior if drift is None else replace(prior, drift=float(drift)), float(loglik)


def grid(prior: Any, yardstick: Yardstick) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The values of an open rho and an open scale at every node, and the nodes' log weights."""
    nodes = {}
    log_weights = np.zeros(1)
    if "rho" in open_names(prior):
        points, weights = np.polynomial.legendre.leggauss(RHO_NODES)
        nodes["rho"] = yardstick.rho((points + 1) / 2)
        log_weights = np.log(weights)
    if (name := SCALE_NAMES.get(type(prior))) in open_names(prior):
        logs = np.arange(-REACH, REACH, _log_spacing(prior))[:, None]
        log_weights = log_weights + logs - (STEP_DF + 1) / 2 * np.log1p(np.exp(2 * logs) / STEP_DF)
        nodes[name] = np.exp(logs) * yardstick.scale(replace(prior, **nodes))
    nodes = {name: np.broadcast_to(at, log_weights.shape).ravel() for name, at in nodes.items()}
    return nodes, log_weights.ravel()


def within_cells(
    prior: Any, yardstick: Yardstick, nodes: dict[str, np.ndarray], uniforms: np.ndarray
) -> dict[str, np.ndarray]:
    """Drawn nodes, spread by (2, ...) uniforms over the cells that they stand for.

    The grid gives moments exactly, but quantiles of its nodes would be only as fine as it is.
    """
    spread = {}
    if "rho" in nodes:
        # Each Gauss-Legendre node lies between two running sums of the weights.
        edges = np.append(0, np.cumsum(np.polynomial.legendre.leggauss(RHO_NODES)[1] / 2))
        cell = np.searchsorted(edges, nodes["rho"] ** yardstick.spacing) - 1
        spread["rho"] = yardstick.rho(edges[cell] + uniforms[0] * np.diff(edges)[cell])
    if (name := SCALE_NAMES.get(type(prior), "")) in nodes:
        steps = nodes[name] / yardstick.scale(replace(prior, **nodes))
        steps *= np.exp((uniforms[1] - 0.5) * _log_spacing(prior))
        spread[name] = steps * yardstick.scale(replace(prior, **spread))
    return spread


def _log_spacing(prior: Prior) -> float:
    return SPACING * (3 if "rho" in open_names(prior) else 1)


def _argmax(function: Callable[[Any], np.ndarray], points: np.ndarray) -> float:
    """The best of the points, refined between its neighbours. Ends win ties."""
    heights = function(points)
    best = int(np.argmax(heights))
    low, high = points[max(best - 1, 0)], points[min(best + 1, len(points) - 1)]
    options = {"xatol": 1e-10 * (high - low)}
    refined = minimize_scalar(lambda x: -function(x), bounds=(low, high), options=options)
    at_end = best in (0, len(points) - 1) and -refined.fun < heights[best] + 1e-10
    return float(points[best] if at_end else refined.x)
