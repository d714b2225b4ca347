"""The sticks' step with the memberships summed out, against importance sampling from the prior."""

import jax
import numpy as np
import pytest
from scipy import stats

from bayesjax.numerics.noise import as_key, seed_words, with_noise
from bayesjax.panel.mixtures import bumps, probits
from bayesjax.panel.mixtures.arrays import Conditions, MixturePrior
from bayesjax.panel.mixtures.probits import Probits, ProbitSticks
from bayesjax.panel.mixtures.weights import Fits, Setting, weights_from_breaks
from bayesjax.panel.prepare.knots import Knots
from tests.monte_carlo_error import assert_mean
from tests.quick_jit import quick_jit

pytestmark = pytest.mark.slow

C = np.linspace(-1.5, 1.5, 12)[None]
KNOTS = Knots.choose(C, 3)
BASIS, ROUGHNESS = KNOTS.basis(C), np.array([0.3, 1.0])
EXPONENTS = -((C - np.array([[-1.0], [1.0], [0.0]])) ** 2)


def posterior():
    """The means of the knots' values and their squares, and a unit's chance of each component."""
    rng = np.random.default_rng(0)
    covariances = np.exp(-ROUGHNESS[:, None, None] * KNOTS.distances)
    values = np.stack([rng.multivariate_normal(np.zeros(3), own, 200_000) for own in covariances])
    table = weights_from_breaks(stats.norm.cdf(values @ BASIS)) * np.exp(EXPONENTS)[:, None]
    weights = table.sum(axis=0).prod(axis=-1)
    shares = table[..., :1] / table[..., :1].sum(axis=0)
    return [np.average(own, 1, weights) for own in (values, values**2, shares)]


def check_a_chain():
    prior = MixturePrior(*[None] * 4, KNOTS.distances)
    setting = Setting(prior, Conditions(np.vstack([np.ones(12), C]), BASIS))

    def step(noise, carry):
        given = *carry, Fits(EXPONENTS), setting, 0.0
        state, _, labels = ProbitSticks(3, paper=False).update_with_memberships(noise, *given)
        return (state, labels), (state.values, labels[0])

    start = Probits(np.zeros((2, 3)), np.log(ROUGHNESS), np.zeros(2)), np.zeros(12, np.int32)
    keys = jax.random.split(as_key(seed_words(0)), 40_000)
    run = quick_jit(lambda: jax.lax.scan(lambda at, key: with_noise(step, key, at), start, keys))
    values, labels = jax.device_get(run()[1])
    drawn = values, values**2, labels[:, None, None] == np.arange(3)[:, None]
    for draws, expected in zip(drawn, posterior(), strict=True):
        for place in np.ndindex(expected.shape):
            assert_mean(draws[:, *place][None], expected[place])


@pytest.fixture(autouse=True)
def bumps_alone(monkeypatch):
    monkeypatch.setattr(probits, "loop", lambda noise, step, carry, times: carry)
    with jax.enable_x64(True):
        yield


def test_they_alone_find_the_posterior():
    check_a_chain()


def test_a_wrong_reach_is_caught(monkeypatch):
    right = bumps._reaches
    monkeypatch.setattr(bumps, "_reaches", lambda left: right(left**0.5))
    with pytest.raises(AssertionError):
        check_a_chain()
