"""`jax.jit` with compiler options that suit long loops over small arrays.

The options apply to our programs alone. They change speed and never meaning, so any that the
installed XLA does not know is left out.
"""

import dataclasses
import os
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import jax.core
import jax.monitoring

from bayesjax.compiling import program_files
from bayesjax.compiling.forks import check_not_forked
from bayesjax.compiling.program_slots import slot_for
from bayesjax.compiling.target import has_gpu_layout, is_on_cpu
from bayesjax.resources import NO_COLLECTION

Function = TypeVar("Function", bound=Callable[..., Any])

# Called in a thread that is about to compile.
ON_COMPILING: ContextVar[Callable[[], Any]] = ContextVar("on_compiling", default=lambda: None)
_HAS_HIT_JAX_CACHE = ContextVar("has_hit_jax_cache", default=False)

# XLA compiles a loop that touches under 1,024 bytes in one piece, and fails on a barrier in it.
SMALLEST_MATERIALISED = 256

CPU_OPTIONS = {
    # A sweep's operations take microseconds, less than handing them to another thread. Keeping
    # each chain on one thread halves its CPU time, and leaves the other cores to other chains.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # The second of these passes would remove the barriers that `materialised` sets.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    # Higher levels take longer to compile, and the code runs no faster.
    "xla_backend_optimization_level": 1,
    # YNNPACK takes over large sums, and hands them to other threads as well.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,  # It gains 10 to 15% where the processor has them.
    # The usual 32 parts take a fifth longer to compile on two cores.
    "xla_cpu_parallel_codegen_split_count": min(2 * (os.cpu_count() or 1), 32),
}
# XLA's older emitters halve the time of a compile, and make a sweep 20 to 30% slower.
QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False}
# Timing picks other kernels from run to run, which round otherwise, so a seed would not repeat.
GPU_OPTIONS = {"xla_gpu_autotune_level": 0}


def materialised(value: Any, beside: Any = None) -> Any:
    """Have XLA compute this once and keep it in memory.

    It would otherwise copy the code into each operation that reads the value. That multiplies
    compile time, and one look-up or sum in a fused loop keeps all of it from being vectorised.
    This has effect only on a CPU, and if the value is large or is used `beside` an array that is.
    A GPU would launch one more kernel for it.

    The reshape keeps the value from sharing a buffer with what is computed from it: XLA's older
    emitters do not vectorise a loop that writes over its own input.
    """
    is_large = (value if beside is None else beside).size >= SMALLEST_MATERIALISED
    return jax.lax.optimization_barrier(value[None])[0] if is_large and is_on_cpu() else value


def reshaped(vector: Any, shape: tuple[int, ...]) -> Any:
    """At no cost, and likewise its gradient. Beside a product XLA would copy it by the number."""
    if vector.size < SMALLEST_MATERIALISED or not is_on_cpu():
        return vector.reshape(shape)
    return materialised(jax.lax.optimization_barrier(vector).reshape(shape))


def tuned_jit(function: Function) -> Function:
    """Compile a top-level function whose first argument is static.

    On a CPU, our own programs are also kept on disk for other processes. Where compiling takes
    longer than a usual run, the static argument says so with a true `compiles_slowly`.
    """

    @cache
    def with_options(is_cpu: bool, is_batched: bool, is_quick: bool) -> Any:
        @wraps(function)  # A function of its own for each layout, since JAX keeps its traces.
        def in_full_precision(*args: Any) -> Any:
            # A GPU would otherwise multiply float32 matrices to three digits.
            with jax.default_matmul_precision("highest"):
                return function(*args)

        options = _options(is_cpu, is_quick)
        return jax.jit(in_full_precision, static_argnums=0, compiler_options=options)

    @wraps(function)
    def call(static: Any, *args: Any) -> Any:
        check_not_forked()
        variant = is_on_cpu(), has_gpu_layout(), getattr(static, "compiles_slowly", False)
        jitted = with_options(*variant)
        leaves, structure = jax.tree.flatten(args)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return jitted.__wrapped__(static, *args)  # It is part of a larger program.
        # JAX 0.12's own types never compare equal once they have come from a stored program.
        types = tuple((kind.shape, kind.dtype, kind.weak_type) for kind in map(jax.typeof, leaves))
        key = static, structure, types, variant
        slot = slot_for((call, *key, jax.config.values["jax_enable_x64"]))
        if not _runs_on_one_cpu():
            return jitted(static, *args)  # JAX keeps the program, and the slot has made its room.
        with slot.lock:
            if slot.program is None:
                name = f"{function.__module__}.{function.__name__}"
                description = repr([name, *key, CPU_OPTIONS, QUICK_COMPILE])
                modules = {*_modules((function, static)), *filter(_is_ours, _modules(args))}
                # The repr and the source of other people's code may not tell what it does.
                is_known = all(map(_is_ours, modules))
                path = program_files.path_for(description, modules) if is_known else None
                slot.program = _program(path, partial(jitted.lower, static, *args))
        return slot.program(*args)

    return cast(Function, call)


def _program(path: Path | None, lower: Callable[[], Any]) -> Any:
    if path is not None and (program := program_files.load(path)) is not None:
        return program
    ON_COMPILING.get()()
    _listen_for_cache_hits()
    _HAS_HIT_JAX_CACHE.set(False)
    with NO_COLLECTION:
        program = lower().compile()
    # What JAX read from its own cache may lack the machine code when it is written out again.
    if path is not None and not _HAS_HIT_JAX_CACHE.get():
        program_files.store(path, program)
    return program


@cache
def _listen_for_cache_hits() -> None:
    def listen(event: str, **_: Any) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _HAS_HIT_JAX_CACHE.set(True)

    jax.monitoring.register_event_listener(listen)


def _runs_on_one_cpu() -> bool:
    is_compiled = not jax.config.values["jax_disable_jit"]
    return is_compiled and is_on_cpu() and jax.device_count("cpu") == 1


def _is_ours(module: str) -> bool:
    return module.startswith("bayesjax.")


def _modules(value: Any) -> Iterator[str]:
    """Where the classes and the functions among the value and its parts are defined."""
    if not (value is None or type(value) is tuple or isinstance(value, int | float | str)):
        yield getattr(value, "__module__", type(value).__module__)
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, tuple | list | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _modules(part)


@cache
def _options(is_cpu: bool = True, is_quick: bool = False) -> dict[str, Any]:
    options = CPU_OPTIONS | (QUICK_COMPILE if is_quick else {}) if is_cpu else GPU_OPTIONS
    if _accepted(options):
        return options
    return {name: value for name, value in options.items() if _accepted({name: value})}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(jax.lax.optimization_barrier).lower(0).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True
