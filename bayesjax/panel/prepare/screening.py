"""Which of many covariates a quick fit should have, where they may outnumber the rows."""

from dataclasses import replace

import numpy as np

from bayesjax.panel.prepare.layout import Layout
from bayesjax.panel.prepare.sample import Sample
from bayesjax.panel.priors import Priors

FEWEST_ROWS_EACH = 10


def is_shrunk(layout: Layout, priors: Priors) -> np.ndarray:
    """Of the lags and the common covariates. Those with a prior of the user's own are not."""
    names = layout.common_names
    is_open = np.array([name not in priors.beta for name in names], bool)
    return is_open & (np.arange(len(names)) >= layout.lags) & bool(priors.shrinkage)


def screened(sample: Sample, is_open: np.ndarray) -> np.ndarray:
    """The regressors that are not open, and those that forward selection by the EBIC adds."""
    if not is_open.any():
        return ~is_open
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
