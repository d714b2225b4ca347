"""Maximum likelihood, its Fisher information, and the Vuong test."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import ndtr

from bayesjax.data.memory import check_memory
from bayesjax.errors import ConvergenceWarning, DataError, DataWarning, counted, listing, warn
from bayesjax.spatial import determinants
from bayesjax.spatial.effects import impact_multipliers
from bayesjax.spatial.problem import Problem
from bayesjax.spatial.sample import ONLY_REGIME

FEW_PERIODS = 15
MOST_ITERATIONS = 2000
TOLERANCE = 1e-11
# A unit's variance this far below the mean is on its way to zero, where the likelihood is infinite.
COLLAPSED_VARIANCE = 1e-12


@dataclass(frozen=True, repr=False)
class MaximumLikelihood:
    """The result of `SpatialPanelModel.mle`.

    Attributes:
        params: "rho", or "rho[regime]" for each regime, then the coefficients by name.
        std_errors: From the analytical Fisher information.
        cov: The covariance matrix of `params`.
        variances: The shocks' variance, by unit.
        loglik: The log-likelihood at the estimates.
    """

    params: pd.Series
    std_errors: pd.Series
    cov: pd.DataFrame
    variances: pd.Series
    loglik: float
    _period_logliks: np.ndarray = field(compare=False)
    _problem: Problem = field(compare=False)

    def summary(self) -> pd.DataFrame:
        """Estimates, standard errors, z statistics and two-sided p-values."""
        z = self.params / self.std_errors
        return pd.DataFrame(
            {"estimate": self.params, "se": self.std_errors, "z": z, "pvalue": 2 * ndtr(-z.abs())}
        )

    def impacts(self) -> pd.DataFrame:
        """LeSage and Pace's direct, indirect and total impacts at the estimates."""
        sample = self._problem.sample
        rho, beta = np.split(self.params.to_numpy(), [len(sample.regimes)])
        direct, total = (np.outer(m, beta).ravel() for m in impact_multipliers(self._problem, rho))
        index = pd.MultiIndex.from_product([sample.regimes, sample.coefs], names=["regime", "coef"])
        table = pd.DataFrame({"direct": direct, "indirect": total - direct, "total": total}, index)
        return table[(index.get_level_values("coef") != "intercept") | bool(sample.fixed_effects)]

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format)
        return f"{self._problem.title}; log-likelihood {self.loglik:.2f}\n\n{table}"


