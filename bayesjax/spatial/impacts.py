"""LeSage and Pace's impacts: the means of (I - rho W)^-1 (beta I + theta W), for every draw."""

from functools import partial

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
    problem: Problem, regime: int, rho: np.ndarray, impulse: np.ndarray, mean: bool = False
) -> np.ndarray:
    """(I - rho W)^-1 impulse for each rho: shaped (..., N), or (..., 1) for its `mean`."""

    def solve(values: np.ndarray) -> np.ndarray:
        solved = [determinants.solve(problem.sample.matrices[regime], at, impulse) for at in values]
        by_unit = np.reshape(solved, (len(values), len(impulse)))
        return by_unit.mean(axis=1, keepdims=True) if mean else by_unit

    distinct, places = np.unique(rho, return_inverse=True)
    if len(distinct) <= NODES:
        return solve(distinct)[places.reshape(rho.shape)]
    low, high = np.asarray(problem.determinants.ends)[regime]
    positions = logit((distinct - low) / (high - low))
    is_near = np.abs(positions - np.nanmedian(positions)) <= WIDEST / 2
    positions = positions[is_near]
    middle = (positions.max() + positions.min()) / 2
    half = np.ptp(positions) / 2 or 1
    nodes = chebyshev.chebpts1(NODES)
    at_nodes = solve(low + (high - low) * expit(middle + half * nodes))
    series = chebyshev.chebfit(nodes, at_nodes, NODES - 1)
    found = np.empty((len(distinct), series.shape[1]))
    found[is_near] = chebyshev.chebvander((positions - middle) / half, NODES - 1) @ series
    found[~is_near] = solve(distinct[~is_near])
    return found[places.reshape(rho.shape)]


def rhos(problem: Problem, posterior: xr.Dataset) -> np.ndarray:
    """(chain, draw, regime), which are zero without the spatial lag."""
    if "rho" in posterior:
        return posterior["rho"].to_numpy().astype(float)
    return np.zeros((*posterior["beta"].shape[:2], len(problem.sample.regimes)))


def beta_and_theta(problem: Problem, posterior: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Each (chain, draw, regressor). theta is zero without a Durbin term."""
    beta, others = np.split(posterior["beta"].to_numpy(), [len(problem.sample.x)], axis=-1)
    durbin = list(problem.sample.durbin)
    return beta, others[..., : len(durbin)] @ np.eye(beta.shape[-1])[durbin]


def impacts(problem: Problem, posterior: xr.Dataset, run: str) -> xr.Dataset:
    """Of each regressor, in each regime."""
    check_choice("run", run, ("short", "long"))
    sample = problem.sample
    rho = rhos(problem, posterior)
    factor = np.ones(1)
    table = problem.determinants
    if run == "long":  # Its rho can lie outside the interval of the splines.
        rho, factor = _long_run(problem, posterior, rho)
        values = problem.eigenvalues
        table = table._replace(eigenvalues=np.stack([values.real, values.imag]))
    # The mean diagonal and row sum of (I - rho W)^-1 W; without W they are 1 + rho times these.
    traces = -np.apply_along_axis(partial(determinants.slopes, table), -1, rho)
    row_sums = [
        responses(problem, regime, rho[..., regime], matrix.sum(axis=1), mean=True)
        for regime, matrix in enumerate(sample.matrices)
    ]
    first = int(sample.fixed_effects is None)
    beta, theta = (coefs[..., None, first:] for coefs in beta_and_theta(problem, posterior))
    direct, total = (
        factor[..., None] * (beta + (beta * rho[..., None] + theta) * mean[..., None])
        for mean in (traces / len(sample.units), np.dstack(row_sums))
    )
    parts = {"direct": direct, "indirect": total - direct, "total": total}
    variables: Variables = {name: (("regime", "coef"), part) for name, part in parts.items()}
    coords = {"regime": sample.regimes, "coef": sample.coefs[first : len(sample.x)]}
    return draw_dataset(variables, coords)


def _long_run(problem: Problem, posterior: xr.Dataset, rho: np.ndarray) -> tuple[np.ndarray, ...]:
    """((1 - tau) I - (rho + eta) W)^-1 is a factor times the short run's matrix at another rho."""
    if problem.sample.dynamics is None:
        raise ValueError("Only a model with dynamic=True has a long run. Leave run out.")
    tau, eta = (posterior["beta"].to_numpy()[..., [place]] for place in (-2, -1))
    is_stable = np.zeros(rho.shape, dtype=bool)
    for at in np.ndindex(rho.shape[:2]):
        roots = corrections.roots(problem.eigenvalues, tau[at], eta[at], rho[at][:, None])
        is_stable[at] = np.abs(roots).max(axis=1) < 1
    if not is_stable.all():
        which = f"{1 - is_stable.mean():.1%} of the draws" if tau.size > 1 else "the estimates"
        warn(
            f"The dynamics are not stable at {which}, where there is no long run and the impacts "
            "are left empty.",
            DataWarning,
        )
    factor = 1 / np.where(is_stable, 1 - tau, np.nan)
    return np.nan_to_num((rho + eta) * factor), factor
