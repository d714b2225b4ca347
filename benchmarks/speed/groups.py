"""What groups cost: `auto` with and without them, on pupils in schools and on simulated panels."""

import time
import warnings

import numpy as np
import pandas as pd

import bayesjax as bj
from benchmarks import harness

# The least ESS varies by a factor of two between seeds.
SEEDS = 4


def simulated(groups: int, size: int = 5, periods: int = 7) -> pd.DataFrame:
    rng, codes = np.random.default_rng(0), np.repeat(np.arange(groups), size)
    effects = rng.normal(0, 0.4, groups)[codes] + rng.normal(0, 0.5, len(codes))
    y = [2 * effects + rng.normal(size=len(codes))]
    for _ in range(periods - 1):
        y.append(
            0.5 * y[-1]
            + effects
            + rng.normal(0, 0.5, groups)[codes]
            + rng.standard_t(5, len(codes))
        )
    data = pd.DataFrame(y).rename_axis(index="time", columns="unit").stack().reset_index(name="y")
    return data.assign(school=codes[data["unit"]])


def measure(data: pd.DataFrame, groups: str | None, chains: int) -> dict[str, float]:
    warnings.simplefilter("ignore", bj.DataWarning)
    model = bj.PanelModel.auto(data, "y", "unit", "time", groups=groups)
    model.fit(1, 0, 1, progress=False)
    began = time.process_time()
    tables = [model.fit(chains=chains, seed=own, progress=False).summary() for own in range(SEEDS)]
    seconds = (time.process_time() - began) / SEEDS
    least = np.mean(
        [own["ess_bulk"][~own.index.str.contains("_alpha|_clusters")].min() for own in tables]
    )
    return {"CPU s": seconds, "least ESS": least, "ms per ESS": 1e3 * seconds / least}


if __name__ == "__main__":
    panels = {f"{count:,} groups of 5": (simulated(count), 2) for count in (200, 2000)}
    if path := harness.data_file("panel/pupils-in-schools.csv"):
        panels["pupils in schools"] = pd.read_csv(path), 4
    for name, (frame, chains) in panels.items():
        rows = {"without": None, "with groups": "school"}
        table = pd.DataFrame(
            {row: harness.isolated(measure, frame, own, chains)[0] for row, own in rows.items()}
        ).T
        harness.show(table.assign(ratio=table["ms per ESS"] / table["ms per ESS"].iloc[0]), name)
