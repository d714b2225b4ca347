"""A sweep of Heterosk-NP-C (general design, N = 1000) beside exact Gaussian processes in NumPy."""

import time

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import bayesjax as bj
from benchmarks import harness
from benchmarks.peers import numpy_mglrx
from benchmarks.speed import scaling


def exact_sweep(components: int) -> float:
    data = bj.panel.simulate("general").data
    y, *w = (
        data.pivot(index="unit", columns="time", values=v).to_numpy() for v in ("y", "w2", "w3")
    )
    chain = numpy_mglrx.Chain(y, np.stack([np.ones(y.shape), *w], axis=-1)[:, :-1], components)
    with threadpool_limits(1):  # Idle BLAS threads spin, which would count against it.
        chain.sweep()
        began = time.process_time()
        betas = [chain.sweep() for _ in range(3)]
    assert np.isfinite(betas).all()
    return 1e3 * (time.process_time() - began) / 3


def our_sweep(components: int | None) -> float:
    priors = bj.panel.Priors(components=components)
    data, switches = bj.panel.simulate("general").data, bj.panel.PREDICTORS["Heterosk-NP-C"]
    model = bj.PanelModel(
        data, "y", "unit", "time", varying=["w2", "w3"], priors=priors, **switches
    )
    return scaling.costs(model, seconds=1)["sweep"].item()


def main() -> None:
    rows = {
        "NumPy, the paper's K = 50": harness.isolated(exact_sweep, 50),
        "NumPy, K = 12": harness.isolated(exact_sweep, 12),
        "bayesjax, default K = 12": harness.isolated(our_sweep, None),
        "bayesjax, K = 50": harness.isolated(our_sweep, 50),
    }
    table = pd.DataFrame(rows, ["CPU ms per sweep", "MB"]).T
    harness.show(table.assign(faster=table.iloc[0, 0] / table.iloc[:, 0]))


if __name__ == "__main__":
    main()
