"""Callaway and Sant'Anna's (2021) event study with a universal base period, and its covariance.

Each cohort's change since its base period, less its controls', is a two-period comparison among
the units that are seen in both. These are averaged by cohort size at each event time. The
covariance is that of the influence functions, summed by cluster, with the error in the sizes.
"""

from collections import defaultdict

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesjax.data.rank import check_rank
from bayesjax.errors import DataError, DataWarning, counted, listing, warn
from bayesjax.trends.event_study.adoption import Adoption

FEW_CLUSTERS, FEW_TREATED = 30, 5
MOST_ITERATIONS, LARGEST_PROPENSITY = 50, 0.999


class EventTime:
    """The running sums over the cohorts at one event time."""

    def __init__(self, units: int) -> None:
        self.total, self.treated, self.influence = 0.0, np.zeros(units), np.zeros(units)

    def add(
        self, units: np.ndarray, treated: np.ndarray, effect: float, influence: np.ndarray
    ) -> None:
        """One cohort, with the weights of the `treated` among its comparison's units."""
        self.total += treated.sum() * effect
        self.treated[units] += treated
        self.influence[units] += treated.sum() * influence + treated * effect

    @property
    def estimate(self) -> float:
        """The mean effect."""
        return self.total / self.treated.sum()

    def by_cluster(self, clusters: np.ndarray) -> np.ndarray:
        """Each cluster's part in the estimate's error."""
        return (
            np.bincount(clusters, self.influence - self.estimate * self.treated)
            / self.treated.sum()
        )


def event_study(
    panel: Adoption, uses_later_cohorts: bool, reference: int, window: tuple[float, float]
) -> tuple[pd.Series, pd.DataFrame]:
    """The estimates by event time, and their covariance."""
    bases = panel.cohorts + reference  # Up to there, a unit is untouched.
    bases[bases >= panel.periods[-1]] = np.inf
    _check_controls(bases, uses_later_cohorts)
    sums: dict[int, EventTime] = defaultdict(lambda: EventTime(len(bases)))
    is_used, uncontrolled = np.zeros(len(bases), dtype=bool), set()
    for place, base in enumerate(panel.periods):
        is_complete = (panel.weights[place] > 0) & ~np.isnan(
            panel.y[place] + panel.x[:, place].sum(axis=0)
        )
        pool = np.flatnonzero(
            is_complete
            & ((bases == base) | (bases > base if uses_later_cohorts else np.isinf(bases)))
        )
        for row, period in enumerate(panel.periods if (bases[pool] == base).any() else ()):
            if (
                period == base
                or not window[0] <= (time := int(period - base + reference)) <= window[1]
            ):
                continue
            units = pool[
                ((bases[pool] == base) | (bases[pool] >= period)) & ~np.isnan(panel.y[row, pool])
            ]
            is_treated, weights = bases[units] == base, panel.weights[place, units]
            if is_treated.all() or not is_treated.any():
                uncontrolled |= {period} if is_treated.any() else set()
                continue
            changes, x = panel.y[row, units] - panel.y[place, units], panel.x[:, place, units]
            try:
                found = difference(changes, is_treated, weights, x, panel.covariates)
            except DataError as error:
                where = f"the cohort of {panel.named(base - reference)} in {panel.named(period)}"
                raise DataError(f"Cannot compare {where} with its controls. {error}") from None
            sums[time].add(units, weights * is_treated, *found)
            is_used[units] = True
    times = pd.Index(sorted(sums), name="time")
    if not (times > reference).any():
        raise DataError(
            "No cohort is seen in its base period and in a later one that has controls."
        )
    thin = [t for t in times if len(np.unique(panel.clusters[sums[t].treated > 0])) < FEW_TREATED]
    if notes := _left_out(panel, bases, is_used, uncontrolled) + _small_samples(
        panel, is_used, thin
    ):
        warn(" ".join(notes), DataWarning)
    errors = np.array([sums[time].by_cluster(panel.clusters) for time in times])
    estimates = pd.Series([sums[time].estimate for time in times], times, name="estimate")
    return estimates, pd.DataFrame(errors @ errors.T, times, times)


