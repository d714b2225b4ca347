"""NP-R on the skewed design (N = 1000, T = 6): `fit()` beside Algorithm 4.1 in Numba.

Every sampler runs four chains and discards 1,000 sweeps of each. CPU time covers all threads and
includes that warm-up, but not compilation, which is shown apart. ESS is ArviZ's bulk ESS.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import arviz
import numpy as np
import pandas as pd

import bayesjax as bj
from benchmarks import numba_gibbs

CHAINS = 4
Draws = dict[str, np.ndarray]


def baseline(data: pd.DataFrame, warmup: int, draws: int) -> Draws:
    y = data.pivot(index="unit", columns="time", values="y").to_numpy().copy()
    with ThreadPoolExecutor(CHAINS) as threads:
        rngs = np.random.default_rng(0).spawn(CHAINS)
        chains = np.array(list(threads.map(partial(numba_gibbs.sample, y, warmup + draws), rngs)))
    return dict(zip(numba_gibbs.COLUMNS, np.moveaxis(chains[:, warmup:], -1, 0), strict=True))


def ours(priors: str | None, data: pd.DataFrame, warmup: int, draws: int) -> Draws:
    model = bj.PanelModel(data, "y", "unit", "time", priors=priors, **bj.panel.PREDICTORS["NP-R"])
    fit = model.fit(draws, warmup, CHAINS, progress=False)
    beta, last = fit.posterior["beta"][..., 0], data.query("unit == 0")["y"].iloc[-1]
    found = {
        "beta": beta,
        "sigma2": fit.posterior["sigma2"],
        "alpha": fit.posterior["effects_alpha"],
        "forecast": beta * last + fit.unit_posterior["effects"][:, :, 0, 0],
    }
    return {name: values.to_numpy() for name, values in found.items()}


def measure(sampler: Callable[[int, int], Draws], draws: int) -> tuple[Draws, dict[str, float]]:
    began = time.perf_counter()
    sampler(0, 1)
    compiled, cpu = time.perf_counter(), time.process_time()
    sampled = sampler(1000, draws)
    wall, cpu = time.perf_counter() - compiled, time.process_time() - cpu
    rates = {f"ESS/s {name}": float(arviz.ess(values)) / cpu for name, values in sampled.items()}
    return sampled, {"compile s": compiled - began, "wall s": wall, "CPU s": cpu, **rates}


def mcse(draws: np.ndarray, statistic: str) -> float:
    """The Monte Carlo error of the mean, or of the sd by the delta method."""
    if statistic == "sd":
        draws = (draws - draws.mean()) ** 2 / (2 * draws.std())
    return draws.std() / float(arviz.ess(draws, method="mean")) ** 0.5


def agreement(first: Draws, second: Draws) -> pd.DataFrame:
    """Means and standard deviations, with their differences in Monte Carlo standard errors."""
    rows = {}
    for name in first:
        for method, statistic in (("mean", np.mean), ("sd", np.std)):
            values = [statistic(draws[name]) for draws in (first, second)]
            error = np.hypot(*(mcse(draws[name], method) for draws in (first, second)))
            rows[f"{name} {method}"] = [*values, (values[1] - values[0]) / error]
    return pd.DataFrame.from_dict(rows, orient="index", columns=["Numba", "bayesjax", "z"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10_000, help="per chain")
    draws = parser.parse_args().draws
    warnings.simplefilter("ignore", bj.ConvergenceWarning)
    data = bj.panel.simulate("skewed").data
    samplers = {
        "Numba, Algorithm 4.1 (K = 50)": partial(baseline, data),
        "bayesjax, paper's priors (K = 50)": partial(ours, "paper", data),
        "bayesjax, default priors (K = 20)": partial(ours, None, data),
    }
    sampled, speeds = zip(*(measure(sampler, draws) for sampler in samplers.values()), strict=True)
    table = pd.DataFrame(speeds, index=list(samplers))
    table["beta, times Numba"] = table["ESS/s beta"] / table["ESS/s beta"].iloc[0]
    print(table.round(1).to_string(), "\n\nPosteriors under the paper's priors")
    print(agreement(sampled[0], sampled[1]).round(4).to_string())


if __name__ == "__main__":
    main()
