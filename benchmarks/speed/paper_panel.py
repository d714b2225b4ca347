"""NP-R on the skewed design (N = 1000, T = 6): `fit()` beside Numba, NUTS, JAGS and bayesm.

The slower samplers get shorter chains, with the same share of warm-up or less than they need.
"""

import argparse
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayesjax as bj
from benchmarks import harness
from benchmarks.harness import CHAINS, Draws

NAMES = ("beta", "sigma2", "alpha", "forecast")
NUMBA, PAPER = "Numba, Algorithm 4.1 (K = 50)", "bayesjax, paper's priors (K = 50)"


def wide(data: pd.DataFrame) -> np.ndarray:
    return data.pivot(index="unit", columns="time", values="y").to_numpy().copy()


def numba(data: pd.DataFrame, warmup: int, draws: int) -> Draws:
    from benchmarks.peers import numba_gibbs

    with ThreadPoolExecutor(CHAINS) as threads:
        sample = partial(numba_gibbs.sample, wide(data), warmup + draws)
        chains = np.array(list(threads.map(sample, np.random.default_rng(0).spawn(CHAINS))))
    return dict(zip(NAMES, np.moveaxis(chains[:, warmup:], -1, 0), strict=True))


def in_r(peer: str, data: pd.DataFrame, warmup: int, draws: int) -> Draws:
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "y.csv"), wide(data), delimiter=",")
        command = [
            "Rscript",
            Path(__file__).parents[1] / "peers" / "peers.R",
            folder,
            peer,
            str(warmup),
            str(draws),
        ]
        subprocess.run(command, check=True, capture_output=True)
        table = pd.read_csv(Path(folder, "draws.csv"), names=NAMES).dropna(axis=1)
    return {name: values.to_numpy().reshape(CHAINS, -1) for name, values in table.items()}


def ours(priors: str | None, sampler: str, data: pd.DataFrame, warmup: int, draws: int) -> Draws:
    model = bj.PanelModel(data, "y", "unit", "time", priors=priors, **bj.panel.PREDICTORS["NP-R"])
    fit = model.fit(draws, warmup, CHAINS, sampler=sampler, progress=False, memory_mb=2048)
    beta, last = fit.posterior["beta"][..., 0], wide(data)[0, -1]
    forecast = beta * last + fit.unit_posterior["effects"][:, :, 0, 0]
    found = beta, fit.posterior["sigma2"], fit.posterior["effects_alpha"], forecast
    return {name: values.to_numpy() for name, values in zip(NAMES, found, strict=True)}


def mcse(draws: np.ndarray, statistic: str) -> float:
    """The Monte Carlo error of the mean, or of the sd by the delta method."""
    import arviz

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


def tail_rates(table: pd.DataFrame, drawn: dict[str, Draws]) -> pd.DataFrame:
    """As multiples of Numba's. Overrelaxation helps means more than it helps quantiles."""
    import arviz

    sizes = {
        sampler: {
            f"{name} ESS/s": float(arviz.ess(values, method="tail", prob=(0.05, 0.95)))
            for name, values in draws.items()
        }
        for sampler, draws in drawn.items()
    }
    return harness.times_first(pd.DataFrame(sizes).T.div(table["CPU s"], axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20_000, help="per chain")
    parser.add_argument("--quick", action="store_true", help="leave out NUTS, JAGS and bayesm")
    arguments = parser.parse_args()
    data, length = bj.panel.simulate("skewed").data, (1000, arguments.draws)
    entries = {
        NUMBA: (partial(numba, data), *length),
        "bayesjax, default priors (K = 20)": (partial(ours, None, "gibbs", data), *length),
        PAPER: (partial(ours, "paper", "gibbs", data), *length),
    }
    if not arguments.quick:
        entries["NumPyro's NUTS, default priors"] = (partial(ours, None, "nuts", data), 50, 100)
        if harness.has_r_package("rjags"):
            entries["JAGS, paper's priors (K = 20)"] = (partial(in_r, "jags", data), 100, 1000)
        if harness.has_r_package("bayesm"):
            entries["bayesm, its nearest model"] = (partial(in_r, "bayesm", data), 200, 2000)
    table, drawn = harness.race(entries)
    harness.show(table)
    harness.show(harness.times_first(table), "ESS per CPU second, times Numba's")
    harness.show(tail_rates(table, drawn), "The same for the tail ESS")
    print("Posteriors under the paper's priors")
    print(agreement(drawn[NUMBA], drawn[PAPER]).round(4).to_string())


if __name__ == "__main__":
    main()
