"""Fitted values, residuals, replicas and the table of checks."""

import arviz
import numpy as np
import pytest
from scipy import stats

import bayesjax as bj
from bayesjax.errors import silenced
from tests.panel import helpers


def world(rng, kind, units=500, periods=8):
    """An autoregression with unit effects, or one with something that the model lacks."""
    shocks, effects = rng.normal(size=(periods + 21, units)), rng.normal(0, 0.5, units)
    if kind == "t shocks":
        shocks = rng.standard_t(4, shocks.shape)
    shocks = shocks[1:] + (kind == "moving average") * 0.5 * shocks[:-1]
    y = [effects / 0.3]
    for own in shocks:
        y.append(0.7 * y[-1] + effects + own)
    noise = (kind == "measurement noise") * rng.normal(0, 1, (periods, units))
    return helpers.long(np.array(y[-periods:]) + noise)


def fitted(data, seed=0):
    switches = {"shocks": "normal", "variances": "common", "priors": bj.panel.Priors(components=1)}
    with silenced():
        return helpers.model(data, None, **switches).fit(600, 200, 1, seed, progress=False)


@pytest.fixture(scope="module")
def gappy():
    data = world(np.random.default_rng(0), "none", 300)
    data = data.drop(data.query("year in [3, 4] and id % 3 == 0").index)
    with silenced():
        return data, helpers.fit(data.eval("y = y.clip(lower=-2)"), lower=-2, time_effects=True)


def test_fitted_values_are_the_regression():
    data = helpers.panel()
    fit = helpers.fit(data, draws=200, common="x")
    before, effects = (
        data.query("year < 1995"),
        fit.unit_posterior["effects"].mean(["chain", "draw", "effect"]),
    )
    expected = before[["y", "x"]] @ fit.posterior["beta"].mean(["chain", "draw"]).to_numpy()
    assert fit.fitted().to_numpy() == pytest.approx(expected + effects.to_numpy()[before["id"]])
    assert fit.fitted().index[:2].tolist() == [(0, 1991), (0, 1992)]


def test_residuals_are_standard_normal_with_gaps_and_a_bound(gappy):
    data, fit = gappy
    residuals = fit.residuals()
    assert len(residuals) == np.sum(data["year"] > 0)
    assert stats.kstest(residuals, "norm").pvalue > 1e-4
    after_gaps = np.concatenate([fit.residuals(seed).xs(5, level="year")[::3] for seed in range(3)])
    assert after_gaps.std() == pytest.approx(1, abs=0.2)


def test_replicas_keep_the_first_outcomes_and_the_gaps_and_no_more(gappy):
    data, fit = gappy
    replicas, observed = (
        fit.replicate(200).transpose("sample", "unit", "time"),
        helpers.wide(data).clip(-2),
    )
    assert (np.isnan(replicas) == np.isnan(observed)).all() and replicas.min() == -2
    assert replicas[0, :, 0].to_numpy() == pytest.approx(observed[:, 0])
    # Replicas from the observed lags would follow the data's own last shocks.
    surprises = observed[:, -2] - replicas[..., -2].mean("sample")
    errors = replicas[..., -1].mean("sample") - replicas[..., -2].mean("sample")
    assert abs(np.corrcoef(surprises, errors)[0, 1]) < 0.3


def test_arviz_draws_the_replicas(gappy):
    idata = gappy[1].idata
    assert idata.posterior_predictive["y"].shape == (2, 25, 300, 8)
    assert getattr(arviz, "plot_ppc", None) is None or arviz.plot_ppc(idata).has_data()


def test_the_table_names_what_fails():
    fit = fitted(world(np.random.default_rng(0), "t shocks"))
    row = fit.check().loc["kurtosis of changes"]
    assert row["fails"] and row["observed"] > row["95%"] and "student" in row["try"]
    assert fit.plot_check(100).has_data()


@pytest.mark.calibration
@pytest.mark.parametrize("kind", ["none", "moving average", "measurement noise", "t shocks"])
def test_false_alarms_are_rare_and_failures_are_found(kind):
    rng = np.random.default_rng(0)
    tables = [
        fitted(world(rng, kind), seed).check()["fails"]
        for seed in range(200 if kind == "none" else 50)
    ]
    print(
        kind, share := np.any(tables, axis=1).mean(), (sum(tables) / len(tables)).round(2).tolist()
    )
    assert share < 0.1 if kind == "none" else share > 0.8
