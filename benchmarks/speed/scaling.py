"""How the panel sampler's cost grows with units, periods and cores, and under vmap."""

import copy
import os
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import bayesjax as bj
from benchmarks import harness

# Between them these have every prior on effects and on variances.
PRIORS = (
    "Homog",
    "Heterosk-Flat",
    "Heterosk-Param",
    "Heterosk-NP-disc",
    "NP-R",
    "Heterosk-NP-R",
    "Heterosk-NP-C",
    "default",
    "auto",
)
SHORT = 20


def model(predictor: str, units: int = 1000, periods: int = 6, seed: int = 0) -> bj.PanelModel:
    data = bj.panel.simulate("skewed", units, periods, seed).data
    if predictor == "auto":  # With the switches that it picks for most real panels.
        switches = {"history": 3, "volatility": True, "time_effects": "averaged"}
        return bj.PanelModel.auto(
            data, "y", "unit", "time", priors=bj.panel.Priors(components=1), **switches
        )
    return bj.PanelModel(data, "y", "unit", "time", **bj.panel.PREDICTORS.get(predictor, {}))


def cpu_seconds(built: bj.PanelModel, sweeps: int) -> float:
    """One chain through `fit()`, half of it warm-up."""
    began = time.process_time()
    built.fit(sweeps // 2, sweeps // 2, 1, progress=False)
    return time.process_time() - began


def costs(*models: bj.PanelModel, seconds: float = 0.3, rounds: int = 5) -> pd.DataFrame:
    """A row per model, from runs of two lengths that are the same for all, taken in turn.

    The machine's pace drifts, so each time is the least of several rounds.
    """
    for built in models:
        cpu_seconds(built, SHORT)  # Compiles.
    pace = (cpu_seconds(models[0], 10 * SHORT) - cpu_seconds(models[0], SHORT)) / (9 * SHORT)
    sweeps = 2 * int(np.clip(seconds / max(pace, 1e-6) / 2, 5 * SHORT, 5000))
    times = [[[cpu_seconds(m, n) for m in models] for n in (SHORT, sweeps)] for _ in range(rounds)]
    short, long = 1e3 * np.min(times, axis=0)
    per_sweep = (long - short) / (sweeps - SHORT)
    return pd.DataFrame({"sweep": per_sweep, "set-up": short - SHORT * per_sweep, "fit": long})


def by_size() -> tuple[pd.DataFrame, pd.DataFrame]:
    rows = {}
    for name in PRIORS:
        small, large = costs(model(name), model(name, 10_000)).iloc
        rows[name] = [small["sweep"], large["sweep"], *(large / small)[["sweep", "fit"]]]
    columns = ["N = 1,000", "N = 10,000", "ratio", "ratio of whole fits"]
    periods = costs(model("NP-R"), model("NP-R", periods=60), seconds=1)[["sweep", "set-up"]]
    return pd.DataFrame(rows, columns).T, periods.set_axis(["T = 6", "T = 60"])


def padding(panels: int = 8) -> pd.Series:
    """For panels of 50 to 3,000 units and 5 to 30 periods, drawn evenly in logs."""
    shapes = np.exp(np.random.default_rng(0).uniform(*np.log([[50, 5], [3000, 30]]), (panels, 2)))
    ratios = {}
    for units, periods in shapes.astype(int).tolist():
        exact = copy.copy(padded := model("auto", units, periods))
        exact._problem = replace(padded._problem, padded_shape=None)
        with_padding, without = costs(padded, exact)["sweep"]
        ratios[f"N = {units}, T = {periods}"] = with_padding / without
    return pd.Series(ratios | {"mean": np.mean(list(ratios.values()))})


def wall_on_cores(cores: int) -> float:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    built, times = model("NP-R"), []
    built.fit(1, 0, progress=False)
    for _ in range(3):
        began = time.perf_counter()
        built.fit(5000, progress=False)
        times.append(time.perf_counter() - began)
    return min(times)


def by_cores(rounds: int = 5) -> pd.DataFrame:
    """One core and two in turn, since the machine's pace drifts by more than we want to see."""
    times = [[harness.isolated(wall_on_cores, n)[0] for n in (1, 2)] for _ in range(rounds)]
    table = pd.DataFrame(times, columns=["one core", "two cores"])
    return table.assign(ratio=table["two cores"] / table["one core"]).agg(["min", "median", "max"])


def large_fit(predictor: str) -> float:
    began = time.perf_counter()
    model(predictor, 100_000).fit(1000, progress=False).forecast().to_frame()
    return time.perf_counter() - began


def panels_per_batch() -> pd.Series:
    from bayesjax.mcmc.together import side_by_side

    fits = [partial(model("NP-R", seed=seed).fit, 400, 200, 1, progress=False) for seed in range(8)]
    ways = {
        "one at a time": lambda: [fit() for fit in fits],
        "eight in one vmap": lambda: side_by_side(fits, None),
    }
    times = {}
    for name, run in ways.items():
        run()
        began = time.process_time()
        run()
        times[name] = (time.process_time() - began) / len(fits)
    return pd.Series(times)


def main() -> None:
    units, periods = harness.isolated(by_size)[0]
    harness.show(units, "CPU ms per sweep, on the skewed design")
    harness.show(periods, "CPU ms for NP-R")
    harness.show(harness.isolated(padding)[0], "A sweep of auto with padding, over one without")
    harness.show(harness.isolated(panels_per_batch)[0], "CPU s per Monte Carlo fit of NP-R")
    if hasattr(os, "sched_setaffinity"):
        harness.show(by_cores(), "Wall seconds for four chains of NP-R")
    seconds, peak = harness.isolated(large_fit, "NP-R")
    print(f"NP-R on 100,000 units, with forecasts: {seconds:.0f} s, {peak / 1024:.2f} GiB")


if __name__ == "__main__":
    main()
