"""The user's A and its priors, checked and traced."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesjax.compiling.target import on_host
from bayesjax.errors import DataError, listing
from bayesjax.mcmc import user
from bayesjax.mcmc.user import Params, TracedFunction
from bayesjax.numerics.types import Array

Function = Callable[[dict[str, Any]], Any]

RESERVED = ("A", "B", "D", "chain", "draw", "shock", "variable", "regressor")
STARTS = 12
# Rounding leaves a singular matrix, with rows and columns of unit size, this far from singular.
SINGULAR = 1e-10


class Point(NamedTuple):
    """What follows from one value of the unconstrained parameters."""

    a: Array
    values: dict[str, Array]  # the parameters and the derived quantities
    log_prior: Array  # with the Jacobian


@dataclass(frozen=True)
class Structure:
    """A function from the unconstrained parameters to a `Point`, and where its prior lies."""

    function: TracedFunction
    centre: Params
    spread: Params
    starts: Params  # prior draws at which the model is well defined, along a leading axis

    @classmethod
    def of(
        cls, a: Function, priors: Mapping, derived: Mapping, shocks: list[str], variables: list[str]
    ) -> "Structure":
        """Try A on draws from the prior, and name what is wrong with it."""
        _check_arguments(a, priors, derived)
        trials, centre, spread, proper = user.locate(priors)
        if not proper:
            improper = [repr(name) for name in priors if not user.locate({name: priors[name]})[-1]]
            raise ValueError(
                f"The prior on {listing(improper)} is improper, or cannot be drawn from. The "
                "likelihood of A seldom vanishes far out, so the posterior may be improper too. "
                "Use a wide proper prior, such as bayesjax.svar.student_t(0, 100)."
            )
        function = TracedFunction(partial(_point, a, priors, derived, variables), (centre, {}))
        with on_host():
            points = jax.device_get(user.at_each(function, (trials, {})))
        usable = _usable(points, derived, shocks, variables)[:STARTS]
        _refuse_unused(function, trials, points)
        return cls(function, centre, spread, {name: trials[name][usable] for name in trials})


def _point(
    a: Function, priors: Mapping, derived: Mapping, variables: list, arguments: Any
) -> Point:
    values, density = user.constrain(priors, arguments[0])
    given = user.Parameters(values)
    matrix, size = user.traced("A", a, given), len(variables)
    if matrix.shape != (size, size):
        raise DataError(
            f"A has shape {matrix.shape}, but there are {size} variables: "
            f"{listing(map(repr, variables), 12)}. It needs a row per shock and a column per "
            "variable. Pick columns with variables=, and name a column of periods with time=."
        )
    for name, (function, prior) in derived.items():
        values[name] = user.traced(f"The function for {name!r}", function, given)
        density += user.log_prior(prior, values[name])
    return Point(matrix, values, density)


def _check_arguments(a: Any, priors: Any, derived: Any) -> None:
    if not callable(a):
        raise ValueError(
            "A must be a function of the parameters, such as lambda p: [[p['a'], 1], ...]."
        )
    if not isinstance(priors, Mapping) or not priors:
        raise ValueError("priors must map the name of each parameter of A to its distribution.")
    for name, pair in derived.items():
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and callable(pair[0])):
            raise ValueError(f"derived_priors[{name!r}] must be a pair: (function, distribution).")
    named = [*priors.items(), *((name, prior) for name, (_, prior) in derived.items())]
    for name, prior in named:
        user.check_name(name, RESERVED)
        if name in priors and name in derived:
            raise ValueError(f"{name!r} is in both priors and derived_priors. Rename one.")
        user.check_prior(repr(name), prior)


def _refuse_unused(function: TracedFunction, trials: Params, points: Point) -> None:
    """A parameter that moves neither A nor a derived quantity is most likely a slip in A."""

    def outputs(points: Point) -> np.ndarray:
        derived = [values for name, values in points.values.items() if name not in trials]
        return np.concatenate([np.ravel(values) for values in (points.a, *derived)])

    unused = []
    for name, values in trials.items():
        with on_host():
            moved = user.at_each(function, (trials | {name: np.roll(values, 1, axis=0)}, {}))
        if np.array_equal(outputs(jax.device_get(moved)), outputs(points), equal_nan=True):
            unused.append(name)
    if unused:
        raise ValueError(
            f"A does not depend on {listing(map(repr, unused))}, about which the data then say "
            "nothing. Check the names in A, or remove those priors."
        )


def _usable(points: Point, derived: Mapping, shocks: list[str], variables: list[str]) -> np.ndarray:
    """The trials at which A is invertible and the prior is positive."""
    a = np.asarray(points.a)
    finite = np.isfinite(a).all(axis=(1, 2))
    if not finite.any():
        raise DataError("A is not finite at any draw from the prior. Look for a division by zero.")
    a = np.where(finite[:, None, None], a, 0)
    for axis in (1, 2, 1, 2):  # The units of the variables must not matter.
        sizes = np.abs(a).max(axis=axis, keepdims=True)
        a = a / np.where(sizes > 0, sizes, 1)
    left, values, right = np.linalg.svd(a)
    invertible = values[:, -1] > SINGULAR
    if not invertible.any():
        trial = finite.argmax()
        rows = compress(shocks, abs(left[trial, :, -1]) > 1e-6)
        columns = compress(variables, abs(right[trial, -1]) > 1e-6)
        raise DataError(
            f"A is singular at every draw from the prior: its rows for {listing(map(repr, rows))} "
            f"are linearly dependent, as are its columns for {listing(map(repr, columns))}. "
            "Give each equation a parameter or a variable of its own."
        )
    usable = np.flatnonzero(invertible & np.isfinite(points.log_prior))
    if not len(usable):
        raise DataError(
            f"None of {len(a)} draws of the parameters has a positive density under the priors on "
            f"{listing(map(repr, derived or points.values))}. Loosen those priors."
        )
    return usable
