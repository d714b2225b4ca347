"""A fixture for folders whose tests do much small dense algebra."""

import pytest

from bayesjax.resources import ONE_BLAS_THREAD


@pytest.fixture(scope="module", autouse=True)
def one_blas_thread():
    """BLAS's other threads would spin while the tests' workers have the cores."""
    with ONE_BLAS_THREAD:
        yield
