"""Stored things survive changes to the code, and fail loudly where no migration covers one."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pytest
import xarray as xr

import bayesjax as bj
from bayesjax.mcmc.draws import Settings
from bayesjax.results import migrations, netcdf
from bayesjax.spatial.kernels import gibbs
from tests.monte_carlo_error import assert_mean
from tests.panel import helpers
from tests.saving.examples import MODELS

STORED = Path(__file__).with_name("format-1")
SPATIAL = Path(__file__).with_name("format-2") / "spatial.nc"


@pytest.mark.parametrize("sampler", ["slice", "nuts"])
@pytest.mark.stored_seed
def test_the_first_checkpoints_of_the_panels_other_samplers_resume(sampler, tmp_path):
    path = shutil.copy(STORED / f"panel-{sampler}-checkpoint.nc", tmp_path)
    model = helpers.model(helpers.panel(8, 4), "NP-R", priors=bj.panel.Priors(components=3))
    stored = bj.load(path, model=model)
    resumed = model.fit(30, 20, 1, sampler=sampler, progress=False, checkpoint=path)
    xr.testing.assert_equal(resumed.posterior.isel(draw=slice(10)), stored.posterior)
    assert resumed.posterior["beta"][0, 10:].std() > 0
    assert netcdf.read(path).format == migrations.FORMAT


def test_chains_of_the_earlier_sampler_warm_up_again_and_keep_their_statistics(tmp_path):
    bj.load(STORED.with_name("format-2") / "panel.nc").save(tmp_path / "again.nc")
    stored = bj.load(tmp_path / "again.nc")
    longer = stored.extend(60, progress=False, checkpoint=tmp_path / "longer.nc")
    before, after = (fit.idata["sample_stats"] for fit in (stored, longer))
    for name, values in before.items():
        np.testing.assert_array_equal(after[name][:, :10], values)
    rates = after["acceptance_rate"].to_numpy()
    assert np.isnan(rates[:, :10]).all() and rates[:, 10:].mean() > 0.5
    assert not stored._draws.is_tuned and bj.load(tmp_path / "longer.nc")._draws.is_tuned


def test_nuts_for_parallel_trends_starts_again_in_its_new_coordinates(tmp_path, monkeypatch):
    model = MODELS["trends"]()
    fit = model.fit(10, 200, 2, sampler="nuts", method="hierarchical", progress=False)
    fit._draws.trace["effects"] += 1e-3  # Draws that today's sampler would not give again.
    fit.save(tmp_path / "fit.nc")
    stored = netcdf.read(tmp_path / "fit.nc")
    monkeypatch.setattr(netcdf, "read", lambda path: stored._replace(format=2))
    longer = bj.load(tmp_path / "fit.nc").extend(1000, progress=False)
    xr.testing.assert_equal(longer.posterior.isel(draw=slice(10)), fit.posterior)
    median = model.fit(4000, method="hierarchical").posterior["effects"][..., 0].median()
    assert_mean(longer.posterior["effects"][..., 0] < median, 0.5)


class RenamedState(NamedTuple):
    spillover: Any
    variances: Any
    log_steps: Any


def test_a_renamed_state_field_fails_loudly(monkeypatch):
    start = gibbs.Gibbs.start
    monkeypatch.setattr(gibbs.Gibbs, "start", lambda *given: RenamedState(*start(*given)[:3]))
    with pytest.raises(bj.DataError, match=r"unknown '\.rho' and lacks '\.spillover'"):
        bj.load(SPATIAL).extend(5, progress=False)


def test_the_first_panel_states_need_their_migration(monkeypatch):
    def without_states(kind, contents):
        migrations._from_1_to_2(kind, contents | {"sampler": "nuts"})

    monkeypatch.setitem(migrations._MIGRATIONS, 1, without_states)
    with pytest.raises(bj.DataError, match=r"unknown '\.mixture\.reach'"):
        bj.load(STORED / "panel-slice-checkpoint.nc").extend(5, progress=False)


def test_a_renamed_record_of_the_draws_fails_loudly():
    fit = bj.load(SPATIAL)
    fit._draws.trace["spillover"] = fit._draws.trace.pop("rho")
    with pytest.raises(bj.DataError, match="unknown 'spillover' and lacks 'rho'"):
        fit.extend(5, progress=False)


def test_a_class_may_be_renamed_but_a_new_field_needs_a_migration():
    class Renamed(Settings):
        pass

    @dataclass(frozen=True)
    class Grown(Settings):
        method: str = "threads"

    stored, types = netcdf.read(STORED / "spatial.nc"), dict(bj.spatial.SpatialFit._types())
    assert type(stored.contents(types | {"settings": Renamed})["draws"].settings) is Renamed
    with pytest.raises(bj.DataError, match="settings lacks 'method', so this release"):
        stored.contents(types | {"settings": Grown})
    del types["settings"]
    with pytest.raises(bj.DataError, match="unknown 'settings'"):
        stored.contents(types)
