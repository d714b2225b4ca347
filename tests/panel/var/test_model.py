"""The panel VAR, from the frame to responses, forecasts, files and commands."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesjax as bj
from bayesjax.cli import main
from bayesjax.errors import silenced
from bayesjax.results.encoding import equivalent
from tests.monte_carlo_error import Z, assert_same_distribution
from tests.panel import helpers

LONG = pytest.mark.calibration
A = np.array([[0.5, 0.2], [0.0, 0.4]])
QUICK = {"draws": 400, "warmup": 300, "chains": 2, "progress": False}


def world(seed, units=150, periods=7):
    """The effects are correlated at -0.5 and the shocks at 0.5."""
    rng = np.random.default_rng(seed)
    effects = 0.6 * rng.multivariate_normal([0, 0], [[1, -0.5], [-0.5, 1]], units).T
    y = [np.zeros((2, units))]
    for _ in range(periods + 20):
        y.append(
            A @ y[-1] + effects + rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], units).T
        )
    y = np.array(y[-periods:])
    return helpers.long(y[:, 0], z=y[:, 1], x=rng.normal(size=(periods, units)))


def model(data, y=("y", "z"), **switches):
    return bj.PanelVAR(data, list(y), "id", "year", **switches)


@pytest.fixture(scope="module")
def untidy():
    """With late entry, gaps and single empty cells, and z in levels."""
    data = (
        world(0)
        .eval("z = exp(z / 4)")
        .query("not (id < 10 and year < 2) and not (id % 9 == 0 and year == 3)")
    )
    past = data.query("year < 6").assign(
        y=lambda own: own["y"].mask((own["id"] % 20 == 1) & (own["year"] > 3))
    )
    with pytest.warns(bj.DataWarning, match=r"draws \d+ missing outcomes"):
        built = model(past, common="x", transform={"z": "log"})
    return past, data.query("year == 6").set_index("id"), built.fit(**QUICK)


def test_the_lags_are_recovered_in_the_datas_units(untidy):
    fit = untidy[2]
    lags, expected = fit.posterior["A"].sel(lag=1), A * [[1, 4], [0.25, 1]]
    assert fit.converged and fit.p_stable == 1
    assert (abs(lags.mean(["chain", "draw"]) - expected) < 3 * lags.std(["chain", "draw"])).all()
    table = fit.granger()
    assert table.loc[("z", "y"), "p"] < 0.01 < table.loc[("y", "z"), "p"]
    assert table["log_bayes_factor"].gt(0).tolist() == [False, True]


def test_responses_and_shares_have_their_closed_forms(untidy):
    fit = untidy[2]
    lags, covariance = (
        fit.posterior["A"].to_numpy()[0, 0, 0],
        fit.posterior["shock_cov"].to_numpy()[0, 0],
    )
    ordered = lags @ lags @ np.linalg.cholesky(covariance)
    assert fit.irf(2, scale="sd").to_numpy()[0, 0, 2] == pytest.approx(ordered)
    assert fit.irf(1, generalised=True).to_numpy()[0, 0, 1] == pytest.approx(
        lags @ covariance / covariance.diagonal()
    )
    share = covariance[0, 1] ** 2 / covariance.diagonal().prod()
    assert fit.fevd(0).to_numpy()[0, 0, 0] == pytest.approx(np.array([[1, 0], [share, 1 - share]]))
    assert fit.plot_irf().shape == (2, 2) and len(fit.plot_fevd()) == 2


def test_the_joint_forecast_has_the_outcomes_own_as_its_margins(untidy):
    _, actual, fit = untidy
    forecast = fit.forecast()
    assert len(forecast.units) == 150 and forecast["z"].score(actual["z"])["coverage"] > 0.8
    assert forecast.logpdf(actual.assign(y=np.nan)).to_numpy() == pytest.approx(
        forecast["z"].logpdf(actual["z"])
    )
    apart = forecast["y"].logpdf(actual["y"]) + forecast["z"].logpdf(actual["z"])
    assert (forecast.logpdf(actual.reset_index()) - apart).mean() > 0.03
    later = fit.forecast(2, actual.reset_index().drop(columns=["y", "z"]))
    paths = later.paths(4000)
    assert paths.dims == ("sample", "time", "unit", "variable")
    below = (paths[:, 1, :, 1] < later["z"].quantile(0.8).to_numpy()).mean()
    assert abs(below - 0.8) < Z * 0.1 / np.sqrt(800)
    assert stats.spearmanr(paths[:, 0, 2]).statistic > 0.2
    assert later["y"].aggregate().paths(3).shape == (3, 2, 1)


def test_a_fit_is_saved_resumed_and_extended(untidy, tmp_path):
    past, _, fit = untidy
    with silenced():
        built = model(past, common="x", transform={"z": "log"})
        built.fit(**QUICK | {"draws": 100}, checkpoint=tmp_path / "run.nc").save(
            tmp_path / "fit.nc"
        )
        resumed = built.fit(**QUICK, checkpoint=tmp_path / "run.nc")
    assert resumed.posterior.equals(fit.posterior)
    assert bj.load(tmp_path / "fit.nc").extend(300).forecast().mean.equals(fit.forecast().mean)
    assert np.isfinite(built.log_density(built.initial_params()))


def test_outcomes_that_cannot_be_are_named():
    data = world(0)
    with pytest.raises(bj.DataError, match="'y', 'z', 'total' are collinear, as a total"):
        model(data.assign(total=(data["y"] + data["z"]).round(3)), ["y", "z", "total"])
    with pytest.raises(bj.DataError, match="too few observations"):
        model(data.query("year < 2"))
    with pytest.raises(bj.DataError, match="each once"):
        model(data, ["y", "y"])
    for z, message in {
        "z > 0": "has only two values",
        "z.clip(0)": "piles up at 0 .* smallest value",
        "z.clip(None, 1)": "piles up at 1 .* largest value",
    }.items():
        with pytest.raises(bj.DataError, match=rf"{message}.*continuous=\['z'\]"):
            model(data.eval(f"z = {z}"))
        assert "y, z" in repr(model(data.eval(f"z = {z}"), continuous=["z"]))
    with pytest.warns(bj.DataWarning, match=r"Left out of the fit: 1 row of 1 unit \(0\)"):
        model(data.assign(z=data["z"].mask(data.index == 0)))


@pytest.mark.parametrize("time_effects", [True, False])
def test_a_series_that_units_share_is_no_outcome(time_effects):
    data, series = world(0), np.random.default_rng(0).normal(size=(7, 10)).round(2)
    for regions, message in ((1, "same for all units"), (10, "about 15 units at a time")):
        shared = data.assign(rate=series[data["year"], data["id"] % regions])
        with pytest.raises(bj.DataError, match=rf"'rate' .*{message}.*common=\['rate'\]"):
            model(shared, ["y", "rate"], time_effects=time_effects)
        assert (
            "rate"
            in model(shared, common=["rate"], time_effects=False)._problem.layout.common_names
        )
    for step in (0.5, 1, 2):  # Coarse values repeat too, but their units part again.
        coarse = data.assign(z=(data["z"] / step).round())
        model(coarse, time_effects=time_effects, continuous=["z"])


def test_shocks_that_groups_share_are_refused_in_an_aggregate(untidy):
    past, _, fit = untidy
    groups = pd.Series(np.arange(150) // 10, name="region").rename_axis("id")
    assert len(fit.forecast()["y"].aggregate(groups).units) == 15
    shocks = np.random.default_rng(0).normal(size=(6, 15))[past["year"], past["id"] // 10]
    shared = model(past.assign(y=past["y"] + shocks), common="x", transform={"z": "log"})
    with pytest.raises(bj.DataError, match="PanelModel with groups='region'"):
        shared.fit(**QUICK).forecast()["y"].aggregate(groups)


def test_shifting_and_rescaling_change_only_the_units(untidy):
    past, actual, fit = untidy

    def moved(frame):
        return frame.eval("y = 1000 * y + 46000\nz = z / 50\nx = x / 100 - 7")

    other = model(moved(past), common="x", transform={"z": "log"}).fit(**QUICK)
    for ours, theirs in zip(fit._problem.data, other._problem.data, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)
    # Chains amplify rounding, so the same standardised draws serve both.
    other, scales = type(fit)(other._problem, fit._draws, "gibbs"), np.array([1000, 1])
    factors = {
        "A": scales[:, None] / scales,
        "beta": 100 * scales[:, None],
        "shock_cov": np.outer(scales, scales),
        "effects_cov": np.outer(scales, scales),
    }
    for name, factor in factors.items():
        np.testing.assert_allclose(other.posterior[name], fit.posterior[name] * factor, 1e-6)
    before, after = fit.forecast(), other.forecast()
    np.testing.assert_allclose(after.mean, before.mean * [1000, 1 / 50] + [46000, 0], 1e-6)
    np.testing.assert_allclose(
        after.logpdf(moved(actual)), before.logpdf(actual) - np.log(20), 1e-6
    )
    np.testing.assert_allclose(other.granger().iloc[:, 1:], fit.granger().iloc[:, 1:], 1e-6)


@pytest.mark.parametrize("case", ["tight start", "close follower", "trending covariate"])
def test_no_prior_decides_what_the_data_can_tell(untidy, case):
    """The panel has `untidy`'s shape, but all of its units begin together."""
    rng = np.random.default_rng(0)
    past = pd.concat([untidy[0], world(0).query("id < 10 and year < 2")])
    effects, (shocks, x) = rng.normal(size=(2, 150)), rng.normal(size=(2, 6, 2, 150))
    x, y = x[:, 0], [rng.normal(size=(2, 150))]
    lags, sds = A.copy(), np.ones((2, 1))
    if case == "tight start":
        y = [0.02 * (effects + 0.3 * y[0])]
    if case == "close follower":
        lags[0], sds[0] = [0, 1], 0.02
    if case == "trending covariate":
        x = x + 100 * np.arange(6)[:, None] ** 2
    for t in range(1, 6):
        y.append(lags @ y[-1] + sds * (x[t - 1] + effects + shocks[t]))
    cells = past["year"], past["id"]
    y = np.array(y)
    data = past.assign(y=y[:, 0][cells] + 0 * past["y"], z=y[:, 1][cells], x=x[cells])
    fit = model(data, common="x").fit(**QUICK)
    posterior, truths = fit.posterior.sel(term=["y.first", "z.first"]), {"A": lags, "beta": sds}
    if case == "tight start":  # The effects' regression on the first outcomes.
        truths["initial_conditions"] = np.eye(2) / (0.02 * 1.09)
    for name, truth in truths.items():
        draws = posterior[name].stack(sample=["chain", "draw"])
        errors = (draws.mean("sample") - truth) / draws.std("sample")
        assert abs(errors).max() < Z, name
    priors, means = fit._problem.data, fit._draws.trace["coefficients"].mean(axis=(0, 1))
    assert (abs(means - priors.prior_mean) < 4 * priors.prior_sd).all()


