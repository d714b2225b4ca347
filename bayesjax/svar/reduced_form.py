"""The regression of y on x that both kinds of VAR share, with a Minnesota prior as further rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize

from bayesjax.errors import DataError, check_choice, counted, listing
from bayesjax.svar.beliefs import Minnesota
from bayesjax.svar.series import Series

FLAT = Minnesota(lambda0=np.inf, kappa=0)
TIGHTEST, LOOSEST = 0.001, 20.0
# Giannone, Lenza and Primiceri's gamma prior on lambda0, with the mode 0.2 and the sd 0.4.
HYPERPRIOR_SHAPE, HYPERPRIOR_SCALE = 1.6404, 0.3123


@dataclass(frozen=True)
class Regression:
    """Rows are of [x | y], and each `prior` is a Minnesota with the numbers of one equation."""

    series: Series
    has_intercept: bool = True
    earlier: Series | None = None
    earlier_weight: float = 1.0

    @property
    def samples(self) -> list[tuple[Series, float]]:
        """In the order of time, each with the weight of one of its rows."""
        earlier = [] if self.earlier is None else [(self.earlier, self.earlier_weight)]
        return [*earlier, (self.series, 1.0)]

    @property
    def used(self) -> np.ndarray:
        """Which of the series' regressors the model has."""
        places = np.arange(self.series.x.shape[1])
        return (places != self.series.intercept) | self.has_intercept

    def without_unused(self, rows: np.ndarray) -> np.ndarray:
        """Rows of the series' [x | y] as those of the model's."""
        return rows if self.has_intercept else np.delete(rows, self.series.intercept, axis=1)

    @cached_property
    def observed(self) -> np.ndarray:
        """The weighted rows, but for wild ones."""
        calm = [np.sqrt(w) * np.delete(series.rows, series.wild, 0) for series, w in self.samples]
        return self.without_unused(np.vstack(calm))

    @property
    def length(self) -> float:
        """Their weighted number."""
        return sum(weight * (len(series.y) - len(series.wild)) for series, weight in self.samples)

    @cached_property
    def s_root(self) -> np.ndarray:
        """The root of the prior's scale S, which comes from the first sample."""
        return residual_root(self.samples[0][0])

    def is_flat(self, prior: Minnesota) -> np.ndarray:
        """Marks the regressors whose coefficients have a flat prior."""
        is_lag = np.arange(len(self.used)) < self.series.intercept
        return ((prior.lambda0 == np.inf) | (~is_lag & (prior.lambda3 == np.inf)))[self.used]

    def check_length(self, priors: list[Minnesota]) -> None:
        """The data alone must determine the coefficients whose prior is flat."""
        flat = max(self.is_flat(prior).sum() for prior in priors)
        if self.length < (needed := flat + len(self.series.variables)):
            raise DataError(
                f"The model has more coefficients than the data can determine: {flat} per "
                f"equation, with a flat prior, need {needed} observations, and {self.length:g} "
                f"remain after {counted(self.series.lags, 'lag')}. Lower lags, or use "
                "minnesota=bayesjax.svar.Minnesota()."
            )

    def coefficient_rows(self, prior: Any) -> np.ndarray:
        """A row for each regressor: [I | prior mean] over its prior sd. A flat prior gives zero."""
        series = self.series
        decay = np.arange(1.0, series.lags + 1) ** prior.lambda1
        of_lags = np.outer(decay, np.linalg.norm(self.s_root, axis=0))
        outside = np.vstack([sample.outside[series.lags :] for sample, _ in self.samples])
        weights = np.append(of_lags, np.append(1, outside.std(axis=0)) / prior.lambda3)
        means = np.eye(len(weights), len(self.s_root)) * _persistence(prior, series.variables)
        rows = weights[:, None] / prior.lambda0 * np.hstack([np.eye(len(weights)), means])
        return self.without_unused(rows[self.used])

    def variance_rows(self, prior: Any) -> np.ndarray:
        """Those that give the errors' covariance the prior scale 2 kappa S."""
        return np.pad(np.sqrt(2 * prior.kappa) * self.s_root, [(0, 0), (self.used.sum(), 0)])

    def inverse_wishart(self, prior: Any) -> tuple[np.ndarray, float]:
        """All of the prior's rows, and Omega's df: 2 kappa + n - 1, less the flat regressors."""
        rows = np.vstack([self.coefficient_rows(prior), self.variance_rows(prior)])
        return rows, float(2 * prior.kappa + len(self.s_root) - 1 - self.is_flat(prior).sum())

    def log_marginal_likelihood(self, prior: Minnesota) -> float:
        """Up to a constant that no lambda changes (Giannone, Lenza and Primiceri 2015)."""
        rows, df = self.inverse_wishart(prior)
        triangle = np.linalg.qr(np.vstack([rows, self.observed]), mode="r")
        of_x, of_y = np.split(np.log(np.abs(np.diag(triangle))), [self.used.sum()])
        weights = np.diag(rows)[: len(of_x)]
        volume = np.log(weights[weights > 0]).sum() - of_x.sum()
        return float(len(of_y) * volume - (df + self.length) * of_y.sum())

    def with_chosen_tightness(self, prior: Minnesota) -> tuple[Minnesota, str]:
        """The prior with a number for lambda0="auto", and a note of that."""
        if prior.lambda0 != "auto":
            return prior, ""

        def loss(log_lambda: float) -> float:
            lambda0 = np.exp(log_lambda)
            hyperprior = (HYPERPRIOR_SHAPE - 1) * log_lambda - lambda0 / HYPERPRIOR_SCALE
            return -self.log_marginal_likelihood(replace(prior, lambda0=lambda0)) - hyperprior

        grid = np.linspace(np.log(TIGHTEST), np.log(LOOSEST), 18)
        best = 1 + int(np.argmin([loss(value) for value in grid[1:-1]]))
        found = optimize.minimize_scalar(loss, bounds=grid[[best - 1, best + 1]])
        chosen = float(f"{np.exp(found.x):.3g}")  # So that every machine has the same model.
        note = f"lambda0 is {chosen:g}, its likeliest value given the reduced form's data."
        return replace(prior, lambda0=chosen), note


def checked_prior(prior: Any) -> Minnesota:
    """A model's `minnesota`, which is flat if none is given."""
    if not isinstance(prior, Minnesota | None):
        raise ValueError(f"minnesota must be a bayesjax.svar.Minnesota, not {prior!r}.")
    return prior or FLAT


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