@dataclass(frozen=True)
class _Likelihood:
    """The likelihood in standard units, with the fixed effects concentrated out."""

    problem: Problem
    # splm and Elhorst lag the demeaned outcome; explicit dummies would demean the lag.
    lags_demeaned_outcome: bool

    def columns(self, variances: np.ndarray | None) -> np.ndarray:
        columns = self.problem.standardised(None if variances is None else 1 / variances)
        if self.lags_demeaned_outcome:
            columns[-2] = (self.problem.sample.matrices[0] @ columns[-1].T).T
        return columns

    def regress(self, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weighted regressions of [lags, y] on X: their coefficients and residuals."""
        x, rest = np.split(self.columns(variances), [len(self.problem.sample.coefs)])
        cross = np.einsum("atn,btn->ab", x / variances, np.concatenate([x, rest]))
        coefficients = np.linalg.solve(cross[:, : len(x)], cross[:, len(x) :])
        return coefficients, rest - np.tensordot(coefficients.T, x, 1)

    def variances(self, residuals: np.ndarray, periods: float) -> np.ndarray:
        own = (residuals**2).sum(axis=0) / periods
        if own.min() < COLLAPSED_VARIANCE * own.mean() and self.problem.unit_variances:
            units = self.problem.sample.units[own < COLLAPSED_VARIANCE * own.mean()]
            raise DataError(
                f"The likelihood has no maximum: the model can fit unit {listing(units)} "
                "exactly. Use variances='common', or fit(), whose prior keeps variances positive."
            )
        return own if self.problem.unit_variances else np.full(len(own), own.mean())

    def by_period(self, rho: np.ndarray, variances: np.ndarray) -> np.ndarray:
        residuals = np.tensordot(np.append(-rho, 1), self.regress(variances)[1], 1)
        fit = (np.log(2 * np.pi * variances) + residuals**2 / variances).sum(axis=1)
        jacobians = np.asarray(determinants.log_determinants(self.problem.determinants, rho))
        return jacobians @ self.problem.sample.active - fit / 2

    @property
    def bounds(self) -> np.ndarray:
        return self.problem.support * (1 - 1e-9)

    def joint(self) -> tuple[np.ndarray, np.ndarray]:
        """rho and the variances, by maximising over each in turn."""
        sample, rho = self.problem.sample, np.array(self.problem.data.rho_guess)
        variances = np.ones(len(sample.units))
        for _ in range(MOST_ITERATIONS):
            residuals, old = (
                self.regress(variances)[1],
                np.append(rho / self.bounds[:, 1], np.log(variances)),
            )
            form = np.einsum("atn,btn->ab", residuals / variances, residuals)
            for regime in range(len(rho)):
                rho[regime] = self._best_rho(form, rho, regime)
            variances = self.variances(
                np.tensordot(np.append(-rho, 1), residuals, 1), len(sample.periods)
            )
            if (
                np.abs(np.append(rho / self.bounds[:, 1], np.log(variances)) - old).max()
                < TOLERANCE
            ):
                return rho, variances
        warn(
            "The likelihood's maximum was not reached. Try variances='common'.", ConvergenceWarning
        )
        return rho, variances

    def _best_rho(self, form: np.ndarray, rho: np.ndarray, regime: int) -> float:
        def score(value: float) -> float:
            trial = np.where(np.arange(len(rho)) == regime, value, rho)
            slope = determinants.slopes(self.problem.determinants, trial)[regime]
            return self.problem.sample.active[regime].sum() * slope + form[regime] @ np.append(
                -trial, 1
            )

        low, high = self.bounds[regime]
        if score(low) <= 0 or score(high) >= 0:
            return low if score(low) <= 0 else high
        return optimize.brentq(score, low, high, xtol=1e-14 * high)

    def two_step(self) -> tuple[np.ndarray, np.ndarray]:
        """The paper's estimator: given rho, variances from least squares and one weighted step."""
        sample = self.problem.sample
        sharing = 1 if self.problem.unit_variances else len(sample.units)
        periods = len(sample.periods) - len(sample.coefs) / sharing
        if periods <= 0:
            raise DataError(
                f"The two-step estimator needs more periods ({len(sample.periods)}) than "
                f"regressors ({len(sample.coefs)}). Use method='joint'."
            )
        unweighted = self.regress(np.ones(len(sample.units)))[1]

        def variances(rho: np.ndarray) -> np.ndarray:
            return self.variances(np.tensordot(np.append(-rho, 1), unweighted, 1), periods)

        best = optimize.minimize(
            lambda rho: -self.by_period(rho, variances(rho)).sum(),
            self.problem.data.rho_guess,
            method="Nelder-Mead",
            bounds=self.bounds,
            options={
                "xatol": 1e-8 * self.bounds[:, 1].min(),
                "fatol": 1e-8,
                "maxiter": MOST_ITERATIONS,
                "maxfev": 2 * MOST_ITERATIONS,
            },
        )
        if not best.success:
            warn("The two-step maximum was not reached. Try method='joint'.", ConvergenceWarning)
        return best.x, variances(best.x)

    def information(self, rho: np.ndarray, beta: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """The Fisher information on [beta, rho], net of the fixed effects and variances.

        With G = W (I - rho W)^-1, the expected lag G (X beta + fixed effects) acts as rho's
        regressor, and G's traces are added for the part of the lag that is made of shocks.
        """
        sample, columns = self.problem.sample, self.columns(variances)
        residuals = np.tensordot(np.concatenate([-beta, -rho, [1]]), columns, 1)
        levels = columns if self.lags_demeaned_outcome else sample.columns / self.problem.scales[-1]
        systematic = np.tensordot(np.append(-rho, 1), levels[len(beta) :], 1) - residuals
        expected, traces, diagonals = [], [], []
        for matrix, value, active in zip(sample.matrices, rho, sample.active, strict=True):
            g = determinants.factorise(matrix, value).solve(matrix.toarray())
            expected.append(active[:, None] * (systematic @ g.T))
            traces.append(active.sum() * (np.sum(g * g.T) + (1 / variances) @ g**2 @ variances))
            diagonals.append(active.sum() * g.diagonal())
        lags = np.array(expected)
        if not self.lags_demeaned_outcome:
            lags = (
                sample.demeaned(lags, 1 / variances)
                - self.problem.centres[len(beta) : -1, None, None] / self.problem.scales[-1]
            )
        regressors = np.concatenate([columns[: len(beta)], lags])
        shared = np.array(diagonals)
        if not self.problem.unit_variances:
            shared = shared.sum(axis=1, keepdims=True) / np.sqrt(len(variances))
        information = np.einsum("atn,btn->ab", regressors / variances, regressors)
        information[len(beta) :, len(beta) :] += np.diag(traces) - 2 * shared @ shared.T / len(
            sample.periods
        )
        return information


def maximise(problem: Problem, method: str) -> MaximumLikelihood:
    """Estimate by "joint", "dummies" or "two-step"."""
    sample, scale = problem.sample, problem.scales[-1]
    size = len(sample.units)
    what = f"The standard errors of {size:,} units' maximum likelihood"
    check_memory(3 * 8 * size**2, what, "Use fit(), which keeps the weights sparse.")
    row_sums = sample.matrices[0].sum(axis=1)
    # Only then does lagging the demeaned outcome also remove the fixed effects.
    is_splm_case = sample.active[0].all() and np.ptp(row_sums) <= 1e-6 * np.abs(row_sums).max()
    is_splm_case &= sample.fixed_effects == "both" and not problem.unit_variances
    likelihood = _Likelihood(problem, bool(is_splm_case) and method == "joint")
    rho, variances = likelihood.two_step() if method == "two-step" else likelihood.joint()
    at_bound = (np.abs(likelihood.bounds - rho[:, None]) < 1e-6 * problem.support[:, 1:]).any(
        axis=1
    )
    if at_bound.any():
        regimes = listing(np.array(sample.regimes)[at_bound])
        warn(
            f"rho is at the end of its support in {regimes}, where standard errors do not apply.",
            ConvergenceWarning,
        )
    if problem.unit_variances and len(sample.periods) < FEW_PERIODS:
        warn(
            f"With {counted(len(sample.periods), 'period')}, each unit's variance is poorly known, "
            "and these standard errors are too small. Use fit(), or variances='common'.",
            DataWarning,
        )
    beta = likelihood.regress(variances)[0] @ np.append(-rho, 1)

    matrix, offset = problem.to_user_units
    rho_names = (
        ["rho"] if sample.regimes == [ONLY_REGIME] else [f"rho[{name}]" for name in sample.regimes]
    )
    names, order = rho_names + sample.coefs, np.roll(np.arange(len(offset)), len(rho))
    cov = (matrix @ np.linalg.inv(likelihood.information(rho, beta, variances)) @ matrix.T)[
        np.ix_(order, order)
    ]
    by_period = likelihood.by_period(rho, variances) - size * np.log(scale)
    return MaximumLikelihood(
        params=pd.Series((matrix @ np.append(beta, rho) + offset)[order], names),
        std_errors=pd.Series(np.sqrt(cov.diagonal()), names),
        cov=pd.DataFrame(cov, names, names),
        variances=pd.Series(variances * scale**2, sample.units),
        loglik=float(by_period.sum()),
        _period_logliks=by_period,
        _problem=problem,
    )


def vuong(first: MaximumLikelihood, second: MaximumLikelihood) -> pd.Series:
    """Vuong's test of two non-nested models, with the periods as independent observations.

    The `statistic` is sqrt(T) mean(d) / sqrt(mean(d^2)), for the periods' differences d in
    log-likelihood. It is positive where `first` fits better; `pvalue` is two-sided.
    """
    if not (isinstance(first, MaximumLikelihood) and isinstance(second, MaximumLikelihood)):
        raise ValueError("vuong compares two results of SpatialPanelModel.mle().")
    if not np.array_equal(first._problem.sample.y, second._problem.sample.y):
        raise DataError(
            "The two models have different outcomes, units or periods. Use the same data."
        )
    differences = first._period_logliks - second._period_logliks
    if np.abs(differences).max() < 1e-9:
        raise ValueError("The two models fit identically, so there is nothing to test.")
    statistic = differences.sum() / np.linalg.norm(differences)
    return pd.Series({"statistic": statistic, "pvalue": 2 * ndtr(-abs(statistic))}, name="vuong")
