"""A study's figure, from rows whose means and standard errors are known."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayesjax as bj
from bayesjax.panel.simulation.studies import SWEEP_PREFIX

# Each predictor's mean distance from the oracle, at a beta of 0.8 and then of 0.2.
DISTANCES = {"Oracle": (0, 0), "Param": (2, 3), "Flat": (40, 10)}


def swept_rows():
    """Two panels that lie a tenth of the distance to either side, which is its standard error."""
    rows = [
        {
            "replication": panel,
            f"{SWEEP_PREFIX}beta": beta,
            "predictor": name,
            "mse": 0.25 * (1 + distance * factor / 100),
            "lps_n": -700 - distance * factor,
        }
        for panel, factor in enumerate([0.9, 1.1])
        for name, distances in DISTANCES.items()
        for beta, distance in zip([0.8, 0.2], distances, strict=True)
    ]
    return pd.DataFrame(rows).assign(error=None, converged=True, r_hat_beta=1.0, ess_beta=1e3)


@pytest.mark.parametrize(("score", "sign"), [("lps_n", -1), ("mse", 1)])
def test_each_point_and_bar_stands_beside_its_setting(score, sign):
    ax = bj.panel.plot_study(swept_rows(), score, ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["beta = 0.8", "beta = 0.2"]
    assert [series.get_label() for series in ax.containers] == ["Param", "Flat"]
    for series in ax.containers:
        points, _, (bars,) = series
        distances, ends = np.array(DISTANCES[series.get_label()]), np.array(bars.get_segments())
        np.testing.assert_allclose(points.get_xdata().astype(float), sign * distances)
        np.testing.assert_array_equal(np.round(points.get_ydata().astype(float)), ax.get_yticks())
        np.testing.assert_allclose(np.ptp(ends[..., 0], axis=1), 4 * distances / 10)
        assert ax.get_xlim()[0] < ends[..., 0].min() and ends[..., 0].max() < ax.get_xlim()[1]
