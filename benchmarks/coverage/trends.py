"""How often the default 90% interval for the average effect covers, where the truth is fixed.

The first table starts from event studies with four post-periods, whose estimates have a standard
error of one. The second starts from raw panels and surveys.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import bayesjax as bj
from bayesjax.errors import silenced
from tests.designs.staggered import adopting, states

POST, EFFECT = 4, 1.0
Generator = np.random.Generator
# Each gives the violation's level in some periods.
VIOLATIONS: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "none, or linear": lambda rng, n: 3.0 * np.arange(n),
    "walk, steps of 0.5": lambda rng, n: rng.normal(0, 0.5, n).cumsum(),
    "walk, steps of 2": lambda rng, n: rng.normal(0, 2, n).cumsum(),
    "walk, steps of 10": lambda rng, n: rng.normal(0, 10, n).cumsum(),
    "walk, t(3) steps of 2": lambda rng, n: 2 * rng.standard_t(3, n).cumsum(),
    "AR(0.8), shocks of 2": lambda rng, n: lfilter([2], [1, -0.8], rng.normal(size=n + 30))[30:],
}


def weighted(rng: Generator) -> pd.DataFrame:
    data = states(rng, adopting(25, 50))
    return data.assign(size=rng.lognormal(0, 1, 50)[data["state"]])


def noisier_treated(rng: Generator) -> pd.DataFrame:
    data = states(rng, adopting(5, 50), persistence=1)
    effects = EFFECT * ((data["cohort"] > 0) & (data["year"] >= data["cohort"]))
    return data.assign(y=effects + (data["y"] - effects) * np.where(data["cohort"] > 0, 3, 1))


def trending(rng: Generator) -> pd.DataFrame:
    data = states(rng, adopting(10, 50))
    return data.assign(y=data["y"] + rng.normal(size=50)[data["state"]] * data["year"])


def with_covariate(rng: Generator) -> pd.DataFrame:
    data = states(rng, adopting(6, 20, year=4), years=5)
    x = rng.normal(size=20)[data["state"]] + 0.3 * (data["cohort"] > 0)
    return data.assign(x=x, y=data["y"] + x * data["year"] / 2)


def joining(rng: Generator) -> pd.DataFrame:
    """Eight control states with high outcomes enter the survey at the treatment date."""
    data = states(rng, adopting(20, 50), rows=5)
    joins = data["state"] >= 42
    return data.assign(y=data["y"] + 2 * joins)[~joins | (data["year"] >= 6)]


TINY_COHORTS = [4, 5, 6, 6, 7, 8]
SURVEY = {"unit": None, "cluster": "state"}
# Each has its data, and the arguments that describe them.
PANELS: dict[str, tuple[Callable[[Generator], pd.DataFrame], dict[str, Any]]] = {
    "2 treated of 50": (lambda rng: states(rng, adopting(2, 50)), {}),
    "5 of 50": (lambda rng: states(rng, adopting(5, 50)), {}),
    "5 of 50, three times as noisy": (noisier_treated, {}),
    "10 of 50, each with a trend": (trending, {}),
    "4 of 12": (lambda rng: states(rng, adopting(4, 12)), {}),
    "6 of 20, a covariate": (with_covariate, {"covariates": "x"}),
    "25 of 50, unequal weights": (weighted, {"weights": "size"}),
    "25 of 50, 15 pre-periods": (lambda rng: states(rng, adopting(25, 50, 17), years=20), {}),
    "200 of 400": (lambda rng: states(rng, adopting(200, 400)), {}),
    "6 of 36, in five cohorts": (lambda rng: states(rng, TINY_COHORTS + [0] * 30), {}),
    "12 of 12, not yet treated": (
        lambda rng: states(rng, 2 * TINY_COHORTS),
        {"control": "not-yet"},
    ),
    "surveys, 4 states of 12": (lambda rng: states(rng, adopting(4, 12), rows=5), SURVEY),
    "surveys, 8 of 30 controls join": (joining, SURVEY),
}


def average(estimates: pd.Series, cov: Any, prior: Any, method: Any) -> pd.Series:
    model = bj.ParallelTrendsModel(estimates, cov, -1, prior)
    return model.fit(1, chains=1, method=method).average(level=0.9)


def summary(averages: list[pd.Series]) -> dict[str, Any]:
    table = pd.DataFrame(averages)
    errors = table["mean"] - EFFECT
    coverage = ((table["lower"] < EFFECT) & (table["upper"] > EFFECT)).mean()
    return {
        "bias": f"{errors.mean():.2f} ({errors.sem():.2f})",
        "coverage": coverage,
        "error": np.sqrt(coverage * (1 - coverage) / len(table)),
        "width": (table["upper"] - table["lower"]).median(),
    }


def event_studies(replications: int, method: Any) -> list[dict[str, Any]]:
    rows, rng = [], np.random.default_rng(0)
    for name, violation in VIOLATIONS.items():
        for pre in (1, 2, 4, 10):
            times, averages = np.arange(-pre - 1, POST), []
            cov = (1 + np.eye(pre + POST)) / 2
            for _ in range(replications):
                noise = rng.normal(0, 0.5**0.5, len(times))
                levels = pd.Series(
                    violation(rng, len(times)) + noise + EFFECT * (times >= 0), times
                )
                estimates = (levels - levels[-1]).drop(-1)
                averages.append(average(estimates, cov, bj.trends.RandomWalk(), method))
            rows.append({"violation": name, "pre-periods": pre} | summary(averages))
    return rows


def panels(replications: int, method: Any) -> list[dict[str, Any]]:
    """Each under parallel trends that the prior knows of, and under a walk that it must learn."""
    rows, rng = [], np.random.default_rng(1)
    parallel, walk = bj.trends.RandomWalk(0, 0), bj.trends.RandomWalk()
    for name, (simulate, options) in PANELS.items():
        columns = {"y": "y", "unit": "state", "time": "year", "cohort": "cohort"} | options
        usual, known, learned = [], [], []
        while len(known) < replications:
            try:
                model = bj.ParallelTrendsModel.from_panel(simulate(rng), prior=walk, **columns)
            except bj.DataError as error:  # A covariate may separate the groups by chance.
                if "no comparable controls" not in str(error):
                    raise
                continue
            estimates, cov = model.estimates, model.cov
            usual.append(abs(estimates[0] - EFFECT) < 1.96 * np.sqrt(cov.loc[0, 0]))
            known.append(average(estimates, cov, parallel, method))
            times = np.arange(estimates.index[0], estimates.index[-1] + 1)
            levels = pd.Series(rng.normal(size=len(times)).cumsum(), times)
            drifted = estimates + (levels - levels[-1])[estimates.index]
            learned.append(average(drifted, cov, walk, method))
        row = {"data": name, "usual 95%": np.mean(usual)} | summary(known)
        rows.append(row | {"under a walk": summary(learned)["coverage"]})
    return rows


def show(rows: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(rows)
    cells = table.map(lambda cell: f"{cell:.2f}" if isinstance(cell, float) else str(cell))
    for line in [list(table), ["---"] * table.shape[1], *cells.to_numpy()]:
        print(f"| {' | '.join(line)} |")
    means = table.filter(regex="coverage|walk").mean().round(3)
    print(f"\nMeans: {means.to_dict()}\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--method", choices=["hierarchical", "empirical-bayes"])
    arguments = parser.parse_args()
    show(event_studies(arguments.replications, arguments.method))
    with silenced():
        show(panels(arguments.replications, arguments.method))


if __name__ == "__main__":
    main()
