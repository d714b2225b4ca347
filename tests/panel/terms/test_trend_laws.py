"""The averaged forecast of the common trend."""

import numpy as np
import pytest
from scipy import stats

from bayesjax.panel.terms import trend_laws

PERIODS = np.array([0, 1, 2, 4, 5])


def trend_from_the_prior(rng, length):
    """Written as recursions, where the forecast uses covariances."""
    size, shocks = 0.3 * np.exp(rng.normal()), rng.normal(size=length + 1)
    law = rng.integers(5)
    rho = [0, 0.5, 0, 0.5, 0.8][law]
    series = [shocks[0]]
    for shock in shocks[1:]:
        series.append(rho * series[-1] + np.sqrt(1 - rho**2) * shock)
    steps = np.diff(series) / np.sqrt(2 - 2 * rho) if law < 2 else np.array(series[1:])
    steps += 6 * rng.normal(size=length) * (rng.uniform(size=length) < 0.01)
    drift = [0, 0, 1, 1.5 * 0.8 ** np.arange(length)][rng.integers(4)] * rng.normal()
    return np.append(0, np.cumsum(size * steps + drift))


def test_forecasts_are_calibrated_under_the_prior():
    rng, ranks = np.random.default_rng(0), []
    for _ in range(300):
        trend = trend_from_the_prior(rng, 8)
        paths = trend[5] + trend_laws.next_steps(PERIODS, trend[PERIODS], 3, 20, rng).values.cumsum(
            axis=1
        )
        ranks.append(((paths < trend[6:]).sum(axis=0) + rng.uniform(size=3)) / 21)
    for own in np.transpose(ranks):
        assert stats.kstest(own, "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    ("trend", "low", "high"),
    [
        (np.arange(9.0), 0.95, 1.05),
        (-(0.8 ** np.arange(9)) * 10, 0.28, 0.4),
        (np.arange(9) % 2 - 0.5, 0.2, 0.6),
        (0.5 * np.arange(9) - 4 * (np.arange(9) > 3), 0.4, 0.6),
    ],
    ids=["steady", "fading", "reverting", "with a break"],
)
def test_the_law_follows_the_data(trend, low, high):
    steps = trend_laws.next_steps(np.arange(9), trend, 1, 500, np.random.default_rng(0))
    assert low < np.median(steps.values) < high


def test_two_periods_leave_the_shocks_size_open():
    few, many = (
        trend_laws.next_steps(np.arange(n), 0.2 * np.arange(n), 1, 1000, np.random.default_rng(0))
        for n in (2, 12)
    )
    assert stats.iqr(few.values) > 0.2 > 5 * stats.iqr(many.values)
    assert stats.kstest((few.shocks / few.sds).ravel(), "norm").pvalue > 1e-4
