"""Runs every speed benchmark, on the devices that JAX sees. Keep the machine otherwise idle."""

import subprocess
import sys

from benchmarks import harness

PARTS = (
    "real_panels",
    "by_hand",
    "binary",
    "groups",
    "panel_var",
    "waiting",
    "shapes",
    "paper_panel",
    "exact_processes",
    "scaling",
    "numerics",
    "spatial",
    "svar",
    "rotations",
    "staggered",
)

if __name__ == "__main__":
    print(harness.isolated(harness.machine)[0])
    for part in PARTS:
        print(f"\n== {part}", flush=True)
        subprocess.run([sys.executable, "-m", f"benchmarks.speed.{part}"], check=True)
