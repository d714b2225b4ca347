"""The traditional algorithm, against closed forms and a plain loop."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesjax as bj
from tests.svar.helpers import SIGNS, market


def three_variables(n_periods):
    b = np.hstack([0.5 * np.eye(3) + 0.2 * np.eye(3, k=1), -0.1 * np.eye(3), np.ones((3, 1))])
    return bj.svar.simulate(np.tril(np.ones((3, 3))), b, [1, 4, 9], n_periods, seed=3)


def plain_loop(y, rng):
    """Two lags; shock 0 raises the level of y1 and lowers that of y2 at horizons 0 and 3."""
    x = np.hstack([y[1:-1], y[:-2], np.ones((len(y) - 2, 1))])
    ols = np.linalg.lstsq(x, y[2:])[0]
    squares, root = (
        (y[2:] - x @ ols).T @ (y[2:] - x @ ols),
        np.linalg.cholesky(np.linalg.inv(x.T @ x)),
    )
    omegas = stats.invwishart(len(x) - 7, squares).rvs(60_000, rng)
    for omega, q in zip(omegas, stats.ortho_group(3).rvs(60_000, rng), strict=True):
        factor = np.linalg.cholesky(omega)
        phi = (ols + root @ rng.normal(size=(7, 3)) @ factor.T).T
        responses = [np.zeros((3, 3)), factor @ q]
        for _ in range(3):
            responses.append(phi[:, :3] @ responses[-1] + phi[:, 3:6] @ responses[-2])
        levels = np.cumsum(responses[1:], axis=0)
        if (levels[[0, 3], :2, 0] * [1, -1] > 0).all():
            yield np.concatenate([levels.ravel(), phi.ravel(), omega.ravel()])


@pytest.mark.calibration
def test_signs_on_one_shock_over_chosen_horizons_match_a_plain_loop():
    data = three_variables(22)
    model = bj.SignRestrictedVAR(
        data, 2, {"first": {"y1": "+", "y2": "-"}}, [0, 3], cumulative=True, reduced_form="flat"
    )
    fit = model.fit(draws=2500, progress=False)
    assert list(fit.posterior["shock"]) == ["first", "other 1", "other 2"]
    impact = fit.posterior["impact"].to_numpy()
    parts = [fit.irf(3, True).values, impact @ fit.posterior["B"].values, impact @ impact.mT]
    ours = np.hstack([part.reshape(10_000, -1) for part in parts])
    theirs = np.array(list(plain_loop(data.to_numpy(), np.random.default_rng(0))))
    assert stats.ks_2samp(ours, theirs).pvalue.min() > 1e-5
    assert 1 / fit.idata["sample_stats"]["candidates"].mean() == pytest.approx(
        2 * len(theirs) / 60_000, rel=0.05
    )
    with pytest.raises(ValueError, match="needs two variables"):
        fit.identified_set("y1", "y2")


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, pytest.param(3, marks=pytest.mark.calibration)])
def test_the_implicit_priors_of_a_rotation(n):
    data = three_variables(80).iloc[:, -n:]
    model = bj.SignRestrictedVAR(data, 2, {"a": {data.columns[0]: "+"}}, reduced_form="ols")
    fit = model.fit(progress=False)
    impact = fit.posterior["impact"].sel(variable="y3", shock="other 1").values.ravel()
    assert stats.kstest(impact, fit.implicit_prior("y3").cdf).pvalue > 1e-4
    squares = impact**2 / fit._problem.omega[-1, -1]
    assert stats.kstest(squares, stats.beta(0.5, (n - 1) / 2).cdf).pvalue > 1e-4
    ratios = fit.elasticity("y2", "y3").sel(shock="a").values.ravel()
    assert stats.kstest(ratios, fit.implicit_prior("y2", per="y3").cdf).pvalue > 1e-4
    assert (
        "prior before the signs"
        in fit.plot_implicit_prior("a", "y2").get_legend_handles_labels()[1]
    )


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "signs", [pytest.param(SIGNS, marks=pytest.mark.calibration), {"supply": SIGNS["supply"]}]
)
@pytest.mark.slow
def test_the_draws_fill_the_identified_set(signs, sign):
    data = market().eval(f"quantity = quantity + {sign} * price")
    fit = bj.SignRestrictedVAR(data, 2, signs, reduced_form="ols").fit(progress=False)
    for shock, ends in fit.identified_set("quantity", "price").groupby("shock"):
        draws = np.arctan(fit.elasticity("quantity", "price").sel(shock=shock).values.ravel())
        pieces = [draws[(low <= draws) & (draws <= high)] for low, high in np.arctan(ends.values)]
        assert sum(map(len, pieces)) == len(draws)
        np.testing.assert_allclose([[p.min(), p.max()] for p in pieces], np.arctan(ends), atol=0.01)
    assert fit.plot_implicit_prior("supply", "quantity", "price").has_data()


def test_signs_that_no_rotation_satisfies_are_named(monkeypatch):
    monkeypatch.setattr("bayesjax.svar.signs.problem.LONGEST_SEARCH", 2**14)
    data = market().eval("quantity = quantity - 2 * price")
    both_up = pd.DataFrame(1, ["price", "quantity"], ["a", "b"])
    with pytest.raises(bj.DataError, match=r"None of 16,384 .* fails most.* rises at horizon"):
        bj.SignRestrictedVAR(data, 2, both_up, {"b": 1}).fit(progress=False)


def test_tables_of_signs_in_several_spellings():
    def read(signs, zeros=None):
        return bj.SignRestrictedVAR(market(), 2, signs, zeros=zeros)._problem.signs.tolist()

    table = pd.DataFrame({"demand": [1, 1], "supply": [np.nan, -1]}, ["quantity", "price"])
    as_text = {"demand": SIGNS["demand"], "supply": {"price": "-"}}
    assert read(table) == read(table.T) == read(as_text) == [[1, -1], [1, 0]]
    assert read(table.fillna(0), zeros={}) == read(table)
    for wrong, message in [
        (table.rename({"price": "prise"}), "Did you mean 'price'"),
        (table.fillna(0), "a 0 for 'quantity' under 'supply'"),
        (table.replace(1, 2), "has the cell 2"),
        (table * np.nan, "restricts nothing"),
        (table.assign(third=1), "at most 2 shocks"),
        (table.to_numpy(), "must be a data frame"),
    ]:
        with pytest.raises(bj.DataError, match=message):
            read(wrong)
