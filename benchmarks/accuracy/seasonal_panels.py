"""`PanelModel.auto` on real seasonal panels, beside statsforecast's models of each series.

The panels are read from BAYESJAX_DATA (default ../shared/data). Each is fitted on four cycles and
forecast over the next, from two origins. The loss is the pinball loss at five quantiles, over each
unit's mean absolute change in a cycle.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesjax as bj
from bayesjax.panel.forecasts.forecast import QUANTILES
from benchmarks import harness

CYCLES = {"house-sales": 12, "prescriptions": 12, "retail": 12, "ridership": 7, "tourism": 4}
PEERS = ("AutoETS", "AutoTheta", "SeasonalNaive")
LEVELS = np.array(QUANTILES)
# From (unit, period) data and the periods to come: (unit, step, level) quantiles, and the rest.
Forecaster = Callable[[pd.DataFrame, pd.DataFrame], tuple[np.ndarray, dict[str, float]]]


def origins(name: str) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    if (path := harness.data_file(f"panel/seasonal/{name}.csv")) is None:
        return
    data = pd.read_csv(path)
    wide, cycle = data.pivot(index="unit", columns="time", values="y"), CYCLES[name]
    for start in (0, wide.shape[1] - 5 * cycle):
        end = start + 4 * cycle
        yield wide.iloc[:, start:end], wide.iloc[:, end : end + cycle]


def ours(
    switches: dict[str, Any], past: pd.DataFrame, actual: pd.DataFrame
) -> tuple[np.ndarray, dict[str, float]]:
    began, data = time.process_time(), past.stack().rename("y").reset_index()
    forecast = (
        bj.PanelModel.auto(data, "y", "unit", "time", **switches)
        .fit(progress=False)
        .forecast(actual.shape[1])
    )
    quantiles = np.stack([step.quantile(QUANTILES) for step in forecast.steps], axis=1)
    seconds = time.process_time() - began
    totals = zip(forecast.aggregate(how="sum").steps, actual.sum(), strict=True)
    is_covered = [0.05 < step.cdf(total).item() < 0.95 for step, total in totals]
    return quantiles, {"seconds": seconds, "total's coverage": float(np.mean(is_covered))}


def by_series(
    name: str, past: pd.DataFrame, actual: pd.DataFrame
) -> tuple[np.ndarray, dict[str, float]]:
    from statsforecast import models

    cycle, began = actual.shape[1], time.process_time()
    model, keys = getattr(models, name)(cycle), ("lo-90", "lo-50", "mean", "hi-50", "hi-90")
    made = [
        model.forecast(series, cycle, level=[50, 90]) for series in past.to_numpy(float, copy=True)
    ]
    quantiles = np.array([np.column_stack([own[key] for key in keys]) for own in made])
    return quantiles, {"seconds": time.process_time() - began}


def scores(quantiles: np.ndarray, past: np.ndarray, actual: np.ndarray) -> dict[str, float]:
    cycle = actual.shape[1]
    usual = abs(past[:, cycle:] - past[:, :-cycle]).mean(axis=1)
    errors = (actual[..., None] - quantiles) / usual[:, None, None]
    losses = errors * (LEVELS - (errors < 0))
    is_covered = (errors[..., 0] >= 0) & (errors[..., -1] <= 0)
    found = {"loss": losses, "first step": losses[:, 0], "coverage": is_covered}
    return {name: float(values.mean()) for name, values in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", nargs="+", choices=list(CYCLES), default=list(CYCLES))
    parser.add_argument("--no-seasons", action="store_true", help="pass seasons=False")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    forecasters: dict[str, Forecaster] = {
        "auto": partial(ours, {"seasons": False} if options.no_seasons else {})
    }
    forecasters |= {name: partial(by_series, name) for name in PEERS}
    rows = []
    for panel in options.panels:
        for past, actual in origins(panel):
            for name, forecaster in forecasters.items():
                quantiles, others = forecaster(past, actual)
                found = scores(quantiles, past.to_numpy(), actual.to_numpy())
                rows.append({"panel": panel, "model": name, "series": len(past), **found, **others})
                print(f"{panel} to {past.columns[-1]}, {name}: {found | others}", flush=True)
    table = pd.DataFrame(rows).groupby(["model", "panel"], sort=False).mean()
    table["of AutoETS"] = table["loss"].div(table.loc["AutoETS", "loss"], level="panel")
    print(table.sort_index(level="model", sort_remaining=False).round(3).to_string(), end="\n\n")
    means = table.groupby("model")[["coverage", "seconds"]].mean()
    means["geometric mean"] = np.exp(np.log(table["of AutoETS"]).groupby("model").mean())
    print(means.round(3).to_string())


if __name__ == "__main__":
    main()
