"""The spatial panel's likelihood, and the ways to maximise it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from bayesjax.errors import ConvergenceError, DataError, listing
from bayesjax.spatial.kernels.determinants import log_determinants, slopes
from bayesjax.spatial.prepare.problem import Problem

MOST_ITERATIONS = 2000
TOLERANCE = 1e-11
# A unit's variance this far below the mean is on its way to zero, where the likelihood is infinite.
COLLAPSED_VARIANCE = 1e-12
ERROR_GRID = 15


@dataclass(frozen=True)
class Likelihood:
    """At one error_rho, in standard units, with the fixed effects concentrated out."""

    problem: Problem
    # splm and Elhorst lag the demeaned outcome; explicit dummies would demean the lag.
    lags_demeaned_outcome: bool
    error_rho: float = 0.0
    # Whether period effects are integrated out, which leaves N - 1 units (Lee and Yu 2010).
    corrects_periods: bool = False

    def columns(self, variances: np.ndarray) -> np.ndarray:
        """Z as it gives the shocks e."""
        columns = self.as_shocks(self.problem.standardised(), variances)
        if self.lags_demeaned_outcome:
            columns[-2] = (self.problem.sample.matrices[0] @ columns[-1].T).T
        return columns

    def as_shocks(self, values: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Demeaned (..., T, N) values, filtered and then freed of any period effects again."""
        sample = self.problem.sample
        values = sample.filtered(values, self.error_rho)
        if sample.fixed_effects != "both":
            return values
        return self.without_period_effects(values, variances)

    def without_period_effects(self, values: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """The residuals of (..., N) values, from weighted least squares on the loadings."""
        weights = self._loadings / variances / self._period_precision(variances)
        return values - (values @ weights)[..., None] * self._loadings

    @property
    def _loadings(self) -> np.ndarray:
        """How a period effect enters the shocks."""
        sample = self.problem.sample
        return sample.filtered(np.ones(len(sample.units)), self.error_rho)

    def _period_precision(self, variances: np.ndarray) -> float:
        return float(np.sum(self._loadings**2 / variances))

    def regress(self, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weighted regressions of [lags, y] on the rest: their coefficients and residuals."""
        x, rest = np.split(self.columns(variances), [len(self.problem.sample.coefs)])
        cross = np.einsum("atn,btn->ab", x / variances, np.concatenate([x, rest]))
        coefficients = np.linalg.solve(cross[:, : len(x)], cross[:, len(x) :])
        return coefficients, rest - np.tensordot(coefficients.T, x, 1)

    def variances(self, residuals: np.ndarray, periods: float) -> np.ndarray:
        """Each unit's, or their mean for all."""
        own = (residuals**2).sum(axis=0) / periods
        if own.min() < COLLAPSED_VARIANCE * own.mean() and self.problem.unit_variances:
            units = self.problem.sample.units[own < COLLAPSED_VARIANCE * own.mean()]
            raise DataError(
                f"The likelihood has no maximum: the model can fit unit {listing(units)} "
                "exactly. Use variances='common', or fit(), whose prior keeps variances positive."
            )
        return own if self.problem.unit_variances else np.full(len(own), own.mean())

    def by_period(self, rho: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """The log-likelihood, at the best coefficients."""
        problem = self.problem
        residuals = np.tensordot(np.append(-rho, 1), self.regress(variances)[1], 1)
        logs = -(np.log(2 * np.pi * variances) + residuals**2 / variances).sum(axis=1) / 2
        if problem.errors is not None:
            logs += log_determinants(problem.errors.determinants, np.array([self.error_rho]))
        if len(rho):
            logs += log_determinants(problem.determinants, rho) @ problem.sample.active
        return logs

    def _height(self, rho: np.ndarray, variances: np.ndarray) -> float:
        """What is maximised: the log-likelihood, less any part that period effects absorb."""
        sample, total = self.problem.sample, self.by_period(rho, variances).sum()
        if self.corrects_periods:
            total -= len(sample.periods) * np.log(self._period_precision(variances)) / 2
        if self.corrects_periods and len(rho):
            absorbed = log_determinants(self.problem.period_table, rho)
            total -= absorbed @ sample.active.sum(axis=1)
        return float(total)

    @property
    def bounds(self) -> np.ndarray:
        """Of each rho that there is. Nearer the end, two poles would cancel to rounding error."""
        margin = 1e-4 if self.corrects_periods else 1e-9
        return self.problem.support[: self.problem.sample.rho_count] * (1 - margin)

    @property
    def _rho_guess(self) -> np.ndarray:
        return self.problem.least_squares[len(self.problem.sample.coefs) :].copy()

    def at_best_error_rho(self) -> "Likelihood":
        """By a grid first, since rho and error_rho can have two peaks between them."""
        if self.problem.errors is None:
            return self

        def loss(error_rho: float) -> float:
            trial = replace(self, error_rho=error_rho)
            try:
                return -trial._height(*trial.joint())
            except (ConvergenceError, DataError):  # If there is no maximum anywhere, we say so.
                return 1e300

        low, high = np.asarray(self.problem.errors.support) * (1 - 1e-9)
        grid = np.union1d(np.linspace(low, 0, ERROR_GRID // 2), np.linspace(0, high, ERROR_GRID))
        best = 1 + int(np.argmin([loss(value) for value in grid[1:-1]]))
        found = optimize.minimize_scalar(
            loss, bounds=grid[[best - 1, best + 1]], options={"xatol": 1e-9 * high}
        )
        return replace(self, error_rho=float(found.x))

    def joint(self) -> tuple[np.ndarray, np.ndarray]:
        """rho and the variances, by maximising over each in turn."""
        sample = self.problem.sample
        rho = self._rho_guess
        variances, residuals = np.ones(len(sample.units)), None
        point = np.append(rho / self.bounds[:, 1], np.log(variances))
        for _ in range(MOST_ITERATIONS):
            if residuals is None or self.problem.unit_variances:
                residuals = self.regress(variances)[1]
            form = np.einsum("atn,btn->ab", residuals / variances, residuals)
            for regime in range(len(rho)):
                rho[regime] = self._best_rho(form, rho, regime)
            shocks = np.tensordot(np.append(-rho, 1), residuals, 1)
            if self.corrects_periods:  # The period effects take this share of a unit's variance.
                leverages = self._loadings**2 / variances / self._period_precision(variances)
                taken = leverages if self.problem.unit_variances else leverages.mean()
                shocks /= np.sqrt(1 - taken)
            variances = self.variances(shocks, len(sample.periods))
            before, point = point, np.append(rho / self.bounds[:, 1], np.log(variances))
            if np.abs(point - before).max() < TOLERANCE:
                return rho, variances
        raise ConvergenceError(
            "The likelihood's maximum was not reached. Use variances='common', or fit()."
        )

    def _best_rho(self, form: np.ndarray, rho: np.ndarray, regime: int) -> float:
        def score(value: float) -> float:
            trial = np.where(np.arange(len(rho)) == regime, value, rho)
            slope = slopes(self.problem.determinants, trial)[regime]
            if self.corrects_periods:
                slope -= slopes(self.problem.period_table, trial)[regime]
            periods = self.problem.sample.active[regime].sum()
            return periods * slope + form[regime] @ np.append(-trial, 1)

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

        def loss(rho: np.ndarray) -> float:
            return -self.by_period(rho, variances(rho)).sum()

        limits = {"maxiter": MOST_ITERATIONS, "maxfev": 2 * MOST_ITERATIONS}
        options = limits | {"xatol": 1e-8 * self.bounds[:, 1].min(), "fatol": 1e-8}
        best = optimize.minimize(
            loss, self._rho_guess, method="Nelder-Mead", bounds=self.bounds, options=options
        )
        if not best.success:
            raise ConvergenceError("The two-step maximum was not reached. Use method='joint'.")
        return best.x, variances(best.x)
