"""Coverage of the panel model's defaults, on panels that were not drawn from its priors.

Every panel has y = beta y.L1 + effect + shock, with standard normal shocks and normal effects. A
stationary panel has run for ever, and a far one begins with a standard normal y in every unit.
A binary outcome is 1 where that sum is positive, and a count is Poisson with that log mean and
log(1 + y) as its lag.
"""

import argparse
import itertools
import multiprocessing
import time
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bayesjax as bj
from bayesjax.mcmc.devices import usable_cores

BURN_IN = 50
FAMILIES = {"binary": bj.panel.Binary("probit"), "count": "count"}


class Cell(NamedTuple):
    outcome: str
    beta: float
    effects: float  # their sd
    start: str
    periods: int
    units: int


def continuous_cells(is_whole: bool) -> list[Cell]:
    """Thinned, it has every pair of beta and the effects' sd with both starts.

    The corners, where both are at an end of their range, have every size too. The others have
    one size each, in turn.
    """
    sizes = list(itertools.product([4, 10], [100, 1000]))
    designs = itertools.product(["stationary", "far"], [0.2, 0.5, 0.8, 0.95], [1 / 3, 1.0, 3.0])
    cells, turns = [], itertools.cycle(sizes)
    for start, beta, effects in designs:
        is_corner = beta in (0.2, 0.95) and effects != 1
        for size in sizes if is_whole or is_corner else [next(turns)]:
            cells.append(Cell("continuous", beta, effects, start, *size))
    return cells


DISCRETE_CELLS = [
    Cell("binary", 0.5, 0.5, "stationary", 4, 100),
    Cell("binary", 0.5, 3.0, "stationary", 4, 100),
    Cell("binary", 1.5, 1.0, "far", 4, 100),
    Cell("binary", 0.5, 3.0, "stationary", 10, 300),
    Cell("binary", 1.5, 0.5, "stationary", 10, 300),
    Cell("binary", 0.0, 1.0, "far", 10, 300),
    Cell("count", 0.2, 0.3, "stationary", 4, 100),
    Cell("count", 0.2, 1.0, "stationary", 4, 100),
    Cell("count", 0.6, 0.3, "far", 4, 100),
    Cell("count", 0.2, 1.0, "far", 10, 300),
    Cell("count", 0.6, 0.3, "stationary", 10, 300),
    Cell("count", 0.0, 1.5, "stationary", 10, 300),
]


def simulate(cell: Cell, rng: np.random.Generator) -> pd.DataFrame:
    effects = cell.effects * rng.normal(size=cell.units)

    def following(y: np.ndarray) -> np.ndarray:
        if cell.outcome == "count":
            return rng.poisson(np.exp(0.5 + cell.beta * np.log1p(y) + effects))
        if cell.outcome == "binary":
            return 1 * (cell.beta * (y - 0.5) + effects + rng.normal(size=cell.units) > 0)
        return cell.beta * y + effects + rng.normal(size=cell.units)

    y = rng.normal(size=cell.units)
    if cell.outcome != "continuous":
        y = 1 * (y > 0)
        for _ in range(BURN_IN if cell.start == "stationary" else 0):
            y = following(y)
    elif cell.start == "stationary":
        y = effects / (1 - cell.beta) + y / np.sqrt(1 - cell.beta**2)
    waves = list(
        itertools.accumulate(range(cell.periods - 1), lambda y, _: following(y), initial=y)
    )
    return pd.DataFrame(waves).stack().rename_axis(["time", "unit"]).rename("y").reset_index()


def replicate(sampling: dict[str, Any], task: tuple[Cell, str, int]) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    cell, model, replication = task
    rng = np.random.default_rng([zlib.crc32(repr(tuple(cell)).encode()), replication])
    switches = {"family": FAMILIES[cell.outcome]} if cell.outcome in FAMILIES else {}
    build = bj.PanelModel.auto if model == "auto" else bj.PanelModel
    row = cell._asdict() | {"model": model, "replication": replication}
    began = time.process_time()
    try:
        built = build(simulate(cell, rng), "y", "unit", "time", **switches)
        beta = built.fit(**sampling, progress=False).summary().loc["beta[y.L1]"]
    except bj.ConvergenceError:
        return row | {"refused": 1}
    return row | {
        "refused": 0,
        "bias": beta["mean"] - cell.beta,
        "width": beta["95%"] - beta["5%"],
        "coverage": float(beta["5%"] < cell.beta < beta["95%"]),
        "ess": beta["ess_bulk"],
        "seconds": time.process_time() - began,
    }


def report(rows: pd.DataFrame) -> None:
    cells = rows.groupby([*Cell._fields, "model"], sort=False)
    means = cells[["coverage", "bias"]].mean()
    text = means["coverage"].map("{:.2f}".format) + means["bias"].map(" ({:+.3f})".format)
    print(text.unstack(sort=False).to_string(), end="\n\n")
    by_model = rows.groupby("model")
    summary = by_model[["coverage", "width", "refused", "seconds"]].mean()
    summary["least cell"] = means["coverage"].groupby("model").min()
    print(summary.to_string(float_format="{:.3f}".format))
    print(f"A cell's standard error is {np.sqrt(0.09 / cells.size().min()):.3f}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", choices=["thinned", "whole", "discrete"], default="thinned")
    parser.add_argument("--replications", type=int, default=40)
    parser.add_argument("--first", type=int, default=0, help="the first replication's number")
    parser.add_argument("--models", nargs="+", choices=["plain", "auto"], default=["plain", "auto"])
    parser.add_argument("--where", help="a pandas query that picks cells, such as 'beta > 0.9'")
    parser.add_argument("--draws", type=int, default=1000, help="0 for fit() with no options")
    parser.add_argument("--workers", type=int, default=usable_cores())
    parser.add_argument("--output", help="a CSV file for every replication's row")
    options = parser.parse_args()
    is_discrete = options.grid == "discrete"
    cells = DISCRETE_CELLS if is_discrete else continuous_cells(options.grid == "whole")
    if options.where:
        cells = [cells[place] for place in pd.DataFrame(cells).query(options.where).index]
    sampling = {"draws": options.draws, "warmup": 300, "chains": 1} if options.draws else {}
    numbers = range(options.first, options.first + options.replications)
    tasks = itertools.product(cells, options.models, numbers)
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        rows = pd.DataFrame(pool.map(partial(replicate, sampling), tasks))
    if options.output:
        rows.to_csv(options.output, index=False)
    report(rows)


if __name__ == "__main__":
    main()
