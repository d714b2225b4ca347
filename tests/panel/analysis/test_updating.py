"""`update` against a new model of all the data."""

import numpy as np
import pandas as pd
import pytest

import bayesjax as bj
from bayesjax.cli import main
from bayesjax.errors import silenced
from bayesjax.panel import Priors
from bayesjax.panel.updating import new_wave
from bayesjax.results.encoding import equivalent
from tests.monte_carlo_error import assert_same_distribution
from tests.panel import helpers

PRIORS = Priors(
    beta={"x": (0.3, 0.1)}, effect_scale=0.5, variance_floor=0.01, knots=7, concentration=(3, 1)
)


@pytest.fixture(scope="module")
def parts():
    data = helpers.panel(60, 7).assign(region=lambda own: np.array(["a", "b"])[own["id"] % 2])
    data["school"] = (data["id"] - 1) % 7  # The last of them is new.
    is_old = (data["year"] < 1996) & (data["id"] % 7 > 0)
    return data, data[is_old], data[~is_old]


@pytest.mark.parametrize(
    "switches",
    [
        {"common": ["x", "region"], "priors": PRIORS},
        {"varying": "h", "history": 2, "volatility": True, "lower": 3, "condition_on": "y"},
        {"common": "x", "covariate_lag": {"x": [0, 1]}, "priors": "paper", "variances": "common"},
        {"family": "count", "history": 2, "common": "x"},
        {"groups": "school"},
    ],
)
def test_the_problem_is_that_of_all_the_data(parts, switches):
    with silenced():
        data, old, new = (
            own.assign(y=own["y"].clip(3).round(0 if "family" in switches else 9)) for own in parts
        )
        whole, first = (helpers.model(own, None, **switches)._problem for own in (data, old))
    assert equivalent(whole, new_wave.extended(first, new), bj.panel.PanelFit._types())


def test_the_posterior_is_that_of_a_refit(parts, tmp_path):
    data, old, new = parts
    first = helpers.fit(old, "NP-R", 3000, common="x", time_effects=True)
    updated, whole = (
        first.update(new),
        helpers.fit(data, "NP-R", 3000, common="x", time_effects=True),
    )
    for name in ("beta", "sigma2", "effects_sd", "period_drift"):
        assert_same_distribution(
            *(
                own.posterior[name].to_numpy().reshape(2, 3000, -1)[..., 0]
                for own in (updated, whole)
            ),
            name,
        )
    assert updated.forecast().time == 1997 and len(updated.forecast().units) == 60
    assert updated.extend(5).posterior.sizes["draw"] == 3005

    first.save(tmp_path / "old.nc")
    new.to_csv(tmp_path / "new.csv", index=False)
    shared = [
        "forecast",
        str(tmp_path / "new.csv"),
        "--update",
        str(tmp_path / "old.nc"),
        "--quiet",
    ]
    assert not main([*shared, "--draws", "3000", "-o", str(tmp_path / "out.csv")])
    assert pd.read_csv(tmp_path / "out.csv")["mean"].to_numpy() == pytest.approx(
        updated.forecast().mean
    )
    assert main([*shared, "--lags", "2"])


def test_rows_that_contradict_or_add_nothing_are_named(parts):
    data, old, _ = parts
    problem = helpers.model(old, common="x")._problem
    with pytest.raises(
        bj.DataError, match=r"contradict the fitted data in 'x', for 1 pair .* \(1, 1992\)"
    ):
        new_wave.extended(
            problem, data.assign(x=data["x"] + (data["id"] == 1) * (data["year"] == 1992))
        )
    with pytest.raises(bj.DataError, match="nothing that the fit lacks"):
        new_wave.extended(problem, old)


def extended(old, new, build=bj.PanelModel, **switches):
    return new_wave.extended(build(old, "y", "id", "year", **switches)._problem, new)


@pytest.fixture(scope="module")
def waves(parts):
    data = parts[0].assign(id=lambda frame: "firm " + frame["id"].astype(str))
    return data.query("year < 1996"), data.query("year == 1996")


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda w: w.assign(y=1000 * w["y"]), r"'y' is about .* as large in 1996 as in 1995"),
        (lambda w: w.assign(x=w["x"] / 100), r"'x' is about 0.0\d+ times"),
        (lambda w: w.assign(year=19996), "has 19996 in 60 rows"),
        (lambda w: w.assign(year=w["year"].mask(w["id"] == "firm 3", 20007)), "20007 in 1 row"),
        (lambda w: w.assign(id=w["id"].str.upper()), "'FIRM 0' and 'firm 0'"),
        (lambda w: w.assign(region=w["region"].str.upper()), "look like one level"),
        (lambda w: w.assign(region=1 * (w["region"] == "a")), "has not seen: 1, 0"),
        (lambda w: w.assign(region="c"), r"'region\[c\]' is new, and no outcome has followed"),
    ],
)
def test_slips_in_a_wave_are_named(waves, slip, message):
    old, new = waves
    with pytest.raises(bj.DataError, match=message):
        extended(old, slip(new), common=["x", "region"])


