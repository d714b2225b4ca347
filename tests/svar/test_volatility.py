"""A scale for each period, in both kinds of VAR."""

import copy
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import bayesjax as bj
from bayesjax.numerics import dynamics
from bayesjax.svar import reduced_form
from bayesjax.svar.series import Series
from bayesjax.svar.volatility import laws
from bayesjax.svar.volatility.wild_periods import screened
from tests.monte_carlo_error import LARGEST_Z, Z, assert_same_distribution
from tests.svar import test_calibration as plain
from tests.svar.helpers import SIGNS, TRUE_A, TRUE_B, market, supply_and_demand

LONG, PERIODS = pytest.mark.calibration, 18
KINDS = ("student", "stochastic")
PARAMETERS = {"student": ["nu"], "stochastic": ["scale_persistence", "scale_sd"]}
MODELS = {
    "structural": supply_and_demand,
    "signs": lambda data, **options: bj.SignRestrictedVAR(data, 2, SIGNS, **options),
}


def path(a, b, shocks):
    y = np.zeros((len(shocks) + 2, 2))
    for t, own in enumerate(shocks, 2):
        y[t] = np.linalg.solve(a, b @ [*y[t - 1], *y[t - 2], 1] + own)
    return y


def framed(y):
    index = pd.period_range(end="2020Q4", periods=len(y), freq="Q", name="date")
    return pd.DataFrame(y, index, ["price", "quantity"])


def wild_market(seed, size=25, periods=200):
    shocks = np.random.default_rng(seed).normal(size=(periods + 50, 2)) * [1, 0.5**0.5]
    shocks[-3:] *= size
    return framed(path(TRUE_A, TRUE_B, shocks)[-periods:])


def prior_scales(kind, rng):
    """The law's parameters, the scales, and the typical scale."""
    if kind == "student":
        nu = 2 + rng.gamma(2, 10)
        return [nu], np.sqrt(nu / rng.chisquare(nu, PERIODS - 2)), 1.0
    persistence, sd = 2 * rng.beta(5, 1.5) - 1, abs(rng.normal())
    h = [rng.normal() * sd / np.sqrt(1 - persistence**2)]
    for shock in rng.normal(size=PERIODS - 3):
        h.append(persistence * h[-1] + sd * shock)
    return [persistence, sd], np.exp(np.array(h) / 2), np.exp(np.mean(h) / 2)


def ranks_of(fit, truth):
    return np.concatenate(
        [np.ravel((fit.posterior[name].to_numpy()[0] < own).sum(0)) for name, own in truth.items()]
    )


def structural_z(kind, replications, monkeypatch):
    monkeypatch.setattr(reduced_form, "residual_root", lambda series: plain.ROOT)
    beliefs = [bj.svar.LongRun("supply", "price", plain.LONG_RUN)]
    model = supply_and_demand(
        market(PERIODS), minnesota=plain.PRIOR, long_run=beliefs, volatility=kind
    )
    rng, ranks, base = np.random.default_rng(0), [], model._problem
    for seed in range(replications):
        beta, alpha, a, b, d = plain.draw_from_prior(rng)
        values, scales, typical = prior_scales(kind, rng)
        y = path(a, b, scales[:, None] * d**0.5 * rng.normal(size=(PERIODS - 2, 2)))
        series, own = replace(base.series, values=y), copy.copy(model)
        rows = np.pad(np.hstack([series.x, series.y]), [(0, 0), (0, 1)])
        own._problem = replace(base, series=series, rows=[[rows, *base.rows[0][1:]]])
        vars(own._problem)["modes"] = base.without_data.modes
        fit = own.fit(39, 200, 1, seed, thin=10, progress=False)
        truth = {"beta": beta, "alpha": alpha, "B": b, "D": d * typical**2}
        truth |= dict(zip(PARAMETERS[kind], values, strict=True)) | {"scale": scales / typical}
        ranks.append(ranks_of(fit, truth))
    return plain.largest_z_of(ranks)


@LONG
@pytest.mark.parametrize("kind", KINDS)
def test_the_truth_has_a_uniform_rank(kind, monkeypatch):
    print(largest := structural_z(kind, 1000, monkeypatch))
    assert largest < LARGEST_Z


