"""Maximum-likelihood estimates, their standard errors, and the Vuong test."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from bayesjax.data.memory import check_memory
from bayesjax.errors import DataError, DataWarning, check_count, counted, listing, warn
from bayesjax.results.fit import Variables, draw_dataset
from bayesjax.spatial.fiscal.effects import network_effects
from bayesjax.spatial.impacts import impacts
from bayesjax.spatial.kernels.corrections import has_equal_row_sums
from bayesjax.spatial.mle.information import information, score_bias
from bayesjax.spatial.mle.likelihood import Likelihood
from bayesjax.spatial.prepare.checks import choice_notes
from bayesjax.spatial.prepare.problem import Problem

# From these lengths on, the plain standard errors are close to right, and match other software.
LONG_FOR_ONE_VARIANCE, LONG_FOR_UNIT_VARIANCES = 15, 30
SHORTEST_FOR_UNIT_VARIANCES = 8
# A bias of this many standard errors leaves a 90% interval covering 0.85.
TOLERATED_BIAS = 0.55
# The corrected time lag keeps a bias of about sqrt(N / T^3) standard errors.
MOST_UNITS_PER_CUBE, STEP = 0.5, 1e-7
PERIODS_NOTE = (
    "Period effects bias the plain maximum toward negative spillovers, so they are integrated "
    "out. corrected=False gives the plain maximum."
)


@dataclass(frozen=True, repr=False)
class MaximumLikelihood:
    """The result of `SpatialPanelModel.mle`.

    Attributes:
        params: "rho", or "rho[regime]" for each regime; "error_rho"; then the coefficients.
        std_errors: From the analytical Fisher information, or empty where they cannot be trusted.
        cov: The covariance matrix of `params`.
        variances: The shocks' variance, by unit.
        loglik: The log-likelihood at the estimates, before any correction of a time lag.
    """

    params: pd.Series
    std_errors: pd.Series
    cov: pd.DataFrame
    variances: pd.Series
    loglik: float
    _period_logliks: np.ndarray = field(compare=False)
    _problem: Problem = field(compare=False)
    _notes: list[str] = field(compare=False)

    def summary(self) -> pd.DataFrame:
        """Estimates, standard errors, z statistics and two-sided p-values.

        Returns:
            A row per parameter.
        """
        z = self.params / self.std_errors
        return pd.DataFrame(
            {"estimate": self.params, "se": self.std_errors, "z": z, "pvalue": 2 * ndtr(-z.abs())}
        )

    def impacts(self, run: Literal["short", "long"] = "short") -> pd.DataFrame:
        """LeSage and Pace's direct, indirect and total impacts at the estimates.

        Args:
            run: "short", or "long" for the impacts of a lasting change in a dynamic model.

        Returns:
            A row per regime and regressor.
        """
        found = impacts(self._problem, self._as_draws(self.params.to_numpy()[None]), run)
        return found.isel(chain=0, draw=0, drop=True).to_dataframe(["regime", "coef"])

    def simulated_impacts(
        self, run: Literal["short", "long"] = "short", *, draws: int = 4000, seed: int = 0
    ) -> xr.Dataset:
        """`SpatialFit.impacts` at draws from the estimates' normal distribution.

        Args:
            run: "short", or "long" for a dynamic model.
            draws: How many to simulate. Those with a rho outside its support are drawn again.
            seed: The same seed gives the same draws.

        Returns:
            Draws for `effects_table` and `plot_effects`.

        Raises:
            DataError: If the estimates have no standard errors.
        """
        return impacts(self._problem, self._simulated(draws, seed), run)

    def network_effects(
        self,
        regime: str | None = None,
        exposure: Any = None,
        shares: Any = None,
        plan: Any = None,
        *,
        orders: int = 5,
        draws: int = 4000,
        seed: int = 0,
    ) -> xr.Dataset:
        """`SpatialFit.network_effects` at draws from the estimates' normal distribution.

        Args:
            regime: The regime in which the plan acts; optional if there is only one.
            exposure: How much of the plan falls on each unit. The default is one.
            shares: Each unit's weight in the aggregate. The default is 1 / N.
            plan: A coefficient's name, {coefficient: weight}, or a frame with a row per style.
            orders: The last order of neighbour to report on its own.
            draws: How many to simulate. Those with a rho outside its support are drawn again.
            seed: The same seed gives the same draws.

        Returns:
            Draws for `effects_table` and `plot_effects`.

        Raises:
            DataError: If the estimates have no standard errors.
        """
        simulated = self._simulated(draws, seed)
        return network_effects(self._problem, simulated, regime, exposure, shares, plan, orders)

    def _simulated(self, draws: int, seed: int) -> xr.Dataset:
        check_count("draws", draws, 1)
        check_count("seed", seed, 0)
        if self.std_errors.isna().any():
            raise DataError("These estimates have no standard errors to simulate from. Use fit().")
        count, rng = self._problem.sample.rho_count, np.random.default_rng(seed)
        (low, high), sd = self._problem.support[:count].T, self.std_errors.to_numpy()
        factor = np.linalg.cholesky(self.cov / np.outer(sd, sd)) * sd[:, None]
        kept = np.zeros((0, len(sd)))
        for _ in range(100):
            drawn = self.params.to_numpy() + rng.normal(size=(draws, len(sd))) @ factor.T
            is_inside = ((low < drawn[:, :count]) & (drawn[:, :count] < high)).all(axis=1)
            if len(kept := np.vstack([kept, drawn[is_inside]])) >= draws:
                return self._as_draws(kept[:draws])
        raise DataError("Nearly all draws of rho lie outside its support. Use fit().")

    def _as_draws(self, params: np.ndarray) -> xr.Dataset:
        sample = self._problem.sample
        beta = params[None, :, len(sample.rho_names) :]
        variables: Variables = {"beta": (("coef",), beta)}
        if sample.has_lag:
            variables["rho"] = (("regime",), params[None, :, : sample.rho_count])
        return draw_dataset(variables, {"regime": sample.regimes, "coef": sample.coefs})

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format)
        heading = f"{self._problem.title}; log-likelihood {self.loglik:.2f}"
        return "\n\n".join([heading, table, *self._notes])


def maximise(problem: Problem, method: str, corrected: bool) -> MaximumLikelihood:
    """Estimate by "joint", "dummies" or "two-step"."""
    sample = problem.sample
    _check_possible(problem, method)
    has_rhos = sample.has_lag or sample.error is not None
    has_periods = sample.fixed_effects == "both"
    corrects_periods = corrected and has_periods and has_rhos and method != "two-step"
    # Only then does lagging the demeaned outcome also remove the fixed effects.
    is_splm_case = sample.is_plain and sample.active[0].all() and has_periods and method == "joint"
    is_splm_case &= has_equal_row_sums(sample.matrices[0]) and not problem.unit_variances
    if not is_splm_case:
        return _estimates(Likelihood(problem, False, 0.0, corrects_periods), method, corrected)
    splm = _estimates(Likelihood(problem, True), method, corrected)
    if not corrects_periods:
        return splm
    unbiased = _estimates(Likelihood(problem, False, 0.0, True), method, corrected)
    is_close = (splm.params - unbiased.params).abs() < TOLERATED_BIAS * splm.std_errors
    return splm if is_close.all() else unbiased


def _estimates(likelihood: Likelihood, method: str, corrected: bool) -> MaximumLikelihood:
    problem, likelihood = likelihood.problem, likelihood.at_best_error_rho()
    sample, scale = problem.sample, problem.scales[-1]
    rho, variances = likelihood.two_step() if method == "two-step" else likelihood.joint()
    beta = likelihood.regress(variances)[0] @ np.append(-rho, 1)
    cov = np.linalg.inv(information(likelihood, rho, beta, variances))
    error_rho = [likelihood.error_rho] * (sample.error is not None)
    estimates = np.concatenate([beta, rho, error_rho])
    if corrected and sample.time_lags and sample.fixed_effects is not None:
        estimates, cov = _corrected_for_time_lags(likelihood, estimates, cov)
    cov *= _inflation(problem, method, corrected)

    matrix, offset = (np.pad(own, (0, len(error_rho))) for own in problem.to_user_units)
    if error_rho:
        matrix[-1, -1] = 1
    names = sample.rho_names + sample.coefs
    order = np.roll(np.arange(len(offset)), len(sample.rho_names))
    cov = (matrix @ cov @ matrix.T)[np.ix_(order, order)]
    if len(at_ends := np.flatnonzero(_is_at_an_end(likelihood, rho))):
        cov[at_ends] = cov[:, at_ends] = np.nan
        warn(
            f"The standard error of {listing(np.array(names)[at_ends])} is left out, since none "
            "applies at the end of its support. fit() gives an interval.",
            DataWarning,
        )
    by_period = likelihood.by_period(rho, variances) - len(sample.units) * np.log(scale)
    return MaximumLikelihood(
        params=pd.Series((matrix @ estimates + offset)[order], names),
        std_errors=pd.Series(np.sqrt(cov.diagonal()), names),
        cov=pd.DataFrame(cov, names, names),
        variances=pd.Series(variances * scale**2, sample.units),
        loglik=float(by_period.sum()),
        _period_logliks=by_period,
        _problem=problem,
        _notes=choice_notes(sample) + [PERIODS_NOTE] * likelihood.corrects_periods,
    )


def _corrected_for_time_lags(
    likelihood: Likelihood, estimates: np.ndarray, cov: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """theta + cov b(theta), for the score's bias b. In a short panel, its slope widens cov."""
    sample = likelihood.problem.sample
    count, periods = len(sample.coefs), len(sample.periods)
    if len(sample.units) > MOST_UNITS_PER_CUBE * periods**3:
        raise DataError(
            f"With {counted(len(sample.units), 'unit')} and {counted(periods, 'period')}, maximum "
            "likelihood leaves the time lag biased even after its correction. Use fit(), or "
            "corrected=False for the plain maximum."
        )
    biased = [*sample.time_lags, *range(count, count + sample.rho_count)]

    def correction(at: np.ndarray) -> np.ndarray:
        return cov[:, biased] @ score_bias(likelihood, at[count:][: sample.rho_count], at[:count])

    shift, slope = correction(estimates), np.eye(len(estimates))
    if periods < LONG_FOR_ONE_VARIANCE:
        for place in biased:
            moved = estimates + STEP * (np.arange(len(estimates)) == place)
            slope[:, place] += (correction(moved) - shift) / STEP
    return estimates + shift, slope @ cov @ slope.T


