"""Stored fits with the options that came with format 3 open whole, and go on.

    python -m tests.saving.test_options

writes those of the current format. Never rewrite them: every later release must open them.
"""

from pathlib import Path

import numpy as np
import pytest

import bayesjax as bj
from bayesjax.results.netcdf import FORMAT
from tests.panel import helpers
from tests.svar.helpers import SIGNS, market

FOLDERS = sorted(Path(__file__).parent.glob("format-*/options"))
DATA = helpers.panel(12, 5).assign(
    state=lambda own: own["id"] % 3, visits=lambda own: own["h"].round(), y=lambda own: own["y"] / 4
)
ONE = bj.panel.Priors(components=1, shrinkage="horseshoe")
MODELS = {
    "counts-in-groups": lambda: bj.PanelModel(
        DATA, "visits", "id", "year", common="x", family="count", groups="state", priors=ONE
    ),
    "bound-and-missing-wave": lambda: bj.PanelModel(
        DATA.query("year != 1992").eval("y = (y - 1.5) * (y > 1.5)"), "y", "id", "year", lower=0
    ),
    "panel-var": lambda: bj.PanelVAR(DATA, ["y", "h"], "id", "year"),
    "volatile-var": lambda: bj.SignRestrictedVAR(market(40), 1, SIGNS, volatility="stochastic"),
}


def results(kind, fit):
    found = {name: values.to_numpy() for name, values in fit.posterior.items()}
    return found | {"result": fit.fitted() if isinstance(fit, bj.panel.PanelFit) else fit.irf(2)}


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.parent.name)
@pytest.mark.parametrize("kind", MODELS)
def test_a_stored_fit_opens_whole(kind, folder):
    found = results(kind, bj.load(folder / f"{kind}.nc"))
    for name, values in np.load(folder / f"{kind}.npz").items():
        np.testing.assert_allclose(found[name], values, 1e-5, 1e-9)


@pytest.mark.calibration
@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.parent.name)
@pytest.mark.parametrize("kind", MODELS)
def test_a_stored_fit_goes_on(kind, folder):
    if (kind, folder.parent.name) == ("panel-var", "format-3"):
        pytest.skip("its priors have been corrected")
    fit = bj.load(folder / f"{kind}.nc")
    longer = fit.extend(10, progress=False).posterior
    assert longer.sizes["draw"] == 20 and longer.isel(draw=slice(10)).equals(fit.posterior)


def test_a_panel_var_of_format_3_refuses_to_go_on():
    with pytest.raises(bj.DataError, match="has been corrected"):
        bj.load(FOLDERS[0] / "panel-var.nc").extend(10)


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"format-{FORMAT}") / "options"
    folder.mkdir()
    for kind, model in MODELS.items():
        fit = model().fit(10, 100, 2, progress=False)
        fit.save(folder / f"{kind}.nc")
        np.savez_compressed(folder / f"{kind}.npz", **results(kind, fit))
