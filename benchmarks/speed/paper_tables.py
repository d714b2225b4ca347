"""Liu's (2018) Tables 5.2 and 5.5 by the command, with their time and their memory.

Memory is the most that the command and its workers held together in each quarter of a run.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress

import numpy as np
import psutil

DESIGNS = ("degenerate", "skewed", "fat-tail", "bimodal", "general")
# Its predictors lie far apart, so half the default length is enough to tell them apart.
CHAINS = {"general": ["--warmup", "100", "--draws", "200"]}


def watched(arguments: list[str]) -> list[float]:
    """Run the command, and return its megabytes at each second."""
    process, sizes = psutil.Popen([sys.executable, "-m", "bayesjax", *arguments]), []
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            sizes.append(sum(own.memory_info().rss for own in family) / 2**20)
        time.sleep(1)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, arguments)
    return sizes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", default="1000", help="of each design")
    parser.add_argument("--designs", nargs="+", default=DESIGNS, choices=DESIGNS)
    given, start = parser.parse_args(), time.perf_counter()
    for design in given.designs:
        began = time.perf_counter()
        with tempfile.TemporaryDirectory() as out:
            options = ["--design", design, "--panels", given.panels, "--out", out, "--quiet"]
            sizes = watched(["montecarlo", *options, *CHAINS.get(design, [])])
        peaks = ", ".join(f"{part.max(initial=0):,.0f}" for part in np.array_split(sizes, 4))
        print(f"{(time.perf_counter() - began) / 60:.1f} minutes; MB {peaks}\n", flush=True)
    print(f"In all: {(time.perf_counter() - start) / 60:.1f} minutes")


if __name__ == "__main__":
    main()
