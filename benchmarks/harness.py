"""How every sampler is timed: alone in a new process, with compilation shown apart."""

import multiprocessing
import os
import platform
import resource
import shutil
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesjax as bj

CHAINS = 4
Draws = dict[str, np.ndarray]  # each (chain, draw)
Sampler = Callable[[int, int], Draws]  # of the warm-up and the draws per chain


def machine() -> str:
    import jax

    cpu = Path("/proc/cpuinfo")
    lines = cpu.read_text().splitlines() if cpu.exists() else []
    name = next((line.split(": ")[1] for line in lines if "model name" in line), platform.machine())
    return f"{name}, {os.cpu_count()} cores; jax {jax.__version__} on {jax.devices()}"


def data_file(name: str) -> Path | None:
    """A file in BAYESJAX_DATA, or None with a word on standard error."""
    path = Path(os.environ.get("BAYESJAX_DATA", "../shared/data"), name)
    if not path.exists():
        print(f"Skipping what needs {path}.", file=sys.stderr)
    return path if path.exists() else None


def has_r_package(name: str) -> bool:
    check = ["Rscript", "-e", f"library({name})"]
    found = shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode
    if not found:
        print(f"Skipping R's {name}, which is not installed.", file=sys.stderr)
    return bool(found)


def isolated(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The function's result from a new process, and the peak memory there in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    warnings.simplefilter("ignore", bj.ConvergenceWarning)
    result = function(*arguments)
    peak = max(
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    return result, peak / (2**20 if sys.platform == "darwin" else 2**10)


def clocks() -> np.ndarray:
    """Wall time, and the CPU time of all threads and finished subprocesses."""
    times = os.times()
    return np.array(
        [time.perf_counter(), time.process_time() + times.children_user + times.children_system]
    )


def _timed(
    sampler: Sampler, warmup: int, draws: int, fixed_warmup: bool
) -> tuple[Draws, list[float]]:
    """A first call of one draw compiles. NumPyro needs the length of its warm-up for that."""
    began = clocks()
    sampler(warmup if fixed_warmup else 1, 1)
    again = clocks()
    sampled = sampler(warmup, draws)
    return sampled, [(again - began)[0], *(clocks() - again)]


def race(entries: dict[str, tuple[Sampler, int, int]]) -> tuple[pd.DataFrame, dict[str, Draws]]:
    """A row per (sampler, warm-up, draws). CPU time includes the warm-up; ESS is ArviZ's bulk."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    rows, drawn = {}, {}
    for name, entry in entries.items():
        (drawn[name], (compiling, wall, cpu)), peak = isolated(_timed, *entry, "NUTS" in name)
        rows[name] = {
            "draws": entry[2],
            "first call s": compiling,
            "wall s": wall,
            "CPU s": cpu,
            "MB": peak,
        }
        rows[name] |= {f"{key} ESS/s": float(arviz.ess(v)) / cpu for key, v in drawn[name].items()}
    return pd.DataFrame(rows).T, drawn


def show(table: pd.DataFrame | pd.Series, heading: str = "") -> None:
    def number(value: float) -> str:
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    print(
        f"{heading}\n{table.to_string(float_format=number, na_rep='')}\n".lstrip("\n"), flush=True
    )


def times_first(table: pd.DataFrame) -> pd.DataFrame:
    """ESS per CPU second, as multiples of the first row's."""
    rates = table.filter(like="ESS/s")
    return (rates / rates.iloc[0]).iloc[1:].rename(columns=lambda name: name.removesuffix(" ESS/s"))
