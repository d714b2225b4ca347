"""Coverage of the default model's 90% intervals, with persistent covariates, feedback and gaps.

In every design y = 0.5 y.L1 + x.L1 + lambda + u has run for 50 periods before it is observed, and x
is an autoregression with coefficient 0.9. The design with no covariate has beta = 0.8.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bayesjax as bj
from bayesjax.mcmc.runner import usable_cores

BURN_IN, PERIODS = 50, 5


class Design(NamedTuple):
    link: float = 0.0  # of x to the unit's effect
    feedback: float = 0.0  # of x to the lagged y
    slope: float = 1.0
    persistence: float = 0.5
    missing_wave: int | None = None
    thin: int = 1  # for a design that says little of beta, where chains move slowly


DESIGNS = {
    "x independent of the effects": Design(),
    "x linked to the effects": Design(link=0.2),
    "x strongly linked": Design(link=1.0),
    "x predetermined": Design(feedback=-0.2),
    "a missing wave": Design(slope=0.0, persistence=0.8, missing_wave=2, thin=3),
    "a missing wave, with x": Design(link=0.2, missing_wave=2),
}


def simulate(design: Design, units: int, seed: int) -> pd.DataFrame:
    rng, waves = np.random.default_rng(seed), []
    effects, (x, y) = rng.normal(size=units), np.zeros((2, units))
    for period in range(-BURN_IN, PERIODS + 1):
        x, y = (
            0.9 * x + design.link * effects + design.feedback * y + rng.normal(size=units),
            design.persistence * y + design.slope * x + effects + rng.normal(size=units),
        )
        if period >= 0 and period != design.missing_wave:
            waves.append(pd.DataFrame({"unit": np.arange(units), "time": period, "y": y, "x": x}))
    return pd.concat(waves, ignore_index=True)


def replicate(design: Design, options: dict[str, Any], seed: int) -> pd.DataFrame:
    switches = {
        "common": ["x"] * bool(design.slope),
        "predetermined": ["x"] * bool(design.feedback),
    }
    data = simulate(design, options["units"], seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if design.slope:
            bj.PanelModel(data, "y", "unit", "time", common="x")
        model = bj.PanelModel(data, "y", "unit", "time", **switches)
        fit = model.fit(
            options["draws"],
            design.thin * options["warmup"],
            1,
            seed,
            thin=design.thin,
            progress=False,
        )
    table = fit.summary().filter(like="beta[", axis=0)
    truth = np.array([design.persistence, design.slope])[: len(table)]
    return pd.DataFrame({
        "bias": table["mean"] - truth,
        "posterior sd": table["sd"],
        "coverage": (table["5%"] < truth) & (truth < table["95%"]),
        "feedback warned of": any("feedback" in str(own.message) for own in caught),
    })  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"panels": 100, "units": 2000, "draws": 300, "warmup": 150}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS, metavar="NAME")
    options, tables = vars(parser.parse_args()), {}
    with ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn")) as pool:
        for name in options["designs"]:
            design = DESIGNS[name]
            rows = pd.concat(
                pool.map(partial(replicate, design, options), range(options["panels"]))
            )
            tables[name] = rows.astype(float).groupby(level=0, sort=False).mean()
    print(pd.concat(tables).to_string(float_format="{:.4f}".format))


if __name__ == "__main__":
    main()
