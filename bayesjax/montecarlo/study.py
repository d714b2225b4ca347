"""A study as users meet it."""

import contextlib
import os
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesjax.data.memory import check_memory
from bayesjax.errors import check_count, check_flag, counted, listing, warn
from bayesjax.montecarlo.batches import run_batches
from bayesjax.montecarlo.executors import open_executor
from bayesjax.montecarlo.identity import describe
from bayesjax.montecarlo.storage import ERROR, REPLICATION, Folder, read_results
from bayesjax.montecarlo.users_code import users_code
from bayesjax.progress import Progress

BYTES_PER_REPLICATION = 2000


@dataclass(frozen=True)
class Study:
    """Many independent replications of "simulate data, then evaluate methods on them".

    A folder knows your code by the bytecode of `simulate`, `evaluate` and every function and class
    of yours that they use, and by the numbers, text, arrays and frames that those read as globals.
    Comments and layout do not count, but another minor version of Python does. Numbers are compared
    up to rounding, so a study can go on on another processor. Another version of bayesjax, JAX,
    NumPy or SciPy gets a warning. A worker that has grown by 300 MB is replaced, with a warning,
    and no replication is lost.

    Args:
        simulate: Takes an integer seed and returns one data set, of any type.
        evaluate: Takes that data set and another seed, and returns numbers or text to keep: a
            dict, or for several rows a list of dicts or a data frame.
        seed: With a replication's index, it alone decides both of those seeds.
        settings: Anything else that the results depend on, such as the version of a data file.
            A folder with other settings is refused. The functions, with their code, arguments
            and constants, count already.
    """

    simulate: Callable[[int], Any]
    evaluate: Callable[[Any, int], Any]
    _: KW_ONLY
    seed: int = 0
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_count("seed", self.seed, 0)
        for name in ("simulate", "evaluate"):
            if not callable(getattr(self, name)):
                raise ValueError(f"{name} must be a function, not {getattr(self, name)!r}.")

    def replicate(self, index: int) -> pd.DataFrame:
        """Run one replication here and now, letting any error through: the way to debug it.

        Args:
            index: The replication's number, from 0.

        Returns:
            The rows that `run` would store for it.
        """
        check_count("index", index, 0)
        # Offsets from two random starts: no two replications share a seed, and all fit 32 bits.
        starts = np.random.SeedSequence(self.seed).generate_state(2).tolist()
        data_seed, fit_seed = ((start + int(index)) % 2**32 for start in starts)
        rows = _as_rows(self.evaluate(self.simulate(data_seed), fit_seed))
        rows.insert(0, REPLICATION, int(index))
        return rows

    def run(
        self,
        replications: int,
        out: str | os.PathLike[str] | None = None,
        *,
        workers: int | None = None,
        client: Any = None,
        progress: bool = True,
        accept_edits: bool = False,
    ) -> pd.DataFrame:
        """Run the replications 0, 1, 2 and so on.

        Args:
            replications: How many in all, counting those already in `out`.
            out: The folder that keeps the results. Running again resumes or extends the study,
                and tries failed replications again. Without a folder nothing is kept.
            workers: The number of local processes. By default there is one per core; or, if JAX
                sees GPUs, each of those samples 64 replications at a time.
            client: A `dask.distributed.Client`, or its scheduler's address, to use instead.
            progress: Show a progress bar and the time taken on standard error.
            accept_edits: Go on in `out` though your functions, or the constants that they read,
                have been edited. Use it only if the stored results would come out the same.

        Returns:
            A data frame with the column `replication`, the evaluator's columns, and `error`, which
            holds the message of a replication that failed.

        Raises:
            DataError: If `out` holds other files, a damaged study, or a study with other settings
                or other code.
            ValueError: If both `workers` and `client` are given.
        """
        check_count("replications", replications, 1)
        check_flag("accept_edits", accept_edits)
        what = f"The results of replications={replications}"
        check_memory(BYTES_PER_REPLICATION * replications, what, "Run fewer.")
        if workers is not None:
            check_count("workers", workers, 1)
            if client is not None:
                raise ValueError("Give workers or client, not both: a cluster has its own workers.")
        began = time.perf_counter()
        with contextlib.ExitStack() as stack:
            place = stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out
            path = Path(place).expanduser()
            parts = {"simulate": self.simulate, "evaluate": self.evaluate}
            roots = {"seed": self.seed, **parts, "settings": dict(self.settings)}
            settings = describe(roots | ({"jax_enable_x64": True} if _uses_x64() else {}))
            code = users_code({} if out is None else roots)
            folder = Folder(path, settings, code, accept_edits)
            pending = sorted(set(range(replications)) - folder.finished())
            if pending:
                executor = stack.enter_context(open_executor(workers, client))
                done = replications - len(pending)
                bar = stack.enter_context(
                    Progress(replications, "replications", progress, "", done)
                )
                for batch in run_batches(partial(_replicate, self, _uses_x64()), pending, executor):
                    folder.add(batch)
                    bar.update(batch.rows[REPLICATION].nunique())
            results = read_results(path)
        if progress:
            seconds = time.perf_counter() - began
            print(
                f"Ran {counted(len(pending), 'replication')} in {seconds:.0f} s.", file=sys.stderr
            )
        results = results[results[REPLICATION] < replications]
        failures = results.dropna(subset=ERROR)
        if len(failures):
            warn(
                f"{counted(len(failures), 'replication')} failed "
                f"({listing(failures[REPLICATION])}). "
                f"The first error: {failures[ERROR].iloc[0]}",
                RuntimeWarning,
            )
        return results


def _uses_x64() -> bool:
    return "jax" in sys.modules and bool(sys.modules["jax"].config.jax_enable_x64)


def _replicate(study: Study, x64: bool, index: int) -> pd.DataFrame:
    """In the caller's precision, on which JAX's random numbers depend."""
    if not x64:
        return study.replicate(index)
    import jax

    with jax.enable_x64(True):
        return study.replicate(index)


def _as_rows(result: Any) -> pd.DataFrame:
    if isinstance(result, Mapping | pd.Series):
        result = [dict(result)]
    if isinstance(result, list) and all(isinstance(row, Mapping) for row in result):
        result = pd.DataFrame(result)
    if not isinstance(result, pd.DataFrame) or result.empty:
        raise TypeError(
            f"evaluate must return a dict, a list of dicts or a data frame, not {result!r:.80}."
        )
    has_labels = not isinstance(result.index, pd.RangeIndex) or result.index.name is not None
    rows = result.reset_index(drop=not has_labels).rename(columns=str)
    if reserved := {REPLICATION, ERROR} & set(rows):
        raise ValueError(f"evaluate may not return a column named {listing(sorted(reserved))}.")
    # JAX and xarray scalars become plain numbers, which Parquet can hold.
    return rows.map(lambda value: value.item() if getattr(value, "shape", None) == () else value)
