"""Units in groups, from the frame to the forecasts."""

import json
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import bayesjax as bj
from bayesjax.errors import silenced
from bayesjax.numerics.noise import as_key, seed_words, with_noise
from bayesjax.panel import Priors, comparing
from bayesjax.panel.blocks import periods
from bayesjax.panel.forecasts.groups import Groups
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.mixtures import mixture
from tests.monte_carlo_error import Z, assert_same_distribution
from tests.panel import helpers
from tests.quick_jit import quick_jit

LONG = pytest.mark.calibration


def world(rng, groups=20, size=12, periods=7):
    codes = np.repeat(np.arange(groups), size)
    effects = rng.normal(0, 0.4, groups)[codes] + rng.normal(0, 0.5, len(codes))
    y = [1.5 * rng.normal(size=len(codes))]  # unrelated to the effects, as the model assumes
    for _ in range(periods - 1):
        y.append(
            0.5 * y[-1] + effects + rng.normal(0, 0.5, groups)[codes] + rng.normal(size=len(codes))
        )
    data = helpers.long(np.array(y), x=rng.normal(size=(periods, groups))[:, codes])
    return data.assign(state=[f"s{own:02}" for own in codes[data["id"]]])


DATA = world(np.random.default_rng(0))
STATES = DATA.groupby("id")["state"].first()


@pytest.fixture(scope="module")
def fit():
    return helpers.fit(DATA, draws=500, groups="state", common="x")


def test_the_sds_and_the_effects_are_reported(fit, tmp_path):
    table = fit.summary()
    assert fit.converged and table.loc["group_shock_sd", "mean"] == pytest.approx(0.5, abs=0.15)
    assert fit.posterior["variance_shares"].sum("source").to_numpy() == pytest.approx(1)
    effects = fit.group_posterior["effects"].mean(["chain", "draw"]).to_series()
    assert effects.corr(DATA.groupby("state")["y"].mean()) > 0.9
    assert fit.group_posterior["shocks"].shape[2:] == (20, 6) and fit.plot_groups().has_data()
    fit.save(tmp_path / "fit.nc")
    assert bj.load(tmp_path / "fit.nc").forecast().mean.equals(fit.forecast().mean)
    assert stats.kstest(fit.residuals(), "norm").pvalue > 1e-4
    assert fit.check(500)["p"].min() > 0.001


def test_a_groups_forecast_has_its_shock(fit):
    forecast, posterior = fit.forecast(), fit.posterior
    least = np.sqrt((posterior["group_shock_sd"] ** 2 + posterior["sigma2"] / 12).mean().item())
    assert forecast.aggregate(STATES).sd.between(least, 1.25 * least).all()
    together = forecast.sample(4000).corr().to_numpy()
    assert together[0, 1:12].mean() > 0.15 and abs(together[0, 12:].mean()) < 0.04


def test_new_units_join_their_group_or_start_one(fit):
    own, rows = fit.forecast(), DATA.query("state == 's03'")
    joined, apart = (fit.forecast(data=rows.assign(state=name)) for name in ("s03", "new"))
    for other in (joined, apart):
        assert (abs(other.mean - own.mean[other.units]) < 0.2 * other.sd).all()


@LONG
def test_units_with_one_row_in_a_new_group_have_only_the_population_to_go_by(fit):
    first = DATA.query("state == 's03' and year == 6")
    assert (
        fit.forecast(data=first.assign(state="new")).aggregate().sd.item()
        > fit.forecast(data=first).aggregate().sd.item()
    )


@LONG
def test_an_update_takes_new_groups():
    is_old = (DATA["year"] < 6) & (DATA["state"] != "s00")
    updated = helpers.fit(DATA[is_old], groups="state", common="x").update(DATA[~is_old])
    assert updated.group_posterior["shocks"].shape[2:] == (20, 6)


def test_shared_shocks_that_the_model_lacks_are_refused(fit):
    forecast = helpers.fit(DATA, common="x").forecast()
    with pytest.raises(bj.DataError, match=r"a correlation of 0.[12].*groups='state'"):
        forecast.aggregate(STATES)
    halves = forecast.aggregate(STATES + (STATES.index % 2).astype(str), independent=True)
    with pytest.raises(bj.DataError, match="which the model leaves out"):
        halves.aggregate(pd.Series(halves.units.str[:3], halves.units))
    narrow = forecast.aggregate(STATES, independent=True).sd
    assert (fit.forecast().aggregate(STATES).sd > 1.4 * narrow).all()
    assert len(forecast.aggregate(pd.Series(STATES.index % 12)).units) == 12


