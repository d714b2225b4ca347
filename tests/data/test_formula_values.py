"""A term's value depends on its row of the data, and on nothing else."""

import numpy as np
import pandas as pd
import pytest

import bayesjax as bj
from bayesjax.data.formula_syntax import with_other_columns
from bayesjax.data.formulas import Formula
from tests.panel import helpers

DTYPES = [
    "int8",
    "uint8",
    "uint64",
    "float16",
    "UInt8",
    "Float32",
    "int8[pyarrow]",
    "object",
    "str",
]
TERMS = {
    "I(a**2)": lambda a, b: a**2,
    "I(a^2 + b)": lambda a, b: a**2 + b,
    "I((a + b)^2)": lambda a, b: (a + b) ** 2,
    "I(-a^2)": lambda a, b: -(a**2),
    "I(a - b)": lambda a, b: a - b,
    "I(a**-1)": lambda a, b: 1 / a,
    "I(a**12 / 1e24)": lambda a, b: a**12 / 1e24,
    "np.log(a)": lambda a, b: np.log(a),
    "center(a * b)": lambda a, b: a * b - np.mean(a * b),
    "a:b": lambda a, b: a * b,
    "I(a // 10 % 3)": lambda a, b: a // 10 % 3,
}


def values(term, data, later=None, **names):
    formula = Formula.of(f"y ~ {term}", data.assign(y=1.0), names)
    frame = (
        formula.with_terms(data.assign(y=1.0))
        if later is None
        else formula.with_terms(later, "future")
    )
    return frame[formula.columns()].astype(float).to_numpy().squeeze()


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_storage_type_does_not_matter(dtype):
    a, b = np.random.default_rng(0).integers(1, 120, (2, 30))
    data = pd.DataFrame({"a": a, "b": b}).astype(dtype)
    expected = np.transpose([own(a * 1.0, b * 1.0) for own in TERMS.values()])
    formula = Formula.of(f"y ~ {' + '.join(TERMS)}", data.assign(y=1.0), {})
    for frame in (data, data[:3].astype("int8")):
        found = formula.with_terms(frame, "future")[formula.columns()]
        np.testing.assert_allclose(found, expected[: len(frame)], rtol=1e-12)


def test_booleans_add_up_and_integers_still_index():
    data = pd.DataFrame({"a": [True, True, False], "b": [True, False, False], "k": [2, 0, 1]})
    assert values("I(a + b)", data).tolist() == [2, 1, 0]
    assert values("I(a & ~b)", data).tolist() == [0, 1, 0]
    assert values("pick(k)", data, pick=np.array([5.0, 6, 7, 8]).take).tolist() == [7, 5, 6]
    assert Formula.of("a ~ C(k)", data.astype({"k": "int8"}), {}).columns() == [
        "C(k)[T.1]",
        "C(k)[T.2]",
    ]


def test_ages_stored_in_one_byte(data_file):
    data = bj.read_table(data_file("inputs/byte-ages.dta"))
    x = np.column_stack([values("age + I(age**2)", data), np.ones(len(data))])
    np.testing.assert_allclose(np.linalg.lstsq(x, data["y"])[0][:2], [0.8, -0.01], rtol=0.1)


NA = np.nan


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x > 0)", [1, 0, NA, NA]),
        ("I(x != 2)", [0, 1, NA, NA]),
        ("np.where(x > 0, 1, 5)", [1, 5, NA, NA]),
        ("C(x > 0)", [1, 0, NA, NA]),
        ("I(x > 0):d", [1, 0, NA, NA]),
        ("high(x)", [1, 0, NA, NA]),
        ("I(x.isin([2]))", [1, 0, NA, NA]),
        ("I(kind == 'a')", [1, 0, NA, 1]),
        ("np.where(d == 1, x, 0)", [2, -1, NA, 0]),
        ("I(x.where(d == 1, 0))", [2, -1, NA, 0]),
        ("I(x.fillna(3))", [2, -1, 3, 3]),
        ("np.where(np.isnan(x), 9, x)", [2, -1, 9, 9]),
    ],
)
def test_missing_stays_missing_unless_the_term_says_otherwise(term, expected):
    data = pd.DataFrame({"x": [2, -1, NA, NA], "d": [1, 1, 1, 0], "kind": ["a", "b", None, "a"]})
    np.testing.assert_array_equal(values(term, data, high=lambda x: x > 0), expected)


def test_a_constant_of_the_fitted_data_is_kept_or_the_term_is_named():
    data, later = (
        pd.DataFrame({"t": np.tile(range(2000, 2006), 20)}),
        pd.DataFrame({"t": [2006, 2007]}),
    )
    assert values("I(t - t.min())", data, later).tolist() == [6, 7]
    with pytest.raises(bj.DataError, match=r"t\.max.*depends on other rows"):
        values("I(t - t.max())", data, later)


def test_other_things_named_c_or_i():
    data = pd.DataFrame({"C": [1.0, 2, 4], "I": [3.0, 1, 2], "np": [1.0, 2, 3], "k": list("aba")})
    found = values("I(C**2) + I + C(k) + np.log(np) + center(I)", data, center=2)
    np.testing.assert_allclose(
        found.T, [[1, 4, 16], [3, 1, 2], [0, 1, 0], np.log([1, 2, 3]), [1, -1, 0]]
    )
    found = values("I(x * I) + C(k)", data[["k"]].assign(x=[1, 2, 3]), I=2, C=np.eye(2))
    assert found.T.tolist() == [[2, 4, 6], [0, 1, 0]]


@pytest.mark.parametrize("term", ["I(a > 0 & b)", "I(a == 1 | b == 1)", "I(b & a > 0)"])
def test_a_comparison_that_r_would_bracket_otherwise_is_refused(term):
    with pytest.raises(bj.DataError, match="in brackets"):
        values(term, pd.DataFrame({"a": [1, 2, 0], "b": [1, 0, 1]}))


def test_an_ordered_category_can_be_compared():
    grade = pd.Categorical(["low", "high", "top", None], ["low", "mid", "high", "top"], True)
    data, term = pd.DataFrame({"grade": grade}), 'I(grade >= "mid")'
    np.testing.assert_array_equal(values(term, data), [0, 1, 1, NA])
    assert values(term, data, pd.DataFrame({"grade": ["top", "low"]})).tolist() == [1, 0]


def test_a_dot_stands_for_the_other_columns():
    data = helpers.panel().rename(columns={"h": "net h"})
    for formula, names in {"y ~ . + (1 | id)": ["x", "net h"], "y~.-x+(1|id)": ["net h"]}.items():
        model = bj.PanelModel.from_formula(formula, data, time="year")
        assert model._problem.layout.common_names == names
    assert (
        with_other_columns("y ~ np.log(x) + I(x * 0.5)", data, []) == "y ~ np.log(x) + I(x * 0.5)"
    )


def test_a_category_that_is_new_in_a_backtest_counts_as_missing():
    data = pd.DataFrame({"y": 1.0, "kind": list("abab"), "k": [1, 2, 1, 2]})
    formula, later = (
        Formula.of("y ~ kind + C(k)", data, {}),
        data.assign(kind=list("abcb"), k=[3, 2, 1, 2]),
    )
    found = formula.with_terms(later, "future", refuses_unseen=False)[formula.columns()]
    np.testing.assert_array_equal(found.T, [[0, 1, NA, 1], [NA, 1, 0, 1]])
    with pytest.raises(bj.DataError, match=r"not seen in 1 row \(2\)"):
        formula.with_terms(later, "future")
