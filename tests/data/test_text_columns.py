"""Text as a covariate's levels and as the units' ids."""

import numpy as np
import pandas as pd
import pytest

import bayesjax as bj
from bayesjax.data.frames import Covariate
from tests.panel import helpers

DATA = helpers.panel()


def with_text(levels):
    rng = np.random.default_rng(0)
    return DATA.assign(z=rng.permutation(np.resize(np.array(levels, object), len(DATA))))


def regressors(data):
    return helpers.model(data, common="z")._problem.layout.common_names[1:]


def of_formula(data, term):
    model = bj.PanelModel.from_formula(f"y ~ {term}", data, unit="id", time="year")
    return model._problem.layout.covariate_names


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "levels",
    [
        ["1", "2", "3", "4"],
        ["-1", "2", "10"],
        [f"{code:02}" for code in range(25)],
        ["3G", "4G", "5G"],
        ["APAC", "EU", "NA"],
        ["missing", "n/a", "none", "some"],
        ["A", "A+", "A-"],
    ],
)
def test_text_becomes_dummies(levels):
    assert regressors(with_text(levels)) == [f"z[{level}]" for level in levels[1:]]


def test_codes_are_dummies_in_a_formula_unless_it_computes_with_them():
    data = with_text(["1", "2", "3"])
    assert of_formula(data, "z") == ["z[T.2]", "z[T.3]"]
    assert of_formula(data, "np.log(z)") == ["np.log(z)"]


def test_codes_that_a_file_has_turned_into_numbers_are_still_known():
    covariate = Covariate.of(pd.Series(["1", "2", "3"], name="z"))
    coded = covariate.encode(pd.DataFrame({"z": [3, 1, np.nan, 2]}))
    np.testing.assert_array_equal(coded, [[0, 0, np.nan, 1], [1, 0, np.nan, 0]])


def test_text_of_fractions_is_one_regressor():
    assert regressors(with_text(["0.5", "1.25", "3"])) == ["z"]


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (["North", "north ", "south"], "'North' and 'north '|'north ' and 'North'"),
        ([f"{size}K" for size in range(1, 26)], "25 levels that look like amounts"),
        ([str(age) for age in range(20, 45)], "25 levels that look like amounts"),
    ],
)
def test_doubtful_levels_are_named_and_can_be_declared(levels, message):
    data = with_text(levels)
    with pytest.raises(bj.DataError, match=message):
        regressors(data)
    assert len(regressors(data.assign(z=data["z"].astype("category")))) == len(levels) - 1


@pytest.mark.parametrize("mark", ["NA", "#N/A", "nan", "."])
def test_a_programs_mark_for_an_empty_cell_is_no_level(mark):
    data = with_text(["north", "south"])
    marked, empty = (data.assign(z=data["z"].mask(data.index == 8, cell)) for cell in (mark, None))
    with pytest.warns(bj.DataWarning, match="in 'z' is taken as missing, in 1 row"):
        ours = helpers.model(marked, common="z")._problem
    theirs = helpers.model(empty, common="z")._problem
    np.testing.assert_array_equal(ours.sample.grid.values, theirs.sample.grid.values)
    assert of_formula(marked, "z * x") == of_formula(empty, "z * x")


@pytest.mark.parametrize(
    ("usual", "other"),
    [("firm {}", "FIRM {}"), ("{}", "{:03}"), ("{}", "{}.0"), ("AL / {}", "AL / {:03}")],
)
def test_one_id_in_two_spellings_is_named(usual, other):
    is_other = (DATA["id"] == 1) & (DATA["year"] > 1992)
    ids = DATA["id"].map(usual.format).mask(is_other, other.format(1))
    with pytest.raises(bj.DataError, match=f"'{other.format(1)}'.* look like one unit"):
        helpers.model(DATA.assign(id=ids))


def test_ids_that_share_a_period_are_different_units():
    ids = DATA["id"].astype(str).replace({"2": "01"})
    assert "40 units" in str(helpers.model(DATA.assign(id=ids)))
