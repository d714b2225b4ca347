"""How a conclusion depends on the scale of the prior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from bayesjax.errors import check_level
from bayesjax.trends import plots
from bayesjax.trends.priors import AR1, SCALE_NAMES, Gaussian
from bayesjax.trends.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POINTS = 41


@dataclass(frozen=True)
class Sensitivity:
    """A weighted sum of the effects, by the prior's scale.

    Attributes:
        table: Its `mean`, `sd`, `lower` and `upper` at each scale.
        breakdown: The smallest scale at which the interval includes zero. It is 0 if the interval
            does so from the start, and infinite if it never does.
    """

    table: pd.DataFrame
    breakdown: float
    _in_use: float
    _level: float

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """The curve with its band, the breakdown value and the fit's own scale.

        Args:
            ax: The axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.
        """
        return plots.sensitivity(self.table, self.breakdown, self._in_use, self._level, ax)

    def __repr__(self) -> str:
        where = f"from {self.table.index.name} = {self.breakdown:.4g}"
        verdict = f"includes zero {where}" if np.isfinite(self.breakdown) else "never includes zero"
        rows = self.table.iloc[:: max(1, len(self.table) // 8)].to_string(
            float_format="{:.4g}".format
        )
        return f"The {self._level:.0%} interval {verdict}; the fit has {self._in_use:.4g}.\n{rows}"


def sensitivity(
    problem: Problem, sampler: str, fitted: pd.Series, weights: Any, scales: Any, level: float
) -> Sensitivity:
    """By default the curve runs to twice the breakdown value or the fit's own scale."""
    check_level(level)
    prior: Any = problem.prior
    name = SCALE_NAMES.get(type(prior), "multiple")
    in_use = float(fitted.get(name, 1.0))

    def at(scale: float) -> pd.Series:
        if isinstance(prior, Gaussian):
            scaled = replace(prior, cov=prior.cov * scale**2)
        else:
            scaled = replace(prior, **{name: float(scale)})
        mixture = replace(problem, prior=scaled).for_sampler(sampler).exact[0]
        return mixture.part(0, len(weights)).mapped(weights[None]).table(level).iloc[0]

    at_rest = AR1(rho=0.0) if isinstance(prior, AR1) else prior
    unit = 1.0 if isinstance(prior, Gaussian) else problem.yardstick.scale(at_rest)
    # The end that is nearer to zero must cross it before the sign can change.
    end, sign = ("lower", 1) if at(0.0)["lower"] > 0 else ("upper", -1)
    steps = unit * np.exp(np.arange(-6, 12, 0.25))
    breakdown = breakdown_value(lambda scale: sign * at(scale)[end], steps, 1e-10)
    if scales is None:
        widest = max(in_use, breakdown if np.isfinite(breakdown) else 0)
        scales = np.linspace(0, 2 * (widest or unit), POINTS)
    scales = checked_sizes("scales", scales)
    table = pd.DataFrame(map(at, scales)).set_axis(pd.Index(scales, name=name))
    return Sensitivity(table, breakdown, in_use, level)


def checked_sizes(name: str, sizes: Any) -> np.ndarray:
    """The sizes of the violation that a user wants tried."""
    sizes = np.atleast_1d(np.asarray(sizes, dtype=float))
    if sizes.ndim > 1 or not len(sizes) or not (np.isfinite(sizes) & (sizes >= 0)).all():
        raise ValueError(f"{name} must be a list of finite numbers, none below zero.")
    return sizes


def breakdown_value(distance: Callable[[float], float], steps: np.ndarray, rtol: float) -> float:
    """The least size at which an interval's distance from zero is gone, sought along `steps`."""
    if distance(0.0) <= 0:
        return 0.0
    for low, high in pairwise([0.0, *steps]):
        if distance(high) <= 0:
            return brentq(distance, low, high, xtol=rtol * high)
    return np.inf
