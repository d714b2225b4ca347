"""The dynamic probit and logit of union membership, beside the same model in plain NumPyro.

Both run four chains of 1,000 draws after 1,000 of warm-up. The least ESS is over the intercept, the
lag, the first outcome and the effects' sd, and for us over all else that the fit reports too.
"""

import time
from collections.abc import Callable

import numpy as np
import pandas as pd

import bayesjax as bj
from bayesjax.results import diagnostics
from benchmarks import harness

LENGTH = 1000
NAMES = ("intercept", "lag", "first", "sd")


def in_numpyro(link: str) -> Callable[[], harness.Draws]:
    """In NumPyro's default float32, with each chain as one compiled call."""
    import jax
    import numpyro
    from jax.scipy.special import log_ndtr
    from numpyro.distributions import HalfNormal, Normal

    y = bj.datasets.load("wagepan").pivot(index="nr", columns="year", values="union").to_numpy()
    log_cdf = jax.nn.log_sigmoid if link == "logit" else log_ndtr

    def model() -> None:
        intercept, lag, first = (numpyro.sample(own, Normal(0, 5)) for own in NAMES[:3])
        effects = numpyro.sample("own", Normal().expand((len(y), 1))) * numpyro.sample(
            "sd", HalfNormal(3)
        )
        index = intercept + lag * y[:, :-1] + first * y[:, :1] + effects
        numpyro.factor("union", log_cdf((2 * y[:, 1:] - 1) * index).sum())

    @jax.jit
    def chain(seed: int) -> harness.Draws:
        kernel = numpyro.infer.NUTS(model)
        run = numpyro.infer.MCMC(kernel, num_warmup=LENGTH, num_samples=LENGTH, progress_bar=False)
        run.run(jax.random.key(seed))
        return {name: run.get_samples()[name] for name in NAMES}

    compiled = chain.lower(0).compile()
    return lambda: jax.tree.map(lambda *all: np.stack(all), *map(compiled, range(harness.CHAINS)))


def ours(link: str) -> Callable[[], harness.Draws]:
    switches = {"time_effects": False, "priors": bj.panel.Priors(components=1)}
    data, family = bj.datasets.load("wagepan"), bj.panel.Binary(link)
    model = bj.PanelModel(data, "union", "nr", "year", family=family, **switches)
    model.fit(1, 0, 1, progress=False)

    def sample() -> harness.Draws:
        posterior = model.fit(LENGTH, LENGTH, progress=False).posterior.squeeze()
        return {name: own.to_numpy() for name, own in posterior.items()}

    return sample


def measure(sampler: str, link: str) -> dict[str, float]:
    sample, began = SAMPLERS[sampler](link), time.process_time()
    draws, seconds = sample().values(), time.process_time() - began
    bulk, tail = (min(map(own, draws)) for own in (diagnostics.ess_bulk, diagnostics.ess_tail))
    return {"CPU s": seconds, "least": bulk / seconds, "least tail": tail / seconds}


SAMPLERS = {"NumPyro": in_numpyro, "bayesjax": ours}

if __name__ == "__main__":
    for kind in ("probit", "logit"):
        table = pd.DataFrame({own: harness.isolated(measure, own, kind)[0] for own in SAMPLERS}).T
        table["times NumPyro"] = table["least"] / table["least"].iloc[0]
        harness.show(table, f"{kind}: ESS per CPU second")
