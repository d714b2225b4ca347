"""Event studies from repeated cross-sections, and the cluster jackknife."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesjax as bj
from bayesjax.errors import silenced
from tests.designs.staggered import few_clusters, simulate, survey, truth
from tests.monte_carlo_error import Z

SURVEY = survey(4000, 0, confounded=True)
SURVEY["z"] = np.random.default_rng(0).normal(size=len(SURVEY)) + SURVEY["x"]
# CallawaySantAnna(panel=False, base_period="universal") of diff-diff 3.13.0: estimates and errors.
PEER = {
    "never": [
        [0.244625, 0.083259, 0.726426, 1.494036, 2.531813],
        [0.190180, 0.179233, 0.203575, 0.202215, 0.210693],
    ],
    "not-yet": [
        [0.176384, -0.035983, 0.687829, 1.445070, 2.471319],
        [0.182830, 0.184995, 0.196923, 0.211555, 0.217997],
    ],
}


def study(data, unit=None, **options):
    return bj.ParallelTrendsModel.from_panel(
        data, "y", unit, "year", "cohort", bj.trends.RandomWalk(), **{"window": (-3, 2)} | options
    )


def errors(model):
    return np.diag(model.cov) ** 0.5


@pytest.mark.parametrize("control", PEER)
def test_cross_sections_match_another_program(control):
    model = study(SURVEY, control=control, covariates=["x", "z"])
    np.testing.assert_allclose([model.estimates, errors(model)], PEER[control], atol=2e-6)


@pytest.mark.parametrize("control", PEER)
@pytest.mark.parametrize("kind", ["influence", "jackknife"])
def test_a_balanced_panel_gives_the_same_as_cross_sections(control, kind):
    options = {"control": control, "weights": "weight", "cluster": "group", "errors": kind}
    rows, panel = (study(simulate(160, 0), unit, **options) for unit in (None, "unit"))
    np.testing.assert_allclose(rows.estimates, panel.estimates, atol=1e-12)
    np.testing.assert_allclose(rows.cov, panel.cov, atol=1e-12)


def test_the_covariance_is_that_of_the_slopes_in_each_clusters_weight():
    data = SURVEY.assign(group=SURVEY["group"] % 8)
    options = {"covariates": ["x", "z"], "weights": "weight", "window": (-2, 1)}

    def at(group, step):
        weight = data["weight"] * (1 + step * (data["group"] == group))
        return study(data.assign(weight=weight), **options).estimates

    slopes = np.array([(at(group, 1e-3) - at(group, -1e-3)) / 2e-3 for group in range(8)])
    with pytest.warns(bj.DataWarning, match="8 clusters.*errors='jackknife'"):
        cov = study(data, cluster="group", **options).cov
    np.testing.assert_allclose(cov, slopes.T @ slopes, rtol=2e-3, atol=1e-6)


@pytest.mark.parametrize("spell", [str, lambda year: pd.Timestamp(year, 6, 30)])
def test_the_years_may_be_text_or_dates_in_any_order(spell):
    cohort = SURVEY["cohort"].map(lambda year: spell(year) if year else None)
    data = SURVEY.assign(year=SURVEY["year"].map(spell), cohort=cohort).iloc[::-1]
    np.testing.assert_allclose(study(data).estimates, study(SURVEY).estimates)


def test_rows_and_cohorts_that_cannot_be_used_are_named():
    with pytest.warns(bj.DataWarning, match="Left out for an empty value"):
        model = study(SURVEY.assign(y=SURVEY["y"].mask(SURVEY["z"] > 2)))
    np.testing.assert_allclose(model.estimates, study(SURVEY.query("z <= 2")).estimates)
    with pytest.warns(bj.DataWarning, match="Left out the cohort of 2005"):
        study(SURVEY.query("cohort != 2005 or year != 2004"))
    with pytest.warns(bj.DataWarning, match="cohort of 2005 has no rows in 2006"):
        study(SURVEY.query("cohort != 2005 or year != 2006"))
    alike = SURVEY["z"].mask((SURVEY["cohort"] == 2005) & (SURVEY["year"] == 2006), 0)
    with pytest.raises(bj.DataError, match=r"cohort of 2005 in 2006.*too alike"):
        study(SURVEY.assign(z=alike), covariates="z")


@pytest.mark.parametrize("unit", ["unit", None])
def test_the_jackknife_leaves_out_each_cluster_and_gives_students_interval(unit):
    data = simulate(240, 2).assign(state=lambda own: own["unit"] % 12)
    data["z"] = np.random.default_rng(1).normal(size=len(data))
    data["cohort"] = 2005 * (data["state"] < 4)
    options = {"cluster": "state", "covariates": "z"}
    model = study(data, unit, errors="jackknife", **options)
    with silenced():
        rest = [study(data[data["state"] != own], unit, **options).estimates for own in range(12)]
    changes = np.array(rest) - model.estimates.to_numpy()
    df = (1 / 4 + 1 / 8) ** 2 / (1 / 48 + 1 / 448)
    widening = stats.t.ppf(0.975, df) / stats.norm.ppf(0.975)
    np.testing.assert_allclose(model.cov, widening**2 * 11 / 12 * changes.T @ changes)


def test_the_jackknife_names_what_it_cannot_do():
    with pytest.raises(bj.DataError, match="one cluster holds all of the treated"):
        study(few_clusters(0).query("state > 2"), "unit", cluster="state", errors="jackknife")
    with pytest.raises(bj.DataError, match="4,000 times"):
        study(SURVEY, errors="jackknife")


@pytest.mark.calibration
@pytest.mark.parametrize("options", [{}, {"covariates": "x", "weights": "weight"}], ids=str)
def test_cross_sections_cover(options):
    models = [
        study(survey(4000, seed, bool(options)), cluster="group", **options) for seed in range(1000)
    ]
    covered = np.mean([abs(own.estimates - truth()) < 1.96 * errors(own) for own in models], 0)
    print(covered)
    assert (abs(covered - 0.95) < Z * np.sqrt(0.0475 / 1000)).all()


@pytest.mark.calibration
def test_the_jackknife_covers_with_four_treated_clusters_of_twelve():
    covered = {}
    for kind in ("influence", "jackknife"):
        with silenced():
            models = [
                study(few_clusters(seed), "unit", cluster="state", errors=kind)
                for seed in range(1000)
            ]
        covered[kind] = np.mean([abs(own.estimates) < 1.96 * errors(own) for own in models], 0)
    print(covered)
    assert covered["jackknife"].min() >= 0.92 > covered["influence"].max()
