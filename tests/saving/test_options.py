"""Stored fits with the options of format 3 open whole, and go on.

    python -m tests.saving.test_options

wrote them. Never rewrite them: every later release must open them.
"""

from pathlib import Path

import numpy as np
import pytest

import bayesjax as bj
from tests.panel import helpers
from tests.svar.helpers import SIGNS, market

STORED = Path(__file__).with_name("format-3") / "options"
DATA = helpers.panel(12, 5).assign(
    state=lambda own: own["id"] % 3, visits=lambda own: own["h"].round(), y=lambda own: own["y"] / 4
)
ONE = bj.panel.Priors(components=1, shrinkage="horseshoe")
MODELS = {
    "counts-in-groups": lambda: bj.PanelModel(
        DATA, "visits", "id", "year", common="x", family="count", groups="state", priors=ONE
    ),
    "panel-var": lambda: bj.PanelVAR(DATA, ["y", "h"], "id", "year"),
    "volatile-var": lambda: bj.SignRestrictedVAR(market(40), 1, SIGNS, volatility="stochastic"),
}


def results(kind, fit):
    found = {name: values.to_numpy() for name, values in fit.posterior.items()}
    return found | {"result": fit.fitted() if kind == "counts-in-groups" else fit.irf(2)}


@pytest.mark.parametrize("kind", MODELS)
def test_a_stored_fit_opens_whole(kind):
    found = results(kind, bj.load(STORED / f"{kind}.nc"))
    for name, values in np.load(STORED / f"{kind}.npz").items():
        np.testing.assert_allclose(found[name], values, 1e-5, 1e-9)


@pytest.mark.calibration
@pytest.mark.parametrize("kind", MODELS)
def test_a_stored_fit_goes_on(kind):
    fit = bj.load(STORED / f"{kind}.nc")
    longer = fit.extend(10, progress=False).posterior
    assert longer.sizes["draw"] == 20 and longer.isel(draw=slice(10)).equals(fit.posterior)


if __name__ == "__main__":
    STORED.mkdir()
    for kind, model in MODELS.items():
        fit = model().fit(10, 100, 2, progress=False)
        fit.save(STORED / f"{kind}.nc")
        np.savez_compressed(STORED / f"{kind}.npz", **results(kind, fit))
