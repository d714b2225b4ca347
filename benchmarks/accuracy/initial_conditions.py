"""Coverage of the default model's 90% intervals, with persistent covariates, feedback and gaps."""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesjax as bj
from bayesjax.mcmc.devices import usable_cores
from tests.designs.persistent_panels import DESIGNS, Design, simulate


def replicate(design: Design, options: dict[str, Any], seed: int) -> pd.DataFrame:
    data, thin = simulate(design, options["units"], seed), design.thin
    warnings.simplefilter("ignore")
    model = bj.PanelModel(data, "y", "unit", "time", common=["x"] * bool(design.slope))
    fit = model.fit(options["draws"], thin * options["warmup"], 1, seed, thin=thin, progress=False)
    table = fit.summary().filter(like="beta[", axis=0)
    truth = np.array([design.persistence, design.slope])[: len(table)]
    return pd.DataFrame({
        "bias": table["mean"] - truth,
        "posterior sd": table["sd"],
        "coverage": (table["5%"] < truth) & (truth < table["95%"]),
        "feedback found": bool(model._problem.specification.predetermined),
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
