import numpy as np
import pandas as pd

import bayesjax as bj
from bayesjax.panel import PREDICTORS


def panel(units=40, periods=6, seed=0, df=None):
    """y with one lag and unit intercepts; x has a coefficient of 0.5, and h has none."""
    rng, shape = np.random.default_rng(seed), (periods, units)
    x, h, effects = rng.normal(2, 3, shape), rng.gamma(2, size=shape), rng.normal(1, 1, units)
    shocks = rng.normal(size=shape) if df is None else rng.standard_t(df, shape)
    y = [rng.normal(4, 2, units)]
    for t in range(1, periods):
        y.append(0.6 * y[-1] + 0.5 * x[t - 1] + effects + 0.7 * shocks[t])
    index = pd.MultiIndex.from_product(
        [range(units), range(1990, 1990 + periods)], names=["id", "year"]
    )
    return pd.DataFrame(
        {"y": np.transpose(y).ravel(), "x": x.T.ravel(), "h": h.T.ravel()}, index
    ).reset_index()


def model(data, predictor="Param", **options):
    """`predictor=None` gives the default switches."""
    return bj.PanelModel(data, "y", "id", "year", **(PREDICTORS.get(predictor, {}) | options))


def fit(data, predictor="Param", draws=300, **options):
    return model(data, predictor, **options).fit(draws, 200, chains=2, progress=False)


def wide(data, column="y"):
    """(unit, period)."""
    return data.pivot(index="id", columns="year", values=column).to_numpy()


def long(y, **others):
    """A frame from (period, unit) arrays, without the rows where y is missing."""
    columns = {name: pd.DataFrame(values).stack() for name, values in {"y": y, **others}.items()}
    return pd.DataFrame(columns).dropna(subset="y").rename_axis(["year", "id"]).reset_index()
