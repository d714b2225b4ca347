"""Intervals that bound the violation of parallel trends, and give it no prior.

The restrictions are those of Rambachan and Roth (2023). Steps of the violation are per unit of
time, and it is measured from the last period without an effect.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import ndtr, ndtri

from bayesjax.errors import DataError, DataWarning, check_choice, check_level, warn
from bayesjax.trends.event_study.study import EventStudy
from bayesjax.trends.mixture import square_root
from bayesjax.trends.sensitivity import breakdown_value, checked_sizes

KINDS = {"relative": "robust credible interval", "smooth": "confidence interval"}
SOBOL_POWER = 14
# The share of a confidence interval's error that a sign or monotonicity restriction is given.
RESTRICTED_SHARE = 0.2
MOST_DOUBLINGS = 20
DIRECTIONS = {None: 0, "+": 1, "increasing": 1, "-": -1, "decreasing": -1}


class Bounds:
    """One weighted sum of the effects under one kind of bound, as a function of M.

    It is held in units of that sum's standard error, `sd`.
    """

    def __init__(
        self, study: EventStudy, kind: str, weights: Any, level: float, sign: Any, monotone: Any
    ) -> None:
        check_level(level)
        if sign is not None:
            check_choice("sign, unless None,", sign, ("+", "-"))
        if monotone is not None:
            check_choice("monotone, unless None,", monotone, ("increasing", "decreasing"))
        if not study.pre:
            raise DataError("Bounds need at least one pre-treatment period besides the reference.")
        self.kind = kind
        self.pre = study.pre
        self.weights = weights
        self.level = level
        self.sign = DIRECTIONS[sign]
        self.slope = DIRECTIONS[monotone]
        self.s, moves = study.from_last_pre_period()
        cov = moves @ study.cov @ moves.T
        self.sd = float(np.sqrt(weights @ cov[study.pre :, study.pre :] @ weights))
        self.estimates = moves @ study.estimates / self.sd
        self.cov = cov / self.sd**2

    def table(self, values: Any) -> pd.DataFrame:
        """A row for each M."""
        values = checked_sizes(self.kind, values)
        columns = pd.Index(["lower", "upper"], name=f"{self.level:.0%} {KINDS[self.kind]}")
        table = pd.DataFrame(map(self.interval, values), pd.Index(values, name="M"), columns)
        if (is_empty := table["lower"] > table["upper"]).any():
            warn(
                f"The data contradict the sign or monotone restriction up to M = "
                f"{values[is_empty].max():g}, so those intervals are empty.",
                DataWarning,
            )
        return table.mask(is_empty, axis=0)

    def interval(self, m: float) -> np.ndarray:
        """Its two ends, in the outcome's units."""
        ends = self._credible(m) if self.kind == "relative" else self._confident(m / self.sd)
        return self.sd * ends

    def breakdown(self) -> float:
        """The least M at which the interval includes zero."""
        unit = 1 if self.kind == "relative" else self.sd / self.s[self.pre] ** 2
        steps = unit / 4 * 2.0 ** np.arange(MOST_DOUBLINGS)
        return breakdown_value(lambda m: max(self.interval(m) * [1, -1]) / self.sd, steps, 1e-6)

    @cached_property
    def _reach(self) -> tuple[float, float]:
        """The least and the greatest bias, if no later step is larger than one."""
        gaps = np.diff(self.s[self.pre :], prepend=0)
        levels = np.tril(np.ones((len(gaps),) * 2)) * gaps
        limits = (-(self.slope <= 0) * 1.0, (self.slope >= 0) * 1.0)
        allowed = {"A_ub": -self.sign * levels, "b_ub": 0 * gaps, "bounds": limits}
        biases = self.weights @ levels
        return optimize.linprog(biases, **allowed).fun, -optimize.linprog(-biases, **allowed).fun

    @cached_property
    def _draws(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Given draws of the pre-periods: their largest step, and the sum's mean and sd."""
        from scipy.stats import qmc

        pre, cov = self.pre, self.cov
        points = qmc.Sobol(pre, rng=0).random_base2(SOBOL_POWER)
        errors = ndtri(np.clip(points, 1e-12, 1 - 1e-12)) @ square_root(cov[:pre, :pre])
        steps = np.diff(self.estimates[:pre] + errors, append=0) / np.diff(self.s[:pre], append=0)
        gain = np.linalg.solve(cov[:pre, :pre], shared := cov[:pre, pre:] @ self.weights)
        means = self.weights @ self.estimates[pre:] + errors @ gain
        return np.abs(steps).max(axis=1), means, np.sqrt(max(1 - gain @ shared, 1e-6))

    def _credible(self, m: float) -> np.ndarray:
        """The shortest interval that holds the whole identified set with this probability.

        That is Giacomini and Kitagawa's (2021) region, under a flat prior on the estimates.
        """
        (largest, means, sd), (least, most) = self._draws, self._reach
        lows, highs = means - m * largest * most, means - m * largest * least
        first, last = lows.min() - 9 * sd, highs.max() + 9 * sd

        def upper_for(lower: float) -> float:
            below = ndtr((lower - lows) / sd)
            return optimize.brentq(
                lambda upper: np.maximum(ndtr((upper - highs) / sd) - below, 0).mean() - self.level,
                lower,
                last,
            )

        highest = optimize.brentq(
            lambda x: ndtr((x - lows) / sd).mean() - 0.999 * (1 - self.level), first, last
        )
        best = optimize.minimize_scalar(lambda x: upper_for(x) - x, bounds=(first, highest))
        return np.array([best.x, upper_for(best.x)])

    def _confident(self, m: float) -> np.ndarray:
        """The fixed-length interval, cut by Bonferroni where the restrictions bound one side."""
        is_one_sided = [abs(end) < 1e-9 for end in self._reach]
        spare = RESTRICTED_SHARE * (1 - self.level) * any(is_one_sided)
        ends = self._fixed_length(m, self.level + spare)
        plain = self.weights @ self.estimates[self.pre :]
        if is_one_sided[0]:
            ends[1] = min(ends[1], plain - ndtri(spare / sum(is_one_sided)))
        if is_one_sided[1]:
            ends[0] = max(ends[0], plain + ndtri(spare / sum(is_one_sided)))
        return ends

    def _fixed_length(self, m: float, level: float) -> np.ndarray:
        """Around the linear estimator whose worst bias and sd give the shortest interval."""
        pre, times = self.pre, np.insert(self.s, self.pre, 0)
        # Each column is the violation from a change of slope at one period, at its largest.
        kinks = np.maximum(times[:, None] - times[1:-1], 0) * (times[2:] - times[:-2]) / 2
        kinks = np.delete(kinks - kinks[pre], pre, axis=0)
        # The estimators that no linear trend biases. Each free number is the bias from one kink.
        system = np.vstack([kinks[:pre, : pre - 1].T, self.s[:pre]])
        of_post = np.append(self.weights @ kinks[pre:, : pre - 1], self.weights @ self.s[pre:])
        inverse = np.linalg.inv(system)
        base = np.append(-inverse @ of_post, self.weights)
        directions = np.pad(inverse[:, :-1], [(0, len(self.weights)), (0, 0)])
        unavoidable = np.abs(self.weights @ kinks[pre:, pre - 1 :]).sum()

        def half_length(parts: np.ndarray) -> tuple[float, np.ndarray]:
            """Of the free numbers' positive and negative parts, with its gradient."""
            estimator = base + directions @ np.subtract(*parts.reshape(2, pre - 1))
            sd = np.sqrt(estimator @ self.cov @ estimator)
            ratio = m * (unavoidable + parts.sum()) / sd
            excess = optimize.brentq(
                lambda z: ndtr(z) - ndtr(-z - 2 * ratio) - level, -9, 9, xtol=1e-14
            )
            slope, of_sd = np.tanh(ratio * (ratio + excess)), estimator @ self.cov @ directions / sd
            by_sd = ratio + excess - ratio * slope
            return sd * (ratio + excess), m * slope + by_sd * np.append(of_sd, -of_sd)

        parts = np.zeros(2 * (pre - 1))
        if len(parts):
            options = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 5000}
            positive = optimize.Bounds(0)
            parts = optimize.minimize(
                half_length, parts, jac=True, bounds=positive, options=options
            ).x
        centre = (base + directions @ np.subtract(*parts.reshape(2, pre - 1))) @ self.estimates
        return centre + half_length(parts)[0] * np.array([-1, 1])
