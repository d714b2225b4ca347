"""The distribution of D and B given A, reduced once to triangular factors.

Equation i regresses a_i'y on x, with the prior as further rows. Its left side is linear in
c_i = [a_i, 1], so one QR decomposition of [x | y, fixed part] serves every A:

    b_i | A, D ~ N(mean_i c_i, d_i root_i root_i'),   2 tau_i + zeta_i = |squares_i c_i|^2.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayesjax.errors import check_choice
from bayesjax.svar.beliefs import LongRun, Minnesota
from bayesjax.svar.reduced_form import Regression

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
    regression: Regression, shocks: list[str], prior: Minnesota, long_run: Sequence[LongRun]
) -> tuple[Conjugate, Conjugate]:
    """The factors before and after the data.

    A regressor whose prior is flat in every equation is flat in the reduced form too, and so
    costs one observation. A flat prior has no draws, so one worth one observation stands in for
    it before the data.
    """
    n = len(shocks)
    k = len(regression.used)
    root_length = np.sqrt(regression.length)
    triangle = np.asarray(np.linalg.qr(regression.observed, mode="r"))
    # Only a constant of the density depends on Omega, so S can stand in where it is singular.
    omega_root = triangle[k:, k:] / root_length if len(triangle) == k + n else regression.s_root
    equations: dict[str, Any] = dict(zip(shocks, prior._by_equation(shocks), strict=True))
    is_flat = np.array([regression.is_flat(equation) for equation in equations.values()])

    def given(prior: Minnesota, beliefs: Sequence[LongRun], rows: list, length: float) -> Conjugate:
        pairs = zip(dummy_rows(regression, shocks, prior, beliefs), map(widened, rows), strict=True)
        factors = np.stack([np.linalg.qr(np.vstack(pair), mode="r") for pair in pairs])
        root = np.stack([solve_triangular(factor[:k, :k], np.eye(k)) for factor in factors])
        kappa = np.array([equation.kappa for equation in prior._by_equation(shocks)], float)
        return Conjugate(
            length=np.array(float(length)),
            kappa=kappa if np.ptp(kappa) else np.array(kappa[0]),
            s_root=regression.s_root,
            log_det_omega=np.array(2 * np.log(np.abs(np.diag(omega_root))).sum()),
            squares=factors[:, k:, k:],
            mean=root @ factors[:, :k, k:],
            root=root,
        )

    posterior = given(prior, long_run, [triangle] * n, regression.length - is_flat.all(0).sum())
    # In the flat limit a long-run belief no longer tilts the prior of A.
    proper = [shock for shock, law in equations.items() if law.kappa > 0 and law.lambda0 < np.inf]
    tilting = [belief for belief in long_run if belief.equation in proper]
    kappas = {shock: equation.kappa or 0.5 for shock, equation in equations.items()}
    stand_ins = [_rows_that_determine(marks, triangle) / root_length for marks in is_flat]
    return given(replace(prior, kappa=kappas), tilting, stand_ins, 0), posterior


def widened(rows: np.ndarray) -> np.ndarray:
    """Rows of [x | y], with a last column of zeros."""
    return np.pad(rows, [(0, 0), (0, 1)])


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
            conjugate.kappa + conjugate.length / 2, 1, (draws, n)
        )
        noise = normals.standard_normal((draws, n, k)) * np.sqrt(d[chain])[..., None]
        spread = noise.swapaxes(0, 1) @ conjugate.root.swapaxes(1, 2)
        b[chain] = (c[chain] @ conjugate.mean.swapaxes(1, 2) + spread).swapaxes(0, 1)
    return d, b


def dummy_rows(
    regression: Regression, shocks: list[str], prior: Minnesota, long_run: Sequence[LongRun]
) -> list[np.ndarray]:
    """Each equation's prior as rows of [x | y, fixed part]."""
    series = regression.series
    equations = prior._by_equation(shocks)
    rows = [widened(regression.coefficient_rows(equation)) for equation in equations]
    for (shock, regressor), value in prior.mean.items():
        check_choice("A shock in the prior's mean", shock, shocks)
        check_choice("A regressor in the prior's mean", regressor, series.regressors)
        place = series.regressors.index(regressor)
        row = rows[shocks.index(shock)][place]
        row[-1] = row[place] * value
    for belief in long_run:
        check_choice("A long-run belief's equation", belief.equation, shocks)
        check_choice("A long-run belief's variable", str(belief.variable), series.variables)
        i = shocks.index(belief.equation)
        j = series.variables.index(str(belief.variable))
        variance = belief.variance or LONG_RUN_VARIANCE / np.sum(regression.s_root[:, j] ** 2)
        row = np.zeros(rows[i].shape[1])
        row[j : series.intercept : len(shocks)] = row[len(series.regressors) + j] = variance**-0.5
        rows[i] = np.vstack([rows[i], row])
    # A last row of zeros keeps each triangle square.
    of_tau = [np.pad(regression.variance_rows(equation), (0, 1)) for equation in equations]
    return [np.vstack(pair) for pair in zip(rows, of_tau, strict=True)]
