"""After a transform, a few draws from the tails must not decide a mean, however far ahead."""

import numpy as np
import pandas as pd
import pytest

import bayesjax as bj
from tests.panel import helpers


def stationary_levels(units, periods=10):
    """A log-normal AR(1), and each unit's long-run mean."""
    rng = np.random.default_rng(0)
    effects = rng.normal(1, 0.2, units)
    y = [2 * effects + rng.normal(0, 0.35, units)]
    for _ in range(periods - 1):
        y.append(0.5 * y[-1] + effects + 0.3 * rng.normal(size=units))
    return helpers.long(np.exp(y)), np.exp(2 * effects + 0.3**2 / (1 - 0.5**2) / 2)


def assert_usable(forecast, share=1.0):
    assert (forecast.mean < forecast.quantile(0.95)).mean() >= share
    total = forecast.aggregate(how="sum")
    assert total.quantile(0.25).item() < total.mean.item() < total.quantile(0.9).item()


def test_a_stationary_panels_sum_settles_at_its_long_run_mean():
    data, means = stationary_levels(40)
    forecast = helpers.fit(data, transform="log", draws=100).forecast(60)
    assert_usable(forecast)
    total = forecast.aggregate(how="sum")
    assert abs(total.mean.item() - means.sum()) < 3 * total.sd.item() < means.sum() / 2


@pytest.mark.calibration
@pytest.mark.parametrize("time_effects", [True, "averaged"])
def test_a_common_trend_leaves_the_means_usable(time_effects):
    data, _ = stationary_levels(150)
    model = bj.PanelModel.auto(data, "y", "id", "year", transform="log", time_effects=time_effects)
    fit = model.fit(500, 300, 1, progress=False)
    for horizon in (12, 60):
        assert_usable(fit.forecast(horizon))


@pytest.mark.calibration
@pytest.mark.parametrize("name", ["employees", "passengers", "research"])
def test_real_panels_in_levels(name, data_file):
    data = pd.read_csv(data_file(f"panel/suite/levels-{name}.csv"))
    fit = bj.PanelModel.auto(data, "y", "unit", "time").fit(500, 300, 1, progress=False)
    # The wildest routes are so skewed that their true means may exceed the 95% quantile.
    assert_usable(fit.forecast(12, absent="skip"), share=0.99)
