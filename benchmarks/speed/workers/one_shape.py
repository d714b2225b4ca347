"""Fits one simulated panel: `python one_shape.py TASK UNITS,PERIODS[,COVARIATES[,LONG]] SWEEPS`.

It prints JSON.
"""

import json
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesjax as bj

LONG_HISTORY, PERSISTENCE = 151, 0.6
Figures = dict[str, float]


def panel(units: int, periods: int, covariates: int = 0, long: int = 0) -> pd.DataFrame:
    """t shocks, a variance per unit and a common trend. `long` more units have a long history."""
    rng, shape = np.random.default_rng(0), (LONG_HISTORY if long else periods, units + long)
    effects, sds = rng.normal(0, 0.3, shape[1]), np.exp(rng.normal(-1, 0.4, shape[1]))
    x, slopes = rng.normal(size=(covariates, *shape)), rng.normal(0, 0.1, covariates)
    z = [effects / (1 - PERSISTENCE) + rng.normal(0, 0.5, shape[1])]
    for row in range(1, shape[0]):
        shocks = sds * rng.standard_t(5, shape[1])
        z.append(PERSISTENCE * z[-1] + effects + slopes @ x[:, row - 1] + shocks)
    y = z + rng.normal(0.02, 0.1, (shape[0], 1)).cumsum(axis=0)
    columns = dict(zip(("time", "unit"), np.indices(shape), strict=True))
    columns |= {"y": y} | {f"x{place}": own for place, own in enumerate(x)}
    data = pd.DataFrame({name: own.ravel() for name, own in columns.items()})
    return data[(data["time"] >= shape[0] - periods) | (data["unit"] < long)]


def model(data: pd.DataFrame) -> bj.PanelModel:
    """With the switches that `auto` picks for most real panels."""
    return bj.PanelModel.auto(
        data,
        "y",
        "unit",
        "time",
        common=list(data.columns[3:]),
        history=3,
        volatility=True,
        time_effects="averaged",
        priors=bj.panel.Priors(components=1),
    )


def chain(data: pd.DataFrame, sweeps: int) -> Figures:
    """One chain, half of it warm-up, after a call that compiles."""
    began, built = time.process_time(), model(data)
    prepared = time.process_time()
    built.fit(1, 0, 1, progress=False)
    compiled = time.process_time()
    fit = built.fit(sweeps // 2, sweeps // 2, 1, progress=False)
    ms = 1e3 * (time.process_time() - compiled) / sweeps
    ess = fit.summary()["ess_bulk"].min()
    return {"auto() s": prepared - began, "compile s": compiled - prepared, "ms": ms, "ESS": ess}


def converged(data: pd.DataFrame, sweeps: int) -> Figures:
    """Wall seconds for all that a user does, on all cores and with checkpoints."""
    clock, built = [time.perf_counter()], model(data)
    clock.append(time.perf_counter())
    with tempfile.TemporaryDirectory() as folder:
        fit = built.fit(sweeps // 2, sweeps // 2, until_ess=400, checkpoint=Path(folder, "fit.nc"))
    clock.append(time.perf_counter())
    forecast, table = fit.forecast().to_frame(), fit.summary()
    parts = np.diff([*clock, time.perf_counter()])
    return dict(zip(("auto() s", "fit s", "forecast s"), parts, strict=True)) | {
        "all s": parts.sum(),
        "draws": fit.posterior.sizes["draw"],
        "unit draws": 4 * fit._draws.detail["sigma2"].shape[1],
        "ESS": table["ess_bulk"].min(),
        "R-hat - 1": table["r_hat"].max() - 1,
        "forecasts": len(forecast),
        "peak GiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    task = {own.__name__: own for own in (chain, converged)}[sys.argv[1]]
    figures = task(panel(*map(int, sys.argv[2].split(","))), int(sys.argv[3]))
    print(json.dumps({name: float(value) for name, value in figures.items()}))
