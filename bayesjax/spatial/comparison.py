"""Marginal likelihoods of spatial panels, by importance sampling around their fits."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import gammaln
from scipy import stats
from scipy.special import betaln, logsumexp, softmax

from bayesjax.errors import ConvergenceError, DataError, check_count, counted
from bayesjax.numerics.types import Array
from bayesjax.spatial.fit import SpatialFit
from bayesjax.spatial.kernels import terms
from bayesjax.spatial.kernels.arrays import Data, Switches
from bayesjax.spatial.kernels.density import logit_within
from bayesjax.spatial.prepare.problem import Problem

# A share of the proposals has heavy tails, which keeps the weights bounded.
HEAVY_SHARE, HEAVY_DF = 0.2, 3
LARGEST_ERROR = 0.2
MORE_DRAWS = (1, 4, 16)
CELLS_AT_ONCE = 2**22


def compare(fits: Mapping[str, SpatialFit], *, draws: int = 10_000, seed: int = 0) -> pd.DataFrame:
    """Marginal likelihoods and probabilities of models of the same outcomes.

    The models may differ in their terms, regressors, weights and variances. They share flat
    priors on the fixed effects (or the intercept) and on log sigma2. The coefficients with no prior
    in `Priors.beta` are given Zellner's here: normal around zero, with the covariance
    var(y) cov(X)^-1, both less their fixed effects. The time lags are standard normal.

    Args:
        fits: The results of `SpatialPanelModel.fit`, by name.
        draws: The number of points at which each integral is sampled. Up to 16 times as many are
            used where the Monte Carlo error would exceed 0.2.
        seed: The same seed gives the same figures.

    Returns:
        A row per model, with its `log_marginal_likelihood`, that figure's Monte Carlo error
        `mcse`, and its `probability` if all were equally likely beforehand.

    Raises:
        ConvergenceError: If an integral's Monte Carlo error stays above 0.2.
        DataError: If the fits differ in their outcomes or fixed effects, or have missing values.
    """
    check_count("draws", draws, 100)
    check_count("seed", seed, 0)
    _check_comparable(fits)
    rows = {name: _precise_integral(name, fit, draws, seed) for name, fit in fits.items()}
    table = pd.DataFrame(rows, ["log_marginal_likelihood", "mcse"]).T.rename_axis("model")
    return table.assign(probability=softmax(table["log_marginal_likelihood"]))


def _check_comparable(fits: Any) -> None:
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(f, SpatialFit) for f in fits.values())
    ):
        raise ValueError("fits must be a dict of spatial fits, such as {'lag': model.fit()}.")
    (first_name, first), *_ = problems = [(name, fit._problem) for name, fit in fits.items()]
    for name, problem in problems:
        sample, pair = problem.sample, f"{first_name!r} and {name!r}"
        if len(sample.imputation.cells):
            raise DataError(f"{name!r} has missing values. Compare the models on a balanced panel.")
        if not np.array_equal(sample.y, first.sample.y):
            raise DataError(
                f"{pair} explain different outcomes, units or periods. A dynamic model does not "
                "explain the first period, so drop that from a static model's data."
            )
        if (sample.fixed_effects, problem.is_corrected) != (
            first.sample.fixed_effects,
            first.is_corrected,
        ):
            raise DataError(
                f"{pair} differ in their fixed effects or in the prior on them, which is improper. "
                "Give all models the same."
            )
        has_prior = [0 in [at for at, *_ in own.beta_priors] for own in (problem, first)]
        if sample.fixed_effects is None and has_prior[0] != has_prior[1]:
            raise DataError(f"Only one of {pair} has a prior on the intercept. Give both one.")


def _precise_integral(name: str, fit: SpatialFit, draws: int, seed: int) -> tuple[float, float]:
    for factor in MORE_DRAWS:
        found, error = _integral(fit, factor * draws, np.random.default_rng(seed))
        if error < LARGEST_ERROR:
            return found, error
    raise ConvergenceError(
        f"The log marginal likelihood of {name!r} still has a Monte Carlo error of {error:.2f} "
        f"after {factor * draws:,} points. Raise draws, both in compare() and in the fit.",
        fit,
    )


def _integral(fit: SpatialFit, draws: int, rng: np.random.Generator) -> tuple[float, float]:
    joint, pilot = _Joint.of(fit._problem), _pilot(fit, rng)
    if len(pilot) < 10 * pilot.shape[1]:
        needed = counted(10 * pilot.shape[1], "draw")
        raise DataError(f"A fit needs at least {needed} in all to be compared. Raise its draws.")
    # The fit's flat priors may have let it stray from the compared posterior, so aim twice.
    weights = np.ones(len(pilot))
    for _ in range(2):
        centre, cov = (
            np.average(pilot, 0, weights),
            np.atleast_2d(np.cov(pilot.T, aweights=weights)),
        )
        factor, is_heavy = np.linalg.cholesky(cov), rng.random(draws) < HEAVY_SHARE
        standard = rng.normal(size=(draws, len(cov)))
        standard[is_heavy] /= np.sqrt(rng.chisquare(HEAVY_DF, (is_heavy.sum(), 1)) / HEAVY_DF)
        origin = np.zeros(len(cov))
        proposal = np.logaddexp(
            np.log(1 - HEAVY_SHARE) + stats.norm.logpdf(standard).sum(axis=1),
            np.log(HEAVY_SHARE) + stats.multivariate_t(origin, df=HEAVY_DF).logpdf(standard),
        )
        points = centre + standard @ factor.T
        logs = joint.at(points) - proposal + np.log(factor.diagonal()).sum()
        found = softmax(logs)
        if 1 / np.sum(found**2) > draws / 4 or 1 / np.sum(found**2) < 10 * len(cov):
            break
        pilot, weights = points, found
    return logsumexp(logs) - np.log(draws), np.sqrt(np.sum(found**2) - 1 / draws)


def _pilot(fit: SpatialFit, rng: np.random.Generator) -> np.ndarray:
    """The fit's draws as rows of [coefs, logits of the rhos, log sigma2, period effects]."""
    problem, kept = fit._problem, fit._draws
    trace = {name: own[:, :: kept.stride].astype(float) for name, own in kept.trace.items()}
    parts = [trace["beta"]]
    if problem.sample.has_lag:
        parts.append(logit_within(trace["rho"], problem.support.T))
    if problem.errors is not None:
        parts.append(logit_within(trace["error_rho"], problem.errors.support)[..., None])
    pilot = np.concatenate([*parts, np.log(trace["sigma2"])[..., None]], axis=-1)
    pilot = pilot.reshape(-1, pilot.shape[-1])
    if not terms.weighs_periods(problem.switches, problem.data):
        return pilot
    sample, own = problem.sample, fit._unit_draws
    effects = own.fixed_effects(problem, rng)["period_effect"]
    # The standardised columns have lost their plain period means already.
    contrast = np.hstack([-own.coefs, -own.rho[:, : sample.rho_count], np.ones((len(pilot), 1))])
    effects = (effects - contrast @ sample.columns.mean(axis=2)) / problem.scales[-1]
    return np.hstack([pilot, effects @ _contrasts(len(sample.periods))])


