"""Variates on the host that move smoothly with their parameters.

NumPy's own take more or fewer random numbers as the parameters change, so two scenarios that are
simulated from one seed would soon have unrelated shocks.
"""

import numpy as np
from scipy import special

# From this mean up, the expansion misplaces less than 1e-5 of the probability.
LARGE_MEAN = 40.0


def gamma(rng: np.random.Generator, shape: np.ndarray) -> np.ndarray:
    """Marsaglia and Tsang (2000), with a proposal for every entry in every round."""
    own, third = rng.spawn(1)[0], shape + 2 / 3
    boost = own.uniform(size=shape.shape) ** (1 / shape)
    found = np.full(shape.shape, np.nan)
    while (is_open := np.isnan(found)).any():
        normal, exponential = own.normal(size=shape.shape), own.exponential(size=shape.shape)
        z, d = normal[is_open], third[is_open]
        cube = np.maximum(1 + z / np.sqrt(9 * d), 1e-100) ** 3
        is_taken = -exponential[is_open] < z**2 / 2 + d * (1 - cube + np.log(cube))
        found[is_open] = np.where(is_taken, d * cube, np.nan)
    return found * boost


def poisson(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    """By inversion: a search for small means, and a Cornish-Fisher expansion for large ones."""
    uniform, found = rng.uniform(size=mean.size), np.zeros(mean.size)
    flat = mean.ravel()
    if (is_large := flat >= LARGE_MEAN).any():
        z, large = special.ndtri(uniform[is_large].clip(1e-9, 1 - 1e-16)), flat[is_large]
        root = np.sqrt(large)
        terms = (z**2 + 2) / 6 - z * (z**2 + 2) / (72 * root)
        terms += (3 * z**4 + 7 * z**2 - 16) / (810 * large)
        found[is_large] = np.floor(large + root * z + terms)
    places = np.flatnonzero(~is_large)
    left, mass, count = uniform[places], np.exp(-flat[places]), 0
    while len(places):
        left, count = left - mass, count + 1
        goes_on = (left > 0) & (mass > 1e-30)
        places, left = places[goes_on], left[goes_on]
        found[places], mass = count, mass[goes_on] * flat[places] / count
    return found.reshape(mean.shape)
