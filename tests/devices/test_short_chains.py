"""The rule of convergence for many short chains."""

import numpy as np
import pytest
from scipy import signal

from bayesjax.results import convergence, diagnostics

CHAINS, SUBCHAINS, DRAWS = 128, 16, 20


def stationary(persistence=0.0, draws=DRAWS):
    shocks = np.random.default_rng(0).normal(size=(CHAINS, 500 + draws))
    return signal.lfilter([(1 - persistence**2) ** 0.5], [1, -persistence], shocks)[:, 500:]


def judged(draws):
    return convergence.r_hat_of_short(draws, SUBCHAINS)


def test_nested_r_hat_has_its_expectation_under_independence():
    """B is 1 / (M N), and W is 1 + 1 / N. The larger of two such statistics is somewhat more."""
    runs = np.random.default_rng(0).normal(size=(200, CHAINS, DRAWS))
    ratios = [diagnostics.nested_r_hat(draws, SUBCHAINS) ** 2 - 1 for draws in runs]
    assert np.mean(ratios) * SUBCHAINS * (DRAWS + 1) == pytest.approx(1.29, abs=0.15)


def test_short_chains_pass_where_the_ordinary_r_hat_would_keep_them_going():
    draws = stationary(0.8, 200)
    assert judged(draws) < convergence.TARGET_R_HAT < diagnostics.r_hat(draws)


def test_superchains_that_remember_their_starts_fail():
    starts = np.repeat(np.linspace(-0.4, 0.4, CHAINS // SUBCHAINS), SUBCHAINS)[:, None]
    assert judged(stationary() + starts) > convergence.TARGET_R_HAT
    assert judged(stationary() * np.exp(starts)) > convergence.TARGET_R_HAT


@pytest.mark.parametrize("apart", [np.arange(CHAINS) % 2 * 3, (np.arange(CHAINS) == 5) * 20])
def test_chains_that_part_from_one_start_fail_though_nested_r_hat_passes(apart):
    draws = stationary() + apart[:, None]
    assert diagnostics.nested_r_hat(draws, SUBCHAINS) < convergence.TARGET_R_HAT
    assert judged(draws) > convergence.LARGEST_R_HAT