def test_backtests_and_the_command_take_several_outcomes(tmp_path):
    data, models = world(0), {"VAR": {}, "t": "pooled t"}
    test = bj.panel.backtest(data, ["y", "z"], "id", "year", models, 1, **QUICK)
    joint, apart = test.scores["lps"], test.scores["lps_y"] + test.scores["lps_z"]
    assert (
        joint[0] > apart[0] + 0.03 and joint[1] == pytest.approx(apart[1]) and "VAR" in repr(test)
    )
    data.query("year < 6").to_csv(tmp_path / "in.csv", index=False)
    options = [
        *["--unit", "id", "--time", "year", "--quiet", "--draws", "400", "-o"],
        str(tmp_path / "out.csv"),
    ]
    assert not main(["forecast", *options, "--y", "y", "z", str(tmp_path / "in.csv")])
    assert pd.read_csv(tmp_path / "out.csv")["variable"].tolist()[149:151] == ["y", "z"]
    assert main(
        ["forecast", str(tmp_path / "in.csv"), *options, "--y", "y", "--y", "z", "--history", "2"]
    )


@LONG
def test_gibbs_agrees_with_nuts_in_either_precision(untidy):
    with silenced():
        built = model(untidy[0].query("id < 50"), common="x", transform={"z": "log"})
        nuts, *others = (
            built.fit(1500, progress=False, **own).posterior
            for own in ({"sampler": "nuts"}, {}, {"dtype": "float32"})
        )
    for gibbs in others:
        for name in ("A", "beta", "shock_cov", "effects_cov", "nu", "scale_sd"):
            for pair in zip(
                *(
                    np.moveaxis(own[name].to_numpy().reshape(4, 1500, -1), 2, 0)
                    for own in (nuts, gibbs)
                ),
                strict=True,
            ):
                assert_same_distribution(*pair, name)


