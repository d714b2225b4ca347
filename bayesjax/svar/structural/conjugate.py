"""The distribution of D and B given A, reduced once to triangular factors.

Equation i regresses a_i'y on x, with the prior as further rows. Its left side is linear in
c_i = [a_i, 1], so one QR decomposition of [x | y, fixed part] serves every A:

    b_i | A, D ~ N(mean_i c_i, d_i root_i root_i'),   2 tau_i + zeta_i = |squares_i c_i|^2.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayesjax.errors import check_choice
from bayesjax.svar import minnesota
from bayesjax.svar.beliefs import LongRun, Minnesota
from bayesjax.svar.minnesota import Sample

LONG_RUN_VARIANCE = 0.1  # over the variable's S_jj


class Conjugate(NamedTuple):
    """With no sample, this is the prior."""

    length: np.ndarray  # T, the weighted number of observations, less the flat regressors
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
    """S comes from the first sample.

    A regressor whose prior is flat in every equation is flat in the reduced form too, and so
    costs one observation. A flat prior has no draws, so one worth one observation stands in for
    it before the data.
    """
    series = samples[-1][0]
    n, k = len(shocks), series.x.shape[1]
    s_root = minnesota.residual_root(samples[0][0])
    observed, length = minnesota.observed_rows(samples)
    triangle = np.asarray(np.linalg.qr(observed, mode="r"))
    # Only a constant of the density depends on Omega, so S can stand in where it is singular.
    omega_root = triangle[k:, k:] / np.sqrt(length) if len(observed) >= k + n else s_root
    log_det_omega = 2 * np.log(np.abs(np.diag(omega_root))).sum()
    is_flat = np.array([minnesota.flat_regressors(series, prior, shock) for shock in shocks])

    def given(
        prior: Minnesota, beliefs: Sequence[LongRun], rows: list[np.ndarray], length: float
    ) -> Conjugate:
        dummies = dummy_rows(samples, shocks, prior, beliefs, s_root)
        stacks = [
            np.vstack([believed, np.pad(seen, [(0, 0), (0, 1)])])
            for believed, seen in zip(dummies, rows, strict=True)
        ]
        factors = np.stack([np.linalg.qr(stack, mode="r") for stack in stacks])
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

    posterior = given(prior, long_run, [triangle] * n, length - is_flat.all(axis=0).sum())
    # In the flat limit a long-run belief no longer tilts the prior of A.
    tilting = [
        belief
        for belief in long_run
        if prior._number("kappa", belief.equation) > 0
        and prior._number("lambda0", belief.equation) < np.inf
    ]
    kappas = {shock: prior._number("kappa", shock) or 0.5 for shock in shocks}
    stand_ins = [_rows_that_determine(marks, triangle) / np.sqrt(length) for marks in is_flat]
    return given(replace(prior, kappa=kappas), tilting, stand_ins, 0), posterior


def _rows_that_determine(is_chosen: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """What rows of [x | y] say of the chosen regressors' coefficients, given the others."""
    order = np.argsort(~np.pad(is_chosen, (0, rows.shape[1] - len(is_chosen))), kind="stable")
    leading = np.asarray(np.linalg.qr(rows[:, order], mode="r"))[: is_chosen.sum()]
    return leading[:, np.argsort(order)]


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
        variance = belief.variance or LONG_RUN_VARIANCE / np.sum(s_root[:, j] ** 2)
        row[j : n * lags : n] = row[k + j] = variance**-0.5
        rows[i] = np.vstack([rows[i], row])
    for i, shock in enumerate(shocks):
        tau_rows = np.sqrt(2 * prior._number("kappa", shock)) * s_root
        rows[i] = np.vstack([rows[i], np.pad(tau_rows, [(0, 1), (k, 1)])])
    return rows
