"""The panel model that a user of NumPyro or PyMC would write.

It is simpler than ours: normal effects given the first outcome, log-normal scales, t shocks and a
free effect per period. Each function compiles, and returns the call that samples.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.harness import CHAINS, Draws

NAMES = ("beta", "nu", "effects_sd")
LENGTH = 1000


def standardised(data: pd.DataFrame) -> np.ndarray:
    """(unit, period), for a balanced panel."""
    wide = data.pivot(index="time", columns="unit", values="y").to_numpy()
    return ((wide - wide.mean(axis=1, keepdims=True)) / wide.std()).T


def in_numpyro(data: pd.DataFrame, is_batched: bool = False) -> Callable[[], Draws]:
    """In NumPyro's default float32, with each chain, or a batch of all, as one compiled call."""
    import jax
    import numpyro
    from numpyro.distributions import Gamma, HalfNormal, Normal, StudentT

    z = standardised(data)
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

    if is_batched:
        batch = jax.jit(jax.vmap(chain)).lower(np.arange(CHAINS)).compile()
        return lambda: jax.device_get(batch(np.arange(CHAINS)))
    compiled = chain.lower(0).compile()
    return lambda: jax.tree.map(lambda *all: np.stack(all), *map(compiled, range(CHAINS)))


def in_pymc(data: pd.DataFrame) -> Callable[[], Draws]:
    """With nutpie's NUTS, and its default backend and tuning."""
    import nutpie
    import pymc as pm

    z = standardised(data)
    lag, outcome, by_unit = z[:, :-1], z[:, 1:], (len(z), 1)
    with pm.Model() as model:
        effects = pm.Normal("on_first") * z[:, :1]
        effects += pm.HalfNormal("effects_sd") * pm.Normal("own_effects", shape=by_unit)
        spread = pm.HalfNormal("log_scale_sd") * pm.Normal("own_scales", shape=by_unit)
        scales = pm.math.exp(pm.Normal("log_scale", -1, 2) + spread)
        mean = pm.Normal("beta", 0.5) * lag + pm.Normal("periods", shape=lag.shape[1]) + effects
        df = 2 + pm.Gamma("nu", 2, 0.1)
        pm.StudentT("outcome", nu=df, mu=mean, sigma=scales, observed=outcome)
    compiled = nutpie.compile_pymc_model(model)

    def sample() -> Draws:
        lengths = {"draws": LENGTH, "tune": LENGTH, "chains": CHAINS}
        trace = nutpie.sample(compiled, **lengths, seed=1, progress_bar=False)
        return {name: trace["posterior"][name].to_numpy() for name in NAMES}

    return sample
