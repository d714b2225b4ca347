"""How the panel sampler's cost grows with units, periods and cores, and under vmap."""

import os
import time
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
)


def model(predictor: str, units: int = 1000, periods: int = 6, seed: int = 0) -> bj.PanelModel:
    data = bj.panel.simulate("skewed", units, periods, seed).data
    return bj.PanelModel(data, "y", "unit", "time", **bj.panel.PREDICTORS.get(predictor, {}))


def milliseconds_per_sweep(*models: bj.PanelModel, seconds: float = 0.5) -> list[float]:
    """CPU time of one chain through `fit()`, set-up included: the least of four runs in turn."""
    lengths, times = [10] * len(models), []
    for _ in range(2 + 4):  # The first round compiles, and the second finds a length.
        began = [time.process_time()]
        for built, half in zip(models, lengths, strict=True):
            built.fit(half, half, 1, progress=False)
            began.append(time.process_time())
        times.append(np.diff(began) / lengths / 2)
        lengths = [max(10, int(seconds / each / 2)) for each in times[-1]]
    return list(1e3 * np.min(times[2:], axis=0))


def by_size() -> tuple[pd.DataFrame, pd.Series]:
    bj.enable_compilation_cache()
    rows = {name: milliseconds_per_sweep(model(name), model(name, 10_000)) for name in PRIORS}
    units = pd.DataFrame(rows, ["N = 1,000", "N = 10,000"]).T
    periods = milliseconds_per_sweep(model("NP-R"), model("NP-R", periods=60))
    return units.assign(ratio=units.iloc[:, 1] / units.iloc[:, 0]), pd.Series(
        periods, ["T = 6", "T = 60"]
    )


def wall_on_cores(cores: int) -> float:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    built, times = model("NP-R"), []
    built.fit(1, 0, progress=False)
    for _ in range(3):
        began = time.perf_counter()
        built.fit(5000, progress=False)
        times.append(time.perf_counter() - began)
    return min(times)


def large_fit() -> float:
    began = time.perf_counter()
    model("NP-R", 100_000).fit(progress=False).forecast().to_frame()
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
    harness.show(periods, "CPU ms per sweep of NP-R")
    harness.show(harness.isolated(panels_per_batch)[0], "CPU s per Monte Carlo fit of NP-R")
    if hasattr(os, "sched_setaffinity"):
        one, two = (harness.isolated(wall_on_cores, cores)[0] for cores in (1, 2))
        print(f"Four chains of NP-R: {one:.2f} s on one core, {two:.2f} s on two: {two / one:.2f}")
    seconds, peak = harness.isolated(large_fit)
    print(f"NP-R on 100,000 units, with forecasts: {seconds:.0f} s, {peak / 1024:.2f} GiB")


if __name__ == "__main__":
    main()
