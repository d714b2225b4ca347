"""Outcomes that repeat their last value."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayesjax as bj
from bayesjax.errors import silenced
from bayesjax.panel.blocks.stickiness import Stickiness
from bayesjax.panel.families.categories import CumulativeLink
from bayesjax.panel.families.counts import NegativeBinomial
from bayesjax.panel.families.student import Student
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.laws.atoms import WithAtoms
from bayesjax.panel.laws.counts import CountLaw
from bayesjax.panel.laws.predictive import Predictive
from tests.monte_carlo_error import LARGEST_Z, Z, assert_same_distribution, worst
from tests.panel import helpers
from tests.panel.kernels import joint_sticky

LONG = pytest.mark.calibration
QUICK = {"draws": 300, "warmup": 300, "chains": 2, "progress": False}
ONE = {"priors": bj.panel.Priors(components=1)}


def calvo(seed=0, units=300, periods=9):
    """Units differ in how often they change. Then y = 0.5 y.L1 + x.L1 + effect + shock."""
    rng = np.random.default_rng(seed)
    stays, effects = rng.beta(3, 2, units), rng.normal(size=units)
    x, y = rng.normal(size=(periods, units)), [2 * effects + rng.normal(size=units)]
    for t in range(1, periods):
        change = 0.5 * y[-1] + x[t - 1] + effects + 0.6 * rng.normal(size=units)
        y.append(np.where(rng.uniform(size=units) < stays, y[-1], change))
    return np.array(y), x, stays


def menu_costs(seed, units=1000, periods=11):
    """A firm moves its price to a drifting target once the gap is worth its own cost."""
    rng = np.random.default_rng(seed)
    costs, target = rng.lognormal(-2.1, 0.4, units), rng.normal(size=units)
    prices = [target]
    for _ in range(periods + 10):
        target = target + 0.01 + 0.06 * rng.normal(size=units)
        prices.append(np.where(abs(target - prices[-1]) > costs, target, prices[-1]))
    return np.array(prices[-periods:])


def households(seed=0, units=300, periods=9):
    rng = np.random.default_rng(seed)
    y = [1 + rng.poisson(1.7, units)]
    for _ in range(periods - 1):
        moved = 1 + rng.poisson(0.5 * y[-1] + 0.4)
        y.append(np.where(rng.uniform(size=units) < 0.87, y[-1], moved))
    return 1.0 * np.array(y)


def ratings(seed=0, units=300, periods=9):
    rng = np.random.default_rng(seed)
    y = [rng.integers(1, 21, units)]
    for _ in range(periods - 1):
        moved = np.clip(y[-1] + rng.choice([-6, -4, -3, -2, -1, 1, 2, 3, 4, 6], units), 1, 20)
        y.append(np.where(rng.uniform(size=units) < 0.9, y[-1], moved))
    return 1.0 * np.array(y)


Y, X, STAYS = calvo()
LAST, NEXT = pd.Series(Y[-2]), pd.Series(Y[-1])
DATA = helpers.long(Y[:-1], x=X[:-1])
FUTURE = (
    helpers.long(np.zeros((11, 300)), x=np.zeros((11, 300))).query("year > 7").drop(columns="y")
)


@pytest.fixture(scope="module")
def fit():
    return helpers.model(DATA, None, common="x", **ONE).fit(**QUICK, log_likelihood=True)


def test_a_law_with_an_atom_is_that_of_quadrature():
    base = Predictive(np.array([[0.0], [1.0]]), np.array([[1.0], [0.5]]), np.array([[5.0], [9.0]]))
    law = WithAtoms(base, np.array([[0.4]]), np.array([[0.6]]))

    def cdf(y):
        return 0.6 * (y >= 0.4) + 0.2 * (stats.t.cdf(y, 5) + stats.t.cdf(y, 9, 1, 0.5))

    for y in (-1.0, 0.4, 2.0):
        square = lambda z, y=y: (cdf(z) - (z >= y)) ** 2  # noqa: E731
        exact = integrate.quad(square, -60, 60, points=[y, 0.4], limit=200)[0]
        assert law.crps(np.array([y])) == pytest.approx(exact, rel=2e-3)
        assert law.cdf(np.array([y])) == pytest.approx(cdf(y))
    assert [cdf(law.quantile(p)[0]) for p in (0.05, 0.95)] == pytest.approx([0.05, 0.95], abs=1e-6)
    assert law.quantile(0.3) == law.quantile(0.7) == 0.4
    densities = [0.6, 0.2 * (stats.t.pdf(2, 5) + stats.t.pdf(2, 9, 1, 0.5))]
    assert np.exp(law.logpdf(np.array([0.4, 2.0]))) == pytest.approx(densities)
    draws = law.sample(100_000, np.random.default_rng(0))
    assert [draws.mean(), draws.std()] == pytest.approx([law.mean()[0], law.sd()[0]], abs=0.015)


def test_counts_with_several_atoms_agree_with_their_table():
    rng = np.random.default_rng(0)
    base = CountLaw(
        np.array([rng.uniform(2, 5, (40, 3)), np.full((40, 3), 6.0), np.zeros((40, 3))])
    )
    weights = np.vstack([np.full(3, 0.5), np.full((40, 3), 0.2 / 40)])
    law = WithAtoms(base, 1.0 * rng.poisson(4, (41, 3)), weights)
    table, y = law.table().to_numpy(), np.array([0.0, 3, 9])
    k, cdf = np.arange(table.shape[1]), table.cumsum(axis=1)
    assert law.mass(y) == pytest.approx(table[range(3), y.astype(int)])
    assert law.mean() == pytest.approx(table @ k)
    assert law.quantile(0.8) == pytest.approx(np.sum(cdf < 0.8, axis=1))
    assert law.crps(y) == pytest.approx(np.sum((cdf - (k >= y[:, None])) ** 2, axis=1), abs=0.015)


def test_the_coefficients_and_the_units_stickiness_are_recovered(fit):
    assert "picked sticky=True" in str(fit)
    summary = fit.summary().loc[["beta[y.L1]", "beta[x]", "stay_probability"]]
    assert (abs(summary["mean"] - [0.5, 1, STAYS.mean()]) < 4 * summary["sd"]).all()
    effects = fit.marginal_effects(draws=200)
    truths = [STAYS.mean() + 0.5 * (1 - STAYS.mean()), 1 - STAYS.mean()]
    assert (abs(effects["mean"] - truths) < 4 * effects["sd"]).all()
    assert fit.long_run().loc["x", "50%"] == pytest.approx(2, abs=0.3)
    # The best that a unit's seven periods allow is the beta posterior's mean.
    best = (3 + np.sum(np.diff(Y[:-1], axis=0) == 0, axis=0)) / 12
    assert np.std(np.exp(fit.forecast().logpdf(LAST)) - best) < 0.05


def test_later_steps_are_those_of_the_paths(fit):
    forecast, size = fit.forecast(3, FUTURE), 4000
    paths = forecast.paths(size, seed=1).to_numpy()
    for place, step in enumerate(forecast.steps):
        unchanged = np.mean(paths[:, place] == LAST.to_numpy(), axis=0)
        assert np.exp(step.logpdf(LAST)).to_numpy() == pytest.approx(unchanged, abs=0.08)
        assert np.exp(step.logpdf(LAST)).mean() == pytest.approx(unchanged.mean(), abs=0.005)
        for cut in (LAST - 1, LAST + 0.3):
            below = np.mean(paths[:, place] <= cut.to_numpy())
            assert step.cdf(cut).mean() == pytest.approx(below, abs=0.008)
    assert (forecast.steps[0].quantile(0.5) == LAST).mean() > 0.5
    pair = fit.forecast().aggregate(pd.Series(np.arange(300) // 2), how="sum")
    both = np.exp(fit.forecast().logpdf(LAST)).groupby(np.arange(300) // 2).prod()
    sums = LAST.groupby(np.arange(300) // 2).sum()
    assert np.exp(pair.logpdf(sums)).to_numpy() == pytest.approx(both, abs=0.04)


def test_residuals_checks_and_new_units_allow_for_the_atom(fit):
    assert stats.kstest(fit.residuals(), "norm").pvalue > 1e-4
    assert fit.check().loc["share unchanged", "p"] > 0.01
    own, new = fit.forecast(), fit.forecast(data=DATA)
    assert ((new.mean - own.mean) / own.sd).abs().max() < 0.15
    for ax in (own.plot(actual=NEXT), own.plot_pit(NEXT), fit.forecast(2, FUTURE).plot_fan()):
        ax.figure.canvas.draw()
        plt.close(ax.figure)
    assert "% at" in own.plot().get_legend().get_texts()[0].get_text()


def test_a_units_likelihood_has_the_repeats_probabilities(fit):
    """A unit that never changes has no other part."""
    still = np.flatnonzero(np.ptp(Y[:-1], axis=0) == 0)[0]
    history = DATA.query("id == @still")
    with silenced():
        chances = [fit.forecast(data=history[:t]).logpdf(Y[0, still]).item() for t in range(1, 8)]
    logs = fit.idata["log_likelihood"]["y"].sel(unit=still)
    assert logs.mean().item() == pytest.approx(sum(chances), abs=0.1)


def test_a_mass_is_never_set_beside_a_density(fit):
    plain = helpers.fit(DATA, common="x")
    with pytest.warns(bj.DataWarning, match="log score of 'plain' is left out"):
        table = bj.panel.compare({"sticky": fit.forecast(), "plain": plain.forecast()}, NEXT)
    assert table["lps"].isna().tolist() == [False, True] and table["crps"].is_monotonic_increasing
    with pytest.raises(ValueError, match="probabilities and others densities"):
        bj.panel.loo({"sticky": fit, "plain": plain})


def test_it_is_saved_extended_and_updated(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bj.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.forecast().to_frame(), fit.forecast().to_frame())
    assert loaded.extend(10, progress=False).posterior.sizes["draw"] == 310
    whole = helpers.long(Y, x=X)
    updated = loaded._with_rows(whole.query("year == 8"))
    fresh = helpers.model(whole, None, common="x", **ONE)._problem
    np.testing.assert_allclose(updated.data.repeats.signed, fresh.data.repeats.signed, atol=1e-9)


def test_gaps_are_explained_from_the_last_observed_outcome():
    y = np.where(np.random.default_rng(1).uniform(size=Y.shape) < 0.15, np.nan, Y)
    y[3], y[-2] = np.nan, Y[-2]
    problem = helpers.model(helpers.long(y[:-1]), None, **ONE)._problem
    assert not problem.design.rows.is_missing.any()
    assert problem.design.rows.has_equation.sum() == np.sum(~np.isnan(y[:-1])) - 300
    seen = helpers.long(y[:-1]).groupby("id")["y"].diff()
    assert problem.data.equations.observed.sum() == (seen.abs() > 0).sum()


@pytest.mark.parametrize(
    ("switches", "message"),
    [
        ({"effects": "flat"}, "never changes would have no posterior"),
        ({"family": bj.panel.Count("x")}, "cannot stay put"),
    ],
)
def test_what_cannot_be_sticky_is_named(switches, message):
    with pytest.raises(ValueError, match=message):
        helpers.model(DATA, None, sticky=True, **switches)


@pytest.mark.parametrize("world", [households, pytest.param(ratings, marks=LONG)])
def test_whole_numbers_get_their_share_of_no_change(world):
    y = world()
    fit = bj.PanelModel.auto(helpers.long(y[:-1]), "y", "id", "year").fit(**QUICK)
    forecast, last = fit.forecast(3), pd.Series(y[-2])
    assert "picked sticky=True" in str(fit)
    unchanged = np.exp(forecast.steps[0].logpdf(last)).mean()
    assert unchanged == pytest.approx(np.mean(np.diff(y, axis=0) == 0), abs=0.03)
    paths = forecast.paths(2000).to_numpy()[:, -1]
    shares = [np.mean(paths == value) for value in forecast.probabilities().columns]
    assert forecast.probabilities().mean().to_numpy() == pytest.approx(shares, abs=0.01)
    assert forecast.score(last)["rps"] > 0 and fit.marginal_effects(draws=50).iloc[0, 0] > 0.7
    assert stats.kstest(fit.residuals(), "norm").pvalue > 1e-4


@LONG
@pytest.mark.parametrize("build", [bj.PanelModel, bj.PanelModel.auto])
def test_intervals_cover_under_menu_costs(build):
    prices = menu_costs(0)
    fit = build(helpers.long(prices[:-3]), "y", "id", "year").fit(progress=False)
    rng = np.random.default_rng(0)
    for step, actual in zip(fit.forecast(3).steps, map(pd.Series, prices[-3:]), strict=True):
        law = step._predictive
        pits = law.cdf(actual.to_numpy()) - rng.uniform(size=1000) * law.mass(actual.to_numpy())
        inside = np.mean(abs(pits - 0.5) < 0.45)
        print(f"{step.score(actual)['coverage']:.3f} covered; {inside:.3f} of the PITs inside")
        assert step.score(actual)["coverage"] > 0.87 and abs(inside - 0.9) < Z * 0.3 / 1000**0.5


@LONG
@pytest.mark.parametrize("world", [lambda **sizes: calvo(**sizes)[0], households])
def test_gibbs_agrees_with_nuts_in_either_precision(world):
    y = world(units=60)
    family = {"family": "count"} if world is households else {}
    y[2, :9] = np.nan
    model = helpers.model(helpers.long(y), None, sticky=True, **family, **ONE)
    options = ({"sampler": "nuts"}, {}, {"dtype": "float32"})
    nuts, *others = (model.fit(1500, progress=False, **own).posterior for own in options)
    for gibbs in others:
        for name in ("beta", "stickiness"):
            assert_same_distribution(nuts[name][..., 0], gibbs[name][..., 0], name)


def sticky(likelihood, variances="common"):
    return Switches("mglrx", variances, likelihood, True, components=1, sticky=True)


JOINT = {
    "continuous": sticky(Student(), "dpm"),
    "counts": sticky(NegativeBinomial(True, True, True)),
    "ordinal": sticky(CumulativeLink(True, "logit", 4)),
}


@LONG
@pytest.mark.parametrize("case", JOINT)
def test_a_sweep_preserves_the_joint_distribution(case):
    z, name = worst(joint_sticky.z_scores(JOINT[case], 10_000))
    print(f"largest |z| {z:.2f}: {name}")
    assert z < LARGEST_Z


@LONG
def test_a_planted_error_is_caught(monkeypatch):
    right = Stickiness.log_prior

    def halved(self, draw, data):
        return right(
            self, draw, data._replace(repeats=data.repeats._replace(signed=data.repeats.signed / 2))
        )

    monkeypatch.setattr(Stickiness, "log_prior", halved)
    assert worst(joint_sticky.z_scores(JOINT["continuous"], 3000))[0] > LARGEST_Z
