"""One cohort against its controls in two periods, by Sant'Anna and Zhao (2020).

With covariates the estimators are doubly robust: the controls are weighted by their odds of
treatment, after a regression of their outcomes on the covariates.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit

from bayesjax.data.rank import check_rank
from bayesjax.errors import DataError, counted

MOST_ITERATIONS, LARGEST_PROPENSITY = 50, 0.999
HEAVY_SHARE = 0.01
# Each observation's part in the error of a number comes with it.
Estimate = tuple[float, np.ndarray]


@dataclass(frozen=True)
class Comparison:
    """The observations are a panel's changes, or the rows of two cross-sections."""

    sizes: np.ndarray  # (cluster,), the cohort's weight in the average over cohorts
    covariates: list[str]
    y: np.ndarray
    x: np.ndarray  # (covariate, observation)
    weights: np.ndarray
    clusters: np.ndarray
    is_treated: np.ndarray
    is_base: np.ndarray | None = None  # None for changes

    @property
    def _periods(self) -> list[tuple[int, np.ndarray]]:
        """The sign and the observations of each period."""
        if self.is_base is None:
            return [(1, np.ones(len(self.y), dtype=bool))]
        return [(1, ~self.is_base), (-1, self.is_base)]

    @property
    def has_treated(self) -> bool:
        """In both periods."""
        return all(self.is_treated[rows].any() for _, rows in self._periods)

    @property
    def has_controls(self) -> bool:
        """In both periods."""
        return not any(self.is_treated[rows].all() for _, rows in self._periods)

    def shares(self) -> np.ndarray:
        """(treated or control, period, cluster): each cluster's share of that cell's weight."""
        sides = (self.weights * self.is_treated, self.weights * ~self.is_treated)
        cells = [side * rows for side in sides for _, rows in self._periods]
        shares = [_shares(np.bincount(self.clusters, cell, len(self.sizes))) for cell in cells]
        return np.reshape(shares, (2, -1, len(self.sizes)))

    def effects_without(self, estimate: Estimate, shares: np.ndarray) -> np.ndarray:
        """The effect with each cluster left out, or NaN where that empties a cell.

        It is effect - sum(influence / (1 - share of the cell)), over the cluster's observations.
        That is exact without covariates. With them, the heavier clusters are left out in fact.
        """
        effect, influence = estimate
        period = 0 if self.is_base is None else self.is_base.astype(int)
        remaining = 1 - shares[(~self.is_treated).astype(int), period, self.clusters]
        changes = influence / np.where(remaining > 0, remaining, np.nan)
        effects = effect - np.bincount(self.clusters, changes, len(self.sizes))
        if self.covariates:
            is_heavy = shares.max(axis=(0, 1)) > HEAVY_SHARE
            for cluster in np.flatnonzero(is_heavy & ~np.isnan(effects)):
                # The formula stands where the rest cannot identify the covariates' coefficients.
                with suppress(DataError):
                    effects[cluster] = self._without(int(cluster)).effect()[0]
        return effects

    def _without(self, cluster: int) -> "Comparison":
        kept = self.clusters != cluster
        arrays: dict[str, Any] = {
            name: values[..., kept]
            for name in ("y", "x", "weights", "clusters", "is_treated", "is_base")
            if (values := getattr(self, name)) is not None
        }
        return replace(self, **arrays)

    def effect(self) -> Estimate:
        """The difference in differences."""
        design = self._design()
        odds, scores = _odds(design, self.is_treated, self.weights)
        gaps = [(sign, *self._gap(rows, design, odds, scores)) for sign, rows in self._periods]
        signs, values, influences = map(np.array, zip(*gaps, strict=True))
        return signs @ values, signs @ influences

    def _design(self) -> np.ndarray:
        """An intercept, and the covariates that vary in this comparison, standardised."""
        varies = np.ptp(self.x, axis=1) > 0
        x = self.x[varies] - self.x[varies].mean(axis=1, keepdims=True)
        design = np.vstack([np.ones(len(self.y)), x / x.std(axis=1, keepdims=True)])
        names = ["intercept", *np.array(self.covariates, dtype=object)[varies]]
        for _, rows in self._periods if len(x) else ():
            controls = design[:, rows & ~self.is_treated]
            if (count := controls.shape[1]) <= len(design):
                raise DataError(f"It has {counted(count, 'control')}. Use fewer covariates.")
            check_rank(names, controls, "constant or collinear among the controls")
        return design

    def _gap(
        self, rows: np.ndarray, design: np.ndarray, odds: np.ndarray, scores: np.ndarray
    ) -> Estimate:
        """How far the treated lie above like controls, among `rows`."""
        treated, odds = _shares(self.weights * self.is_treated * rows), _shares(odds * rows)
        slopes, errors = _regression(design, self.y, self.weights * ~self.is_treated * rows)
        residuals = self.y - slopes @ design
        ours, theirs = treated @ residuals, odds @ residuals
        reweighted = odds * (residuals - theirs)
        influence = treated * (residuals - ours) - reweighted
        influence -= design @ (treated - odds) @ errors + design @ reweighted @ scores
        if self.is_base is None or len(design) == 1:
            return ours - theirs, influence
        # Move the gap from this period's treated rows to those of both periods.
        moved = _shares(self.weights * self.is_treated) - treated
        treated_slopes, treated_errors = _regression(design, self.y, treated)
        gram, shift = design * treated @ design.T, design @ moved
        if not np.allclose(gram @ _inverse(gram) @ shift, shift, atol=1e-6):
            raise DataError(
                "Its rows in one period are too few or too alike to stand for those in the other. "
                "Use fewer covariates, or fewer categories."
            )
        gaps = (treated_slopes - slopes) @ design
        influence += _mean_error(moved + treated, gaps) - _mean_error(treated, gaps)
        return ours - theirs + moved @ gaps, influence + shift @ (treated_errors - errors)