@LONG
def test_one_outcome_gives_the_panel_models_posterior():
    data, priors = bj.datasets.load("wagepan"), bj.panel.Priors(components=1)
    switches = {"common": "union", "shocks": "normal", "variances": "common"}
    ours = bj.PanelVAR(data, ["lwage"], "nr", "year", exogenous="union", **switches)
    ours = ours.fit(progress=False).summary()
    theirs = (
        bj.PanelModel(data, "lwage", "nr", "year", priors=priors, predetermined=[], **switches)
        .fit(progress=False)
        .summary()
    )
    ours, theirs = (
        ours.iloc[:3][["mean", "sd"]].to_numpy(),
        theirs.loc[["beta[lwage.L1]", "beta[union]", "sigma2"], ["mean", "sd"]].to_numpy(),
    )
    print(errors := (ours - theirs) / theirs[:, 1:])
    assert abs(errors).max() < 0.15


@LONG
def test_the_swedish_municipalities_match_maximum_likelihood(real_panel, data_file):
    data, reference = (
        real_panel("municipalities"),
        json.loads(data_file("panel/reference.json").read_text())["panel_var"],
    )
    built = bj.PanelVAR(
        data, list(data)[2:], "municipality", "year", shocks="normal", variances="common"
    )
    lags = built.fit(progress=False).posterior["A"].mean(["chain", "draw", "lag"])
    print(errors := (lags.to_numpy() - reference["A"]) / reference["se_A"])
    assert abs(errors).max() < 1.5


