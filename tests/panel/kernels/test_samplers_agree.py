"""Gibbs, slice and NUTS share the model and nothing else: the log-density is written apart."""

import itertools
from unittest.mock import Mock

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.infer import MCMC, NUTS
from scipy import stats

import bayesjax as bj
from bayesjax.panel import Priors
from bayesjax.panel.families.normal import Normal
from bayesjax.panel.fit import PanelFit
from bayesjax.panel.kernels.switches import Switches
from bayesjax.panel.mixtures import start
from bayesjax.panel.posterior import common_parameters
from bayesjax.panel.predictors import EFFECTS, SHOCKS, VARIANCES
from bayesjax.results.convergence import LARGEST_R_HAT
from bayesjax.results.diagnostics import mcse_mean
from bayesjax.results.fit import named_scalars
from tests.monte_carlo_error import Z, assert_same_distribution
from tests.panel import helpers
from tests.panel.kernels import joint
from tests.quick_jit import quick_jit

# So few rows leave the priors in charge, which is where two statements of a model would differ.
DATA = helpers.panel(units=8, periods=4)
FEW = Priors(components=3, knots=4)
CASES = {
    "the defaults": {"predictor": None, "priors": FEW},
    "mglrx, the paper's priors": {
        "predictor": "Heterosk-NP-C",
        "priors": Priors(components=3, knots=4, paper=True),
    },
    "dpm, the paper's priors": {
        "predictor": "NP-R",
        "varying": "h",
        "priors": Priors(components=3, paper=True),
    },
    "Pitman-Yor": {"predictor": "NP-R", "priors": Priors(components=4, discount=0.4)},
    "skew-normal": {"predictor": "NP-R", "varying": "h", "priors": Priors(components=3, skew=True)},
    "dp with t shocks": {"predictor": "Heterosk-NP-disc", "shocks": "student", "priors": FEW},
    "normal, inverse-gamma": {"predictor": "Heterosk-Param", "varying": "h"},
    "flat with period effects": {
        # With three rows a unit can be fitted exactly, and chains seldom visit those spikes.
        "data": helpers.panel(units=8, periods=8),
        "predictor": "Heterosk-Flat",
        "time_effects": True,
        "shocks": "student",
    },
}


def assert_fits_agree(first, second):
    # A stalled chain has so large a Monte Carlo error that it would agree with anything.
    for fit in (first, second):
        assert fit.summary()["r_hat"].max() < LARGEST_R_HAT
    for group in ("posterior", "unit_posterior"):
        ours, theirs = (
            getattr(fit, group).isel(unit=[0], missing_dims="ignore") for fit in (first, second)
        )
        others = dict(named_scalars(theirs))
        for name, draws in named_scalars(ours):
            if np.ptp(draws) > 0 and not name.endswith("clusters"):
                assert_same_distribution(draws, others[name], name)
            elif np.ptp(draws) > 0:
                error = np.hypot(mcse_mean(draws), mcse_mean(others[name]))
                assert abs(draws.mean() - others[name].mean()) < Z * error, name
    forecasts = [fit.forecast(draws=10_000) for fit in (first, second)]
    cut = forecasts[0].quantile(0.75)  # At a lower bound, more than 0.75 may lie at or below it.
    assert np.abs(forecasts[1].cdf(cut) - forecasts[0].cdf(cut)).max() < 0.04


CENSORED = DATA.assign(y=DATA["y"].clip(lower=3))
BOUNDED = {"shocks": "student", "lower": 3, "volatility": True, "history": 1}
CASES |= {
    "a bound and volatility": {"data": CENSORED, **BOUNDED},
    "gaps and covariates": {
        "data": DATA.drop([1, 6]), "predictor": None, "common": "x", "priors": Priors(components=1),
    },
    "volatility with atoms": {"predictor": "Homog", "shocks": "student", "volatility": True},
}  # fmt: skip


@pytest.mark.calibration
@pytest.mark.parametrize("case", CASES)
def test_nuts_agrees_with_gibbs(case):
    model = helpers.model(**{"data": DATA} | CASES[case])
    gibbs = model.fit(4000, thin=2, progress=False)
    assert_fits_agree(gibbs, model.fit(1000, 500, sampler="nuts", progress=False))


@pytest.mark.calibration
def test_a_density_with_jumps_agrees_with_gibbs():
    """NUTS is valid across the jumps. It is the tuning of its step that they defeat."""
    model = helpers.model(CENSORED.drop([1, 6]), **BOUNDED)
    gibbs, (target, data) = model.fit(4000, thin=2, progress=False), model._target()
    with jax.enable_x64(True):
        kernel = NUTS(
            potential_fn=lambda params: -model.log_density(params),
            step_size=0.05,
            adapt_step_size=False,
        )
        chain = MCMC(kernel, num_warmup=1000, num_samples=8000, progress_bar=False)
        chain.run(jax.random.key(0), init_params=model.initial_params())
        keys = jax.random.split(jax.random.key(1), 8000)
        record = jax.jit(jax.vmap(target.record, (0, 0, None)))(keys, chain.get_samples(), data)
    trace = {name: np.asarray(draws)[None] for name, draws in record.trace.items()}
    theirs = dict(named_scalars(common_parameters(model._problem, trace)))
    for name, draws in named_scalars(gibbs.posterior):
        assert mcse_mean(theirs[name]) < 0.1 * draws.std(), f"too few draws of {name}"
        assert_same_distribution(draws, theirs[name], name)


