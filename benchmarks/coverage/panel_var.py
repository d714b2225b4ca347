"""Coverage of the panel VAR's defaults, on panels that were not drawn from its priors.

Two outcomes each follow y = persistence * y.L1 + effect + shock. The shocks are standard normal
with a correlation of 0.5, and the effects are independent. A stationary panel has run for ever. In
a tight one the first outcomes are a tenth of the effects, with a little noise.
"""

import argparse
import zlib
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayesjax as bj

SHOCKS = np.array([[1, 0.5], [0.5, 1]])


class Cell(NamedTuple):
    persistence: float
    effects: float  # their sd
    start: str
    periods: int
    units: int


CELLS = [
    Cell(0.5, 1.0, "stationary", 4, 100),
    Cell(0.5, 3.0, "stationary", 4, 100),
    Cell(0.8, 1.0, "stationary", 4, 100),
    Cell(0.95, 1.0, "stationary", 4, 100),
    Cell(0.5, 1.0, "tight", 4, 100),
    Cell(0.8, 3.0, "stationary", 6, 200),
]


def simulate(cell: Cell, rng: np.random.Generator) -> pd.DataFrame:
    effects = cell.effects * rng.normal(size=(cell.units, 2))
    shocks = rng.multivariate_normal([0, 0], SHOCKS, (cell.periods, cell.units))
    if cell.start == "tight":
        y = [0.1 * (effects + 0.3 * shocks[0])]
    else:
        y = [effects / (1 - cell.persistence) + shocks[0] / np.sqrt(1 - cell.persistence**2)]
    for shock in shocks[1:]:
        y.append(cell.persistence * y[-1] + effects + shock)
    rows = pd.MultiIndex.from_product(map(range, shocks.shape[:2]), names=["time", "unit"])
    return pd.DataFrame(np.concatenate(y), rows, ["y", "z"]).reset_index()


def replicate(cell: Cell, replication: int) -> dict[str, float]:
    """Means over the two outcomes."""
    rng = np.random.default_rng([zlib.crc32(repr(tuple(cell)).encode()), replication])
    try:
        fit = bj.PanelVAR(simulate(cell, rng), ["y", "z"], "unit", "time").fit(progress=False)
    except bj.ConvergenceError:
        return {"refused": 1}
    errors = fit.posterior["A"].to_numpy().reshape(-1, 2, 2) - cell.persistence * np.eye(2)
    low, high = np.quantile(errors, [0.05, 0.95], axis=0)
    covers = (low < 0) & (high > 0)
    return {
        "refused": 0,
        "bias": errors.mean(axis=0).diagonal().mean(),
        "coverage": covers.diagonal().mean(),
        "cross": np.fliplr(covers).diagonal().mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    count = parser.parse_args().replications
    columns = ["persistence", "effects' sd", "start", "periods", "units", "bias", "coverage"]
    columns += ["its error", "other lag's coverage", "refused"]
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for cell in CELLS:
        rows = pd.DataFrame(replicate(cell, replication) for replication in range(count))
        means = rows.mean()
        figures = [means["coverage"], rows["coverage"].sem(), means["cross"]]
        texts = [*map(str, cell), f"{means['bias']:+.3f}", *(f"{value:.2f}" for value in figures)]
        print(f"| {' | '.join(texts)} | {rows['refused'].sum()} |", flush=True)


if __name__ == "__main__":
    main()