@LONG
def test_a_wrong_prior_is_caught(monkeypatch):
    monkeypatch.setitem(laws.LAWS, "stochastic", laws.Stochastic(sd_scale=0.5))
    assert structural_z("stochastic", 300, monkeypatch) > LARGEST_Z


@LONG
@pytest.mark.parametrize(
    ("kind", "has_span"), [("student", False), ("stochastic", False), ("stochastic", True)]
)
def test_so_it_has_under_sign_restrictions(kind, has_span, monkeypatch):
    """With a narrative, the shocks are drawn again until it holds, and the parameters are not."""
    monkeypatch.setattr(reduced_form, "residual_root", lambda series: plain.ROOT)
    rng, ranks, s = np.random.default_rng(0), [], plain.ROOT.T @ plain.ROOT
    spreads = plain.LAMBDA0 * np.append(np.outer([1, 4], np.diag(s)) ** -0.5, plain.LAMBDA3)
    narrative = [bj.svar.Dominant("demand", ("2020Q3", "2020Q4"), "price")] * has_span
    while len(ranks) < 600:
        omega = stats.invwishart.rvs(2 * plain.KAPPA + 1, 2 * plain.KAPPA * s, random_state=rng)
        impact = np.linalg.cholesky(omega) @ stats.ortho_group.rvs(2, random_state=rng)
        if (np.sign(impact) != [[1, -1], [1, 1]]).any():
            continue
        reduced = plain.PERSISTENCE * np.eye(2, 5) + impact @ rng.normal(size=(2, 5)) * spreads
        values, scales, typical = prior_scales(kind, rng)
        shocks = scales[:, None] * rng.normal(size=(PERIODS - 2, 2))
        responses = np.array([reduced[0, :2] @ impact, impact[0]])
        while has_span and np.argmax(abs(np.sum(responses * shocks[-2:], axis=0))) == 1:
            shocks[-2:] = scales[-2:, None] * rng.normal(size=(2, 2))
        a = np.linalg.inv(impact)
        data = framed(path(a, a @ reduced, shocks))
        model = MODELS["signs"](data, minnesota=plain.PRIOR, narrative=narrative, volatility=kind)
        fit = model.fit(39, 200, 1, len(ranks), thin=10, progress=False)
        truth = {"impact": impact * typical, "B": a @ reduced / typical, "scale": scales / typical}
        ranks.append(ranks_of(fit, truth | dict(zip(PARAMETERS[kind], values, strict=True))))
    print(largest := plain.largest_z_of(ranks))
    assert largest < LARGEST_Z


def instrumented(**options):
    data = market(70)
    y = data.to_numpy()
    shocks = y[2:] @ TRUE_A[1] - np.column_stack([y[1:-1], y[:-2], np.ones(68)]) @ TRUE_B[1]
    noise = np.random.default_rng(1).normal(size=60)
    data["weather"] = np.append(np.full(10, np.nan), shocks[8:] + noise / 2)
    earlier = market(30, 1).set_axis(pd.period_range("1970Q1", periods=30, freq="Q", name="date"))
    return supply_and_demand(data, instruments={"supply": "weather"}, earlier=earlier, **options)


def assert_same(first, second, names):
    for name in names:
        ours, theirs = (own.posterior[name].to_numpy() for own in (first, second))
        ours, theirs = (own.reshape(*own.shape[:2], -1) for own in (ours, theirs))
        for place in range(ours.shape[2])[-4:]:
            assert_same_distribution(ours[..., place], theirs[..., place], name)


@LONG
@pytest.mark.parametrize("kind", KINDS)
def test_nuts_agrees_with_instruments_and_an_earlier_sample(kind):
    model = instrumented(volatility=kind)
    fits = model.fit(5000, progress=False), model.fit(1000, 500, sampler="nuts", progress=False)
    assert_same(*fits, ["alpha", "beta", "B", "D", "relevance", "scale", *PARAMETERS[kind]])
    assert np.isfinite(model.log_density(model.initial_params()))


