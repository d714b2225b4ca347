"""How long `fit()` goes on for each real panel, under `auto` and under the plain default.

The panels are read from BAYESJAX_DATA (default ../shared/data), without their last period.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import bayesjax as bj
from benchmarks import harness

MODELS = {"auto": bj.PanelModel.auto, "plain": bj.PanelModel}


def measure(path: Path, model: str) -> dict[str, Any]:
    data = pd.read_csv(path)
    is_last = data["time"] == data["time"].max()
    built = MODELS[model](data[~is_last], "y", "unit", "time")
    try:
        fit = built.fit(progress=False)
    except bj.ConvergenceError as error:
        fit = error.fit
    forecast = fit.forecast()
    actual = data[is_last].set_index("unit")["y"].reindex(forecast.units).dropna()
    return {
        "panel": path.stem,
        "model": model,
        "mixtures": "one component" not in repr(built),
        "draws": fit.posterior.sizes["draw"],
        "least ESS": round(fit._judged["ess_bulk"].min()),
        "largest R-hat": round(float(fit._judged["r_hat"].max()), 3),
        "converged": fit.converged,
        "log score": round(float(forecast.logpdf(actual).mean()), 3),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--panels", nargs="+")
    options = parser.parse_args()
    if (path := harness.data_file("panel/suite/peer-scores.csv")) is None:
        return
    names = pd.read_csv(path)["panel"].drop_duplicates()
    warnings.simplefilter("ignore", bj.DataWarning)
    for model in options.models:
        for name in options.panels or names[~names.str.match("levels-|zeros-")]:
            print(measure(path.with_stem(name), model), flush=True)


if __name__ == "__main__":
    main()
