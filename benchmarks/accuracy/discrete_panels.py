"""`PanelModel.auto` on real binary, ordinal and count panels, beside each panel's best peer.

The panels and the peers' scores are read from BAYESJAX_DATA (default ../shared/data). The peers are
two pooled regressions and LightGBM. They take neighbouring waves as consecutive, and so do we.
"""

import argparse
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import bayesjax as bj
from bayesjax.mcmc.devices import usable_cores
from benchmarks import harness


def score(folder: Path, seed: int, case: tuple[str, str, int]) -> dict[str, Any]:
    warnings.simplefilter("ignore", bj.DataWarning)
    warnings.simplefilter("ignore", bj.ConvergenceWarning)
    kind, name, held_out = case
    data = pd.read_csv(folder / f"{name}.csv")
    data["wave"] = data["time"].rank(method="dense").astype(int)
    if kind == "ordinal":
        data["y"] = pd.Categorical(data["y"], ordered=True)
    model = bj.PanelModel.auto(data[data["time"] < held_out], "y", "unit", "wave")
    began = time.process_time()
    fit = model.fit(seed=seed, progress=False)
    seconds, forecast, summary = time.process_time() - began, fit.forecast(), fit.summary()
    actual = data[data["time"] == held_out].set_index("unit")["y"].reindex(forecast.units).dropna()
    means = [step.mean.mean() for step in fit.forecast(10, draws=400).steps]
    return {
        "lps": forecast.logpdf(actual).mean(),
        "scored": len(actual),
        "r_hat": summary["r_hat"].max(),
        "ess": summary["ess_bulk"].min(),
        "converged": fit.converged,
        "CPU s": seconds,
        "growth": means[-1] / means[0],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", metavar="NAME", help="some kinds or panels")
    arguments = parser.parse_args()
    if (path := harness.data_file("panel/discrete/peer-scores.csv")) is None:
        return
    peers = pd.read_csv(path, index_col=["kind", "panel", "held_out"])
    peers = peers[[not arguments.only or bool({*arguments.only} & {*own}) for own in peers.index]]
    with ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn")) as pool:
        rows = pd.DataFrame(pool.map(partial(score, path.parent, arguments.seed), peers.index))
    rows = rows.set_index(peers.index)
    assert (rows["scored"] == peers["units"]).all(), "The peers scored other units."
    by_panel = rows.groupby(["kind", "panel"])
    best = peers.filter(like="_lps").groupby(["kind", "panel"]).mean().max(axis=1)
    table = by_panel.agg(
        {"lps": "mean", "r_hat": "max", "ess": "min", "converged": "all", "CPU s": "max"}
    )
    table.insert(1, "over the best peer", table["lps"] - best)
    table["mean at 10 steps over 1"] = by_panel["growth"].max()
    print(table.round(4).to_string(), end="\n\n")
    print(table["over the best peer"].groupby("kind").agg(["mean", "min"]).round(4).to_string())


if __name__ == "__main__":
    main()
