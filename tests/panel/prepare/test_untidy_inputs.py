import arviz
import numpy as np
import pandas as pd
import pytest

import bayesjax as bj
from tests.panel import helpers

QUICK = {"draws": 50, "warmup": 20, "chains": 1, "progress": False}
SIMPLE = {"effects": "normal", "variances": "common", "shocks": "normal", "time_effects": False}


@pytest.fixture(scope="module")
def data():
    return helpers.panel()


@pytest.fixture(scope="module")
def fit(data):
    return helpers.model(data, common="x").fit(**QUICK)


def test_a_unit_and_a_time_in_two_columns_each(data, fit, tmp_path):
    count = data["year"] - data["year"].min() + 2
    split = data.assign(
        state=data["id"] // 10, county=data["id"] % 10, year=2001 + count // 4, qtr=count % 4 + 1
    )
    model = bj.PanelModel(split, "y", ["state", "county"], ["year", "qtr"], common="x", **SIMPLE)
    model.fit(**QUICK).save(tmp_path / "a.nc")
    ours, theirs = bj.load(tmp_path / "a.nc").forecast(), fit.forecast()
    assert ours.time == pd.Period("2001Q1") + count.max() + 1
    last = split[count == count.max()]
    ours = ours.logpdf(last.set_index(["county", "state"])["y"])
    np.testing.assert_allclose(ours, theirs.logpdf(last.set_index("id")["y"]))
    with pytest.raises(bj.DataError, match="Cannot make periods of the columns 'year', 'county'"):
        bj.PanelModel(split, "y", "id", ["year", "county"])


def test_fiscal_years_give_the_same_fit_and_backtest(data, fit):
    ends = np.where(data["id"] % 2, "-12-31", "-06-30")
    fiscal = data.assign(year=data["year"].astype(str) + ends)
    with pytest.warns(bj.DataWarning, match="each was placed in its year"):
        forecast = helpers.model(fiscal, common="x").fit(**QUICK).forecast()
    pd.testing.assert_series_equal(forecast.mean, fit.forecast().mean)
    assert str(forecast.time) == str(fit.forecast().time)
    count = data["year"] - data["year"].max()
    months = data.assign(year=np.where(count == 0, 202001, 201913 + count))
    models = {"plain": SIMPLE | {"common": "x"}}
    scores = [
        bj.panel.backtest(own, "y", "id", "year", models, 1, **QUICK).scores["lps"].item()
        for own in (data, fiscal, months)
    ]
    assert scores == [scores[0]] * 3


def test_what_future_holds_in_vain_is_named(data, fit):
    future = data[data["year"] == data["year"].max()].assign(year=lambda own: own["year"] + 1)
    future = pd.concat([future, future[:1].assign(id=-1)])
    with pytest.warns(
        bj.DataWarning, match=r"1 unit that the data do not have \(-1\); its values of 'y'"
    ):
        fit.forecast(2, future)


def test_a_varying_regressor_that_period_effects_absorb(data):
    with pytest.warns(bj.DataWarning, match="'oil' is the same for all units"):
        helpers.model(data.assign(oil=2.0 * data["year"]), varying="oil", time_effects=True)


@pytest.mark.parametrize("sampler", ["gibbs", "nuts"])
def test_a_given_prior_keeps_its_sd_beside_the_papers(data, sampler):
    """The prior is so tight that the posterior is the prior, whatever sigma is."""
    priors = bj.panel.Priors(paper=True, beta={"x": (3.0, 1e-4)})
    model = helpers.model(data, common="x", priors=priors)
    if sampler == "gibbs":
        row = model.fit(2000, 100, 1, progress=False).summary().loc["beta[x]"]
        assert row["sd"] == pytest.approx(1e-4, rel=4 / np.sqrt(2 * min(row["ess_tail"], 2000)))
        return
    params, unit = model.initial_params(), model._problem.scaling.beta_units[1]
    heights = [
        float(model.log_density(params | {"beta": np.array([0.5, 3 + step * 1e-2]) / [1, unit]}))
        for step in (-1, 0, 1)
    ]
    assert -np.diff(heights, 2)[0] == pytest.approx(1e4, rel=1e-2)


def test_a_thinned_log_likelihood_comes_with_a_posterior_to_match(data):
    fit = helpers.model(data).fit(400, 50, 2, progress=False, log_likelihood=True, memory_mb=0.1)
    draws = fit.idata.log_likelihood["draw"]
    assert len(draws) < 400 == fit.posterior.sizes["draw"]
    np.testing.assert_array_equal(fit.idata.posterior["draw"], draws)
    assert np.isfinite(arviz.loo(fit.idata).se)


def test_one_silent_chain_stays_silent_and_cannot_disagree(data, fit, capsys):
    longer = fit.extend(10)
    assert capsys.readouterr().err == ""
    longer.posterior["beta"][0, :30] += 1
    del longer._summary
    assert "The two halves of the chain differ" in str(longer)
