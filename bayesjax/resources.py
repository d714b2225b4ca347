"""What we take from the whole process for a while, and then give back."""

import contextlib
import ctypes
import gc
import platform
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any


class _Shared(contextlib.ContextDecorator):
    """Stays in force from when the first thread enters it until the last one leaves."""

    def __init__(self, setting: Callable[[], contextlib.AbstractContextManager[Any]]) -> None:
        self._setting, self._users = setting, 0
        self._lock, self._stack = threading.Lock(), contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._stack.enter_context(self._setting())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._stack.close()


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  Its BLAS, which JAX calls too, is found only once loaded.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled and gc.get_freeze_count() == 0:
            gc.freeze()  # There and back leaves them in the generation that is searched least.
            gc.unfreeze()
        if was_enabled:
            gc.enable()


# Our products are small and our chains take the cores, so BLAS's own threads would only spin.
ONE_BLAS_THREAD = _Shared(lambda: _thread_pools().limit(limits=1, user_api="blas"))
# Importing and tracing make many objects that last, which Python would search again and again.
NO_COLLECTION = _Shared(_without_collection)


def uninterrupted(work: Callable[[], object]) -> None:
    """Do the work in another thread, so that a Ctrl-C waits for its end and is then raised."""
    with ThreadPoolExecutor(1) as thread:
        thread.submit(int).result()  # A pool that is interrupted as it starts would not wait.
        thread.submit(work).result()


def release_freed_memory() -> None:
    """glibc keeps what a thread has freed for that thread, though it has ended."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
