"""`update` against a new model of all the data."""

import numpy as np
import pandas as pd
import pytest

import bayesjax as bj
from bayesjax.cli import main
from bayesjax.errors import silenced
from bayesjax.panel import Priors
from bayesjax.panel.prepare import new_wave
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
    fit = helpers.fit(old, common="x")
    with pytest.raises(
        bj.DataError, match=r"contradict the fitted data in 'x', for 1 pair .* \(1, 1992\)"
    ):
        fit.update(data.assign(x=data["x"] + (data["id"] == 1) * (data["year"] == 1992)))
    with pytest.raises(bj.DataError, match="nothing that the fit lacks"):
        fit.update(old)
