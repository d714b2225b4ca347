"""How long a user waits: for the import, the help, and the demo with and without its cache."""

import os
import subprocess
import sys
import tempfile
import time

import pandas as pd

from benchmarks import harness

COMMANDS = {
    "import bayesjax": ["-c", "import bayesjax"],
    "bayesjax --help": ["-m", "bayesjax", "--help"],
    "bayesjax demo, nothing cached": ["-m", "bayesjax", "demo"],
    "bayesjax demo, again": ["-m", "bayesjax", "demo"],
}


def main() -> None:
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}
        for name, arguments in COMMANDS.items():
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, *arguments],
                cwd=folder,
                env=environment,
                capture_output=True,
                check=True,
            )
            seconds[name] = time.perf_counter() - began
    harness.show(pd.Series(seconds), "Wall seconds")


if __name__ == "__main__":
    main()
