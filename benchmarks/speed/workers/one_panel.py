"""Fits one real panel at the default length: `python one_panel.py FILE auto|defaults SEEDS`.

It uses only the public API and prints JSON, so that it can run under any release.
"""

import json
import sys
import time
import warnings
from functools import partial
from typing import Any

import pandas as pd

import bayesjax as bj


def split(path: str) -> tuple[pd.DataFrame, pd.Series]:
    """The panel without its last period, and that period's outcomes."""
    data = pd.read_csv(path)
    is_last = data["time"] == data["time"].max()
    return data[~is_last], data[is_last].set_index("unit")["y"]


def measure(path: str, kind: str, seeds: int) -> list[dict[str, Any]]:
    """CPU time includes the warm-up and the diagnostics, and leaves out compiling."""
    (past, actual), runs = split(path), []
    build = bj.PanelModel.auto if kind == "auto" else partial(bj.PanelModel, effects="mglrx")
    model = build(past, "y", "unit", "time")
    model.fit(1, 0, 1, progress=False)
    for seed in range(seeds):
        began = time.process_time()
        fit = model.fit(1000, seed=seed, progress=False)
        seconds, forecast, table = time.process_time() - began, fit.forecast(), fit.summary()
        table = table[~table.index.str.contains("_alpha|_clusters")]
        runs.append({
            "cpu": seconds,
            "bulk": table["ess_bulk"].min(),
            "tail": table["ess_tail"].min(),
            "r_hat": table["r_hat"].max(),
            "slowest": table["ess_bulk"].idxmin(),
            "lps": forecast.logpdf(actual.reindex(forecast.units).dropna()).mean(),
            "means": table[["mean", "mcse"]].to_dict(),
            "switches": str(model).splitlines()[1],
        })  # fmt: skip
    return runs


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(sys.argv[1], sys.argv[2], int(sys.argv[3]))))
