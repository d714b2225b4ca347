"""The comparisons that the other tests rest on refuse what they should."""

import numpy as np
import pytest

from tests.monte_carlo_error import (
    LARGEST_Z,
    assert_moments,
    assert_same_distribution,
    paired_z_scores,
    worst,
)

FIRST, SECOND = np.random.default_rng(0).normal(size=(2, 4, 2000))


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_a_standard_deviation_that_is_a_tenth_off_is_refused(factor):
    assert_moments(50 + FIRST, 50, 1)
    assert_same_distribution(FIRST, SECOND)
    with pytest.raises(AssertionError):
        assert_moments(50 + factor * FIRST, 50, 1)
    with pytest.raises(AssertionError):
        assert_same_distribution(factor * FIRST, SECOND)


def test_too_few_draws_cannot_pass():
    with pytest.raises(AssertionError, match="too few draws"):
        assert_moments(FIRST[:, :100], 0, 1)


def test_a_parameter_that_never_moves_is_refused():
    before = {"a": FIRST[0], "b": FIRST[1], "constant": 0 * FIRST[0]}
    assert worst(paired_z_scores(before, before | {"a": SECOND[0], "b": SECOND[1]}))[0] < LARGEST_Z
    assert worst(paired_z_scores(before, before | {"a": SECOND[0]})) == (np.inf, "b: stuck")
