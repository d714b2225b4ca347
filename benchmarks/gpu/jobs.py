"""Runs a generator of figures in a new process, on one side of the comparison, for a limited time.

    python -m benchmarks.gpu.jobs MODULE FUNCTION ARGUMENTS CORES

What it has yielded is kept if its time runs out.
"""

import contextlib
import importlib
import json
import os
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import psutil

Figures = dict[str, Any]


class Side(NamedTuple):
    """Where a job runs."""

    name: str
    environment: dict[str, str]
    cores: tuple[int, ...] = ()  # all, if there are none


# Several processes share the device, so none may claim most of its memory in advance.
DEFAULT = Side("default", {"BAYESJAX_LAYOUT": "", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"})
DEVICE = Side("device", DEFAULT.environment | {"BAYESJAX_LAYOUT": "gpu"})
CPU = Side("CPU", {"BAYESJAX_LAYOUT": "", "JAX_PLATFORMS": "cpu"})


def run(side: Side, seconds: float, job: Callable[..., Iterator[Figures]], *given: Any) -> Figures:
    """All its figures, with an "error" if it failed, or "stopped after s" if time ran out."""
    figures: Figures = {"job": " ".join(str(own) for own in given if own), "side": side.name}
    label, began = f"{figures['job']} ({side.name})", time.monotonic()
    arguments = job.__module__, job.__name__, json.dumps(given), json.dumps(side.cores)
    process = psutil.Popen(
        [sys.executable, "-m", __name__, *arguments],
        env=os.environ | side.environment,
        stdout=subprocess.PIPE,
        text=True,
    )

    def stop() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            for own in [process, *process.children(recursive=True)]:  # A study has workers.
                own.kill()

    timer = threading.Timer(max(seconds, 0), stop)
    timer.start()
    try:
        for line in process.stdout or ():
            found = json.loads(line)
            figures |= found
            if shown := [f"{k} {v:.4g}" for k, v in found.items() if isinstance(v, int | float)]:
                print(f"  {label}: {', '.join(shown)}", flush=True)
        process.wait()
    finally:
        timer.cancel()
        stop()
    if process.returncode and time.monotonic() - began >= seconds:
        figures["stopped after s"] = round(seconds)
    elif process.returncode:
        figures["error"] = f"exit status {process.returncode}"
    return figures


if __name__ == "__main__":
    module, function, arguments, cores = sys.argv[1:]
    if json.loads(cores):
        os.sched_setaffinity(0, json.loads(cores))
    warnings.simplefilter("ignore")
    for found in getattr(importlib.import_module(module), function)(*json.loads(arguments)):
        print(json.dumps(found), flush=True)
