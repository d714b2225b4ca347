"""Forecast accuracy: whole real panels beside peers, and the general design.

Real panels other than wagepan are read from BAYESJAX_DATA (default ../shared/data), and skipped
where they are absent. R's bayesm is included where it is installed.
"""

import argparse
import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import bayesjax as bj
from benchmarks import harness
from benchmarks.peers import forecasters

PANELS = {"snmesp": ("n", "firm"), "banks00_07": ("ER", "id"), "nlswork": ("ln_wage", "idcode")}


def real_panels() -> Iterator[tuple[str, pd.DataFrame, str, str]]:
    yield "wagepan", bj.datasets.load("wagepan"), "lwage", "nr"
    for name, (y, unit) in PANELS.items():
        if path := harness.data_file(f"panel/{name}.csv"):
            yield name, pd.read_csv(path), y, unit


def score_real_panel(data: pd.DataFrame, y: str, unit: str) -> tuple[pd.DataFrame, str]:
    last = data["year"].max()
    past, actual = data[data["year"] < last], data[data["year"] == last].set_index(unit)[y]
    wide = past.pivot(index=unit, columns="year", values=y)
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bj.ConvergenceWarning)
        fit = bj.PanelModel(past, y, unit, "year").fit(progress=False)
    remark = (
        f"R-hat of beta {fit.summary()['r_hat'].iloc[0]:.3f}; {time.perf_counter() - began:.0f} s"
    )
    pooled = bj.PanelModel(past, y, unit, "year", **bj.panel.PREDICTORS["Homog"])
    forecasts = {
        "bayesjax auto": bj.PanelModel.auto(past, y, unit, "year").fit(progress=False).forecast(),
        "bayesjax default": fit.forecast(),
        "pooled AR(1), normal": pooled.fit(progress=False).forecast(),
        "pooled AR(1), Student t": forecasters.pooled_student(wide),
    }
    if harness.has_r_package("bayesm"):
        forecasts["bayesm, its priors"] = forecasters.bayesm(wide, rescaled=False)
        forecasts["bayesm, rescaled"] = forecasters.bayesm(wide, rescaled=True)
    table = bj.panel.compare(forecasts, actual)[["lps", "crps", "mse", "coverage", "ag"]]
    return table, "\n".join([remark, *(f"Warning: {warning.message}" for warning in caught)])


def score_general_design(panels: int) -> str:
    gaps = []
    for seed in range(panels):
        simulation = bj.panel.simulate("general", seed=seed)
        switches = bj.panel.PREDICTORS["Heterosk-NP-C"] | {"condition_on": "y"}
        model = bj.PanelModel(
            simulation.data, "y", "unit", "time", varying=["w2", "w3"], **switches
        )
        forecasts = (model.fit(chains=2, progress=False).forecast(), simulation.oracle)
        ours, oracle = (forecast.score(simulation.actual) for forecast in forecasts)
        gaps.append([1000 * (ours["lps"] - oracle["lps"]), 100 * (ours["mse"] / oracle["mse"] - 1)])
    mean, error = np.mean(gaps, axis=0), np.std(gaps, axis=0, ddof=1) / np.sqrt(panels)
    return (
        f"Heterosk-NP-C against the oracle on {panels} panels of the general design\n"
        f"LPS x N {mean[0]:+.1f} (s.e. {error[0]:.1f}); MSE {mean[1]:+.2f}% (s.e. {error[1]:.2f})"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=20, help="of the general design")
    panels = parser.parse_args().panels
    warnings.simplefilter("ignore", bj.DataWarning)
    for name, data, y, unit in real_panels():
        table, remark = score_real_panel(data, y, unit)
        print(f"{name}: {remark}\n{table.to_string(float_format='{:.4g}'.format, na_rep='')}\n")
    warnings.simplefilter("ignore", bj.ConvergenceWarning)
    if panels:
        print(score_general_design(panels))


if __name__ == "__main__":
    main()