def _check_possible(problem: Problem, method: str) -> None:
    sample, size = problem.sample, len(problem.sample.units)
    if len(sample.imputation.cells):
        raise DataError("mle() needs a balanced panel with no empty cell. fit() draws those cells.")
    if method == "two-step" and (sample.error is not None or not sample.has_lag):
        raise ValueError("The two-step estimator needs the spatial lag, and no spatial errors.")
    copies = 2 + sample.rho_count + 2 * (sample.error is not None)
    what = f"The standard errors of {size:,} units' maximum likelihood"
    check_memory(copies * 8 * size**2, what, "Use fit(), which keeps the weights sparse.")


def _is_at_an_end(likelihood: Likelihood, rho: np.ndarray) -> np.ndarray:
    """Of its support, for each rho and then for any error_rho."""
    bounds, errors = likelihood.bounds, likelihood.problem.errors
    is_at_an_end = (np.abs(bounds - rho[:, None]) < 1e-6 * bounds[:, 1:]).any(axis=1)
    if errors is None:
        return is_at_an_end
    return np.append(is_at_an_end, np.isclose(errors.support, likelihood.error_rho, 1e-5, 0).any())


def _inflation(problem: Problem, method: str, corrected: bool) -> float:
    """How much the covariance exceeds the inverse information, with many units and few periods."""
    periods, df = len(problem.sample.periods), problem.sample.unit_df
    if not problem.unit_variances:
        return periods / df if corrected and periods < LONG_FOR_ONE_VARIANCE else 1.0
    if periods >= LONG_FOR_UNIT_VARIANCES or not corrected:
        return 1.0
    if periods >= SHORTEST_FOR_UNIT_VARIANCES:
        if method == "two-step":  # One weighted step, on squares divided by T - k.
            return max(1, (periods - len(problem.sample.coefs)) / (df - 4))
        # The sandwich for weights 1 / chi-squared (Neyman and Scott 1948).
        return periods * df / (df - 2) ** 2
    warn(
        f"With {counted(periods, 'period')}, each unit's variance is poorly known, and standard "
        "errors are withheld. Use fit(), or variances='common'.",
        DataWarning,
    )
    return np.nan


def vuong(first: MaximumLikelihood, second: MaximumLikelihood) -> pd.Series:
    """Vuong's test of two non-nested models, with the periods as independent observations.

    Args:
        first: A result of `SpatialPanelModel.mle`.
        second: Another, for the same outcomes.

    Returns:
        The `statistic` sqrt(T) mean(d) / sqrt(mean(d^2)), for the periods' differences d in
        log-likelihood, which is positive where `first` fits better; and its two-sided `pvalue`.

    Raises:
        DataError: If the two models have different outcomes.
        ValueError: If either is not a result of `mle`, or the two fit identically.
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
