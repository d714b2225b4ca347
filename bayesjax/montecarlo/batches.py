"""Cuts pending replications into batches of a few seconds, and keeps the workers supplied."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait

import pandas as pd
import pyarrow as pa

from bayesjax.interrupts import whole_fits_only
from bayesjax.montecarlo.executors import Executor
from bayesjax.montecarlo.storage import ERROR, REPLICATION, Batch, versions

Replicate = Callable[[int], pd.DataFrame]

BATCH_SECONDS = 2.0
# One batch running and one waiting per worker: none idles, and little is held in memory.
BATCHES_PER_WORKER = 2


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
            indices = [
                waiting.popleft() for _ in range(min(size, 1 + len(waiting) // room, len(waiting)))
            ]
            running[executor.submit(run_batch, replicate, indices)] = indices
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


def run_batch(replicate: Replicate, indices: list[int]) -> list[Batch]:
    """Runs on a worker. Replications share a file when their columns have the same types."""
    alike: dict[str, list[tuple[pd.DataFrame, float]]] = {}
    for index in indices:
        began = time.perf_counter()
        try:
            with whole_fits_only():
                rows = replicate(index).assign(**{ERROR: pd.Series(dtype="string")})
            schema = pa.Table.from_pandas(rows).schema.remove_metadata().to_string()
        except Exception as error:
            rows, schema = _failure(index, f"{type(error).__name__}: {error}"), "failed"
        alike.setdefault(schema, []).append((rows, time.perf_counter() - began))
    return [
        Batch(pd.concat([rows for rows, _ in group]), sum(took for _, took in group), versions())
        for group in alike.values()
    ]


def _failure(index: int, message: str) -> pd.DataFrame:
    return pd.DataFrame({REPLICATION: [index], ERROR: pd.Series([message], dtype="string")})
