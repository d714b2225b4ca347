"""A user's JAX function and NumPyro priors, made fit to be part of a kernel."""

import copy
import hashlib
import uuid
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from bayesjax.compiling.forks import check_not_forked
from bayesjax.compiling.target import on_host
from bayesjax.errors import listing, suggestion
from bayesjax.mcmc.supports import support
from bayesjax.numerics.types import PyTree

Params = dict[str, np.ndarray]

TRIALS = 256
NEEDS_MODEL = (
    "A file cannot hold your functions and priors, so this fit cannot sample. "
    "Load it with bayesjax.load(path, model=model)."
)


class TracedFunction:
    """A function of one pytree, traced once in each precision.

    Later changes to what it closed over have no effect, and two that compute the same are equal.
    So a model that is built again in a loop, with new lambdas, does not compile again. One that
    calls back into Python may compute anything, and equals no other.
    """

    def __init__(self, function: Callable[[PyTree], PyTree], example: PyTree) -> None:
        check_not_forked()
        self._traces = {x64: _trace(function, example, x64) for x64 in (True, False)}
        with jax.enable_x64(True):
            code = jax.jit(lambda argument: self(argument)).lower(example).as_text()
        names = jax.tree.structure(example), self._traces[True][1]
        digest, jaxpr = hashlib.sha256(f"{names}{code}".encode()), self._traces[True][0]
        for part in _parts(jaxpr):  # The lowered text may leave large constants out.
            if isinstance(part, str):
                digest.update(uuid.uuid4().bytes if "callback" in part else b"")
            else:
                digest.update(_as_bytes(part.val if isinstance(part, Literal) else part))
        self._digest = digest.digest()

    def __call__(self, argument: PyTree) -> PyTree:
        leaves = [jnp.asarray(leaf, float) for leaf in jax.tree.leaves(argument)]
        jaxpr, structure = self._traces[jnp.result_type(float) == np.float64]
        return jax.tree.unflatten(structure, jaxpr_as_fun(jaxpr)(*leaves))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedFunction) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"TracedFunction({self._digest.hex()})"

    def __hash__(self) -> int:
        return hash(self._digest)


def _trace(function: Callable[[PyTree], PyTree], example: PyTree, x64: bool) -> tuple[Any, Any]:
    """JAX 0.10 reuses its version of a NumPy array, in any precision, for as long as that lives.

    So the trace keeps copies, and is of a lambda, whose cache entry ends with it.
    """
    with jax.enable_x64(x64):
        jaxpr, shapes = jax.make_jaxpr(lambda argument: function(argument), return_shape=True)(
            example
        )
    for part in _parts(jaxpr):
        if isinstance(part, Literal) and isinstance(part.val, np.ndarray) and part.val.ndim:
            part.val = np.array(part.val)
    return _with_own_constants(jaxpr), jax.tree.structure(shapes)


def _with_own_constants(value: Any) -> Any:
    """A jaxpr, or an equation's parameter, with copies of the constants at any depth."""
    if type(value) in (tuple, list):
        return type(value)(map(_with_own_constants, value))
    if not hasattr(value, "eqns"):
        return value
    inner = getattr(value, "jaxpr", value)
    equations = [
        own.replace(params={name: _with_own_constants(one) for name, one in own.params.items()})
        for own in inner.eqns
    ]
    inner = inner.replace(eqns=equations)
    if not isinstance(value, ClosedJaxpr):
        return inner
    constants = [
        np.array(constant, own.aval.dtype) if isinstance(own.aval.dtype, np.dtype) else constant
        for constant, own in zip(value.consts, inner.constvars, strict=True)
    ]
    return ClosedJaxpr(inner, constants)


def _parts(jaxpr: Any) -> Iterator[Any]:
    """The constants, the literals and the primitives' names, at any depth."""
    yield from getattr(jaxpr, "consts", ())
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    yield from (own for own in inner.outvars if isinstance(own, Literal))
    for equation in inner.eqns:
        yield equation.primitive.name
        yield from (own for own in equation.invars if isinstance(own, Literal))
        for value in equation.params.values():
            for own in value if isinstance(value, tuple | list) else [value]:
                yield from _parts(own) if hasattr(own, "eqns") else ()


def _as_bytes(constant: Any) -> bytes:
    if jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    return np.asarray(constant).tobytes()


@partial(jax.jit, static_argnums=0)
def at_each(function: TracedFunction, arguments: PyTree) -> PyTree:
    """Map over a leading axis."""
    return jax.lax.map(function, arguments)


def signature(function: TracedFunction, like: Params, constants: Params) -> np.ndarray:
    """A function of (params, constants) at fixed points, by which to know it again in a file."""
    points, place = {}, 0
    for name, value in sorted(like.items()):
        angles = np.outer(np.arange(1, TRIALS + 1), place + np.arange(1, value.size + 1))
        points[name], place = np.sin(angles).reshape(TRIALS, *value.shape), place + value.size
    repeated = {name: np.stack([value] * TRIALS) for name, value in constants.items()}
    with on_host():
        leaves = jax.tree.leaves(jax.device_get(at_each(function, (points, repeated))))
    # arcsinh keeps large values from hiding the small ones.
    return np.arcsinh(np.hstack([leaf.reshape(TRIALS, -1) for leaf in leaves])[:8])


