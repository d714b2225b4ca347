"""The default hyperpriors: their coverage on fixed truths, and the units of outcome and time."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import bayesjax as bj
from bayesjax.results import netcdf
from bayesjax.trends import AR1, RandomWalk
from bayesjax.trends.hyperparameters import Yardstick
from bayesjax.trends.problem import Problem
from tests.trends.helpers import COV, ESTIMATES, TIMES


def average(estimates, cov, reference, prior, method=None):
    model = bj.ParallelTrendsModel(estimates, cov, reference, prior)
    return model.fit(1, chains=1, method=method).average(level=0.9)


@pytest.mark.calibration
@pytest.mark.parametrize(
    ("prior", "pre"), [(RandomWalk(), 1), (RandomWalk(), 2), (RandomWalk(drift=0), 1)], ids=str
)
def test_steps_that_dwarf_the_noise_are_covered_from_few_pre_periods(prior, pre):
    rng, studies, covered = np.random.default_rng(0), 600, []
    for _ in range(studies):
        levels = pd.Series(rng.normal(0, 20, pre + 3).cumsum(), range(-pre, 3))
        estimates = (levels - levels[0]).drop(0) + rng.normal(size=pre + 2)
        found = average(estimates, np.eye(pre + 2), 0, prior)
        covered.append(found["lower"] < 0 < found["upper"])
    assert np.mean(covered) > 0.85 - 2 * np.sqrt(0.85 * 0.15 / studies)


@pytest.mark.parametrize("method", ["hierarchical", "empirical-bayes"])
@pytest.mark.parametrize("prior", [RandomWalk(), AR1()], ids=str)
@pytest.mark.parametrize(("origin", "spacing"), [(1990, 10), (0, 0.25)])
def test_the_units_of_time_and_of_the_outcome_change_nothing_else(origin, spacing, prior, method):
    relabelled = 1e4 * ESTIMATES.set_axis(origin + spacing * TIMES)
    found = average(relabelled, 1e8 * COV.to_numpy(), origin - spacing, prior, method)
    expected = average(ESTIMATES, COV, -1, prior, method) * [1e4, 1e4, 1e4, 1e4, 1]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_the_breakdown_of_smoothness_follows_the_square_of_the_unit_of_time():
    def breakdown(spacing):
        relabelled = ESTIMATES.set_axis(spacing * TIMES)
        model = bj.ParallelTrendsModel(relabelled, COV.to_numpy(), -spacing, RandomWalk())
        return model.fit(1).breakdown("smooth")

    assert 365**2 * breakdown(365) == pytest.approx(breakdown(1), rel=1e-4)


@pytest.mark.parametrize("drift", [None, 0.2])
def test_a_linear_trend_that_the_prior_allows_for_changes_no_effect(drift):
    tilted = RandomWalk(None if drift is None else drift + 50)
    np.testing.assert_allclose(
        average(ESTIMATES + 50 * (TIMES + 1), COV, -1, tilted),
        average(ESTIMATES, COV, -1, RandomWalk(drift)),
        rtol=1e-6,
    )


def test_a_model_with_a_hyperprior_takes_a_stored_fits_yardstick():
    problem = bj.ParallelTrendsModel(
        ESTIMATES, COV, -1, RandomWalk(scale=dist.HalfNormal())
    )._problem
    stored = Problem.of(problem.study, problem.given_prior, None, Yardstick(0.43, 1.0))
    assert bj.trends.TrendsFit._matching(problem, stored).violation.constants["step"] == 0.43


@pytest.mark.calibration
def test_an_older_fit_with_a_hyperprior_still_knows_its_model(tmp_path, monkeypatch):
    prior = RandomWalk(scale=dist.HalfNormal(1.0))
    model, older = (bj.ParallelTrendsModel(ESTIMATES, COV, -1, prior) for _ in range(2))
    # The step is the one that tests/montecarlo/format-1-models.json records.
    older._problem = Problem.of(model._problem.study, prior, None, Yardstick(0.43089055068157, 1.0))
    fit = older.fit(10, 10, 1, progress=False)
    fit.save(tmp_path / "fit.nc")
    stored = netcdf.read(tmp_path / "fit.nc")
    monkeypatch.setattr(netcdf, "read", lambda path: stored._replace(format=3))
    longer = bj.load(tmp_path / "fit.nc", model=model).extend(5, progress=False)
    expected = fit.extend(5, progress=False).posterior["drift"]
    np.testing.assert_allclose(longer.posterior["drift"], expected, rtol=1e-6)
