"""Sizes are counted before anything is built."""

import tracemalloc

import numpy as np
import openpyxl
import pytest

import bayesjax as bj
from tests.panel import helpers

DATA = helpers.panel(2000, 5).assign(
    name=lambda d: [f"firm {row}" for row in d.index],
    town=lambda d: "town " + d["id"].astype(str),
    a=lambda d: d["id"] % 60,
    b=lambda d: d["id"] // 40,
)


def stray_cell(folder):
    book = openpyxl.Workbook()
    for row in (["x", "y"], [1, 2], [3, 4]):
        book.active.append(row)
    book.active["Z1048576"] = "oops"
    book.save(folder / "stray.xlsx")
    return bj.read_table(folder / "stray.xlsx")


CALLS = {
    "'name'.*9,999 regressors": lambda _: helpers.model(DATA, common="name"),
    "'town'.*1,999 regressors": lambda _: helpers.model(DATA, common="town"),
    r"C\(a\):C\(b\).*2,891": lambda _: bj.PanelModel.from_formula(
        "y ~ C(a) * C(b) + (1 | id)", DATA, time="year"
    ),
    "lags=1000000": lambda _: helpers.model(DATA, lags=10**6),
    "knots=1000000": lambda _: helpers.model(DATA, None, priors=bj.panel.Priors(knots=10**6)),
    "replications=1000000000": lambda _: bj.panel.study("normal").run(10**9),
    "n_units=100000000 and": lambda _: bj.panel.simulate("normal", 10**8),
    "n_units=100000001": lambda _: bj.spatial.simulate(n_units=10**8 + 1),
    "n_periods=1000000000": lambda _: bj.svar.simulate(np.eye(1), [[0.5, 0]], [1], 10**9),
    "Z1048576": stray_cell,
}


@pytest.mark.parametrize("named", CALLS)
def test_a_request_that_is_too_large_is_refused_at_once(named, monkeypatch, tmp_path):
    monkeypatch.setenv("BAYESJAX_MEMORY_GB", "1")
    tracemalloc.start()
    try:
        with pytest.raises(bj.DataError, match=named):
            CALLS[named](tmp_path)
        assert tracemalloc.get_traced_memory()[1] < 100 * 2**20
    finally:
        tracemalloc.stop()
