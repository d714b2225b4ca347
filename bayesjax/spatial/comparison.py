"""Marginal likelihoods of spatial panels, by importance sampling around their fits."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import gammaln
from scipy import stats
from scipy.special import betaln, logsumexp, softmax

from bayesjax.compiling.target import on_host
from bayesjax.errors import ConvergenceError, DataError, check_count, counted
from bayesjax.numerics.types import Array
from bayesjax.spatial.fit import SpatialFit
from bayesjax.spatial.kernels import terms
from bayesjax.spatial.kernels.arrays import Data, Switches
from bayesjax.spatial.kernels.density import log_jacobian, logit_within, within
from bayesjax.spatial.prepare.problem import Problem
from bayesjax.spatial.unit_draws import UnitDraws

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
    listed = list(fits.values()) if isinstance(fits, Mapping) else []
    if not listed or not all(isinstance(fit, SpatialFit) for fit in listed):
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
        has_like_effects = sample.fixed_effects == first.sample.fixed_effects
        if not has_like_effects or problem.is_corrected != first.is_corrected:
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
    log_joint = _log_joint(fit._problem)
    pilot = _pilot(fit, rng)
    if len(pilot) < 10 * pilot.shape[1]:
        needed = counted(10 * pilot.shape[1], "draw")
        raise DataError(f"A fit needs at least {needed} in all to be compared. Raise its draws.")
    # The fit's flat priors may have let it stray from the compared posterior, so aim twice.
    weights = np.ones(len(pilot))
    for _ in range(2):
        cov = np.atleast_2d(np.cov(pilot.T, aweights=weights))
        factor, is_heavy = np.linalg.cholesky(cov), rng.random(draws) < HEAVY_SHARE
        standard = rng.normal(size=(draws, len(cov)))
        standard[is_heavy] /= np.sqrt(rng.chisquare(HEAVY_DF, (is_heavy.sum(), 1)) / HEAVY_DF)
        light = stats.norm.logpdf(standard).sum(axis=1)
        heavy = stats.multivariate_t(np.zeros(len(cov)), df=HEAVY_DF).logpdf(standard)
        proposal = np.logaddexp(np.log(1 - HEAVY_SHARE) + light, np.log(HEAVY_SHARE) + heavy)
        points = np.average(pilot, 0, weights) + standard @ factor.T
        logs = log_joint(points) - proposal + np.log(factor.diagonal()).sum()
        found = softmax(logs)
        if 1 / np.sum(found**2) > draws / 4 or 1 / np.sum(found**2) < 10 * len(cov):
            break
        pilot, weights = points, found
    return logsumexp(logs) - np.log(draws), np.sqrt(np.sum(found**2) - 1 / draws)


def _pilot(fit: SpatialFit, rng: np.random.Generator) -> np.ndarray:
    """The fit's draws as rows of [coefs, logits of the rhos, log sigma2, period effects]."""
    problem, kept = fit._problem, fit._draws
    trace = {name: own[:, :: kept.stride].astype(float) for name, own in kept.trace.items()}
    rhos = [np.atleast_3d(trace[name]) for name in ("rho", "error_rho") if name in trace]
    logits = [logit_within(np.dstack(rhos), problem.supports.T)] if rhos else []
    pilot = np.vstack(list(np.dstack([trace["beta"], *logits, np.log(trace["sigma2"])])))
    if not terms.weighs_periods(problem.switches, problem.data):
        return pilot
    drawn = UnitDraws(problem, fit.posterior, kept)
    effects = drawn.fixed_effects(rng)["period_effect"]
    # The standardised columns have lost their plain period means already.
    effects -= drawn.contrasts @ problem.sample.columns.mean(axis=2)
    return np.hstack([pilot, effects / problem.scales[-1] @ _contrasts(effects.shape[1])])


def _contrasts(size: int) -> np.ndarray:
    """(size, size - 1), orthonormal and adding up to zero."""
    return np.linalg.qr(np.eye(size)[:, 1:] - 1 / size)[0]


