"""Saved fits: those of today, those of every earlier format, and files that are not fits."""

import pickle
import shutil
from pathlib import Path

import arviz
import h5py
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import bayesjax as bj
from tests.panel import helpers as panels
from tests.saving.examples import LABELS, MODELS, fit_of, forecasts, results, series
from tests.svar.helpers import SIGNS, supply_and_demand
from tests.trends.helpers import COV, ESTIMATES

FORMATS = sorted(Path(__file__).parent.glob("format-*"))
STORED = Path(__file__).with_name("format-1")
CORRECTED = {
    ("format-1", "spatial"): "pulls rho toward zero",
    ("format-1", "panel"): "biased by covariates",
}
PLOTS = {
    "panel": lambda fit: (
        fit.plot_effects(),
        fit.forecast().plot(LABELS),
        fit.forecast().plot_fan(LABELS[1]),
    ),
    "spatial": lambda fit: fit.plot_rho(),
    "svar": lambda fit: (
        fit.plot_priors(),
        fit.plot_irf(3, prior=True),
        fit.plot_historical_decomposition("price"),
    ),
    "sign-restricted": lambda fit: fit.plot_implicit_prior("demand", "quantity", "price"),
    "trends": lambda fit: fit.plot(),
}


def draw_all():
    assert plt.get_fignums()
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.slow
def test_a_loaded_fit_does_all_that_the_original_does(kind, tmp_path):
    fit = fit_of(kind)
    fit.save(tmp_path / "fit.nc")
    loaded = bj.load(tmp_path / "fit.nc")
    assert type(loaded) is type(fit) and repr(loaded) == repr(fit)
    xr.testing.assert_identical(loaded.posterior, fit.posterior)
    np.testing.assert_equal(results(kind, loaded), results(kind, fit))
    for ours, theirs in zip(forecasts(kind, loaded), forecasts(kind, fit), strict=True):
        pd.testing.assert_frame_equal(ours, theirs)
    opened = arviz.from_netcdf(tmp_path / "fit.nc")
    for name, values in fit.posterior.items():
        np.testing.assert_array_equal(opened["posterior"][name], values)
    PLOTS[kind](loaded)
    draw_all()

    loaded.save(tmp_path / "fit.nc")
    longer = bj.load(tmp_path / "fit.nc", model=MODELS[kind]()).extend(5, progress=False)
    np.testing.assert_equal(results(kind, longer), results(kind, fit_of(kind, 15)))
    assert fit.posterior.sizes["draw"] == 10 and [p.name for p in tmp_path.iterdir()] == ["fit.nc"]


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.stored_seed
def test_the_fits_of_every_format_open_whole(folder, kind):
    fit, expected = bj.load(folder / f"{kind}.nc"), dict(np.load(folder / f"{kind}.npz"))
    found = results(kind, fit) | {"forecast": forecasts(kind, fit)[0].select_dtypes("number")}
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-6, atol=1e-9, err_msg=name)
    if (folder.name, kind) in CORRECTED:
        with pytest.raises(
            bj.DataError, match=f"has been corrected.*{CORRECTED[folder.name, kind]}"
        ):
            bj.load(folder / f"{kind}.nc", model=MODELS[kind]()).extend(5, progress=False)
        return
    longer = bj.load(folder / f"{kind}.nc", model=MODELS[kind]()).extend(5, progress=False)
    xr.testing.assert_allclose(longer.posterior.isel(draw=slice(10)), fit.posterior)


@pytest.mark.parametrize("folder", FORMATS[1:], ids=lambda folder: folder.name)
@pytest.mark.stored_seed
def test_the_checkpoints_of_every_later_format_resume(folder, tmp_path):
    resumed = fit_of("spatial", 15, checkpoint=shutil.copy(folder / "checkpoint.nc", tmp_path))
    xr.testing.assert_allclose(
        resumed.posterior.isel(draw=slice(10)), bj.load(folder / "spatial.nc").posterior
    )


@pytest.mark.stored_seed
def test_a_spatial_checkpoint_with_flat_fixed_effects_does_not_resume(tmp_path):
    with pytest.raises(bj.DataError, match=r"has been corrected.*Fit the model again"):
        fit_of("spatial", 15, checkpoint=shutil.copy(FORMATS[0] / "checkpoint.nc", tmp_path))


@pytest.mark.parametrize("folder", FORMATS[1:], ids=lambda folder: folder.name)
@pytest.mark.stored_seed
@pytest.mark.slow
def test_a_panel_checkpoint_resumes_though_the_kernel_has_gained_steps(folder, tmp_path):
    stored = bj.load(folder / "panel-checkpoint.nc")
    resumed = fit_of("panel", 15, checkpoint=shutil.copy(folder / "panel-checkpoint.nc", tmp_path))
    xr.testing.assert_equal(resumed.posterior.isel(draw=slice(10)), stored.posterior)
    assert (resumed.posterior["beta"].diff("draw") != 0).all()


