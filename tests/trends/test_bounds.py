"""Bounds, simultaneous bands, later starts and plug-in intervals."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayesjax as bj
from bayesjax.trends import RandomWalk
from tests.monte_carlo_error import Z
from tests.trends.helpers import COV, ESTIMATES, S


def fitted(estimates=ESTIMATES, cov=COV, reference=-1, **options):
    return bj.ParallelTrendsModel(estimates, cov, reference, RandomWalk(0, 0.2), **options).fit(10)


def test_the_medicaid_study_matches_honestdid_and_the_robust_bayes_reference(data_file):
    peers = json.loads(data_file("trends/peers.json").read_text())["honestdid_ehec"]
    estimates, cov = (
        pd.read_csv(data_file(f"trends/ehec_2014_{n}.csv")) for n in ("estimates", "cov")
    )
    fit = fitted(estimates, cov, 2013)
    cases = [
        ("smooth", peers["published"]["smoothness_2014_FLCI"]["rows"], 0.002),
        ("relative", peers["computed"]["relative_magnitudes_2014_robust_bayes"], 0.001),
    ]
    for kind, rows, tolerance in cases:
        ours = fit.bounds(**{kind: np.array(rows)[:, 0]}, weights={2014: 1})
        print(ours, abs(ours - np.array(rows)[:, 1:]).max(axis=None))
        np.testing.assert_allclose(ours, np.array(rows)[:, 1:], atol=tolerance, rtol=0)


@pytest.mark.parametrize("restriction", [{}, {"sign": "-"}, {"monotone": "increasing"}], ids=str)
def test_the_credible_interval_holds_the_identified_set(restriction):
    weights, rng = np.array([1, -0.5, 0.2]), np.random.default_rng(0)
    drawn = rng.multivariate_normal(ESTIMATES, COV, 200_000)
    largest = 0.7 * abs(np.diff(drawn[:, :3], append=0)).max(axis=1)
    steps = np.array(np.meshgrid(*[[-1, 0, 1]] * 3)).reshape(3, -1).T
    steps = steps[(steps >= 0).all(axis=1)] if "monotone" in restriction else steps
    paths = steps.cumsum(axis=1)
    biases = (paths[(paths <= 0).all(axis=1)] if "sign" in restriction else paths) @ weights
    low, high = (drawn[:, 3:] @ weights - largest * own for own in (biases.max(), biases.min()))
    lower, upper = fitted().bounds([0.7], weights=weights, level=0.9, **restriction).iloc[0]
    assert abs(np.mean((lower < low) & (high < upper)) - 0.9) < Z * np.sqrt(0.09 / len(low))
    for shift in (-0.05, 0.05):
        assert np.mean((lower + shift < low) & (high < upper + shift)) < 0.9


@pytest.mark.parametrize("m", [0, 0.03, 1])
def test_the_fixed_length_interval_with_uneven_periods(m):
    times, weights = np.array([-5.0, -2, -1, 0, 1, 3, 4]), np.full(3, 1 / 3)
    slopes = np.diff(np.eye(7), axis=0) / np.diff(times)[:, None]
    bends = np.delete(np.diff(slopes, axis=0) / (times[2:] - times[:-2])[:, None] * 2, 3, axis=1)

    def estimator(free):
        return np.concatenate([free, [free @ times[:2] + weights @ times[4:]], weights])

    def half_length(free):
        v = estimator(free)
        bias, sd = m * abs(np.linalg.lstsq(bends.T, v)[0]).sum(), np.sqrt(v @ COV.values @ v)
        return sd * stats.foldnorm.ppf(0.95, bias / sd)

    best = optimize.minimize(half_length, [0.1, 0.1], method="Nelder-Mead", tol=1e-9)
    labels = pd.Index(np.delete(times, 3))
    table = fitted(ESTIMATES.set_axis(labels), COV.to_numpy(), 0).bounds(smooth=m)
    expected = estimator(best.x) @ ESTIMATES + np.array([-1, 1]) * best.fun
    np.testing.assert_allclose(table.iloc[0], expected, atol=1e-4)
    assert table.columns.name == "95% confidence interval"


@pytest.mark.slow
def test_a_sign_cuts_the_smoothness_interval_and_breakdown_is_where_zero_enters(monkeypatch):
    monkeypatch.setattr("bayesjax.trends.bounds.SOBOL_POWER", 8)
    fit = fitted()
    free, signed = (fit.bounds(smooth=[1], sign=sign).iloc[0] for sign in (None, "+"))
    assert signed["upper"] == pytest.approx(
        1.7 + stats.norm.ppf(0.99) * COV.values[3:, 3:].mean() ** 0.5
    )
    assert signed["upper"] < free["upper"] and signed["lower"] < free["lower"]
    for kind in ("relative", "smooth"):
        assert fit.bounds(**{kind: fit.breakdown(kind)}).iat[0, 0] == pytest.approx(0, abs=1e-4)
    assert fit.breakdown(sign="-") == np.inf
    labels = fit.plot_bounds([0.5, 1]).get_legend_handles_labels()[1]
    assert [label.split("% ")[1] for label in labels] == [
        "confidence interval",
        "credible interval",
        "robust credible interval",
    ]
    with pytest.raises(ValueError, match="either relative"):
        fit.bounds()


def test_simultaneous_bands_hold_together():
    fit = fitted()
    band = fit.effects(0.9, simultaneous=True)
    law = stats.multivariate_normal(band["mean"], fit.covariance())
    assert law.cdf(band["upper"], lower_limit=band["lower"]) == pytest.approx(
        0.9, abs=Z * np.sqrt(0.09 / 2e5)
    )


def test_effects_that_start_later_are_zero_before():
    late = fitted(start=1)
    wide = bj.trends.Gaussian(0, np.diag([0, 1e7, 1e7]))
    np.testing.assert_allclose(
        late.effects(), fitted(effects_prior=wide).effects().loc[1:], atol=1e-5
    )
    moves = np.eye(6) - np.eye(6)[3]
    moves[3, 3] = -1
    labels = pd.Index([-4, -3, -2, -1, 1, 2])
    rebased = fitted(pd.Series(moves @ ESTIMATES, labels), moves @ COV.values @ moves.T, 0)
    for kind in ("relative", "smooth"):
        np.testing.assert_allclose(late.bounds(**{kind: 0.5}), rebased.bounds(**{kind: 0.5}))
    assert late.plot().has_data() and S[3] == late._problem.study.onset


def test_the_default_is_hierarchical_and_a_plug_in_fit_shows_both_intervals():
    model = bj.ParallelTrendsModel(ESTIMATES, COV, -1, RandomWalk())
    default = model.fit(10).average()
    pd.testing.assert_series_equal(default, model.fit(10, method="hierarchical").average())
    assert f"{default['upper']:.4g}" in repr(model.fit(10, method="empirical-bayes"))
