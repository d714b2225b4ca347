"""How long a user waits, in a new process: with nothing cached, and once programs are kept."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import pandas as pd

from benchmarks import harness

FIRST_RELEASE = "4e56f43"
SETUP = "import bayesjax as bj; wages = bj.datasets.load('wagepan'); "
FIT = SETUP + "bj.{}(wages.query('{}'), 'lwage', 'nr', 'year').fit().forecast().to_frame()"
WHOLE, NEARBY = "year < 1988", "year < 1987 and nr > 20"
BACKTEST = SETUP + "bj.panel.backtest(wages, 'lwage', 'nr', 'year')"
# The commands of a group share a cache, which starts empty.
GROUPS = [
    {"import bayesjax": ["-c", "import bayesjax"], "bayesjax --help": ["-m", "bayesjax", "--help"]},
    *(
        {
            f"{name}, first ever": ["-c", FIT.format(build, WHOLE)],
            f"{name}, a nearby size": ["-c", FIT.format(build, NEARBY)],
        }
        for name, build in {"defaults": "PanelModel", "auto": "PanelModel.auto"}.items()
    ),
    {"a backtest from three origins": ["-c", BACKTEST]},
    {f"bayesjax demo, {when}": ["-m", "bayesjax", "demo"] for when in ("first ever", "again")},
]


def timed(arguments: list[str], folder: str) -> dict[str, float]:
    """Run in the folder, so that a copy of the package there comes first."""
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    programs, began = len(list(Path(folder).rglob("*.program"))), time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=environment | {"XDG_CACHE_HOME": folder},
        capture_output=True,
        check=True,
    )
    seconds = time.perf_counter() - began
    return {
        "wall s": seconds,
        "programs added": len(list(Path(folder).rglob("*.program"))) - programs,
    }


def first_release() -> dict[str, float]:
    archive = subprocess.run(["git", "archive", FIRST_RELEASE, "bayesjax"], capture_output=True)
    if archive.returncode:
        print(f"Skipping {FIRST_RELEASE}, which needs the git history.", file=sys.stderr)
        return {}
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files,
    ):
        files.extractall(folder, filter="data")
        return timed(["-c", FIT.format("PanelModel", WHOLE)], folder)


def main() -> None:
    rows = {f"defaults at {FIRST_RELEASE}": first_release()}
    for group in GROUPS:
        with tempfile.TemporaryDirectory() as folder:
            rows |= {name: timed(arguments, folder) for name, arguments in group.items()}
    harness.show(pd.DataFrame(rows).T, "Fits and forecasts of the wage panel")


if __name__ == "__main__":
    main()
