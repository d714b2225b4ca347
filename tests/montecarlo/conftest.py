from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import nullcontext

import pytest

from bayesjax.montecarlo import executors


@pytest.fixture
def in_threads(monkeypatch):
    """For tests that are not about worker processes, each of which takes a second to start."""

    def local(workers):
        return nullcontext(executors.Executor(pool.submit, lambda: workers or 2, BrokenExecutor))

    monkeypatch.setattr(executors, "_local", local)
    with ThreadPoolExecutor(2) as pool:
        yield
