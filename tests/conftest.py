import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

matplotlib.use("Agg")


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
