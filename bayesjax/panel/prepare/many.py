"""What a shrinkage prior needs prepared, for covariates that may outnumber the rows."""

from dataclasses import replace

import numpy as np

from bayesjax.panel.blocks.arrays import Equations, Shrinking
from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.sample import Sample

FEWEST_ROWS_EACH = 10
# About the variance of the unit effects over that of the shocks, which only the sampler's speed
# depends on.
VARIANCE_RATIO = 0.3


def is_shrunk(layout: Layout, given: tuple[int, ...]) -> np.ndarray:
    """Of the lags and the common covariates. Those with a prior of the user's own are not."""
    places = np.arange(len(layout.common_names))
    return (places >= layout.lags) & ~np.isin(places, given)


def screened(sample: Sample, is_open: np.ndarray) -> np.ndarray:
    """Which regressors a quick fit should have: those not open, and any that lower the EBIC."""
    used = sample.observed
    fixed, y = np.concatenate([sample.x[~is_open], sample.w])[:, used], sample.y[used]
    rest = np.vstack([sample.x[:, used], y])
    sizes = np.sum(rest**2, axis=1)
    rest -= np.linalg.lstsq(fixed.T, rest.T)[0].T @ fixed
    is_kept, penalty = ~is_open, np.log(len(y)) + 2 * np.log(max(is_open.sum(), 1))
    for _ in range(min(is_open.sum(), len(y) // FEWEST_ROWS_EACH)):
        squares = np.sum(rest**2, axis=1)
        gains = (rest[:-1] @ rest[-1]) ** 2 / np.where(squares > 1e-9 * sizes, squares, np.inf)[:-1]
        if gains[best := gains.argmax()] <= -np.expm1(-penalty / len(y)) * squares[-1]:
            break
        is_kept[best] = True
        rest -= np.outer(rest @ rest[best] / squares[best], rest[best])
    return is_kept


def only(sample: Sample, is_kept: np.ndarray) -> Sample:
    """With these of the regressors in x."""
    return sample if is_kept.all() else replace(sample, x=sample.x[is_kept])


def shrinking(
    equations: Equations, sets: np.ndarray, variance: float, relative_scale: float, by_period: bool
) -> Shrinking:
    """From a regression with normal unit effects, and shocks of this variance."""
    x, used = np.array(equations.x), np.asarray(equations.observed)
    axes = (2,) if by_period else (1, 2)
    x -= (
        used
        * x.sum(axis=axes, keepdims=True)
        / np.maximum(used[None].sum(axis=axes, keepdims=True), 1)
    )
    sums, flat = x.sum(axis=1), x.reshape(len(x), -1)
    information = (
        flat @ flat.T - (sums / (used.sum(axis=0) + 1 / VARIANCE_RATIO)) @ sums.T
    ) / variance
    information += np.eye(len(x)) * 1e-6 * information.diagonal().mean()
    error = np.sqrt(variance / used.sum())
    return Shrinking(sets * 1.0, np.full(2, relative_scale * error), information)
