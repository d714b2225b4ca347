import numpy as np

from bayesjax.numerics import linalg


def test_a_weak_prior_beside_one_precise_observation_can_be_factored_in_single_precision():
    rows = np.random.default_rng(0).normal(size=(2, 1000)) * 1000
    precisions = rows[:, None] * rows + 0.01 * np.eye(2)[..., None]
    single = precisions.astype(np.float32)
    assert np.isnan(linalg.cholesky(single)).any()
    factors = np.asarray(linalg.cholesky(linalg.beyond_rounding(single)))
    np.testing.assert_allclose(np.einsum("ikn,jkn->ijn", factors, factors), precisions, rtol=1e-5)
    assert linalg.beyond_rounding(precisions) is precisions
