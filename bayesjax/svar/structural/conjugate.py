"""The distribution of D and B given A, reduced once to triangular factors.

Equation i regresses a_i'y on x, with the prior as further rows. Its left side is linear in
c_i = [a_i, 1], so one QR decomposition of [x | y, fixed part] serves every A:

    b_i | A, D ~ N(mean_i c_i, d_i root_i root_i'),   2 tau_i + zeta_i = |squares_i c_i|^2.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayesjax.errors import DataError, check_choice, listing
from bayesjax.svar import minnesota
from bayesjax.svar.beliefs import LongRun, Minnesota
from bayesjax.svar.minnesota import Sample


class Conjugate(NamedTuple):
    """With no sample, this is the prior."""

    length: np.ndarray  # T, the weighted number of observations
    kappa: np.ndarray  # one number, or one per equation
    s_root: np.ndarray  # (n, n), upper triangular, with s_root' s_root = S
    log_det_omega: np.ndarray
    squares: np.ndarray  # (equation, n + 1, n + 1)
    mean: np.ndarray  # (equation, k, n + 1)
    root: np.ndarray  # (equation, k, k)

    def comparable(self) -> "Conjugate":
        """Rounding can decide the sign of a triangle's row, which means nothing."""
        return self._replace(squares=np.abs(self.squares))


def prior_and_posterior(
    samples: Sequence[Sample], shocks: list[str], prior: Minnesota, long_run: Sequence[LongRun]
) -> tuple[Conjugate, Conjugate]:
    """S comes from the first sample. An equation with a flat prior gets a stand-in before data."""
    prior._check_shocks(shocks)
    s_root, (observed, length) = (
        minnesota.residual_root(samples[0][0]),
        minnesota.observed_rows(samples),
    )
    n, k = len(shocks), samples[-1][0].x.shape[1]
    triangle = np.asarray(np.linalg.qr(observed, mode="r"))
    # Only a constant of the density depends on Omega, so S can stand in where it is singular.
    omega_root = triangle[k:, k:] / np.sqrt(length) if len(observed) >= k + n else s_root
    log_det_omega = 2 * np.log(np.abs(np.diag(omega_root))).sum()
    flat = [shock for shock in shocks if prior._is_flat(shock)]
    if flat and len(observed) < k + n:
        raise DataError(
            f"With a flat prior, {k} coefficients per equation need {k + n} observations, and "
            f"there are {len(observed)}. Lower lags, or use a proper prior for {listing(flat)}."
        )

    def given(
        prior: Minnesota, beliefs: Sequence[LongRun], rows: np.ndarray, length: float
    ) -> Conjugate:
        rows, dummies = (
            np.pad(rows, [(0, 0), (0, 1)]),
            dummy_rows(samples, shocks, prior, beliefs, s_root),
        )
        factors = np.stack([np.linalg.qr(np.vstack([own, rows]), mode="r") for own in dummies])
        root = np.stack([solve_triangular(factor[:k, :k], np.eye(k)) for factor in factors])
        kappa = np.array([prior._number("kappa", shock) for shock in shocks])
        return Conjugate(
            np.array(float(length)),
            kappa if np.ptp(kappa) else np.array(kappa[0]),
            s_root,
            np.array(log_det_omega),
            factors[:, k:, k:],
            root @ factors[:, :k, k:],
            root,
        )

    # In the flat limit a long-run belief no longer tilts the prior of A.
    tilting = [belief for belief in long_run if belief.equation not in flat]
    before = given(prior._with_proper_stand_ins(shocks), tilting, triangle[:0], 0)
    return before, given(prior, long_run, triangle, length)


def draw_d_and_b(
    conjugate: Conjugate, a: np.ndarray, seed: int, stream: int
) -> tuple[np.ndarray, np.ndarray]:
    """Exact draws for A (chain, draw, n, n). A longer chain begins with the same ones."""
    (chains, draws, n), k = a.shape[:3], conjugate.root.shape[1]
    c = np.concatenate([a, np.ones((chains, draws, n, 1))], axis=-1).transpose(0, 2, 1, 3)
    rates = np.sum((c @ conjugate.squares.swapaxes(1, 2)) ** 2, axis=-1).swapaxes(1, 2) / 2
    d, b = np.empty((chains, draws, n)), np.empty((chains, draws, n, k))
    for chain in range(chains):
        gammas, normals = np.random.default_rng([seed, stream, chain]).spawn(2)
        d[chain] = rates[chain] / gammas.gamma(
            conjugate.kappa + conjugate.length / 2, size=(draws, n)
        )
        noise = normals.standard_normal((draws, n, k)) * np.sqrt(d[chain])[..., None]
        spread = noise.swapaxes(0, 1) @ conjugate.root.swapaxes(1, 2)
        b[chain] = (c[chain] @ conjugate.mean.swapaxes(1, 2) + spread).swapaxes(0, 1)
    return d, b


def dummy_rows(
    samples: Sequence[Sample],
    shocks: list[str],
    prior: Minnesota,
    long_run: Sequence[LongRun],
    s_root: np.ndarray,
) -> list[np.ndarray]:
    """Each equation's prior as rows of [x | y, fixed part]."""
    series = samples[-1][0]
    variables, regressors, lags = series.variables, series.regressors, series.lags
    n, k = len(variables), len(regressors)
    rows = [
        np.pad(minnesota.prior_rows(samples, prior, s_root, own), [(0, 0), (0, 1)])
        for own in shocks
    ]
    for (shock, regressor), value in prior.mean.items():
        check_choice("A shock in the prior's mean", shock, shocks)
        check_choice("A regressor in the prior's mean", regressor, regressors)
        own, place = rows[shocks.index(shock)], regressors.index(regressor)
        own[place, -1] = own[place, place] * value
    for belief in long_run:
        check_choice("A long-run belief's equation", belief.equation, shocks)
        check_choice("A long-run belief's variable", str(belief.variable), variables)
        i, j = shocks.index(belief.equation), variables.index(str(belief.variable))
        row = np.zeros(k + n + 1)
        row[j : n * lags : n] = row[k + j] = belief.variance**-0.5
        rows[i] = np.vstack([rows[i], row])
    for i, shock in enumerate(shocks):
        tau_rows = np.sqrt(2 * prior._number("kappa", shock)) * s_root
        rows[i] = np.vstack([rows[i], np.pad(tau_rows, [(0, 1), (k, 1)])])
    return rows
