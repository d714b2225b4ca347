"""Fits one real panel at the default length: `python one_panel.py FILE auto|mixtures SEEDS`.

It prints JSON, and runs under the earlier release too.
"""

import json
import sys
import time
import warnings
from functools import partial
from typing import Any

import arviz
import jax
import numpy as np
import pandas as pd
from scipy import stats

import bayesjax as bj
from bayesjax.panel.mixtures.report import Components

MIXTURES = {"effects": "mglrx", "variances": "dpm"}


def split(path: str) -> tuple[pd.DataFrame, pd.Series]:
    """The panel without its last period, and that period's outcomes."""
    data = pd.read_csv(path)
    is_last = data["time"] == data["time"].max()
    return data[~is_last], data[is_last].set_index("unit")["y"]


def density_ess(fit: bj.panel.PanelFit) -> list[float]:
    """Of the effects' density at its 10%, 50% and 90% points, for a unit with a median start."""
    problem, detail = fit._problem, fit._draws.detail
    kind, (c, basis) = problem.switches.effect_mixture, problem.data.effect_conditions
    if kind is None or basis is None:
        return [np.nan] * 3
    unit = np.argsort(c[1])[[c.shape[1] // 2]]
    conditions = problem.data.effect_conditions._replace(c=c[:, unit], basis=basis[:, unit])
    draws = {name: own for name, own in detail.items() if name.startswith("effects_")}
    of_draw = partial(Components.recorded, kind, name="effects", conditions=conditions)
    mixture = jax.device_get(jax.vmap(jax.vmap(of_draw))(draws))
    weights, means = np.exp(mixture.log_weights[..., 0]), mixture.means[:, :, 0, :, 0]
    sds = abs(mixture.factors[:, :, 0, 0])
    sample = np.random.default_rng(0).normal(means, sds)
    points = np.quantile(sample, [0.1, 0.5, 0.9], weights=weights, method="inverted_cdf")
    densities = [np.sum(weights * stats.norm.pdf(point, means, sds), axis=-1) for point in points]
    return [float(arviz.ess(own)) for own in densities]


def measure(path: str, kind: str, seeds: int) -> list[dict[str, Any]]:
    """CPU time includes the warm-up and the diagnostics, and leaves out compiling."""
    (past, actual), runs = split(path), []
    build = bj.PanelModel.auto if kind == "auto" else partial(bj.PanelModel, **MIXTURES)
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
            "density": density_ess(fit),
            "r_hat": table["r_hat"].max(),
            "slowest": table["ess_bulk"].idxmin(),
            "lps": forecast.logpdf(actual.reindex(forecast.units).dropna()).mean(),
        })  # fmt: skip
    return runs


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(sys.argv[1], sys.argv[2], int(sys.argv[3]))))
