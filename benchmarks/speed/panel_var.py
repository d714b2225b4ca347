"""The panel VAR of the Swedish municipalities beside plain NumPyro, and simulated ones by size.

Both run four chains of 1,000 draws after 1,000 of warm-up. The least ESS is over all that our fit
reports, and over only the lags, the degrees of freedom and the effects' variances of NumPyro's.
"""

import time

import numpy as np
import pandas as pd

import bayesjax as bj
from bayesjax.results import diagnostics
from benchmarks import harness
from benchmarks.coverage.panel_var import Cell, simulate

LENGTH, OUTCOMES = 1000, ["expenditures", "revenues", "grants"]


def in_numpyro(data: pd.DataFrame) -> dict[str, float]:
    """In NumPyro's default float32, with each chain as one compiled call."""
    import jax
    import numpyro
    from numpyro.distributions import Gamma, HalfNormal, LKJCholesky, MultivariateStudentT, Normal

    y = np.stack(
        [data.pivot(index="year", columns="municipality", values=own) for own in OUTCOMES], -1
    )
    y = (y - y.mean(axis=1, keepdims=True)) / (y - y.mean(axis=1, keepdims=True)).std(axis=(0, 1))
    periods, units, size = y.shape
    priors = {
        "A": Normal(0.5 * np.eye(size), 1),
        "G": Normal().expand((size, size)),
        "c": Normal(0, 5).expand((periods - 1, 1, size)),
        "sds": HalfNormal().expand((2, size, 1)),
        "correlations": LKJCholesky(size).expand((2,)),
        "nu": Gamma(2, 0.1),
        "scale_sd": HalfNormal(),
        "effects": Normal().expand((units, size)),
        "scales": Normal().expand((units, 1, 1)),
    }

    def model() -> None:
        p = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        shocks, spread = p["sds"] * p["correlations"]
        mean = p["c"] + y[:-1] @ p["A"].T + y[0] @ p["G"].T + p["effects"] @ spread.T
        factors = jax.numpy.exp(p["scale_sd"] * p["scales"] / 2)[..., 0]
        numpyro.sample(
            "y",
            MultivariateStudentT(2 + p["nu"], 0 * y[0, 0], shocks),
            obs=(y[1:] - mean) / factors,
        )
        numpyro.factor("scaling", -(periods - 1) * size * jax.numpy.log(factors).sum())

    @jax.jit
    def chain(seed: int) -> jax.Array:
        run = numpyro.infer.MCMC(
            numpyro.infer.NUTS(model), num_warmup=LENGTH, num_samples=LENGTH, progress_bar=False
        )
        run.run(jax.random.key(seed))
        return jax.numpy.hstack(
            [run.get_samples()[own].reshape(LENGTH, -1) for own in ("A", "nu", "sds")]
        )

    compiled, began = chain.lower(0).compile(), time.process_time()
    draws = np.stack([compiled(seed) for seed in range(harness.CHAINS)])
    return {
        "CPU s": time.process_time() - began,
        "least ESS": min(map(diagnostics.ess_bulk, draws.transpose(2, 0, 1))),
    }


def timed(model: bj.PanelVAR, chains: int, length: int) -> dict[str, float]:
    model.fit(1, 0, 1, progress=False)
    began = time.process_time()
    least = model.fit(length, length, chains, progress=False).summary()["ess_bulk"].min()
    return {"CPU s": time.process_time() - began, "least ESS": least}


def ours(data: pd.DataFrame) -> dict[str, float]:
    return timed(bj.PanelVAR(data, OUTCOMES, "municipality", "year"), harness.CHAINS, LENGTH)


def simulated_seconds(units: int) -> float:
    data = simulate(Cell(0.5, 1.0, "stationary", 9, units), np.random.default_rng(0))
    return timed(bj.PanelVAR(data, ["y", "z"], "unit", "time"), 1, LENGTH)["CPU s"]


def main() -> None:
    if path := harness.data_file("panel/municipalities.csv"):
        frame, samplers = pd.read_csv(path), {"NumPyro": in_numpyro, "bayesjax": ours}
        table = pd.DataFrame(
            {name: harness.isolated(own, frame)[0] for name, own in samplers.items()}
        ).T
        rates = table["least ESS"] / table["CPU s"]
        harness.show(table.assign(**{"times NumPyro": rates / rates.iloc[0]}))
    seconds = {units: harness.isolated(simulated_seconds, units)[0] for units in (1000, 10_000)}
    harness.show(pd.Series(seconds), f"CPU seconds for {2 * LENGTH:,} sweeps, by units")


if __name__ == "__main__":
    main()
