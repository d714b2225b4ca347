"""JAX's persistent compilation cache."""

import contextlib
import os
import time
from pathlib import Path

import jax
import platformdirs

CLOCK_SLACK_SECONDS = 2


def enable_compilation_cache(directory: str | os.PathLike[str] | None = None) -> None:
    """Turn on JAX's own cache of compiled code, which also serves GPUs and your own programs.

    On a CPU the samplers are kept between processes without this. It changes a global JAX setting,
    which the library never does unasked.

    Args:
        directory: By default the one that JAX is already set to use, or else `bayesjax` in the
            user's cache directory.
    """
    chosen = directory or jax.config.values["jax_compilation_cache_dir"]
    path = os.path.expanduser(chosen or platformdirs.user_cache_dir("bayesjax"))
    jax.config.update("jax_compilation_cache_dir", path)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    _remove_cut_entries(Path(path))


def _remove_cut_entries(folder: Path) -> None:
    """JAX writes entries in place and never again, so one that a kill cut short warns for ever."""
    try:
        from jax._src.compilation_cache import decompress_executable
    except ImportError:  # It is private. Without it, such an entry only costs JAX's warning.
        return

    # Entries from before this file's time have been checked already.
    stamp, began = folder / ".checked", time.time()
    with contextlib.suppress(OSError):
        since = stamp.stat().st_mtime - CLOCK_SLACK_SECONDS if stamp.exists() else 0
        entries = [own for own in folder.glob("*-cache") if own.stat().st_mtime >= since]
        for entry in entries:
            content = entry.read_bytes()
            try:
                decompress_executable(content)
            except Exception:  # Each compressor has its own error.
                entry.unlink(missing_ok=True)
        if entries:
            stamp.touch()
            os.utime(stamp, (began, began))


def enable_for_accelerators() -> None:
    """For the commands, which own their process. CPUs have `program_files` instead."""
    if jax.default_backend() != "cpu":
        enable_compilation_cache()
