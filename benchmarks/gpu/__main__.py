"""Checks and timings on whatever device JAX sees, in parts of under eight minutes each.

    python -m benchmarks.gpu [PART ...] [--small] [--output FOLDER]

Each part prints as it goes, and writes its figures to a JSON file. With no GPU, the GPU's layout is
forced on the CPU, and the timings are rehearsed on small panels. It fails if a check does.
"""

import argparse
import json
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.gpu import checks, jobs, timings
from benchmarks.gpu.jobs import CPU, DEFAULT, DEVICE, Figures, Side

PART_SECONDS = 465
CHECKS = {
    "panels": ("auto", "mixtures", "many chains"),
    "outcomes": ("NP-R", "binary", "groups", "panel VAR"),
    "families": ("spatial", "SVAR", "signs", "trends"),
}
TIMINGS: dict[str, list[tuple[Any, ...]]] = {
    "100000": [(timings.panel, "auto", 100_000), (timings.panel, "plain", 100_000)],
    "study": [(timings.study, 1000, 1000)],
    "1000": [(timings.panel, "auto", 1000), (timings.panel, "plain", 1000)],
    "numpyro": [(timings.numpyro, "NumPyro", 1000), (timings.numpyro, "NumPyro", 100_000)],
    "million": [(timings.panel, "auto", 1_000_000)],
    "million-plain": [(timings.panel, "plain", 1_000_000)],
}
REHEARSALS: dict[str, list[tuple[Any, ...]]] = {
    "1000": [(timings.panel, "auto", 30)],
    "study": [(timings.study, 8, 100)],
    "numpyro": [(timings.numpyro, "NumPyro", 30)],
}
SMALL_CHECKS, SMALL_TIMINGS = {"families": ("spatial",)}, {"study": [(timings.study, 2, 50)]}
DTYPES, MOST_PROCESSES = ("float64", "float32"), 8
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def checked(names: tuple[str, ...], has_gpu: bool) -> list[Figures]:
    """A row for each model and precision, whose "error" says what failed."""
    deadline = time.monotonic() + PART_SECONDS

    def run(side: Side, *job: Any) -> Figures:
        return jobs.run(side, deadline - time.monotonic(), *job)

    with ThreadPoolExecutor(min(len(CORES) or 2, MOST_PROCESSES)) as pool:
        pairs = [(name, dtype) for name in names for dtype in DTYPES]
        runs = [pool.submit(run, DEVICE, checks.on_device, *pair) for pair in pairs]
        references = {name: pool.submit(run, CPU, checks.reference, name) for name in names}
        again = pool.submit(run, DEVICE, checks.short_run, *pairs[0])
    rows = [own.result() for own in runs]
    rows[0]["repeats"] = rows[0].get("digest") == again.result().get("digest", "")
    for (name, _), row in zip(pairs, rows, strict=True):
        draws, expected = row.pop("draws", None), references[name].result().get("draws")
        if draws is None or expected is None:
            row.setdefault("error", "it or its reference did not finish")
            continue
        row["z"], row["worst"] = checks.largest_z(draws, expected)
        row["agrees"] = row["z"] < checks.LARGEST_Z
        needed = ["agrees", "settings kept"]
        needed += [] if has_gpu and name in checks.UNREPEATABLE else ["resumes", "repeats"]
        if failed := [check for check in needed if row.get(check) is False]:
            row["error"] = f"not true: {', '.join(failed)}"
    return rows


def sides(part: str) -> list[list[Side]]:
    """In turns, within which the sides run at once on cores of their own."""
    if len(CORES) < 8:
        turns = [[DEVICE], [CPU._replace(name=f"{len(CORES) or os.cpu_count()} CPU cores")]]
    else:
        turns = [[
            DEVICE._replace(cores=(*CORES[:2],)),
            CPU._replace(name="2 CPU cores", cores=(*CORES[2:4],)),
            CPU._replace(name=f"{len(CORES) - 4} CPU cores", cores=(*CORES[4:],)),
        ]]  # fmt: skip
    return turns + [[DEFAULT]] * (part == "1000")  # It should keep a small fit on the CPU.


def timed(part: str, listed: list[tuple[Any, ...]]) -> list[Figures]:
    """A row for each job and side. A job that runs out of time keeps the figures that it has."""
    deadline, rows = time.monotonic() + PART_SECONDS, []
    turns = [(job, turn) for job in listed for turn in sides(part)]
    for place, (job, turn) in enumerate(turns):
        seconds = (deadline - time.monotonic()) / (len(turns) - place)
        with ThreadPoolExecutor(len(turn)) as pool:
            runs = [pool.submit(jobs.run, side, seconds, *job) for side in turn]
        rows += [own.result() for own in runs]
    return rows


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join([*CHECKS, *TIMINGS])}")
    parser.add_argument("--small", action="store_true", help="one check and one tiny timing")
    parser.add_argument("--output", type=Path, default=Path("build/gpu"))
    arguments = parser.parse_args()
    machine = jobs.run(DEVICE, PART_SECONDS, checks.machine)
    if not machine.get("product error", 1) < checks.LARGEST_PRODUCT_ERROR:
        print(f"Failed: the device does not multiply in full float32: {machine}")
        return 1
    has_gpu = machine["platform"] != "cpu"
    print(f"JAX {machine['jax']} on {machine['device']}, with {len(CORES)} cores", flush=True)
    to_check, to_time = CHECKS, TIMINGS if has_gpu else REHEARSALS
    if arguments.small:
        to_check, to_time = SMALL_CHECKS, SMALL_TIMINGS
    if unknown := set(arguments.parts) - {*to_check, *to_time}:
        parser.error(f"The parts here are {[*to_check, *to_time]}, and not {sorted(unknown)}.")
    arguments.output.mkdir(parents=True, exist_ok=True)
    failures = []
    for part in arguments.parts or [*to_check, *to_time]:
        print(f"\n== {part}", flush=True)
        began = time.monotonic()
        rows = checked(to_check[part], has_gpu) if part in to_check else timed(part, to_time[part])
        report = {"machine": machine, "seconds": time.monotonic() - began, "rows": rows}
        (arguments.output / f"{part}.json").write_text(json.dumps(report, indent=1))
        for row in rows:
            outcome = [
                f"{key} {row[key]}" for key in ("worst", "error", "stopped after s") if key in row
            ]
            outcome += [f"z {row['z']:.2f}"] if "z" in row else []
            print(f"{row['job']} ({row['side']}): {', '.join(outcome) or 'done'}", flush=True)
        print(f"{part} took {report['seconds']:.0f} s.", flush=True)
        failures += [row["job"] for row in rows if "error" in row]
    print(f"\nFailed: {', '.join(failures)}" if failures else "\nAll passed.")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
