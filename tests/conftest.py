import importlib
import os
import runpy
import tempfile
import time
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
import threadpoolctl

from bayesjax.mcmc import runner

matplotlib.use("Agg")

# Compiling is most of what `make test` costs. A new test should reuse another's model and shapes.
MOST_PROGRAMS = 220
STARTED = time.time()

SHIFTS_SEEDS = bool(os.environ.get("BAYESJAX_SEED_SHIFT"))
SHIFTER = Path(__file__).parent / "shifted_seeds"
if SHIFTS_SEEDS and str(SHIFTER) not in os.environ.get("PYTHONPATH", ""):
    runpy.run_path(str(SHIFTER / "sitecustomize.py"))
    paths = [str(SHIFTER), os.environ.get("PYTHONPATH")]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))


def pytest_addoption(parser):
    parser.addoption("--fast", action="store_true", help="skip what compiles a sampler, or is slow")


def pytest_configure(config):
    """Compiling takes most of the time, so workers and subprocesses share one cache.

    BAYESJAX_TEST_CACHE names a folder that outlasts the run.
    """
    if hasattr(config, "workerinput"):
        return
    scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    config.add_cleanup(scratch.cleanup)
    os.environ["XDG_CACHE_HOME"] = os.environ.get("BAYESJAX_TEST_CACHE", scratch.name)
    if config.getoption("numprocesses", None):
        # ArviZ 0.23 stamps that cache on its first import of a day, and fails if two do so at once.
        importlib.import_module("arviz")


def pytest_sessionfinish(session):
    """Fail if the ordinary tests needed more programs than their budget. Loading touches a file."""
    config = session.config
    if hasattr(config, "workerinput") or "not calibration" not in config.option.markexpr:
        return
    files = Path(os.environ["XDG_CACHE_HOME"], "bayesjax", "programs").glob("*")
    programs = sum(file.stat().st_mtime >= STARTED for file in files)
    print(f"\nThe tests used {programs} compiled programs, of a budget of {MOST_PROGRAMS}.")
    if programs > MOST_PROGRAMS:
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Under --fast a test is skipped when it, or a fixture, is about to sample."""

    def skip(*_, **__):
        pytest.skip("needs a compiled sampler")

    with pytest.MonkeyPatch.context() as patch:
        if item.config.option.fast and not item.get_closest_marker("small_fit"):
            patch.setattr(runner, "placement", skip)
        return (yield)


def pytest_runtest_setup(item):
    if item.config.option.fast and item.get_closest_marker("slow"):
        pytest.skip("takes seconds, though it may sample nothing")
    if SHIFTS_SEEDS and item.get_closest_marker("stored_seed"):
        pytest.skip("compares with what a release stored for one seed")


@pytest.fixture(scope="module", autouse=True)
def one_blas_thread():
    """BLAS's other threads would spin while the tests' workers have the cores."""
    with threadpoolctl.threadpool_limits(1, "blas"):
        yield


@pytest.fixture(scope="session")
def data_file():
    """Finds a file in BAYESJAX_DATA, which holds data that we may not redistribute."""

    def find(name):
        folder = os.environ.get("BAYESJAX_DATA", Path(__file__).parents[2] / "shared" / "data")
        if not Path(folder, name).exists():
            pytest.skip(f"{name} is not in BAYESJAX_DATA")
        return Path(folder, name)

    return find


@pytest.fixture
def real_panel(data_file):
    return lambda name: pd.read_csv(data_file(f"panel/{name}.csv"))
