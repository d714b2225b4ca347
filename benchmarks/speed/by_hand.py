"""`auto` and the mixtures on three balanced panels, beside the model that a user would write.

All run four chains of 1,000 draws after 1,000 of warm-up. The least ESS is over every parameter
that our fits report, and over only three of the hand-written model's.
"""

import time
import warnings

import numpy as np
import pandas as pd

import bayesjax as bj
from bayesjax.results import diagnostics
from benchmarks import harness
from benchmarks.peers import by_hand
from benchmarks.speed.workers import one_panel

PANELS = ("wages", "spanish-employment", "research-spending")
PEERS = {"NumPyro by hand": by_hand.in_numpyro, "PyMC with nutpie": by_hand.in_pymc}


def measure(sampler: str, path: str) -> dict[str, float]:
    warnings.simplefilter("ignore", bj.DataWarning)
    if sampler in PEERS:
        sample, began = PEERS[sampler](one_panel.split(path)[0]), time.process_time()
        draws, seconds = sample().values(), time.process_time() - began
        bulk, tail = (min(map(own, draws)) for own in (diagnostics.ess_bulk, diagnostics.ess_tail))
        run = {
            "cpu": seconds,
            "bulk": bulk,
            "tail": tail,
            "r_hat": max(map(diagnostics.r_hat, draws)),
        }
    else:
        (run,) = one_panel.measure(path, sampler, 1)
    return {
        "CPU s": run["cpu"],
        "least": run["bulk"] / run["cpu"],
        "least tail": run["tail"] / run["cpu"],
        "largest R-hat": run["r_hat"],
    }


def main() -> None:
    ratios = []
    for name in PANELS:
        if (path := harness.data_file(f"panel/suite/{name}.csv")) is None:
            continue
        rows = {
            own: harness.isolated(measure, own, str(path))[0]
            for own in (*PEERS, "auto", "mixtures")
        }
        table = pd.DataFrame(rows).T
        table["times the faster peer"] = table["least"] / table["least"][list(PEERS)].max()
        ratios.append(table["times the faster peer"])
        print(f"{name}: ESS per CPU second\n{table.round(3).to_string()}\n", flush=True)
    if ratios:
        harness.show(np.exp(np.log(pd.DataFrame(ratios)).mean()), "Geometric mean of the ratios")


if __name__ == "__main__":
    main()
