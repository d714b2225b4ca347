"""The small-sample bias of least squares in a VAR, which the default prior offsets.

A flat prior centres the posterior at least squares, which understates persistence. Tilting that
prior, as in Firth's (1993) bias reduction, moves the centre by the bias and keeps the spread.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from bayesjax.numerics import dynamics
from bayesjax.svar.reduced_form import Regression

NOTE = "The prior on the lags is flat, but tilted to offset the small-sample bias of least squares."


def with_bias(regression: Regression) -> Regression:
    """The regression, with its bias taken out of its samples' rows.

    Let V = (X'X)^-1, and let R_j be the response of x_t to the errors of period t - j. By Stein's
    lemma the coefficients, with a row per regressor, have the bias

        -V sum_(t > s) [(x_t' V x_s) I + x_t x_s' V] R_(t - s) Omega,

    which is evaluated at the estimates. For an AR(1) with a mean it is near -(1 + 3 rho) / T.
    """
    series = regression.series
    used = regression.used
    k = int(used.sum())
    triangle = np.asarray(np.linalg.qr(regression.observed, mode="r"))
    lagged = solve_triangular(triangle[:k, :k], triangle[:k, k:])[: series.intercept].T
    omega = triangle[k:, k:].T @ triangle[k:, k:] / (regression.length - k)
    designs = [np.sqrt(weight) * sample.x[:, used] for sample, weight in regression.samples]
    root = solve_triangular(np.linalg.qr(np.vstack(designs), mode="r"), np.eye(k))
    bias = np.zeros((len(used), len(omega)))
    for design, (_, weight) in zip(designs, regression.samples, strict=True):
        responses = _responses_of_x(lagged, omega, *design.shape)
        bias[used] -= weight * root @ _feedback(design @ root, root.T @ responses)
    earlier = regression.earlier and replace(regression.earlier, bias=bias)
    return replace(regression, series=replace(series, bias=bias), earlier=earlier)


def _responses_of_x(lagged: np.ndarray, omega: np.ndarray, length: int, k: int) -> np.ndarray:
    """R_j Omega as (j, regressor, variable). An explosive estimate is damped to a unit root."""
    n, size = lagged.shape
    orders = np.arange(1, size // n + 1)
    companion = np.vstack([lagged, np.eye(size - n, size)])
    radius = max(1.0, np.abs(np.linalg.eigvals(companion)).max())
    impulses = np.zeros((length, n, n))
    impulses[0] = omega
    of_y = dynamics.propagate(lagged / np.repeat(radius**orders, n), impulses)
    of_x = np.zeros((length, k, n))
    for lag in orders:
        of_x[lag:, (lag - 1) * n : lag * n] = of_y[:-lag]
    return of_x


def _feedback(z: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """sum_(t > s) [(z_t' z_s) I + z_t z_s'] responses_(t - s), by Fourier transforms."""
    length = len(z)
    of_z = np.fft.rfft(z, 2 * length, axis=0)
    of_responses = np.fft.rfft(responses, 2 * length, axis=0)
    autocovariances = np.fft.irfft(np.sum(np.abs(of_z) ** 2, axis=1))[:length]
    convolved = np.fft.irfft(np.einsum("fk,fkn->fn", of_z, of_responses), axis=0)[:length]
    return np.tensordot(autocovariances, responses, 1) + z.T @ convolved
