"""Runs a script under this code and under an earlier release, each process on a core of its own."""

import contextlib
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from io import BytesIO
from pathlib import Path
from queue import SimpleQueue
from types import ModuleType
from typing import Any

RELEASE, ROOT = "b5b8959", Path(__file__).parents[1]


@contextlib.contextmanager
def sources() -> Iterator[dict[str, Path]]:
    """The folders from which the package is imported `then` and `now`. It needs the git history."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "bayesjax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield {"then": Path(folder), "now": ROOT}


def run(script: ModuleType, source: Path, *arguments: object, core: int | None = None) -> Any:
    """The JSON that the script prints."""
    process = subprocess.Popen(
        [sys.executable, "-P", str(script.__file__), *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
    )
    if core is not None and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(process.pid, {core})
    return json.loads(process.communicate()[0])


@contextlib.contextmanager
def on_free_cores() -> Iterator[Callable[..., Future[Any]]]:
    """Gives a function that queues a `run` for the next core that is free."""
    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
    cores = SimpleQueue[int]()
    for core in usable:
        cores.put(core)

    def when_free(*arguments: Any) -> Any:
        core = cores.get()
        try:
            return run(*arguments, core=core)
        finally:
            cores.put(core)

    with ThreadPoolExecutor(len(usable)) as pool:
        yield lambda *arguments: pool.submit(when_free, *arguments)
