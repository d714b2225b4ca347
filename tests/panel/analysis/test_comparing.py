"""`loo` on shared equations, and the table of several fits."""

from copy import copy
from dataclasses import replace

import arviz
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import bayesjax as bj
from bayesjax.errors import silenced
from tests.panel import helpers


def fits(scale=1):
    data = helpers.panel().eval("y = @scale * y")
    return {
        "static": helpers.fit(data, lags=0, common="x"),
        "two": helpers.fit(data, lags=2, common="x"),
    }


def test_the_ranking_and_the_gaps_do_not_depend_on_the_units():
    with silenced():
        first, second = (bj.panel.loo(fits(scale)) for scale in (1, 1000))
    assert first.index.tolist() == second.index.tolist() == ["two", "static"]
    assert first["equations"].tolist() == [160, 160]
    assert second["elpd_diff"].tolist() == pytest.approx(first["elpd_diff"], abs=0.5)
    assert second["elpd"].tolist() == pytest.approx(first["elpd"] - 160 * np.log(1000), abs=0.5)


def test_the_other_equations_are_conditioned_on():
    """With pooled effects they say nothing, and a unit's score is its shared rows' own."""
    data = helpers.panel()
    one, two = (helpers.fit(data, "Homog", 500, lags=lags) for lags in (1, 2))
    y, draws = helpers.wide(data), one.posterior.stack(sample=["chain", "draw"])
    means = draws["effects_mean"].to_numpy() + y[:, 1:-1, None] * draws["beta"].to_numpy()
    logs = stats.norm.logpdf(y[:, 2:, None], means, np.sqrt(draws["sigma2"])).sum(axis=1)
    expected = -np.sum(logsumexp(-logs, axis=1, b=1 / 1000))
    assert bj.panel.loo({"one": one, "two": two}).loc["one", "elpd"] == pytest.approx(
        expected, abs=0.1
    )


def test_arvizs_scale_does_not_reverse_the_ranking():
    models = fits()
    usual = bj.panel.loo(models)
    setting = {"stats.ic_scale": "deviance"} if "stats.ic_scale" in arviz.rcParams else {}
    with arviz.rc_context(setting):
        assert bj.panel.loo(models).equals(usual)


@pytest.mark.parametrize("lags", [1, 2])
def test_a_unit_that_sways_the_posterior_is_scored_by_a_refit(lags):
    """Under pooled effects and vague priors, its outcomes are Student t given the others'."""
    data = helpers.panel()
    data.loc[data["id"] == 0, "y"] += [0, 0, 7, -7, 7, -7]
    models = {"one": helpers.fit(data, "Homog", 2000)}
    models["other"] = helpers.fit(data, "Homog", 2000, lags=lags)
    rough, exact = (bj.panel.loo(models, draws=4000, refit=r).loc["one"] for r in (False, True))
    y = helpers.wide(data)
    x = np.stack([np.ones((40, 5)), y[:, :-1]], axis=2)

    def score(unit):
        known = np.ones((40, 5), bool)
        known[unit, lags - 1 :] = False
        beta, (squares,), *_ = np.linalg.lstsq(x[known], y[:, 1:][known])
        leverage = x[~known] @ np.linalg.solve(x[known].T @ x[known], x[~known].T)
        df = known.sum() + 2
        shape = squares / df * (np.eye(len(leverage)) + leverage)
        return stats.multivariate_t(x[~known] @ beta, shape, df).logpdf(y[:, 1:][~known])

    expected = sum(map(score, range(40)))
    assert rough["unreliable"] == exact["refitted"] == 1 and exact["unreliable"] == 0
    assert abs(exact["elpd"] - expected) < abs(rough["elpd"] - expected) / 3


def test_fits_with_different_bounds_are_refused():
    fit = fits()["two"]
    bounded, least = copy(fit), helpers.wide(helpers.panel())[:, 2:].min()
    given = fit._problem.specification.but(lower=least)
    bounded._problem = replace(fit._problem, specification=given)
    with pytest.raises(ValueError, match=r"at a bound \(0 for 'plain', 1 for 'bounded'\)"):
        bj.panel.loo({"plain": fit, "bounded": bounded})


def test_fits_of_different_outcomes_are_refused():
    with pytest.raises(bj.DataError, match="fits of different outcomes"):
        bj.panel.loo({"a": fits()["two"], "b": fits(2)["two"]})
    with pytest.raises(ValueError, match="must come from PanelModel"):
        bj.panel.table({"a": helpers.model(helpers.panel())})


def test_the_table_has_each_fits_numbers_and_escapes_its_text():
    own, name = fits(), "R&D_<b>|50%"
    table, row = bj.panel.table(own), own["two"].summary().loc["beta[y.L2]"]
    assert table.index[:6:2].tolist() == ["y.L1", "y.L2", "x.L1"]
    assert table.iloc[2:4].to_numpy().tolist() == [
        ["", f"{row['mean']:.3f}"],
        ["", f"({row['sd']:.3f})"],
    ]
    assert table.loc["Observations"].tolist() == ["200", "160"]
    with pytest.warns(bj.ConvergenceWarning):
        short = bj.panel.table(own | {"short": helpers.fit(helpers.panel(), draws=10)})
    assert short.loc["Converged"].tolist() == ["yes", "yes", "no"]
    for kind, escaped in {
        "latex": r"R\&D\_\textless{}b\textgreater{}\textbar{}50\%",
        "markdown": r"R&amp;D\_&lt;b&gt;\|50%",
        "html": "R&amp;D_&lt;b&gt;|50%",
    }.items():
        assert bj.panel.table({name: own["two"]}, kind, labels={"x": name}).count(escaped) == 2
