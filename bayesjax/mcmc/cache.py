"""JAX's persistent compilation cache."""

import os

import jax
import platformdirs


def enable_compilation_cache(directory: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled samplers on disk, so that the next Python process starts faster.

    This changes a global JAX setting, which the library never does unasked. The default is the
    directory that JAX is already set to use, or else `bayesjax` in the user's cache directory.
    """
    chosen = directory or jax.config.values["jax_compilation_cache_dir"]
    path = os.path.expanduser(chosen or platformdirs.user_cache_dir("bayesjax"))
    jax.config.update("jax_compilation_cache_dir", path)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