def difference(
    changes: np.ndarray,
    is_treated: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    names: list[str],
) -> tuple[float, np.ndarray]:
    """One comparison's effect, and each unit's part in its error.

    With covariates this is the doubly robust estimator of Sant'Anna and Zhao (2020): the controls
    are weighted by their odds of treatment, after a regression of their changes on x.
    """
    treated, controls = weights * is_treated, weights * ~is_treated
    design = _design(x, is_treated, names)
    gram = design * controls @ design.T
    residuals = changes - np.linalg.solve(gram, design @ (controls * changes)) @ design
    odds, scores = controls, None
    if len(design) > 1:
        propensity = _propensity(design, is_treated, weights)
        odds = controls * propensity / (1 - propensity)
        curvature = design * (weights * propensity * (1 - propensity)) @ design.T
        scores = np.linalg.solve(curvature, design * weights * (is_treated - propensity))
    treated, odds = treated / treated.sum(), odds / odds.sum()
    ours, theirs = treated @ residuals, odds @ residuals
    influence = treated * (residuals - ours) - odds * (residuals - theirs)
    if scores is not None:
        influence -= (
            np.linalg.solve(gram, design @ (treated - odds)) @ design * controls * residuals
        )
        influence -= design @ (odds * (residuals - theirs)) @ scores
    return ours - theirs, influence


def _design(x: np.ndarray, is_treated: np.ndarray, names: list[str]) -> np.ndarray:
    """An intercept, and the covariates that vary in this comparison, standardised."""
    varies = np.ptp(x, axis=1) > 0
    x = (x[varies] - x[varies].mean(axis=1, keepdims=True)) / x[varies].std(axis=1, keepdims=True)
    design = np.vstack([np.ones(len(is_treated)), x])
    if len(x) and (~is_treated).sum() <= len(design):
        raise DataError(f"It has {counted((~is_treated).sum(), 'control')}. Use fewer covariates.")
    if len(x):
        kept = [name for name, own in zip(names, varies, strict=True) if own]
        check_rank(
            ["intercept", *kept], design[:, ~is_treated], "constant or collinear among the controls"
        )
    return design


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


def _check_controls(bases: np.ndarray, uses_later_cohorts: bool) -> None:
    if np.isinf(bases).all():
        raise DataError(
            "No unit is treated within the data's periods. cohort must name a column with the "
            "period in which each unit is first treated."
        )
    if not (uses_later_cohorts or np.isinf(bases).any()):
        raise DataError("No unit is never treated. Use control='not-yet'.")


def _left_out(
    panel: Adoption, bases: np.ndarray, is_used: np.ndarray, uncontrolled: set[int]
) -> list[str]:
    is_early, notes = bases < panel.periods[0], []
    reasons = {
        "treated too early to have a base period": is_early,
        "with no usable pair of a base period and another": ~is_used & ~is_early,
    }
    for reason, mask in reasons.items():
        if mask.any():
            notes.append(
                f"Left out {counted(mask.sum(), 'unit')} {reason} ({listing(panel.units[mask])})."
            )
    if (is_late := np.isinf(bases) & np.isfinite(panel.cohorts)).any():
        notes.append(
            f"Treated after the data end, and so counted as never treated: "
            f"{counted(is_late.sum(), 'unit')}."
        )
    if uncontrolled:
        notes.append(
            f"Some cohorts have no controls in {listing(map(panel.named, sorted(uncontrolled)))}."
        )
    if lacking := np.isnan(panel.y[:, is_used] + panel.x[:, :, is_used].sum(axis=0)).sum():
        notes.append(
            f"The panel lacks values, or has a weight of zero, in {counted(lacking, 'cell')}, so "
            "each comparison uses the units that it can."
        )
    return notes


def _small_samples(panel: Adoption, is_used: np.ndarray, thin: list[int]) -> list[str]:
    clusters = len(np.unique(panel.clusters[is_used]))
    if clusters < FEW_CLUSTERS:
        return [f"With {counted(clusters, 'cluster')}, the standard errors are likely too small."]
    few = (
        f"Fewer than {FEW_TREATED} clusters are treated at event time {listing(thin, 8)}, where "
        "the standard errors are too small. window= can leave such times out."
    )
    return [few] * bool(thin)