@LONG
def test_the_lags_are_nearly_unbiased_and_their_intervals_cover():
    def evaluate(data, seed):
        with silenced():
            lags = (
                model(data)
                .fit(400, 300, 1, seed, progress=False)
                .posterior["A"]
                .to_numpy()[0, :, 0]
            )
        low, high = np.quantile(lags, [0.05, 0.95], axis=0)
        return {"bias": lags.mean(axis=0) - A, "hit": (low < A) & (high > A)}

    rows = pd.DataFrame(evaluate(world(seed, 500, 6), seed) for seed in range(200))
    bias, coverage = (np.mean(list(rows[name]), axis=0) for name in rows)
    error = np.std(list(rows["bias"]), axis=0) / np.sqrt(len(rows))
    print(bias, error, coverage)
    assert (abs(bias) < 0.01 + 3 * error).all() and 0.85 <= coverage.mean() <= 0.95


@LONG
@pytest.mark.parametrize(
    ("name", "unit", "outcomes"),
    [
        ("municipalities", "municipality", ["expenditures", "revenues", "grants"]),
        ("snmesp", "firm", ["n", "w", "y"]),
    ],
)
def test_the_joint_score_beats_separate_fits(real_panel, name, unit, outcomes):
    with silenced():
        test = bj.panel.backtest(
            real_panel(name),
            outcomes,
            unit,
            "year",
            {"VAR": {}, "apart": "separate"},
            draws=1000,
            progress=False,
        )
    print(means := test.scores.groupby("model").mean().filter(regex="lps|converged"))
    assert (
        means.loc["VAR", "lps"] > means.loc["apart", "lps"] and means.loc["VAR", "converged"] == 1
    )


def test_fitted_units_get_the_same_forecast_as_new_ones(untidy):
    past, actual, fit = untidy
    fitted, new = fit.forecast(), fit.forecast(data=past.query("id < 45"))
    for name in ("y", "z"):
        cut = fitted[name].quantile(0.8)[new.units]
        errors = new[name].cdf(cut) - 0.8
        assert errors.abs().max() < 0.04 and abs(errors.mean()) < 0.005
    rows = actual.loc[new.units]
    assert (new.logpdf(rows) - fitted.logpdf(rows)).abs().mean() < 0.04
    with pytest.raises(bj.DataError, match="The fit does not cover 6"):
        fit.forecast(data=actual.reset_index())


def test_a_unit_with_one_row_has_the_populations_effects(untidy):
    past, _, fit = untidy
    newcomer = past.query("id == 50 and year == 5").assign(id="new")
    forecast, posterior = fit.forecast(data=newcomer)["y"], fit.posterior
    own = posterior["shock_cov"][..., 0, 0] * posterior["nu"] / (posterior["nu"] - 2)
    least = (own + posterior["effects_cov"][..., 0, 0]).mean().item()
    assert 0.95 * least < forecast.sd["new"] ** 2 < 1.25 * least


def test_an_update_is_the_fit_of_all_the_data(untidy):
    past, actual, fit = untidy
    rows = actual.reset_index()
    whole = model(pd.concat([past, rows]), common="x", transform={"z": "log"})
    assert equivalent(fit._with_rows(rows), whole._problem, type(fit)._types())
    with pytest.raises(bj.DataError, match="nothing that the fit lacks"):
        fit.update(past.tail(20))
    with pytest.raises(bj.DataError, match="contradict the fitted data in 'z'"):
        fit.update(past.tail(20).eval("z = z + 1"))


@LONG
def test_an_updated_fit_forecasts_the_next_period(untidy):
    assert untidy[2].update(untidy[1].reset_index(), draws=20).forecast().time == 7
