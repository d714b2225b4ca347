import jax
import numpy as np
import pytest
from scipy import linalg

from bayesjax.numerics import banded


@pytest.mark.parametrize("width", [2, 3, 5])
def test_the_factor_and_both_solves_are_scipys(width):
    rng, size = np.random.default_rng(0), 12
    is_inside = np.arange(size)[:, None] + np.arange(width) < size
    bands = rng.uniform(-1, 1, (size, width, 2)) * is_inside[..., None]
    bands[:, 0], b = 2 * width, rng.normal(size=(size, 2))
    with jax.enable_x64(True):
        factors, whitened = banded.factor_and_whiten(bands, b)
        solved = banded.back_substituted(factors, whitened)
    for own in range(2):
        lower = bands[..., own].T
        np.testing.assert_allclose(
            np.asarray(factors)[..., own].T, linalg.cholesky_banded(lower, lower=True), atol=1e-12
        )
        np.testing.assert_allclose(
            np.asarray(solved)[:, own], linalg.solveh_banded(lower, b[:, own], lower=True)
        )
