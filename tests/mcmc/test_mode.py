"""The search for a mode gives a maximum, or says that it found none."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest

import bayesjax as bj
from bayesjax.mcmc.mode import find_mode
from bayesjax.mcmc.nuts import Target


@dataclass(frozen=True)
class Ramp(Target):
    """It rises to a cliff at the data's value, unless it is curved enough to peak before that."""

    def initial_params(self, rng, data):
        return np.zeros(1)

    def log_density(self, params, data):
        curvature, cliff = data
        return jnp.sum(jnp.where(params < cliff, params - curvature * params**2 / 2, -10 - params))

    def record(self, key, params, data):
        raise NotImplementedError


def test_a_peak_is_found_and_a_cliff_is_refused():
    assert find_mode(Ramp(), np.zeros(1), np.array([2.0, 3.0])) == pytest.approx(0.5)
    with pytest.raises(bj.ConvergenceError, match="gradient is still"):
        find_mode(Ramp(), np.zeros(1), np.array([0.0, 3.0]))
