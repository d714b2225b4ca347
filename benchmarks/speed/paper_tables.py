"""Liu's (2018) Monte Carlo tables by the command, with their time and their memory.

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

FOUR_DESIGNS = "--design skewed --sweep design=degenerate,skewed,fat-tail,bimodal"
# Its predictors lie far apart, so half the default length is enough to tell them apart.
GENERAL = "--design general --warmup 100 --draws 200"
MIXTURES = "--predictors NP-R NP-R-PY NP-R-skew"
# Each table's panels per design, and its other options.
TABLES = {
    "5.2": (200, FOUR_DESIGNS),
    "5.2-auto": (30, f"{FOUR_DESIGNS} --predictors auto"),
    "5.2-paper": (50, f"{FOUR_DESIGNS} --predictors NP-R Param NP-disc --priors paper"),
    "5.5": (100, GENERAL),
    "5.5-auto": (30, f"{GENERAL} --predictors auto"),
    "5.5-paper": (20, "--design general --predictors Heterosk-NP-C Heterosk-Param --priors paper"),
    "mixtures": (40, f"{FOUR_DESIGNS},normal {MIXTURES}"),
    "settings": (
        30,
        "--design skewed --sweep units=100,1000 periods=6,50 beta=0.2,0.95 sigma2=0.25,1 "
        "--predictors NP-R Param Flat",
    ),
}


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
    parser.add_argument("--tables", nargs="+", default=list(TABLES), choices=TABLES)
    parser.add_argument("--panels", help="of each design, for all tables")
    parser.add_argument("--plot", help="a file for the figure of the last table")
    given, start = parser.parse_args(), time.perf_counter()
    for name in given.tables:
        print(f"== {name}", flush=True)
        began, (panels, options) = time.perf_counter(), TABLES[name]
        with tempfile.TemporaryDirectory() as out:
            run = ["--panels", given.panels or str(panels), "--out", out, "--quiet"]
            plot = ["--plot", given.plot] if given.plot and name == given.tables[-1] else []
            sizes = watched(["montecarlo", *options.split(), *run, *plot])
        peaks = ", ".join(f"{part.max(initial=0):,.0f}" for part in np.array_split(sizes, 4))
        print(f"{(time.perf_counter() - began) / 60:.1f} minutes; MB {peaks}\n", flush=True)
    print(f"In all: {(time.perf_counter() - start) / 60:.1f} minutes")


if __name__ == "__main__":
    main()
