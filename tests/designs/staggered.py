"""Panels with staggered adoption, and how often their event studies cover.

Effects grow with time and differ by cohort. Trends are parallel only given the covariate, unless
`confounded` is off.
"""

import numpy as np
import pandas as pd
from scipy.special import softmax

import bayesjax as bj

COHORTS, PERIODS = np.array([0, 2005, 2007, 2008]), np.arange(2001, 2011)
TIMES = np.array([-3, -2, 0, 1, 2])
COLUMNS = ("y", "unit", "year", "cohort", bj.trends.RandomWalk())


def simulate(
    units: int, seed: int, confounded: bool = False, drift: float = 0.0, lost: float = 0.0
) -> pd.DataFrame:
    """Groups of four units share their cohort and a part of their errors."""
    rng, groups = np.random.default_rng(seed), np.arange(units) // 4
    x = rng.choice([-1.0, 0, 1], groups[-1] + 1)
    cumulative = softmax(np.outer(x, COHORTS > 0) / 2, axis=1).cumsum(axis=1)
    cohort, x = COHORTS[(rng.random((len(x), 1)) > cumulative).sum(axis=1)][groups], x[groups]
    since = np.where(cohort > 0, PERIODS[:, None] - cohort, -1)
    errors = (
        rng.normal(size=since.shape) + rng.normal(size=since.shape).cumsum(axis=0)[:, groups] / 2
    )
    y = (since >= 0) * (1 + since) * (cohort - 2004) / 3 + errors + rng.normal(cohort > 0)
    y += (PERIODS[:, None] - 2000) * (confounded * x / 2 + drift * (cohort > 0) + 0.1)
    columns = {"y": y, "unit": np.arange(units), "year": PERIODS[:, None], "cohort": cohort}
    columns |= {"x": x, "group": groups, "weight": rng.uniform(0.5, 2, units)}
    data = pd.DataFrame(
        {name: np.broadcast_to(own, y.shape).ravel() for name, own in columns.items()}
    )
    return data[rng.random(len(data)) >= lost]


def truth() -> np.ndarray:
    """At TIMES, where all three cohorts are seen, and are equally likely."""
    return (TIMES >= 0) * (1 + TIMES) * (COHORTS[1:] - 2004).mean() / 3


DESIGNS = {
    "never treated": ({}, {}),
    "not yet treated": ({}, {"control": "not-yet"}),
    "covariate and weights": ({"confounded": True}, {"covariates": "x", "weights": "weight"}),
    "a fifth of the rows missing": ({"lost": 0.2}, {"control": "not-yet"}),
}


def coverage(design: str, panels: int) -> pd.Series:
    """Of the 95% intervals, by event time."""
    (simulated, options), covered = DESIGNS[design], []
    for seed in range(panels):
        model = bj.ParallelTrendsModel.from_panel(
            simulate(800, seed, **simulated), *COLUMNS, cluster="group", window=(-3, 2), **options
        )
        covered.append(abs(model.estimates - truth()) < 1.96 * np.diag(model.cov) ** 0.5)
    return pd.DataFrame(covered).mean()


def survey(rows: int, seed: int, confounded: bool = False) -> pd.DataFrame:
    """Repeated cross-sections: each unit is seen in one year alone."""
    data = simulate(rows, seed, confounded)
    years = np.random.default_rng([seed, 1]).choice(PERIODS, rows)
    return data[data["year"] == years[data["unit"]]].drop(columns="unit")


def few_clusters(seed: int) -> pd.DataFrame:
    """Twelve states of unequal size with their own shocks. Four adopt in 2005, to no effect."""
    rng = np.random.default_rng(seed)
    state = np.repeat(np.arange(12), np.ceil(20 * rng.lognormal(0, 0.5, 12)).astype(int))
    y = rng.normal(size=(6, 12)).cumsum(axis=0)[:, state] / 2 + rng.normal(size=(6, len(state)))
    columns = {"y": y, "unit": np.arange(len(state)), "year": PERIODS[1:7, None], "state": state}
    data = pd.DataFrame({k: np.broadcast_to(own, y.shape).ravel() for k, own in columns.items()})
    return data.assign(cohort=2005 * (data["state"] < 4))


def states(
    rng: np.random.Generator,
    cohorts: list[int],
    persistence: float = 0.5,
    rows: int = 1,
    years: int = 9,
) -> pd.DataFrame:
    """Years from 1 on, with an effect of 1. Each state has a level and AR(1) shocks of sd 1.

    With several `rows` in a state and year, each has its own noise of sd 1 too.
    """
    shocks = rng.normal(size=(years, len(cohorts)))
    for year in range(1, years):
        shocks[year] += persistence * shocks[year - 1]
    cells = pd.MultiIndex.from_product([range(1, years + 1), range(len(cohorts))])
    data = cells.to_frame(index=False, name=["year", "state"])
    data["cohort"] = np.tile(cohorts, years)
    data["y"] = (shocks + rng.normal(size=len(cohorts))).ravel()
    data["y"] += (data["cohort"] > 0) & (data["year"] >= data["cohort"])
    data = data.loc[data.index.repeat(rows)].reset_index(drop=True)
    return data.assign(y=data["y"] + (rows > 1) * rng.normal(size=len(data)))


def adopting(treated: int, total: int, year: int = 6) -> list[int]:
    """The cohorts of states of which the first few adopt together."""
    return [year] * treated + [0] * (total - treated)
