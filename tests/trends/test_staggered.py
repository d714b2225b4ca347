"""Event studies from raw panels."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayesjax as bj
from tests.designs import staggered
from tests.designs.staggered import COLUMNS, simulate
from tests.monte_carlo_error import Z

DATA = simulate(400, 0, confounded=True)


def study(data=DATA, **options):
    return bj.ParallelTrendsModel.from_panel(data, *COLUMNS, **options)


@pytest.fixture(scope="module")
def counties(data_file):
    names = {"lemp": "y", "countyreal": "unit", "first.treat": "cohort"}
    return pd.read_csv(data_file("trends/mpdta.csv")).rename(columns=names)


def test_mpdta_matches_did(counties, data_file):
    peers, model = json.loads(data_file("trends/peers.json").read_text())["mpdta"], study(counties)
    for theirs in (peers["published"]["universal_base"], peers["computed"]["universal"]):
        np.testing.assert_allclose(model.estimates[theirs["time"]], theirs["estimate"], atol=5e-5)
    np.testing.assert_allclose(
        model.estimates.loc[0:], peers["published"]["event_study"]["estimate"][3:], atol=5e-5
    )
    cov = pd.read_csv(data_file("trends/mpdta_universal_cov.csv"), index_col=0)
    np.testing.assert_allclose(model.cov, cov, rtol=1e-8)


@pytest.mark.calibration
@pytest.mark.parametrize("options", [{}, {"control": "not-yet", "covariates": "lpop"}], ids=str)
def test_mpdtas_covariance_matches_a_bootstrap(counties, options):
    rng, blocks = np.random.default_rng(0), np.arange(len(counties)).reshape(-1, 5)
    drawn = [
        study(
            counties.iloc[blocks[rng.integers(500, size=500)].ravel()].assign(
                unit=blocks.ravel() // 5
            ),
            **options,
        ).estimates
        for _ in range(1500)
    ]
    cov = study(counties, **options).cov
    errors = (np.cov(np.transpose(drawn)) - cov) / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    print("largest error, in units of the variances:", abs(errors).max(axis=None))
    assert abs(errors).max(axis=None) < Z * np.sqrt(2 / 1500)


def test_the_covariance_is_that_of_the_estimates_slopes_in_each_clusters_weight():
    data = simulate(120, 1, confounded=True, lost=0.1).assign(group=lambda own: own["unit"] % 12)
    data = data.assign(z=np.random.default_rng(0).normal(size=len(data)))
    options = {"control": "not-yet", "covariates": "z", "weights": "weight", "window": (-2, 1)}

    def at(group, step):
        weight = data["weight"] * (1 + step * (data["group"] == group))
        return study(data.assign(weight=weight), **options).estimates

    slopes = np.array([(at(group, 1e-3) - at(group, -1e-3)) / 2e-3 for group in range(12)])
    np.testing.assert_allclose(
        study(data, cluster="group", errors="influence", **options).cov,
        slopes.T @ slopes,
        rtol=2e-3,
    )


def test_one_date_with_a_covariate_is_the_doubly_robust_formula():
    data = DATA.query("cohort in (0, 2007)")
    table = data.pivot(index="unit", columns="year")
    change, d, x = table["y"][2008] - table["y"][2006], table["cohort"][2006] > 0, table["x"][2006]
    logit = optimize.minimize(
        lambda b: np.sum(np.logaddexp(0, b[0] + b[1] * x) - d * (b[0] + b[1] * x)), [0, 0], tol=1e-9
    ).x
    left = change - np.polyval(np.polyfit(x[~d], change[~d], 1), x)
    expected = left[d].mean() - np.average(left[~d], weights=np.exp(logit[1] * x[~d]))
    assert study(data, covariates="x").estimates[1] == pytest.approx(expected, abs=1e-6)


def test_controls_that_are_not_yet_treated_and_an_earlier_base():
    means = DATA.pivot_table("y", "cohort", "year", "sum")
    sizes = DATA.groupby("cohort")["unit"].nunique()

    def change(cohorts, year, base):
        return (means[year] - means[base])[cohorts].sum() / sizes[cohorts].sum()

    effects = [
        change([2005], 2005, 2003) - change([0, 2007, 2008], 2005, 2003),
        change([2007], 2007, 2005) - change([0], 2007, 2005),
        change([2008], 2008, 2006) - change([0], 2008, 2006),
    ]
    model = study(control="not-yet", reference=-2, start=0)
    assert model.estimates[0] == pytest.approx(np.average(effects, weights=sizes.iloc[1:]))
    assert model.fit(10).effects().index[0] == 0


def test_codes_of_the_never_treated_and_dates(recwarn):
    expected, is_never = study().estimates, DATA["cohort"] == 0
    assert not [own for own in recwarn if own.category is bj.DataWarning]
    as_dates = DATA.assign(
        **{
            c: pd.to_datetime(DATA[c].mask(is_never & (c == "cohort")), format="%Y")
            for c in ("year", "cohort")
        }
    )
    for data in (
        *(
            DATA.assign(cohort=DATA["cohort"].mask(is_never, code))
            for code in (np.nan, np.inf, 9999)
        ),
        as_dates[::-1],
    ):
        pd.testing.assert_series_equal(study(data).estimates, expected)
    with pytest.warns(bj.DataWarning, match="treated too early to have a base period"):
        assert study(DATA.query("year > 2004")).estimates.index.tolist() == [-3, -2, 0, 1, 2, 3]


@pytest.mark.parametrize("zero", [2001, 2005])
@pytest.mark.parametrize("control", ["never", "not-yet"])
def test_a_cohort_of_zero_where_zero_is_a_time(zero, control):
    def counted_from(data, origin):
        cohort = (data["cohort"] - origin).where(data["cohort"] > 0)
        return data.assign(year=data["year"] - origin, cohort=cohort)

    data = counted_from(DATA, zero)
    with pytest.raises(bj.DataError, match=f"leave those cells empty.* add {zero - 2000} to both"):
        study(data.fillna({"cohort": 0}), control=control)
    expected = study(control=control).estimates
    pd.testing.assert_series_equal(study(data, control=control).estimates, expected)


def test_a_cohort_of_zero_among_units_that_are_all_treated():
    treated = DATA.query("cohort > 0")
    data = treated.assign(year=treated["year"] - 2005, cohort=treated["cohort"] - 2005)
    with pytest.raises(bj.DataError, match="add 5 to both columns"):
        study(data, control="not-yet")
    moved = data.assign(year=data["year"] + 5, cohort=data["cohort"] + 5)
    pd.testing.assert_series_equal(
        *(study(d, control="not-yet").estimates for d in (moved, treated))
    )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.query("cohort > 0"), {}, "Use control='not-yet'"),
        (
            DATA.assign(cohort=DATA["cohort"] * (DATA["year"] >= DATA["cohort"])),
            {},
            "changes within",
        ),
        (
            DATA.assign(x=DATA["cohort"] + DATA["x"]),
            {"covariates": "x"},
            "no comparable controls",
        ),
        (DATA.assign(cohort=0), {}, "No unit is treated"),
        (DATA, {"window": (1, 3)}, "window's first time"),
    ],
)
def test_panels_that_cannot_be_used_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        study(data, **options)


def test_pyfixests_saturated_event_study_is_averaged_by_event_time():
    from pyfixest import event_study

    def read(data):
        result = event_study(data, "y", "unit", "year", "cohort", estimator="saturated")
        return bj.ParallelTrendsModel.from_result(result, -1, bj.trends.RandomWalk())

    ours, theirs = study(errors="influence"), read(DATA)
    pd.testing.assert_series_equal(theirs.estimates, ours.estimates, atol=1e-6)
    assert np.diag(theirs.cov)[:6] == pytest.approx(np.diag(ours.cov)[:6], rel=0.1)
    with pytest.raises(bj.DataError, match="cohort 2005 is not seen in the period before"):
        read(DATA.query("year > 2004"))


@pytest.mark.calibration
@pytest.mark.parametrize("design", staggered.DESIGNS)
def test_intervals_have_their_level(design):
    assert (abs(staggered.coverage(design, 500) - 0.95) < Z * np.sqrt(0.0475 / 500)).all()
