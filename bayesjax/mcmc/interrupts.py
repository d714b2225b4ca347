"""Whether Ctrl-C shortens a fit, as it does at a prompt, or stops the whole job."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

KEEPS_INTERRUPTED = ContextVar("keeps_interrupted", default=True)


@contextlib.contextmanager
def whole_fits_only() -> Iterator[None]:
    """Let Ctrl-C through, where a shortened fit would be taken for a finished one."""
    token = KEEPS_INTERRUPTED.set(False)
    try:
        yield
    finally:
        KEEPS_INTERRUPTED.reset(token)
