"""From a discrete fit to its forecasts, scores, plots and files."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import bayesjax as bj
from bayesjax.cli import main
from bayesjax.errors import silenced
from bayesjax.panel import Binomial, Count
from tests.monte_carlo_error import Z, assert_same_distribution
from tests.panel.families import test_binomial

GRADES = ["poor", "fair", "=good", "great"]
QUICK = {"draws": 300, "warmup": 200, "chains": 2, "progress": False}


def simulated(design):
    if design == "binomial":
        data = test_binomial.world(0, trials=6).rename(columns={"id": "unit", "year": "time"})
        data["n"] = data.groupby("unit")["n"].transform("max")
        return data.query("time < 5"), data.query("time == 5").set_index("unit")["y"]
    sim = bj.panel.simulate(design, 120, 5)
    if design == "binary":
        return sim.data.replace({"y": {0: "no", 1: "yes"}}), sim.actual.map({0: "no", 1: "yes"})
    if design == "ordinal":
        graded = pd.Categorical.from_codes(sim.data["y"], GRADES, ordered=True)
        return sim.data.assign(y=graded), sim.actual.map(dict(enumerate(GRADES)))
    return sim.data, sim.actual


@pytest.fixture(scope="module", params=["binary", "ordinal", "count", "binomial"])
def case(request):
    data, actual = simulated(request.param)
    switches = {"family": Binomial("n")} if request.param == "binomial" else {}
    with silenced():
        model = bj.PanelModel.auto(data, "y", "unit", "time", **switches)
        return data, actual, model.fit(**QUICK, log_likelihood=True)


def test_probabilities_scores_and_labels_agree(case):
    data, actual, fit = case
    forecast = fit.forecast()
    table = forecast.probabilities()
    assert table.sum(axis=1).to_numpy() == pytest.approx(1, abs=1e-6)
    assert set(data["y"]) <= set(table.columns)
    hits = pd.get_dummies(actual).reindex(columns=table.columns, fill_value=False)
    assert forecast.logpdf(actual).to_numpy() == pytest.approx(np.log((table * hits).sum(axis=1)))
    scores, errors = forecast.score(actual), table - hits
    assert scores["rps"] == pytest.approx((errors.cumsum(axis=1) ** 2).sum(axis=1).mean(), rel=0.01)
    if len(table.columns) == 2:
        assert scores["brier"] == pytest.approx((errors["yes"] ** 2).mean())
        with pytest.raises(bj.DataError, match="actual has 'maybe', but the categories are 'no'"):
            forecast.logpdf("maybe")
    for values in (forecast.quantile(0.5), forecast.sample(5), forecast.paths(5)):
        assert set(np.ravel(values)) <= set(table.columns)
    assert (forecast.quantile(0.1) <= forecast.quantile(0.9)).all()


@pytest.mark.parametrize("case", ["binary"], indirect=True)
def test_a_stata_files_yes_is_counted_and_named(case, tmp_path):
    data, _, as_text = case
    coded = data.assign(y=np.where(data["y"] == "yes", 1, 2))
    labels = {"y": {1: "yes", 2: "no"}}
    coded.to_stata(tmp_path / "a.dta", value_labels=labels, write_index=False)
    with silenced():
        model = bj.PanelModel.auto(bj.read_table(tmp_path / "a.dta"), "y", "unit", "time")
        fit = model.fit(**QUICK)
    pd.testing.assert_frame_equal(effects := fit.marginal_effects(), as_text.marginal_effects())
    forecast = fit.forecast()
    total = forecast.aggregate(how="sum")
    assert total.mean.item() == pytest.approx(forecast.probabilities()["yes"].sum(), rel=0.02)
    assert effects.columns.name == bj.panel.table({"a": fit}).loc["Outcome", "a"] == "y = yes"
    assert "Forecast of y = yes" in repr(total)


@pytest.mark.parametrize("case", ["binary", "ordinal", "count"], indirect=True)
def test_forecasts_are_near_the_oracles(case):
    _, actual, fit = case
    oracle = bj.panel.simulate(type(fit._problem.specification.family).__name__.lower(), 120, 5)
    gains = fit.forecast().logpdf(actual) - oracle.oracle.logpdf(oracle.actual)
    assert abs(gains.mean()) < 0.03 + 3 * gains.sem()


def test_paths_and_sums_have_the_steps_distributions(case):
    forecast, size = case[2].forecast(3), 4000
    paths, total = forecast.paths(size, seed=1), forecast.aggregate(how="sum")
    columns = forecast.probabilities().columns
    numbers = columns.get_indexer(paths.to_numpy().ravel()).reshape(paths.shape)
    for place, step in enumerate(forecast.steps):
        lowest, expected = numbers[:, place] == 0, step.probabilities().iloc[:, 0]
        # The steps' own probabilities are from 600 simulated pasts.
        error = lowest.mean(axis=1).std() * np.sqrt(1 / size + 1 / 600)
        assert abs(lowest.mean() - expected.mean()) < Z * error
    assert total.mean.item() == pytest.approx(forecast.mean.sum())
    median = total.quantile(0.5).item()
    assert median.is_integer() and total.probabilities().sum(axis=1).item() == pytest.approx(1)
    assert np.mean(numbers[:, -1].sum(axis=1) <= median) == pytest.approx(
        total.cdf(median).item(), abs=0.06
    )


def test_fitted_units_get_the_same_forecast_as_new_ones(case):
    data, _, fit = case
    own, new = fit.forecast(), fit.forecast(data=data.query("unit < 30"))
    errors = (new.mean - own.mean[new.units]) / own.sd[new.units]
    assert errors.abs().max() < 0.15 and abs(errors.mean()) < 0.02


def test_residuals_and_replicas_are_like_the_data(case):
    fit = case[2]
    assert stats.kstest(fit.residuals(), "norm").pvalue > 1e-4
    assert (fit.replicate(5) % 1 == 0).all() and fit.check()["p"].min() > 0.002


def test_everything_can_be_drawn_saved_and_extended(case, tmp_path):
    _, actual, fit = case
    forecast = fit.forecast(2)
    for ax in (
        forecast.plot(actual=actual),
        forecast.plot_fan(),
        forecast.plot_pit(actual),
        forecast.plot_reliability(actual),
        forecast.aggregate().plot(),
        fit.plot_effects(),
        fit.plot_effects_by_initial(),
        fit.plot_variances(),
        fit.plot_effects_against("sigma2"),
    ):
        ax.figure.canvas.draw()
        assert ax.has_data()
        plt.close(ax.figure)
    fit.save(tmp_path / "fit.nc")
    loaded = bj.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.forecast(2).to_frame(), forecast.to_frame())
    with silenced():
        assert loaded.extend(10, progress=False).posterior.sizes["draw"] == 310
    assert "120 units" in repr(forecast) and (fit.idata.log_likelihood["y"] < 0).all()


@pytest.mark.parametrize("case", ["binomial"], indirect=True)
def test_successes_have_all_that_a_fit_offers(case, tmp_path, capsys):
    data, actual, fit = case
    wave = data.query("time == 4").assign(time=5, y=actual.to_numpy())
    future = wave.drop(columns="y")
    doubled = future.eval("n = 2 * n")
    means = fit.forecast(future=future).mean
    pd.testing.assert_series_equal(fit.forecast(future=doubled).mean, 2 * means)
    assert fit.contrast(doubled, future)["mean"].to_numpy() == pytest.approx(means)
    assert fit.fitted().sum() == pytest.approx(data.query("time > 0")["y"].sum(), rel=0.03)
    assert fit.marginal_effects(draws=50).index.tolist() == ["y.L1"]
    assert bj.panel.table({"a": fit}).loc["Distribution", "a"] == "beta-binomial logit"
    assert len(fit._with_rows(wave).sample.periods) == 6
    pd.concat([data, wave]).to_csv(tmp_path / "a.csv", index=False)
    command = f"backtest {tmp_path / 'a.csv'} --y y --unit unit --time time --trials n --origins 1"
    assert not main([*command.split(), "--draws", "300", "--warmup", "200", "--chains", "2"])
    assert "history glm" in capsys.readouterr().out


@pytest.mark.calibration
def test_a_plain_logit_forecast_is_the_mean_of_the_draws_probabilities():
    data = bj.panel.simulate("binary", 120, 5).data
    fit = bj.PanelModel(
        data, "y", "unit", "time", family="binary", effects="normal", time_effects=False
    ).fit(**QUICK)
    last = data.query("time == 5")["y"].to_numpy()
    index = (
        fit.unit_posterior["effects"].to_numpy()[..., 0] + fit.posterior["beta"].to_numpy() * last
    )
    assert fit.forecast().mean.to_numpy() == pytest.approx(expit(index).mean(axis=(0, 1)))


def test_an_exposure_scales_the_forecast_and_is_held_if_unknown():
    rng, data = np.random.default_rng(0), bj.panel.simulate("count", 120, 5).data
    data["people"] = rng.lognormal(8, 1, len(data))
    data["y"] = rng.poisson(data["people"] / 1000)
    switches = {
        "family": Count("people", False),
        "effects": "pooled",
        "time_effects": False,
        "lags": 0,
    }
    fit = bj.PanelModel(data, "y", "unit", "time", **switches).fit(**QUICK)
    # Under a prior this wide the rate's posterior is a gamma distribution.
    exact = stats.gamma(data["y"].sum(), scale=1 / data["people"].sum()).rvs((2, 2000), rng)
    assert_same_distribution(np.exp(fit.posterior["effects_mean"][..., 0]), exact)
    last = data.query("time == 5").drop(columns="y")
    with pytest.warns(bj.DataWarning, match="'people' is held at its last value in 6"):
        held = fit.forecast().mean
    doubled = fit.forecast(future=last.eval("people = 2 * people").assign(time=6)).mean
    assert held.to_numpy() == pytest.approx(last["people"] * exact.mean(), rel=0.01)
    assert doubled.to_numpy() == pytest.approx(2 * held)


@pytest.mark.parametrize("design", ["binary", "ordinal", "count"])
def test_the_baselines_are_of_the_same_family_and_near_the_oracle(design):
    sim = bj.panel.simulate(design, 1500, 5)
    data = pd.concat([sim.data, sim.actual.reset_index().assign(time=6)])
    data["y"] = data["y"] if design == "count" else pd.Categorical(data["y"], ordered=True)
    models = {name: name for name in ("history glm", "pooled glm")}
    table = bj.panel.backtest(data, "y", "unit", "time", models, 1, progress=False).table()
    best = sim.oracle.score(sim.actual)["lps"]
    assert best + 0.005 > table["lps"].iloc[0] > max(best - 0.03, table["lps"].iloc[1])


def test_the_commands_take_a_family(tmp_path, capsys):
    (data, actual), path = simulated("binary"), tmp_path / "jobs.csv"
    pd.concat([data, actual.reset_index().assign(time=6)]).to_csv(path, index=False)
    options = "--y y --unit unit --time time --draws 300 --warmup 200 --chains 2"
    shared = [str(path), *options.split()]
    assert not main(["forecast", *shared, "--family", "binary", "-o", str(tmp_path / "out.csv")])
    table = pd.read_csv(tmp_path / "out.csv")
    assert table["p_yes"].to_numpy() == pytest.approx(table["mean"]) and set(table["q95"]) <= {
        "no",
        "yes",
    }
    assert not main(["backtest", *shared, "--origins", "1"])
    assert "history glm" in capsys.readouterr().out
    assert main(["forecast", *shared, "--family", "binary", "--exposure", "time"])
    assert "--exposure is for counts" in capsys.readouterr().err


def test_a_study_runs_on_a_discrete_design():
    rows = bj.panel.study("binary", ["Param", "auto"], n_units=120, n_periods=5).replicate(0)
    assert rows["failure"].eq("").all() and np.ptp(rows["lps_n"]) < 8


@pytest.mark.calibration
@pytest.mark.parametrize(
    ("design", "effects"),
    [
        *[("binary", effects) for effects in ("pooled", "flat", "normal", "dp", "dpm", "mglrx")],
        *[(design, "mglrx") for design in ("ordinal", "count", "binomial")],
    ],
)
def test_gibbs_agrees_with_nuts_in_either_precision(design, effects):
    if design == "binomial":
        data, design = simulated(design)[0].query("unit < 40"), Binomial("n")
    else:
        data = bj.panel.simulate(design, 40, 5).data
    with silenced():
        priors = bj.panel.Priors(components=3)
        model = bj.PanelModel(
            data, "y", "unit", "time", family=design, effects=effects, priors=priors
        )
        fits = [
            model.fit(2000, progress=False, **own)
            for own in ({"sampler": "nuts"}, {}, {"dtype": "float32"})
        ]
    for name in {"beta", "period_sd", "cutpoints", "size", "trial_correlation"} & {
        *fits[0].posterior
    }:
        nuts, *others = (
            own.posterior[name].to_numpy().reshape(4, 2000, -1)[..., -1] for own in fits
        )
        for gibbs in others:
            assert_same_distribution(nuts, gibbs, name)
