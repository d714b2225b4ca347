"""Cuts pending replications into batches of a few seconds, and keeps the workers supplied."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from bayesjax.montecarlo.executors import Executor
from bayesjax.montecarlo.storage import ERROR, REPLICATION, Batch, versions

Replicate = Callable[[int], pd.DataFrame]

BATCH_SECONDS = 2.0
# One batch running and one waiting per worker: none idles, and little is held in memory.
BATCHES_PER_WORKER = 2
# An accelerator samples this many replications at once. Every other number compiles again.
DEVICE_BATCH = 64


def run_batches(replicate: Replicate, pending: list[int], executor: Executor) -> Iterator[Batch]:
    """Finished batches, in any order.

    When a worker dies, its replications run again one at a time with nothing beside them. One
    that kills a worker even then is recorded as failed.
    """
    waiting, suspects = deque(pending), deque[int]()
    running: dict[Future[list[Batch]], list[int]] = {}
    size, on_trial = 1, False
    while waiting or suspects or running:
        if suspects and not running:
            indices, on_trial = [suspects.popleft()], True
            running[executor.submit(run_batch, replicate, indices)] = indices
        room = 0 if suspects or on_trial else BATCHES_PER_WORKER * executor.capacity()
        while waiting and len(running) < room:
            count = DEVICE_BATCH if executor.accelerated else min(size, 1 + len(waiting) // room)
            indices = [waiting.popleft() for _ in range(min(count, len(waiting)))]
            running[executor.submit(run_batch, replicate, indices, executor.accelerated)] = indices
        # Wake now and then, since workers may have joined.
        for future in wait(running, BATCH_SECONDS, FIRST_COMPLETED).done:
            indices = running.pop(future)
            try:
                batches = future.result()
            except executor.worker_died:
                if on_trial:
                    yield Batch(_failure(indices[0], "Its worker process died."), 0.0, versions())
                else:
                    suspects.extend(indices)
            else:
                pace = len(indices) / max(sum(batch.seconds for batch in batches), 1e-3)
                size = max(1, min(4 * size, int(BATCH_SECONDS * pace)))
                yield from batches
            on_trial = False


def run_batch(replicate: Replicate, indices: list[int], together: bool = False) -> list[Batch]:
    """Runs on a worker. Replications share a file when their columns have the same types."""
    began, tasks = time.perf_counter(), [partial(_run_one, replicate, index) for index in indices]
    if together:
        from bayesjax.mcmc.devices import accelerators
        from bayesjax.mcmc.together import side_by_side

        outcomes = side_by_side(tasks, next(iter(accelerators()), None))
    else:
        outcomes = [task() for task in tasks]
    alike: dict[str, list[pd.DataFrame]] = {}
    for rows, schema in outcomes:
        alike.setdefault(schema, []).append(rows)
    each = (time.perf_counter() - began) / len(indices)
    return [Batch(pd.concat(group), each * len(group), versions()) for group in alike.values()]


def _run_one(replicate: Replicate, index: int) -> tuple[pd.DataFrame, str]:
    try:
        rows = replicate(index).assign(**{ERROR: pd.Series(dtype="string")})
        table = pa.Table.from_pandas(rows)
        pq.write_table(table, pa.BufferOutputStream())  # What cannot be stored fails here, alone.
    except Exception as error:
        return _failure(index, f"{type(error).__name__}: {error}"), "failed"
    return rows, table.schema.remove_metadata().to_string()


def _failure(index: int, message: str) -> pd.DataFrame:
    return pd.DataFrame({REPLICATION: [index], ERROR: pd.Series([message], dtype="string")})
