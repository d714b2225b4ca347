from functools import cache

import numpy as np
import pandas as pd

import bayesjax as bj

PRODUC_X = ["log(pcap)", "log(pc)", "log(emp)", "unemp"]


def model(simulation, data=None, **options):
    options = {"weights": simulation.weights, "x": ["x1", "x2"]} | options
    return bj.SpatialPanelModel(
        simulation.data if data is None else data, "y", unit="unit", time="time", **options
    )


def wide(data, column):
    """(period, unit)."""
    return data.pivot(index="time", columns="unit", values=column).to_numpy()


def lopsided(size, seed=0):
    """Not symmetric, not normalised, with a diagonal, a negative entry and complex eigenvalues."""
    rng = np.random.default_rng(seed)
    matrix = rng.exponential(size=(size, size)) * (rng.uniform(size=(size, size)) < 0.4) / size * 2
    matrix[0, 1] = -0.1
    matrix[-1] = 0  # An island.
    return matrix


MATRICES = np.array([lopsided(12), lopsided(12, 1)])
REGIMES = bj.spatial.simulate(
    {"a": 0.5, "b": -0.3}, weights=dict(zip("ab", MATRICES, strict=True)), n_periods=15
)
RESCALED = REGIMES.data.assign(y=lambda d: 3 + 10 * d["y"], x1=lambda d: 5 + d["x1"] / 7)


@cache
def two_way_fit():
    return model(REGIMES, RESCALED, fixed_effects="both").fit(2000, chains=2, progress=False)


def read_produc(folder):
    data = pd.read_csv(folder / "produc.csv")
    data = data.assign(
        **{f"log({name})": np.log(data[name]) for name in ("gsp", "pcap", "pc", "emp")}
    )
    return data, pd.read_csv(folder / "usaww.csv", index_col=0)