def _contrasts(size: int) -> np.ndarray:
    """(size, size - 1), orthonormal and adding up to zero."""
    return np.linalg.qr(np.eye(size)[:, 1:] - 1 / size)[0]


@dataclass(frozen=True)
class _Joint:
    """The density of data and parameters with all constants, the variances integrated out."""

    switches: Switches
    data: Data
    constant: float

    @classmethod
    def of(cls, problem: Problem) -> "_Joint":
        sample, data, size = problem.sample, problem.data, len(problem.scales)
        given = {at: sd for at, _, sd in problem.beta_priors}
        has_intercept = sample.fixed_effects is None
        others = [at for at in range(has_intercept, len(sample.coefs)) if at not in given]
        ratios = np.abs(np.diag(problem.to_user_units[0]))
        constant = sum(np.log(ratios[at] / sd) for at, sd in given.items())
        constant -= (len(given) + len(others)) * np.log(2 * np.pi) / 2
        supports = list(problem.support[: sample.rho_count])
        supports += [] if problem.errors is None else [problem.errors.support]
        for low, high in supports:
            shape = problem.rho_shape
            constant -= (2 * shape - 2) * np.log(high - low) + float(betaln(shape, shape))
        # The flat priors are on orthonormal contrasts, and on the intercept, in the data's units.
        free = sample.unit_df * (len(sample.units) - (sample.fixed_effects == "both"))
        constant -= (free - (has_intercept and 0 not in given)) * np.log(problem.scales[-1])
        if terms.weighs_periods(problem.switches, data):
            constant += sample.unit_df * np.log(len(sample.units)) / 2
        # Independent priors would hold collinear regressors' large coefficients near zero.
        precision = np.diag(np.isin(range(size), others) * 1.0)
        slopes = [place for place in others if place not in sample.time_lags]
        columns = problem.standardised()[slopes].reshape(len(slopes), sample.y.size)
        correlations = columns @ columns.T / sample.y.size
        precision[np.ix_(slopes, slopes)] = correlations
        constant += np.linalg.slogdet(correlations)[1] / 2
        prior_gram = data.prior_gram + precision
        return cls(problem.switches, data._replace(prior_gram=prior_gram), constant)

    def at(self, points: np.ndarray) -> np.ndarray:
        cells = self.data.grams.size if self.data.columns is None else self.data.columns.size
        with jax.enable_x64(True):
            logs = jax.jit(
                lambda data, points: jax.lax.map(
                    lambda point: self._log_density(data, point),
                    points,
                    batch_size=int(np.clip(CELLS_AT_ONCE // cells, 1, 500)),
                )
            )(jax.tree.map(np.array, self.data), points)
        return np.nan_to_num(np.asarray(logs), nan=-np.inf, posinf=-np.inf) + self.constant

    def _log_density(self, data: Data, point: Array) -> jax.Array:
        switches, count = self.switches, len(data.powers) * self.switches.has_lag
        size, has_errors = len(data.prior_gram) - count - 1, data.errors is not None
        coefs, logits, (log_sigma2,), effects = jnp.split(
            point, np.cumsum([size, count + has_errors, 1])
        )
        ends = jnp.vstack(
            [data.support[:count], *([] if data.errors is None else [data.errors.support])]
        )
        inside = ends[:, 0] + (ends[:, 1] - ends[:, 0]) * jax.nn.sigmoid(logits)
        rho, error_rho = inside[:count], inside[-1] if has_errors else None
        contrast = jnp.concatenate([-coefs, -rho, jnp.ones(1)])
        total = jnp.sum(jax.nn.log_sigmoid(logits) + jax.nn.log_sigmoid(-logits))
        total -= contrast @ data.prior_gram @ contrast / 2
        total += terms.spillover_terms(
            switches, data, terms.spillovers_of(switches, data, contrast)
        )
        total += 0 if error_rho is None else terms.error_terms(data, error_rho)

        weights = terms.filter_weights(error_rho)
        contrast = jnp.kron(weights, contrast)
        if data.columns is None:
            squares = jnp.einsum("a,abn,b->n", contrast, data.grams, contrast)
        else:
            levels = jnp.outer(
                _contrasts(len(effects) + 1) @ effects, weights @ terms.period_loadings(data)
            )
            squares = jnp.sum((jnp.tensordot(contrast, data.columns, 1) - levels) ** 2, axis=0)
        sigma2, half, shape = jnp.exp(log_sigma2), data.df / 2, data.shapes[0]
        if not switches.unit_variances:
            return total - half * jnp.log(2 * np.pi * sigma2) - jnp.sum(squares) / sigma2 / 2
        each = gammaln(shape + half) - gammaln(shape) - half * jnp.log(2 * np.pi * shape * sigma2)
        return total + jnp.sum(each - (shape + half) * jnp.log1p(squares / (2 * shape * sigma2)))
