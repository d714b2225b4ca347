"""Outcomes as people have them, and what `auto` makes of them. Nothing here samples."""

import numpy as np
import pandas as pd
import pytest

import bayesjax as bj
from bayesjax.data.frames import numbers
from bayesjax.panel import Binary, Count, Ordinal
from tests.panel import helpers

GRADES = ["poor", "fair", "good", "great"]


def panel(design):
    data = bj.panel.simulate(design, 60, 4).data
    return data.assign(x=np.random.default_rng(0).normal(size=len(data)))


def model(data, **switches):
    return bj.PanelModel(data, "y", "unit", "time", **switches)


def auto(data, **switches):
    return bj.PanelModel.auto(data, "y", "unit", "time", **switches)


def same_equations(first, second):
    ours, theirs = (own._problem.data.equations for own in (first, second))
    return np.allclose(ours.x, theirs.x) and np.array_equal(
        ours.responses.values, theirs.responses.values
    )


@pytest.mark.parametrize(
    "labels",
    [(False, True), ("no", "yes"), ("N", "Y"), (1, 2), (-1.0, 1.0), ("not employed", "employed")],
)
@pytest.mark.parametrize("dtype", [None, object, "category"])
def test_any_two_labels_give_the_same_model(labels, dtype):
    data = panel("binary")
    own = data.assign(y=pd.Series([labels[code] for code in data["y"]], dtype=dtype))
    assert same_equations(auto(own), auto(data))
    assert f"The index is that of {labels[1]!r}, against {labels[0]!r}." in str(auto(own))


def test_ordered_categories_and_value_labels_keep_their_order(tmp_path):
    data = panel("ordinal")
    own = data.assign(y=pd.Categorical.from_codes(data["y"], GRADES, ordered=True))
    own.to_stata(tmp_path / "grades.dta", write_index=False)
    for frame in (own, bj.read_table(tmp_path / "grades.dta")):
        assert "family='ordinal'" in str(auto(frame)) and "'poor' to 'great'" in str(auto(frame))
        assert same_equations(auto(frame), auto(data, family="ordinal"))
    with pytest.raises(bj.DataError, match="The order of 'y' is unknown"):
        model(own.astype({"y": str}), family="ordinal")


def as_stata(data, path, words, codes):
    """With `words` and `codes` for the outcomes 0 and 1, and one row that is refused."""
    stored = data.assign(y=np.where(data.index == 3, -9, np.take(codes, data["y"])))
    labels = dict(zip(codes, words, strict=True)) | {-9: "refused"}
    stored.to_stata(path, value_labels={"y": labels}, write_index=False)
    return bj.read_table(path)


@pytest.mark.parametrize(
    ("words", "codes"),
    [
        (("No", "Yes"), (2, 1)),
        (("5. No", "1. Yes"), (5, 1)),
        (("not employed", "employed"), (7, 3)),
        (("paid", "not paid"), (0, 1)),
        (("rent", "own"), (1, 2)),
    ],
)
def test_two_value_labels_are_an_event_and_its_absence(words, codes, tmp_path):
    data = panel("binary")
    labelled = as_stata(data, tmp_path / "a.dta", words, codes)
    expected = model(data.assign(y=data["y"].mask(data.index == 3)), family="binary")
    by_formula = bj.PanelModel.from_formula("y ~ x", labelled, unit="unit", time="time", auto=True)
    ours = model(labelled, family="binary")
    assert same_equations(ours, expected)
    for outcome in (ours._problem.family.categories, by_formula._problem.family.categories):
        assert (outcome.labels, outcome.values) == (words, (0, 1))


def test_yes_is_the_event_however_a_stata_file_is_read(tmp_path):
    data = panel("binary")
    labelled = as_stata(data, tmp_path / "a.dta", ("No", "Yes"), (2, 1))
    np.testing.assert_array_equal(numbers(labelled["y"])[4:], data["y"][4:])
    by_pandas = pd.read_stata(tmp_path / "a.dta").drop(3)
    assert same_equations(model(by_pandas, family="binary"), model(data.drop(3), family="binary"))


