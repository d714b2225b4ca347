"""Coverage of a portfolio's total over three periods, under a scenario for a shared covariate.

    y = 0.5 y.L1 + slope x + effect + common shock + 0.5 v

x is an autoregression with a persistence of 0.7 and an sd of one, and the scenario holds it at two.
The slopes have a mean of 0.5. The common shock has innovations with an sd of 0.2. With --binary,
y is 1 where that sum, less 1, is positive, and its noise is standard logistic.
"""

import argparse
import itertools
import multiprocessing
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bayesjax as bj
from bayesjax.mcmc.devices import usable_cores

UNITS, BURN_IN, HORIZON, SLOPE, SCENARIO = 200, 20, 3, 0.5, 2.0


class Cell(NamedTuple):
    periods: int
    shock_persistence: float
    slope_sd: float


CELLS = [Cell(periods, *rest) for periods in (8, 15) for rest in [(0, 0), (0.6, 0), (0, 0.2)]]


def simulate(cell: Cell, is_binary: bool, rng: np.random.Generator) -> pd.DataFrame:
    """With the periods of the scenario last."""
    effects, slopes = rng.normal([[0], [SLOPE]], [[0.5], [cell.slope_sd]], (2, UNITS))
    y, x, shock, waves = np.zeros(UNITS), 0.0, 0.0, []
    for period in range(-BURN_IN, cell.periods + HORIZON):
        x = SCENARIO if period >= cell.periods else 0.7 * x + 0.51**0.5 * rng.normal()
        shock = cell.shock_persistence * shock + 0.2 * rng.normal()
        y = 0.5 * y + slopes * x + effects + shock
        y = 1 * (y + rng.logistic(size=UNITS) > 1) if is_binary else y + rng.normal(0, 0.5, UNITS)
        waves.append(pd.DataFrame({"unit": range(UNITS), "year": 2000 + period, "y": y, "x": x}))
    return pd.concat(waves[BURN_IN:], ignore_index=True)


def replicate(task: tuple[Cell, bool, str, int]) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    cell, is_binary, model, replication = task
    rng = np.random.default_rng([zlib.crc32(repr(tuple(cell)).encode()), replication])
    data = simulate(cell, is_binary, rng)
    is_past = data["year"] < 2000 + cell.periods
    build: Any = bj.PanelModel.auto if model == "auto" else bj.PanelModel
    role = "varying" if cell.slope_sd else "common"
    built = build(data[is_past], "y", "unit", "year", covariate_lag=0, **{role: "x"})
    fit = built.fit(400, 300, 1, progress=False)
    scenario = data.loc[~is_past, ["year", "x"]].drop_duplicates()
    total = fit.forecast(HORIZON, scenario).cumulative().aggregate()
    low, high = total.quantile([0.05, 0.95]).iloc[0]
    actual = data.loc[~is_past, "y"].sum() / UNITS
    slope = fit.summary().loc["population_mean[x]" if cell.slope_sd else "beta[x]"]
    return {
        "total's coverage": low < actual < high,
        "width": high - low,
        "slope's coverage": slope["5%"] < SLOPE < slope["95%"],
        "slope's bias": slope["mean"] - SLOPE,
        "slope's ESS": slope["ess_bulk"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=50)
    parser.add_argument("--models", nargs="+", choices=["auto", "plain"], default=["auto", "plain"])
    parser.add_argument("--periods", nargs="+", type=int, choices=[8, 15], default=[8, 15])
    parser.add_argument("--binary", action="store_true", help="make y a yes or no")
    parser.add_argument("--workers", type=int, default=usable_cores())
    options = parser.parse_args()
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        cells = [cell for cell in CELLS if cell.periods in options.periods]
        for model, cell in itertools.product(options.models, cells):
            tasks = [
                (cell, options.binary, model, number) for number in range(options.replications)
            ]
            means = pd.DataFrame(pool.map(replicate, tasks)).mean()
            figures = ", ".join(f"{name} {value:.3f}" for name, value in means.items())
            print(f"{model}, {cell}: {figures}", flush=True)


if __name__ == "__main__":
    main()
