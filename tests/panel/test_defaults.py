"""With no options, the data decide the answer: on panels that our priors did not generate."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import log_ndtr, logsumexp

import bayesjax as bj
from bayesjax.panel import Binary, PanelFit, Priors
from tests.panel import helpers

LONG = pytest.mark.calibration
ONE = {"priors": Priors(components=1)}


def fitted(data, build=bj.PanelModel, **switches):
    return build(data, "y", "id", "year", **switches).fit(500, 300, 2, progress=False)


def assert_near(fit, name, truth, widest):
    """Within four posterior sds, which themselves are no larger than the data warrant."""
    mean, sd = fit.summary().loc[name, ["mean", "sd"]]
    assert abs(mean - truth) < 4 * sd and sd < widest, (mean, sd)


def stationary(rng, beta, effects, periods):
    y = [effects / (1 - beta) + rng.normal(size=len(effects)) / np.sqrt(1 - beta**2)]
    for _ in range(periods - 1):
        y.append(beta * y[-1] + effects + rng.normal(size=len(effects)))
    return np.array(y)


@pytest.mark.parametrize(
    "switches",
    [
        {"effects": "mglrx", "variances": "common", "shocks": "normal", "time_effects": False}
        | ONE,
        pytest.param({}, marks=LONG),
        pytest.param({"condition_on": "y"} | ONE, marks=LONG),
        pytest.param({"build": bj.PanelModel.auto}, marks=LONG),
    ],
)
def test_large_effects_do_not_pass_for_persistence(switches):
    rng = np.random.default_rng(0)
    y = stationary(rng, 0.5, 3 * rng.normal(size=100), 8)
    assert_near(fitted(helpers.long(y), **switches), "beta[y.L1]", 0.5, 0.08)


@LONG
def test_a_steady_common_trend_is_forecast():
    rng = np.random.default_rng(0)
    y = stationary(rng, 0.5, rng.normal(size=100), 11) + 5 * np.arange(11)[:, None]
    forecast = fitted(helpers.long(y[:8]), **ONE).forecast(3)
    assert abs(forecast.mean.mean() - y[10].mean()) < 1.5
    assert np.ptp(forecast.quantile([0.05, 0.95]), axis=1).mean() < 7


@LONG
@pytest.mark.parametrize("build", [bj.PanelModel, bj.PanelModel.auto])
def test_counts_that_grow_by_a_fifth_go_on_growing(build):
    rng = np.random.default_rng(0)
    means = rng.lognormal(1.5, 0.7, 200) * 1.2 ** np.arange(11)[:, None]
    fit = fitted(helpers.long(rng.poisson(means[:8])), build, family="count")
    low, middle, high = np.ravel(fit.forecast(3).aggregate(how="sum").quantile([0.05, 0.5, 0.95]))
    total = means[10].sum()
    assert low < total < high and abs(middle / total - 1) < 0.1 and high / low < 1.5


@LONG
def test_a_covariate_that_is_mostly_a_common_trend():
    rng = np.random.default_rng(0)
    effects = rng.normal(size=100)
    x = 30 * np.arange(9)[:, None] + effects + rng.normal(size=(9, 100))
    y = [x[0] + effects + rng.normal(size=100)]
    for period in range(1, 9):
        y.append(0.5 * y[-1] + x[period - 1] + effects + rng.normal(size=100))
    fit = fitted(helpers.long(np.array(y), x=x), common="x", **ONE)
    assert_near(fit, "beta[x]", 1.0, 0.06)
    assert_near(fit, "beta[y.L1]", 0.5, 0.05)


def test_a_square_does_not_depend_on_where_its_variable_has_its_zero():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6, 40))
    y = x**2 + rng.normal(size=40) + rng.normal(size=x.shape)
    options = {"common": ["x", "square"], "covariate_lag": 0}
    for shift in (0, 2000):
        fit = helpers.fit(helpers.long(y, x=x + shift, square=(x + shift) ** 2), **options)
        assert_near(fit, "beta[square]", 1.0, 0.1)


def probit_by_quadrature(y):
    """Maximum likelihood, with its standard errors, for the lag, the first outcome and the sd."""
    nodes = np.linspace(-6, 6, 241)
    patterns, counts = np.unique(y, axis=1, return_counts=True)

    def loss(point):
        lag, first, sd, intercept = point
        index = (intercept + lag * patterns[:-1] + first * patterns[0])[..., None] + sd * nodes
        terms = log_ndtr((2 * patterns[1:, :, None] - 1) * index).sum(axis=0)
        return -counts @ logsumexp(terms, axis=-1, b=stats.norm.pdf(nodes))

    best, steps = optimize.minimize(loss, [0.5, 3, 2, -1.5]).x, 1e-3 * np.eye(4)
    curvature = [
        [
            loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b)
            for a in steps
        ]
        for b in steps
    ]
    return best[:3], np.sqrt(np.diag(np.linalg.inv(np.array(curvature) / 4e-6)))[:3]


@LONG
def test_a_probit_with_very_large_effects_agrees_with_maximum_likelihood():
    rng = np.random.default_rng(0)
    effects, y = 4 * rng.normal(size=540), [np.zeros(540)]
    for _ in range(30):
        y.append(1.0 * (0.5 * y[-1] + effects + rng.normal(size=540) > 0))
    y = np.array(y[-8:])
    model = helpers.model(helpers.long(y), None, family=Binary("probit"), time_effects=False)
    names = ["beta[y.L1]", "initial_conditions[y.first]", "effects_residual_sd"]
    means = model.fit(4000, progress=False).summary()["mean"][names]
    best, errors = probit_by_quadrature(y)
    print(best, errors, ((means - best) / errors).round(2).to_dict())
    assert (abs(means - best) / errors < 0.3).all()


@pytest.mark.parametrize(
    "switches", [{"variances": "common", "shocks": "normal"} | ONE, pytest.param({}, marks=LONG)]
)
@pytest.mark.filterwarnings("error::bayesjax.DataWarning")
def test_a_formula_means_what_it_says(switches):
    """x acts at once and is linked to the effects. z never changes, and is not."""
    rng = np.random.default_rng(0)
    effects, z = rng.normal(size=(2, 200))
    x = effects + rng.normal(size=(6, 200))
    data = helpers.long(x + z + effects + rng.normal(size=x.shape), x=x, z=z + 0 * x)
    model = bj.PanelModel.from_formula(
        "y ~ x + z + (1 | id)", data, time="year", time_effects=False, **switches
    )
    fit = model.fit(500, 300, 2, progress=False)
    assert fit.posterior["coef"].values.tolist() == ["x", "z"]
    assert "1,200 observations" in repr(fit) and "own period: x, z" in repr(fit)
    assert_near(fit, "beta[x]", 1.0, 0.04)
    assert_near(fit, "beta[z]", 1.0, 0.06)


def test_too_few_periods_for_a_mixture_get_one_component():
    rng = np.random.default_rng(0)
    short, long = (helpers.long(stationary(rng, 0.5, rng.normal(size=200), n)) for n in (4, 8))
    for build in (bj.PanelModel, bj.PanelModel.auto):
        assert "picked priors=Priors(components=1)" in repr(build(short, "y", "id", "year"))
    assert "one component" not in repr(helpers.model(long, None))
    for given in ({"effects": "mglrx"}, {"priors": Priors(components=5)}, {"priors": "paper"}):
        assert "one component" not in repr(helpers.model(short, None, **given))
    apart = rng.choice([-5, 5], 200) + rng.normal(size=(4, 200))
    apart[0] = rng.normal(size=200)
    assert "one component" not in repr(helpers.model(helpers.long(apart), None))


def test_auto_does_not_let_a_short_history_mimic_large_effects():
    """With one, chains settle at a beta of 1.36 as often as at the true 0.95."""
    rng = np.random.default_rng(0)
    effects, y = 3 * rng.normal(size=1000), [rng.normal(size=1000)]
    for _ in range(3):
        y.append(0.95 * y[-1] + effects + rng.normal(size=1000))
    switches = bj.PanelModel.auto(
        helpers.long(np.array(y)), "y", "id", "year"
    )._problem.specification
    assert (switches.history, switches.volatility) == (0, False)


@pytest.mark.parametrize("build", [bj.PanelModel, bj.PanelModel.auto])
def test_counts_of_very_unequal_units_keep_their_mixture(build):
    rng = np.random.default_rng(0)
    for sd, has_mixture in ((0.3, False), (1.5, True)):
        data = helpers.long(rng.poisson(np.exp(0.5 + sd * rng.normal(size=200)), (8, 200)))
        model = build(data, "y", "id", "year", family="count")
        assert ("one component" not in repr(model)) == has_mixture


def test_the_plain_model_sees_a_binary_or_bounded_outcome_unless_told_its_shocks():
    latent = helpers.panel()
    cases = {
        "family='binary'": 1 * (latent["y"] > 5),
        "lower=3.0": latent["y"].clip(lower=3),
        "upper=7.0": latent["y"].clip(upper=7),
    }
    for switch, y in cases.items():
        assert f"The default picked {switch}" in repr(helpers.model(latent.assign(y=y), None))
        assert "picked" not in repr(helpers.model(latent.assign(y=y), None, shocks="normal"))


def test_levels_that_need_a_transform_are_refused_with_remedies_that_work():
    rng = np.random.default_rng(0)
    data = helpers.long(np.exp(rng.normal(0, 2, 80) + rng.normal(0, 0.3, (6, 80))))
    with pytest.raises(bj.DataError, match=r"times as much.*transform='log'.*shocks='student'"):
        helpers.model(data, None)
    assert "of log(y)" in repr(helpers.model(data, None, transform="log"))
    assert "of y" in repr(helpers.model(data, None, shocks="student"))


@pytest.mark.parametrize("rival", [{"effects": "flat"}, {"effects": "dpm"}, {"condition_on": "y"}])
def test_a_predetermined_that_would_be_ignored_is_refused(rival):
    options = {"common": "x", "predetermined": "x"}
    with pytest.raises(ValueError, match=f"predetermined.*cannot combine with {next(iter(rival))}"):
        helpers.model(helpers.panel(), None, **options | rival)
    helpers.model(helpers.panel(), None, **options, condition_on=["y", "x"])


def test_many_long_gaps_are_refused_and_a_few_are_not():
    data = helpers.panel(100, 24)
    is_in_gap = data["year"].between(1994, 2009)
    spells = data[~is_in_gap]
    with pytest.raises(bj.DataError, match=r"100 units .* after a gap of more than 10.*each spell"):
        helpers.model(spells, None)
    helpers.model(spells.assign(id=spells["id"] + 100 * (spells["year"] > 2000)), None)
    helpers.model(data[~(is_in_gap & (data["id"] < 5))], None)


def test_a_checkpoint_of_a_continuous_model_is_not_taken_for_the_count_that_auto_picks():
    data = helpers.panel().assign(y=lambda frame: frame["h"].round())
    build = partial(bj.PanelModel.auto, data, "y", "id", "year")
    stored = build(family=None)._problem
    assert "negative binomial" in repr(build())
    assert PanelFit._matching(build()._problem, stored) is None
    assert PanelFit._matching(build(family=None)._problem, stored) is not None


@pytest.mark.parametrize(
    "switches", [{}, {"time_effects": False}, {"lags": 0}, {"family": "count"}, {"lags": 2}]
)
def test_the_samplers_see_the_same_problem_in_any_units(switches):
    data = helpers.panel(periods=7).assign(z=lambda frame: frame["x"] ** 2 + 9 * frame["year"])
    moved = data.assign(x=1e4 + 30 * data["x"], h=data["h"] / 1e3 + 7, z=data["z"] * 1e-2 - 460)
    if "family" in switches:
        data["y"] = moved["y"] = data["y"].abs().round()
    else:
        moved["y"] = 460 + 100 * data["y"]
    ours, theirs = (
        helpers.model(frame, None, common=["x", "z"], varying="h", **switches)._problem.data
        for frame in (data, moved)
    )
    for one, other in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        np.testing.assert_allclose(one, other, 1e-6, 1e-6)
