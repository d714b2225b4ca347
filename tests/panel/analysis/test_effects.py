"""Responses, long runs, marginal effects and contrasts, against closed forms and brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtr

import bayesjax as bj
from bayesjax.errors import silenced
from tests.panel import helpers


@pytest.fixture(scope="module")
def data():
    return helpers.panel()


@pytest.fixture(scope="module")
def linear(data):
    return helpers.fit(data, common=["x", "h"], covariate_lag={"x": [0, 1]})


def coefficients(fit):
    return fit.posterior["beta"].to_numpy().reshape(-1, fit.posterior.sizes["coef"]).T


def test_the_linear_model_has_its_closed_forms(linear):
    rho, now, before, other = coefficients(linear)
    impulse = np.array([now, *((now * rho + before) * rho**k for k in range(4))]).T
    assert linear.response("x", 4, 2, permanent=False).to_numpy() == pytest.approx(2 * impulse)
    assert linear.response("x", 4).to_numpy() == pytest.approx(impulse.cumsum(axis=1))
    assert linear.response("h", 1).to_numpy() == pytest.approx(np.outer(other, [0, 1]))
    expected = [*np.quantile((now + before) / (1 - rho), [0.05, 0.5, 0.95]), 1]
    assert linear.long_run().loc["x"].tolist() == pytest.approx(expected)
    assert linear.marginal_effects()["mean"].tolist() == pytest.approx(
        coefficients(linear).mean(axis=1)
    )
    assert linear.plot_response("x").has_data()
    with pytest.raises(ValueError, match="covariate must be one of 'x', 'h'"):
        linear.response("z")


def test_a_contrast_is_the_response_to_what_differs(linear, data):
    future = pd.concat(
        data.query("year == 1995").drop(columns="y").assign(year=own) for own in (1996, 1997)
    )
    raised = future.assign(x=future["x"] + (future["id"] < 10))
    expected = linear.response("x", 1).sel(horizon=1)
    for baseline in (future, None):
        table = linear.contrast(raised, baseline, 2)
        assert table["mean"].tolist() == pytest.approx(
            [expected.mean().item()] * 10 + [0] * 30, abs=1e-9
        )
    later = future.assign(x=future["x"] + (future["year"] == 1997))
    parted = linear.contrast(later, future, by="all").iloc[0]
    assert parted["time"] == 1997 and parted["mean"] == pytest.approx(
        coefficients(linear)[1].mean()
    )
    total = linear.contrast(raised, future, 2, by=pd.Series(np.arange(40) < 20), how="sum")
    assert total.loc[True, "sd"] == pytest.approx(10 * expected.std().item())


def test_draws_that_are_not_stable_are_counted(data):
    walks = data.assign(y=data.groupby("id")["x"].transform(lambda own: (own - 2).cumsum()))
    fit = helpers.fit(walks, "Homog", common="h")
    with pytest.warns(bj.DataWarning, match="of the draws have a persistence of one or more"):
        assert fit.long_run()["p_stable"].item() == np.mean(coefficients(fit)[0] < 1)


def test_in_logs_the_effects_are_in_the_datas_units(data):
    fit = helpers.fit(data.eval("y = exp(y / 5)"), common="x", covariate_lag=0, transform="log")
    rho, slope = coefficients(fit)
    effects, variance = (
        fit.unit_posterior[own].to_numpy().reshape(600, 40) for own in ("effects", "sigma2")
    )
    last = data.query("year == 1995")
    mean = rho[:, None] * last["y"].to_numpy() / 5 + np.outer(slope, last["x"]) + effects
    expected = np.exp(mean + variance / 2).mean(axis=1) * np.expm1(slope)
    assert fit.response("x", 0).to_numpy()[:, 0] == pytest.approx(expected, rel=0.005)
    limit = (np.outer(slope, last["x"]) + effects) / (1 - rho[:, None]) + variance / 2 / (
        1 - rho[:, None] ** 2
    )
    expected = np.median(np.exp(limit).mean(axis=1) * np.expm1(slope / (1 - rho)))
    assert fit.long_run(draws=600)["50%"].item() == pytest.approx(expected, rel=0.03)


def test_the_simulated_long_run_with_history_is_where_the_response_ends(data):
    fit = helpers.fit(data, common="x", history=2)
    ends = fit.response("x", 60, draws=200)[:, -1].quantile([0.05, 0.5, 0.95])
    assert fit.long_run(draws=200).iloc[0, :3].tolist() == pytest.approx(ends, rel=0.02)


def test_a_logits_average_effects():
    data = bj.panel.simulate("binary", 120, 5).data
    data["x"] = np.random.default_rng(0).normal(size=len(data))
    switches = {"family": "binary", "effects": "normal", "time_effects": False, "common": "x"}
    fit = bj.PanelModel(data, "y", "unit", "time", **switches).fit(200, 200, 2, progress=False)
    (rho, slope), rows = coefficients(fit)[..., None], data.query("time < 5")
    rest = (
        slope * rows["x"].to_numpy()
        + fit.unit_posterior["effects"].to_numpy().reshape(400, -1)[:, rows["unit"]]
    )
    p = expit(rest + rho * rows["y"].to_numpy())
    expected = [np.mean(expit(rest + rho) - expit(rest)), np.mean(slope * p * (1 - p))]
    assert fit.marginal_effects()["mean"].tolist() == pytest.approx(expected, rel=1e-3)
    assert fit.fitted().to_numpy() == pytest.approx(p.mean(axis=0))


def test_terms_that_share_a_column_are_named(data):
    model = bj.PanelModel.from_formula(
        "y ~ x + I(x^2)",
        data,
        unit="id",
        time="year",
        lags=1,
        covariate_lag=1,
        **bj.panel.PREDICTORS["Param"],
    )
    fit = model.fit(300, 200, 2, progress=False)
    with pytest.raises(ValueError, match=r"made of the same columns.*fit\.response"):
        fit.response(fit.posterior["coef"].values[-1])
    assert fit.marginal_effects().index.tolist() == ["y.L1", "x"]
    with pytest.warns(bj.DataWarning, match="left out.*made of the same columns"):
        assert fit.long_run().empty
    # The covariates are lagged, so a scenario for 1996 determines 1997.
    ones, twos = (pd.DataFrame({"id": range(40), "year": 1996, "x": x}) for x in (1.0, 2.0))
    row = fit.contrast(twos, ones, by="all").iloc[0]
    assert row["time"] == 1997
    assert row["mean"] == pytest.approx(coefficients(fit).mean(axis=1) @ [0, 1, 3])


@pytest.mark.calibration
def test_intervals_cover_with_a_lag_and_a_bound():
    rng, units, hits, rho, slope = np.random.default_rng(0), 150, [], 0.6, 0.5

    def step(y, x, effects):
        return np.maximum(rho * y + slope * x + effects + rng.normal(size=y.shape), 0)

    def mean_after(y, x, effects):
        index = rho * y + slope * x + effects
        return np.mean(index * ndtr(index) + np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi))

    for seed in range(300):
        x, effects, y = (
            rng.normal(size=(7, units)),
            rng.normal(-0.2, 0.4, units),
            [abs(rng.normal(size=units))],
        )
        for own in x[1:]:
            y.append(step(y[-1], own, effects))
        with silenced():
            model = helpers.model(
                helpers.long(np.array(y), x=x), common="x", covariate_lag=0, lower=0
            )
            fit = model.fit(400, 300, 1, seed, progress=False)
        paths, truth = np.tile(y[-1], (2, 400, 1)), []
        for _ in range(25):
            truth.append(
                mean_after(paths[1], x[-1] + 1, effects) - mean_after(paths[0], x[-1], effects)
            )
            paths = step(paths, x[-1] + np.array([0, 1])[:, None, None], effects)
        ends = fit.response("x", 4).quantile([0.05, 0.95], "sample").to_numpy()[:, [0, 4]]
        ends = np.column_stack([ends, fit.long_run().iloc[0, [0, 2]]])
        hits.append((ends[0] < (own := np.array(truth)[[0, 4, -1]])) & (own < ends[1]))
    print(coverage := np.mean(hits, axis=0))
    assert ((coverage >= 0.85) & (coverage <= 0.95)).all()
