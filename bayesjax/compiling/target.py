"""The kind of device for which a program is being traced.

A CPU wants small pieces in turn, which stay in its cache. A GPU wants everything at once.
"""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import jax

# With the value "gpu", every fit is laid out as for a GPU, and runs on one if there is one.
LAYOUT_VARIABLE = "BAYESJAX_LAYOUT"


def is_on_cpu() -> bool:
    """Whether this thread's programs go to a CPU."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen or jax.default_backend()) == "cpu"


def is_gpu_layout_forced() -> bool:
    """By the environment variable."""
    layout = os.environ.get(LAYOUT_VARIABLE, "")
    if layout.lower() not in ("", "gpu"):
        raise ValueError(f"{LAYOUT_VARIABLE} must be 'gpu' or unset, not {layout!r}.")
    return bool(layout)


def has_gpu_layout() -> bool:
    """Whether work is batched, and summed in a fixed order, as a GPU needs."""
    return is_gpu_layout_forced() or not is_on_cpu()


@contextlib.contextmanager
def on_device(device: Any, x64: bool) -> Iterator[None]:
    """For this thread alone. None stands for the CPU."""
    if device is None and not is_on_cpu():
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may have left the CPU out.
            device = jax.local_devices(backend="cpu")[0]
    placed = contextlib.nullcontext() if device is None else jax.default_device(device)
    with placed, jax.enable_x64(x64):
        yield


def on_host() -> contextlib.AbstractContextManager[None]:
    """On the CPU in float64, for all but the chains: such work is small, or goes step by step."""
    return on_device(None, x64=True)
