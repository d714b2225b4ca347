"""How long a user waits in a new process, with nothing cached and again, beside an earlier release.

Run it under each Python, since their versions of JAX differ.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from benchmarks import harness, releases
from benchmarks.speed.workers import one_script

ROUNDS = 3
COMMANDS = {
    "import bayesjax": ["-c", "import bayesjax"],
    "bayesjax --help": ["-m", "bayesjax", "--help"],
    "bayesjax demo, first": ["-m", "bayesjax", "demo"],
    "bayesjax demo, cached": ["-m", "bayesjax", "demo"],
}


def first_and_cached(source: Path, *arguments: str) -> pd.DataFrame:
    columns = {}
    with tempfile.TemporaryDirectory() as os.environ["XDG_CACHE_HOME"]:
        for run in ("first", "cached"):
            began, stages = time.perf_counter(), releases.run(one_script, source, *arguments)
            whole = time.perf_counter() - began
            rest = whole - sum(own for name, own in stages.items() if not name.startswith("-"))
            columns[run] = stages | {"Python's start and exit": rest, "all": whole}
    return pd.DataFrame(columns)


def command(arguments: list[str]) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, *arguments], capture_output=True, check=True)
    return time.perf_counter() - began


def main() -> None:
    with releases.sources() as sources:
        for source in sources.values():  # As installing a package does.
            subprocess.run(
                [sys.executable, "-m", "compileall", "-q", source / "bayesjax"], check=True
            )
        rounds = [
            pd.concat(
                {
                    "then": first_and_cached(sources["then"], "auto"),
                    "now": first_and_cached(sources["now"], "auto", "parts"),
                },
                axis=1,
            )
            for _ in range(ROUNDS)
        ]
    table = pd.concat(rounds).groupby(level=0, sort=False).median()
    harness.show(
        table, f"Median wall seconds for auto on the wage panel; then at {releases.RELEASE}"
    )
    harness.show(table["now"].loc["all"] / table["then"].loc["all"], "Now over then")
    harness.show(first_and_cached(releases.ROOT, "defaults").loc["all"], "The plain defaults")
    with tempfile.TemporaryDirectory() as os.environ["XDG_CACHE_HOME"]:
        harness.show(pd.Series({name: command(own) for name, own in COMMANDS.items()}))


if __name__ == "__main__":
    main()
