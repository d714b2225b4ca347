"""The distribution of a weighted sum over each group of units.

The shock that all units share is integrated analytically. Were it simulated, a large group's
density would be a comb, with a narrow tooth for each draw.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from bayesjax.errors import DataError
from bayesjax.panel.laws.law import BLOCK, Law
from bayesjax.panel.laws.predictive import CommonShock, Predictive
from bayesjax.panel.laws.sums import simulated_law
from bayesjax.panel.laws.transformed import Transformed

COMPONENTS = 4000
# Of the sd of the shocks that move a nonlinear sum most, this share stays analytic.
ANALYTIC_SHARE = 0.4
# How far beyond its bound a transformed outcome is followed, short of rounding and overflow.
DEEPEST_LOG = 25.0
# Below this factor on its variance, a 90% interval still covers 87%.
LEAST_INFLATION, SIGNIFICANCE, ROUNDING = 1.2, 0.001, 1e-12


@dataclass(frozen=True)
class Groups:
    """Each unit's group, numbered from zero with none empty, and its weight in that group's sum."""

    codes: np.ndarray
    weights: np.ndarray

    def then(self, outer: "Groups") -> "Groups":
        """Groups of these groups."""
        return Groups(outer.codes[self.codes], outer.weights[self.codes] * self.weights)

    def reduced(self, values: np.ndarray, how: np.ufunc = np.add) -> np.ndarray:
        """(..., unit) -> (..., group), without the weights."""
        order, sizes = np.argsort(self.codes, kind="stable"), np.bincount(self.codes)
        return how.reduceat(values[..., order], np.cumsum(sizes) - sizes, axis=-1)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """(..., unit) -> (..., group). A unit with no weight may lack a value."""
        return self.reduced(np.where(self.weights == 0, 0, self.weights * values))

    def check_no_shared_shocks(self, residuals: np.ndarray, past: np.ndarray, name: object) -> None:
        """Refuse groups within which the (period, unit) residuals are correlated enough to matter.

        Groups that were formed from the `past` outcomes, such as their quartiles, have like
        residuals by selection. So the evidence must also stand once those are regressed out.
        """
        is_member = self.weights != 0
        residuals = np.where(is_member, residuals, np.nan)
        correlation, inflation, p_value = self._intraclass(_net_of(residuals, past[:0]))
        if inflation < LEAST_INFLATION or p_value > SIGNIFICANCE:
            return
        last = pd.DataFrame(past).ffill().to_numpy()[-1]
        summaries = pd.DataFrame({"last": last, "mean": pd.DataFrame(past).mean()})
        ranks = summaries.rank(pct=True).fillna(0.5).to_numpy().T
        if self._intraclass(_net_of(residuals, ranks))[2] > SIGNIFICANCE:
            return
        raise DataError(
            f"The residuals of units in one {name!r} have a correlation of {correlation:.2f}, "
            f"which the model leaves out. So a group's shocks have about {inflation:.1f} times the "
            f"variance that this forecast would give them. Fit a PanelModel with groups={name!r}, "
            "or pass independent=True if those shocks will not recur."
        )

    def _intraclass(self, residuals: np.ndarray) -> tuple[float, float, float]:
        """The correlation r within groups, the factor 1 + r (n - 1) on a sum's variance, and a p.

        r is the mean product of two members' centred residuals, over their variance. Under
        independence, r sqrt(pairs / 2) is about a standardised chi-square with a degree of
        freedom for each group and period.
        """
        is_seen, values = ~np.isnan(residuals), np.nan_to_num(residuals)
        sizes = self.reduced(is_seen * 1.0)
        pairs, variance = sizes * (sizes - 1), np.sum(values**2) / max(is_seen.sum(), 1)
        if not pairs.any() or variance < ROUNDING:
            return 0.0, 1.0, 1.0
        products = np.sum(self.reduced(values) ** 2 - self.reduced(values**2)) / variance
        # Centring leaves two of N independent residuals a correlation of -1 / (N - 1).
        products += np.sum(pairs / np.maximum(sizes.sum(axis=1, keepdims=True) - 1, 1))
        correlation = products / pairs.sum()
        df = pairs.sum() ** 2 / np.sum(pairs**2)  # Satterthwaite's, for groups of unequal size.
        statistic = df + correlation * np.sqrt(df * pairs.sum())
        return correlation, 1 + products / sizes.sum(), chdtrc(df, max(statistic, 0))

    def law(self, units: Law, rng: np.random.Generator) -> Law:
        """Each group's own distribution, from a law that keeps its draws."""
        if isinstance(units, Transformed):
            return self._nonlinear(units, rng)
        assert isinstance(units, Predictive)
        if units.weights is not None:
            units = units.resample(max(COMPONENTS, len(units.location)), rng)
        # Given a draw and each shock's gamma weight the sum is normal, so only those are sampled.
        shock, total = _common_shock(units), self.reduced(self.weights)
        repeats = 1 if units.df is None else -(-COMPONENTS // len(units.location))
        variances = [
            self.reduced((self.weights * _normal_sds(units, slice(None), rng)) ** 2)
            + (total * shock.sd) ** 2
            for _ in range(repeats)
        ]
        location = self.sums(units.location) - total * shock.value
        return Predictive(np.tile(location, (repeats, 1)), np.sqrt(np.concatenate(variances)))

    def simulated_law(self, units: Law, sums: np.ndarray) -> Law:
        """The same for any other outcome, from (simulation, group) sums."""
        sizes = np.where(self.weights == 0, np.inf, abs(self.weights))
        steps = self.reduced(sizes, np.minimum)
        multiples = self.weights / steps[self.codes]
        is_whole = self.reduced(abs(multiples - np.rint(multiples)), np.maximum) < 1e-9
        is_whole &= units.is_whole
        ends = self.reduced(np.sort(units.support * self.weights, axis=0))
        return simulated_law(sums, self.sums(units.mean()), steps * is_whole, ends)

    def _nonlinear(self, units: Transformed, rng: np.random.Generator) -> Law:
        """A mixture of normals on the model's scale or, with weights of both signs, the data's."""
        total, is_mean = self.reduced(self.weights), bool((self.weights >= 0).all())
        size, height = len(units.base.location), max(1, BLOCK // len(self.codes))
        parts = []
        for _ in range(-(-COMPONENTS // size)):
            for start in range(0, size, height):
                ends = self._two_sums(units, slice(start, start + height), is_mean, rng)
                parts.append(units.outcome.forward(ends / total) if is_mean else ends)
        low, high = np.concatenate(parts, axis=1)
        scale = (high - low) / 2
        # A group whose members stay at two bounds in every simulation has no spread at all.
        least = np.maximum(1e-3 * scale.mean(axis=0), 1e-12 * (abs(high).max(axis=0) + 1e-100))
        base = Predictive((high + low) / 2, np.maximum(scale, least))
        if not is_mean:
            return base
        limits = units.outcome.forward(self.sums(units.limited(units.limits)) / total)
        return Transformed(base, units.outcome, limits, total)

    def _two_sums(
        self, units: Transformed, rows: slice, has_bound: bool, rng: np.random.Generator
    ) -> np.ndarray:
        """(2, row, group): simulated sums, one sd below and above in their analytic part."""
        outcome, shock = units.outcome, _common_shock(units.base)
        centre, common_sd = units.base.location[rows] - shock.value[rows], shock.sd[rows]
        sds = _normal_sds(units.base, rows, rng)
        slopes = self.weights * np.exp(outcome.log_slope(np.clip(centre, *units.limits)))
        low, high = outcome.bounds
        slopes *= 1e-9 + ndtr((centre - low) / sds) - ndtr((centre - high) / sds)
        # The direction, among the units' shocks and the common one, in which each sum grows most.
        own, common = slopes * sds, self.reduced(slopes) * common_sd
        length = np.sqrt(self.reduced(own**2) + common**2)
        own, common = own / length[:, self.codes], common / length
        own_shocks, common_shocks = rng.normal(size=own.shape), rng.normal(size=common.shape)
        along = self.reduced(own * own_shocks) + common * common_shocks
        sums = []
        for side in (-1, 1):
            step = along * (np.sqrt(1 - ANALYTIC_SHARE**2) - 1) + side * ANALYTIC_SHARE
            shared = common_sd * (common_shocks + common * step)
            u = centre + sds * (own_shocks + own * step[:, self.codes]) + shared[:, self.codes]
            sums.append(self.sums(units.limited(u)))
            if has_bound:
                sums[-1] += self._beyond_bounds(units, u)
        return np.array(sums)

    def _beyond_bounds(self, units: Transformed, u: np.ndarray) -> np.ndarray | float:
        """A sum is at a bound when all members are, and goes on beyond it with the nearest."""
        outcome, total = units.outcome, 0.0
        reach = np.inf if outcome.transform is None else DEEPEST_LOG
        ends = (outcome.bounds + np.array([-reach, reach]))[:, None]
        has_bound = np.isfinite(outcome.bounds)[:, None]
        y = outcome.inverse(np.clip(u, *np.where(has_bound, ends, units.limits)))
        for side, bound in ((-1, outcome.lower), (1, outcome.upper)):
            if bound is not None:
                gaps = np.where(self.weights > 0, side * self.weights * (y - bound), np.inf)
                total += side * np.maximum(self.reduced(gaps, np.minimum), 0)
        return total


def _net_of(residuals: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """(period, unit) residuals, less each period's regression on one and (k, unit) values."""
    design, left = np.vstack([np.ones(residuals.shape[1]), regressors]).T, residuals.copy()
    for row in left:
        is_seen = ~np.isnan(row)
        row[is_seen] -= design[is_seen] @ np.linalg.lstsq(design[is_seen], row[is_seen])[0]
    return left


def _common_shock(units: Predictive) -> CommonShock:
    zeros = np.zeros((len(units.location), 1))
    return units.shock or CommonShock(zeros, zeros)


def _normal_sds(units: Predictive, rows: slice, rng: np.random.Generator) -> np.ndarray:
    """The sd of each shock, given a draw of its gamma weight."""
    scale = np.broadcast_to(units.scale, units.location.shape)[rows]
    if units.df is None:
        return scale
    return scale * np.sqrt(units.df[rows] / rng.chisquare(units.df[rows], scale.shape))
