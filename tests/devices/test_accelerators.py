"""All that can be checked of GPUs without one: lowering, several devices, and float32."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import bayesjax as bj
from bayesjax.mcmc import batch, together
from bayesjax.results.fit import named_scalars
from tests.devices import cuda
from tests.monte_carlo_error import assert_same_distribution
from tests.panel import helpers
from tests.saving.examples import MODELS, series
from tests.spatial import dense
from tests.svar.helpers import SIGNS, market

pytestmark = pytest.mark.slow

LONG = pytest.mark.calibration


def panel(predictor):
    return lambda: helpers.model(helpers.panel(), predictor, varying="h" if predictor else ())


def untidy_panel():
    data = helpers.panel(60, df=4).drop([9, 17]).assign(y=lambda d: d["y"].clip(lower=2))
    switches = {
        "history": 1,
        "volatility": True,
        "lower": 2,
        "priors": bj.panel.Priors(components=1),
    }
    return helpers.model(data, None, **switches)


def untidy_spatial():
    return dense.model(dense.DATA.drop([9, 17]), durbin=True, error=dense.M, dynamic=True)


def weighted_rotations():
    narrative = bj.svar.Dominant("demand", "1995Q1", "price")
    signs, zeros = {"demand": {"price": "+"}}, {"demand": {"quantity": "long-run"}}
    return bj.SignRestrictedVAR(market(40), 2, signs, zeros=zeros, narrative=narrative)


def assert_same_posterior(*fits):
    # The auxiliary parameters mix too slowly for their Monte Carlo error to be known.
    kept = [fit.posterior.drop_vars(fit._auxiliary, errors="ignore") for fit in fits]
    for (name, first), (_, second) in zip(*map(named_scalars, kept), strict=True):
        if np.ptp(second) > 0:
            assert_same_distribution(first, second, name)


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=LONG)])
@pytest.mark.parametrize(
    ("model", "sampler"),
    [
        (panel(None), "gibbs"),
        pytest.param(panel("Heterosk-NP-C"), "gibbs", marks=LONG),
        pytest.param(panel("Heterosk-Flat"), "gibbs", marks=LONG),
        pytest.param(panel("Heterosk-Param"), "gibbs", marks=LONG),
        (panel("Heterosk-NP-disc"), "slice"),
        pytest.param(panel(None), "nuts", marks=LONG),
        pytest.param(untidy_panel, "gibbs", marks=LONG),
        (MODELS["spatial"], "gibbs"),
        pytest.param(MODELS["spatial"], "nuts", marks=LONG),
        (MODELS["svar"], "gibbs"),
        pytest.param(MODELS["svar"], "nuts", marks=LONG),
        (lambda: bj.SignRestrictedVAR(series(), 2, SIGNS, 2, exogenous="oil"), "rotations"),
        (MODELS["trends"], "nuts"),
        pytest.param(untidy_spatial, "gibbs", marks=LONG),
        pytest.param(weighted_rotations, "rotations", marks=LONG),
    ],
)
def test_every_kernel_lowers_for_cuda(model, sampler, x64):
    problem = model()._problem
    problem = replace(problem, is_sliced=True) if sampler == "slice" else problem
    program = cuda.lowered(problem, sampler, x64)
    code = program.as_text()
    assert "stablehlo.while" in code and "callback" not in code and "lapack" not in code
    assert x64 or "f64" not in code
    assert not cuda.unordered_sums(program) and not cuda.imprecise_products(program)


def ragged(units, **switches):
    data = helpers.panel(units, 6).drop([9, 17])
    return helpers.model(data, None, volatility=True, **switches)._problem


@pytest.mark.parametrize(
    "switches",
    [
        {"priors": bj.panel.Priors(components=1)},
        pytest.param({"effects": "mglrx", "variances": "dpm"}, marks=LONG),
    ],
    ids=["one component", "mixtures"],
)
def test_the_steps_in_sequence_do_not_grow_with_the_units(switches, monkeypatch):
    small, large = (ragged(units, **switches) for units in (6000, 24_000))
    tiles = [len(own.transition("gibbs", 0)[1].tiles.stacks[0].y) for own in (small, large)]
    assert tiles[1] > 3 * tiles[0]
    program = cuda.lowered(large)
    steps = cuda.sequential_steps(program)
    assert steps == cuda.sequential_steps(cuda.lowered(small))
    assert not cuda.unordered_sums(program) and not cuda.imprecise_products(program)
    monkeypatch.setattr("bayesjax.panel.blocks.tiles.has_gpu_layout", lambda: False)
    assert cuda.sequential_steps(cuda.lowered(large)) > 5 * steps  # Tiles in turn would be seen.


def test_unordered_sums_and_imprecise_products_would_be_seen():
    def careless(matrix, places):
        return matrix.at[places].add(matrix @ matrix)

    traced = jax.jit(careless).trace(np.eye(2, dtype=np.float32), np.zeros(2, np.int32))
    program = traced.lower(lowering_platforms=("cuda",))
    assert len(cuda.unordered_sums(program)) == len(cuda.imprecise_products(program)) == 1


@pytest.mark.parametrize(
    "model",
    [
        lambda: helpers.model(helpers.panel(), common="x"),
        pytest.param(lambda: helpers.model(helpers.panel(200), "NP-R", common="x"), marks=LONG),
        pytest.param(lambda: helpers.model(helpers.panel(100, df=4), None, common="x"), marks=LONG),
        pytest.param(untidy_panel, marks=LONG),
        MODELS["spatial"],
        pytest.param(MODELS["svar"], marks=LONG),
        pytest.param(MODELS["sign-restricted"], marks=LONG),
        pytest.param(weighted_rotations, marks=LONG),
    ],
    ids=["Param", "NP-R", "panel", "untidy", "spatial", "svar", "signs", "weighted"],
)
def test_float32_gives_the_same_posterior(model):
    single, double = (
        model().fit(2000, dtype=dtype, progress=False) for dtype in ("float32", "float64")
    )
    assert {leaf.dtype for leaf in single._draws.states[0].values()}.isdisjoint([np.dtype(float)])
    assert_same_posterior(single, double)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        pytest.param(lambda: helpers.model(helpers.panel(200), "NP-R", common="x"), {}, marks=LONG),
        pytest.param(panel(None), {}, marks=LONG),
        pytest.param(untidy_panel, {}, marks=LONG),
        pytest.param(panel("NP-R"), {"sampler": "slice"}, marks=LONG),
        (MODELS["spatial"], {}),
        pytest.param(MODELS["svar"], {}, marks=LONG),
        pytest.param(MODELS["sign-restricted"], {}, marks=LONG),
        pytest.param(MODELS["trends"], {"sampler": "nuts"}, marks=LONG),
        pytest.param(untidy_spatial, {}, marks=LONG),
        pytest.param(weighted_rotations, {}, marks=LONG),
    ],
    ids=[
        "NP-R",
        "panel",
        "untidy",
        "slice",
        "spatial",
        "svar",
        "signs",
        "trends",
        "untidy spatial",
        "weighted",
    ],
)
def test_vectorized_chains_give_the_same_posterior(model, options, monkeypatch):
    apart, sizes = model().fit(1000, 300, progress=False, **options), set()
    run_chunk = batch.run_chunk
    monkeypatch.setattr(
        batch, "run_chunk", lambda *given: sizes.add(len(given[3])) or run_chunk(*given)
    )
    vectorized = model().fit(
        1000, 300, seed=1, progress=False, chain_method="vectorized", **options
    )
    assert sizes == {4}
    assert_same_posterior(apart, vectorized)


def evaluate(simulation, seed):
    if seed % 5 == 0:
        raise RuntimeError("planted")
    model = bj.SpatialPanelModel(
        simulation.data, "y", ["x1"], unit="unit", time="time", weights=simulation.weights
    )
    return {
        "rho": model.fit(20, 20, 2, seed, progress=False)
        .extend(5, progress=False)
        .posterior["rho"]
        .mean()
    }


def on_two_devices():
    study = bj.montecarlo.Study(lambda seed: bj.spatial.simulate(n_units=9, seed=seed), evaluate)
    os.environ["BAYESJAX_LAYOUT"] = "gpu"
    with jax.default_device(jax.devices()[0]):
        fit = MODELS["spatial"]().fit(50, 20, 5, progress=False, chain_method="threads")
    usual, expected = fit.posterior["rho"], study.run(10, workers=1, progress=False)
    seen, run_chunk = set(), batch.run_chunk

    def watched(kernel, state, data, words, *bounds):
        seen.add((*jax.tree.leaves(state)[0].devices(), len(words)))
        return run_chunk(kernel, state, data, words, *bounds)

    batch.run_chunk = together.run_chunk = watched
    first, second = jax.devices()
    spread = MODELS["spatial"]().fit(50, 20, 5, progress=False).posterior["rho"]
    np.testing.assert_allclose(spread, usual, rtol=1e-7)
    assert seen == {(first, 3), (second, 2)}
    bj.montecarlo.batches.DEVICE_BATCH = 5
    pd.testing.assert_frame_equal(study.run(10, progress=False), expected, rtol=1e-7)
    assert {(first, 8), (second, 8)} <= seen  # Four replications of two chains on each.


@pytest.mark.calibration
def test_chains_and_panels_are_batched_over_two_virtual_devices():
    command = [
        sys.executable,
        "-c",
        "import tests.devices.test_accelerators as t; t.on_two_devices()",
    ]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    result = subprocess.run(
        command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
