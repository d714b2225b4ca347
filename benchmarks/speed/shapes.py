"""How the cost of `auto` follows a panel's shape.

    python -m benchmarks.speed.shapes [shapes] [large] [million]

Sweeps are timed over a whole chain, since its warm-up costs more. The million runs only if named.
"""

import sys

import pandas as pd

from benchmarks import harness, releases
from benchmarks.speed.workers import one_shape

# The smaller and the larger panel of each pair, and the sweeps that are timed.
PAIRS = {
    "ten times the units": ("10000,6", "100000,6", 400),
    "ten times the periods": ("300,30", "300,300", 2000),
    "four long histories more": ("2500,4", "2500,4,0,4", 2000),
    "five times the covariates": ("1000,6,30", "1000,6,150", 2000),
    "the same on 300 units": ("300,6,30", "300,6,150", 2000),
}


def by_shape() -> pd.DataFrame:
    with releases.on_free_cores() as submit:
        runs = {
            (name, shape): submit(one_shape, releases.ROOT, "chain", shape, sweeps)
            for name, (*shapes, sweeps) in PAIRS.items()
            for shape in shapes
        }
        return pd.DataFrame.from_dict({key: run.result() for key, run in runs.items()}, "index")


def main() -> None:
    parts = sys.argv[1:] or ["shapes", "large"]
    if "shapes" in parts:
        table = by_shape()
        harness.show(table, "CPU time by units,periods,covariates,long")
        costs = table[["ms"]].assign(**{"ms per ESS": table["ms"] / table["ESS"]})
        by_pair = costs.groupby(level=0, sort=False)
        harness.show(by_pair.last() / by_pair.first(), "The larger panel's cost over the smaller's")
    for name, units in {"large": 100_000, "million": 1_000_000}.items():
        if name in parts:
            figures = releases.run(one_shape, releases.ROOT, "converged", f"{units},6", 400)
            harness.show(pd.Series(figures), f"{units:,} units, until an ESS of 400")


if __name__ == "__main__":
    main()
