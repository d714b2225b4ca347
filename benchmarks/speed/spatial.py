"""The spatial sampler beside `spmixw` on Produc, and the time and memory of a large fit.

Both samplers have unit effects and one variance. Produc is read from BAYESJAX_DATA.
"""

import time
from functools import partial

import numpy as np
import pandas as pd

import bayesjax as bj
from benchmarks import harness
from benchmarks.harness import CHAINS, Draws

LOGGED = ["gsp", "pcap", "pc", "emp"]
X = [*LOGGED[1:], "unemp"]


def large_fit(terms: dict[str, bool]) -> float:
    began = time.perf_counter()
    sim = bj.spatial.simulate(n_units=3000, n_periods=20)
    model = bj.SpatialPanelModel(
        sim.data, "y", ["x1", "x2"], unit="unit", time="time", weights=sim.weights, **terms
    )
    assert model.fit(1000, progress=False).converged
    return time.perf_counter() - began


def theirs(
    durbin: bool, data: pd.DataFrame, weights: pd.DataFrame, warmup: int, draws: int
) -> Draws:
    import spmixw

    arrays = (data["gsp"].to_numpy(), data[X].to_numpy(), weights.to_numpy())
    fit = partial(
        spmixw.sdm_panel if durbin else spmixw.sar_panel,
        *arrays,
        48,
        17,
        warmup + max(draws, 10),
        warmup,
        model=1,
        rval=0,
        lflag=0,
    )
    chains = [fit(seed=seed) for seed in range(CHAINS)]
    return {
        name: np.array([getattr(c, kept).ravel() for c in chains])
        for name, kept in (("rho", "rho_draws"), ("sigma2", "sigma_draws"))
    }


def ours(durbin: bool, data: pd.DataFrame, weights: pd.DataFrame, warmup: int, draws: int) -> Draws:
    model = bj.SpatialPanelModel(
        data,
        "gsp",
        X,
        unit="state",
        time="year",
        weights=weights,
        variances="common",
        durbin=durbin,
    )
    drawn = model.fit(draws, warmup, CHAINS, progress=False).posterior
    return {"rho": drawn["rho"][..., 0].to_numpy(), "sigma2": drawn["sigma2"].to_numpy()}


def main() -> None:
    for terms in ({}, dict.fromkeys(["durbin", "error", "dynamic"], True)):
        seconds, peak = harness.isolated(large_fit, terms)
        print(f"3,000 units x 20 periods, {terms}: {seconds:.0f} s, {peak / 1024:.2f} GiB\n")
    for durbin in (False, True) if (path := harness.data_file("spatial/produc.csv")) else ():
        data = pd.read_csv(path).sort_values(["year", "state"])
        data[LOGGED] = np.log(data[LOGGED])
        weights = pd.read_csv(path.with_name("usaww.csv"), index_col=0)
        samplers = {"spmixw": theirs, "bayesjax": ours}
        table, drawn = harness.race(
            {
                name: (partial(f, durbin, data, weights), 1000, 10_000)
                for name, f in samplers.items()
            }
        )
        harness.show(
            table.assign(**{"mean rho": [draws["rho"].mean() for draws in drawn.values()]})
        )
        harness.show(
            harness.times_first(table), f"durbin={durbin}: ESS per CPU second, times spmixw's"
        )


if __name__ == "__main__":
    main()
