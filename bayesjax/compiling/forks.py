"""JAX's threads do not survive a fork, so a child process that used them would wait for ever."""

import os

_has_run_jax = _is_forked = False


def check_not_forked() -> None:
    """Call before running anything in JAX."""
    global _has_run_jax
    if _is_forked:
        raise RuntimeError(
            "This process was forked from one that had already run JAX, which cannot go on in it. "
            "Start the workers with multiprocessing.get_context('spawn'), or use joblib or "
            "bayesjax.montecarlo, which do so."
        )
    _has_run_jax = True


def _note_fork() -> None:
    global _is_forked
    try:  # This also knows of the user's own calls.
        from jax._src.xla_bridge import _backends

        _is_forked = bool(_backends)
    except ImportError:
        _is_forked = _has_run_jax


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
