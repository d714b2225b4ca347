"""The labour model of Baumeister and Hamilton (2015), beside a plain Metropolis loop in NumPy.

Each sampler also draws D and B for every kept A. The data are read from BAYESJAX_DATA.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize

from benchmarks import harness
from benchmarks.harness import CHAINS, Draws
from tests.designs import paper_models

LAGS, KAPPA, LAMBDA0, LAMBDA3, LONG_RUN = 8, 2, 0.2, 100, 0.1
STEPS_PER_DRAW = 10


def plain_metropolis(data: pd.DataFrame, warmup: int, draws: int) -> Draws:
    """t proposals from the curvature at the mode, with the quadratic forms computed once."""
    values = data[["wage_growth", "employment_growth"]].to_numpy()
    y, length = values[LAGS:], len(values) - LAGS
    x = np.hstack(
        [*(values[LAGS - lag : -lag] for lag in range(1, LAGS + 1)), np.ones((length, 1))]
    )
    own = [np.column_stack([x[:, j:-1:2], x[:, -1]]) for j in (0, 1)]
    errors = np.array([y[:, j] - z @ np.linalg.lstsq(z, y[:, j])[0] for j, z in enumerate(own)])
    s = errors @ errors.T / length
    weights = np.append(np.outer(np.arange(1, LAGS + 1), np.diag(s) ** 0.5), 1 / LAMBDA3) / LAMBDA0
    demand = np.vstack(
        [np.hstack([x, y]), np.diag(weights) @ np.hstack([np.eye(17), np.eye(17, 2)])]
    )
    supply = np.vstack([demand, np.array([*[1, 0] * LAGS, 0, 1, 0]) / LONG_RUN**0.5])
    triangles = np.array([np.linalg.qr(rows, mode="r") for rows in (demand, supply)])
    forms = triangles[:, 17:, 17:].mT @ triangles[:, 17:, 17:] + 2 * KAPPA * s

    def log_density(z: np.ndarray) -> float:
        sizes = np.exp(z)
        a = np.array([[sizes[0], 1], [-sizes[1], 1]])
        prior = z - 2 * np.log1p((sizes / 0.6 - 1) ** 2 / 3)
        tau, squares = np.sum(a @ s * a, axis=1), np.einsum("ij,ijk,ik->i", a, forms, a)
        fit = KAPPA * np.log(tau) - (KAPPA + length / 2) * np.log(squares)
        return length * np.log(sizes.sum()) + np.sum(prior + fit)

    mode = optimize.minimize(lambda z: -log_density(z), [0.0, -2.0])
    rng, steps = np.random.default_rng(0), STEPS_PER_DRAW * (warmup + draws)
    path = np.empty((CHAINS, steps, 2))
    for chain in path:
        z, height = mode.x, -mode.fun
        moves = 1.3 * rng.standard_t(2, (steps, 2)) @ np.linalg.cholesky(mode.hess_inv).T
        with np.errstate(all="ignore"):
            for step, threshold in enumerate(np.log(rng.random(steps))):
                if (proposed := log_density(z + moves[step])) - height > threshold:
                    z, height = z + moves[step], proposed
                chain[step] = z
    sizes = np.exp(path[:, STEPS_PER_DRAW * warmup :: STEPS_PER_DRAW])
    a = np.stack([sizes * [1, -1], np.ones(sizes.shape)], axis=-1)
    d = (
        np.einsum("cdij,ijk,cdik->cdi", a, forms, a)
        / 2
        / rng.gamma(KAPPA + length / 2, size=sizes.shape)
    )
    white = np.einsum("ikj,cdij->cdik", triangles[:, :17, 17:], a) + d[
        ..., None
    ] ** 0.5 * rng.normal(size=(*d.shape, 17))
    b = np.einsum("ijk,cdik->cdij", np.linalg.inv(triangles[:, :17, :17]), white)
    return {"supply": sizes[..., 1], "demand": -sizes[..., 0], "B": b[..., 1, 0]}


def ours(sampler: str, data: pd.DataFrame, warmup: int, draws: int, **options: str) -> Draws:
    drawn = (
        paper_models.labour(data, **options)
        .fit(draws, warmup, CHAINS, sampler=sampler, progress=False)
        .posterior
    )
    found = {"supply": drawn["alpha"], "demand": drawn["beta"], "B": drawn["B"][..., 1, 0]}
    return {name: values.to_numpy() for name, values in found.items()}


def main() -> None:
    if path := harness.data_file("svar/bh2015_labor.csv"):
        data = pd.read_csv(path)
        table, drawn = harness.race(
            {
                "NumPy Metropolis": (partial(plain_metropolis, data), 1000, 10_000),
                "bayesjax": (partial(ours, "gibbs", data), 1000, 10_000),
                "bayesjax, default length": (partial(ours, "gibbs", data), 1000, 1000),
                **{
                    f"bayesjax, {own}": (partial(ours, "gibbs", data, volatility=own), 1000, 10_000)
                    for own in ("student", "stochastic")
                },
                "bayesjax, NUTS": (partial(ours, "nuts", data), 1000, 10_000),
            }
        )
        harness.show(
            table.assign(**{"median supply": [np.median(d["supply"]) for d in drawn.values()]})
        )
        harness.show(harness.times_first(table), "ESS per CPU second, times NumPy's")


if __name__ == "__main__":
    main()
