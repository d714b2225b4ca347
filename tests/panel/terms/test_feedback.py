"""Covariates that respond to past outcomes."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesjax as bj
from bayesjax.panel.blocks.feedback import Feedback
from bayesjax.panel.families.categories import CumulativeLink
from bayesjax.panel.families.student import Student
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.terms import feedback
from tests.monte_carlo_error import LARGEST_Z, assert_same_distribution, worst
from tests.panel import helpers
from tests.panel.kernels import joint_feedback

LONG = pytest.mark.calibration
QUICK = {"draws": 300, "warmup": 300, "chains": 2, "progress": False}
ONE = {"priors": bj.panel.Priors(components=1)}


def world(seed=0, units=600, periods=8, strength=0.2, slope=0.0, kind="continuous"):
    """x and w respond to y's shocks, and z does not. All three share y's effect."""
    rng = np.random.default_rng(seed)
    effects, waves = rng.normal(size=units), [np.zeros((4, units))]
    for _ in range(periods + 20):
        (y, x, w, z), (v, *noise) = waves[-1], rng.normal(size=(4, units))
        y = 0.5 * y + slope * (x + w + z) + effects + v
        if kind == "binary":
            y = 1.0 * (y - 0.5 * effects > 0.25)
            v = 2 * y - 1
        x = 0.5 * x + 0.5 * effects + strength * v + 0.5 * noise[0]
        w = 1.0 * (0.5 * w - 0.25 + 0.3 * effects - 2 * strength * v + noise[1] > 0)
        waves.append(np.array([y, x, w, 0.5 * z + 0.5 * effects + 0.5 * noise[2]]))
    y, *others = np.swapaxes(waves[-periods:], 0, 1)
    return helpers.long(y, **dict(zip("xwz", others, strict=True)))


def picked(data, **switches):
    return helpers.model(data, None, **switches)._problem.layout.predetermined


DATA = world()


@pytest.fixture(scope="module")
def fit():
    return helpers.model(DATA, None, common="x", **ONE).fit(**QUICK)


def test_a_printed_fit_gives_the_choices_then_the_estimates_then_their_meanings(fit):
    _, choices, table, remarks = str(fit).split("\n\n")
    assert choices.startswith("The default picked") and "mean" in table.splitlines()[0]
    rows = [line.split()[0].partition("[")[0] for line in table.splitlines()[1:]]
    explained = ", ".join(line.partition(":")[0] for line in remarks.splitlines()).split(", ")
    assert rows[0] == "beta" and set(rows) <= set(explained)
    assert "feedback" in remarks.partition("summary() also has:")[2]


def test_feedback_is_found_and_leaves_no_bias(fit):
    assert "picked predetermined=['x']: later values go with" in str(fit)
    assert "predetermined, with an equation of its own" in str(fit)
    truths = {
        "beta[y.L1]": 0.5,
        "beta[x]": 0,
        "feedback[next x on y]": 0.2,
        "feedback[next x on x]": 0.5,
    }
    summary = fit.summary().loc[list(truths)]
    assert (abs(summary["mean"] - pd.Series(truths)) < 3 * summary["sd"]).all()
    assert summary.at["beta[x]", "sd"] < 0.05


def test_it_is_told_from_covariates_that_only_share_the_effect():
    assert picked(world(slope=0.3), common=["x", "w", "z"]) == ("x", "w")
    assert picked(world(kind="binary"), common="x") == ("x",)
    assert picked(world(units=40, periods=15, strength=0.5), common="x") == ("x",)
    assert picked(DATA, common="x", predetermined=[]) == ()
    assert picked(DATA, common="x", **bj.panel.PREDICTORS["Heterosk-NP-C"]) == ()
    alarms = [picked(world(seed, 150, strength=0), common="x") for seed in range(30)]
    assert sum(map(len, alarms)) <= stats.binom.ppf(0.995, 30, 0.1)


def test_the_covariates_likelihood_is_scipys():
    data = (
        world(units=40).sample(frac=0.9, random_state=0).assign(age=lambda d: d["year"] + d["id"])
    )
    problem = helpers.model(
        data, None, common=["x", "w", "age"], predetermined=["x", "w", "age"], time_effects=False
    )._problem
    term, paths = problem.terms.find(feedback.Feedback), problem.data.paths
    assert term.outcomes.tolist() == [0, 1]  # An age has no shocks.
    columns, used = term._centred(problem.design)

    def exact(values):
        total = stats.norm.logpdf(values, paths.prior_mean, paths.prior_sd).sum()
        for x, (*psi, _, log_omega, tau) in zip(columns, values, strict=False):
            residuals = x - np.tensordot(psi, columns[2:], 1)
            for own in (e[rows] for e, rows in zip(residuals.T, used.T, strict=True) if rows.any()):
                total += stats.multivariate_normal.logpdf(
                    own, cov=np.exp(2 * log_omega) * np.eye(len(own)) + tau**2
                )
        return total

    points = paths.guess, 0.8 * paths.guess + 0.05
    with jax.enable_x64(True):
        ours = [float(Feedback().log_prior({"feedback": point}, problem.data)) for point in points]
    assert np.diff(ours) == pytest.approx(np.diff([exact(point) for point in points]))


def test_the_units_effects_forecasts_and_files_have_the_covariates_part(fit, tmp_path):
    effects = fit.unit_posterior["effects"].mean("unit").to_numpy()
    np.testing.assert_allclose(effects, fit.posterior["effects_mean"], atol=1e-6)
    sds = fit.unit_posterior["effects"].std("unit").to_numpy()
    np.testing.assert_allclose(sds, fit.posterior["effects_sd"], atol=1e-6)
    assert fit.residuals().std() == pytest.approx(1, abs=0.04)
    own, new = fit.forecast(), fit.forecast(data=DATA)
    assert ((new.mean - own.mean) / own.sd).abs().max() < 0.1
    fit.save(tmp_path / "fit.nc")
    loaded = bj.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.forecast().to_frame(), own.to_frame())
    assert loaded.extend(10, progress=False).posterior.sizes["draw"] == 310


@LONG
@pytest.mark.parametrize("case", ["several", "gaps", "binary outcome", "own period", "tiles"])
def test_the_coefficients_are_right(case):
    data = world(1, 6000 if case == "tiles" else 1500, slope=0.3, kind=case.split()[0])
    switches = {"common": ["x", "w", "z"], "predetermined": ["x", "w"]}
    if case == "gaps":
        data = data.sample(frac=0.9, random_state=0)
    if case == "own period":
        data[["x", "w", "z"]] = data.groupby("id")[["x", "w", "z"]].shift()
        switches["covariate_lag"] = 0
    if case == "binary outcome":
        switches["family"] = bj.panel.Binary("probit")
    model = helpers.model(data, None, **switches, **ONE)
    assert (model._problem.tiles is not None) == (case == "tiles")
    beta = model.fit(500, 400, 2, progress=False).summary().filter(like="beta", axis=0)
    print(beta[["mean", "sd", "ess_bulk"]].round(3))
    assert (abs(beta["mean"] - [0.5, 0.3, 0.3, 0.3]) < 3.5 * beta["sd"]).all()


@LONG
def test_gibbs_agrees_with_nuts_in_either_precision():
    model = helpers.model(world(units=60), None, common="x", predetermined="x", **ONE)
    options = ({"sampler": "nuts"}, {}, {"dtype": "float32"})
    nuts, *others = (model.fit(1500, progress=False, **own).posterior for own in options)
    for gibbs in others:
        for name in ("beta", "feedback"):
            assert_same_distribution(nuts[name][..., -1], gibbs[name][..., -1], name)


JOINT = {
    "mixtures": Switches("mglrx", "dpm", Student(), True, components=3),
    "binary": Switches("mglrx", "common", CumulativeLink(False, "logit", 2), True, components=1),
}


@LONG
@pytest.mark.parametrize("case", JOINT)
def test_a_sweep_preserves_the_joint_distribution(case):
    z, name = worst(joint_feedback.z_scores(JOINT[case], 10_000))
    print(f"largest |z| {z:.2f}: {name}")
    assert z < LARGEST_Z


@LONG
def test_a_planted_error_is_caught(monkeypatch):
    monkeypatch.setattr(Feedback, "contribute", lambda self, cells, *_: cells)
    switches = Switches("mglrx", "common", Student(), True, components=1)
    z, name = worst(joint_feedback.z_scores(switches, 10_000))
    print(f"largest |z| {z:.2f}: {name}")
    assert z > LARGEST_Z
