"""Random awkward panels, each of which must give finite forecasts or a DataError.

    python -m tests.panel.awkward [COUNT]

Sizes come from a short list, since each new shape compiles again.
"""

import sys
import warnings
from collections import Counter

import numpy as np
import pandas as pd

import bayesjax as bj

SIZES = [(12, 6), (2, 5), (12, 3), (1, 8)]
PREDICTORS = [None, "auto", "NP-R", "Heterosk-Flat", "Heterosk-NP-disc"]


def spoiled(y, rng):
    """y (unit, period) with one more thing wrong."""
    unit, period = (rng.integers(size) for size in y.shape)
    trouble = rng.integers(10)
    if trouble == 0:
        return np.round(y / np.nanmax(abs(y) + 1e-300) * rng.integers(1, 4))
    if trouble == 1:
        return y * 10.0 ** rng.choice([-100, -12, -5, 6, 15, 100])
    if trouble == 2:
        return y + 10.0 ** rng.integers(3, 13)
    if trouble == 3:
        return y * 3.0 ** np.arange(y.shape[1])
    y = y.copy()
    if trouble == 4:
        y[: unit + 1] = y[: unit + 1, :1]
    elif trouble == 5:
        y[:, period * rng.integers(2)] = y[0, 0]
    elif trouble == 6:
        y[unit, period] *= 10.0 ** rng.integers(2, 10)
    elif trouble == 7:
        y[:, 1:-1][rng.uniform(size=y[:, 1:-1].shape) < rng.uniform(0, 0.6)] = np.nan
    elif trouble == 8:
        y[: unit + 1] = y[0]
    else:
        y[unit] *= 10.0 ** rng.integers(-8, 9)
    return y


def outcome(seed, sizes=SIZES, predictors=PREDICTORS):
    rng = np.random.default_rng(seed)
    shape, predictor = sizes[rng.integers(len(sizes))], predictors[rng.integers(len(predictors))]
    y = rng.normal(size=shape).cumsum(axis=1) + rng.normal(size=(shape[0], 1))
    for _ in range(rng.integers(1, 4)):
        y = spoiled(y, rng)
    data = (
        pd.DataFrame(y)
        .rename_axis(index="id", columns="t")
        .melt(ignore_index=False, value_name="y")
    )
    try:
        build = bj.PanelModel.auto if predictor == "auto" else bj.PanelModel
        model = build(data, "y", "id", "t", **bj.panel.PREDICTORS.get(predictor, {}))
        table = model.fit(150, 150, 2, seed, progress=False).forecast(2, draws=100).to_frame()
    except bj.DataError:
        return "refused"
    except Exception as error:
        return f"FAILED, seed {seed}, {predictor}: {type(error).__name__}: {error}"
    return "finite" if np.isfinite(table).all(axis=None) else f"FAILED, seed {seed}: not finite"


if __name__ == "__main__":
    for category in (bj.DataWarning, bj.ConvergenceWarning):
        warnings.simplefilter("ignore", category)
    outcomes = Counter(map(outcome, range(int(sys.argv[1]) if sys.argv[1:] else 300)))
    print("\n".join(f"{count:4} {name}" for name, count in outcomes.most_common()))
    sys.exit(any(name.startswith("FAILED") for name in outcomes))