class Parameters(dict[str, Any]):
    """What a user's function receives."""

    def __missing__(self, name: str) -> Any:
        raise ValueError(
            f"A function uses the parameter {name!r}, which has no prior.{suggestion(name, self)} "
            f"There are priors on {listing(map(repr, self), 12)}."
        )


def traced(what: str, function: Callable[[Parameters], Any], given: Parameters) -> jax.Array:
    """Call a user's function, and say what JAX needs of it if it cannot be traced."""
    try:
        return jnp.asarray(function(given), dtype=float)
    except TypeError as error:  # JAX's errors for NumPy calls and `if` on a parameter are these.
        raise ValueError(
            f"{what} must take the dict of parameters and return numbers, using jax.numpy and no "
            f"`if` on their values. It raised: {str(error).splitlines()[0]}"
        ) from error


def check_name(name: Any, reserved: tuple[str, ...]) -> None:
    """Refuse a parameter's name that the posterior, or a file of it, cannot hold."""
    if not isinstance(name, str) or name in reserved or "/" in name or not name.strip():
        raise ValueError(
            f"A parameter cannot be named {name!r}. Use text with no '/', other than "
            f"{listing(reserved, 10)}."
        )


def check_prior(name: str, prior: Any) -> None:
    """Refuse anything but a continuous NumPyro distribution."""
    from numpyro.distributions import Distribution

    if not isinstance(prior, Distribution):
        raise ValueError(
            f"The prior on {name} must be a NumPyro distribution, such as "
            f"numpyro.distributions.Normal(0, 1), not {prior!r}."
        )
    if prior.is_discrete:
        raise ValueError(f"The prior on {name} is discrete. Use a continuous one.")


def _fresh(prior: Any) -> Any:
    """NumPyro's distributions cache arrays in whichever precision they are first used."""
    return copy.deepcopy(prior)


def log_prior(prior: Any, value: jax.Array) -> jax.Array:
    """The log density, which NumPyro does not make -inf outside the support by itself."""
    prior = _fresh(prior)
    return jnp.where(jnp.all(support(prior)(value)), jnp.sum(prior.log_prob(value)), -jnp.inf)


def constrain(priors: Mapping[str, Any], params: PyTree) -> tuple[dict[str, Any], jax.Array]:
    """Unconstrained `params` on their priors' supports, with their log density as they were."""
    from numpyro.distributions import biject_to

    values, total = {}, jnp.zeros(())
    for name, prior in zip(priors, map(_fresh, priors.values()), strict=True):
        transform = biject_to(support(prior))
        values[name] = transform(params[name])
        jacobian = transform.log_abs_det_jacobian(params[name], values[name])
        total += jnp.sum(prior.log_prob(values[name])) + jnp.sum(jacobian)
    return values, total


class PriorLocation(NamedTuple):
    """Where priors lie on the unconstrained scale."""

    draws: Params
    centre: Params
    spread: Params
    proper: bool  # If not, some of the draws are merely of order one.


def unstandardised(params: PyTree, centre: Params, spread: Params) -> PyTree:
    """From the scale on which samplers move to the unconstrained one."""
    return {name: centre[name] + spread[name] * params[name] for name in centre}


def locate(priors: Mapping[str, Any]) -> PriorLocation:
    """From a few draws of each."""
    from numpyro.distributions import biject_to

    check_not_forked()
    draws, centre, spread, proper = {}, {}, {}, True
    for seed, (name, prior) in enumerate(zip(priors, map(_fresh, priors.values()), strict=True)):
        with jax.enable_x64(True):
            transform = biject_to(support(prior))
            try:
                drawn = transform.inv(prior.sample(jax.random.key(seed), (TRIALS,)))
            except ImportError as error:
                raise ValueError(
                    f"NumPyro needs TensorFlow Probability for the prior on {name!r}. For a t "
                    "distribution on one side of zero, use bayesjax.svar.student_t(..., sign=...)."
                ) from error
            except NotImplementedError:
                shape = (TRIALS, *transform.inverse_shape(prior.shape()))
                drawn, proper = np.random.default_rng(seed).uniform(-2, 2, shape), False
        proper &= getattr(prior, "_mask", True) is not False
        draws[name] = np.asarray(drawn, float)
        low, middle, high = np.nanquantile(draws[name], [0.25, 0.5, 0.75], axis=0, method="nearest")
        centre[name], spread[name] = (
            np.array(middle),
            np.array(np.clip(high - low, 1e-300, 1e300) / 1.35),
        )
    return PriorLocation(draws, centre, spread, proper)
