"""`auto` and the defaults on real panels, beside the model that a NumPyro user would write.

That model is simpler than ours: normal effects given the first outcome, log-normal scales, t shocks
and a free effect per period. All run four chains of 1,000 draws after 1,000 of warm-up.
"""

import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

import bayesjax as bj
from bayesjax.results import diagnostics
from benchmarks import harness
from benchmarks.harness import CHAINS, Draws

NAMES = ("beta", "nu", "effects_sd")
OTHER_PANELS = ("spanish-employment", "research-spending")
LENGTH = 1000


def panels() -> Iterator[tuple[str, pd.DataFrame]]:
    """Balanced ones, without their last year."""
    wages = bj.datasets.load("wagepan").rename(columns={"nr": "unit", "year": "time", "lwage": "y"})
    found = {"wages": wages}
    for name in OTHER_PANELS:
        if path := harness.data_file(f"panel/suite/{name}.csv"):
            found[name] = pd.read_csv(path)
    return ((name, data[data["time"] < data["time"].max()]) for name, data in found.items())


def by_hand(data: pd.DataFrame) -> Callable[[], Draws]:
    """In NumPyro's default float32, with each chain as one compiled call."""
    import jax
    import numpyro
    from numpyro.distributions import Gamma, HalfNormal, Normal, StudentT

    wide = data.pivot(index="time", columns="unit", values="y").to_numpy()
    z = ((wide - wide.mean(axis=1, keepdims=True)) / wide.std()).T
    lag, outcome = z[:, :-1], z[:, 1:]
    priors = {
        "beta": Normal(0.5, 1),
        "on_first": Normal(0, 1),
        "periods": Normal(0, 1).expand(outcome.shape[1:]),
        "effects_sd": HalfNormal(1),
        "log_scale": Normal(-1, 2),
        "log_scale_sd": HalfNormal(1),
        "nu": Gamma(2, 0.1),  # less two
        "own_effects": Normal().expand((len(z), 1)),
        "own_scales": Normal().expand((len(z), 1)),
    }

    def model() -> None:
        p = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        effects = p["on_first"] * z[:, :1] + p["effects_sd"] * p["own_effects"]
        scales = jax.numpy.exp(p["log_scale"] + p["log_scale_sd"] * p["own_scales"])
        law = StudentT(2 + p["nu"], p["beta"] * lag + p["periods"] + effects, scales)
        numpyro.sample("outcome", law, obs=outcome)

    @jax.jit
    def chain(seed: int) -> Draws:
        kernel = numpyro.infer.NUTS(model)
        run = numpyro.infer.MCMC(kernel, num_warmup=LENGTH, num_samples=LENGTH, progress_bar=False)
        run.run(jax.random.key(seed))
        return {name: run.get_samples()[name] for name in NAMES}

    compiled = chain.lower(0).compile()
    return lambda: jax.tree.map(lambda *all: np.stack(all), *map(compiled, range(CHAINS)))


def ours(build: Callable[..., bj.PanelModel], data: pd.DataFrame) -> Callable[[], Draws]:
    model = build(data, "y", "unit", "time")
    model.fit(1, 0, 1, progress=False)

    def sample() -> Draws:
        posterior = model.fit(LENGTH, LENGTH, CHAINS, progress=False).posterior
        return {name: posterior[name].to_numpy().reshape(CHAINS, LENGTH) for name in NAMES}

    return sample


def measure(sampler: str, data: pd.DataFrame) -> dict[str, float]:
    warnings.simplefilter("ignore", bj.DataWarning)
    builders = {"auto": bj.PanelModel.auto, "defaults": bj.PanelModel}
    sample = ours(builders[sampler], data) if sampler in builders else by_hand(data)
    began = time.process_time()
    draws = sample()
    seconds = time.process_time() - began
    rates = {name: diagnostics.ess_bulk(values) / seconds for name, values in draws.items()}
    return {"CPU s": seconds, **rates} | {
        "least": min(rates.values()),
        "least tail": min(map(diagnostics.ess_tail, draws.values())) / seconds,
        "largest R-hat": max(map(diagnostics.r_hat, draws.values())),
    }


def main() -> None:
    for name, data in panels():
        samplers = ("NumPyro by hand", "auto", "defaults")
        table = pd.DataFrame({own: harness.isolated(measure, own, data)[0] for own in samplers}).T
        table["times NumPyro"] = table["least"] / table["least"].iloc[0]
        print(f"{name}: ESS per CPU second\n{table.round(3).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
