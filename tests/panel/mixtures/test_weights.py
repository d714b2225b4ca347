"""Every kind of weights, held to one table of checks."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import integrate, stats

from bayesjax.panel import Priors
from bayesjax.panel.mixtures.dirichlet import Dirichlet
from bayesjax.panel.mixtures.pitman_yor import PitmanYor
from bayesjax.panel.mixtures.probits import ProbitSticks, roughness_centre
from bayesjax.panel.mixtures.slices import Sliced
from bayesjax.panel.mixtures.weights import Setting, Single
from tests.monte_carlo_error import assert_mean
from tests.panel import helpers
from tests.panel.kernels import joint
from tests.quick_jit import quick_jit

SETTING = Setting(joint.mixture_prior("mglrx", 1, 0.0), joint.conditions("mglrx"))
ALPHA = stats.gamma(6, scale=1 / 7)
KINDS = [
    Single(),
    Dirichlet(4),
    Sliced(4),
    PitmanYor(4, 0.3),
    ProbitSticks(4, paper=False),
    ProbitSticks(4, paper=True),
]


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("weights", KINDS, ids=repr)
def test_the_weights_are_those_of_the_prior_draw_and_of_the_report(weights):
    state, expected = weights.draw_prior(np.random.default_rng(0), SETTING)
    np.testing.assert_allclose(expected.sum(axis=0), 1)

    def both_ways(state):
        reported = weights.reported_log_weights(weights.report(state)[1], SETTING.conditions)
        return weights.log_weights(state, SETTING.conditions), reported

    for found in quick_jit(both_ways)(state):
        np.testing.assert_allclose(np.exp(found), expected, atol=1e-12)


@pytest.mark.parametrize("discount", [0.0, 0.3])
def test_two_units_share_a_cluster_as_often_as_theory_says(discount):
    weights, rng = (
        PitmanYor(300, discount) if discount else Dirichlet(300),
        np.random.default_rng(0),
    )
    shares = [[(weights.draw_prior(rng, SETTING)[1] ** 2).sum() for _ in range(5000)]]
    together = integrate.quad(lambda alpha: ALPHA.pdf(alpha) * (1 - discount) / (1 + alpha), 0, 50)
    assert_mean(shares, together[0])


@pytest.mark.parametrize("discount", [0.0, 0.3])
def test_the_density_of_sticks_is_scipys_with_the_jacobian(discount):
    weights, rng = PitmanYor(4, discount) if discount else Dirichlet(4), np.random.default_rng(0)
    unravel = ravel_pytree(weights.initial_params(rng, None))[1]

    def constrained(point):
        state = weights.density(unravel(point), SETTING)[0]
        return jax.numpy.append(state.alpha, jax.numpy.exp(state.log_broken[:-1]))

    @quick_jit
    def evaluate(point):
        density = weights.density(unravel(point), SETTING)[1]
        return constrained(point), jax.jacfwd(constrained)(point), density

    gaps = []
    for point in rng.normal(0, 0.3, (3, 4)):
        (alpha, *broken), jacobian, density = jax.device_get(evaluate(point))
        sticks = stats.beta.logpdf(broken, 1 - discount, alpha + discount * np.arange(1, 4)).sum()
        gaps.append(density - ALPHA.logpdf(alpha) - sticks - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-9


def test_the_papers_roughness_is_as_printed():
    k = np.array([2, 3])
    np.testing.assert_allclose(
        np.exp(roughness_centre(True, 3, 2)), [1, *k**-16.0 / np.log(k) ** 0.5]
    )


def test_a_discount_that_cannot_apply_is_refused():
    data, priors = helpers.panel(), Priors(discount=0.25)
    assert "Pitman-Yor discount 0.25" in repr(helpers.model(data, "NP-R", priors=priors))
    with pytest.raises(ValueError, match="needs effects or variances to be 'dp' or 'dpm'"):
        helpers.model(data, "Homosk-NP-C", priors=priors)
    with pytest.raises(ValueError, match="sampler='slice' cannot combine"):
        helpers.model(data, "NP-R", priors=priors).fit(sampler="slice")
    for discount in (-0.1, 1, "0.5"):
        with pytest.raises(ValueError, match="discount must be"):
            Priors(discount=discount)
