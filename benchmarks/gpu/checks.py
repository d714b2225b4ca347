"""Whether the device gives the CPU's posterior, and gives it again for the same seed."""

import hashlib
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import stats

import bayesjax as bj
from bayesjax.compiling.compiler import tuned_jit
from bayesjax.results.diagnostics import mcse_mean
from bayesjax.results.fit import named_scalars
from benchmarks.gpu.jobs import Figures
from benchmarks.speed.workers import one_shape
from tests.svar.helpers import SIGNS, market, supply_and_demand
from tests.trends.helpers import COV, ESTIMATES

COLUMNS = "y", "unit", "time"
DRAWS, WARMUP = 1000, 400
# Of some 2,000 comparisons, right code exceeds this in one run in 900.
LARGEST_Z = 5.0
# float32 has an error of 1e-6 in the product below, and TF32 one of 1e-3.
LARGEST_PRODUCT_ERROR = 1e-4


def _ragged() -> pd.DataFrame:
    """With gaps and a few long histories, so that it is cut into tiles of two shapes."""
    data = one_shape.panel(600, 6, long=3)
    return data[data["time"] > 100].sample(frac=0.97, random_state=0)


def _spatial() -> bj.SpatialPanelModel:
    drawn = bj.spatial.simulate(n_units=25, n_periods=10)
    return bj.SpatialPanelModel(
        drawn.data, "y", ["x1", "x2"], unit="unit", time="time", weights=drawn.weights
    )


def _small(**columns: Any) -> pd.DataFrame:
    return one_shape.panel(200, 7, 1).assign(**columns)


MODELS: dict[str, Callable[[], Any]] = {
    "auto": lambda: one_shape.model(_ragged()),
    "mixtures": lambda: bj.PanelModel(_small(), *COLUMNS, effects="mglrx", variances="dpm"),
    "many chains": lambda: one_shape.model(one_shape.panel(60, 7)),
    "NP-R": lambda: bj.PanelModel(_small(), *COLUMNS, **bj.panel.PREDICTORS["NP-R"]),
    "binary": lambda: bj.PanelModel(_small(y=lambda own: 1 * (own["y"] > 0)), *COLUMNS),
    "groups": lambda: bj.PanelModel.auto(
        _small(g=lambda own: own["unit"] % 20), *COLUMNS, groups="g"
    ),
    "panel VAR": lambda: bj.PanelVAR(_small(), ["y", "x0"], *COLUMNS[1:]),
    "spatial": _spatial,
    "SVAR": lambda: supply_and_demand(market()),
    "signs": lambda: bj.SignRestrictedVAR(market(), 2, SIGNS),
    "trends": lambda: bj.ParallelTrendsModel(ESTIMATES, COV, -1, bj.trends.RandomWalk()),
}
# A GPU adds up the members of groups in no fixed order.
UNREPEATABLE = ("groups",)


def _fit(model: Any, name: str, draws: int | None, warmup: int, **options: Any) -> Any:
    options |= {"sampler": "nuts"} if name == "trends" else {}
    return model.fit(draws, warmup, progress=False, **options)


def _scalars(fit: Any) -> dict[str, np.ndarray]:
    return dict(named_scalars(fit.posterior.drop_vars([*fit._auxiliary], errors="ignore")))


def _digest(fit: Any) -> str:
    return hashlib.sha256(np.array([*_scalars(fit).values()]).tobytes()).hexdigest()


def reference(name: str) -> Iterator[Figures]:
    """The draws on the CPU, from another seed."""
    fit = _fit(MODELS[name](), name, 2 * DRAWS, WARMUP, seed=1)
    yield {"draws": {key: own.tolist() for key, own in _scalars(fit).items()}}


def short_run(name: str, dtype: str) -> Iterator[Figures]:
    """A digest of its draws, which another process must repeat."""
    yield {"digest": _digest(_fit(MODELS[name](), name, 20, 60, dtype=dtype))}


def on_device(name: str, dtype: str) -> Iterator[Figures]:
    """The draws; whether a resumed run equals an unbroken one; and whether JAX is as it was."""
    settings, model = dict(jax.config.values), MODELS[name]()
    if name == "many chains":
        fit = _fit(model, name, None, WARMUP, dtype=dtype)
    else:
        digest = _digest(_fit(model, name, 20, 60, dtype=dtype))
        with tempfile.TemporaryDirectory() as folder:
            for draws in (10, 20):
                resumed = _fit(
                    model, name, draws, 60, dtype=dtype, checkpoint=Path(folder, "run.nc")
                )
        yield {"digest": digest, "resumes": _digest(resumed) == digest}
        fit = _fit(model, name, DRAWS, WARMUP, dtype=dtype)
    yield {
        "chains": fit.posterior.sizes["chain"],
        "draws per chain": fit.posterior.sizes["draw"],
        "settings kept": settings == jax.config.values,
        "draws": {key: own.tolist() for key, own in _scalars(fit).items()},
    }


@tuned_jit
def _square(_: None, matrix: Any) -> Any:
    return matrix @ matrix


def machine() -> Iterator[Figures]:
    """The device, and the relative error of a float32 product in one of our programs."""
    matrix = np.random.default_rng(0).normal(size=(512, 512)).astype(np.float32)
    exact = matrix.astype(float) @ matrix
    error = np.abs(np.asarray(_square(None, matrix)) - exact).max() / np.abs(exact).max()
    device = jax.devices()[0]
    yield {"jax": jax.__version__, "platform": device.platform, "device": device.device_kind}
    yield {"product error": float(error)}


def largest_z(first: dict[str, Any], second: dict[str, Any]) -> tuple[float, str]:
    """Between two runs, in the mean and the mean square of any parameter's pooled normal scores."""
    found = []
    for name in first:
        ours, theirs = np.array(first[name]), np.array(second[name])
        pooled = np.append(ours, theirs)
        if np.ptp(pooled) <= 1e-5 * np.abs(pooled).max():  # It is fixed, but for rounding.
            continue
        scores = stats.norm.ppf(stats.rankdata(pooled) / (len(pooled) + 1))
        for values in (scores, scores**2):
            a, b = (
                values[: ours.size].reshape(ours.shape),
                values[ours.size :].reshape(theirs.shape),
            )
            z = abs(a.mean() - b.mean()) / np.hypot(mcse_mean(a), mcse_mean(b))
            found.append((float(np.nan_to_num(z, nan=np.inf)), name))
    return max(found)
