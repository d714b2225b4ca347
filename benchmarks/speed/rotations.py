"""Accepted draws per second on the monetary model, beside a plain loop in NumPy.

The loop draws a reduced form and a rotation, takes the shock or its negative, and stops at the
first sign that fails. The data are read from BAYESJAX_DATA.
"""

import time
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import harness
from tests.designs import paper_models

LAGS, HORIZON, SIGNS, RATE = 12, 5, np.array([0, -1, -1, 0, -1, 1]), 5


def plain_loop(table: pd.DataFrame, narrative: bool, draws: int) -> None:
    values, rng = 100 * table.set_index("period").to_numpy(), np.random.default_rng(0)
    y, x = values[LAGS:], np.hstack([values[LAGS - lag : -lag] for lag in range(1, LAGS + 1)])
    ols, row = np.linalg.lstsq(x, y)[0], list(table["period"][LAGS:]).index("1979-10")
    scale = np.linalg.cholesky((y - x @ ols).T @ (y - x @ ols))
    root, n, kept = np.linalg.cholesky(np.linalg.inv(x.T @ x)), y.shape[1], []

    def dominates(impact: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        parts = np.abs(impact[RATE] * shocks)
        return (shocks[..., 0] > 0) & (2 * parts[..., 0] > parts.sum(axis=-1))

    while len(kept) < draws:
        bartlett = np.tril(rng.normal(size=(n, n)), -1) + np.diag(
            rng.chisquare(len(y) - np.arange(n)) ** 0.5
        )
        factor = scale @ np.linalg.inv(bartlett).T
        phi = ols + root @ rng.normal(size=ols.shape) @ factor.T
        q, r = np.linalg.qr(rng.normal(size=(n, n)))
        impact = factor @ (q * np.sign(np.diag(r)))
        impact[:, 0] *= np.sign(impact[RATE, 0])
        recent = impact[:, 0]
        for _ in range(HORIZON + 1):
            if (recent[:n] * SIGNS < 0).any():
                break
            recent = np.append(recent @ phi[: len(recent)], recent)
        else:
            if not narrative:
                kept.append(1)
            elif dominates(impact, np.linalg.solve(impact, y[row] - x[row] @ phi)):
                kept.append(1 / dominates(impact, rng.normal(size=(1000, n))).mean())


def rates(table: pd.DataFrame, narrative: bool, is_ours: bool) -> dict[str, float]:
    draws = (2000 if narrative else 20_000) // (1 if is_ours else 10)
    run = partial(plain_loop, table, narrative, draws)
    if is_ours:
        run = partial(
            paper_models.monetary(table, narrative).fit, draws // 2, chains=2, progress=False
        )
        run()  # Compiles.
    wall, cpu = time.perf_counter(), time.process_time()
    run()
    return {
        "per wall second": draws / (time.perf_counter() - wall),
        "per CPU second": draws / (time.process_time() - cpu),
    }


def main() -> None:
    if path := harness.data_file("svar/monetary.csv"):
        for narrative in (False, True):
            found = [
                harness.isolated(rates, pd.read_csv(path), narrative, own)[0]
                for own in (False, True)
            ]
            table = pd.DataFrame(found, ["NumPy", "bayesjax"])
            table.loc["ratio"] = table.iloc[1] / table.iloc[0]
            harness.show(table, f"Accepted draws, with narrative={narrative}")


if __name__ == "__main__":
    main()