@LONG
@pytest.mark.parametrize("kind", KINDS)
def test_constant_scales_give_the_plain_posterior(kind, monkeypatch):
    law = laws.Student(rate=1e-6) if kind == "student" else laws.Stochastic(sd_scale=1e-4)
    monkeypatch.setitem(laws.LAWS, kind, law)
    fits = [instrumented(volatility=own).fit(5000, progress=False) for own in (kind, None)]
    assert_same(*fits, ["alpha", "beta", "B", "D", "relevance"])
    options = {
        "zeros": {"demand": {"price": "long-run"}},
        "narrative": [bj.svar.Dominant("supply", ("2001Q1", "2001Q2"), "price")],
    }
    models = [
        bj.SignRestrictedVAR(market(), 2, {"supply": {"price": "-"}}, volatility=own, **options)
        for own in (kind, None)
    ]
    assert_same(*(own.fit(2500, progress=False) for own in models), ["impact", "B"])


@dataclass(frozen=True)
class WithoutLevelStep(laws.Stochastic):
    def level_step(self, noise, scales, prior):
        return 0.0


@LONG
def test_the_level_step_keeps_the_posterior_under_zeros(monkeypatch):
    """With few periods and a proper prior, the level mixes without that step too."""
    options = {"zeros": {"demand": "quantity"}, "minnesota": plain.PRIOR}
    model = bj.SignRestrictedVAR(
        market(PERIODS), 2, {"demand": {"price": "+"}}, volatility="stochastic", **options
    )
    with_step = model.fit(10_000, progress=False)
    monkeypatch.setitem(laws.LAWS, "stochastic", WithoutLevelStep())
    names = ["B", "resting_scale", *PARAMETERS["stochastic"]]
    assert_same(with_step, model.fit(10_000, progress=False), names)


@LONG
@pytest.mark.parametrize("reduced_form", ["posterior", "uhlig"])
def test_the_chosen_volatility_converges_soon_under_a_flat_prior(reduced_form):
    options = {"zeros": {"demand": "quantity"}, "reduced_form": reduced_form}
    model = bj.SignRestrictedVAR(wild_market(0), 2, {"demand": {"price": "+"}}, **options)
    drawn = model.fit(progress=False).posterior
    assert drawn.sizes["draw"] < 8000 and 0.5 < drawn["resting_scale"].median() < 2


@LONG
@pytest.mark.parametrize("kind", KINDS)
def test_three_wild_periods_do_little_harm(kind):
    true = dynamics.ReducedForm.of(TRUE_A, TRUE_B, np.array([1, 0.5]), 2)
    errors, covered = {"clean": [], "wild": [], "ignored": []}, []
    # The responses are those of the true A's triangle, which the data identify.
    shocks = {"demand": {"price": "+"}, "supply": {"quantity": "+"}}
    impact = np.linalg.cholesky((true.impact * true.sd**2) @ true.impact.T)
    responses = dynamics.responses(true._replace(impact=impact), 4, False, False)
    for seed in range(200):
        for name, size, own in (("clean", 1, False), ("ignored", 25, False), ("wild", 25, kind)):
            model = bj.SignRestrictedVAR(wild_market(seed, size), 2, shocks, volatility=own)
            fit = model.fit(400, 200 * bool(own), 1, seed, progress=False)
            form = fit._form(False, 1, 1)
            errors[name].append(form.lagged.mean(axis=(0, 1)) - true.lagged)
        root = np.linalg.cholesky(form.impact @ form.impact.mT)
        unit = form._replace(impact=root / np.einsum("...ii->...i", root)[..., None, :])
        drawn = dynamics.responses(unit, 4, False, False)[0, :, 1:]
        low, high = np.quantile(drawn, [0.05, 0.95], axis=0)
        covered.append((low < (truth := responses[1:] / np.diag(impact))) & (truth < high))
    sizes = {name: np.sqrt(np.mean(np.square(own))) for name, own in errors.items()}
    print(sizes, np.mean(covered))
    assert sizes["wild"] < 1.3 * sizes["clean"] < sizes["ignored"] / 2
    # A wild period whose lags are wild too keeps some pull under independent scales.
    assert (0.8 if kind == "student" else 0.85) < np.mean(covered) < 0.95


