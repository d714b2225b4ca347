"""How the cost of `auto` follows a panel's shape, side by side with an earlier release.

    python -m benchmarks.speed.shapes [shapes] [large] [million]

That release would take hours, so its sweeps are timed in a short run, since all cost the same. Ours
are timed over a whole chain, since its warm-up costs more. The million runs only if it is named.
"""

import os
import sys

import pandas as pd

from benchmarks import harness, releases
from benchmarks.speed.workers import one_shape

# The smaller and the larger panel of each pair, and the sweeps that are timed now and then.
PAIRS = {
    "ten times the units": ("10000,6", "100000,6", 400, 40),
    "ten times the periods": ("300,30", "300,300", 2000, 100),
    "four long histories more": ("2500,4", "2500,4,0,4", 2000, 60),
    "five times the covariates": ("1000,6,30", "1000,6,150", 2000, 60),
    "the same on 300 units": ("300,6,30", "300,6,150", 2000, 100),
}
DEFAULT_SWEEPS, CHAINS = 2000, 4


def by_shape() -> pd.DataFrame:
    with releases.sources() as sources, releases.on_free_cores() as submit:
        runs = {
            (name, shape): (
                submit(one_shape, sources["then"], "pace", shape, then),
                submit(one_shape, sources["now"], "chain", shape, now),
            )
            for name, (*shapes, now, then) in PAIRS.items()
            for shape in shapes
        }
        rows = {
            key: {f"{name} then": own for name, own in then.result().items()} | now.result()
            for key, (then, now) in runs.items()
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def main() -> None:
    parts = sys.argv[1:] or ["shapes", "large"]
    if "shapes" in parts:
        table = by_shape()
        harness.show(
            table, f"CPU time by units,periods,covariates,long; then at {releases.RELEASE}"
        )
        costs = table[["ms then", "ms"]].assign(**{"ms per ESS": table["ms"] / table["ESS"]})
        by_pair = costs.groupby(level=0, sort=False)
        harness.show(by_pair.last() / by_pair.first(), "The larger panel's cost over the smaller's")
        sweeps = DEFAULT_SWEEPS * CHAINS / min(CHAINS, os.cpu_count() or 1)
        seconds = sweeps * table["ms then"].iloc[1] / 1e3
        print(f"At that pace the default fit of 100,000 units took {seconds:,.0f} wall seconds.\n")
    for name, units in {"large": 100_000, "million": 1_000_000}.items():
        if name in parts:
            figures = releases.run(one_shape, releases.ROOT, "converged", f"{units},6", 400)
            harness.show(pd.Series(figures), f"{units:,} units, until an ESS of 400")


if __name__ == "__main__":
    main()
