"""The spatial sampler beside `spmixw` on Produc, and the time and memory of a large fit.

Both samplers run four chains, with unit effects and one variance. CPU time includes 1,000 sweeps
of warm-up per chain but not compilation. Produc is read from BAYESJAX_DATA.
"""

import argparse
import os
import resource
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import bayesjax as bj

CHAINS, WARMUP = 4, 1000
LOGGED = ["gsp", "pcap", "pc", "emp"]
X = [*LOGGED[1:], "unemp"]


def large_fit() -> str:
    began = time.perf_counter()
    simulation = bj.spatial.simulate(n_units=3000, n_periods=20)
    model = bj.SpatialPanelModel(
        simulation.data, "y", ["x1", "x2"], unit="unit", time="time", weights=simulation.weights
    )
    ess = model.fit(progress=False).summary()["ess_bulk"].iloc[0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    seconds = time.perf_counter() - began
    return f"3,000 units x 20 periods: {seconds:.0f} s, {peak:.2f} GiB, ESS of rho {ess:.0f}"


def measure(sampler: Callable[[int], np.ndarray], draws: int) -> dict[str, float]:
    import arviz

    began = time.perf_counter()
    sampler(10)
    first, cpu = time.perf_counter() - began, time.process_time()
    rho = sampler(draws)
    cpu = time.process_time() - cpu
    return {
        "first call s": first,
        "CPU s": cpu,
        "mean": rho.mean(),
        "sd": rho.std(),
        "ESS/s": float(arviz.ess(rho)) / cpu,
    }


def on_produc(folder: Path, draws: int) -> pd.DataFrame:
    import spmixw

    data = pd.read_csv(folder / "produc.csv").sort_values(["year", "state"])
    data[LOGGED] = np.log(data[LOGGED])
    weights = pd.read_csv(folder / "usaww.csv", index_col=0)

    def theirs(draws: int) -> np.ndarray:
        arguments = (
            data["gsp"].to_numpy(),
            data[X].to_numpy(),
            weights.to_numpy(),
            48,
            17,
            WARMUP + draws,
            WARMUP,
        )
        return np.array(
            [
                spmixw.sar_panel(*arguments, model=1, rval=0, lflag=0, seed=seed).pdraw.ravel()
                for seed in range(CHAINS)
            ]
        )

    def ours(draws: int) -> np.ndarray:
        model = bj.SpatialPanelModel(
            data, "gsp", X, unit="state", time="year", weights=weights, variances="common"
        )
        return model.fit(draws, WARMUP, CHAINS, progress=False).posterior["rho"][..., 0].to_numpy()

    table = pd.DataFrame({"spmixw": measure(theirs, draws), "bayesjax": measure(ours, draws)}).T
    return table.assign(times=table["ESS/s"] / table["ESS/s"].iloc[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10_000, help="per chain")
    draws = parser.parse_args().draws
    print(large_fit())  # First, so that the peak memory is its own.
    folder = Path(os.environ.get("BAYESJAX_DATA", "../shared/data"), "spatial")
    if folder.exists():
        print(on_produc(folder, draws).round(4).to_string())
    else:
        print(f"Skipping Produc: there is no {folder}.")


if __name__ == "__main__":
    main()
