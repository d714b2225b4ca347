"""What each piece of hand-written numerics earns: a sweep's cost with that piece turned off.

`together`, which batches the fits of a study, is timed in `scaling`.
"""

import os
import time

import numpy as np
import pandas as pd

import bayesjax as bj
from bayesjax.compiling import compiler
from bayesjax.numerics import elementary, philox
from benchmarks import harness

SWEEPS = {"NP-R": 4000, "auto": 400}
ROUNDS = 5


def model(name: str) -> bj.PanelModel:
    if name == "auto":
        return bj.PanelModel.auto(bj.datasets.load("wagepan"), "lwage", "nr", "year")
    data = bj.panel.simulate("skewed").data
    return bj.PanelModel(data, "y", "unit", "time", **bj.panel.PREDICTORS[name])


def costs(piece: str) -> dict[str, float]:
    import jax

    os.environ["BAYESJAX_CACHE_MB"] = "0"
    if piece == "philox":
        philox.uniform = lambda key, size: jax.random.uniform(key, (size,))
    elif piece == "elementary":
        elementary.SMALL = np.inf
        elementary.on_circle = lambda turn: (
            jax.numpy.cos(2 * np.pi * turn),
            jax.numpy.sin(2 * np.pi * turn),
        )
    else:
        compiler.CPU_OPTIONS.pop(piece, None)
        compiler.QUICK_COMPILE.pop(piece, None)
    found = {}
    for name, sweeps in SWEEPS.items():
        built, times = model(name), []
        for length in [0] + [sweeps] * ROUNDS:
            began = time.process_time()
            built.fit(1, length, 1, progress=False)
            times.append(time.process_time() - began)
        found |= {f"{name}: sweep": min(times[1:]) / sweeps, f"{name}: compile": times[0]}
    return found


def main() -> None:
    pieces = [
        "nothing",
        "philox",
        "elementary",
        *compiler.CPU_OPTIONS,
        *compiler.QUICK_COMPILE,
        "nothing again",
    ]
    table = pd.DataFrame({piece: harness.isolated(costs, piece)[0] for piece in pieces}).T
    harness.show(table / table.iloc[0], "CPU time without each piece, over the time with all")


if __name__ == "__main__":
    main()
