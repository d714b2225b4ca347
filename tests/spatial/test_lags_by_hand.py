"""Regressors that were made from W or from past outcomes are corrected for, or named."""

import jax
import numpy as np
import pytest

import bayesjax as bj
from tests.designs.spatial_panels import Design
from tests.monte_carlo_error import Z, assert_moments
from tests.spatial import dense
from tests.spatial.dense import DATA, W, model
from tests.spatial.helpers import wide

LAGS = DATA.assign(
    near=3 + (wide(DATA, "x1") @ W.T).T.ravel() / 100,
    neighbours=(wide(DATA, "y") @ W.T).T.ravel(),
    last=DATA.groupby("unit")["y"].shift(),
    older=DATA.groupby("unit")["y"].shift(2),
).assign(near_last=lambda data: data.groupby("unit")["neighbours"].shift())
LATER = LAGS.query("time > 0")


@pytest.mark.parametrize(
    ("name", "options", "message", "remedy"),
    [
        ("near", {}, r"'near' is W times 'x1'.*durbin=\['x1'\]", {"durbin": ["x1"]}),
        ("neighbours", {"lag": False}, "'neighbours' is W times the outcome.*lag=True", {}),
        ("last", {}, "make up 'last', so the missing values.*dynamic=True", {"dynamic": True}),
        ("older", {}, "'older' is 'y', 2 periods earlier.*dynamic=True", {"dynamic": True}),
        ("near_last", {}, "is W times 'y', 1 period earlier.*dynamic=True", {"dynamic": True}),
    ],
)
def test_a_lag_that_a_switch_should_add_is_named(name, options, message, remedy):
    with pytest.raises(bj.DataError, match=message):
        model(LAGS, ["x1", name], **options)
    assert model(LAGS, "x1", **remedy).mle().params.notna().all()


def test_other_time_lags_are_taken_as_given_under_the_papers_priors_or_with_no_fixed_effects():
    for options in ({"priors": "paper"}, {"fixed_effects": None}):
        assert "older" in model(LAGS.dropna(), ["last", "older"], **options).mle().params


def test_ordinary_regressors_are_not_taken_for_lags():
    design = Design(6, 30, effect_sd=1e4, x_persistence=0.95, x_trend_sd=1, x_rho=0.9)
    for seed in range(20):
        data, weights = design.simulate(seed)
        data = data.assign(x_before=data.groupby("unit")["x"].shift()).dropna()
        spatial = model(data, ["x", "x_before"], weights=weights)
        assert spatial._problem.sample.feedback is None


def test_a_regime_and_its_interactions_are_not_taken_for_lags():
    data, weights = Design(12, 20, second_rho=0.2).simulate(0)
    data = data.eval("policy = sin(time)").eval("policy_in_a = policy * a")
    spatial = model(data, ["a", "policy", "policy_in_a"], weights=weights, fixed_effects=None)
    assert spatial.mle().params.notna().all()


@pytest.mark.parametrize("corrected", [False, True])
def test_the_last_outcome_in_other_units_gives_the_dynamic_model(corrected):
    by_hand = model(LATER.eval("last = 7 - last / 4"), ["last", "x1"], durbin="last")
    found, expected = by_hand.mle(corrected=corrected), model(dynamic=True).mle(corrected=corrected)
    units = np.array([1, -1 / 4, 1, -1 / 4])
    order = ["rho", "y.L1", "x1", "W.y.L1"]
    np.testing.assert_allclose(found.params * units, expected.params[order], rtol=1e-6)
    np.testing.assert_allclose(found.std_errors * abs(units), expected.std_errors[order], rtol=1e-5)
    assert "Past values of 'y' make up 'last'" in repr(found)


def test_growth_on_its_level_has_the_posterior_of_the_dynamic_model_of_the_level():
    """There tau = 1 + beta and eta = theta - rho."""
    growth = model(LATER.eval("y = y - last"), ["last", "x1"], durbin="last")
    levels, gaps = model(dynamic=True), []
    ratio = growth._problem.scales[-1] / levels._problem.scales[-1]
    low, high = dense.ends(W)
    for params in map(growth.initial_params, range(4)):
        beta, slope, theta = params["beta"]
        rho = low + (high - low) / (1 + np.exp(-params["logit_rho"].item()))
        same = params | {
            "beta": np.array([slope * ratio, 1 + beta, theta - rho]),
            "log_sigma2": params["log_sigma2"] + 2 * np.log(ratio),
        }
        with jax.enable_x64(True):
            gaps.append(float(growth.log_density(params) - levels.log_density(same)))
    assert np.ptp(gaps) < 1e-6


@pytest.mark.slow
def test_gibbs_agrees_with_quadrature_with_the_last_outcome_as_a_regressor(tmp_path):
    options = {"dynamic": True, "lag": False}
    points = [{"tau": tau, "eta": 0.0} for tau in np.linspace(-1, 1.5, 101)]
    first, second = dense.posterior_means(DATA, options, points)[1]["tau"]
    model(LATER, ["last", "x1"], lag=False).fit(3000, progress=False).save(tmp_path / "fit.nc")
    fit = bj.load(tmp_path / "fit.nc", model=model(LATER, ["last", "x1"], lag=False))
    assert_moments(fit.posterior["beta"].sel(coef="last"), first, second - first**2)


def test_convergence_is_not_overstated():
    design = Design(20, 50, rho=0.3, tau=0.9, eta=-0.3, is_growth=True)
    fits = [design.model(seed) for seed in range(10)]
    ours, plain = (
        np.array([spatial.mle(corrected=flag).params["level"] for spatial in fits]) + 0.1
        for flag in (True, False)
    )
    assert abs(ours.mean()) < Z * ours.std(ddof=1) / np.sqrt(len(fits)) < -plain.mean()
