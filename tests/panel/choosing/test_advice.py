"""Warnings and errors that the user can act on, and choices that the model then accepts."""

import warnings

import numpy as np
import pytest

import bayesjax as bj
from tests.panel import helpers


def auto(data, **options):
    return bj.PanelModel.auto(data, "y", "id", "year", **options)


@pytest.mark.parametrize("periods", [20, 100])
def test_one_gaussian_series_gets_no_transform(periods):
    for seed in range(10):
        y = np.random.default_rng(seed).normal(0, 0.3, (periods, 1))
        assert auto(helpers.long(y))._problem.family.is_linear


def test_a_zero_in_a_period_that_a_direct_model_skips():
    y = np.exp(
        np.random.default_rng(0).normal(size=(7, 60)).cumsum(axis=0) / 3 + np.arange(60) / 10
    )
    y[3, 5] = 0
    assert auto(helpers.long(y), direct=2)._problem.family.scale.transform == "log"


@pytest.mark.parametrize("options", [{}, {"effects": "flat"}, {"lower": None}, {"transform": None}])
def test_auto_obeys_a_switch_without_a_warning(options):
    rng = np.random.default_rng(0)
    y = np.exp(rng.normal(0, 2, 80) + rng.normal(0, 0.3, (6, 80))) * (
        rng.uniform(size=(6, 80)) < 0.4
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        auto(helpers.long(y), **options)
    assert not caught


@pytest.mark.parametrize("build", [auto, helpers.model])
def test_units_that_never_change(build):
    with pytest.raises(bj.DataError, match="never changes within a unit"):
        build(helpers.long(np.tile(np.arange(30.0) + 0.5, (5, 1))))


def test_a_lag_is_not_among_the_things_to_remove():
    data = helpers.panel()
    with pytest.raises(bj.DataError, match=r"'y.L1', 'copy' are .*Remove 'copy'\."):
        helpers.model(data.assign(copy=data["y"]), common="copy")


def test_several_outcomes_are_named():
    with pytest.raises(bj.DataError, match=r"one column, not \['y', 'x'\]"):
        bj.PanelModel(helpers.panel(), ["y", "x"], "id", "year")


@pytest.mark.parametrize("slip", ["North.", "North,", "'North'", "NORTH"])
def test_a_level_with_a_stray_mark(slip):
    data = helpers.panel()
    data["region"] = np.where(data["id"] % 2, "North", "South").astype(object)
    data.loc[7, "region"] = slip
    with pytest.raises(bj.DataError, match="look like one level"):
        helpers.model(data, common="region")


def test_values_in_future_that_the_lag_leaves_unused():
    data = helpers.panel()
    fit, future = (
        helpers.fit(data, common="x"),
        data[data["year"] == 1995][["id", "x"]].assign(year=1996),
    )
    with pytest.warns(
        bj.DataWarning, match=r"'x' that future gives for 1996 are not used.*covariate_lag"
    ):
        fit.forecast(1, future)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.forecast(2, future)


def test_paths_of_an_outcome_with_a_slash_can_be_written(tmp_path):
    data = helpers.panel().rename(columns={"y": "sales/head"})
    model = bj.PanelModel(data, "sales/head", "id", "year", **bj.panel.PREDICTORS["Param"])
    model.fit(300, 200, 2, progress=False).forecast(2).paths(5).to_netcdf(tmp_path / "paths.nc")
    assert (tmp_path / "paths.nc").stat().st_size > 5 * 2 * 40 * 8
