"""Coverage where a covariate responds to past outcomes, beside Arellano and Bond's GMM.

    y = 0.5 y.L1 + 0.5 x.L1 + effect + v
    x = 0.5 x.L1 + 0.5 effect + feedback v + 0.5 noise

All are standard normal, and the panel is stationary. A binary x is 1 where that sum, with a noise
twice as large and x.L1 less a half, is positive. GMM is the two-step estimator of pydynpd.
"""

import argparse
import contextlib
import io
import itertools
import multiprocessing
import time
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bayesjax as bj
from bayesjax.mcmc.devices import usable_cores

TRUTH, BURN_IN, Z = 0.5, 30, 1.645
MODELS: dict[str, dict[str, Any]] = {
    "declared": {"predetermined": ["x"]},
    "undeclared": {},
    "exogenous": {"predetermined": []},
}


class Cell(NamedTuple):
    feedback: float
    units: int
    periods: int
    is_binary: bool = False


CELLS = [
    *(Cell(*cell) for cell in itertools.product([-0.2, 0.0, 0.2], [150, 1000], [5, 10])),
    Cell(0.5, 150, 10, True),
    Cell(0.5, 1000, 5, True),
]


def simulate(cell: Cell, rng: np.random.Generator) -> pd.DataFrame:
    effects, y, x, waves = rng.normal(size=cell.units), 0.0, 0.0, []
    for period in range(-BURN_IN, cell.periods):
        v, noise = rng.normal(size=(2, cell.units))
        y = TRUTH * y + TRUTH * x + effects + v
        if cell.is_binary:
            x = 1.0 * (0.5 * (x - 0.5) + 0.5 * effects + cell.feedback * v + noise > 0)
        else:
            x = 0.5 * x + 0.5 * effects + cell.feedback * v + 0.5 * noise
        waves.append(
            pd.DataFrame({"unit": range(cell.units), "time": period + 2000, "y": y, "x": x})
        )
    return pd.concat(waves[BURN_IN:], ignore_index=True)


def gmm(data: pd.DataFrame) -> tuple[float, float]:
    from pydynpd import regression

    keys = ["unit", "time"]
    in_order = data.sort_values(keys, ignore_index=True)  # pydynpd takes that for granted.
    command = "y L1.y L1.x | gmm(y, 2:.) gmm(x, 2:.) | nolevel timedumm"
    with contextlib.redirect_stdout(io.StringIO()):
        table = regression.abond(command, in_order, keys).models[0].regression_table
    row = table.set_index("variable").loc["L1.x"]
    return row["coefficient"], row["std_err"]


def replicate(task: tuple[Cell, str, int]) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    cell, model, replication = task
    data = simulate(
        cell, np.random.default_rng([zlib.crc32(repr(tuple(cell)).encode()), replication])
    )
    row, began = cell._asdict() | {"model": model}, time.process_time()
    if model == "GMM":
        mean, sd = gmm(data)
        low, high = mean - Z * sd, mean + Z * sd
    else:
        built = bj.PanelModel.auto(
            data, "y", "unit", "time", common="x", history=0, **MODELS[model]
        )
        summary = built.fit(400, 300, 1, progress=False).summary()
        mean, low, high = summary.loc["beta[x]", ["mean", "5%", "95%"]]
        row["ess"] = summary.loc[["beta[x]", "beta[y.L1]"], "ess_bulk"].min()
    error = mean - TRUTH
    row["seconds"] = time.process_time() - began
    return row | {"coverage": float(low < TRUTH < high), "bias": error, "square": error**2}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=40)
    parser.add_argument("--models", nargs="+", choices=[*MODELS, "GMM"], default=[*MODELS, "GMM"])
    parser.add_argument("--where", help="a pandas query that picks cells, such as 'units == 150'")
    parser.add_argument("--workers", type=int, default=usable_cores())
    parser.add_argument("--output", help="a CSV file for every replication's row")
    options = parser.parse_args()
    chosen = pd.DataFrame(CELLS).query(options.where or "units > 0").index
    tasks = itertools.product(
        [CELLS[k] for k in chosen], options.models, range(options.replications)
    )
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        rows = pd.DataFrame(pool.map(replicate, tasks))
    if options.output:
        rows.to_csv(options.output, index=False)
    means = rows.groupby([*Cell._fields, "model"], sort=False).mean()
    means["rmse"] = np.sqrt(means["square"])
    print(means[["coverage", "bias", "rmse"]].unstack(sort=False).round(3).to_string(), end="\n\n")
    print(rows.groupby("model").median()[["seconds", *{"ess"} & set(rows)]].round(2))


if __name__ == "__main__":
    main()
