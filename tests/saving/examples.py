"""One small model of each kind, and all that a user can get from its fit.

    python -m tests.saving.examples

writes the fits of the current format to a new folder here. Never rewrite an older folder: every
later release must open it.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import bayesjax as bj
from bayesjax.results.netcdf import FORMAT
from tests.panel import helpers as panels
from tests.svar.helpers import SIGNS, market, supply_and_demand
from tests.trends.helpers import COV, ESTIMATES

LABELS = ["<b>", "$1 or $2 ^", "=1+1", "NA", "01001", "a/b"]


def panel_data():
    data = panels.panel(units=12)
    ids = data["id"].map(lambda unit: [*LABELS, *range(6)][unit])
    region = pd.cut(data["h"], [0, 1.5, 100])
    return data.assign(
        id=ids, year=pd.Period("2001Q1") + (data["year"] - 1990).to_numpy(), region=region
    )


def spatial_model():
    simulation = bj.spatial.simulate(n_units=9, n_periods=8)
    return bj.SpatialPanelModel(
        simulation.data, "y", ["x1", "x2"], unit="unit", time="time", weights=simulation.weights
    )


def series():
    return market(40).assign(oil=np.sin(np.arange(40))).to_timestamp()


MODELS = {
    "panel": lambda: panels.model(panel_data(), None, common=["x", "region"], predetermined=[]),
    "spatial": spatial_model,
    "svar": lambda: supply_and_demand(
        series(), exogenous="oil", minnesota=bj.svar.Minnesota(lambda3=100)
    ),
    "sign-restricted": lambda: bj.SignRestrictedVAR(
        series(), 2, SIGNS, exogenous="oil", reduced_form="flat"
    ),
    "trends": lambda: bj.ParallelTrendsModel(ESTIMATES, COV, -1, bj.trends.RandomWalk()),
}


def fit_of(kind, draws=10, **options):
    own = {"panel": {"log_likelihood": True}, "trends": {"method": "hierarchical"}}.get(kind, {})
    return MODELS[kind]().fit(draws, 20, 2, progress=False, **own | options)


def results(kind, fit):
    """What follows from the stored draws with no further random numbers."""
    found = {f"posterior {name}": values for name, values in fit.posterior.items()}
    if kind == "panel":
        found |= dict(fit.unit_posterior) | {"loglik": fit.idata["log_likelihood"]["y"]}
    elif kind == "spatial":
        found |= dict(fit.impacts()) | {"network": fit.network_effects(plan="x1")["total"]}
    elif kind == "trends":
        found |= {"effects": fit.effects(), "sensitivity": fit.sensitivity(scales=[0, 1]).table}
    else:
        found |= {"irf": fit.irf(3), "history": fit.historical_decomposition(thin=10)}
    if kind == "svar":
        found["prior"] = fit.irf(1, prior=True, thin=200)
    return {name: np.asarray(values) for name, values in found.items()}


def forecasts(kind, fit):
    if kind == "panel":
        newcomer = panel_data()[:3].assign(id="new")
        return [fit.forecast().to_frame(), fit.forecast(data=newcomer).to_frame()]
    if kind in ("svar", "sign-restricted"):
        return [fit.forecast(2, pd.DataFrame({"oil": [0, 1]})).to_dataframe()]
    return [fit.summary()]


if __name__ == "__main__":
    bj.svar.structural.fit.PRIOR_DRAWS = 10  # To keep the file small.
    folder = Path(__file__).with_name(f"format-{FORMAT}")
    folder.mkdir()
    for kind in MODELS:
        fit = fit_of(kind)
        fit.save(folder / f"{kind}.nc")
        np.savez_compressed(
            folder / f"{kind}.npz",
            **results(kind, fit),
            forecast=forecasts(kind, fit)[0].select_dtypes("number"),
        )
    fit_of("spatial", checkpoint=folder / "checkpoint.nc")
    fit_of("panel", checkpoint=folder / "panel-checkpoint.nc")
