"""`jax.jit` with compiler options that suit long loops over small arrays.

The options apply to our programs alone. They change speed and never meaning, so any that the
installed XLA does not know is left out.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])

# XLA compiles a loop that touches under 1,024 bytes in one piece, and fails on a barrier in it.
SMALLEST_MATERIALISED = 256

CPU_OPTIONS = {
    # A sweep's operations take microseconds, less than handing them to another thread. Keeping
    # each chain on one thread halves its CPU time, and leaves the other cores to other chains.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # The second of these passes would remove the barriers that `materialised` sets.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
    # Higher levels take half as long again to compile, and the code runs no faster.
    "xla_backend_optimization_level": 1,
}


def materialised(value: Any, beside: Any = None) -> Any:
    """Have XLA compute this once and keep it in memory.

    It would otherwise copy the code into each operation that reads the value. That multiplies
    compile time, and one look-up or sum in a fused loop keeps all of it from being vectorised.
    This has effect only if the value is large, or is used `beside` an array that is.
    """
    is_large = (value if beside is None else beside).size >= SMALLEST_MATERIALISED
    return jax.lax.optimization_barrier(value) if is_large else value


def tuned_jit(function: Function) -> Function:
    """Compile a top-level function whose first argument is static."""

    @cache
    def compiled() -> Callable[..., Any]:
        return jax.jit(function, static_argnums=0, compiler_options=_options())

    @wraps(function)
    def call(*args: Any) -> Any:
        return compiled()(*args)

    return cast(Function, call)


@cache
def _options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    if _accepted(CPU_OPTIONS):
        return CPU_OPTIONS
    return {name: value for name, value in CPU_OPTIONS.items() if _accepted({name: value})}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(jax.lax.optimization_barrier).lower(0).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True