@pytest.mark.parametrize("model", MODELS)
def test_volatility_is_chosen_where_the_residuals_need_it(model):
    data = wild_market(0)
    chosen = MODELS[model](data)
    assert chosen._problem.volatility == "stochastic"
    assert re.search(r"volatility was chosen.*2020Q2, .*2020Q4\).*volatility=False", repr(chosen))
    dummies = {f"quarter {q}": data.index == f"2020Q{q}" for q in (2, 3, 4)}
    for plain_model in (
        MODELS[model](data, volatility=False),
        MODELS[model](data.assign(**dummies), exogenous=list(dummies)),
    ):
        assert plain_model._problem.volatility is None and "volatility" not in repr(plain_model)


def share_chosen(sizes, variables, lags, samples=200):
    """Of AR(0.5) series whose shocks have these sizes."""
    rng, shape = np.random.default_rng(0), (len(sizes), variables)
    layout, count = Series.of(pd.DataFrame(np.eye(*shape)), lags, None, (), None), 0
    for _ in range(samples):
        y = signal.lfilter([1], [1, -0.5], rng.normal(size=shape) * sizes[:, None], axis=0)
        count += screened(replace(layout, values=y), None)[1] is not None
    return count / samples


@pytest.mark.parametrize(("periods", "variables", "lags"), [(40, 2, 4), (100, 6, 4), (200, 1, 2)])
def test_ordinary_data_keep_the_plain_model(periods, variables, lags):
    assert share_chosen(np.ones(periods), variables, lags) <= 0.02


@pytest.mark.parametrize(
    "sizes",
    [np.repeat([1, 25], [57, 3]), np.repeat([1, 8, 1], [100, 3, 97]), np.repeat([3, 1], [80, 120])],
    ids=["wild end", "less wild middle", "moderation"],
)
def test_shocks_of_varying_size_are_seldom_missed(sizes):
    assert share_chosen(sizes, 2, 2, 40) >= 0.9


def test_a_dummy_for_wild_periods_combines_with_volatility():
    data = wild_market(0).assign(pandemic=np.arange(200) >= 197)
    problem = MODELS["signs"](data, exogenous="pandemic")._problem
    assert problem.volatility == "stochastic"
    assert np.abs(problem.data.regressor_root).max() < 10


def test_wild_periods_do_not_set_the_priors_scale():
    wild = supply_and_demand(wild_market(0), volatility="student")._problem.prior.s_root
    calm = supply_and_demand(wild_market(0)[:-3])._problem.prior.s_root
    np.testing.assert_allclose(wild, calm)


def with_a_zero(data):
    zeros = {"demand": {"quantity": "long-run"}}
    model = bj.SignRestrictedVAR(data, 2, {"demand": {"price": "+"}}, zeros=zeros)
    vars(model._problem)["_share_kept"] = 1.0  # A lone sign always holds, so no search is compiled.
    return model


@pytest.fixture(scope="module", params=MODELS)
def fit(request):
    if request.param == "signs":
        return with_a_zero(wild_market(0)).fit(1000, 300, 2, progress=False)
    return supply_and_demand(wild_market(0), volatility="student").fit(1000, 300, 2, progress=False)


def test_the_weights_of_zeros_ignore_the_units_and_are_named_if_uneven():
    fits = [
        with_a_zero(wild_market(0) * units).fit(100, 1, 1, progress=False)
        for units in (1, [100, 0.1])
    ]
    first, second = (fit._draws.stats["log_weight_zeros"] for fit in fits)
    np.testing.assert_allclose(first[:, :4], second[:, :4], atol=1e-8)
    assert np.ptp(first[:, :4]) > 0.01
    np.testing.assert_allclose(
        fits[0].long_run().sel(shock="demand", variable="quantity"), 0, atol=1e-8
    )
    first[0, 0] = 20
    assert re.search("most of the importance weight.*'quantity' in the long run", repr(fits[0]))


