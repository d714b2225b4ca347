"""A model is known again on a processor that rounds otherwise, and another model is not."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import bayesjax as bj
from bayesjax.results.encoding import decode, equivalent, rebuild
from tests.svar.helpers import market, supply_and_demand

TYPES = {
    "panel": bj.panel.PanelFit._types(),
    "spatial": bj.spatial.SpatialFit._types(),
    "svar": bj.svar.SVARFit._types(),
}
ELSEWHERE = """
import pickle, sys
from bayesjax.results.encoding import encode
from tests.saving.test_other_machines import TYPES, problems

stored = {}
for kind, problem in problems().items():
    arrays = []
    stored[kind] = encode(problem, TYPES[kind], arrays), arrays
sys.stdout.buffer.write(pickle.dumps(stored))
"""


def problems(strength=1):
    """With centres that are rounding error, repeated eigenvalues, and a pivot that is zero."""
    simulation, wages = bj.spatial.simulate(n_units=60), bj.datasets.load("wagepan")
    priors = bj.panel.Priors(effect_scale=strength)
    models = {
        "panel": bj.PanelModel(wages, "lwage", "nr", "year", priors=priors),
        "spatial": bj.SpatialPanelModel(
            simulation.data, "y", unit="unit", time="time", weights=simulation.weights * strength
        ),
        "svar": supply_and_demand(
            market(150), 8, long_run=bj.svar.LongRun("supply", "price", 0.1 * strength)
        ),
    }
    return {kind: model._problem for kind, model in models.items()}


@pytest.mark.slow
def test_models_built_with_another_processors_arithmetic_are_known_again():
    output = subprocess.run(
        [sys.executable, "-c", ELSEWHERE],
        env=os.environ | {"OPENBLAS_CORETYPE": "Nehalem"},
        cwd=Path(__file__).parents[2],
        check=True,
        stdout=subprocess.PIPE,
    ).stdout
    same, other = problems(), problems(1.001)
    for kind, (tree, arrays) in pickle.loads(output).items():
        theirs = rebuild(decode(tree, arrays), TYPES[kind])
        assert equivalent(theirs, same[kind], TYPES[kind]), kind
        assert not equivalent(theirs, other[kind], TYPES[kind]), kind
