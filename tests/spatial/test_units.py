"""A change of units or of origin changes the results only as algebra says."""

import jax
import numpy as np
import pytest

import bayesjax as bj
from tests.designs.spatial_panels import Design
from tests.spatial import dense
from tests.spatial.dense import model

Y_SCALE, X_SCALE = 1e3, -1e-2
DATA, MAPS = Design(10, 20, theta=0.5, tau=0.3, second_rho=0.1).simulate(0)
UNEQUAL = MAPS["a"] * np.linspace(0.5, 1.2, 20)[:, None]


def moved(data):
    return data.assign(y=Y_SCALE * (460 + data["y"]), x=X_SCALE * (2000 + data["x"]))


CASES = {
    "unit effects": {},
    "an intercept": {"fixed_effects": None, "durbin": True},
    "two-way": {"fixed_effects": "both", "weights": UNEQUAL, "durbin": True, "dynamic": True},
    "errors": {"fixed_effects": "both", "error": True, "lag": False, "variances": "unit"},
    "regimes": {"weights": MAPS, "durbin": True, "dynamic": True, "lagged_intercept": True},
    "unequal rows": {"fixed_effects": None, "weights": UNEQUAL, "lagged_intercept": True},
}


@pytest.mark.parametrize("case", CASES)
def test_the_estimates_and_the_posterior(case):
    options = {"weights": MAPS["a"]} | CASES[case]
    first, second = (model(data, "x", **options) for data in (DATA, moved(DATA)))
    before, after = (spatial.mle().summary() for spatial in (first, second))
    ratios = before.index.map(
        lambda name: Y_SCALE / X_SCALE if name in ("x", "W.x") else Y_SCALE ** ("intercept" in name)
    ).to_series(before.index)
    kept = before.index.drop("intercept", errors="ignore")
    np.testing.assert_allclose(after["estimate"][kept], (before["estimate"] * ratios)[kept], 1e-4)
    np.testing.assert_allclose(after["se"][kept], (before["se"] * ratios.abs())[kept], 1e-4)
    params = first.initial_params(0)
    signs = np.sign(ratios[first._problem.sample.coefs].to_numpy())
    with jax.enable_x64(True):
        height = second.log_density(params | {"beta": signs * params["beta"]})
        assert float(height) == pytest.approx(float(first.log_density(params)), abs=1e-6)


def test_regimes_get_a_lagged_intercept_where_the_origin_would_decide():
    data, maps = Design(10, 50, second_rho=0.1).simulate(0)
    far = model(data.eval("y = y + 460"), "x", weights=maps)
    expected = model(data, "x", weights=maps, lagged_intercept=True).mle()
    np.testing.assert_allclose(far.mle().params, expected.params, rtol=1e-5)
    assert "W.intercept is W times a constant" in repr(far)
    assert far.mle().impacts().index.tolist() == [("a", "x"), ("b", "x")]
    for options in ({"lagged_intercept": False}, {"priors": "paper"}):
        assert "intercept" not in repr(model(data.eval("y = y + 3"), "x", weights=maps, **options))


def test_one_matrix_gets_it_only_where_the_data_reject_the_model_without_it():
    design = Design(5, 50, is_binary=True, effect_sd=0, options={"fixed_effects": None})
    false_alarms = sum("W.intercept" in repr(design.model(seed)) for seed in range(40))
    assert false_alarms <= 3
    data, weights = design.simulate(0)
    far = model(data.eval("y = y + 460"), "x", weights=weights, fixed_effects=None).mle()
    assert abs(far.params["rho"] - design.rho) < 4 * far.std_errors["rho"]


@pytest.mark.slow
def test_forecasts_impacts_and_marginal_likelihoods():
    found = []
    for data in (DATA, moved(DATA).eval("x = -x")):
        fit = model(data.query("time < 9"), "x", **CASES["regimes"]).fit(200, 50, 1, progress=False)
        evidence = bj.spatial.compare({"only": fit}, draws=1000)["log_marginal_likelihood"].item()
        found.append((fit.forecast(2, data.drop(columns="y")), fit.impacts()["total"], evidence))
    (paths, impacts, evidence), (moved_paths, moved_impacts, moved_evidence) = found
    np.testing.assert_allclose(moved_paths / Y_SCALE - 460, paths, atol=1e-5)
    np.testing.assert_allclose(moved_impacts * -X_SCALE / Y_SCALE, impacts, rtol=1e-5)
    assert evidence - moved_evidence == pytest.approx(20 * 7 * np.log(Y_SCALE))


@pytest.mark.slow
def test_forecasts_keep_each_regimes_level():
    data = DATA.eval("y = y + 460 + 50 * a")
    fit = model(data.query("time < 9"), "x", **CASES["regimes"]).fit(200, 50, 1, progress=False)
    means = fit.forecast(2, data.drop(columns="y")).mean("unit")
    actual = data.query("time >= 9").groupby("time")["y"].mean().to_numpy()
    assert (abs(means.mean("sample") - actual) < 4 * means.std("sample")).all()
    assert means.std("sample").max() < 2


@pytest.mark.slow
def test_a_marginal_likelihood_does_not_depend_on_how_the_regressors_are_combined():
    data = dense.DATA.eval("mixed = x1 + x2 / 1000")
    fits = {name: model(data, ["x1", name]).fit(progress=False) for name in ("x2", "mixed")}
    table = bj.spatial.compare(fits)
    assert np.ptp(table["log_marginal_likelihood"]) < 5 * np.hypot(*table["mcse"])


def test_a_formula_has_the_regressors_of_the_same_period_and_adds_no_lag():
    keys = {"unit": "unit", "time": "time", "weights": MAPS["a"], "variances": "common"}
    found = bj.SpatialPanelModel.from_formula("y ~ x", DATA, **keys).mle().params
    assert found.index.tolist() == ["rho", "x"]
    np.testing.assert_allclose(found, model(DATA, "x", weights=MAPS["a"]).mle().params)
    with pytest.raises(ValueError, match="switches for lags"):
        bj.SpatialPanelModel.from_formula("y ~ lag(y) + x", DATA, **keys)
