"""The terms of the history and of the volatility, against values worked out by hand."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import bayesjax as bj
from bayesjax.panel.terms.history import History
from bayesjax.panel.terms.periods import Yardsticks
from bayesjax.panel.terms.term import Known
from bayesjax.panel.terms.volatility import OF_THE_PAST
from tests.panel import helpers

HISTORY = History(3, Yardsticks(np.zeros(1), np.zeros(1), change=2.0, level_sd=4.0), np.inf)


def design_of(y, periods):
    sample = SimpleNamespace(periods=periods, grid=SimpleNamespace(units=y[0]))
    switches = SimpleNamespace(time_effects=True)
    return SimpleNamespace(
        outcomes=y, sample=sample, periods=periods, levels=0 * periods, switches=switches
    )


def terms(levels, period):
    design = design_of(np.array([*levels.values()])[:, None], np.array([*levels]))
    past = next(HISTORY.pasts(design, np.array([period])))
    values = HISTORY.columns(Known(period, {"history": past}, None, None, None))
    values += [column(past, period) for column in OF_THE_PAST.values()]
    return dict(zip([*HISTORY.priors(design), *OF_THE_PAST], np.ravel(values), strict=True))


def changes(found):
    return [found[f"change.L{lag}"] for lag in (1, 2, 3)]


def test_an_unbroken_history():
    assert terms({0: 1.0, 1: 2.0, 2: 8.0}, 3) == pytest.approx({
        "change.L1": 6, "change.L2": 1, "change.L3": 0,
        "large part of change.L1": 2 * (3 - 2 * np.tanh(1.5)),
        "change.L1 if the only one": 0, "level if no change yet": 0,
        "level": 2, "level squared": 2, "size of last change": np.log(3.2),
        "size of recent changes": np.log(0.2 + (3 + 0.6 * 0.5) / 1.6),
        "direction of last change": np.tanh(3), "no change yet": 0,
    })  # fmt: skip


def test_short_histories_get_their_own_slopes():
    first, second = terms({0: 40.0}, 1), terms({0: 1.0, 1: -2.0}, 2)
    assert (first["level if no change yet"], first["no change yet"], first["level"]) == (40, 1, 3)
    assert changes(first) == [0, 0, 0] and first["size of last change"] == 0
    assert (second["change.L1 if the only one"], second["level if no change yet"]) == (-3, 0)


def test_changes_are_zero_inside_a_gap_and_shared_out_after_it():
    assert changes(terms({0: 1.0, 1: 2.0, 2: np.nan}, 3)) == [0, 1, 0]
    after = terms({0: 1.0, 1: 2.0, 3: 8.0}, 4)
    assert changes(after) == [3, 3, 1]
    assert after["size of last change"] == pytest.approx(np.log(0.2 + 3 / 2**0.5))


def test_the_trend_is_the_running_sum_of_median_changes():
    y = np.array([[0.0, 1, 2], [1, 3, 12], [1, np.nan, 16]])
    yardsticks = Yardsticks.of(design_of(y, np.arange(3)))
    assert np.diff(yardsticks.trend).tolist() == pytest.approx([2, 2])
    assert yardsticks.change == pytest.approx((1 + 0 + 8 + 2 + 2) / 5)


def test_no_term_looks_ahead():
    data = helpers.panel().drop([8, 15])
    problem = helpers.model(data, history=3, volatility=True, time_effects=True)._problem
    moved = data.assign(y=data["y"] + (data["year"] >= 1993) * data["h"])
    found = []
    for design in map(problem.other_units, (data, moved)):
        equations = problem.data_for(design).equations
        columns = [
            equations.x[problem.terms.place("history", design)],
            equations.volatility.by_cell,
        ]
        found.append(np.vstack(columns)[..., design.sample.grid.units.argsort()])
    first, second = found
    np.testing.assert_array_equal(first[:, :3], second[:, :3])
    assert (first[0, 3] != second[0, 3]).sum() > 30


def test_the_floor_of_the_variances_does_not_bind_in_very_smooth_series():
    """Changes differ between units by 100 times what they differ from one period to the next."""
    rng, shape = np.random.default_rng(0), (12, 100)
    changes = rng.normal(0, 1, shape[1]) + 0.01 * rng.normal(size=shape).cumsum(axis=0)
    time, unit = np.indices(shape).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "time": time, "y": changes.cumsum(axis=0).ravel()})
    problem = bj.PanelModel(data, "y", "unit", "time", history=3)._problem
    true_variance = (0.01 * problem.design.outcomes[-1].std() / data["y"][-100:].std(ddof=0)) ** 2
    assert 0.5 < problem.hyper.sigma2[1] / true_variance < 5
    assert problem.hyper.bounds[0] < true_variance / 100
