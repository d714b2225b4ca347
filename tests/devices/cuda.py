"""A sampler as JAX lowers it for CUDA, which needs no GPU, and what can be read off that."""

from functools import cache
from unittest import mock

import jax
import numpy as np
from jax.extend.mlir import ir

from bayesjax.mcmc import batch

CHAINS = 3


def lowered(problem, sampler="gibbs", x64=True):
    kernel, data = problem.transition(sampler, 100)
    with jax.enable_x64(x64):
        data = jax.tree.map(np.array, kernel.prepare(data))
        rng = np.random.default_rng(0)
        if sampler == "nuts":  # Only the state's shapes matter, so nothing need compile.
            state = jax.eval_shape(
                lambda: kernel.build(kernel.target.initial_params(rng, data[0]), data[0])[0]
            )
        else:
            state = kernel.start(rng, data)
        states = jax.tree.map(lambda leaf: np.zeros((CHAINS, *leaf.shape), leaf.dtype), state)
        with mock.patch.object(jax, "default_backend", lambda: "gpu"):
            # A new function, so that no trace for the CPU is reused.
            chunk = jax.jit(lambda *arguments: batch.run_chunk(kernel, *arguments))
            traced = chunk.trace(states, data, np.zeros((CHAINS, 2), np.uint32), 0, 10, 5)
            return traced.lower(lowering_platforms=("cuda",))


def _inside(operation):
    return [own.operation for part in operation.regions for block in part for own in block]


def operations(operation):
    for own in _inside(operation):
        yield own
        yield from operations(own)


def sequential_steps(program):
    """Its operations, each counted as often as the loops of a fixed length around it run."""
    module = program.compiler_ir().operation
    functions = {own.attributes["sym_name"].value: own for own in _inside(module)}

    @cache
    def of_function(name):
        return steps(functions[name])

    def steps(operation):
        if operation.name == "func.call":
            return of_function(operation.attributes["callee"].value)
        turns = _turns(operation) if operation.name == "stablehlo.while" else 1
        return 1 + turns * sum(map(steps, _inside(operation)))

    return of_function("main")


def _turns(loop):
    """A counted loop only compares its counter with a constant. Any other loop counts once."""
    *_, last, _ = (own.operation for own in loop.regions[0].blocks[0])
    bound = last.operands[1].owner if last.name == "stablehlo.compare" else None
    if getattr(bound, "name", None) != "stablehlo.constant":
        return 1
    return ir.DenseIntElementsAttr(bound.attributes["value"])[0]


def unordered_sums(program):
    """Where floats are scattered and added, with no promise that their places differ.

    NumPyro adds to a diagonal in that way, which is harmless, and whose location names no file.
    """
    return [
        str(own.location)
        for own in operations(program.compiler_ir().operation)
        if own.name == "stablehlo.scatter"
        and ".py" in str(own.location)
        and "xf" in str(own.results[0].type)
        and any(step.name == "stablehlo.add" for step in _inside(own))
        and "true" not in str(own.attributes["unique_indices"])
    ]


def imprecise_products(program):
    """Where float32 matrices may be multiplied in TF32, which has three digits."""
    return [
        str(own.location)
        for own in operations(program.compiler_ir().operation)
        if own.name == "stablehlo.dot_general"
        and "f32" in str(own.results[0].type)
        and "HIGHEST" not in str(own)
    ]
