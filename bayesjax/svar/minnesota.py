"""The Minnesota prior as further rows of a regression."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayesjax.errors import DataError, check_choice, counted, listing
from bayesjax.svar.beliefs import Minnesota
from bayesjax.svar.series import Series

Sample = tuple[Series, float]  # with the weight of each of its rows


def observed_rows(samples: Sequence[Sample]) -> tuple[np.ndarray, float]:
    """The weighted rows of [x | y] but for wild ones, and their weighted number."""
    calm = [(np.delete(series.rows, series.wild, 0), weight) for series, weight in samples]
    weighted = np.vstack([np.sqrt(weight) * rows for rows, weight in calm])
    return weighted, sum(weight * len(rows) for rows, weight in calm)


def flat_regressors(series: Series, prior: Minnesota, shock: str | None = None) -> np.ndarray:
    """Marks those whose coefficients in this shock's equation have a flat prior."""
    has_flat_lags = prior.lambda0 != "auto" and prior._number("lambda0", shock) == np.inf
    is_flat = np.full(series.x.shape[1], has_flat_lags)
    is_flat[series.lags * len(series.variables) :] |= prior._number("lambda3", shock) == np.inf
    return is_flat


def residual_root(series: Series) -> np.ndarray:
    """The upper triangular root of S, the covariance of univariate autoregressions' residuals."""
    x, y = (np.delete(own, series.wild, 0) for own in (series.x, series.y))
    (length, n), lags = y.shape, series.lags
    if length < lags + 1 + n:
        raise DataError(
            "The model has more coefficients than the data and the prior can determine: "
            f"{counted(length, 'observation')} remain after {counted(lags, 'lag')}, and the "
            f"autoregressions that scale the prior need {lags + 1 + n}. Lower lags, or add rows."
        )
    residuals = np.empty((length, n))
    for j in range(n):
        own = np.column_stack([x[:, j : n * lags : n], y[:, j]])
        own -= own.mean(axis=0)
        residuals[:, j] = own[:, -1] - own[:, :-1] @ np.linalg.lstsq(own[:, :-1], own[:, -1])[0]
    root = np.linalg.qr(residuals, mode="r") / np.sqrt(length)
    exact = np.abs(np.diag(root)) <= 1e-9 * y.std(axis=0)
    if exact.any():
        raise DataError(
            f"The past predicts {listing(map(repr, np.array(series.variables)[exact].tolist()))} "
            "without error, as it does a constant or a trend. Remove it, or make it exogenous."
        )
    return root


def prior_rows(
    samples: Sequence[Sample], prior: Minnesota, s_root: np.ndarray, shock: str | None = None
) -> np.ndarray:
    """A row of [x | y] for each regressor of this shock's equation. Flat priors give zeros."""
    series = samples[-1][0]
    n, k, lags = len(series.variables), len(series.regressors), series.lags
    decay = np.arange(1.0, lags + 1) ** prior._number("lambda1", shock)
    spreads = np.append(1, np.vstack([s.outside[lags:] for s, _ in samples]).std(axis=0))
    weights = np.append(
        np.outer(decay, np.linalg.norm(s_root, axis=0)), spreads / prior._number("lambda3", shock)
    )
    means = np.eye(k, n) * _persistence(prior, series.variables)
    return weights[:, None] / prior._number("lambda0", shock) * np.hstack([np.eye(k), means])


def _persistence(prior: Minnesota, variables: list[str]) -> np.ndarray:
    if not isinstance(prior.persistence, Mapping):
        values = np.array(prior.persistence, dtype=float)
        if values.ndim and len(values) != len(variables):
            raise ValueError(
                f"persistence has {len(values)} values, but the variables are "
                f"{', '.join(variables)}. Give one for each, or a dict by variable."
            )
        return np.broadcast_to(values, len(variables))
    given = {str(name): value for name, value in prior.persistence.items()}
    for name in given:
        check_choice("A variable in persistence", name, variables)
    return np.array([given.get(name, 1.0) for name in variables])
