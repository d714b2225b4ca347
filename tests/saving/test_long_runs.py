"""Ctrl-C, kills, and requests that are too large."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesjax as bj
from bayesjax.mcmc import batch, draws, runner
from bayesjax.results.sampled import check_size
from tests.panel import helpers
from tests.saving.examples import MODELS, fit_of, panel_data, spatial_model


@pytest.fixture
def interrupt_at(monkeypatch):
    """Sends this process a real SIGINT, once, when the first chain passes a sweep."""

    def arm(sweep):
        add, armed = draws.Draws.add, [True]

        def signalling(self, chains, start, stop, *given):
            if chains.start == 0 and stop >= sweep and armed and armed.pop():
                os.kill(os.getpid(), signal.SIGINT)
                time.sleep(0.2)
            add(self, chains, start, stop, *given)

        monkeypatch.setattr(draws.Draws, "add", signalling)
        monkeypatch.setattr(runner, "CHUNK_SECONDS", 0)
        monkeypatch.setattr(runner, "LONGEST_CHUNK_SECONDS", 0)

    # A job that a shell starts in the background inherits "ignore".
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield arm
    signal.signal(signal.SIGINT, inherited)


def test_ctrl_c_is_raised_with_the_draws_so_far(interrupt_at, tmp_path):
    whole = fit_of("spatial", 50, thin=3)
    interrupt_at(20 + 3 * 12 + 1)
    with pytest.raises(KeyboardInterrupt) as caught:
        fit_of("spatial", 50, thin=3, checkpoint=tmp_path / "run.nc")
    short = caught.value.fit
    assert "12 draws per chain so far" in caught.value.__notes__[0]
    assert not short.converged and re.search(r"after 12 of 50 draws.*extend\(38\)", repr(short))
    xr.testing.assert_equal(bj.load(tmp_path / "run.nc").posterior, short.posterior)
    xr.testing.assert_equal(short.posterior, whole.posterior.isel(draw=slice(12)))
    xr.testing.assert_equal(short.extend(38, progress=False).posterior, whole.posterior)


def test_ctrl_c_in_warm_up_stops_and_the_checkpoint_goes_on(interrupt_at, tmp_path):
    interrupt_at(7)
    with pytest.raises(KeyboardInterrupt) as caught:
        fit_of("spatial", checkpoint=tmp_path / "run.nc")
    assert caught.value.fit is None
    with pytest.raises(bj.DataError, match="during warm-up"):
        bj.load(tmp_path / "run.nc")
    resumed = fit_of("spatial", checkpoint=tmp_path / "run.nc")
    xr.testing.assert_equal(resumed.posterior, fit_of("spatial").posterior)


def has_draws(path):
    try:
        return bool(bj.load(path))
    except bj.DataError:
        return False


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_draws(tmp_path):
    path = tmp_path / "run.nc"
    code = (
        "from tests.saving.examples import fit_of; from bayesjax.mcmc import runner; "
        f"runner.CHECKPOINT_SECONDS = 0.05; "
        f"fit_of('spatial', 10**5, thin=200, checkpoint=r'{path}')"
    )
    with subprocess.Popen([sys.executable, "-c", code], cwd=Path(__file__).parents[2]) as process:
        while not has_draws(path):
            assert process.poll() is None
            time.sleep(0.1)
        process.kill()
    total = bj.load(path).posterior.sizes["draw"] + 3
    resumed = fit_of("spatial", total, thin=200, checkpoint=path)
    xr.testing.assert_equal(resumed.posterior, fit_of("spatial", total, thin=200).posterior)


def test_a_checkpoint_of_another_run_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "run.nc"
    fit_of("spatial", checkpoint=path)
    before = path.read_bytes()
    for kind, options, message in [
        ("spatial", {"seed": 1}, "has seed=0"),
        ("spatial", {"sampler": "nuts"}, "has sampler='gibbs'"),
        ("spatial", {"draws": 5}, "more draws already"),
        ("panel", {}, "another model or other data"),
    ]:
        with pytest.raises(bj.DataError, match=message):
            fit_of(kind, checkpoint=path, **options)
    assert path.read_bytes() == before
    path.write_text("my notes")
    with pytest.raises(bj.DataError, match="not a fit"):
        fit_of("spatial", checkpoint=path)
    assert path.read_text() == "my notes"


def test_an_extended_fit_keeps_to_its_memory_budget():
    whole = fit_of("spatial", 40).unit_posterior["variance"]
    longer = fit_of("spatial", 10, memory_mb=0.001).extend(30, progress=False)
    kept = longer.unit_posterior["variance"]
    assert kept.nbytes <= 0.001 * 2**20
    xr.testing.assert_equal(kept, whole.sel(draw=kept["draw"]))


@pytest.mark.parametrize("kind", MODELS)
def test_bad_and_oversized_requests_are_refused_before_anything_compiles(kind, monkeypatch):
    monkeypatch.setattr(batch, "run_chunk", lambda *_: pytest.fail("compiled"))
    monkeypatch.setenv("BAYESJAX_MEMORY_GB", "8")
    model = MODELS[kind]()
    for name, value in {"draws": -1, "dtype": "float16", "sampler": "nutz", "chanes": 2}.items():
        with pytest.raises((ValueError, TypeError), match=name):
            model.fit(**{name: value})
    with pytest.raises(bj.DataError, match=r"limit is 8 GB. Use draws=\d+, with thin=") as refusal:
        model.fit(draws=10**9)
    fewer = int(re.search(r"Use draws=(\d+)", str(refusal.value))[1])
    check_size(model._problem.footprint, draws.Settings(fewer))


def test_oversized_results_and_layouts_are_refused(monkeypatch):
    monkeypatch.setenv("BAYESJAX_MEMORY_GB", "1")
    with pytest.raises(bj.DataError, match="shorter horizon"):
        bj.load(Path(__file__).with_name("format-1") / "panel.nc").forecast(10**8)
    newcomers = helpers.panel(20_000, 2).assign(region=panel_data()["region"].iloc[0])
    newcomers["year"] = pd.Period("2002Q1") + (newcomers["year"] - 1990).to_numpy()
    with pytest.raises(bj.DataError, match="This forecast would need"):
        bj.load(Path(__file__).with_name("format-1") / "panel.nc").forecast(500, data=newcomers)
    with pytest.raises(bj.DataError, match="Use thin="):
        fit_of("sign-restricted").irf(10**7)
    data = helpers.panel(2000)
    with pytest.raises(bj.DataError, match="2,000 units by 12,000 periods"):
        helpers.model(data.assign(year=np.arange(len(data))))
    monkeypatch.setenv("BAYESJAX_MEMORY_GB", "plenty")
    with pytest.raises(ValueError, match="must be a positive number"):
        spatial_model()