def _shares(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum()


def _mean_error(shares: np.ndarray, values: np.ndarray) -> np.ndarray:
    return shares * (values - shares @ values)


def _inverse(gram: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(gram, 1e-13, hermitian=True)


def _regression(
    design: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted least squares, and each observation's part in the coefficients' errors."""
    projection = _inverse(design * weights @ design.T) @ (design * weights)
    slopes = projection @ y
    return slopes, projection * (y - slopes @ design)


def _odds(
    design: np.ndarray, is_treated: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The controls' weights, and each observation's part in the errors of their logit."""
    if len(design) == 1:
        return weights * ~is_treated, np.zeros_like(design)
    propensity = _propensity(design, is_treated, weights)
    curvature = design * (weights * propensity * (1 - propensity)) @ design.T
    scores = np.linalg.solve(curvature, design * weights * (is_treated - propensity))
    return weights * ~is_treated * propensity / (1 - propensity), scores


def _propensity(design: np.ndarray, is_treated: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A logit by Newton's method, with halved steps, from the intercept alone."""
    index = np.full(len(weights), np.log((weights @ is_treated) / (weights @ ~is_treated)))

    def loglik(index: np.ndarray) -> float:
        return weights @ (is_treated * index - np.logaddexp(0, index))

    for _ in range(MOST_ITERATIONS):
        propensity, height = expit(index), loglik(index)
        curvature = design * (weights * propensity * (1 - propensity)) @ design.T
        score = design @ (weights * (is_treated - propensity))
        step = np.linalg.lstsq(curvature, score, rcond=1e-13)[0]
        if score @ step < 1e-11 * weights.mean():
            break
        step = step @ design
        while loglik(index + step) < height and np.abs(step).max() > 1e-9:
            step /= 2
        index += step
    if propensity.max() > LARGEST_PROPENSITY:
        raise DataError(
            "The covariates predict treatment almost perfectly, so some treated units have no "
            "comparable controls. Use fewer covariates, or drop those units."
        )
    return propensity
