import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

import bayesjax

matplotlib.use("Agg")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Compiling takes most of the time, so workers and subprocesses share one fresh cache."""
    folder = tmp_path_factory.getbasetemp()
    folder = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "compiled"
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    bayesjax.enable_compilation_cache(folder)


@pytest.fixture
def real_panel():
    """Reads a panel from BAYESJAX_DATA, which holds files that we may not redistribute."""

    def read(name):
        folder = os.environ.get("BAYESJAX_DATA", Path(__file__).parents[2] / "shared" / "data")
        path = Path(folder, "panel", f"{name}.csv")
        if not path.exists():
            pytest.skip(f"{path.name} is not in BAYESJAX_DATA")
        return pd.read_csv(path)

    return read