@pytest.mark.parametrize("groups", ["two", "many", "last outcome", "mean outcome"])
def test_groups_without_shared_shocks_are_seldom_refused(groups):
    rng, refusals = np.random.default_rng(0), 0
    for _ in range(300):
        shocks = rng.normal(size=(6, 200))
        y = rng.normal(size=200) + signal.lfilter([1], [1, -0.6], shocks, axis=0)
        codes = {
            "two": np.arange(200) % 2,
            "many": np.arange(200) % 40,
            "last outcome": pd.qcut(y[-1], 4, labels=False),
            "mean outcome": pd.qcut(y.mean(axis=0), 4, labels=False),
        }[groups]
        try:
            Groups(codes, np.ones(200)).check_no_shared_shocks(shocks, y, groups)
        except bj.DataError:
            refusals += 1
    assert refusals <= 3


def test_refits_without_some_units_agree_with_importance_sampling(fit, monkeypatch):
    """Here that is reliable, so a low limit for Pareto's k must change little."""
    usual = bj.panel.loo({"groups": fit}, refit=False).iloc[0]
    monkeypatch.setattr(comparing, "LARGEST_K", 0.35)
    refitted = bj.panel.loo({"groups": fit}).iloc[0]
    assert refitted["refitted"] > 5
    # At such a k, a unit's score from 1,000 draws has an error of about 0.03.
    assert abs(refitted["elpd"] - usual["elpd"]) < Z * 0.03 * refitted["refitted"] ** 0.5


def test_the_likelihood_leaves_out_the_padded_rows():
    """Six rows of equations are padded to seven."""
    model = helpers.model(DATA, groups="state", common="x")
    fit = model.fit(500, 200, chains=2, progress=False, log_likelihood=True)
    assert fit._draws.detail["group_shocks"].shape[2] == 7
    draws, y = fit.posterior.isel(chain=0, draw=0), helpers.wide(DATA)[0]
    shocks = fit.group_posterior["shocks"][0, 0, 0] + fit.group_posterior["effects"][0, 0, 0]
    fitted = np.dot(draws["beta"], [y[:-1], helpers.wide(DATA, "x")[0, :-1]]) + shocks.to_numpy()
    problem, first = fit._problem, fit._select(1)
    mean = problem.scaling.scales[0] * first["effects_means"].item()
    mean += problem.scaling.effect_offsets(first["beta"], False).item()
    variance = (problem.scaling.scales[0] * first["effects_factors"].item()) ** 2
    law = stats.multivariate_normal(fitted + mean, variance + draws["sigma2"].item() * np.eye(6))
    found = fit._groups["log_likelihood"]["y"].sel(unit=0)[0, 0]
    assert found.item() == pytest.approx(law.logpdf(y[1:]))
    assert np.isfinite(bj.panel.loo({"groups": fit}, refit=False)["elpd"]).all()


@pytest.mark.parametrize(
    ("states", "message"),
    [
        (
            DATA["state"].mask(DATA.index == 3, "s09"),
            r"changes within 1 unit \(3\), such as between 's00' and 's09'",
        ),
        (DATA["state"].mask(DATA["id"] == 5), r"empty in every row of 1 unit \(5\)"),
        ("one", "a single group"),
        (DATA["id"], "Every unit has a 'state' of its own"),
    ],
)
def test_groups_that_cannot_be_are_named(states, message):
    with pytest.raises(bj.DataError, match=message):
        helpers.model(DATA.assign(state=states), groups="state")


def test_an_empty_cell_takes_its_units_group():
    with pytest.warns(bj.DataWarning, match="empty in 1 row"):
        problem = helpers.model(
            DATA.assign(state=DATA["state"].mask(DATA.index == 3)), groups="state"
        )._problem
    assert np.bincount(problem.data.equations.groups).tolist() == [12] * 20


def test_a_formula_nests_its_units_as_lme4_does():
    for data, unit in ((DATA, "id"), (DATA.eval("id = id % 12"), "state / id")):
        layout = bj.PanelModel.from_formula(
            "y ~ x + (1 | state/id)", data, time="year"
        )._problem.layout
        assert (layout.groups.column, layout.unit.replace(" ", "")) == (
            "state",
            unit.replace(" ", ""),
        )
    with pytest.raises(ValueError, match="can vary by 'id' but not by 'state'"):
        bj.PanelModel.from_formula("y ~ (1 + x | state/id)", DATA, time="year")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kept", "switches"),
    [
        ("year >= 0", {"lags": 2, "varying": "x", "history": 3}),
        ("year != 3 and (year != 5 or id % 4 > 0)", {"common": "x"}),
        ("(year > 1 or id > 11) and (year < 5 or id < 36)", {"family": "binary"}),
    ],
    ids=["slopes", "a missing wave", "entry and exit"],
)
def test_the_guess_at_the_groups_ignores_what_the_block_integrates_out(kept, switches):
    """That is a rise in all intercepts, offset by g. A move that depended on it would be biased."""
    data = world(np.random.default_rng(1), 8, 6).query(kept)
    data = data.eval("y = y > 0") if "family" in switches else data
    with silenced():
        problem = helpers.model(data, None, groups="state", **switches)._problem
    kernel, arrays = problem.transition("gibbs", 0)
    model = Assembly.of(kernel.switches, arrays.equations)
    state = kernel.start(np.random.default_rng(0), arrays)

    def fitted(state):
        centres = mixture.unit_centres(state.mixture, arrays.effect_conditions.c)
        guess = model.blocks[-2].fitted(state.shared | {"effect_centres": centres}, arrays)
        return guess["group_fitted"] * arrays.by_group.observed, centres[0]

    def around_the_rise(noise, state):
        kind = kernel.switches.effect_mixture
        return fitted(state), fitted(periods.draw_rises(noise, state, arrays, kind, False))

    with jax.enable_x64(True):
        compiled = quick_jit(partial(with_noise, around_the_rise))
        before, after = jax.device_get(compiled(as_key(seed_words(0)), state))
    assert np.abs(after[1] - before[1]).min() > 1e-3
    np.testing.assert_allclose(after[0], before[0], atol=1e-6)


