"""Where batches run: local processes, accelerators or Dask. Only the caller touches the folder."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from functools import partial
from queue import SimpleQueue
from typing import Any, NamedTuple

CONNECT_SECONDS = 20
# Each worker has a core to itself, so thread pools inside it would only get in each other's way.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "PJRT_NPROC"), "1"
)


class Executor(NamedTuple):
    """What running batches needs of a pool of workers."""

    submit: Callable[..., Future[Any]]
    capacity: Callable[[], int]
    worker_died: type[Exception]
    accelerated: bool = False


def open_executor(workers: int | None, client: Any) -> contextlib.AbstractContextManager[Executor]:
    """A Dask cluster if one is given; else this machine's accelerators; else local processes."""
    if client is not None:
        return _dask(client)
    # A study that has not imported JAX has no use for a GPU.
    is_accelerated = workers is None and "jax" in sys.modules and _has_accelerator()
    return _devices() if is_accelerated else _local(workers)


def _has_accelerator() -> bool:
    from bayesjax.mcmc.devices import accelerators

    return bool(accelerators())


@contextlib.contextmanager
def _devices() -> Iterator[Executor]:
    """A thread per device. Processes would each claim most of every device's memory."""
    import jax

    from bayesjax.mcmc.devices import accelerators

    idle: SimpleQueue[Any] = SimpleQueue()
    for device in (devices := accelerators()):
        idle.put(device)

    def on_a_device(*call: Any) -> Any:
        device = idle.get()
        try:
            with jax.default_device(device):
                return call[0](*call[1:])
        finally:
            idle.put(device)

    pool = ThreadPoolExecutor(len(devices))
    try:
        yield Executor(
            partial(pool.submit, on_a_device), lambda: len(devices), BrokenExecutor, True
        )
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextlib.contextmanager
def _local(workers: int | None) -> Iterator[Executor]:
    # Unlike multiprocessing, loky takes lambdas and notebook functions, and needs no main guard.
    import loky
    from loky.process_executor import TerminatedWorkerError

    size = workers or loky.cpu_count()
    environment = ONE_THREAD | {"JAX_PLATFORMS": "cpu"}
    if "jax" in sys.modules and (cache := sys.modules["jax"].config.jax_compilation_cache_dir):
        environment["JAX_COMPILATION_CACHE_DIR"] = cache
    start = partial(
        loky.ProcessPoolExecutor, size, initializer=partial(_follow, os.getpid()), env=environment
    )
    pool = start()

    def submit(*call: Any) -> Future[Any]:
        nonlocal pool
        try:
            return pool.submit(*call)
        except TerminatedWorkerError:  # One death breaks the whole pool.
            pool = start()
            return pool.submit(*call)

    try:
        yield Executor(submit, lambda: size, TerminatedWorkerError)
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


@contextlib.contextmanager
def _dask(client: Any) -> Iterator[Executor]:
    try:
        import distributed
    except ImportError as error:
        raise ValueError(
            'A cluster needs Dask. Install it with: pip install "dask[distributed]"'
        ) from error
    with contextlib.ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(
                distributed.Client(client, timeout=CONNECT_SECONDS, set_as_default=False)
            )
        if not isinstance(client, distributed.Client):
            raise ValueError(f"client must be a Dask client or an address, not {client!r}.")
        pool = client.get_executor(pure=False)
        stack.callback(pool.shutdown, wait=False)
        try:
            yield Executor(
                pool.submit,
                lambda: max(1, sum(client.nthreads().values())),
                distributed.KilledWorker,
                "jax" in sys.modules and pool.submit(_has_accelerator).result(),
            )
        except Exception as error:
            is_lost = isinstance(error, CancelledError | distributed.comm.CommClosedError)
            if not is_lost and client.status == "running":
                raise
            raise ConnectionError(
                "The Dask scheduler was lost, or cancelled the work. The finished replications "
                "are in the study's folder: run the study again to go on from them."
            ) from error


def _follow(parent: int) -> None:
    """End this worker with its parent, which cannot stop it if it is killed."""

    def exit_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=exit_with_parent, daemon=True).start()
