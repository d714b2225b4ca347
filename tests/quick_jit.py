"""`jax.jit` for a test's own function, whose compile takes far longer than its few calls."""

import jax

from bayesjax.compiling import compiler


def quick_jit(function):
    options = compiler._options(is_quick=True) | {"xla_backend_optimization_level": 0}
    return jax.jit(function, compiler_options=options)
