"""The low-rank Gaussian process against the exact N x N kernel."""

import numpy as np
import pytest

from bayesjax.panel.prepare.knots import Knots, squared_distances

RNG = np.random.default_rng(0)
CONDITIONS = {
    "uniform": RNG.uniform(-1.7, 1.7, (1, 600)),
    "normal": RNG.normal(size=(1, 600)),
    "heavily tied": RNG.normal(size=(1, 600)).round(),
    "constant": np.zeros((1, 600)),
}


def errors(c, roughness, size=None):
    knots = Knots.choose(c, size)
    basis = knots.basis(c)
    implied = basis.T @ np.exp(-roughness * knots.distances) @ basis
    return implied - np.exp(-roughness * squared_distances(c, c))


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize("name", CONDITIONS)
@pytest.mark.parametrize("roughness", [1e-8, 1e-4, 0.01, 0.4, 3, 10])
def test_one_variable(name, roughness):
    error = errors(CONDITIONS[name], roughness)
    assert max(rms(error), np.abs(error.diagonal()).mean()) < (0.002 if roughness <= 3 else 0.03)


@pytest.mark.parametrize(
    ("roughness", "tolerance"), [(1e-8, 1e-3), (0.01, 0.01), (0.4, 0.03), (10, 0.15)]
)
def test_three_variables(roughness, tolerance):
    c = np.random.default_rng(1).normal(size=(3, 600))
    assert rms(errors(c, roughness)) < tolerance
    assert rms(errors(c, roughness, 150)) < rms(errors(c, roughness))


def test_with_a_knot_per_unit_it_is_exact():
    c = np.random.default_rng(2).normal(size=(3, 30))
    assert np.abs(errors(c, 2.0)).max() < 1e-4
