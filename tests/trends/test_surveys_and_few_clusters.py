"""Event studies from repeated cross-sections, and the cluster jackknife."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesjax as bj
from tests.designs.staggered import adopting, few_clusters, simulate, states, survey, truth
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
    options |= {"cluster": "group", "errors": "influence"}

    def at(group, step):
        weight = data["weight"] * (1 + step * (data["group"] == group))
        return study(data.assign(weight=weight), **options).estimates

    slopes = np.array([(at(group, 1e-3) - at(group, -1e-3)) / 2e-3 for group in range(8)])
    cov = study(data, **options).cov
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


@pytest.mark.parametrize("covariates", [(), "z"])
@pytest.mark.parametrize("unit", ["unit", None])
def test_the_jackknife_leaves_out_each_cluster_and_gives_students_interval(unit, covariates):
    data = simulate(240, 2)
    data["state"] = data["unit"] % 12
    data["z"] = np.random.default_rng(1).normal(size=len(data))
    data["cohort"] = 2005 * (data["state"] < 4)
    options = {"cluster": "state", "covariates": covariates}
    model = study(data, unit, **options)
    rest = [
        study(data[data["state"] != state], unit, errors="influence", **options).estimates
        for state in range(12)
    ]
    changes = np.array(rest) - model.estimates.to_numpy()
    df = (1 / 4 + 1 / 8) ** 2 / (1 / 48 + 1 / 448)
    widening = stats.t.ppf(0.975, df) / stats.norm.ppf(0.975)
    np.testing.assert_allclose(errors(model) ** 2, widening**2 * 11 / 12 * (changes**2).sum(axis=0))
    pd.testing.assert_frame_equal(model.cov, study(data, unit, errors="jackknife", **options).cov)


def test_the_jackknife_of_unequal_clusters_in_small_cohorts_is_its_definition():
    data = of_states([4, 5, 5, 6, 6, 6, 0, 0, 0])
    data["weight"] = 1 + data["state"] % 4
    options = {"weights": "weight", "control": "not-yet", "window": (-2, 0)}

    def ratio(rows):
        """The variance over the sum of squared changes, which depends on the design alone."""
        model = study(rows, "state", **options)
        rest = [
            study(rows[rows["state"] != state], "state", errors="influence", **options).estimates
            for state in range(9)
        ]
        return errors(model) ** 2 / ((np.array(rest) - model.estimates.to_numpy()) ** 2).sum(axis=0)

    np.testing.assert_allclose(ratio(data), ratio(data.assign(y=np.sin(data["y"]))))
    assert (ratio(data) > 8 / 9 * (stats.t.ppf(0.975, 8) / 1.96) ** 2).all()


def of_states(cohorts, **options):
    return states(np.random.default_rng(0), cohorts, **options)


@pytest.mark.parametrize(
    ("cohorts", "years", "choice"),
    [
        (adopting(2, 50), 9, "'jackknife', since .* 2 treated and 48 controls"),
        (adopting(2, 3000), 9, "'jackknife', since of the 3,000 clusters"),
        (adopting(46, 50), 9, "'jackknife', since .* 46 treated and 4 controls"),
        (adopting(25, 50, 17), 20, "'jackknife', since .* 15 pre-periods"),
        (adopting(100, 200), 9, "'influence', since the 200 clusters"),
    ],
)
def test_the_choice_of_errors_is_printed_and_stored(cohorts, years, choice, tmp_path):
    model = study(of_states(cohorts, years=years), "state", window=None)
    model.fit(10).save(tmp_path / "fit.nc")
    for shown in (model, bj.load(tmp_path / "fit.nc")):
        assert re.search(choice, " ".join(repr(shown).split()))


def test_one_heavy_cluster_counts_as_few():
    data = of_states(adopting(200, 400))
    data["weight"] = np.where(data["state"] == 0, 50, 1)
    assert "'jackknife'" in repr(study(data, "state", weights="weight"))


def test_more_pre_periods_than_clusters_can_be_fitted():
    model = study(of_states(adopting(3, 8, 17), years=20), "state", window=None)
    assert np.linalg.eigvalsh(model.cov)[0] > 0 and len(model.estimates) == 19


@pytest.mark.parametrize(("treated", "lone"), [(1, 0), (49, 49)])
def test_one_treated_or_control_cluster_is_named(treated, lone):
    data = of_states(adopting(treated, 50))
    data["state"] = "S" + data["state"].astype(str)
    with pytest.raises(bj.DataError, match=rf"one cluster holds.*\(S{lone}\).*errors='influence'"):
        study(data, "state")
    model = study(data, "state", errors="influence")
    assert model.fit(10).effects()["sd"][0] > 3 * np.sqrt(model.cov.loc[0, 0])


def test_event_times_with_one_treated_cluster_are_left_out():
    with pytest.warns(bj.DataWarning, match=r"Left out event time 4, 5, where one cluster.*\(0\)"):
        model = study(of_states([4, *adopting(5, 20)]), "state", window=None)
    assert model.estimates.index.tolist() == [-5, -4, -3, -2, 0, 1, 2, 3]


STATES = of_states(adopting(20, 50), rows=8)
# Levels that differ by state, and an effect of 1 with next to no noise.
STATES["y"] = STATES["y"] / 1000 + STATES.eval("state / 10 + (cohort > 0) * (year >= 6)")
IS_LATE, IS_EXTRA = STATES["state"] >= 42, STATES.index % 8 > 0


@pytest.mark.parametrize(
    "is_lost",
    [
        IS_LATE & (STATES["year"] < 6),
        IS_LATE & (STATES["year"] >= 6),
        IS_LATE & (STATES["year"] < 6) & IS_EXTRA,
        (STATES["state"] < 5) & (STATES["year"] >= 7),
    ],
    ids=["controls join", "controls leave", "their samples grow", "treated states leave"],
)
def test_a_change_in_the_mix_of_states_is_not_taken_for_an_effect(is_lost):
    estimates = study(STATES[~is_lost], cluster="state").estimates
    np.testing.assert_allclose(estimates, [0, 0, 1, 1, 1], atol=0.01)


def test_absent_states_are_named_and_clusters_that_are_sampled_anew_are_kept():
    with pytest.warns(bj.DataWarning, match=r"lack the rows of 8 clusters \(42, 43"):
        study(STATES[~IS_LATE | (STATES["year"] >= 6)], cluster="state")
    villages = study(STATES.assign(village=STATES.index // 4), cluster="village")
    np.testing.assert_allclose(villages.estimates, study(STATES).estimates, atol=1e-12)
    assert "sampled anew" in repr(villages)


@pytest.mark.parametrize(
    "is_miscoded",
    [(STATES["state"] < 2) & (STATES["year"] < 6), (STATES["state"] < 2) & ~IS_EXTRA],
    ids=["before adoption", "stray rows"],
)
def test_a_cohort_that_differs_within_a_state_is_named(is_miscoded):
    data = STATES.assign(cohort=STATES["cohort"].mask(is_miscoded, 0))
    with pytest.raises(bj.DataError, match=r"'cohort' differs .* 2 clusters of 'state' \(0, 1\)"):
        study(data, cluster="state")
    data["cohort"] = data.groupby("state")["cohort"].transform("max")
    assert study(data, cluster="state").estimates[0] == pytest.approx(1, abs=0.01)


def test_regions_may_hold_several_cohorts():
    data = STATES.assign(region=STATES["state"] // 3)
    with pytest.raises(bj.DataError, match="mixed_clusters=True"):
        study(data, cluster="region")
    for model in (
        study(data, cluster="region", mixed_clusters=True),
        study(data.assign(region=data["state"] % 10), cluster="region"),
    ):
        assert model.estimates[0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("unit", ["unit", None])
def test_shifting_and_rescaling_the_columns_changes_only_the_effects_units(unit):
    data = few_clusters(0)
    data["z"] = np.random.default_rng(0).normal(size=len(data))
    data["weight"] = 1 + data["unit"] % 3
    moved = data.assign(
        y=1e4 * (data["y"] + 460),
        z=1e-6 * (data["z"] - 2000),
        weight=1e5 * data["weight"],
        year=5 * data["year"] + 3,
        cohort=(5 * data["cohort"] + 3).where(data["cohort"] > 0),
    )
    options = {"cluster": "state", "covariates": "z", "weights": "weight"}
    plain, scaled = (study(rows, unit, **options).fit(1).effects() for rows in (data, moved))
    np.testing.assert_allclose(scaled / 1e4, plain, rtol=1e-6)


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
@pytest.mark.parametrize(("treated", "total"), [(2, 50), (5, 50), (4, 12)])
def test_the_usual_and_the_posterior_intervals_cover_with_few_treated(treated, total):
    rng, panels, covered = np.random.default_rng(0), 500, []
    for _ in range(panels):
        data = states(rng, adopting(treated, total))
        model = bj.ParallelTrendsModel.from_panel(
            data, "y", "state", "year", "cohort", bj.trends.RandomWalk(0, 0)
        )
        average = model.fit(1, chains=1).average()
        z = abs(model.estimates[0] - 1) / np.sqrt(model.cov.loc[0, 0])
        covered.append([z < 1.96, average["lower"] < 1 < average["upper"], z < 2.576])
    print(np.mean(covered, axis=0))
    assert (np.mean(covered, axis=0) >= [0.92, 0.92, 0.975]).all()


@pytest.mark.calibration
@pytest.mark.parametrize("treated", [1, 2, 5])
def test_an_open_scale_learns_the_shocks_that_influence_functions_miss(treated):
    rng, panels, covered = np.random.default_rng(0), 300, []
    for _ in range(panels):
        data = states(rng, adopting(treated, 50))
        average = study(data, "state", errors="influence", window=None).fit(1, chains=1).average()
        covered.append(average["lower"] < 1 < average["upper"])
    print(np.mean(covered))
    assert np.mean(covered) >= 0.92
