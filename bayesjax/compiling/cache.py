"""JAX's persistent compilation cache."""

import os

import jax
import platformdirs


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