def _log_joint(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    """The density of data and parameters with all constants, at each of `_pilot`'s rows."""
    sample = problem.sample
    given = {at: sd for at, _, sd in problem.beta_priors}
    has_intercept = sample.fixed_effects is None
    others = [at for at in range(has_intercept, len(sample.coefs)) if at not in given]
    ratios = np.abs(np.diag(problem.to_user_units[0]))
    constant = sum(np.log(ratios[at] / sd) for at, sd in given.items())
    constant -= (len(given) + len(others)) * np.log(2 * np.pi) / 2
    d = problem.rho_shape
    constant -= np.sum((2 * d - 2) * np.log(np.diff(problem.supports)) + betaln(d, d))
    # The flat priors are on orthonormal contrasts, and on the intercept, in the data's units.
    free = sample.free_observations - (has_intercept and 0 not in given)
    constant -= free * np.log(problem.scales[-1])
    if terms.weighs_periods(problem.switches, problem.data):
        constant += sample.unit_df * np.log(len(sample.units)) / 2
    # Independent priors would hold collinear regressors' large coefficients near zero.
    precision = np.diag(np.isin(range(len(problem.scales)), others) * 1.0)
    slopes = [place for place in others if place not in sample.time_lags]
    columns = problem.standardised()[slopes].reshape(len(slopes), sample.y.size)
    precision[np.ix_(slopes, slopes)] = correlations = columns @ columns.T / sample.y.size
    constant += np.linalg.slogdet(correlations)[1] / 2
    data = problem.data._replace(prior_gram=problem.data.prior_gram + precision)

    def at(points: np.ndarray) -> np.ndarray:
        with on_host():
            logs = _log_kernels(
                problem.switches, *jax.tree.map(np.array, (data, problem.supports)), points
            )
        return np.nan_to_num(np.asarray(logs), nan=-np.inf, posinf=-np.inf) + constant

    return at


@partial(jax.jit, static_argnums=0)
def _log_kernels(switches: Switches, data: Data, supports: Array, points: Array) -> jax.Array:
    cells = data.grams.size if data.columns is None else data.columns.size
    batch_size = int(np.clip(CELLS_AT_ONCE // cells, 1, 500))
    at_point = partial(_log_kernel, switches, data, supports)
    return jax.lax.map(at_point, points, batch_size=batch_size)


def _log_kernel(switches: Switches, data: Data, supports: Array, point: Array) -> jax.Array:
    """The part that depends on the point, with the units' variances integrated out."""
    count = len(data.powers) * switches.has_lag
    sizes = [len(data.prior_gram) - count - 1, len(supports), 1]
    coefs, logits, (log_sigma2,), effects = jnp.split(point, np.cumsum(sizes))
    rhos = within(logits, supports.T)
    error_rho = None if data.errors is None else rhos[-1]
    contrast = terms.contrast_of(coefs, rhos[:count])
    total = log_jacobian(logits) - contrast @ data.prior_gram @ contrast / 2
    total += terms.spillover_terms(switches, data, terms.spillovers_of(switches, data, contrast))
    total += terms.error_terms(data, error_rho)
    weights = terms.filter_weights(error_rho)
    contrast = jnp.kron(weights, contrast)
    if data.columns is None:
        squares = jnp.einsum("a,abn,b->n", contrast, data.grams, contrast)
    else:
        effects = _contrasts(len(effects) + 1) @ effects
        levels = jnp.outer(effects, weights @ terms.period_loadings(data))
        squares = jnp.sum((jnp.tensordot(contrast, data.columns, 1) - levels) ** 2, axis=0)
    sigma2, half, shape = jnp.exp(log_sigma2), data.df / 2, data.shapes[0]
    if not switches.unit_variances:
        return total - half * jnp.log(2 * np.pi * sigma2) - jnp.sum(squares) / sigma2 / 2
    each = gammaln(shape + half) - gammaln(shape) - half * jnp.log(2 * np.pi * shape * sigma2)
    return total + jnp.sum(each - (shape + half) * jnp.log1p(squares / (2 * shape * sigma2)))