@LONG
@pytest.mark.parametrize(
    "switches",
    [{"shocks": "student", "effects": "normal"}, {"family": "binary"}, {"family": "count"}],
)
def test_gibbs_agrees_with_nuts(switches):
    data = world(np.random.default_rng(1), 8, 6)
    data["y"] = {"binary": data["y"] > 0, "count": np.exp(data["y"] / 2).round()}.get(
        switches.get("family"), data["y"]
    )
    with silenced():
        model = helpers.model(
            data, None, groups="state", common="x", priors=Priors(components=1), **switches
        )
        fits = [model.fit(2000, sampler=own, progress=False) for own in ("gibbs", "nuts")]
        assert np.isfinite(
            fits[0]
            .forecast(
                2, data.query("year == 6").assign(year=7), data.query("id < 9").assign(state="new")
            )
            .mean
        ).all()
    for name in ("beta", "group_sd", "group_shock_sd", "effects_sd"):
        assert_same_distribution(
            *(own.posterior[name].to_numpy().reshape(4, 2000, -1)[..., -1] for own in fits), name
        )


@LONG
def test_the_static_model_has_lme4s_variances(real_panel, data_file):
    expected = json.loads(data_file("panel/reference.json").read_text())["groups"]["variances"]
    switches = bj.panel.PREDICTORS["Param"] | {"time_effects": True, "lags": 0, "groups": "school"}
    posterior = (
        bj.PanelModel(real_panel("pupils-in-schools"), "y", "unit", "time", **switches)
        .fit(progress=False)
        .posterior
    )
    ours = {"unit": posterior["effects_sd"] ** 2, "school:time": posterior["group_shock_sd"] ** 2}
    for name, own in (
        ours | {"school": posterior["group_sd"] ** 2, "Residual": posterior["sigma2"]}
    ).items():
        print(name, expected[name], ends := np.quantile(own, [0.05, 0.5, 0.95]))
        assert ends[0] < expected[name] < ends[2]


def held_out(data, keys, group, period, **sampling):
    """The coverage of each group's mean less the average group's, and the log score, by model."""
    y, unit, time = keys
    past, found = data[data[time] < period], {}
    for name in (None, group):
        with silenced():
            forecast = (
                bj.PanelModel.auto(past, *keys, groups=name)
                .fit(progress=False, **sampling)
                .forecast()
            )
        now = data[(data[time] == period) & data[unit].isin(forecast.units)].set_index(unit)
        means = forecast.sample(2000)[now.index].T.groupby(now[group]).mean()
        actual, (low, high) = (
            now.groupby(group)[y].mean(),
            np.quantile(means - means.mean(), [0.05, 0.95], axis=1),
        )
        found[name] = (
            (actual - actual.mean()).between(low, high).mean(),
            forecast.logpdf(now[y]).mean(),
        )
    return [*found[None], *found[group]]


@LONG
@pytest.mark.parametrize("source", ["pupils", "simulation"])
def test_the_groups_contrasts_cover(source, real_panel):
    if source == "pupils":
        rows = [
            held_out(
                real_panel("pupils-in-schools"), ("y", "unit", "time"), "school", own, chains=2
            )
            for own in (4, 5, 6)
        ]
    else:
        worlds = (world(np.random.default_rng(seed)) for seed in range(30))
        rows = [
            held_out(own, ("y", "id", "year"), "state", 6, draws=500, warmup=300, chains=1)
            for own in worlds
        ]
    print(means := np.mean(rows, axis=0))
    # With about 150 contrasts, a coverage has a standard error of 0.02.
    assert means[0] < 0.84 <= means[2] <= 0.97 and means[3] > means[1] - 0.002
