"""One small fit of each family, against the values that its data were made from."""

import numpy as np
import pytest

import bayesjax as bj
from tests.monte_carlo_error import Z
from tests.panel import helpers
from tests.svar.helpers import TRUE_A, market, supply_and_demand
from tests.trends.helpers import COV, ESTIMATES

pytestmark = pytest.mark.small_fit
SHORT = {"draws": 300, "warmup": 200, "chains": 2, "progress": False}


def assert_covers(draws, truth):
    gaps = abs(draws.mean(["chain", "draw"]) - truth)
    assert (gaps <= Z * draws.std(["chain", "draw"]) + 1e-9).all()


def test_a_panel():
    fit = helpers.model(helpers.panel(), "Param", common="x").fit(**SHORT, until_ess=1500)
    assert_covers(fit.posterior["beta"], [0.6, 0.5])
    assert fit.converged and fit.summary()["ess_bulk"].min() >= 1500


def test_a_spatial_panel():
    simulation = bj.spatial.simulate(n_units=30, n_periods=12)
    model = bj.SpatialPanelModel(
        simulation.data, "y", ["x1", "x2"], unit="unit", time="time", weights=simulation.weights
    )
    fit, best = model.fit(**SHORT, until_ess=800), model.mle()
    assert_covers(fit.posterior["rho"], best.summary().iloc[0, 0])
    assert fit.converged and fit._judged["ess_bulk"].min() >= 800


def test_a_structural_var():
    fit = supply_and_demand(market()).fit(**SHORT, until_ess=800)
    assert_covers(fit.posterior["A"], TRUE_A)
    assert fit.converged and fit._judged["ess_bulk"].min() >= 800


def test_parallel_trends():
    prior = bj.trends.RandomWalk(drift=0, scale=1e-9)
    fit = bj.ParallelTrendsModel(ESTIMATES, np.diag(np.diag(COV)), -1, prior).fit(
        **SHORT, until_ess=2000
    )
    np.testing.assert_allclose(fit.effects()["mean"], ESTIMATES[3:], atol=1e-6)
    assert fit.summary()["ess_bulk"].min() >= 2000
