"""Padding changes which program runs, and nothing else."""

from copy import copy
from dataclasses import replace

import numpy as np
import pytest

import bayesjax as bj
from bayesjax.compiling import compiler
from bayesjax.panel.prepare.shapes import padding
from tests.panel import helpers
from tests.panel.kernels.test_samplers_agree import assert_fits_agree

LONG = pytest.mark.calibration
DATA = helpers.panel(units=9, periods=4)
UNTIDY = DATA.assign(y=DATA["y"].clip(lower=3)).drop([1, 6])
FEW = bj.panel.Priors(components=3, knots=4)


@pytest.mark.parametrize(
    "options",
    [
        {"data": DATA.drop([1, 6]), "time_effects": True},
        pytest.param(
            {"data": UNTIDY, "lower": 3, "volatility": True, "time_effects": True}, marks=LONG
        ),
        pytest.param({"predictor": None, "common": "x", "priors": FEW}, marks=LONG),
        pytest.param({"predictor": "NP-R"}, marks=LONG),
        pytest.param({"predictor": "Heterosk-Flat", "shocks": "student"}, marks=LONG),
    ],
    ids=["gaps", "untidy", "defaults", "NP-R", "flat"],
)
def test_the_posterior_is_the_same(options):
    # With so few rows the priors are in charge, and seven padded units would be felt.
    model = helpers.model(**{"data": DATA} | options)
    assert model._problem.padded_shape == (4, 16)
    exact = copy(model)
    exact._problem = replace(model._problem, padded_shape=None)
    first, second = (own.fit(4000, progress=False) for own in (model, exact))
    assert first.posterior.sizes == second.posterior.sizes
    assert_fits_agree(first, second)


def test_the_ladder_wastes_little():
    for sizes, axis, most in ((range(64, 5000), 1, 0.09), (range(3, 60), 0, 0.1)):
        ratios = [padding.next_shape(size, size)[axis] / size for size in sizes]
        assert min(ratios) == 1 and np.mean(ratios) < 1 + most


def test_nearby_panels_other_lengths_and_the_origins_of_a_backtest_share_a_program(monkeypatch):
    programs, make = [], compiler._program
    monkeypatch.setattr(compiler, "_program", lambda *given: programs.append(1) or make(*given))
    data, switches = helpers.panel(70, 10), {**bj.panel.PREDICTORS["Homog"], "time_effects": True}
    bj.panel.backtest(data, "y", "id", "year", {"a": switches}, draws=10, warmup=10, progress=False)
    assert len(programs) == 1
    for nearby in (data, data.query("id > 2"), data.query("year > 1990")):
        helpers.model(nearby, None, **switches).fit(
            7, 3, 3, seed=1, thin=2, progress=False
        ).forecast()
    assert len(programs) == 1
