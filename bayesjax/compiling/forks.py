"""JAX's threads do not survive a fork, so a child process that used them would wait for ever."""

import os

from jax._src import xla_bridge

_is_forked = False


def check_not_forked() -> None:
    """Call before running anything in JAX."""
    if _is_forked:
        raise RuntimeError(
            "This process was forked from one that had already run JAX, which cannot go on in it. "
            "Start the workers with multiprocessing.get_context('spawn'), or use joblib or "
            "bayesjax.montecarlo, which do so."
        )


def _note_fork() -> None:
    global _is_forked
    _is_forked = bool(xla_bridge._backends)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