def test_a_category_that_never_occurs_is_kept_and_named():
    data = panel("ordinal")
    data["y"] = pd.Categorical(data["y"], [0, 1, 2, 3, 4], ordered=True)
    with pytest.warns(bj.DataWarning, match="No equation has 4 as its outcome"):
        assert model(data, family="ordinal")._problem.switches.likelihood.count == 5


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("count", -1, r"'y' is negative in 1 row \(7\)"),
        ("count", 2.5, r"'y' is a fraction in 1 row \(7\), such as 2.5"),
        ("binary", 9, r"has 3: besides .* it has 9.0 in 1 row \(7\)"),
    ],
)
def test_an_impossible_outcome_is_named(family, value, message):
    data = panel(family).astype({"y": float})
    data.loc[7, "y"] = value
    with pytest.raises(bj.DataError, match=message):
        model(data, family=family)


@pytest.mark.parametrize(
    ("size", "message"), [(0, "empty or zero"), (np.nan, "empty or zero"), (-1, "negative")]
)
def test_an_impossible_exposure_is_named(size, message):
    data = panel("count").assign(people=10.0)
    data.loc[7, ["people", "y"]] = size, 2
    with pytest.raises(bj.DataError, match=rf"'people' is {message} in 1 row \(7\)"):
        model(data, family=Count("people"))


@pytest.mark.parametrize("size", [0, np.nan])
def test_no_exposure_and_no_count_is_left_out(size):
    data = panel("count").assign(people=10.0)
    data.loc[7, ["people", "y"]] = size, 0
    with pytest.warns(bj.DataWarning, match=r"1 row \(7\) with no exposure and a count of zero"):
        ours = model(data, family=Count("people"))
    assert same_equations(ours, model(data.drop(7), family=Count("people")))


@pytest.mark.parametrize(
    "switch",
    [
        {"variances": "dpm"},
        {"shocks": "student"},
        {"volatility": True},
        {"transform": "log"},
        {"lower": 0},
        {"upper": 9},
        {"time_effects": "averaged"},
        {"priors": "paper"},
    ],
)
def test_a_switch_that_means_nothing_is_refused_by_name(switch):
    with pytest.raises(ValueError, match=f"{next(iter(switch))}=.* means nothing for family"):
        model(panel("count"), family="count", **switch)


def test_a_familys_own_settings_are_checked():
    for make in (lambda: Binary("cloglog"), lambda: Ordinal(None), lambda: Count(zeros="yes")):
        with pytest.raises(ValueError, match=r"link|zeros"):
            make()
    with pytest.raises(ValueError, match="Did you mean 'binary'"):
        model(panel("binary"), family="binery")


def test_where_the_prior_decides_is_said():
    data = panel("binary")
    with pytest.warns(bj.DataWarning, match="'x' predicts some values of 'y' perfectly"):
        model(data.eval("x = x * y * x"), family="binary", common="x", covariate_lag=0)
    together = data.eval("z = 2 * y - 1 - 3 * x")
    with pytest.warns(bj.DataWarning, match="'x', 'z' predicts"):
        model(
            together, family="binary", common=["x", "z"], covariate_lag=0, effects="normal", lags=0
        )
    with pytest.warns(bj.DataWarning, match="the same for all units in 3"):
        model(data.assign(y=data["y"].where(data["time"] != 3, 0)), family="binary")
    with pytest.warns(bj.DataWarning, match=r"never varies in \d+ units"):
        model(data, family="binary", effects="flat")


def test_auto_picks_a_family_only_if_nothing_says_continuous():
    counts = panel("count")
    assert "auto picked family=" in str(auto(counts))
    assert "Poisson" in str(auto(counts, family=Count(dispersion=False)))
    for switch in ({"family": None}, {"lower": 0}, {"transform": "asinh"}, {"shocks": "student"}):
        assert auto(counts, **switch)._problem.specification.family is None
    rounded = (
        helpers.panel()
        .eval("y = (1000 + 100 * y) // 1")
        .rename(columns={"id": "unit", "year": "time"})
    )
    assert auto(rounded)._problem.specification.family is None


def test_the_plain_model_takes_the_binary_family():
    assert "binary logit" in repr(model(panel("binary")))
