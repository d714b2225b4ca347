"""The distribution of D and B given A, reduced once to triangular factors.

Equation i regresses a_i'y on x, with the prior as further rows. Its left side is linear in
c_i = [a_i, 1], so one QR decomposition of [x | y, fixed part] serves every A:

    b_i | A, D ~ N(mean_i c_i, d_i root_i root_i'),   2 tau_i + zeta_i = |squares_i c_i|^2.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayesjax.errors import DataError, check_choice, counted, listing
from bayesjax.svar.beliefs import LongRun, Minnesota
from bayesjax.svar.series import Series

Sample = tuple[Series, float]  # with the weight of each of its rows


class Conjugate(NamedTuple):
    """With no sample, this is the prior."""

    length: np.ndarray  # T, the weighted number of observations
    kappa: np.ndarray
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
    """S comes from the first sample."""
    series = samples[-1][0]
    s_root = _residual_root(samples[0][0])
    observed = np.vstack([np.sqrt(weight) * np.hstack([s.x, s.y]) for s, weight in samples])
    length, (n, k) = (
        sum(weight * len(s.y) for s, weight in samples),
        (len(shocks), series.x.shape[1]),
    )
    triangle = np.asarray(np.linalg.qr(observed, mode="r"))
    # Only a constant of the density depends on Omega, so S can stand in where it is singular.
    omega_root = triangle[k:, k:] / np.sqrt(length) if len(observed) >= k + n else s_root
    log_det_omega = 2 * np.log(np.abs(np.diag(omega_root))).sum()
    dummies = _dummy_rows(samples, shocks, prior, long_run, s_root)
    tau_rows = np.pad(np.sqrt(2 * prior.kappa) * s_root, [(0, 1), (k, 1)])

    def given(rows: np.ndarray, length: float) -> Conjugate:
        rows = np.pad(rows, [(0, 0), (0, 1)])
        factors = np.stack(
            [np.linalg.qr(np.vstack([own, rows, tau_rows]), mode="r") for own in dummies]
        )
        root = np.stack([solve_triangular(factor[:k, :k], np.eye(k)) for factor in factors])
        scalars = np.array(float(length)), np.array(float(prior.kappa))
        return Conjugate(
            *scalars,
            s_root,
            np.array(log_det_omega),
            factors[:, k:, k:],
            root @ factors[:, :k, k:],
            root,
        )

    return given(triangle[:0], 0), given(triangle, length)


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


def _residual_root(series: Series) -> np.ndarray:
    (length, n), lags = series.y.shape, series.lags
    if length < lags + 1 + n:
        raise DataError(
            f"The model has more coefficients than the data and the prior can bear: "
            f"{counted(length, 'observation')} remain after {counted(lags, 'lag')}, and the "
            f"autoregressions that scale the prior need {lags + 1 + n}. Lower lags, or add rows."
        )
    residuals = np.empty((length, n))
    for j in range(n):
        own = np.column_stack([series.x[:, j : n * lags : n], series.y[:, j]])
        own -= own.mean(axis=0)
        residuals[:, j] = own[:, -1] - own[:, :-1] @ np.linalg.lstsq(own[:, :-1], own[:, -1])[0]
    root = np.linalg.qr(residuals, mode="r") / np.sqrt(length)
    exact = np.abs(np.diag(root)) <= 1e-9 * series.y.std(axis=0)
    if exact.any():
        raise DataError(
            f"The past predicts {listing(map(repr, np.array(series.variables)[exact].tolist()))} "
            "without error, as it does a constant or a trend. Remove it, or make it exogenous."
        )
    return root


def _dummy_rows(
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
    decay = np.arange(1.0, lags + 1) ** prior.lambda1
    spreads = np.append(1, np.vstack([s.outside[lags:] for s, _ in samples]).std(axis=0))
    weights = np.append(np.outer(decay, np.linalg.norm(s_root, axis=0)), spreads / prior.lambda3)
    means = np.zeros((n, k, n + 1))
    means[:, :n, :n] = np.diag(_persistence(prior, variables))
    for (shock, regressor), value in prior.mean.items():
        check_choice("A shock in the prior's mean", shock, shocks)
        check_choice("A regressor in the prior's mean", regressor, regressors)
        means[shocks.index(shock), regressors.index(regressor), n] = value
    rows = [weights[:, None] / prior.lambda0 * np.hstack([np.eye(k), mean]) for mean in means]
    for belief in long_run:
        check_choice("A long-run belief's equation", belief.equation, shocks)
        check_choice("A long-run belief's variable", str(belief.variable), variables)
        i, j, row = (
            shocks.index(belief.equation),
            variables.index(str(belief.variable)),
            np.zeros(k + n + 1),
        )
        row[j : n * lags : n] = row[k + j] = belief.variance**-0.5
        rows[i] = np.vstack([rows[i], row])
    return rows


def _persistence(prior: Minnesota, variables: list[str]) -> np.ndarray:
    if not isinstance(prior.persistence, Mapping):
        values = np.array(prior.persistence, dtype=float)
        if values.ndim and len(values) != len(variables):
            raise ValueError(
                f"persistence has {len(values)} values, but the variables are "
                f"{', '.join(variables)}. Give one for each, or a dict by variable."
            )
        return np.broadcast_to(values, len(variables))
    given = {str(name): value for name, value in prior.persistence.items()}
    for name in given:
        check_choice("A variable in persistence", name, variables)
    return np.array([given.get(name, 1.0) for name in variables])