def test_growth_and_a_shared_jump_are_no_slips(waves):
    old, new = (
        w.assign(h=w["h"] * 10.0 ** (w["year"] - 1990), x=w["x"] + 500 * (w["year"] > 1995))
        for w in waves
    )
    assert extended(old, new, common=["x", "h"]).sample.periods[-1] == 6


def test_a_flag_is_not_taken_for_words(waves):
    flags = [1 * (w["y"] > 5) for w in waves]
    old, new = (
        w.assign(y=flag.map({1: "default", 0: "paid"}))
        for w, flag in zip(waves, flags, strict=True)
    )
    with pytest.raises(bj.DataError, match=r"has not seen. It knows .*'default'"):
        extended(old, new.assign(y=flags[1]), family="binary")
    assert extended(old, new, family="binary").sample.periods[-1] == 6


@pytest.mark.parametrize(
    "switches",
    [
        {"common": ["region", "x"], "covariate_lag": {"region": 0}, "priors": PRIORS},
        {"varying": "region", "covariate_lag": 0, "groups": "school", "predetermined": []},
        {"common": "x", "family": "ordinal"},
    ],
)
def test_a_new_level_or_category_gives_the_problem_of_all_the_data(waves, switches):
    old, new = waves
    new = new.assign(region=new["region"].mask(new["x"] > 3, "c"))
    if "family" in switches:  # The old rows have 1, 3 and 4.
        old = old.assign(y=np.array([1, 3, 4])[np.digitize(old["y"], [4, 6])])
        new = new.assign(y=1 + np.digitize(new["y"], [3, 5, 7]))
    whole = helpers.model(pd.concat([old, new]), None, **switches)._problem
    assert equivalent(whole, extended(old, new, **switches), bj.panel.PanelFit._types())


@pytest.mark.parametrize("terms", ["region + x", "C(region) * x", "C(code) + np.log(h)"])
def test_a_formula_gains_the_new_levels_dummies(waves, terms):
    old, new = waves
    new = new.assign(region=new["region"].mask(new["x"] > 3, "c"))
    old, new = (w.assign(code=w["region"].map({"a": 1, "b": 2, "c": 3})) for w in (old, new))
    first, whole = (
        bj.PanelModel.from_formula(
            f"y ~ lag(y) + {terms} + (1 | id)", rows, time="year", predetermined=[]
        )._problem
        for rows in (old, pd.concat([old, new]))
    )
    found = new_wave.extended(first, new)
    assert found.layout == whole.layout and len(found.sample.x) > len(first.sample.x)
    np.testing.assert_allclose(found.sample.x, whole.sample.x, atol=1e-9)


@pytest.mark.parametrize("value", [0.0, -1.0])
def test_a_scale_that_auto_picked_is_picked_anew(waves, value):
    old, new = (w.assign(y=np.exp(w["y"] / 2)) for w in waves)
    new = new.assign(y=new["y"].mask(new["id"] == "firm 3", value))
    first, whole = (
        bj.PanelModel.auto(rows, "y", "id", "year")._problem
        for rows in (old, pd.concat([old, new]))
    )
    found = new_wave.extended(first, new)
    assert first.family.scale.transform == "log" and found.layout == whole.layout
    assert any("transform='asinh'" in text for text in found.specification.picked.values())
    assert not any("transform='log'" in text for text in found.specification.picked.values())
    np.testing.assert_allclose(found.sample.grid.values, whole.sample.grid.values, atol=1e-9)
    with pytest.raises(bj.DataError, match="needs positive values"):
        extended(old, new, bj.PanelModel.auto, transform="log")


def test_chains_start_afresh_for_a_new_level(waves):
    old, new = waves
    new = new.assign(region=new["region"].mask(new["x"] > 3, "c"))
    updated = helpers.fit(old, common="region", covariate_lag=0).update(new)
    whole = helpers.fit(pd.concat([old, new]), common="region", covariate_lag=0)
    assert updated.posterior["coef"].to_numpy().tolist() == ["y.L1", "region[b]", "region[c]"]
    for place in range(3):
        assert_same_distribution(
            *(f.posterior["beta"].to_numpy()[..., place] for f in (updated, whole)), place
        )
