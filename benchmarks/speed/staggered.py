"""Event studies from staggered panels: their coverage, and their time and memory beside PyFixest.

The designs are those of `tests.designs.staggered`.
"""

import time
import warnings

import pandas as pd

import bayesjax as bj
from benchmarks import harness
from tests.designs.staggered import COLUMNS, DESIGNS, PERIODS, coverage, simulate, truth


def coverage_of_bounds(panels: int) -> pd.Series:
    """A linear trend lies on the edge of M = 1 for relative magnitudes, and of 0 for smoothness."""
    rows, target = [], truth()[2:].mean()
    for seed in range(panels):
        model = bj.ParallelTrendsModel.from_panel(
            simulate(800, seed, drift=0.2), *COLUMNS, cluster="group", window=(-3, 2)
        )
        fit = model.fit(10, method="hierarchical")
        tables = {
            "relative, M = 1": fit.bounds([1]),
            "relative, M = 1, increasing": fit.bounds([1], monotone="increasing"),
            "smooth, M = 0": fit.bounds(smooth=[0]),
            "smooth, M = 0, positive": fit.bounds(smooth=[0], sign="+"),
        }
        rows.append(
            {name: own.iat[0, 0] <= target <= own.iat[0, 1] for name, own in tables.items()}
        )
    return pd.DataFrame(rows).mean()


def seconds(who: str, rows: int) -> float:
    data = simulate(rows // len(PERIODS), 0)
    if who == "PyFixest":
        import pyfixest

        def run(data: pd.DataFrame) -> None:
            pyfixest.event_study(data, "y", "unit", "year", "cohort", estimator="saturated")
    else:

        def run(data: pd.DataFrame) -> None:
            bj.ParallelTrendsModel.from_panel(
                data, *COLUMNS, covariates=["x"] * ("covariate" in who)
            )

    warnings.simplefilter("ignore")
    run(simulate(400, 0))
    began = time.perf_counter()
    run(data)
    return time.perf_counter() - began


def main(panels: int = 500) -> None:
    rows = {
        (who, f"{size:,} rows"): harness.isolated(seconds, who, size)
        for who in ("bayesjax", "bayesjax, with a covariate", "PyFixest")
        for size in (250_000, 1_000_000, 4_000_000)[: 2 + (who == "bayesjax")]
    }
    harness.show(pd.DataFrame(rows, ["wall s", "peak MB"]).T, "From the panel to the event study")
    warnings.simplefilter("ignore")
    table = pd.DataFrame({design: coverage(design, panels) for design in DESIGNS}).T
    harness.show(table, f"Coverage of 95% intervals by event time, in {panels:,} panels")
    harness.show(coverage_of_bounds(panels // 2), f"Coverage of the bounds, in {panels // 2:,}")


if __name__ == "__main__":
    main()