def test_a_checkpoint_of_a_corrected_model_opens_and_is_left_alone(tmp_path):
    path = Path(shutil.copy(STORED / "panel-checkpoint.nc", tmp_path))
    with pytest.raises(bj.DataError, match=r"corrected since.*load still opens"):
        fit_of("panel", 15, checkpoint=path)
    assert path.read_bytes() == (STORED / "panel-checkpoint.nc").read_bytes()
    assert bj.load(path, model=MODELS["panel"]()).posterior.sizes["draw"] == 10
    with pytest.raises(bj.DataError, match="not a fit of this model"):
        bj.load(path, model=panels.model(panels.panel(units=12, seed=1)))


@pytest.mark.parametrize("kind", MODELS)
def test_a_stored_fit_is_plotted_without_sampling(kind):
    PLOTS[kind](bj.load(FORMATS[-1] / f"{kind}.nc"))
    lines = [line for n in plt.get_fignums() for ax in plt.figure(n).axes for line in ax.lines]
    assert any(np.ptp(np.nan_to_num(np.asarray(line.get_ydata(), float))) > 0 for line in lines)
    draw_all()


def test_a_users_function_must_come_back_with_its_model(tmp_path):
    with pytest.raises(ValueError, match=r"load\(path, model=model\)"):
        bj.load(STORED / "svar.nc").extend(5)
    options = {"exogenous": "oil", "minnesota": bj.svar.Minnesota(lambda3=100)}
    other_a = supply_and_demand(
        series(), **options, A=lambda p: [[-p["beta"], 1], [-p["alpha"], 1.01]]
    )
    for other in (other_a, supply_and_demand(series() * 2, **options), MODELS["trends"]()):
        with pytest.raises(bj.DataError, match="not a fit of this model"):
            bj.load(STORED / "svar.nc", model=other)
    prior = bj.trends.Custom(lambda p, s: p["slope"] * s, {"slope": dist.Laplace(0, 0.05)})
    model = bj.ParallelTrendsModel(ESTIMATES, COV, -1, prior)
    fit = model.fit(1000, progress=False)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bj.load(tmp_path / "fit.nc").effects(), fit.effects())
    longer = bj.load(tmp_path / "fit.nc", model=model).extend(20, progress=False)
    xr.testing.assert_equal(longer.posterior, model.fit(1020, progress=False).posterior)


def test_files_that_are_not_whole_fits_are_named(tmp_path):
    path, content = tmp_path / "fit.nc", (STORED / "spatial.nc").read_bytes()
    with h5py.File(STORED / "spatial.nc") as file:
        inside = file["bayesjax/arrays"].id.get_offset() + 100
    flipped = content[:inside] + bytes([content[inside] ^ 1]) + content[inside + 1 :]
    for broken, message in [
        *((content[:size], "truncated or damaged") for size in (0, 5, 3000, len(content) - 1)),
        (flipped, "checksum"),
        (b"id,y\n1,2\n", "not a fit saved by bayesjax"),
        (pickle.dumps({}), "not a fit saved by bayesjax"),
    ]:
        path.write_bytes(broken)
        with pytest.raises(bj.DataError, match=message):
            bj.load(path)
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(bj.DataError, match="not a fit saved by bayesjax"):
        bj.load(path)
    path.write_bytes(content)
    with h5py.File(path, "a") as file:
        file.attrs["bayesjax_format"] = 99
    with pytest.raises(bj.DataError, match=r"format 99, from a newer bayesjax.*Upgrade"):
        bj.load(path)
    with pytest.raises(bj.DataError, match="No such file"):
        bj.load(tmp_path / "absent.nc")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    fit, path = bj.load(STORED / "spatial.nc"), tmp_path / "fit.nc"
    path.write_text("old")

    def full(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(xr.Dataset, "dump_to_store", full)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]
    with pytest.raises(ValueError, match="does not exist"):
        fit.save(tmp_path / "nowhere" / "fit.nc")


def test_labels_stay_text_in_html_and_in_plots():
    names = {"price": LABELS[0], "quantity": LABELS[1]}
    signs = pd.DataFrame(SIGNS).rename(index=names).set_axis(LABELS[:2], axis=1)
    fit = bj.SignRestrictedVAR(series().rename(columns=names), 2, signs, exogenous="oil").fit(
        10, progress=False
    )
    for shown in (
        fit,
        bj.load(STORED / "panel.nc")
        .forecast()
        .aggregate(dict.fromkeys([*LABELS, *range(6)], "<b>")),
    ):
        assert "&lt;b&gt;" in shown._repr_html_() and "<b>" not in shown._repr_html_()
    fit.plot_irf(2), fit.plot_fevd(2), fit.plot_historical_decomposition(LABELS[1])
    fit.plot_implicit_prior(LABELS[1], LABELS[1])
    draw_all()
