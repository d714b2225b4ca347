"""How often the 95% interval for the average effect covers, when the violation is a random walk.

There are four post-periods. Each estimate is the difference between two independent period means
of variance 1/2, so its standard error is one. Drift and effects change nothing, and are zero.
"""

import argparse

import numpy as np
import pandas as pd

import bayesjax as bj

POST = 4


def simulate(seed: int) -> np.ndarray:
    return np.random.default_rng(seed).normal(size=(2, 10 + 1 + POST))


def evaluate(noise: np.ndarray, seed: int) -> list[dict[str, object]]:
    rows = []
    for pre in (3, 5, 10):
        for scale in (0.0, 0.5, 2.0):
            levels = pd.Series(scale * noise[0].cumsum() + noise[1] / 2**0.5, range(-10, POST + 1))
            estimates = (levels - levels[0]).loc[-pre:].drop(0)
            cov = (1 + np.eye(len(estimates))) / 2
            for method, prior in {
                "known prior": bj.trends.RandomWalk(0, scale),
                "empirical-bayes": bj.trends.RandomWalk(),
                "hierarchical": bj.trends.RandomWalk(),
            }.items():
                model = bj.ParallelTrendsModel(estimates, cov, 0, prior)
                fit = model.fit(1, chains=1, method=None if method == "known prior" else method)
                low, high = fit.average()[["lower", "upper"]]
                row = {"pre-periods": pre, "scale": scale, "method": method}
                rows.append(row | {"covers": bool(low <= 0 <= high), "width": high - low})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=500)
    studies = parser.parse_args().studies
    results = bj.montecarlo.Study(simulate, evaluate).run(studies)
    table = results.pivot_table(["covers", "width"], ["scale", "pre-periods"], "method")
    print(f"{studies:,} simulated event studies\n{table.round(3).to_string()}")


if __name__ == "__main__":
    main()
