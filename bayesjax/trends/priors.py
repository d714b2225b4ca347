"""Priors on the violation of parallel trends, delta_s, where s = time - reference.

A hyperparameter is a number; None, which leaves it open; or a NumPyro distribution, which leaves
it open with that hyperprior.
"""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from bayesjax.errors import check_finite


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AR1:
    """The treated group's own shock is a stationary AR(1), and delta is its change since s = 0.

    Args:
        rho: Its autocorrelation from one unit of time to the next.
        sd: Its stationary standard deviation, not that of its innovations.
    """

    rho: Any = None
    sd: Any = None

    def __post_init__(self) -> None:
        _check_number("rho", self.rho, "between -1 and 1", lambda rho: -1 < rho < 1)
        _check_number("sd", self.sd, "at least 0", lambda sd: sd >= 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RandomWalk:
    """delta is a random walk in both directions from s = 0.

    Args:
        drift: Its mean change per unit of time.
        scale: The standard deviation of that change. At zero the trend is linear.
    """

    drift: Any = None
    scale: Any = None

    def __post_init__(self) -> None:
        _check_number("drift", self.drift, "finite", lambda drift: True)
        _check_number("scale", self.scale, "at least 0", lambda scale: scale >= 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gaussian:
    """Any normal prior: on the violation in all periods, or on the effects in the post-periods.

    Args:
        mean: A number, a Series by period, or an array in ascending order of time without the
            reference period.
        cov: One variance for independent periods, a labelled data frame, or an array in that
            same order. It may be singular.
    """

    mean: Any
    cov: Any


@dataclass(frozen=True)
class Custom:
    """Any other prior on the violation. It is sampled by NUTS.

    Args:
        violation: A JAX function of (the dict of parameters, s) that returns delta. s is the NumPy
            array of time - reference, ascending and without zero.
        priors: {parameter: NumPyro distribution}.
    """

    violation: Callable[[dict[str, Any], np.ndarray], Any]
    priors: Mapping[str, Any]


Prior = AR1 | RandomWalk | Gaussian
SCALE_NAMES: dict[type, str] = {AR1: "sd", RandomWalk: "scale"}


def open_names(prior: Prior) -> list[str]:
    """The hyperparameters that are not given."""
    return [name for name, value in vars(prior).items() if value is None]


def moments(prior: Prior, s: np.ndarray, xp: Any = np) -> tuple[Any, Any]:
    """The mean (..., K), without an open drift, and the covariance (..., K, K)."""
    if isinstance(prior, Gaussian):
        cov = xp.asarray(prior.cov)
        return prior.mean * xp.ones(len(s)), cov * xp.eye(len(s)) if cov.ndim == 0 else cov
    row, column = np.abs(s)[:, None], np.abs(s)
    if isinstance(prior, RandomWalk):
        overlap = np.minimum(row, column) * (np.outer(s, s) > 0)
        scale = xp.asarray(prior.scale)[..., None, None]
        drift = xp.asarray(0.0 if prior.drift is None else prior.drift)
        return drift[..., None] * s, scale**2 * overlap
    rho, sd = (xp.asarray(value)[..., None, None] for value in (prior.rho, prior.sd))
    apart = np.abs(s[:, None] - s)
    # rho ** 0 would have no gradient at rho = 0.
    between = xp.where(apart == 0, 1, rho ** np.where(apart == 0, 1, apart))
    return xp.zeros(len(s)), sd**2 * (between - rho**row - rho**column + 1)


def _check_number(name: str, value: Any, rule: str, holds: Callable[[float], bool]) -> None:
    """Arrays and tracers pass, so that priors can be batched."""
    if isinstance(value, numbers.Real | str):
        check_finite(name, value)
        if not holds(float(value)):
            raise ValueError(f"{name} must be {rule}, not {value!r}.")
