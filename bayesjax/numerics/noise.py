"""One block of random numbers per sweep.

On a CPU each call of a generator costs more than the numbers that it returns, at run time and
at compile time. Kernels therefore take a `Noise` and ask it for slices of a single block.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from bayesjax.compiling.compiler import SMALLEST_MATERIALISED, materialised
from bayesjax.numerics import elementary, philox
from bayesjax.numerics.types import Array

Result = TypeVar("Result")
Shape = tuple[int, ...]

# JAX's default generator, Threefry, is twice as slow per number on a CPU.
GENERATOR = "philox4x32"


def seed_words(seed: int, *stream: int) -> np.ndarray:
    """The raw key of one stream, made on the host so that nothing compiles."""
    return np.random.SeedSequence(seed, spawn_key=stream).generate_state(2)


def as_key(words: Array) -> jax.Array:
    """The JAX key with the given raw words."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl=GENERATOR)


def opened(uniform: jax.Array) -> jax.Array:
    """From [0, 1) to the open interval (0, 1), so that logs and quantiles are finite."""
    return uniform + jnp.finfo(uniform.dtype).eps / 2


def _box_muller(uniforms: jax.Array) -> jax.Array:
    """As many normals from an even number of uniforms."""
    first, second = uniforms.reshape(2, -1)
    directions = jnp.where(np.array([[True], [False]]), *elementary.on_circle(second))
    return jnp.ravel(jnp.sqrt(-2 * elementary.log(first)) * directions)


class Noise:
    """Hands out independent variates, each once.

    Slices are cut while tracing. Ask for them outside the body of a `scan` or a loop, which
    would otherwise see the same numbers in every pass; `repeat` is the loop that does so.
    """

    def __init__(self, blocks: dict[str, jax.Array]) -> None:
        self._blocks = blocks
        self.used = {"uniform": 0, "normal": 0}

    def uniform(self, shape: Shape = ()) -> jax.Array:
        """Uniform on (0, 1)."""
        return self._take("uniform", shape)

    def normal(self, shape: Shape = ()) -> jax.Array:
        """Standard normal."""
        return self._take("normal", shape)

    def key(self) -> jax.Array:
        """A fresh key, for a loop whose length is not known in advance."""
        return as_key((self.uniform((2,)) * 2.0**32).astype(jnp.uint32))

    def _take(self, kind: str, shape: Shape) -> jax.Array:
        start = self.used[kind]
        self.used[kind] += math.prod(shape)
        return jax.lax.slice(self._blocks[kind], [start], [self.used[kind]]).reshape(shape)


def _traced(function: Callable[[Noise], Result]) -> tuple[Callable[..., Result], dict[str, int]]:
    """The function as one of the blocks, and how many variates of each kind it takes.

    It is traced once, on endless blocks. It only slices those, so shorter ones serve afterwards.
    """
    used: dict[str, int] = {}

    def run(blocks: dict[str, jax.Array]) -> Result:
        noise = Noise(blocks)
        result = function(noise)
        used.update(noise.used)
        return result

    endless = dict.fromkeys(
        ["uniform", "normal"], jax.ShapeDtypeStruct((2**31 - 1,), jnp.result_type(float))
    )
    jaxpr, shapes = jax.make_jaxpr(run, return_shape=True)(endless)

    def replay(blocks: dict[str, jax.Array]) -> Result:
        results = jaxpr_as_fun(jaxpr)(*jax.tree.leaves(blocks))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return replay, used


def with_noise(function: Callable[..., Result], key: jax.Array, *args: Any) -> Result:
    """Call `function(noise, *args)` with as many variates as it takes."""
    call, used = _traced(lambda noise: function(noise, *args))
    uniforms, normals = used["uniform"], used["normal"]
    size = uniforms + normals + normals % 2
    block = materialised(opened(philox.uniform(key, max(size, SMALLEST_MATERIALISED))))
    return call(
        {
            "uniform": block[:uniforms],
            "normal": materialised(_box_muller(block[uniforms:size]), block),
        }
    )


def loop(
    noise: Noise, function: Callable[[Noise, Result], Result], carry: Result, times: Array
) -> Result:
    """Loop `carry = function(noise, carry)` a number of times that is not known while tracing."""
    key = noise.key()

    def turn(number: Array, carry: Result) -> Result:
        return with_noise(function, jax.random.fold_in(key, number), carry)

    return jax.lax.fori_loop(0, times, turn, carry)


def repeat(
    noise: Noise, function: Callable[[Noise, Array, Result], Result], carry: Result, times: int
) -> Result:
    """Loop `carry = function(noise, turn, carry)`, with fresh variates in every turn."""
    used = _traced(lambda own: function(own, jnp.zeros((), int), carry))[1]
    blocks = {kind: getattr(noise, kind)((times, size)) for kind, size in used.items()}

    def turn(carry: Result, inputs: tuple[Array, dict[str, jax.Array]]) -> tuple[Result, None]:
        return function(Noise(inputs[1]), inputs[0], carry), None

    return jax.lax.scan(turn, carry, (jnp.arange(times), blocks))[0]
