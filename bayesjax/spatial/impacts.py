"""LeSage and Pace's impacts: the means of (I - rho W)^-1 (beta I + theta W), for every draw."""

import numpy as np
import xarray as xr
from numpy.polynomial import chebyshev
from scipy.special import expit, logit

from bayesjax.errors import DataWarning, check_choice, warn
from bayesjax.results.fit import Variables, draw_dataset
from bayesjax.spatial.kernels import corrections, determinants
from bayesjax.spatial.prepare.problem import Problem

# The response is analytic in logit(rho), so this many solves give all draws to about 1e-10, over
# a range that is no wider than the second.
NODES, WIDEST = 48, 8.0


def responses(
    problem: Problem,
    regime: int,
    rho: np.ndarray,
    impulse: np.ndarray,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """(I - rho W)^-1 impulse for each rho: shaped (..., N), or (...) if summed with `weights`."""

    def solve(values: np.ndarray) -> np.ndarray:
        matrix = problem.sample.matrices[regime]
        solved = np.array([determinants.solve(matrix, value, impulse) for value in values])
        solved = solved.reshape(len(values), len(impulse))
        return solved if weights is None else solved @ weights

    distinct, places = np.unique(rho, return_inverse=True)
    if len(distinct) <= NODES:
        return solve(distinct)[places.reshape(rho.shape)]
    low, high = np.asarray(problem.determinants.ends)[regime]
    positions = logit((distinct - low) / (high - low))
    is_near = np.abs(positions - np.nanmedian(positions)) <= WIDEST / 2
    found = np.empty((len(distinct), *np.shape(impulse)[: weights is None]))
    found[~is_near], positions = solve(distinct[~is_near]), positions[is_near]
    middle, half = (positions.max() + positions.min()) / 2, np.ptp(positions) / 2 or 1
    nodes = chebyshev.chebpts1(NODES)
    coefficients = chebyshev.chebfit(
        nodes, solve(low + (high - low) * expit(middle + half * nodes)), NODES - 1
    )
    found[is_near] = chebyshev.chebvander((positions - middle) / half, NODES - 1) @ coefficients
    return found[places.reshape(rho.shape)]


def rhos(problem: Problem, posterior: xr.Dataset) -> np.ndarray:
    """(chain, draw, regime), which are zero without the spatial lag."""
    if "rho" in posterior:
        return posterior["rho"].to_numpy().astype(float)
    return np.zeros((*posterior["beta"].shape[:2], len(problem.sample.regimes)))


def own_and_neighbours(problem: Problem, posterior: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """beta and theta, each (chain, draw, regressor). theta is zero without a Durbin term."""
    sample, coefs = problem.sample, posterior["beta"].to_numpy()
    beta = coefs[..., : len(sample.x)]
    theta = np.zeros_like(beta)
    theta[..., list(sample.durbin)] = coefs[..., len(sample.x) :][..., : len(sample.durbin)]
    return beta, theta


def impacts(problem: Problem, posterior: xr.Dataset, run: str) -> xr.Dataset:
    """Of each regressor, in each regime."""
    check_choice("run", run, ("short", "long"))
    sample, rho, factor = problem.sample, rhos(problem, posterior), np.ones((1, 1, 1))
    if run == "long":
        rho, factor = _long_run(problem, posterior, rho)
    units, first = len(sample.units), int(sample.fixed_effects is None)
    rows = rho.reshape(-1, rho.shape[-1])
    table = problem.determinants
    if run == "long":  # Its rho can lie outside the interval of the splines.
        table = table._replace(
            eigenvalues=np.stack([problem.eigenvalues.real, problem.eigenvalues.imag])
        )
    # The mean diagonal and row sum of (I - rho W)^-1 W; without W they are 1 + rho times these.
    diagonal = -np.reshape([determinants.slopes(table, row) for row in rows], rho.shape) / units
    row_sum = np.stack(
        [
            responses(problem, place, rho[..., place], w.sum(axis=1), np.full(units, 1 / units))
            for place, w in enumerate(sample.matrices)
        ],
        axis=-1,
    )
    beta, theta = (own[..., None, first:] for own in own_and_neighbours(problem, posterior))
    direct, total = (
        factor[..., None] * (beta + (beta * rho[..., None] + theta) * own[..., None])
        for own in (diagonal, row_sum)
    )
    parts = {"direct": direct, "indirect": total - direct, "total": total}
    variables: Variables = {name: (("regime", "coef"), own) for name, own in parts.items()}
    coords = {"regime": sample.regimes, "coef": sample.coefs[first : len(sample.x)]}
    return draw_dataset(variables, coords)


def _long_run(
    problem: Problem, posterior: xr.Dataset, rho: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """((1 - tau) I - (rho + eta) W)^-1 is a factor times the short run's matrix at another rho."""
    if problem.sample.dynamics is None:
        raise ValueError("Only a model with dynamic=True has a long run. Leave run out.")
    tau, eta = (posterior["beta"].to_numpy()[..., [place]] for place in (-2, -1))
    is_stable = np.zeros(rho.shape, dtype=bool)
    for at in np.ndindex(rho.shape[:2]):
        roots = corrections.roots(problem.eigenvalues, tau[at], eta[at], rho[at][:, None])
        is_stable[at] = np.abs(roots).max(axis=1) < 1
    if not is_stable.all():
        which = (
            f"{1 - is_stable.mean():.1%} of the draws" if rho[..., 0].size > 1 else "the estimates"
        )
        warn(
            f"The dynamics are not stable at {which}, where there is no long run and the impacts "
            "are left empty.",
            DataWarning,
        )
    factor = 1 / np.where(is_stable, 1 - tau, np.nan)
    return np.nan_to_num((rho + eta) * factor), factor
