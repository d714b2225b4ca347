"""The Hamiltonian step on targets whose moments are known."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from bayesjax.mcmc import hamiltonian
from bayesjax.mcmc.draws import Draws, Settings
from bayesjax.mcmc.kernel import Kernel, Record
from bayesjax.mcmc.runner import run_chains
from bayesjax.numerics.noise import with_noise
from bayesjax.results.diagnostics import ess_bulk
from tests.monte_carlo_error import assert_moments

SIZE, SHAPE = 12, 3.0
# The sds span a factor of 10,000 along directions that are not the axes.
ROOT = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0] * np.logspace(
    -4, 0, SIZE
)


@dataclass(frozen=True)
class Skewed(Kernel):
    """A rotated normal that is far from the start, the log of a gamma, and one that is held."""

    def start(self, rng, whitener):
        return rng.normal(size=SIZE + 2), hamiltonian.Tuning.start(SIZE + 2, 1e-3)

    def step(self, key, state, whitener, clock):
        def log_density(x):
            return (
                -jnp.sum((whitener @ (x[:SIZE] - 3)) ** 2) / 2
                + SHAPE * x[-2]
                - jnp.exp(x[-2])
                + x[-1]
            )

        def evaluate(shift):
            value, gradient = jax.value_and_grad(log_density)(state[0] + shift)
            return hamiltonian.Point((value,), gradient, state[0] + shift)

        is_free = np.arange(SIZE + 2) <= SIZE
        _, x, tuning, stats = with_noise(hamiltonian.move, key, evaluate, is_free, state[1], clock)
        return (x, tuning), Record({"x": x, "root": tuning.root[0]}, {}, stats)


@pytest.fixture(scope="module")
def draws():
    return run_chains(Skewed(), np.linalg.inv(ROOT), Draws(Settings(5000, 300)), "")


def test_the_moments_are_right_and_a_held_coordinate_stays(draws):
    x = draws.trace["x"]
    for standard in np.moveaxis((x[..., :SIZE] - 3) @ np.linalg.inv(ROOT).T, -1, 0):
        assert_moments(standard, 0, 1)
    assert_moments(x[..., -2], special.digamma(SHAPE), special.polygamma(1, SHAPE))
    assert not np.ptp(x[..., -1], axis=1).any()


PATH = 600
SDS = np.exp(np.sin(np.arange(PATH) / 3))


@dataclass(frozen=True)
class Long(Kernel):
    """A level, and a path around it whose points have unlike sds that the start does not know."""

    def start(self, rng, _):
        tuning = hamiltonian.Tuning.start(PATH + 1, 0.5, [slice(1, PATH + 1)])
        return rng.normal(size=PATH + 1), tuning

    def step(self, key, state, _, clock):
        def log_density(x):
            return -((x[0] / 5) ** 2 + jnp.sum(((x[1:] - x[0]) / SDS) ** 2)) / 2

        def evaluate(shift):
            value, gradient = jax.value_and_grad(log_density)(state[0] + shift)
            return hamiltonian.Point((value,), gradient, state[0] + shift)

        given = evaluate, np.ones(PATH + 1, bool), state[1], clock
        _, x, tuning, stats = with_noise(hamiltonian.move, key, *given)
        return (x, tuning), Record({"x": x[::50]}, {}, stats)


def test_a_long_path_needs_no_dense_metric():
    draws = run_chains(Long(), (), Draws(Settings(5000, 1000)), "")
    assert max(leaf.size for leaf in draws.states[0].values()) < 40 * PATH
    level, *points = np.moveaxis(draws.trace["x"], -1, 0)
    assert_moments(level, 0, 25)
    for point, sd in zip(points, SDS[49::50], strict=True):
        assert_moments(point - level, 0, sd**2)
    assert ess_bulk(level) > 2000 and draws.stats["n_steps"].mean() < 12


def test_warm_up_finds_the_metric_and_then_stops(draws):
    assert min(ess_bulk(draws.trace["x"][..., k]) for k in range(SIZE + 1)) > 0.4 * 20_000
    assert draws.stats["n_steps"].mean() < 5
    assert not np.ptp(draws.trace["root"], axis=1).any()