def test_student_scales_keep_wild_periods_from_the_lags():
    """The posterior is close to that of the sample without those periods."""
    fits = (
        supply_and_demand(data, volatility=kind).fit(1000, 300, 2, progress=False)
        for data, kind in ((wild_market(0), "student"), (wild_market(0)[:-3], False))
    )
    ours, calm = (fit._form(False, 1, 1).lagged.reshape(2000, -1) for fit in fits)
    assert (abs(ours.mean(axis=0) - calm.mean(axis=0)) < Z * calm.std(axis=0)).all()


def test_the_fit_has_each_periods_scale(fit):
    scales = fit.posterior["scale"].median(["chain", "draw"]).to_series()
    assert set(scales.nlargest(3).index) == {"2020Q2", "2020Q3", "2020Q4"}
    assert 0.7 < scales.median() < 1.3
    assert fit.plot_scales().get_yscale() == "log"
    assert "one standard deviation" in str(fit) and len(fit.summary()) < 10
    total = fit.historical_decomposition(thin=500).sum("shock")
    np.testing.assert_allclose(total[0, 0], wild_market(0)[2:], atol=1e-8)


def test_forecasts_draw_the_next_scale(fit):
    drawn, y = fit.posterior, wild_market(0).to_numpy()
    a, b, d = (drawn[name].to_numpy() for name in "ABD")
    shocks = (a @ fit.forecast().to_numpy().mT)[..., 0] - b @ [*y[-1], *y[-2], 1]
    squares = np.sum(shocks**2 / d, axis=-1)
    if "nu" in drawn:
        assert stats.kstest(stats.f.cdf(squares / 2, 2, drawn["nu"]).ravel(), "uniform")[1] > 1e-5
    else:
        rest, persistence = 2 * np.log(drawn["resting_scale"]), drawn["scale_persistence"]
        mean = rest + persistence * (2 * np.log(drawn["scale"][..., -1]) - rest)
        errors = np.log(squares) - mean.to_numpy() - (np.log(2) - np.euler_gamma)
        assert abs(errors.mean()) < Z * errors.std() / errors.size**0.5
    given = fit.forecast(given=pd.DataFrame({"price": [np.nan, 1.0]}), thin=10)
    assert (given.sel(variable="price", horizon=2) == 1).all() and np.isfinite(given).all()


def test_a_condition_falls_on_the_period_with_the_larger_scale():
    form = dynamics.ReducedForm(np.ones((1, 1)), np.zeros((1, 1)), np.ones((1, 1)), np.ones(1))
    given, scales = np.array([[np.nan], [10]]), np.array([3.0, 1])
    assert dynamics.conditioned(form, np.zeros((2, 1)), given, scales)[0, 0] == pytest.approx(9)


def test_it_is_saved_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bj.load(tmp_path / "fit.nc")
    assert loaded.posterior.equals(fit.posterior) and loaded.forecast(2).equals(fit.forecast(2))
    assert fit.extend(10).posterior["scale"][:, :1000].equals(fit.posterior["scale"])


def test_what_cannot_be_done_is_refused():
    with pytest.raises(ValueError, match="student"):
        supply_and_demand(market(), volatility=True)
    with pytest.raises(bj.DataError, match=r"'ols' cannot combine .*2020Q2.*volatility=False"):
        MODELS["signs"](wild_market(0), reduced_form="ols")
    MODELS["signs"](wild_market(0), reduced_form="ols", volatility=False)
    samples = {"data": market(40).shift(200, "Q"), "earlier": wild_market(0)}
    with pytest.raises(bj.DataError, match=r"earlier sample has no volatility.*2020Q2"):
        supply_and_demand(**samples)
    supply_and_demand(**samples, volatility=False)
    with pytest.raises(ValueError, match=r"named 'scale'.*volatility was chosen"):
        supply_and_demand(wild_market(0), priors={"scale": bj.svar.student_t(0, 1)})
    with pytest.raises(ValueError, match="ols"):
        MODELS["signs"](market(), volatility="student", reduced_form="ols")
    with pytest.raises(ValueError, match="named 'nu'"):
        supply_and_demand(market(), volatility="student", priors={"nu": bj.svar.student_t(0, 1)})
