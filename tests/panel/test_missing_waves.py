"""Surveys that skip whole years, with and without a bound on the outcome."""

import numpy as np
import pytest
import xarray as xr

import bayesjax as bj
from bayesjax.errors import silenced
from bayesjax.results.diagnostics import ess_bulk
from tests.monte_carlo_error import assert_same_distribution
from tests.panel import helpers

SKIPPED, PERSISTENCE, SLOPE = [3, 5, 7], 0.7, 0.5
ONE = bj.panel.Priors(components=1)
NORMAL = {"shocks": "normal", "variances": "common"}


def survey(units, level, seed=0, lower=-np.inf):
    """Ten years after a long run-in. The covariate has a trend, so g is not the years' levels."""
    rng, years = np.random.default_rng(seed), np.arange(-20, 10).clip(0)
    g = level + np.cumsum(rng.normal(0, 0.1, len(years)) * (years > 0))
    x = 0.2 * years[:, None] + rng.normal(size=(len(years), units))
    effects, y = rng.normal(0, 0.3, units), np.full(x.shape, level, float)
    for t in range(1, len(years)):
        mean = g[t] + PERSISTENCE * (y[t - 1] - g[t - 1]) + SLOPE * x[t, :] + effects
        y[t] = np.maximum(mean + rng.normal(0, 0.5, units), lower)
    y, x = y[-10:], x[-10:]
    y[SKIPPED] = np.nan
    return y, x


def fitted(y, x, draws=1000, **switches):
    data = helpers.long(np.nan_to_num(y), x=x)
    data["y"] = data["y"].where(~data["year"].isin(SKIPPED))
    with silenced():
        model = helpers.model(data, None, common="x", covariate_lag=0, priors=ONE, **switches)
        return data, model.fit(draws, 400, 2, progress=False)


def next_year(data):
    return data.query("year == 9").assign(year=10).drop(columns="y")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("units", "switches"),
    [(300, NORMAL), pytest.param(3000, {}, marks=pytest.mark.calibration)],
    ids=["normal shocks", "the defaults, in tiles"],
)
def test_a_bound_out_of_reach_changes_nothing(units, switches):
    """Without a bound the skipped years' effects are integrated out, so the samplers differ."""
    (data, free), (_, bounded) = (
        fitted(*survey(units, 20), **switches, lower=own) for own in (None, 0.0)
    )
    seen = free.posterior["period"]
    assert bounded.posterior["period"].to_numpy().tolist() == list(range(10))
    assert seen.to_numpy().tolist() == [year for year in range(10) if year not in SKIPPED]
    first, second = (fit.posterior.sel(period=seen[-1]) for fit in (free, bounded))
    for name in ("period_effects", "period_sd", "period_drift"):
        assert min(ess_bulk(own[name].to_numpy()) for own in (first, second)) > 100, name
        assert_same_distribution(first[name], second[name], name)
    for place in range(2):
        assert_same_distribution(first["beta"][..., place], second["beta"][..., place])
    totals = [fit.forecast(future=next_year(data)).aggregate() for fit in (free, bounded)]
    assert_same_distribution(*(own.paths(1000).to_numpy().reshape(1, -1) for own in totals))


@pytest.mark.slow
def test_a_censored_fit_is_whole(tmp_path):
    data, fit = fitted(*survey(300, 0, lower=0), **NORMAL, lower=0.0, time_effects="averaged")
    assert (data["y"] == 0).mean() > 0.05 and fit.summary()["r_hat"].max() < 1.05
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_equal(bj.load(tmp_path / "fit.nc").posterior, fit.posterior)
    with silenced():
        own, as_new = (fit.forecast(1, next_year(data), rows).mean for rows in (None, data))
    assert abs(own - as_new).mean() < 0.05 * own.std()


@pytest.mark.calibration
def test_intervals_cover_under_censoring():
    panels, errors = 40, []
    for seed in range(panels):
        table = fitted(*survey(500, 0, seed, lower=0), 500, lower=0.0)[1].summary().iloc[:2]
        errors.append((table["mean"] - [PERSISTENCE, SLOPE]) / table["sd"])
    print("errors in posterior sds:", np.mean(errors, axis=0), np.std(errors, axis=0))
    coverage = np.mean(np.abs(errors) < 1.645, axis=0)
    print("coverage:", coverage)
    assert coverage.min() > 0.9 - 3 * np.sqrt(0.09 / panels)
