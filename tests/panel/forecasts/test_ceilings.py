"""`upper` is `lower` in a mirror."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesjax as bj
from bayesjax.panel.forecasts.forecast import Forecast
from bayesjax.panel.laws.predictive import Predictive
from bayesjax.panel.laws.scale import Scale
from bayesjax.panel.laws.transformed import Transformed
from tests.monte_carlo_error import Z, assert_same_distribution
from tests.panel import helpers


def test_a_ceiling_mirrors_a_floor():
    data = helpers.panel().eval("y = y.clip(upper=7)")
    capped, floored = (
        helpers.fit(data, draws=2000, upper=7),
        helpers.fit(data.eval("y = -y"), draws=2000, lower=-7),
    )
    for name, sign in {"beta": 1, "sigma2": 1, "at_bound": -1, "effects_mean": -1}.items():
        first, second = (own.posterior[name].to_numpy().reshape(2, -1) for own in (capped, floored))
        assert_same_distribution(first, sign * second, name)
    up, down = capped.forecast(2, draws=4000), floored.forecast(2, draws=4000)
    assert (abs(up.mean + down.mean) < 0.2 * up.sd + 0.01).all()
    assert np.exp(up.logpdf(7)).to_numpy() == pytest.approx(down.cdf(-7), abs=0.05)
    assert up.paths(100).max() == 7 == up.quantile(0.99).max() and (up.cdf(7) == 1).all()


@pytest.mark.parametrize("transform", [None, "log"])
def test_two_bounds_have_their_probabilities_alone_and_in_sums(transform):
    outcome, base = (
        Scale(transform, 1.0, 1.0, 2.0),
        Predictive(np.full((500, 2), 0.9), np.ones((500, 1))),
    )
    law = Transformed.of(base, outcome, 5.0, outcome.bounds)
    forecast = Forecast(law, pd.Index([0, 1]), 1, "y", pd.DataFrame(columns=[0, 1], dtype=float))
    low, high = stats.norm.cdf(outcome.bounds[0], 0.9), stats.norm.sf(outcome.bounds[1], 0.9)
    assert np.exp(forecast.logpdf({0: 1, 1: 2})).tolist() == pytest.approx([low, high])
    assert forecast.logpdf({0: 0.5, 1: 2.5}).tolist() == [-np.inf] * 2
    assert forecast.cdf({0: 0.5, 1: 2.5}).tolist() == [0, 1]
    sample = forecast.sample(20_000)[0]
    assert abs(sample.mean() - forecast.mean[0]) < Z * sample.sem()
    total = forecast.aggregate(how="sum")
    found = np.exp([total.logpdf(2).item(), total.logpdf(4).item()])
    assert found == pytest.approx([low**2, high**2], abs=0.03)


def test_a_group_that_stays_at_two_bounds_has_a_certain_mean():
    outcome = Scale(None, 1.0, 1.0, 2.0)
    base = Predictive(np.tile([-100.0, 100.0], (500, 1)), np.ones((500, 1)))
    law = Transformed.of(base, outcome, 5.0, outcome.bounds)
    forecast = Forecast(law, pd.Index([0, 1]), 1, "y", pd.DataFrame(columns=[0, 1], dtype=float))
    below, at, above = (forecast.aggregate().cdf(value).item() for value in (1.49, 1.5, 1.51))
    assert below == 0 <= at <= 1 == above


def test_auto_and_the_plain_model_pick_a_ceiling():
    data = helpers.panel().eval("y = y.clip(upper=7)")
    assert "auto picked upper=7.0" in str(bj.PanelModel.auto(data, "y", "id", "year"))
    assert "default picked upper=7.0" in str(helpers.model(data, None))
    with pytest.raises(bj.DataError, match="above upper=6"):
        helpers.model(data, upper=6)
    with pytest.raises(ValueError, match="upper=7 must be above any lower bound"):
        helpers.model(data, lower=8, upper=7)