@pytest.mark.parametrize(
    ("gaps", "lower", "sampler", "is_refused"),
    [
        ([1, 6], 3, "nuts", True),
        ([1, 6], 3, "gibbs", False),
        ([1, 6], None, "nuts", False),
        ([], 3, "nuts", False),
    ],
)
def test_nuts_refuses_a_density_that_jumps(gaps, lower, sampler, is_refused, monkeypatch):
    monkeypatch.setattr(PanelFit, "_run", Mock(side_effect=NotImplementedError("It samples.")))
    with pytest.raises(Exception, match="stalls NUTS" if is_refused else "It samples"):
        helpers.model(CENSORED.drop(gaps), lower=lower).fit(sampler=sampler)


@pytest.mark.parametrize(
    "predictor", ["NP-R", pytest.param("Heterosk-NP-disc", marks=pytest.mark.calibration)]
)
@pytest.mark.calibration
def test_the_slice_sampler_grows_its_arrays_and_truncates_nothing(predictor):
    def fit(components, sampler):
        model = helpers.model(DATA, predictor, priors=Priors(components=components))
        return model.fit(8000, chains=2, sampler=sampler, progress=False)

    sliced = fit(13, "slice")
    assert sliced._draws.detail["effects_means"].shape[-1] > 26
    assert not sliced.idata["sample_stats"]["effects_last_share"].any()
    assert_fits_agree(fit(30, "gibbs"), sliced)
    assert np.isfinite(sliced.forecast(data=DATA).to_frame()).all(axis=None)


@pytest.mark.parametrize("paper", [False, True])
def test_added_components_come_from_the_prior(paper):
    switches, rng = (
        Switches("dpm", "common", Normal(), paper=paper, components=3000, sliced=True),
        np.random.default_rng(0),
    )
    kind, prior = switches.effect_mixture, joint.mixture_prior("dpm", 2, 0.2)
    old, _ = joint.draw_mixture(rng, kind, prior, joint.conditions("dpm"))
    new = start.doubled(rng, kind, old, prior)
    np.testing.assert_array_equal(new.means[..., :6000], old.means)
    for values in (*new.means[:, 0], new.shapes[0, 0], *new.shapes[1], new.weights.log_broken):
        assert stats.ks_2samp(*np.split(values, 2)).pvalue > 1e-5


def test_too_few_components_are_reported():
    data = bj.panel.simulate("bimodal", 300).data.rename(columns={"unit": "id", "time": "year"})
    with pytest.warns(bj.ConvergenceWarning, match=r"too few components.*Priors\(components=4\)"):
        helpers.fit(data, "NP-disc", priors=Priors(components=2))


def models(combinations):
    for effects, variances, shocks in combinations:
        switches = {"effects": effects, "variances": variances, "shocks": shocks}
        yield helpers.model(DATA, None, time_effects=shocks == "student", priors=FEW, **switches)


@pytest.mark.slow
def test_every_prior_has_a_density_under_either_shocks():
    pairs = zip(EFFECTS, reversed(VARIANCES), strict=True)
    for model in models((*pair, shocks) for pair in pairs for shocks in SHOCKS):
        assert jax.eval_shape(model.log_density, model.initial_params()).shape == ()


@pytest.mark.calibration
def test_every_density_has_a_finite_gradient():
    for model in models(itertools.product(EFFECTS, VARIANCES, SHOCKS)):
        with jax.enable_x64(True):
            found = jax.jit(jax.value_and_grad(model.log_density))(model.initial_params())
            assert np.isfinite(ravel_pytree(found)[0]).all(), model


@pytest.mark.slow
def test_the_density_works_under_jit_grad_and_vmap_in_the_callers_precision():
    model = helpers.model(DATA, None, priors=FEW)
    points = jax.tree.map(lambda *leaves: np.stack(leaves), *map(model.initial_params, range(3)))
    single, gradients = quick_jit(jax.vmap(jax.value_and_grad(model.log_density)))(points)
    assert single.dtype == np.float32 and np.isfinite(ravel_pytree(gradients)[0]).all()
    with jax.enable_x64(True):
        double = quick_jit(model.log_density)(model.initial_params(1))
        assert double.dtype == np.float64
        assert float(single[1]) == pytest.approx(float(double), abs=0.05)


@pytest.mark.calibration
def test_the_mode_is_where_the_gradient_vanishes():
    model = helpers.model(helpers.panel(), "Heterosk-Param")
    mode = model.mode()
    with jax.enable_x64(True):
        value, gradient = jax.jit(jax.value_and_grad(model.log_density))(mode)
        assert np.abs(ravel_pytree(gradient)[0]).max() < 1e-2
        assert value > model.log_density(model.initial_params())
