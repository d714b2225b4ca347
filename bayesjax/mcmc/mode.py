"""The posterior mode, by optax's L-BFGS."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from bayesjax.compiling.compiler import tuned_jit
from bayesjax.compiling.target import on_host
from bayesjax.errors import ConvergenceError
from bayesjax.mcmc.nuts import Target, evaluate
from bayesjax.numerics.types import PyTree

MOST_ITERATIONS = 5000
GRADIENT_TOLERANCE = 1e-6
# Rounding can stall the line search before the tolerance; a gradient this small is still a mode.
# It grows as the root of the log density, since the curvature grows with the data as that does.
GRADIENT_ACCEPTED = 1e-2


def find_mode(target: Target, params: PyTree, data: PyTree) -> PyTree:
    """Optimise from `params` in float64, and refuse a point that is no maximum."""
    with on_host():
        params, steepest = jax.device_get(maximise(target, params, data))
        if steepest < GRADIENT_ACCEPTED:
            return params
        size = abs(float(evaluate(target, params, data)))
    if not steepest < GRADIENT_ACCEPTED * size**0.5 < float("inf"):
        raise ConvergenceError(
            f"The search for the mode did not converge: the gradient is still {steepest:.2g}. Try "
            "another seed, or sample the posterior with fit()."
        )
    return params


@tuned_jit
def maximise(target: Target, params: PyTree, data: PyTree) -> tuple[PyTree, jax.Array]:
    """The point at which L-BFGS stops, and the largest entry of the gradient there."""
    import optax

    def loss(params: PyTree) -> jax.Array:
        return -evaluate(target, params, data)

    def steepest(state: PyTree) -> jax.Array:
        return jnp.abs(ravel_pytree(optax.tree.get(state, "grad"))[0]).max()

    def iterate(carry: tuple[PyTree, PyTree, Any]) -> tuple[PyTree, PyTree, Any]:
        params, state, _ = carry
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        update, state = solver.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, update), state, optax.tree.get(state, "value") < value

    def unfinished(carry: tuple[PyTree, PyTree, Any]) -> jax.Array:
        _, state, improved = carry
        count = optax.tree.get(state, "count")
        going = improved & (count < MOST_ITERATIONS) & (steepest(state) > GRADIENT_TOLERANCE)
        return (count == 0) | going

    solver = optax.lbfgs(memory_size=30)
    params, state, _ = jax.lax.while_loop(unfinished, iterate, (params, solver.init(params), True))
    return params, steepest(state)
