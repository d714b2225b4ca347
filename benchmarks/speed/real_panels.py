"""`auto` and the mixtures on the 14 real panels, side by side with an earlier release.

    python -m benchmarks.speed.real_panels [auto] [mixtures] [--seeds N]

The figure is the least ESS of any reported parameter per CPU second, as a mean over the seeds.
Each core runs one fit at a time, and the two releases take turns.
"""

import argparse

import numpy as np
import pandas as pd

from benchmarks import harness, releases
from benchmarks.speed.workers import one_panel

SUITE = (
    "air-passengers", "bank-equity", "county-crime", "county-income", "fertility", "german-incomes",
    "national-income", "pupils-maths", "research-spending", "rice-harvests", "spanish-employment",
    "swedish-spending", "wages", "womens-wages",
)  # fmt: skip
POINTS = ("10%", "50%", "90%")


def compared(then: pd.DataFrame, now: pd.DataFrame) -> dict[str, object]:
    """Of the runs of one panel. The releases' priors differ, so their means are not compared."""
    bulk, tail = (
        [(own[ess] / own["cpu"]).mean() for own in (then, now)] for ess in ("bulk", "tail")
    )
    density = [np.mean([*own["density"]], axis=0) / own["cpu"].mean() for own in (then, now)]
    return {
        "ESS/s then": bulk[0],
        "ESS/s": bulk[1],
        "ratio": bulk[1] / bulk[0],
        "tail ESS/s": tail[1],
        "tail ratio": tail[1] / tail[0],
        **{
            f"density's ESS/s at {point}": own
            for point, own in zip(POINTS, density[1], strict=True)
        },
        "density's ratio": np.exp(np.log(density[1] / density[0]).mean()),
        "R-hat then": f"{then['r_hat'].max():.3f}",
        "R-hat": " ".join(f"{own:.3f}" for own in now["r_hat"]),
        "CPU s then": then["cpu"].mean(),
        "CPU s": now["cpu"].mean(),
        "log score gain": f"{now['lps'].mean() - then['lps'].mean():+.3f}",
        "slowest": now["slowest"][0],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=["auto", "mixtures"])
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    paths = {name: path for name in SUITE if (path := harness.data_file(f"panel/suite/{name}.csv"))}
    with releases.sources() as sources, releases.on_free_cores() as submit:
        for kind in arguments.kinds if paths else ():
            runs = {
                name: [
                    submit(one_panel, own, path, kind, arguments.seeds) for own in sources.values()
                ]
                for name, path in paths.items()
            }
            rows = {
                name: compared(*(pd.DataFrame(own.result()) for own in pair))
                for name, pair in runs.items()
            }
            table = pd.DataFrame.from_dict(rows, orient="index")
            harness.show(table, f"{kind}: now, and then at {releases.RELEASE}")
            harness.show(np.exp(np.log(table.filter(regex="ESS|ratio")).mean()), "Geometric means")


if __name__ == "__main__":
    main()
