"""The normal-inverse-Wishart posterior of a reduced form, and the data's own tightness."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from bayesjax.svar import minnesota
from bayesjax.svar.beliefs import Minnesota
from bayesjax.svar.minnesota import Sample, observed_rows, prior_rows

TIGHTEST, LOOSEST = 0.001, 20.0
# Giannone, Lenza and Primiceri's gamma prior on lambda0, with the mode 0.2 and the sd 0.4.
HYPERPRIOR_SHAPE, HYPERPRIOR_SCALE = 1.6404, 0.3123


def rows_and_df(
    samples: Sequence[Sample], prior: Minnesota, used: np.ndarray
) -> tuple[np.ndarray, float]:
    """The prior as rows of [x | y], and the degrees of freedom of its inverse Wishart.

    Omega has the scale 2 kappa S, and 2 kappa + n - 1 degrees of freedom, less one for each
    regressor with a flat prior. `used` marks the regressors that the model has.
    """
    s_root, kappa = minnesota.residual_root(samples[0][0]), prior._number("kappa")
    rows = prior_rows(samples, prior, s_root)[used][:, np.append(used, [True] * len(s_root))]
    squares = np.pad(np.sqrt(2 * kappa) * s_root, [(0, 0), (used.sum(), 0)])
    flat = int(minnesota.flat_regressors(samples[-1][0], prior)[used].sum())
    return np.vstack([rows, squares]), 2 * kappa + len(s_root) - 1 - flat


def log_marginal_likelihood(samples: Sequence[Sample], prior: Minnesota, used: np.ndarray) -> float:
    """Up to a constant that no lambda changes (Giannone, Lenza and Primiceri 2015)."""
    (rows, df), k = rows_and_df(samples, prior, used), used.sum()
    observed, length = observed_rows(samples)
    n = observed.shape[1] - len(used)
    triangle = np.linalg.qr(np.vstack([rows, observed[:, np.append(used, [True] * n)]]), mode="r")
    logs, weights = np.log(np.abs(np.diag(triangle))), np.diag(rows)[:k]
    return float(
        n * (np.log(weights[weights > 0]).sum() - logs[:k].sum()) - (df + length) * logs[k:].sum()
    )


def with_chosen_tightness(
    samples: Sequence[Sample], prior: Minnesota, used: np.ndarray
) -> tuple[Minnesota, str]:
    """The prior with a number for lambda0="auto", and a note of that."""
    if prior.lambda0 != "auto":
        return prior, ""

    def loss(log_lambda: float) -> float:
        lambda0 = np.exp(log_lambda)
        hyperprior = (HYPERPRIOR_SHAPE - 1) * log_lambda - lambda0 / HYPERPRIOR_SCALE
        return -log_marginal_likelihood(samples, replace(prior, lambda0=lambda0), used) - hyperprior

    grid = np.linspace(np.log(TIGHTEST), np.log(LOOSEST), 18)
    best = 1 + int(np.argmin([loss(value) for value in grid[1:-1]]))
    found = optimize.minimize_scalar(loss, bounds=grid[[best - 1, best + 1]])
    chosen = float(f"{np.exp(found.x):.3g}")  # Rounded, so that every machine has the same model.
    note = f"lambda0 is {chosen:g}, its likeliest value given the reduced form's data."
    return replace(prior, lambda0=chosen), note
