"""The Fisher information of a spatial panel, and the dynamic model's correction of bias."""

import numpy as np

from bayesjax.spatial.kernels import corrections, determinants
from bayesjax.spatial.mle.likelihood import Likelihood
from bayesjax.spatial.prepare.dynamics import memory_of


def information(
    likelihood: Likelihood, rho: np.ndarray, beta: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """On standardised [coefficients, rho, error_rho], net of the fixed effects and variances.

    With G = W (I - rho W)^-1, the expected lag G (X beta + fixed effects) acts as rho's regressor,
    and G's traces are added for the part of the lag that is made of shocks. Spatial errors turn G
    into B G B^-1, with B = I - error_rho M, and add the traces of M B^-1.
    """
    problem, sample, error_rho = likelihood.problem, likelihood.problem.sample, likelihood.error_rho
    columns, size = likelihood.columns(variances), len(beta)
    residuals = np.tensordot(np.concatenate([-beta, -rho, [1]]), columns, 1)
    if sample.error is not None:
        residuals = determinants.solve(sample.error, error_rho, residuals.T).T
    levels = columns if likelihood.lags_demeaned_outcome else sample.columns / problem.scales[-1]
    systematic = np.tensordot(np.append(-rho, 1), levels[size:], 1) - residuals
    systematic -= sample.origins[0] / problem.scales[-1]
    lags, multipliers = np.zeros((len(rho), *residuals.shape)), []
    for place, (matrix, value) in enumerate(zip(sample.matrices, rho, strict=False)):
        g = determinants.solve(matrix, value, matrix.toarray())
        lags[place] = sample.active[place][:, None] * (systematic @ g.T)
        if sample.error is not None:
            filtered = sample.filtered(g.T, error_rho)
            g = determinants.solve(sample.error.T.tocsr(), error_rho, filtered).T
        multipliers.append(g)
    if not likelihood.lags_demeaned_outcome:
        lags = sample.demeaned(lags) - problem.centres[size:-1, None, None] / problem.scales[-1]
        lags = likelihood.as_shocks(lags, variances)
    active = sample.active[: len(rho)]
    if sample.error is not None:
        multipliers.append(determinants.solve(sample.error, error_rho, sample.error.toarray()))
        lags = np.concatenate([lags, 0 * residuals[None]])
        active = np.vstack([active, np.ones(len(sample.periods))])

    if likelihood.corrects_periods:
        multipliers = [likelihood.without_period_effects(g.T, variances).T for g in multipliers]

    regressors = np.concatenate([columns[:size], lags])
    found = np.einsum("atn,btn->ab", regressors / variances, regressors)
    if multipliers:
        traces = [
            [np.sum(a * b.T) + (1 / variances) @ (a * b) @ variances for a in multipliers]
            for b in multipliers
        ]
        shared = active.sum(axis=1, keepdims=True) * [own.diagonal() for own in multipliers]
        if not problem.unit_variances:
            shared = shared.sum(axis=1, keepdims=True) / np.sqrt(len(variances))
        of_variances = 2 * shared @ shared.T / len(sample.periods)
        found[size:, size:] += active @ active.T * traces - of_variances
    return found


def score_bias(likelihood: Likelihood, rho: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Minus the mean that fixed effects give the scores of tau, any eta and rho.

    This is the sum over all lags of Yu, de Jong and Lee (2008). It has no limit as a root nears
    one, so within 1 / T of that the sum stops at the panel's length.
    """
    problem, lags = likelihood.problem, likelihood.problem.sample.time_lags
    tau, eta = np.append(beta[list(lags)], 0)[:2]
    memory = memory_of(problem.sample, problem.eigenvalues)
    nodes = np.asarray(memory.nodes[0] + 1j * memory.nodes[1])
    rhos = rho[:, None] if len(rho) else np.zeros((len(nodes), 1))
    passed_on = np.asarray(corrections.roots(nodes, tau, eta, rhos))
    roots = memory.carry + passed_on
    largest = np.abs(roots[memory.counts != 0]).max()
    if largest < 1 - 1 / len(problem.sample.periods):
        sums = 1 / (1 - roots)
    else:
        sums = np.polyval(memory.weights[::-1], roots / np.maximum(np.abs(roots), 1))
    by_tau = memory.counts * sums / (1 - rhos * nodes)
    by_lags = [by_tau.sum(), (by_tau * nodes).sum()][: len(lags)]
    by_rho = (by_tau * nodes * passed_on).sum(axis=1)[: len(rho)]
    return np.append(by_lags, by_rho).real
